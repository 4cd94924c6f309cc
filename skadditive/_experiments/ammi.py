"""Multiplicative terms in an experiment: their rows, and the winners that they fit."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method
from skadditive._additivity.noise import Noise
from skadditive._additivity.procedure import draw_null
from skadditive._additivity.statistics.multiplicative import core_shares
from skadditive._arguments import check_count
from skadditive._arrays.least_squares import group_rows
from skadditive._arrays.stacks import squared_singular_values
from skadditive._data.design import Observations
from skadditive._data.limits import check_grid
from skadditive._experiments.anova_result import Line
from skadditive._experiments.fit import ExperimentFit
from skadditive._linear.additive.effects import sum_at_rows
from skadditive._linear.additive.model import AdditiveModel, with_weights
from skadditive._resampling.runner import Runner
from skadditive._results import level_label, listing, named_level, term_label
from skadditive._tucker.multiplicative import (
    ResponseFit,
    TuckerTerm,
    fit_response,
    interaction_at,
    term_cost,
    term_ranks,
)
from skadditive._typing import Array, Shape, Term

# By default the null df get this many simulated numbers, within these counts of tables.
_NULL_DF_NUMBERS, _NULL_DF_TABLES = 2_400_000, (200, 20_000)

_MOST_WINNERS = 8


def multiplicative_ranks(model: AdditiveModel, n_components: Any) -> tuple[AdditiveModel, Shape]:
    """Return the model whose residuals the multiplicative term is fitted to, and its ranks."""
    design, axes = model.design, tuple(range(model.design.ndim))
    if design.ndim > 1 and model.holds(axes) and model.df_pure_error:
        model = AdditiveModel(design, model.terms[:-1])
    ranks = term_ranks(model, axes, design.per_axis(n_components))
    if not ranks:
        return model, ranks
    cost, room = term_cost(model, axes, ranks), model.df - model.df_pure_error
    if design.blocks and not room:
        raise ValueError(
            "The blocks absorb all of the treatments' interaction, so no multiplicative term can "
            "be fitted within them. Set n_components=0, or analyse the blocks' means."
        )
    if cost > room or cost == model.df:
        raise ValueError(
            f"n_components={n_components} is more than the table holds: it costs {cost} of "
            f"the {room} residual degrees of freedom, and leaves none for error."
        )
    return model, ranks


def fit_with_terms(fit: ExperimentFit, n_components: Any) -> ResponseFit:
    """Fit the standardised response, with the terms in place of the highest interaction."""
    additive, ranks = multiplicative_ranks(fit.model, n_components)
    return fit_response(fit.finite_data, additive if ranks else fit.model, ranks).checked()


def for_terms(
    fit: ExperimentFit, n_components: Any, equal_var: bool | str = "auto"
) -> ExperimentFit:
    """Take back the remedies that cannot stand beside multiplicative terms."""
    if not multiplicative_ranks(fit.model, n_components)[1]:
        return fit
    # Without replicates, what the terms fit stays in the residuals, and looks like a noisy level.
    is_error_known = bool(fit.model.df_pure_error)
    if equal_var is False and not is_error_known:
        raise ValueError(
            "Without replicates, equal_var=False cannot tell multiplicative terms from noisy "
            "levels. Set n_components=0, or leave equal_var='auto'."
        )
    undone: set[str | None] = {"slopes added", "slopes within added"}
    if not is_error_known:
        undone |= {"sandwich", "own variances", None}
    slopes = [r.leading_to("beside terms") for r in fit.remedies if r.outcome == "slopes added"]
    return replace(
        fit,
        slopes=(),
        has_sandwich=fit.has_sandwich and is_error_known,
        remedies=tuple(remedy for remedy in fit.remedies if remedy.outcome not in undone),
        caveats=(*(fit.caveats if is_error_known else ()), *slopes),
    )


def term_lines(
    data: Observations, model: AdditiveModel, ranks: Shape, fit: ResponseFit
) -> list[Line]:
    """Give the fitted term's row, then one per axis, or per entry of a larger core."""
    axes = tuple(range(len(ranks)))
    steps = [(k, k) for k in range(1, ranks[0])] if len(ranks) == 2 else []
    deviances = [
        fit_response(data, model).checked().deviance,
        *(_leading(data, model, fit, k) for k, _ in steps),
        fit.deviance,
    ]
    costs = [0, *(term_cost(model, axes, step) for step in [*steps, ranks])]
    lines = [Line("multiplicative", deviances[0] - fit.deviance, costs[-1], None)]
    if len(ranks) == 2:
        gains = zip(-np.diff(deviances), np.diff(costs), strict=True)
        parts = [(k, float(squares), int(df)) for k, (squares, df) in enumerate(gains, start=1)]
        lines += [Line(f"axis {k}", squares, df, None) for k, squares, df in parts]
    elif model.is_complete_top_order and max(ranks) > 1 and fit.weights is None:
        squares = fit.terms[0].core.ravel() ** 2
        lines += [
            Line(n, float(s), None, None) for n, s in zip(_core_names(ranks), squares, strict=True)
        ]
    return lines


