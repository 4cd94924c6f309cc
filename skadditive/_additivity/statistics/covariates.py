"""The covariate tests: each regresses the residuals on a function of the fit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import stats

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import CovariateFit, regress
from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import Grouping, indicator_matrix, ratio
from skadditive._data.design import Conditions
from skadditive._data.terms import closure
from skadditive._linear.additive.effects import at_rows
from skadditive._linear.additive.model import (
    AdditiveModel,
    Product,
    harter_lum_products,
    main_effect_pairs,
    mandel_products,
    marasinghe_boik_products,
)
from skadditive._linear.inference.estimates import f_test
from skadditive._resampling.runner import block_slices
from skadditive._typing import Array


def tukey(batch: Batch) -> CovariateFit:
    """Regress on half the squared fit, whose slope is Tukey's lambda."""
    if batch.is_plain_table and batch.model.is_complete_top_order and len(batch.model.terms) == 2:
        return _tukey_two_way(batch)
    centred = batch.treatment_fit - batch.treatment_fit.mean(axis=1, keepdims=True)
    # An effect that is only rounding error must not lend the square a direction.
    squares = np.square(centred, out=centred)
    noise = batch.rounding * np.sqrt(squares.sum(axis=1, keepdims=True))
    squares /= 2
    return regress(batch, squares[:, None], noise)


def _tukey_two_way(batch: Batch) -> CovariateFit:
    """In a complete table, the projected square is the product of the main effects."""
    rows, columns = batch.effects[(0,)], batch.effects[(1,)]
    by_row = np.einsum("...ij,...j->...i", batch.tables, columns)
    along = np.einsum("...i,...i->...", by_row, rows)
    length = np.einsum("mi,mi->m", rows, rows) * np.einsum("mj,mj->m", columns, columns)
    slope = along / np.where(length > 0, length, np.inf)
    return CovariateFit(slope * along, (length > 0).astype(int), slope[:, None])


def tukey_details(batch: Batch, fit: CovariateFit) -> dict[str, Any]:
    """Report lambda and, for main effects, the power that would remove it."""
    slope = batch.in_units(fit.coefficients, -1)
    details = {"coefficients": np.array([slope]), "lambda": slope}
    if batch.model.order == 1 and batch.overdispersion is None:
        mean = float(batch.origin[0, 0]) + batch.in_units(batch.effects[()])
        details["suggested_power"] = 1 - slope * mean
    return details


def mandel(batch: Batch, *, axis: int = 0) -> CovariateFit:
    """Give each level of `axis` its own slope on the other effects."""
    design = batch.model.design
    regressor = _other_effects(batch, axis)
    is_reweighted = batch.weights is not None or batch.unclipped is not None
    if batch.is_plain_table or is_reweighted:
        return _separate_slopes(batch, regressor, axis)
    indicators = design.codes[axis] == np.arange(design.shape[axis])[:, None]
    if len(regressor) == 1:  # draws share their fit
        return regress(batch, regressor[:, None] * indicators)
    blocks = block_slices(len(batch), indicators.size)
    fits = [regress(batch.take(b), regressor[b, None] * indicators) for b in blocks]
    return CovariateFit(*map(np.concatenate, zip(*fits, strict=True)))


def _other_effects(batch: Batch, axis: int) -> Array:
    """Return Mandel's regressor (1 or tables, observations)."""
    return _products(batch, mandel_products(batch.model, axis)).sum(axis=1)


def _separate_slopes(batch: Batch, regressor: Array, axis: int) -> CovariateFit:
    """Fit each level's slope alone, as factoring every table's covariates would be slow.

    That is exact for a complete table whose weights are products over its axes.
    """
    design = batch.model.design
    design = replace(design, conditions=Conditions()) if design.conditions else design
    own = AdditiveModel(design, closure([(axis,), *(t for t in batch.model.terms if axis in t)]))
    centred = batch.project(regressor[:, None], own)[:, 0]
    by_level = indicator_matrix([Grouping(design.codes[axis], design.shape[axis])])
    sums, lengths = (centred * batch.residuals) @ by_level, centred**2 @ by_level
    is_used = lengths > 1e-12 * lengths.max(axis=1, keepdims=True)
    slopes = ratio(sums, lengths, is_used)
    return CovariateFit((slopes * sums).sum(axis=1), np.maximum(is_used.sum(axis=1) - 1, 0), slopes)


