"""What the residuals show against the declared model: errors, slopes, spreads.

The statistic is Levene's: the share of the residuals' sizes that lies between the levels. Residuals
are correlated, which its F distribution ignores, so it is judged on projected normal draws.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from skadditive._additivity.suspects import noisy_level
from skadditive._arrays.centring import centre, standardise
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import (
    Grouping,
    Regressors,
    group_rows,
    indicator_matrix,
    lies_within,
    ratio,
)
from skadditive._data.limits import MAX_MIXED_EQUATIONS, LimitError
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.squares import BLOCK, COVARIATE, OwnSlopes, Source
from skadditive._findings import Finding
from skadditive._linear.inference import hypotheses
from skadditive._linear.inference.estimates import f_test
from skadditive._linear.inference.hypotheses import compare
from skadditive._typing import Array, Axes, Term

_PARTS_LEVEL = 0.04  # for all the parts together
_MOST_FACTORS_PAIRED = 4

_MOST_SLOPES = 200
_SLOPES_LEVEL = 0.02  # for all pairs of a covariate and a treatment together
_FEWEST_VALUES = 3  # of the covariate in a cell, for a slope of its own and a residual

_SPREAD_LEVEL = 0.04  # for all the factors together
# The spreads of two levels of equal size move no term's F, so they count only on plain evidence.
_TWO_EVEN_LEVELS = 0.25
_LEAST_RATIO = 1.5  # of variances; a smaller one moves no p-value, however sure it is
_FIRST_DRAWS, _EXCEEDANCES = 24, 10  # the draws stop once so many are as extreme as the data
_NEARLY_FREE = 0.95  # the share of df from which residuals are as good as independent

_LEAST_FILLED = 0.7
_MOST_LEVELS = 500
_SPHERICITY_LEVEL = 0.02  # for all terms together
_NEARLY_SPHERICAL = 0.9  # an epsilon that does no harm
_FEWEST_DF = 4  # between the units; with fewer, the data cannot show that sphericity fails


def undeclared_errors(fit: ExperimentFit, subjects: Source | None = None) -> list[Finding]:
    """Take off the residual, one at a time, each block-by-treatment part that stands out.

    The errors within `subjects` come from their scatter, and need no terms.
    """
    candidates, sources = _candidates(fit), fit.sources.all
    if subjects is not None:
        units = fit.sources.groups(subjects).codes
        candidates = {t: g for t, g in candidates.items() if not lies_within(g.codes, units)}
    squares = fit.working
    found: list[Finding] = []
    taken: list[Grouping] = []
    count, lacking = len(candidates), _lacking_pairs(fit) if candidates else []
    while candidates:
        before, tests = squares.left_by(sources, taken), {}
        for term, groups in candidates.items():
            known, start = taken, before
            # An interaction of treatments that the model lacks is no error, under any alias.
            if lacking and len(set(term) & set(fit.design.factors)) > 1:
                known = [*taken, *lacking]
                start = squares.left_by(sources, known)
            rest = squares.left_by(sources, [*known, groups])
            if rest.df and rest.deviance > 1e-20 * fit.design.weights.sum():
                tests[term] = f_test(*compare(start, rest), rest.deviance / rest.df, rest.df)

        clear = [term for term, test in tests.items() if test.pvalue < _PARTS_LEVEL / count]
        if not clear:
            break
        term = min(clear, key=lambda term: (tests[term].pvalue, -tests[term].statistic))
        found.append(Finding("undeclared error", term=term, **tests[term]._asdict()))
        taken.append(candidates.pop(term))
    return found


def _lacking_pairs(fit: ExperimentFit) -> list[Grouping]:
    """Return the cells of each two-factor interaction that the model leaves out."""
    design = fit.design
    pairs = combinations(range(design.ndim), 2) if design.ndim <= _MOST_FACTORS_PAIRED else ()
    return [group_rows(design.codes[list(pair)]) for pair in pairs if not fit.model.holds(pair)]


def _candidates(fit: ExperimentFit) -> dict[Term, Grouping]:
    design, sources = fit.design, fit.sources
    mains = [s for s in fit.random if len(s.axes or ()) == 1]
    units = [s.name for s in (*sources.blocks, *mains) if isinstance(s.name, tuple)]
    crossed = [(name,) for name in design.factors]
    if design.ndim <= _MOST_FACTORS_PAIRED:
        crossed += combinations(design.factors, 2)  # type: ignore[arg-type]
    # Of many fixed terms, the finest is enough to tell that a part adds nothing.
    known = [sources.groups(s) for s in (*sources.blocks, *fit.random)] if units else []
    candidates: dict[Term, Grouping] = {}
    for term in (tuple(dict.fromkeys((*unit, *names))) for unit in units for names in crossed):
        groups = sources.groups(Source(term, BLOCK))
        sizes = sorted([groups.size, *(other.size for other in known)])
        if groups.size == design.size or sum(sizes[:-1]) > MAX_MIXED_EQUATIONS + groups.size:
            continue
        same = [g for g in candidates.values() if g.size == groups.size]
        if not any(lies_within(other.codes, groups.codes) for other in (*known, *same)):
            candidates[term] = groups
    return candidates


def own_slopes(fit: ExperimentFit) -> tuple[OwnSlopes, ...]:
    """Give each fixed treatment's levels their own slope on each covariate, one pair at a time."""
    found = []
    for number in range(len(fit.design.conditions.covariates)):
        for axis in (a for (a,) in fit.main_effects if 1 < fit.design.shape[a] <= _MOST_SLOPES):
            with suppress(LimitError):
                found.append(_fit_slopes(fit, number, axis))
    return tuple(slopes for slopes in found if not np.isnan(slopes.pvalue))


