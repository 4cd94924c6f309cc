"""Long format in three steps: read the columns, check the rows, and build the design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL, Family
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import (
    Conditions,
    Labels,
    Observations,
    arrange,
    count_by_cell,
    drop_unused_levels,
    weighted_by_counts,
)
from skadditive._data.levels import ranked_codes, tell_their_order
from skadditive._data.limits import check_factor_count
from skadditive._data.plans import has_planned_repeats
from skadditive._findings import Finding, SlipError, warn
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
from skadditive._input.samples import read_weights
from skadditive._input.slips import (
    check_block_sizes,
    check_long_margins,
    check_spellings,
    check_strays,
)
from skadditive._input.tables import Table
from skadditive._results import level_label, quote
from skadditive._typing import Array


@dataclass(frozen=True)
class Purpose:
    """The defaults are those of a test of additivity."""

    keeps_blocks: bool = False  # else the blocks of a single treatment become factors
    keeps_constant_factors: bool = False
    # What becomes of a level at its family's bound, such as one whose counts are all zero.
    levels_at_a_bound: Literal["left out", "kept", "moved inside"] = "left out"
    # When rows of one cell stay apart. "planned" adds designs that are meant to repeat a centre.
    keeps_repeats: Literal["asked", "planned", "always"] = "asked"
    asks_about_repeats: bool = False  # its error depends on whether they are runs or subsamples
    gives_pvalues: bool = True
    orders_three_levels: bool = False  # as low, middle and high
    has_settings: bool = False  # numbers, which need not repeat or cross as labels should
    # It allows for unequal subsamples, a control outside a factorial, and shared training rows.
    has_mixed_model: bool = False
    may_be_fold: bool = False  # the rows may be a random part of a design


ADDITIVITY = Purpose()
ADDITIVITY_OR_F = Purpose(levels_at_a_bound="kept")  # an F test needs no level left out
DENSE_TABLE = Purpose(keeps_constant_factors=True, gives_pvalues=False)
TABLE_PICTURE = Purpose(gives_pvalues=False)
PICTURE = replace(TABLE_PICTURE, keeps_blocks=True)
STABILITY = Purpose(keeps_blocks=True, has_mixed_model=True, levels_at_a_bound="kept")
EXPERIMENT = replace(STABILITY, asks_about_repeats=True)
REPORT = replace(EXPERIMENT, keeps_repeats="planned")
_RUNS = Purpose(keeps_blocks=True, keeps_repeats="always")
FACTORIAL = replace(_RUNS, orders_three_levels=True)
SURFACE = replace(_RUNS, keeps_constant_factors=True, has_settings=True)
PREDICTION = replace(_RUNS, levels_at_a_bound="moved inside", gives_pvalues=False, may_be_fold=True)


class Records(NamedTuple):
    """Columns with their roles."""

    factors: list[Column]
    blocks: list[Column]
    covariates: list[Column]
    response: Column  # as numbers
    weights: Any
    declared: Conditions | None  # an experiment's block terms and random columns; else None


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
        factors=[column for j, column in enumerate(columns) if j not in covariates],
        blocks=[],
        covariates=[columns[j] for j in covariates],
        response=Column(name if isinstance(name, str) and name else None, response),
        weights=sample_weight,
        declared=None,
    )


def split_experiment(experiment: Experiment, y: Any, sample_weight: Any) -> Records:
    """Read the columns that an experiment names."""
    if y is not None:
        raise ValueError("X is an Experiment, which names its response already. Leave y out.")
    frame, terms = experiment.data, block_terms(experiment)
    blocks = [name for name in dict.fromkeys(chain(*terms)) if name not in experiment.factors]
    _, weights = in_one_order(frame, sample_weight)
    if experiment.weights is not None:
        if sample_weight is not None:
            raise ValueError("The Experiment names its weights already. Leave sample_weight out.")
        weights = read_columns(frame, [experiment.weights])[0].values
    name, values, *_ = read_columns(frame, [experiment.response])[0]
    overlap = experiment.overlap if isinstance(experiment, Scores) else None
    return Records(
        factors=read_columns(frame, experiment.factors),
        blocks=read_columns(frame, blocks),
        covariates=read_columns(frame, experiment.covariates),
        response=Column(name, to_numbers(values, f"The response {name!r}")),
        weights=weights,
        declared=Conditions(terms, random=tuple(experiment.random), overlap=overlap),
    )


class Rows(NamedTuple):
    """The usable rows of some records, coded and checked."""

    codes: Array  # (treatments and then block columns, rows)
    levels: list[Array]
    response: Array
    conditions: Conditions


def check_rows(records: Records, family: Family, purpose: Purpose, n_resisted: float) -> Rows:
    """Code the labels, drop the rows that cannot be used, and refuse likely slips."""
    response, count = records.response.values, len(records.factors)
    declared = Conditions() if records.declared is None else records.declared
    if declared.overlap and purpose.gives_pvalues and not purpose.has_mixed_model:
        raise ValueError(
            "These are scores of splits that share their training rows, which this call cannot "
            "allow for. Use anova, adjusted_means or analyze."
        )
    if records.declared is None and not purpose.has_settings:
        checks.check_response_is_no_factor([*records.factors, *records.covariates], response)
    advice = "A covariate must be numeric; name labels in factors or blocks."
    covariates = {
        c.name: to_numbers(c.values, f"Covariate {c.name!r}", advice).astype(float)
        for c in records.covariates
    }
    if empty := [name for name, values in covariates.items() if np.isnan(values).all()]:
        raise ValueError(f"Covariate {empty[0]!r} is all NaN. Drop it from the covariates.")
    is_whole = np.asarray(~np.isnan([response, *covariates.values()]).any(axis=0))
    weights = None if records.weights is None else read_weights(records.weights, is_whole)
    columns = [*records.factors, *records.blocks]
    codes, levels, rows = read_factors(
        columns,
        is_whole,
        is_wanted=True if weights is None else (weights > 0) | ~is_whole,
        n_treatments=0 if purpose.has_settings or declared.overlap else count,
        value="response or a covariate" if covariates else "response",
        may_have_control=purpose.has_mixed_model,
        may_be_fold=purpose.may_be_fold,
    )
    checks.check_codes(response[rows], "The response", n_resisted)
    for name, values in covariates.items():
        checks.check_codes(values[rows], f"Covariate {name!r}")
    family.check(response[rows])
    check_long_margins(codes, columns, levels, response[rows], count)
    for term in declared.block_terms:
        check_block_sizes(codes, columns, levels, term)
    if purpose.orders_three_levels:
        _check_order_is_known(records.factors, levels)
    labels = zip(records.blocks, codes[count:], levels[count:], strict=True)
    conditions = replace(
        declared,
        block_columns={column.name: Labels(c, lv) for column, c, lv in labels},
        covariates={name: values[rows] for name, values in covariates.items()},
        weights=None if weights is None else weights[rows],
    )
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
    codes, levels, response, conditions = rows
    count, is_experiment = len(records.factors), records.declared is not None
    is_open = replicates == "auto" and not is_experiment  # nobody has said what repeats are
    assumed: list[Finding] = []
    if is_open and purpose.asks_about_repeats:
        checks.check_repeats_are_runs(codes, levels)
        average = False
    elif replicates == "independent" or purpose.keeps_repeats == "always":
        average = False
    elif not is_experiment:
        average = purpose.keeps_repeats != "planned" or not has_planned_repeats(codes, levels)
    else:
        average = _may_hold_subsamples(records, rows, purpose)
        if average and (assumed := _repeated_treatments(codes, levels[:count])):
            average = False
    if average and conditions.weights is None:
        if family is not NORMAL and count_by_cell(codes).max() > 1:
            # A mean count must remember its number of rows.
            conditions = replace(conditions, weights=np.ones(len(response)))
        elif not is_experiment and not is_open:
            checks.check_counts(ranked_codes(codes, levels))
        elif is_experiment and not purpose.has_mixed_model:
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
    return replace(
        data, response=records.response.name, is_experiment=is_experiment, assumed=tuple(assumed)
    )


def _may_hold_subsamples(records: Records, rows: Rows, purpose: Purpose) -> bool:
    """Tell whether an experiment's rows that agree in all labels share a plot, and no more."""
    terms, random = rows.conditions.block_terms, set(rows.conditions.random)
    names = [column.name for column in (*records.factors, *records.blocks)]
    n_cells = group_rows(rows.codes).size
    for term in terms:
        if group_rows(rows.codes[[names.index(name) for name in term]]).size < n_cells:
            continue
        # The term's groups are the cells, so their rows would be averaged away. Those are the
        # error if they differ by covariates, or if the term is a stage of nested samples.
        own = set(term).difference(*(other for other in terms if other != term))
        if records.covariates or (purpose.has_mixed_model and own & random):
            return False
    return bool(terms)


