"""The one reader: from a table, records or an experiment to the internal form."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from skadditive._arguments import check_choice, is_auto
from skadditive._arrays.families import FAMILIES, NORMAL
from skadditive._data.design import Observations
from skadditive._data.roles import cross_with_blocks, group_labels
from skadditive._findings import Finding, warn, warn_each, warn_ignored
from skadditive._input.checks import check_codes
from skadditive._input.columns import (
    resolution_of,
)
from skadditive._input.experiment import Experiment
from skadditive._input.records import (
    ADDITIVITY,
    DENSE_TABLE,
    Purpose,
    build,
    check_rows,
    split_experiment,
    split_records,
)
from skadditive._input.samples import table_weights
from skadditive._input.tables import Table, observe_table, read_table
from skadditive._linear.additive.model import cell_means
from skadditive._typing import Array

REPLICATES = ("auto", "average", "independent")


def without_infinite_effects(data: Observations) -> Observations:
    """Leave out the levels and blocks that are at a bound throughout; note that in `left_out`."""
    for rows, found in _at_bounds(data):
        left_out = *data.left_out, found.leading_to("level left out")
        return without_infinite_effects(replace(data.without(rows), left_out=left_out))
    return data


def leave_out_levels_at_bounds(data: Observations) -> Observations:
    """Do as `without_infinite_effects`, and warn of what is left out."""
    data = without_infinite_effects(data)
    warn_each(data.left_out)
    return data


def check_events(data: Observations) -> Observations:
    """Refuse data that are all at one bound, and return any others."""
    if np.ptp(data.y) or not data.touches_bound:
        return data
    if data.left_out:
        raise ValueError(
            "The factors separate the outcomes completely: one level after another is at "
            "a bound throughout, and no effect is finite. Merge levels, or add replicates."
        )
    raise ValueError(
        f"Every value is {data.y[0]:g} (n_samples={data.y.size}): nothing is left to analyse."
    )


def with_finite_effects(data: Observations) -> Observations:
    """Move such levels just inside the bound, so that they can still be predicted."""
    values = data.values.copy()
    for rows, found in _at_bounds(data):
        warn(found.leading_to("level moved inside"))
        bound = found.values["bound"]
        distances = np.abs(data.y - bound)
        values[0, rows] = abs(bound - 0.01 * distances[distances > 0].min() / len(rows))
    return replace(data, values=values)


def _at_bounds(data: Observations) -> Iterator[tuple[Array, Finding]]:
    """Yield, for each factor and block term, the rows of its levels that are at a bound."""
    design, scale = check_events(data).design, data.family.scale
    terms = [*((name,) for name in design.factors), *design.blocks]
    for bound, term in product(data.family.bounds, terms):
        codes = design.groups_of(term).codes
        is_at_bound = np.bincount(codes, data.y != bound) == 0
        if is_at_bound.any():
            levels = group_labels(design, term)[is_at_bound].tolist()
            found = Finding("level at bound", bound=bound, term=term, levels=levels, scale=scale)
            yield np.flatnonzero(is_at_bound[codes]), found


_AT_BOUNDS = {
    "left out": leave_out_levels_at_bounds,
    "kept": check_events,
    "moved inside": with_finite_effects,
}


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
        With NaN in cells that have no row. Levels are in their natural order, 5 mg before 10 mg,
        or in that of a categorical column.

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
    data = cell_means(read(X, y, DENSE_TABLE))
    design = data.design
    return Table(design.mean_table(data.y), design.factors, design.levels)


def read(
    X: Any,
    y: Any = None,
    purpose: Purpose = ADDITIVITY,
    *,
    replicates: str = "average",
    table_shape: Any = None,
    family: str = "normal",
    sample_weight: Any = None,
    covariates: Sequence[int] = (),
    n_resisted: float = 0,
) -> Observations:
    """Read a table, an experiment, or records if `y` is given.

    `covariates` are the positions of the columns of plain long format that are no factors. The
    call is not misled by `n_resisted` outliers.
    """
    check_choice("replicates", replicates, REPLICATES)
    check_choice("family", family, FAMILIES)
    link = FAMILIES[family]
    if y is None and not isinstance(X, Experiment):
        if replicates == "independent":
            warn_ignored(["replicates"], "a table holds one value per cell")
        labelled = read_table(X, table_shape, scrutinise=True)
        weights = None if sample_weight is None else table_weights(sample_weight, X, labelled)
        data = observe_table(labelled, purpose.keeps_constant_factors, weights)
        check_codes(data.y, "The table", n_resisted)
        link.check(data.y)
    elif table_shape is not None:
        raise ValueError("table_shape folds a table, but these data are in long format. Drop it.")
    else:
        records = (
            split_experiment(X, y, sample_weight)
            if isinstance(X, Experiment)
            else split_records(X, y, sample_weight, covariates)
        )
        rows = check_rows(records, link, purpose, n_resisted)
        data = build(records, rows, replicates, link, purpose)
    if isinstance(X, Experiment):
        data = replace(data, weights_name=X.weights)
    else:  # narrow floats were widened on the way
        data = replace(data, resolution=max(data.resolution, resolution_of(X if y is None else y)))
    if link is not NORMAL:
        data = _AT_BOUNDS[purpose.levels_at_a_bound](replace(data, family=link))
    return data if purpose.keeps_blocks else cross_with_blocks(data)


def replicates_for(method: Any, replicates: str) -> str:
    """Give a test that is asked for by name the plain means that its textbook takes."""
    return "average" if is_auto(replicates) and not is_auto(method) else replicates
