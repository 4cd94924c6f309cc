"""Warnings for what a removal leaves of the confounds: a curve, a spread, or a subject's effect.

Each asks for a size that matters as well as for significance. They look at a sample of the
columns and rows, so that their cost does not grow with the data.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.centring import magnitude
from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import Grouping, group_rows, indicator_matrix, ratio
from skadditive._confounds import bases
from skadditive._confounds.fit import Columns, ConfoundFit, noise_of
from skadditive._confounds.model import Confounds
from skadditive._confounds.spreads import find_constants
from skadditive._linear.additive.robust import group_medians
from skadditive._results import cell_label, quote
from skadditive._typing import Array
from skadditive._warnings import warn

_MOST_COLUMNS, _MOST_ROWS, _FEWEST_ROWS = 64, 4000, 30
_ALPHA = 0.005  # for each check, over all of its columns and levels
_CLIP = 3.0
_WAVES = 3
# Each pair is for the mean of the columns, and for any one of them.
_BENT_SHARES, _SPREAD_RATIOS = (0.03, 0.1), (1.3, 2.0)
_FEWEST_IN_LEVEL = 10
_SHARE_BETWEEN_LABELS = 0.5


class Leftovers(NamedTuple):
    """A sample of the noise that the fit leaves: of variance about one, and NaN in gaps."""

    noise: Array
    names: list[Hashable]
    rows: Array  # a mask over the fitted rows
    confounds: Confounds

    @classmethod
    def sample(
        cls, columns: Columns, names: Sequence[Hashable], fit: ConfoundFit, confounds: Confounds
    ) -> "Leftovers":
        chosen, rows = spaced(len(names), _MOST_COLUMNS), np.zeros(confounds.codes.shape[1], bool)
        # At random, since rows in order may repeat with the levels.
        rows[np.random.default_rng(0).choice(len(rows), min(len(rows), _MOST_ROWS), False)] = True
        part, known = columns.take(chosen, rows), confounds.take(rows)
        noise = np.concatenate(
            [block for _, block in noise_of(part, fit.of_columns(chosen), known)]
        )
        if fit.spreads:
            noise /= fit.spreads.of_columns(chosen).ratios_at(known.codes)
        noise /= magnitude(noise, axis=1)
        counts = (~np.isnan(noise)).sum(axis=1)
        spreads = np.sqrt(ratio(np.nansum(noise**2, axis=1), counts))
        is_usable = (spreads > 0) & (counts >= _FEWEST_ROWS)
        usable = [names[j] for j in chosen[is_usable].tolist()]
        return cls(noise[is_usable] / spreads[is_usable, None], usable, rows, known)

    def subject(self, index: int) -> str:
        """Name a column by its position, or past the last one, all of them."""
        return f"column {self.names[index]!r}" if index < len(self.names) else "the columns"


def check_lines_fit(left: Leftovers, straight: Mapping[Hashable, Array]) -> bool:
    """Warn if the residuals still bend along a covariate that has only a slope; say if so."""
    if not straight or not left.names or (df := left.confounds.df) < _FEWEST_ROWS // 2:
        return False
    noise, bent = np.nan_to_num(left.noise).clip(-_CLIP, _CLIP), []
    for name, values in straight.items():
        # Waves in the ranks give no single row much weight.
        waves = bases.cosines(bases.rank_places(values[left.rows]), _WAVES)
        rest = left.confounds.residuals(waves) * np.sqrt(left.confounds.row_weights)
        _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
        if not (count := int((sizes > 1e-6 * np.sqrt(rest.shape[1])).sum())):
            continue
        squares = (noise @ directions[:count].T) ** 2
        shares = squares.sum(axis=1) / (noise**2).sum(axis=1)
        shares = np.r_[shares, shares.mean()].clip(0, 1)
        pvalues = special.betaincc(count / 2, (df - count) / 2, shares) * len(straight)
        # A few noisy rows fool the F test of one column, but not a variance from the rows' own.
        own = ratio(squares, noise**2 @ directions[:count].T ** 2).sum(axis=1)
        pvalues[:-1] = np.maximum(pvalues[:-1], special.chdtrc(count, own)) * len(noise)
        least = np.r_[np.full(len(noise), _BENT_SHARES[1]), _BENT_SHARES[0]]
        matters = shares - count / df > least
        matters[-1] &= np.median(shares[:-1]) > shares[-1] / 4  # and most columns agree
        if len(found := np.flatnonzero((pvalues < _ALPHA) & matters)):
            bent.append((name, left.subject(found[-1] if noise[1:].size else 0)))
    if bent:
        names = [name for name, _ in bent]
        warn(
            f"The residuals of {bent[0][1]} still bend along {quote(names)}. A model can read that "
            f"curve, and levels that differ in it get false effects. Set smooth={names!r}."
        )
    return bool(bent)


def check_spreads_agree(
    left: Leftovers,
    values: Array,
    names: Sequence[Hashable],
    confounds: Confounds,
    levels: Mapping[Hashable, Array],
) -> None:
    """Warn if one level's spread stands out, in any column or in all, or it has none."""
    factors, axes = list(levels), [term[0] for term in confounds.terms if len(term) == 1]

    def report(axis: int, level: int, subject: str, finding: str) -> None:
        place = cell_label({factors[axis]: levels[factors[axis]].tolist()[level]})
        warn(
            f"At {place}, the spread of {subject} is {finding}. A nonlinear model can read the "
            "level from that. Set equal_var=False."
        )

    for axis in axes if left.names else ():
        groups = Grouping(left.confounds.codes[axis], confounds.shape[axis])
        if found := _level_that_stands_out(left.noise, groups, len(axes)):
            column, level, times = found
            return report(axis, level, left.subject(column), f"{times:.2g} times the others'")
    # A constant level's residuals would be nothing but the other confounds' effects.
    if len(confounds.covariates) or axes[1:]:
        for axis, constants in find_constants(
            values, confounds.codes, axes, _FEWEST_IN_LEVEL
        ).items():
            column, level = np.argwhere(~np.isnan(constants))[0]
            return report(axis, level, f"column {names[column]!r}", "zero")
    return None


