"""Whether the levels of some factor differ in the spread of their errors.

The statistic is Levene's: the share of the residuals' sizes that lies between the levels. Residuals
are correlated, which its F distribution ignores, so it is judged on projected normal draws.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping, indicator_matrix, lies_within
from skadditive._experiments.fit import ExperimentFit
from skadditive._typing import Array, Term

_LEVEL = 0.04  # for all the factors together
# The spreads of two levels of equal size move no term's F, so they count only on plain evidence.
_TWO_EVEN_LEVELS = 0.25
_LEAST_RATIO = 1.5  # of variances; a smaller one moves no p-value, however sure it is
_FIRST_DRAWS, _EXCEEDANCES = 24, 10  # the draws stop once so many are as extreme as the data
_NEARLY_FREE = 0.95  # the share of df from which residuals are as good as independent


class Spread(NamedTuple):
    """The level whose errors differ most from the others'."""

    factor: Hashable
    level: Any
    ratio: float  # of its variance to theirs


def unequal_spread(fit: ExperimentFit, names: Term = ()) -> Spread | None:
    """Look among the residuals, and then among the means of the subjects or whole plots.

    With `names`, look only at those factors, and only among the residuals.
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
        firsts = np.unique(units.codes, return_index=True)[1]
        between = {
            name: Grouping(groups.codes[firsts], groups.size)
            for name, groups in factors.items()
            if groups.size < units.size and lies_within(units.codes, groups.codes)
        }
    level = _LEVEL / max(len(fixed_names) + len(between), 1)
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
    return found._replace(level=design.columns[found.factor].levels.tolist()[found.level])


def _stands_out(
    residuals: Array,
    factors: dict[Hashable, Grouping],
    project: Callable[[Array], Array],
    df: int,
    alpha: float,
    is_even: bool,
) -> Spread | None:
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
            return Spread(name, *found)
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
