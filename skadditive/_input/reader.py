"""The one reader: from a table, records or an experiment to the internal form."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._arguments import check_choice
from skadditive._design.centre import has_planned_repeats
from skadditive._design.conditions import Conditions, Labels
from skadditive._design.design import (
    Observations,
    arrange,
    count_by_cell,
    drop_unused_levels,
)
from skadditive._design.limits import check_factor_count
from skadditive._design.roles import cross_with_blocks
from skadditive._input import checks
from skadditive._input.alignment import align, labelled_axes
from skadditive._input.bounds import with_finite_effects, without_infinite_effects
from skadditive._input.columns import (
    Column,
    as_array,
    as_frame,
    read_columns,
    resolution_of,
    to_numbers,
)
from skadditive._input.experiment import Experiment, block_terms
from skadditive._input.labels import encode, warn_of_near_duplicates
from skadditive._input.margins import check_margins
from skadditive._input.samples import shape_of
from skadditive._input.strays import check_strays
from skadditive._input.tables import Table, observe_table, read_table
from skadditive._input.weights import read_weights
from skadditive._kernels.families import FAMILIES
from skadditive._kernels.least_squares import group_rows
from skadditive._linear.cell_means import cell_means
from skadditive._results import level_label
from skadditive._typing import Array, Term
from skadditive._warnings import warn, warn_ignored

REPLICATES = ("average", "independent")


def to_table(X: Any, y: Any = None) -> Table:
    """Arrange long-format data as a dense table.

    The result keeps the factors' names and labels, and is accepted wherever a table is.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        One column per factor. Without `y`, a table. An `Experiment` gives its treatments'
        means, adjusted for blocks and covariates.
    y : array-like of shape (n_rows,), optional
        The response. Rows in one cell are averaged.

    Returns
    -------
    Table
        With NaN in cells that have no row. Levels are sorted, or in the order of a
        categorical column.

    See Also
    --------
    Table : The result.
    Experiment : Keeps the blocks, where a table would lose them.

    Notes
    -----
    A cell's value is the mean of its rows, so a table forgets how many there were.

    Examples
    --------
    >>> from skadditive import to_table
    >>> to_table([["a", 1], ["a", 2], ["b", 2]], [3.0, 4.0, 5.0]).values
    array([[ 3.,  4.],
           [nan,  5.]])
    """
    data = cell_means(read(X, y, keep_constant_factors=True))
    design = data.design
    return Table(design.mean_table(data.y), design.factors, design.levels)


def read(
    X: Any,
    y: Any = None,
    *,
    replicates: str = "average",
    table_shape: Any = None,
    family: str = "normal",
    sample_weight: Any = None,
    keep_constant_factors: bool = False,
    keep_blocks: bool = False,
    keep_all_levels: bool = False,
    keep_repeats: bool = False,
    keep_centre_runs: bool = False,
    are_settings: bool = False,
    for_mixed_model: bool = False,
    covariates: Sequence[int] = (),
) -> Observations:
    """Read a table, an experiment, or records if `y` is given.

    The blocks of an experiment with one treatment become factors, unless `keep_blocks`.
    `covariates` are the positions of the columns of plain long format that are no factors.
    With `keep_centre_runs`, repeats are independent in a design that has a centre. Factors that
    `are_settings` of numbers need not repeat or cross as labels should. Data that are
    `for_mixed_model` need no warning of unequal subsamples, or of a control outside a factorial.
    """
    check_choice("replicates", replicates, REPLICATES)
    check_choice("family", family, FAMILIES)
    if y is None and not isinstance(X, Experiment):
        if replicates != "average":
            warn_ignored(["replicates"], "a table holds one value per cell")
        labelled = read_table(X, table_shape, scrutinise=True)
        weights = None if sample_weight is None else _table_weights(labelled, sample_weight, X)
        data = observe_table(labelled, keep_constant_factors, weights)
        FAMILIES[family].check(data.y)
    elif table_shape is not None:
        raise ValueError("table_shape folds a table, but these data are in long format. Drop it.")
    else:
        records = (
            _split_experiment(X, y, sample_weight)
            if isinstance(X, Experiment)
            else _split_records(X, y, sample_weight, covariates)
        )
        replicates = "independent" if keep_repeats else replicates
        data = _read_records(
            records,
            replicates,
            family,
            keep_constant_factors,
            keep_centre_runs,
            are_settings,
            for_mixed_model,
        )
        if isinstance(X, Experiment):
            data = replace(data, weights_name=X.weights)
            if not for_mixed_model and data.design.conditions.subsamples is not None:
                rows = data.design.conditions.subsamples.astype(int)
                checks.check_counts(np.repeat(np.arange(len(rows)), rows)[None], [rows])
    if not isinstance(X, Experiment):  # narrow floats were widened on the way
        data = replace(data, resolution=max(data.resolution, resolution_of(X if y is None else y)))
    clean = with_finite_effects if keep_all_levels else without_infinite_effects
    data = clean(replace(data, family=FAMILIES[family])) if family != "normal" else data
    for note in data.left_out:
        warn(note)
    return data if keep_blocks else cross_with_blocks(data)


def _table_weights(labelled: Table, sample_weight: Any, X: Any) -> Array:
    if as_frame(sample_weight) is not None and as_frame(X) is not None:
        labels = read_table(sample_weight).levels
        if [a.tolist() for a in labels] != [a.tolist() for a in read_table(X).levels]:
            raise ValueError(
                "The labels of sample_weight differ from the table's, or are in another order. "
                "Reorder it to match, or pass its values alone."
            )
    elif (axes := labelled_axes(sample_weight)) and (wanted := labelled_axes(X)):
        sample_weight = align(as_array(sample_weight), axes, wanted[: len(axes)])
    given = as_array(sample_weight) if as_frame(sample_weight) is None else sample_weight
    if given.shape == labelled.shape[:1]:  # one for each sample, as scikit-learn passes them
        sample_weight = np.broadcast_to(
            given.reshape(-1, *[1] * (len(labelled.shape) - 1)), labelled.shape
        )
        given = sample_weight
    shape = given.shape if given.shape == shape_of(X) else labelled.shape
    is_needed = ~np.isnan(labelled.values).reshape(shape)
    return read_weights(sample_weight, shape, is_needed).reshape(labelled.shape)


class _Records(NamedTuple):
    factors: list[Column]
    response: Array
    name: Hashable | None
    weights: Any
    blocks: Sequence[Column] = ()
    covariates: Sequence[Column] = ()
    block_terms: tuple[Term, ...] | None = None  # None where the roles are not known
    random: tuple[Hashable, ...] = ()


def _split_records(X: Any, y: Any, sample_weight: Any, covariates: Sequence[int]) -> _Records:
    if isinstance(X, Table):
        raise ValueError("X is a Table, which holds the response already. Leave y out.")
    columns, response = read_columns(X), read_response(y)
    check_lengths(len(columns[0].values), len(response))
    checks.check_response_is_no_factor(columns, response)
    name = getattr(y, "name", None) if (frame := as_frame(y)) is None else frame.columns[0]
    return _Records(
        [column for j, column in enumerate(columns) if j not in covariates],
        response,
        name if isinstance(name, str) and name else None,
        sample_weight,
        covariates=[columns[j] for j in covariates],
    )


def _split_experiment(experiment: Experiment, y: Any, sample_weight: Any) -> _Records:
    if y is not None:
        raise ValueError("X is an Experiment, which names its response already. Leave y out.")
    in_blocks = [name for term in block_terms(experiment) for name in term]
    blocks = [name for name in dict.fromkeys(in_blocks) if name not in experiment.factors]

    def select(names: Sequence[Hashable]) -> list[Column]:
        return read_columns(experiment.data, names)

    if experiment.weights is not None:
        if sample_weight is not None:
            raise ValueError("The Experiment names its weights already. Leave sample_weight out.")
        sample_weight = select([experiment.weights])[0].values
    (response,) = select([experiment.response])
    return _Records(
        select(experiment.factors),
        to_numbers(response.values, f"The response {response.name!r}"),
        response.name,
        sample_weight,
        select(blocks),
        select(experiment.covariates),
        block_terms(experiment),
        tuple(experiment.random),
    )


def _read_records(
    records: _Records,
    replicates: str,
    family: str,
    keep_constant_factors: bool,
    keep_centre_runs: bool,
    are_settings: bool,
    may_have_control: bool,
) -> Observations:
    response, count = records.response, len(records.factors)
    advice = "A covariate must be numeric; name labels in factors or blocks."
    covariates = {
        c.name: to_numbers(c.values, f"Covariate {c.name!r}", advice).astype(float)
        for c in records.covariates
    }
    is_whole = np.asarray(~np.isnan([response, *covariates.values()]).any(axis=0))
    weights = None
    if records.weights is not None:
        weights = read_weights(records.weights, response.shape, is_whole)
    codes, levels, rows = read_factors(
        [*records.factors, *records.blocks],
        is_whole,
        is_wanted=True if weights is None else (weights > 0) | ~is_whole,
        n_treatments=0 if are_settings else count,
        value="response or a covariate" if covariates else "response",
        may_have_control=may_have_control,
    )
    FAMILIES[family].check(response[rows])
    names = [column.name for column in (*records.factors, *records.blocks)]
    check_margins(codes, names, levels, response[rows], count)
    average = replicates == "average" and records.block_terms != ()
    if average and keep_centre_runs and records.block_terms is None:
        average = not has_planned_repeats(codes, levels)
    if average and covariates and _block_marks_cells(records, codes):
        average = False  # the rows of a group differ by their covariates, and it is their error
    assumed: tuple[str, ...] = ()
    if average and records.block_terms and (repeated := _repeated_treatments(codes, count)).size:
        average, assumed = False, (_describe_repeated(repeated, levels),)
    if weights is None and average and family != "normal" and count_by_cell(codes).max() > 1:
        weights = np.ones(len(rows))  # so that a mean count remembers its number of rows
    elif weights is None and average and records.block_terms is None:
        checks.check_counts(codes, levels)
    labels = zip(records.blocks, codes[count:], levels[count:], strict=True)
    conditions = Conditions(
        records.block_terms or (),
        {column.name: Labels(c, lv) for column, c, lv in labels},
        {name: values[rows] for name, values in covariates.items()},
        None if weights is None else weights[rows],
        records.random,
    )
    data = arrange(
        codes[:count],
        response[None, rows],
        [column.name for column in records.factors],
        levels[:count],
        conditions,
        average=average,
        keep_constant_factors=keep_constant_factors,
    )
    is_experiment = records.block_terms is not None
    return replace(data, response=records.name, is_experiment=is_experiment, assumed=assumed)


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


def _block_marks_cells(records: _Records, codes: Array) -> bool:
    """Tell whether one block term's groups are those that agree in all treatments and blocks."""
    names = [column.name for column in (*records.factors, *records.blocks)]
    groups = (codes[[names.index(name) for name in term]] for term in records.block_terms or ())
    return any(len(count_by_cell(g)) == len(count_by_cell(codes)) for g in groups)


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
    if dropped := int((~rows & is_wanted).sum()):
        unlabelled = int((~has_labels & is_wanted).sum())
        warn(
            f"Dropped {dropped} of {len(rows)} rows from the fit: {unlabelled} without "
            f"a label and {dropped - unlabelled} without a {value}."
            + checks.advise_on_missing_labels(columns, (codes < 0) & is_wanted)
        )
    if not (rows := rows & is_wanted).all():
        codes, levels = drop_unused_levels(codes[:, rows], levels)
    for column, labels in zip(columns, levels, strict=True):
        warn_of_near_duplicates(column.name, labels)
    names = [column.name for column in columns[:n_treatments]]
    checks.check_factors(codes[:n_treatments], names, levels[:n_treatments], may_have_control)
    check_strays(codes, [column.name for column in columns], levels)
    return codes, levels, rows


def check_lengths(x_rows: int, y_rows: int) -> None:
    """Refuse records whose two halves differ in length."""
    if x_rows != y_rows:
        raise ValueError(
            f"X and y have different lengths: {x_rows} and {y_rows} rows. They need one "
            "row each per observation."
        )


def read_response(y: Any) -> Array:
    """Convert a response of any container to one number per row."""
    if isinstance(y, str):
        raise ValueError(
            f"y must hold the response's values, not its name {y!r}. Pass "
            f"X.drop(columns={y!r}) and X[{y!r}]; or, if that names a test, method={y!r}."
        )
    if as_frame(y) is None:
        values = as_array(y)
    else:
        values = np.stack([column.values for column in read_columns(y)], axis=1)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"y should be a 1d array, one response per row; got shape {values.shape}. To "
            "test many responses at once, use nonadditivity_scores."
        )
    return to_numbers(values, "The response y")
