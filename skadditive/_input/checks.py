"""Data that can be read, but are probably not what the user means.

First the checks of long format: its factors, its response and its repeats. Then those of a two-way
table. Totals, and slips in single labels, are found in `slips`.
"""

import re
from collections.abc import Hashable, Sequence
from itertools import combinations, product
from math import prod

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._data.design import count_by_cell
from skadditive._data.levels import level_values, ranked_codes
from skadditive._data.limits import MAX_FACTORS
from skadditive._data.plans import has_planned_repeats, is_blend
from skadditive._data.roles import linked_levels
from skadditive._findings import Finding, ScoresError, SlipError, warn
from skadditive._input.columns import Column
from skadditive._input.labels import encode
from skadditive._input.slips import AS_A_TABLE, AS_IT_STANDS, check_table_margins
from skadditive._typing import Array

_INDEX_LABEL = re.compile(r"unnamed: \d+|index|id|", re.I)
_FEWEST_MEASURED, _MANY_MEASURED = 8, 15  # distinct values, if most are alone, and if they repeat
_CODE = re.compile(r"-?(9{2,}|8{3,}|7{3,})(\.9+)?")  # as files mark a missing value
_CONTROL = re.compile(r"control|ctrl|check|untreated|none|placebo|baseline|before|pre", re.I)
_MOST_SCORES, _CHANCE = 500, 1e-3
_FEWEST_COUNTED = 7  # rows, from which whole numbers seldom fall into even steps by chance
_FAR = 3  # times the range of the other values
_COMPOSITE_LEVELS = 5  # two for the corners, two for the axial runs, and the centre


def check_factors(
    codes: Array, columns: Sequence[Column], levels: Sequence[Array], may_have_control: bool = False
) -> None:
    """Refuse columns that are no factors, and warn of a split design."""
    if is_blend(codes, levels):  # the parts of a whole cannot cross
        return
    for column, own, labels in zip(columns, codes, levels, strict=True):
        counts = np.bincount(own)
        if column.categories is None and _are_not_levels(counts, labels):
            raise SlipError(
                f"Factor {column.name!r} has {len(labels)} levels in {len(own)} rows, and "
                f"{(counts == 1).sum()} of them occur once: it looks like an identifier or a "
                "measurement. Drop an identifier, and name a measurement among the covariates of "
                f"an Experiment. {AS_IT_STANDS}"
            )
    check_connected(codes, [column.name for column in columns], levels, may_have_control)


def _are_not_levels(counts: Array, labels: Array) -> bool:
    """Tell whether most levels occur once, or are decimals that thin out as measurements do."""
    if len(labels) < _FEWEST_MEASURED:
        return False
    is_number, lone = labels.dtype.kind in "fi", np.mean(counts == 1)
    has_decimals = is_number and len(labels) >= _MANY_MEASURED and (labels % 1).any()
    # The commonest level may be a control, and a few rare ones may have lost rows.
    if has_decimals and np.sort(counts)[-2] > 3 * np.quantile(counts, 0.2):
        return True
    if is_number and lone < 0.85 and _fill_their_range(labels):
        return False  # numbered entries, many of which have lost a replicate
    return bool(lone > 0.5 and not _is_augmented(counts, labels))


def _fill_their_range(labels: Array) -> bool:
    steps = np.diff(labels.astype(float))
    return bool(len(steps) * steps.min() >= 0.7 * steps.sum())


def is_measurement(column: Column) -> bool:
    """Tell whether a column holds numbers that were measured, and not set or counted off."""
    codes, labels = encode(column)
    if column.categories is not None or labels.dtype.kind not in "fi" or not len(labels):
        return False
    counts = np.bincount(codes[codes >= 0])
    if counts.max() == 1 and (np.diff(labels) == 1).all():
        return False  # the rows' own numbers
    return _are_not_levels(counts, labels)