def _repeated_treatments(codes: Array, levels: Sequence[Array]) -> list[Finding]:
    """Find the treatments that repeat within most of their blocks, if few do."""
    treatments, plots = group_rows(codes[: len(levels)]), group_rows(codes)
    owners = treatments.codes[plots.firsts]
    repeats = np.bincount(owners, np.bincount(plots.codes) > 1)
    is_repeated = 2 * repeats > np.bincount(owners)
    if not 0 < 2 * is_repeated.sum() <= treatments.size or repeats[~is_repeated].any():
        return []
    cells = codes[:, treatments.firsts[is_repeated]]
    labels = zip(*(lv[c].tolist() for c, lv in zip(cells, levels, strict=False)), strict=True)
    return [Finding("repeats as plots", treatments="; ".join(map(level_label, labels)))]


def read_factors(
    columns: Sequence[Column],
    has_response: Array | bool = True,
    *,
    is_wanted: Array | bool = True,
    n_treatments: int | None = None,
    value: str = "response",
    may_have_control: bool = False,
    may_be_fold: bool = False,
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
    is_dropped = ~rows & is_wanted & ((codes >= 0).any(axis=0) | has_response)
    if is_dropped.any():
        lacking = f"a {value}" if has_labels.all() else f"a label or a {value}"
        warn(Finding("rows dropped", count=is_dropped.sum(), total=len(rows), lacking=lacking))
    rows = rows & is_wanted
    if not rows.all():
        codes, levels = drop_unused_levels(codes[:, rows], levels)
    for axis, (column, labels) in enumerate(zip(columns, levels, strict=True)):
        if column.categories is None and labels.dtype == object:
            check_spellings(column.name, labels, codes[axis], np.delete(codes, axis, axis=0))
    check_strays(codes, columns, levels, may_be_fold)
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
