"""Long format in three steps: read the columns, check the rows, and build the design."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL, Family
from skadditive._arrays.least_squares import group_rows
from skadditive._data.centre import has_planned_repeats
from skadditive._data.conditions import Conditions, Labels, Overlap
from skadditive._data.design import (
    Observations,
    arrange,
    count_by_cell,
    drop_unused_levels,
    weighted_by_counts,
)
from skadditive._data.levels import ranked_codes, tell_their_order
from skadditive._data.limits import check_factor_count
from skadditive._input import checks
from skadditive._input.alignment import in_one_order
from skadditive._input.columns import (
    Column,
    as_frame,
    check_lengths,
    check_separator,
    read_columns,
    read_vector,
    to_numbers,
)
from skadditive._input.experiment import Experiment, Scores, block_terms
from skadditive._input.labels import encode
from skadditive._input.margins import check_long_margins
from skadditive._input.purposes import Purpose
from skadditive._input.strays import check_block_sizes, check_spellings, check_strays
from skadditive._input.tables import Table
from skadditive._input.weights import read_weights
from skadditive._results import level_label, quote
from skadditive._typing import Array, Term
from skadditive._warnings import SlipError, warn


class Records(NamedTuple):
    """Columns with their roles."""

    factors: list[Column]
    response: Array
    name: Hashable | None
    weights: Any
    blocks: Sequence[Column] = ()
    covariates: Sequence[Column] = ()
    block_terms: tuple[Term, ...] | None = None  # None where the roles are not known
    random: tuple[Hashable, ...] = ()
    overlap: Overlap | None = None


def split_records(X: Any, y: Any, sample_weight: Any, covariates: Sequence[int]) -> Records:
    """Read plain long format, in which the columns at some positions are covariates."""
    if isinstance(X, Table):
        raise ValueError("X is a Table, which holds the response already. Leave y out.")
    X, y, sample_weight = in_one_order(X, y, sample_weight)
    columns, response = read_columns(X), read_response(y)
    check_lengths(len(columns[0].values), len(response))
    check_separator(columns)
    name = getattr(y, "name", None) if (frame := as_frame(y)) is None else frame.columns[0]
    return Records(
        [column for j, column in enumerate(columns) if j not in covariates],
        response,
        name if isinstance(name, str) and name else None,
        sample_weight,
        covariates=[columns[j] for j in covariates],
    )


def split_experiment(experiment: Experiment, y: Any, sample_weight: Any) -> Records:
    """Read the columns that an experiment names."""
    if y is not None:
        raise ValueError("X is an Experiment, which names its response already. Leave y out.")
    in_blocks = [name for term in block_terms(experiment) for name in term]
    blocks = [name for name in dict.fromkeys(in_blocks) if name not in experiment.factors]

    def select(names: Sequence[Hashable]) -> list[Column]:
        return read_columns(experiment.data, names)

    _, sample_weight = in_one_order(experiment.data, sample_weight)
    if experiment.weights is not None:
        if sample_weight is not None:
            raise ValueError("The Experiment names its weights already. Leave sample_weight out.")
        sample_weight = select([experiment.weights])[0].values
    (response,) = select([experiment.response])
    return Records(
        select(experiment.factors),
        to_numbers(response.values, f"The response {response.name!r}"),
        response.name,
        sample_weight,
        select(blocks),
        select(experiment.covariates),
        block_terms(experiment),
        tuple(experiment.random),
        experiment.overlap if isinstance(experiment, Scores) else None,
    )


class Rows(NamedTuple):
    """The usable rows of some records, coded and checked."""

    codes: Array  # (treatments and then block columns, rows)
    levels: list[Array]
    response: Array
    conditions: Conditions


def check_rows(records: Records, family: Family, purpose: Purpose, n_resisted: float) -> Rows:
    """Code the labels, drop the rows that cannot be used, and refuse likely slips."""
    response, count = records.response, len(records.factors)
    if records.overlap and purpose.gives_pvalues and not purpose.has_mixed_model:
        raise ValueError(
            "These are scores of splits that share their training rows, which this call cannot "
            "allow for. Use anova, adjusted_means or analyze."
        )
    if records.block_terms is None and not purpose.has_settings:
        checks.check_response_is_no_factor([*records.factors, *records.covariates], response)
    advice = "A covariate must be numeric; name labels in factors or blocks."
    covariates = {
        c.name: to_numbers(c.values, f"Covariate {c.name!r}", advice).astype(float)
        for c in records.covariates
    }
    if empty := [name for name, values in covariates.items() if np.isnan(values).all()]:
        raise ValueError(f"Covariate {empty[0]!r} is all NaN. Drop it from the covariates.")
    is_whole = np.asarray(~np.isnan([response, *covariates.values()]).any(axis=0))
    weights = None
    if records.weights is not None:
        weights = read_weights(records.weights, is_whole)
    columns = [*records.factors, *records.blocks]
    codes, levels, rows = read_factors(
        columns,
        is_whole,
        is_wanted=True if weights is None else (weights > 0) | ~is_whole,
        n_treatments=0 if purpose.has_settings or records.overlap else count,
        value="response or a covariate" if covariates else "response",
        may_have_control=purpose.has_mixed_model,
    )
    checks.check_codes(response[rows], "The response", n_resisted)
    for name, values in covariates.items():
        checks.check_codes(values[rows], f"Covariate {name!r}")
    family.check(response[rows])
    check_long_margins(codes, columns, levels, response[rows], count)
    if purpose.orders_three_levels:
        _check_order_is_known(records.factors, levels)
    labels = zip(records.blocks, codes[count:], levels[count:], strict=True)
    conditions = Conditions(
        records.block_terms or (),
        {column.name: Labels(c, lv) for column, c, lv in labels},
        {name: values[rows] for name, values in covariates.items()},
        None if weights is None else weights[rows],
        records.random,
        overlap=records.overlap,
    )
    columns_of = {column.name: number for number, column in enumerate(columns)}
    for term in records.block_terms or ():
        places = [columns_of[name] for name in term]
        if all(columns[place].categories is None for place in places):
            check_block_sizes(codes, places, term, [levels[place] for place in places])
    return Rows(codes, levels, response[rows], conditions)


def _check_order_is_known(factors: Sequence[Column], levels: Sequence[Array]) -> None:
    for column, labels in zip(factors, levels, strict=False):
        if len(labels) != 3 or column.is_ordered or not any(isinstance(v, str) for v in labels):
            continue
        # astype("category") sorts by the alphabet, which tells nothing.
        is_chosen = column.categories and column.categories != sorted(column.categories, key=str)
        if not is_chosen and not tell_their_order(labels):
            raise SlipError(
                f"Factor {column.name!r} has the levels {quote(labels.tolist())}, whose order is "
                "unknown. Replace them by numbers, or by low, mid and high, or make the column an "
                "ordered categorical. If they have no order, use anova."
            )


def build(
    records: Records, rows: Rows, replicates: str, family: Family, purpose: Purpose
) -> Observations:
    """Put the rows into the internal form, with their subsamples averaged."""
    (codes, levels, response, conditions), count = rows, len(records.factors)
    average, assumed = False, tuple[str, ...]()
    is_open = replicates == "auto" and records.block_terms is None
    if is_open and purpose.asks_about_repeats:
        checks.check_repeats_are_runs(codes, levels)
    elif replicates != "independent" and purpose.keeps_repeats != "always":
        average, assumed = _are_subsamples(records, rows, purpose)
    if average and conditions.weights is None:
        if family is not NORMAL and count_by_cell(codes).max() > 1:
            # A mean count must remember its number of rows.
            conditions = replace(conditions, weights=np.ones(len(response)))
        elif records.block_terms is None and not is_open:
            checks.check_counts(ranked_codes(codes, levels))
        elif records.block_terms is not None and not purpose.has_mixed_model:
            checks.check_counts(group_rows(codes).codes[None])
    data = arrange(
        codes[:count],
        response[None],
        [column.name for column in records.factors],
        levels[:count],
        conditions,
        average=average,
        keep_constant_factors=purpose.keeps_constant_factors,
    )
    data = weighted_by_counts(data) if is_open else data
    is_experiment = records.block_terms is not None
    return replace(data, response=records.name, is_experiment=is_experiment, assumed=assumed)


def _are_subsamples(records: Records, rows: Rows, purpose: Purpose) -> tuple[bool, tuple[str, ...]]:
    """Tell whether rows that agree in all labels are to be averaged, and what that assumes."""
    codes, levels = rows.codes, rows.levels
    if records.block_terms is None:
        return purpose.keeps_repeats != "planned" or not has_planned_repeats(codes, levels), ()
    if not records.block_terms:
        return False, ()
    for term in _terms_that_mark_cells(records, codes):
        if records.covariates:
            return (
                False,
                (),
            )  # the rows of a group differ by their covariates, and it is their error
        elsewhere = {name for other in records.block_terms if other != term for name in other}
        if purpose.has_mixed_model and (set(term) - elsewhere) & set(records.random):
            return False, ()  # a stage of nested samples, which keeps a variance of its own
    if (repeated := _repeated_treatments(codes, len(records.factors))).size:
        return False, (_describe_repeated(repeated, levels),)
    return True, ()


def _repeated_treatments(codes: Array, count: int) -> Array:
    """Return the treatments (factors, cells) that repeat within most of their blocks, if few do."""
    treatments, plots = group_rows(codes[:count]), group_rows(codes)
    rows = np.unique(plots.codes, return_index=True)[1]
    owners = treatments.codes[rows]
    repeats = np.bincount(owners, np.bincount(plots.codes) > 1)
    is_repeated = 2 * repeats > np.bincount(owners)
    if 2 * is_repeated.sum() > treatments.size or repeats[~is_repeated].any():
        return codes[:count, :0]
    return codes[:count, np.unique(treatments.codes, return_index=True)[1][is_repeated]]


def _describe_repeated(cells: Array, levels: Sequence[Array]) -> str:
    labels = zip(*(lv[c].tolist() for c, lv in zip(cells, levels, strict=False)), strict=True)
    return (
        f"Only some treatments repeat within a block ({'; '.join(map(level_label, labels))}), so "
        "their rows are taken for separate plots. If they are subsamples, average them first."
    )


def _terms_that_mark_cells(records: Records, codes: Array) -> list[Term]:
    """List the block terms whose groups are the rows that agree in all treatments and blocks."""
    names, cells = [c.name for c in (*records.factors, *records.blocks)], group_rows(codes).size
    terms = records.block_terms or ()
    return [t for t in terms if group_rows(codes[[names.index(n) for n in t]]).size == cells]


def read_factors(
    columns: Sequence[Column],
    has_response: Array | bool = True,
    *,
    is_wanted: Array | bool = True,
    n_treatments: int | None = None,
    value: str = "response",
    may_have_control: bool = False,
) -> tuple[Array, list[Array], Array]:
    """Return the codes (factors, usable rows), the levels, and which rows are usable.

    Rows that are not wanted go silently. Columns after the treatments mark blocks.
    """
    check_factor_count(len(columns))
    encoded = [encode(column) for column in columns]
    codes, levels = np.array([e[0] for e in encoded]), [e[1] for e in encoded]
    has_labels = (codes >= 0).all(axis=0)
    rows = np.asarray(has_labels & has_response)
    if not rows.any():
        empty = [c.name for c, labels in zip(columns, levels, strict=True) if not len(labels)]
        where = f"column {empty[0]!r} is" if empty else "the response may be"
        raise ValueError(
            f"No row has both its labels and a response: {where} all NaN or blank, as after a "
            "trailing separator in a file. Drop empty columns."
        )
    checks.check_labels_present(columns, (codes < 0) & has_response & is_wanted)
    # A row with neither labels nor a value is a blank line.
    if dropped := int((~rows & is_wanted & ((codes >= 0).any(axis=0) | has_response)).sum()):
        lacking = f"a {value}" if has_labels.all() else f"a label or a {value}"
        warn(f"Dropped {dropped} of {len(rows)} rows from the fit: they lack {lacking}.")
    if not (rows := rows & is_wanted).all():
        codes, levels = drop_unused_levels(codes[:, rows], levels)
    for axis, (column, labels) in enumerate(zip(columns, levels, strict=True)):
        if column.categories is None and labels.dtype == object:
            check_spellings(column.name, labels, codes[axis], np.delete(codes, axis, axis=0))
    check_strays(codes, columns, levels)
    treatments = slice(n_treatments)
    checks.check_factors(
        codes[treatments], columns[treatments], levels[treatments], may_have_control
    )
    return codes, levels, rows


def read_response(y: Any) -> Array:
    """Convert a response of any container to one number per row."""
    if isinstance(y, str):
        raise ValueError(
            f"y must hold the response's values, not its name {y!r}. Pass "
            f"X.drop(columns={y!r}) and X[{y!r}]; or, if that names a test, method={y!r}."
        )
    advice = "To test many responses at once, use nonadditivity_scores."
    return to_numbers(read_vector(y, "y", advice).values, "The response y")