def check_codes(values: Array, what: str, n_resisted: float = 0) -> None:
    """Refuse a code for a missing value, far from the data, in more than so many places."""
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    # Single precision holds -999.9 to seven digits.
    codes = [v for v in ends if _CODE.fullmatch(f"{v:.{7 if abs(v) < 1e5 else 12}g}")]
    for value in codes:
        is_code = values == value
        # A second code may lie at the other end.
        rest = values[~np.isin(values, codes) & ~np.isnan(values)]
        if is_code.sum() <= n_resisted or len(rest) < 4 or not np.ptp(rest):
            continue
        distance = max(rest.min() - value, value - rest.max()) / np.ptp(rest)
        if distance > _FAR or value < 0 <= rest.min():
            raise SlipError(
                f"{what} holds {value:g} in {is_code.sum()} place(s), where the other values lie "
                f"from {rest.min():.4g} to {rest.max():.4g}. If it marks a missing value, replace "
                f"it by NaN. If it was measured, write it as {float(value) + 0.01:.2f}."
            )


def _is_augmented(counts: Array, labels: Array) -> bool:
    """Tell whether repeated checks stand among the entries that are seen once."""
    if labels.dtype == object:
        return bool(counts[counts > 1].sum() >= 0.05 * counts.sum())
    # A measurement that happens to repeat does so twice far more often than three times.
    return bool((counts > 2).sum() > (counts == 2).sum())


def check_connected(
    codes: Array,
    names: Sequence[Hashable],
    levels: Sequence[Array] | None = None,
    may_have_control: bool = False,
) -> None:
    """Warn if two factors fall into groups of levels that never meet."""
    for a, b in combinations(range(len(codes)), 2):
        first, second = linked_levels(codes[a], codes[b])
        n_groups = first.max() + 1
        # One group per level is nesting, as of batches within sites: no mistake.
        if not 1 < n_groups < min(len(first), len(second)):
            continue
        is_table = (np.bincount(first) > 1) & (np.bincount(second) > 1)
        is_control = may_have_control and is_table.sum() < 2
        # Centre and axial runs share no level with the corners, but lie on their scale.
        labels = levels or [np.arange(column.max() + 1) for column in codes]
        centres = product(_inner_levels(labels[a]), _inner_levels(labels[b]))
        if not is_control and not any(_is_centred_at(codes[a], codes[b], c) for c in centres):
            warn(Finding("disconnected", first=names[a], second=names[b], count=n_groups))
            return


def _inner_levels(labels: Array) -> list[int]:
    """Return the levels that could be a design's centre."""
    values = level_values(labels)
    if values is None or len(values) > _COMPOSITE_LEVELS:
        return []
    return np.argsort(values)[1:-1].tolist()


def _is_centred_at(a: Array, b: Array, centre: Sequence[int]) -> bool:
    """Tell whether the runs off the two axes through the centre are corners of one square."""
    corners = np.unique(np.array([a, b])[:, (a != centre[0]) & (b != centre[1])], axis=1)
    return corners.shape[1] > 2 and all(len(set(side)) == 2 for side in corners)


def _repeats_only_the_centre(codes: Array) -> bool:
    """Tell whether the counts are even but for a design's centre, which is meant to repeat."""
    axes = [a for a, levels in enumerate(codes) if 3 <= levels.max() + 1 <= _COMPOSITE_LEVELS]
    if len(axes) < 2:
        return False
    cells, counts = np.unique(codes, axis=1, return_counts=True)
    fullest = cells[:, counts.argmax()]
    for a, b in combinations(axes, 2):
        on_axes = cells[[a, b]] == fullest[[a, b], None]
        is_inner = all(0 < fullest[axis] < cells[axis].max() for axis in (a, b))
        # Words are sorted by their spelling, so "mid" shows only by never meeting the others.
        is_apart = (on_axes[0] == on_axes[1]).all()
        if (is_inner or is_apart) and _is_centred_at(cells[a], cells[b], fullest[[a, b]].tolist()):
            return _are_even(counts[~on_axes.all(axis=0)])
    return False


