"""The tests for one more multiplicative term, and for the simplest model that fits.

Step k asks whether k terms leave another. With replicates that is an F test of all that is left.
Without, it is the likelihood ratio test of one term in the residuals of the k terms.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import free_term_battery, has_room_for_terms
from skadditive._additivity.noise import Noise, choose_noise, fitting_weights, winsorise_outliers
from skadditive._additivity.procedure import Procedure
from skadditive._additivity.statistics.multiplicative import (
    LevelScores,
    likelihood_ratio,
    rank_one_bound,
)
from skadditive._arguments import draws_for
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._linear.additive.model import AdditiveModel, build_model, cell_means, refitted
from skadditive._linear.inference.estimates import f_test
from skadditive._resampling.pvalues import Stopping
from skadditive._resampling.runner import Runner
from skadditive._tucker.linearised import LinearisedModel
from skadditive._tucker.multiplicative import (
    MultiplicativeModel,
    fit_response,
    standardised,
    term_cost,
    working_response,
)
from skadditive._tucker.regression import fit_products
from skadditive._tucker.tensors import capped_ranks, possible_ranks
from skadditive._typing import Array

_DECIDING_NUMBERS = 500_000
_REWEIGHTINGS = 3
_LARGE_DF = 200

Create = Callable[..., Procedure]

_MOST_OBSERVATIONS = 20_000


class Step(NamedTuple):
    pvalue: float
    statistic: float
    share: float  # of the whole interaction, in the next term


def count_components(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    runner: Runner,
    *,
    known: int = 0,
    most: int | None = None,
) -> int:
    """Count the terms, of which some are `known`, drawing no more than each decision needs."""
    draws = draws_for(alpha, int(np.clip(_DECIDING_NUMBERS // data.design.size, 199, 999)))
    noise = choose_noise("auto", "auto", data)
    if model.df_pure_error:
        steps = f_steps(data, model, noise.equalises)
    else:
        test = partial(Procedure.create, n_resamples=draws, stopping=Stopping(alpha))
        steps = simulated_steps(data, model, noise, test, runner, known, alpha)
    steps = islice(steps, most)
    return len(list(islice(steps, known))) + leading_significant(steps, alpha)


def leading_significant(steps: Iterator[Step], alpha: float) -> int:
    return sum(1 for _ in takewhile(lambda step: step.pvalue <= alpha, steps))


def _cost(model: AdditiveModel, count: int) -> int:
    """Return the degrees of freedom that so many terms take."""
    axes = tuple(range(model.design.ndim))
    return term_cost(model, axes, capped_ranks(count, model.dimensions)) if count else 0


def testable_steps(model: AdditiveModel, uses_replicates: bool) -> int:
    """Count the terms that leave an error; with replicates, that leave anything to test."""
    if model.design.ndim < 2 or (
        sum(size > 1 for size in model.dimensions) < 2 and not uses_replicates
    ):
        return 0
    room = model.df - model.df_pure_error
    most = max(possible_ranks(model.dimensions))
    for count in range(most):
        if _cost(model, count + (not uses_replicates)) >= room:
            return count
    return most


def f_steps(data: Observations, model: AdditiveModel, equalises: bool = False) -> Iterator[Step]:
    """Test what each number of terms leaves against the replicates (Piepho's F_R)."""
    data = standardised(data)[0]
    error, df_error = fit_response(data, model.saturated).checked(), model.df_pure_error
    whole = rest = fit_response(data, model).deviance - error.deviance
    if error.deviance <= 1e-20:
        return
    inflation, epsilon = _box_correction(data, model) if equalises else (1.0, 1.0)
    variance = inflation * error.pearson / df_error
    for count in range(testable_steps(model, uses_replicates=True)):
        df = model.df - df_error - _cost(model, count)
        ratio, pvalue = f_test(epsilon * rest, epsilon * df, variance, epsilon * df_error)
        # A term of noise may not converge, but it only gets a share.
        left = (
            fit_response(data, model, capped_ranks(count + 1, model.dimensions)).deviance
            - error.deviance
        )
        yield Step(pvalue, ratio, (rest - left) / (whole or np.nan))
        rest = left


def _box_correction(data: Observations, model: AdditiveModel) -> tuple[float, float]:
    """Return the mean cell's variance over the pooled one, and Box's factor on the df."""
    design = data.design
    within = Noise(equalises=True).observe(model.saturated, data.values, 0.0)
    counts = design.cell_counts
    variances = design.cell_sums(design.weights / within.row_weights)[0] / counts
    pooled = np.average(variances, weights=counts - 1)
    return float(variances.mean() / pooled), float(variances.mean() ** 2 / np.mean(variances**2))


def simulated_steps(
    data: Observations,
    model: AdditiveModel,
    noise: Noise,
    test: Create,
    runner: Runner,
    known: int = 0,
    enough: float = 1.0,
) -> Iterator[Step]:
    """Test each further term, while anything is left.

    The statistic is the plain likelihood ratio. Under a resistant noise, the first term is tested
    by the default test, and a later one must pass both the plain test and the resistant one. That
    is not run for `known` terms, nor where the plain p-value is above `enough`.
    """
    if not noise.is_resistant or data.family is not NORMAL:
        yield from _plain_steps(data, model, noise, test, runner)
        return
    given = data
    if noise.resists_outliers:
        data = replace(data, values=winsorise_outliers(model, data.values, data.resolution))
    scaled = standardised(data)[0]
    rest = noise.prepare(Batch.observe(model, scaled.values, scaled.resolution))
    for count, step in enumerate(_plain_steps(data, model, Noise(), test, runner.branch(1000))):
        if count < known or (count and step.pvalue > enough):
            yield step
        elif not count:
            pvalue = test(model, "auto", noise=noise).decide(given, runner).pvalue
            yield step._replace(pvalue=float(np.nan_to_num(pvalue, nan=1)))
        else:
            rest = _without_resistant_terms(scaled, model, count, noise, rest)
            pvalue = 1.0
            if rest.has_residuals[0]:
                battery = free_term_battery(rest.model, noise) or {"methods": ["likelihood_ratio"]}
                procedure = test(rest.model, "omnibus", battery, noise=noise)
                pvalue = _bounded_pvalue(procedure, rest, runner.branch(count))
            yield step._replace(pvalue=max(pvalue, step.pvalue))


def _bounded_pvalue(procedure: Procedure, rest: Batch, runner: Runner) -> float:
    """Spare the draws where a bound shows that none of them would come near."""
    smallest = 1 / (procedure.n_resamples + 1)
    # Counts and ties can lie further from normal noise than the bound allows for.
    has_bound = not procedure.tries_tail and not procedure.noise.has_own_draws
    if has_bound and rank_one_bound(rest, likelihood_ratio(rest))[0] < smallest / 100:
        return smallest
    return procedure.test_one(rest, runner, describe=False).pvalue


def _plain_steps(
    data: Observations, model: AdditiveModel, noise: Noise, test: Create, runner: Runner
) -> Iterator[Step]:
    """Test each further term by the likelihood ratio."""
    data, left = standardised(data)[0], 1.0
    for count in range(testable_steps(model, uses_replicates=False)):
        if not count:
            procedure, rest = test(model, "likelihood_ratio", noise=noise).observe(data)
            first = rest
        else:
            if model.is_complete_top_order and model.design.ndim == 2 and noise.is_normal:
                rest = _without_singular_values(first, count)
            else:
                fitter = _fitter(model, count)
                response, weights, _ = working_response(data, fitter.fitted, 1e-4)
                rest = _left_by(fitter, data, model, noise, response, weights)
            procedure = test(rest.model, "likelihood_ratio", noise=noise)
        if not rest.has_residuals[0]:
            return
        statistic = float(likelihood_ratio(rest)[0])
        if noise.is_normal:
            units = (rest.unit / first.unit).item()
            left = (rest.sum_of_squares / first.sum_of_squares).item() * units**2
        yield Step(
            _bounded_pvalue(procedure, rest, runner.branch(count)), statistic, statistic * left
        )
        left *= 1 - statistic


def _without_singular_values(batch: Batch, k: int) -> Batch:
    """Return a table k smaller each way, which has the singular values after the first k."""
    model = build_model(Design.of_shape(tuple(n - k for n in batch.model.design.shape)))
    contrasts = np.zeros(model.dimensions)
    np.fill_diagonal(contrasts, linalg.svdvals(batch.reduced[0])[k:])
    return replace(batch, model=model, stored=contrasts[None], holds_contrasts=True)


def _fitter(model: AdditiveModel, count: int) -> MultiplicativeModel:
    """Add so many terms, in all factors, to the additive model."""
    axes = tuple(range(model.design.ndim))
    return MultiplicativeModel(model, {axes: capped_ranks(count, model.dimensions)})


def _without_resistant_terms(
    data: Observations, model: AdditiveModel, count: int, noise: Noise, previous: Batch
) -> Batch:
    """Fit so many terms in turn with their weights, and return what they leave."""
    # In a small table, part of a term may hide in the cells or levels that get little weight,
    # or a fit without those weights may chase noise. If any fit leaves no term, none is needed.
    starts = [(noise, fitting_weights(previous, noise.clip))]
    if model.df < _LARGE_DF:
        starts.append((replace(noise, equalises=False), model.design.weights))
    rests = []
    for weighing, weights in starts:
        fitter = _fitter(model, count)
        for _ in range(_REWEIGHTINGS if weighing.is_resistant else 0):
            left = data.values - fitter.fit(data.y, weights, max_iter=10, tol=1e-3).interaction
            prepared = weighing.prepare(Batch.observe(model, left, 0.0))
            weights = fitting_weights(prepared, weighing.clip)
        rests.append(_left_by(fitter, data, model, noise, data.y, weights))
    return min(rests, key=_next_share) if len(rests) > 1 else rests[0]


def _next_share(rest: Batch) -> float:
    return float(likelihood_ratio(rest)[0]) if rest.has_residuals[0] else 0.0


def _left_by(
    fitter: MultiplicativeModel,
    data: Observations,
    model: AdditiveModel,
    noise: Noise,
    response: Array,
    weights: Array | None,
) -> Batch:
    """Fit the terms, and return the residuals of the model that is linearised about them."""
    # The linearised model takes the last step, so a rough fit is enough.
    fit = fitter.fit(response, weights, max_iter=200, tol=1e-8 if noise.is_normal else 1e-4)
    linearised = LinearisedModel(model, fit.terms[0])
    if data.family is NORMAL:  # any outliers have been winsorised already
        left = data.values - fit.interaction
        rest = noise.prepare(Batch.observe(linearised, left, data.resolution))
    else:
        rest = noise.observe(linearised, data.values, data.resolution)
    return replace(rest, rounding=rest.rounding + (1e-7 + 2 * data.resolution) / rest.unit)


class Simplest(NamedTuple):
    interaction: str  # as `InteractionRegressor` names it
    factor: Hashable | None = None  # the one whose levels have Mandel's slopes
    baseline: float | None = None  # from which the effects multiply, under Tukey's model


def simplest_model(data: Observations, model: AdditiveModel, alpha: float) -> Simplest | None:
    """Return the first model that fits as well as one free term does; None if none was tried."""
    design = data.design
    if design.ndim != 2 or design.conditions.has_terms or data.family is not NORMAL:
        return None
    if design.size > _MOST_OBSERVATIONS:
        return None
    (data, unit, origin), ranks = standardised(data), capped_ranks(1, model.dimensions)
    cost = term_cost(model, (0, 1), ranks)
    if cost >= model.df:
        return None
    swapped = data.rearranged(
        design.codes[::-1], design.factors[::-1], design.levels[::-1], design.conditions
    )
    # A simple model that does not converge does not fit either, so none of these warns.
    free = fit_response(data, model, ranks).deviance
    variance = max(free / (model.df - cost), 1e-18)
    candidates = [(Simplest("tukey"), data, 1)] + [
        (Simplest("mandel", d.design.factors[0]), d, d.design.shape[0] - 1) for d in (data, swapped)
    ]
    pvalues = {}
    for choice, arranged, parameters in candidates:
        y, weights = arranged.y, arranged.design.weights
        fit = fit_products(
            choice.interaction, refitted(model, arranged), y, weights, max_iter=20, tol=1e-4
        )
        lack = float(weights @ (y - fit.fitted) ** 2) - free
        pvalues[choice] = f_test(lack, max(cost - parameters, 1), variance, model.df - cost).pvalue
        if choice.interaction == "tukey" and pvalues[choice] > alpha:
            # m + a + b + c a b is a product of two factors, once m - 1 / c is taken off.
            mean, product = float(np.ravel(fit.effects[()])[0]), float(fit.coefficients[0])
            return choice._replace(
                baseline=origin + unit * (mean - 1 / product) if product else None
            )
    best = max(pvalues, key=pvalues.__getitem__)
    return best if pvalues[best] > alpha else Simplest("multiplicative")


def carrying_levels(data: Observations) -> dict[Hashable, list[Any]]:
    """Find the few levels, if any, that carry an interaction of three or more factors."""
    if data.design.ndim < 3 or data.family is not NORMAL:
        return {}
    data = cell_means(data)
    design, model = data.design, build_model(data.design, data.design.ndim - 1)
    if not model.is_complete_top_order or not has_room_for_terms(model):
        return {}
    carriers = LevelScores.of(Batch.observe(model, data.values, data.resolution)).carriers()
    return {
        factor: levels[chosen].tolist()
        for factor, levels, chosen in zip(design.factors, design.levels, carriers, strict=True)
        if 0 < len(chosen) < len(levels)
    }