def _level_that_stands_out(
    noise: Array, groups: Grouping, n_factors: int
) -> tuple[int, int, float] | None:
    """Compare distances from the levels' medians, as Brown and Forsythe do, with rows as units."""
    sizes = np.bincount(groups.codes, minlength=groups.size)
    if not (is_large := sizes >= _FEWEST_IN_LEVEL).any() or np.count_nonzero(sizes) < 2:
        return None
    # A small level lies nearer to its own median.
    stretch = np.sqrt(sizes / np.maximum(sizes - 1.5, 1))[groups.codes]
    distances = np.abs(noise - group_medians(noise, groups)) * stretch
    present = ~np.isnan(distances) & is_large[groups.codes]
    distances = np.where(present, distances, 0)
    typical = ratio(distances.sum(axis=1), present.sum(axis=1))[:, None]
    distances = np.minimum(ratio(distances, typical), 4 * _CLIP / 3)
    distances = np.vstack([distances, ratio(distances.sum(axis=0), present.sum(axis=0))])
    present = np.vstack([present, present.any(axis=0)])
    members = indicator_matrix([groups])
    counts, sums = present @ members, distances @ members
    total, whole = counts.sum(axis=1, keepdims=True), sums.sum(axis=1, keepdims=True)
    own, others = ratio(sums, counts), ratio(whole - sums, total - counts)
    variance = ratio((distances**2).sum(axis=1, keepdims=True), total) - ratio(whole, total) ** 2
    errors = np.sqrt(np.maximum(variance, 0) * ratio(total * 1.0, counts * (total - counts)))
    # The roots of the means are nearer to normal than the means, whose upper tail is long.
    middle = np.sqrt(ratio(whole, total))
    deviates = ratio(2 * middle * np.abs(np.sqrt(own) - np.sqrt(others)), errors)
    pvalues = 2 * special.ndtr(-deviates) * is_large.sum() * n_factors
    pvalues[:-1] *= len(noise)
    least = np.r_[np.full(len(noise), _SPREAD_RATIOS[1]), _SPREAD_RATIOS[0]][:, None]
    matters = ((own > least * others) | (least * own < others)) & (counts >= _FEWEST_IN_LEVEL)
    logs = np.log(np.maximum(ratio(own, others), 1e-3))
    matters[-1] &= (
        np.abs(np.median(logs[:-1], axis=0)) > np.log(_SPREAD_RATIOS[0]) / 2
    )  # most agree
    if not (is_found := matters & (pvalues < _ALPHA) & (others > 0)).any():
        return None
    column = int(np.flatnonzero(is_found.any(axis=1))[-1])
    level = int((deviates[column] * is_found[column]).argmax())
    return column if len(noise) > 1 else 0, level, float(own[column, level] / others[column, level])


def check_number_is_no_label(left: Leftovers, name: Hashable, values: Array) -> None:
    """Warn of whole numbers with a slope, if the rows that share one are alike beyond any curve."""
    values = values[left.rows]
    if not left.names or (values % 1).any():
        return
    groups, n_rows = group_rows(np.unique(values, return_inverse=True)[1][None]), len(values)
    if 4 * groups.size > 3 * n_rows:
        return
    smooth = bases.span_of([], bases.cosines(bases.rank_places(values), 2 * _WAVES), n_rows)
    noise = smooth.residuals(np.nan_to_num(left.noise).clip(-_CLIP, _CLIP))
    within = (bases.span_of([groups.codes], [], n_rows).residuals(noise) ** 2).sum(axis=1)
    share = float(np.mean(ratio(within, (noise**2).sum(axis=1)))), n_rows - groups.size
    pvalue = special.betainc(share[1] / 2, max(groups.size - smooth.rank, 1) / 2, min(share[0], 1))
    if pvalue < _ALPHA and 1 - share[0] * n_rows / share[1] > _SHARE_BETWEEN_LABELS:
        warn(
            f"Preserved {name!r} got a slope, but its {groups.size} whole numbers look like "
            "labels: rows that share one are alike. To give each an effect, name it in factors "
            "too; to keep the slope, in covariates."
        )