def _leading(data: Observations, model: AdditiveModel, fit: ResponseFit, count: int) -> float:
    """Return the deviance that the first axes of a two-way fit leave."""
    if fit.weights is not None:
        return fit_response(data, model, (count, count)).checked().deviance
    (term,) = fit.terms
    part = TuckerTerm(term.axes, term.core[:count, :count], [u[:, :count] for u in term.loadings])
    rest = data.values - interaction_at([part], model.terms, model.design.codes)
    return float((model.residuals(rest) ** 2).sum())


def null_degrees(
    model: AdditiveModel, ranks: Shape, runner: Runner, n_resamples: int | None
) -> dict[Hashable, float]:
    """Simulate what each part of the term takes from projected noise of variance one."""
    if n_resamples is None:
        n_resamples = int(np.clip(_NULL_DF_NUMBERS // model.design.size, *_NULL_DF_TABLES))
    method = Method("parts", partial(_part_shares, ranks), DependsOn.SPECTRUM)
    count = check_count("n_resamples", n_resamples)
    # A share is independent of the total, whose mean is the df.
    draws = model.df * draw_null(Batch.blank(model), method, Noise(), count, runner)
    means, whole = draws.mean(axis=0).tolist(), float(draws.sum(axis=1).mean())
    null_df: dict[Hashable, float] = {"multiplicative": whole, "residual": model.df - whole}
    if len(ranks) == 2:
        return null_df | {f"axis {k}": mean for k, mean in enumerate(means, 1)}
    null_df["largest core"] = float(draws.max(axis=1).mean())
    return null_df | dict(zip(_core_names(ranks), means, strict=True))


def _core_names(ranks: Shape) -> list[str]:
    return [f"core {','.join(str(i + 1) for i in index)}" for index in np.ndindex(ranks)]


def _part_shares(ranks: Shape, batch: Batch) -> Array:
    if len(ranks) > 2:
        return core_shares(batch, ranks).reshape(len(batch), -1)
    return squared_singular_values(batch.reduced, 0)[:, : ranks[0]] / batch.sum_of_squares[:, None]


def best_fitted(
    data: Observations,
    model: AdditiveModel,
    n_components: int,
    factor: Hashable,
    others: Term,
    sign: int = 1,
    fit: ResponseFit | None = None,
) -> dict[Any, Any]:
    """Name the winner among the levels seen at each place. With `sign` -1, less is better."""
    design = data.design
    axes = [design.axis_of(name) for name in (*others, factor)]
    sizes = [design.shape[axis] for axis in axes]
    check_grid(tuple(sizes))
    additive, ranks = multiplicative_ranks(model, n_components)
    fit = fit or fit_with_terms(ExperimentFit(data, model), n_components)
    model = additive if ranks else model
    weighted = with_weights(model, fit.weights)
    rows = group_rows(design.codes[axes]).firsts
    codes = np.full((design.ndim, len(rows)), -1)  # the other factors are averaged over
    codes[axes] = design.codes[axes][:, rows]
    values = sum_at_rows(weighted.effects((fit.response - fit.interaction)[None]), codes)[0]
    values = values + interaction_at(fit.terms, model.terms, codes)
    places = group_rows(codes[axes[:-1]]).codes
    order = np.lexsort((-sign * values, places))
    best = codes[:, order[np.unique(places[order], return_index=True)[1]]]
    *where, levels = (design.levels[axis][best[axis]].tolist() for axis in axes)
    return dict(zip(zip(*where, strict=True) if others[1:] else where[0], levels, strict=True))


def describe_winners(winners: dict[Any, Any], factor: Hashable, others: Term, count: int) -> str:
    """Say which level wins where, among `count` places, the most frequent first."""
    places: dict[Any, list[str]] = {}
    for place, level in winners.items():
        label = level_label(place)
        places.setdefault(level, []).append(f"({label})" if isinstance(place, tuple) else label)

    if len(places) == 1 and len(winners) == count:
        return f"{named_level(factor, next(iter(places)))} everywhere"
    most = _MOST_WINNERS
    ranked = sorted(places.items(), key=lambda item: -len(item[1]))
    at = f"at {term_label(others)} =" if isinstance(next(iter(winners), ""), Real) else "at"
    parts = [
        f"{named_level(factor, level)} {at} {listing(where, 6)}" for level, where in ranked[:most]
    ]
    return "; ".join(parts) + (
        f"; and {len(ranked) - most} more elsewhere" if len(ranked) > most else ""
    )