def unequal_slopes(tested: Sequence[OwnSlopes]) -> list[Finding]:
    """Record those of some pairs whose common slope is refuted."""
    refuted = (slopes for slopes in tested if slopes.pvalue * len(tested) <= _SLOPES_LEVEL)
    return [Finding("unequal slopes", **slopes._asdict()) for slopes in refuted]


def has_room_for_slopes(fit: ExperimentFit, term: Term) -> bool:
    """Tell whether each cell of some treatments can have its own slope on a covariate."""
    cells, values = fit.design.groups_of(term[1:]), fit.sources.groups(Source(term, COVARIATE))
    is_varied = np.bincount(cells.codes[values.firsts]).min() > 1
    has_rows = np.bincount(cells.codes).min() >= _FEWEST_VALUES
    return bool(is_varied and has_rows and cells.size <= _MOST_SLOPES)


def _fit_slopes(fit: ExperimentFit, number: int, axis: int) -> OwnSlopes:
    design, common = fit.design, fit.linear.spec.fixed
    name, values = [*design.conditions.covariates.items()][number]
    (scaled,), ((unit,),), _ = standardise(values[None])
    groups = design.groups_of(design.name((axis,)))._replace(regressor=scaled)
    own = Regressors([groups, *common.groupings], common.columns)
    linear = fit.linear.with_columns(own, refits=True)
    pvalue = hypotheses.test(linear, hypotheses.Added(linear, common, own)).pvalue
    functions = np.eye(groups.size, own.matrix.shape[1])
    functions[:, number - len(common.columns)] = 1
    slopes = hypotheses.estimate(linear, sparse.csr_array(functions)).of()[0] * fit.unit / unit
    by_level = dict(zip(design.levels[axis].tolist(), slopes.tolist(), strict=True))
    return OwnSlopes(name, design.factors[axis], pvalue, by_level)


def unequal_spread(fit: ExperimentFit, names: Term = ()) -> Finding | None:
    """Find the level whose errors differ most from the others', if any clearly does.

    Look among the residuals, and then among the means of the subjects or whole plots. With `names`,
    look only at those factors, and only among the residuals.
    """
    design, model = fit.design, fit.whole_model
    if fit.data.family is not NORMAL:
        return None
    residuals = fit.squares.left_by(fit.sources.all).residuals
    if residuals is None or residuals @ residuals < 1e-20 * design.weights.sum():
        return None
    # A random factor's levels are averaged over, so their spreads do not matter.
    fixed_names = [design.factors[axis] for (axis,) in fit.main_effects]
    factors = {name: design.groups_of((name,)) for name in names or fixed_names}
    between = {}
    if fit.units is not None and not names:
        units = fit.sources.groups(fit.units)
        between = {
            name: Grouping(groups.codes[units.firsts], groups.size)
            for name, groups in factors.items()
            if groups.size < units.size and lies_within(units.codes, groups.codes)
        }
    level = _SPREAD_LEVEL / max(len(fixed_names) + len(between), 1)
    found = _stands_out(residuals, factors, model.project, model.df, level, fit.squares.is_balanced)
    if found is None and between:
        fixed = fit.sources.model(fit.fixed)
        sums = indicator_matrix([units._replace(regressor=np.sqrt(design.weights))])
        totals = np.bincount(units.codes, design.weights)

        def project(effects: Array) -> Array:
            return fixed.project((sums @ effects.T).T) @ sums / totals

        means = fixed.residuals(fit.scaled.values)[0] @ sums / totals
        df = units.size - max(groups.size for groups in between.values())
        found = _stands_out(means, between, project, min(df, int(0.9 * units.size)), level, False)
    if found is None:
        return None
    return noisy_level(design, *found)