def mandel_details(batch: Batch, fit: CovariateFit, *, axis: int) -> dict[str, Any]:
    """Report the slopes, and test Tukey's concurrence against the rest of them."""
    model, slopes = batch.model, fit.coefficients[0] - fit.coefficients[0].mean()
    details: dict[str, Any] = {"coefficients": slopes, "slopes": 1 + slopes}
    if model.holds((axis,)):
        concurrent = _other_effects(batch, axis) * batch.effect_at_rows((axis,))
        part = regress(batch, concurrent[:, None])
        details["concurrence"] = _test_part(batch, fit, part.explained, int(part.rank[0]))
        rest, df = fit.explained - part.explained, int(fit.rank[0] - part.rank[0])
        details["nonconcurrence"] = _test_part(batch, fit, rest, df)
    return details


def _test_part(batch: Batch, fit: CovariateFit, explained: Array, df: int) -> dict[str, Any]:
    """Test a part of what the covariates explain, against what they all leave."""
    df_error, squares = batch.model.df - int(fit.rank[0]), float(explained[0])
    left = float(batch.sum_of_squares[0] - fit.explained[0])
    statistic, pvalue = f_test(squares, df, left / max(df_error, 1), df_error)
    return {
        "sum_of_squares": batch.in_units(squares, 2),
        "df": (df, df_error),
        "statistic": statistic,
        "pvalue": pvalue,
    }


def harter_lum(batch: Batch) -> CovariateFit:
    """Regress on the product of all main effects."""
    return regress(batch, _products(batch, harter_lum_products(batch.model)))


def harter_lum_details(batch: Batch, fit: CovariateFit) -> dict[str, Any]:
    """Report the coefficient of the product."""
    (factors,) = harter_lum_products(batch.model)
    return {"coefficients": _coefficients(batch, fit, 1 - len(factors))}


def marasinghe_boik(batch: Batch, *, degree: int = 1) -> CovariateFit:
    """Regress on each main effect times the interaction of the other two factors."""
    return regress(batch, _products(batch, marasinghe_boik_products(batch.model, degree)))


def marasinghe_boik_details(batch: Batch, fit: CovariateFit, *, degree: int) -> dict[str, Any]:
    """Report what each covariate explains alone, after one other, and after the rest."""
    terms = marasinghe_boik_products(batch.model, degree)
    covariates = _products(batch, terms)
    names = [f"h{i + 1}" for i in range(len(terms))]

    def gain(number: int, earlier: Sequence[int]) -> tuple[str, dict[str, Any]]:
        key = " after ".join(filter(None, [names[number], ", ".join(names[j] for j in earlier)]))
        large = regress(batch, covariates[:, [*earlier, number]])
        squares, df = large.explained, int(large.rank[0])
        if earlier:
            small = regress(batch, covariates[:, earlier])
            squares, df = squares - small.explained, df - int(small.rank[0])
        return key, _test_part(batch, fit, squares, df)

    numbers = range(len(terms))
    partial: dict[Any, Any] = {}
    for i in numbers:
        others = [j for j in numbers if j != i]
        partial |= dict(gain(i, earlier) for earlier in [[], *([j] for j in others), others])
    # The paper's table enters three covariates in turn, starting from each. More get one turn.
    turns = [np.roll(numbers, -start).tolist() for start in range(3 if len(terms) == 3 else 1)]
    tests = dict(gain(turn[k], sorted(turn[:k])) for turn in turns for k in numbers)
    design = batch.model.design
    return {
        "coefficients": _coefficients(batch, fit, -1),
        "covariates": {n: tuple(map(design.name, t)) for n, t in zip(names, terms, strict=True)},
        "partial_sums_of_squares": {key: part["sum_of_squares"] for key, part in partial.items()},
        "partial_tests": tests,
    }