def _are_even(counts: Array) -> bool:
    variances = 1 / counts
    return bool(counts.max() < 3 * counts.min() and variances.std() < 0.3 * variances.mean())


def check_response_is_no_factor(columns: Sequence[Column], y: Array) -> None:
    """Refuse a column of X that repeats the response."""
    for column in columns:
        try:
            is_copy = all(
                np.allclose(column.values[rows].astype(float), y[rows], 1e-6, 0, equal_nan=True)
                for rows in (slice(20), slice(None))  # most columns differ at once
            )
        except (TypeError, ValueError):
            continue
        if is_copy:
            raise SlipError(
                f"Column {column.name!r} of X equals the response y, so it would explain "
                "everything. Drop the response from the factors."
            )


def check_labels_present(columns: Sequence[Column], is_missing: Array) -> None:
    """Refuse a response without its label, given the marks (columns, rows) of such rows."""
    for column, marks in zip(columns, is_missing, strict=True):
        # In an array of numbers, NaN can be nothing but a gap.
        if marks.any() and not (isinstance(column.name, int) and column.values.dtype.kind == "f"):
            raise SlipError(
                f"Column {column.name!r} has no label in {marks.sum()} row(s) that have "
                f"data, the first at position {marks.argmax()}. pandas reads 'None' and 'NA' "
                "as missing: if that is a real level, write it as text, as in "
                f"X[{column.name!r}].astype(object).fillna('None'). If a label stands only in the "
                "first of its rows, fill it down. Otherwise drop those rows."
            )


def check_repeats_are_runs(
    codes: Array, levels: Sequence[Array], keys: Sequence[Array] = ()
) -> None:
    """Ask about rows that agree in all factors and block `keys`, unless they can only be runs."""
    counts = count_by_cell(np.array([*codes, *keys]))
    if counts.max() == 1 or (sum(len(labels) > 1 for labels in levels) < 2 and not keys):
        return
    n_repeated = (counts > 1).sum()
    is_centre_alone = n_repeated == 1 and _repeats_only_the_centre(ranked_codes(codes, levels))
    if not is_centre_alone and not has_planned_repeats(codes, levels):
        raise ValueError(
            f"{n_repeated:,} of the {len(counts):,} cells have several rows, and the "
            "p-values depend on what those are. If each row is a run of its own, pass "
            "replicates='independent'. If they are subsamples of one run, pass "
            "replicates='average'. If they are blocks, name those in an Experiment."
        )


def check_counts(codes: Array) -> bool:
    """Warn if cells about to be averaged hold very different numbers of rows; say if so."""
    counts = count_by_cell(codes)
    if _are_even(counts) or _repeats_only_the_centre(codes):
        return False
    warn(Finding("unequal counts", least=counts.min(), most=counts.max()))
    return True


def is_coarse(values: Array, error: float | Array) -> Array:
    """Tell which responses (last axis) are tied, on a grid that is coarse beside their error."""
    steps = np.diff(np.sort(values))
    grid = steps.min(axis=-1, where=steps > 0, initial=np.inf)
    return ~steps.all(axis=-1) & (error < 2 * grid)


def check_matrix(values: Array, levels: Sequence[Array]) -> None:
    """Refuse a two-way table that looks like records, or holds its own labels or totals."""
    if looks_like_records(values):
        raise SlipError(
            "X looks like long format, with one column per factor, but y was not given. Pass the "
            f"response as y, and leave it out of X. {AS_A_TABLE}"
        )
    if _has_label_column(values, levels[1]):
        raise SlipError(
            f"Column {levels[1].tolist()[0]!r} looks like the labels of the rows, as a saved "
            "index does. Drop it, or make it the index, as index_col=0 does in read_csv. "
            + AS_A_TABLE
        )
    check_table_margins(values, (0, 1), levels)
    check_not_scores(values)


