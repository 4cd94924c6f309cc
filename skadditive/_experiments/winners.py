"""Which level of a factor has the best fitted value at each level of others."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Observations
from skadditive._data.limits import check_grid
from skadditive._experiments.ammi import fit_with_terms, multiplicative_ranks
from skadditive._experiments.fit import ExperimentFit
from skadditive._linear.additive.effects import sum_at_rows
from skadditive._linear.additive.model import AdditiveModel, with_weights
from skadditive._results import factor_label, level_label, listing, term_label
from skadditive._tucker.fitting import ResponseFit
from skadditive._tucker.multiplicative import interaction_at
from skadditive._typing import Term

_MOST_WINNERS = 8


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
    fit, model = (
        fit or fit_with_terms(ExperimentFit(data, model), n_components),
        additive if ranks else model,
    )
    weighted = with_weights(model, fit.weights)
    rows = np.unique(group_rows(design.codes[axes]).codes, return_index=True)[1]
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

    def named(level: Any) -> str:  # a bare number would be lost among those of the places
        return f"{factor_label(factor)} = " * (not isinstance(level, str)) + level_label(level)

    if len(places) == 1 and len(winners) == count:
        return f"{named(next(iter(places)))} everywhere"
    most = _MOST_WINNERS
    ranked = sorted(places.items(), key=lambda item: -len(item[1]))
    at = f"at {term_label(others)} =" if isinstance(next(iter(winners), ""), Real) else "at"
    parts = [f"{named(level)} {at} {listing(where, 6)}" for level, where in ranked[:most]]
    return "; ".join(parts) + f"; and {len(ranked) - most} more elsewhere" * (len(ranked) > most)