def rank(batch: Batch, *, degree: int = 1) -> CovariateFit:
    """Regress on products of the main effects' ranks, or of polynomials in them."""
    codes = batch.model.design.codes
    pairs = main_effect_pairs(batch.model)
    scores = {
        term: [
            at_rows(polynomial, term, codes)
            for polynomial in _rank_polynomials(batch.effects[term], batch.rounding, degree)
        ]
        for term in {term for pair in pairs for term in pair}
    }
    degrees = list(product(range(degree), repeat=2))
    covariates = [sum(scores[a][0] * scores[b][0] for a, b in pairs)]
    covariates += [scores[a][i] * scores[b][j] for i, j in degrees[1:] for a, b in pairs]
    return regress(batch, np.stack(covariates, axis=1))


def milliken_graybill(
    batch: Batch, *, covariates: Callable[[dict[tuple[Hashable, ...], Array]], Any] | None = None
) -> CovariateFit:
    """Regress on the user's function of the fitted effects."""
    assert covariates is not None
    name = batch.model.design.name
    effects = {name(term): batch.effect_at_rows(term) * batch.unit for term in batch.effects}
    effects[()] += batch.origin
    returned = covariates(effects)
    try:
        columns = [
            np.broadcast_to(np.asarray(column, dtype=float), batch.fitted.shape)
            for column in (returned if isinstance(returned, list | tuple) else [returned])
        ]
        stacked = np.stack(columns, axis=1)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "covariates must return an array shaped like the effects it is given, "
            f"{batch.fitted.shape}, or a list of such arrays."
        ) from error
    if not np.isfinite(stacked).all():
        raise ValueError("covariates returned NaN or infinity. They must be finite.")
    scales = magnitude(stacked, axis=2)
    fit = regress(batch, stacked / scales)
    return fit._replace(coefficients=fit.coefficients / scales[..., 0])


def coefficient_details(batch: Batch, fit: CovariateFit, **options: Any) -> dict[str, Any]:
    """Report coefficients that are in the response's units per unit of covariate."""
    return {"coefficients": _coefficients(batch, fit, 1)}


def pure_error(batch: Batch) -> CovariateFit:
    """Set all that the cell means explain against the variation within cells."""
    model = batch.model
    if model.design.conditions.has_terms:
        within = batch.project(batch.errors[:, None], model.saturated)[:, 0]
        explained = batch.sum_of_squares - np.einsum("mn,mn->m", within, within)
    else:
        sums = model.design.cell_sums(batch.residuals * np.sqrt(batch.row_weights))
        explained = (sums**2 / model.design.cell_sums(batch.row_weights)).sum(axis=1)
    # Identical repeats are copies of one row, and no evidence of a zero error.
    explained[batch.sum_of_squares - explained <= 1e-13 * batch.sum_of_squares] = np.nan
    return CovariateFit(
        explained, np.array([model.df - model.df_pure_error]), np.empty((len(batch), 0))
    )


def _products(batch: Batch, terms: Sequence[Product]) -> Array:
    return np.stack([prod(map(batch.effect_at_rows, factors)) for factors in terms], axis=1)


def _coefficients(batch: Batch, fit: CovariateFit, power: int) -> Array:
    return np.array([batch.in_units(value, power) for value in fit.coefficients[0]])


def _rank_polynomials(effects: Array, rounding: Array, degree: int) -> list[Array]:
    """Return monic orthogonal polynomials in the ranks; effects that differ by rounding tie."""
    order = np.argsort(effects, axis=1)
    ordered = np.take_along_axis(effects, order, axis=1)
    steps = np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) > rounding, axis=1)
    ranks = np.take_along_axis(stats.rankdata(steps, axis=1), np.argsort(order, axis=1), axis=1)
    polynomials = [np.ones_like(ranks)]
    for power in range(1, degree + 1):
        new = ranks * polynomials[-1]
        for old in polynomials:
            length = np.maximum((old * old).sum(axis=1, keepdims=True), 1e-300)
            new = new - old * (new * old).sum(axis=1, keepdims=True) / length
        polynomials.append(np.where(steps[:, -1:] >= power, new, 0))
    return polynomials[1:]
