"""Greenhouse and Geisser's correction, where units are measured at every level of a term."""

from collections.abc import Hashable
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.centring import centre
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import lies_within, ratio
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.sources import BLOCK, Source
from skadditive._typing import Array, Axes

_LEAST_FILLED = 0.7
_MOST_LEVELS = 500
_LEVEL, _NEARLY_SPHERICAL = 0.02, 0.9  # for all terms together; an epsilon that does no harm
_FEWEST_DF = 4  # between the units; with fewer, the data cannot show that sphericity fails


class Sphericity(NamedTuple):
    epsilon: float
    pvalue: float  # of John's test that all of a term's contrasts have one variance
    unit: Source
    unbiased: float = 1.0  # Huynh and Feldt's epsilon, which few units do not pull down
    pvalue_of_pattern: float = 1.0  # John's test once levels and groups are given one spread


def corrected_pvalue(result: AnovaResult, term: Hashable, epsilon: float) -> float:
    """Return a term's p-value with both df multiplied by an epsilon."""
    df = result.df[term] * epsilon, result.df_denominator[term] * epsilon
    return float(special.fdtrc(*df, result.statistic[term]))


def refute_sphericity(
    fit: ExperimentFit, *, beyond_spreads: bool = False
) -> tuple[Hashable, Sphericity] | None:
    """Return the term that lacks sphericity most clearly, if any does."""
    measured = sphericity(fit)
    count = len({found for found in measured.values() if found.epsilon < 1})
    # Where the rows are the units, unequal spreads are the other check's business.
    beyond_spreads = beyond_spreads or not fit.random
    failed = [
        (term, found)
        for term, found in measured.items()
        if max(found.pvalue, found.pvalue_of_pattern if beyond_spreads else 0) * count <= _LEVEL
        and found.unbiased < _NEARLY_SPHERICAL
    ]
    return min(failed, key=lambda pair: pair[1].pvalue, default=None)


def sphericity(fit: ExperimentFit) -> dict[Hashable, Sphericity]:
    """Measure each fixed term that varies within some unit, from that term's own contrasts."""
    sources, design = fit.sources, fit.design
    units = [s for s in fit.random if s.axes] + sources.blocks
    if fit.data.family is not NORMAL or not units:
        return {}
    found: dict[Hashable, Sphericity] = {}
    for unit in sorted(units, key=lambda unit: sources.groups(unit).size):
        groups, measured = sources.groups(unit), dict[Axes, Sphericity | None]()
        varies = [not lies_within(groups.codes, codes) for codes in design.codes]
        for source in (s for s in fit.fixed if s.axes):
            within = tuple(axis for axis in source.axes or () if varies[axis])
            if not within or not _is_own_unit(fit, source, unit, within):
                continue
            if within not in measured:
                measured[within] = _measure(fit, unit, within)
            is_finer = source.name in found and _crosses(fit, unit, found[source.name].unit.name)
            if (result := measured[within]) is not None and not is_finer:
                found[source.name] = result
    return found


def _crosses(fit: ExperimentFit, unit: Source, subject: Any) -> bool:
    """Tell whether a unit is one of a subject's several responses to treatments, and no plot."""
    strata = [s for s in fit.random if isinstance(s.name, tuple) and set(subject) < set(s.name)]
    return unit in strata and sum(len(s.name) == len(subject) + 1 for s in strata) > 1  # type: ignore[arg-type]


def _is_own_unit(fit: ExperimentFit, source: Source, unit: Source, within: Axes) -> bool:
    """Tell whether a term's error is, or holds, its interaction with a unit, and no coarser one."""
    size = fit.sources.groups(unit).size * prod(fit.design.shape[axis] for axis in within)
    errors = fit.errors_of(source)
    is_single = all(fit.sources.contains(error, errors[0]) for error in errors[1:])
    return is_single and (not errors or fit.sources.groups(errors[0]).size <= size)


def _measure(fit: ExperimentFit, unit: Source, within: Axes) -> Sphericity | None:
    sources, design = fit.sources, fit.design
    units, sizes = sources.groups(unit), [design.shape[axis] for axis in within]
    count, shape = prod(size - 1 for size in sizes), (units.size, prod(sizes))
    if shape[1] > _MOST_LEVELS or _LEAST_FILLED * prod(shape) > design.size:
        return None
    index = units.codes * shape[1] + np.ravel_multi_index(tuple(design.codes[list(within)]), sizes)
    rows = np.bincount(index, minlength=prod(shape)).reshape(shape)
    if np.count_nonzero(rows) < _LEAST_FILLED * rows.size:
        return None
    # Each group of the treatments that never change within a unit has its own mean contrasts.
    between = (a for a, codes in enumerate(design.codes) if lies_within(units.codes, codes))
    names = tuple(n for n in design.name(tuple(between)) if n not in design.conditions.random)
    df = units.size - design.groups_of(names).size
    if df < 2:
        return None
    if count == 1:
        return Sphericity(1.0, 1.0, unit)
    kept = [s for s in sources.all if s in fit.fixed or s == unit or sources.contains(unit, s)]
    left = fit.squares.left_by(s for s in kept if s.kind != BLOCK or not sources.contains(s, unit))
    if left.residuals is None or left.deviance < 1e-20 * design.weights.sum():
        return None
    table = ratio(np.bincount(index, left.residuals, prod(shape)).reshape(shape), np.sqrt(rows))
    if not (epsilon := _epsilon(table, rows > 0, sizes)):
        return None
    unbiased = ((df + 1) * count * epsilon - 2) / (count * max(df - count * epsilon, 1e-9))
    homes = design.groups_of(names).codes[np.unique(units.codes, return_index=True)[1]]
    spreads = np.bincount(homes, np.sum(table**2, axis=1)) / np.bincount(homes)
    table = ratio(table, np.sqrt(spreads[homes, None]))
    pattern = _epsilon(ratio(table, np.linalg.norm(table, axis=0)), rows > 0, sizes) or 1.0
    statistics = df * count * (1 / np.array([epsilon, pattern]) - 1) / 2 * (df >= _FEWEST_DF)
    plain, of_pattern = special.chdtrc(count * (count + 1) / 2 - 1, statistics).tolist()
    return Sphericity(epsilon, plain, unit, min(unbiased, 1), of_pattern)


def _epsilon(table: Array, is_seen: Array, sizes: list[int]) -> float | None:
    """Measure the interaction of all `sizes` in residuals (units, levels); None if it is zero."""
    seen, count = is_seen.astype(float), prod(size - 1 for size in sizes)
    covariance = ratio(table.T @ table, seen.T @ seen)  # each entry from the units that have both
    own = centre(covariance.reshape(sizes * 2), tuple(range(2 * len(sizes)))).reshape(
        len(seen.T), -1
    )
    if own.trace() <= 1e-12 * covariance.trace():
        return None
    return float(np.clip(own.trace() ** 2 / (count * np.sum(own**2)), 1 / count, 1))