def check_not_scores(values: Array) -> None:
    """Refuse columns that are orthogonal, far beyond chance, and ever shorter."""
    if values.ndim != 2 or not 2 <= values.shape[1] <= min(len(values), _MOST_SCORES):
        return
    values = np.divide(values, magnitude(values), dtype=float)
    lengths = np.linalg.norm(values, axis=0)
    if not (np.diff(lengths) <= 0).all() or 2 * np.count_nonzero(values) <= values.size:
        return
    is_kept = lengths > 1e-7 * lengths[0]
    units = values[:, is_kept] / lengths[is_kept]
    cosines = (units.T @ units)[np.triu_indices(is_kept.sum(), 1)]
    limit = min(_CHANCE ** (1 / max(len(cosines), 1)), 0.02) / np.sqrt(len(values))
    if len(cosines) and np.abs(cosines).max() < limit:
        raise ScoresError(
            "The columns of X are orthogonal, as the scores of a decomposition are, and say "
            "nothing of the table behind them. Put this step before the decomposition. "
            + AS_A_TABLE
        )


def looks_like_records(values: Array, n_responses: int = 1) -> bool:
    """Tell whether all columns but the responses hold levels that cross like a design."""
    rows, width = values.shape
    if rows < 8 or not 2 <= width <= MAX_FACTORS + 1:
        return False
    if len(np.unique(values[:2000, :2])) == values[:2000, :2].size:
        return False
    counts = [np.unique(column, return_counts=True)[1] for column in values.T]
    factors = [j for j, c in enumerate(counts) if len(c) > 1 and c.min() >= max(2, c.max() / 2)]
    if len(factors) < max(2, width - n_responses):
        return False
    # Ratings repeat a few values too, but they do not fill each combination evenly.
    cells = np.unique(values[:, factors], axis=0, return_counts=True)[1]
    is_crossed = len(cells) >= 0.75 * prod(len(counts[j]) for j in factors)
    is_balanced = all(counts[j].min() == counts[j].max() for j in factors)
    return is_balanced or (is_crossed and np.mean(cells == np.median(cells)) >= 0.9)


def _has_label_column(values: Array, header: Array) -> bool:
    """Tell whether the first column labels the rows, by its name or by its even steps."""
    if values.shape[1] < 3:
        return False
    name = str(header[0]).strip()
    if _INDEX_LABEL.fullmatch(name):
        return True
    first, rest = values[:, 0], values[:, 1:]
    steps, beside = np.diff(np.sort(values[:, :2], axis=0), axis=0).T
    if len(values) < 3 or not (steps > 0).all():
        return False
    is_even = np.allclose(steps, steps[0], atol=0)
    rises, rises_beside = np.sign(np.diff(values[:, :2], axis=0)).sum(axis=0)
    is_sorted = abs(rises) == len(steps)
    is_whole, all_are_whole = (not (np.nan_to_num(v) % 1).any() for v in (first, rest))
    if not _is_number(name) and not _CONTROL.fullmatch(name) and all(map(_is_number, header[1:])):
        # As "dose", 1, 2, 3.
        # A first reading that the rows were sorted by would rise with the next, and not against it.
        is_ordered = is_sorted and (is_whole or rises * rises_beside < -(len(steps) ** 2) / 3)
        return is_even or (len(values) > 4 and (is_ordered or (is_whole and not all_are_whole)))
    # A few ratings or counts fall into even steps by chance, and ranks always do.
    is_among = all_are_whole and (np.abs(rest - first.mean()) <= len(values) * steps[0]).any()
    if not is_even or np.allclose(steps, beside) or (is_among and len(values) < _FEWEST_COUNTED):
        return False
    is_dose = not first[0] and not np.nanmin(rest) <= first.mean() <= np.nanmax(rest)
    is_counted = first.tolist() in ([0, 1, 2, 3], [1, 2, 3, 4])
    return len(values) > 4 or (len(values) == 4 and (is_counted or is_dose))


def _is_number(label: object) -> bool:
    return re.fullmatch(r"[-+]?\d*\.?\d+", str(label).strip()) is not None