def _stands_out(
    residuals: Array,
    factors: dict[Hashable, Grouping],
    project: Callable[[Array], Array],
    df: int,
    alpha: float,
    is_even: bool,
) -> tuple[Hashable, int, float] | None:
    """Return a factor, the code of its odd level, and that level's variance over the others'."""
    size, rng = len(residuals), np.random.default_rng(0)
    if df < 4:
        return None
    scales = np.ones(size)
    if not is_even and df < _NEARLY_FREE * size:  # roughly one less the leverage, from draws
        scales = np.sqrt(np.mean(project(rng.standard_normal((64, size))) ** 2, axis=0))
    is_free = scales > 1e-6
    if not is_free.any():
        return None
    sizes = np.abs(residuals[is_free]) / scales[is_free]
    for name, (codes, count, _) in factors.items():
        groups = Grouping(np.unique(codes[is_free], return_inverse=True)[1], count)
        if not 1 < (count := int(groups.codes.max()) + 1) < len(sizes):
            continue
        level = alpha * (_TWO_EVEN_LEVELS if is_even and count == 2 else 1)
        (share,) = _share_between(sizes[None], groups)
        # Correlation only makes this p-value too small, so most factors need no draws.
        if not special.betaincc((count - 1) / 2, (len(sizes) - count) / 2, min(share, 1)) < level:
            continue
        left = 0 if df >= _NEARLY_FREE * size else int(_EXCEEDANCES / level)
        batch, exceeded = _FIRST_DRAWS, 0
        while left > 0 and exceeded < _EXCEEDANCES:
            draws = project(rng.standard_normal((min(batch, left), size)))[:, is_free]
            shares = _share_between(np.abs(draws) / scales[is_free], groups)
            exceeded, left = exceeded + int(np.sum(shares >= share - 1e-9)), left - batch
            batch = max(_FIRST_DRAWS, min(2 * batch, 2_000_000 // size))
        if exceeded < _EXCEEDANCES and (found := _most_unlike(sizes**2, codes[is_free])):
            return name, *found
    return None


def _share_between(sizes: Array, groups: Grouping) -> Array:
    centred = sizes - sizes.mean(axis=1, keepdims=True)
    counts = np.bincount(groups.codes)
    between = [np.sum(np.bincount(groups.codes, row) ** 2 / counts) for row in centred]
    return np.array(between) / np.maximum(np.sum(centred**2, axis=1), 1e-300)


def _most_unlike(squares: Array, codes: Array) -> tuple[int, float] | None:
    """Return the noisiest level, or else the quietest, if it differs by enough to matter."""
    counts, sums = np.bincount(codes), np.bincount(codes, squares)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = sums / counts / ((sums.sum() - sums) / (len(codes) - counts))
    high, low = int(np.nanargmax(ratios)), int(np.nanargmin(ratios))
    if ratios[high] >= _LEAST_RATIO:
        return high, float(ratios[high])
    return (low, float(ratios[low])) if ratios[low] <= 1 / _LEAST_RATIO else None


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
) -> tuple[Finding, Source] | None:
    """Record the term that lacks sphericity most clearly, if any does, and give its unit."""
    measured = sphericity(fit)
    count = len({found for found in measured.values() if found.epsilon < 1})
    # Where the rows are the units, unequal spreads are the other check's business.
    beyond_spreads = beyond_spreads or not fit.random
    failed = [
        (term, found)
        for term, found in measured.items()
        if max(found.pvalue, found.pvalue_of_pattern if beyond_spreads else 0) * count
        <= _SPHERICITY_LEVEL
        and found.unbiased < _NEARLY_SPHERICAL
    ]
    if not failed:
        return None
    term, (_, pvalue, unit, *_) = min(failed, key=lambda pair: pair[1].pvalue)
    return Finding("no sphericity", unit=unit.name, term=term, pvalue=pvalue), unit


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
    group_of = design.groups_of(names).codes[units.firsts]
    spreads = np.bincount(group_of, np.sum(table**2, axis=1)) / np.bincount(group_of)
    table = ratio(table, np.sqrt(spreads[group_of, None]))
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
