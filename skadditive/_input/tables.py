"""Dense tables with their labels, and reading them from any container."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from skadditive._arguments import is_integer
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Conditions, Design, Observations, arrange, widen
from skadditive._data.levels import label_array
from skadditive._data.limits import check_grid
from skadditive._findings import Finding, warn
from skadditive._input import checks
from skadditive._input.alignment import labelled_axes
from skadditive._input.columns import as_frame, read_numbers
from skadditive._input.slips import check_spellings, check_table_margins
from skadditive._results import frame_from, plain_table, quote
from skadditive._typing import Array, Shape

_TABLE_ADVICE = (
    "If X is in long format, pass the response as y. If it is a wide table, drop its label "
    "column or make it the index."
)


@dataclass(frozen=True, eq=False)
class Table:
    """A dense table with its labels, accepted wherever a table is.

    `to_table` makes one from records. ``Table(X)`` takes any table as it stands, so that it is not
    searched for totals, a column of labels, long format or the scores of a decomposition.

    Attributes
    ----------
    values : ndarray
        One axis per factor; NaN marks a missing cell.
    factors : tuple
        The name of each axis, or its position.
    levels : tuple of ndarray
        The labels along each axis.

    See Also
    --------
    to_table : Makes a table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_sorghum().labelled_table.factors
    ('temperature', 'humidity')
    """

    values: Array
    factors: tuple[Hashable, ...] = ()
    levels: tuple[Array, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.factors) and not len(self.levels):
            vars(self).update(vars(read_table(self.values)))

    @property
    def shape(self) -> Shape:
        """The number of levels of each factor."""
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def __str__(self) -> str:
        rows = [
            {"factor": str(name), "levels": quote(levels.tolist(), 8)}
            for name, levels in zip(self.factors, self.levels, strict=True)
        ]
        return f"{plain_table(rows)}\n{self.values}"

    def to_frame(self) -> Any:
        """Return the observed cells as records.

        Returns
        -------
        pandas.DataFrame
            One column per factor, and the response last, as ``"value"``.
        """
        cells = np.nonzero(~np.isnan(self.values))
        labels = zip(self.factors, self.levels, cells, strict=True)
        columns = {name: levels[codes] for name, levels, codes in labels}
        response = "value"
        while response in columns:
            response += "_"
        return frame_from(columns | {response: self.values[cells]})


def read_table(
    X: Any, table_shape: Any = None, *, scrutinise: bool = False, advice: str = _TABLE_ADVICE
) -> Table:
    """Read a table as it stands, keeping float32 and making no needless copy.

    With `scrutinise`, a MultiIndex is unfolded, and totals or labels among the data are refused.
    """
    if scrutinise and table_shape is None and has_nested_axes(X):
        table = unfold(X, read_numbers(X if X.ndim == 2 else X.to_frame(), advice))
        check_table_margins(table.values, table.factors, table.levels)
        return table
    values = read_numbers(X, advice)
    if table_shape is not None and values.shape[1:] != _check_cells(values, table_shape):
        values = values.reshape(len(values), *table_shape)
        X = None  # flat columns label no axis of the folded table
    factors, levels = _table_labels(X, values.shape)
    if scrutinise and not isinstance(X, Table):
        if values.ndim == 2:
            checks.check_matrix(values, levels)
        elif any(labels.dtype == object for labels in levels):
            check_table_margins(values, factors, levels)
    return Table(values, factors, levels)


def has_nested_axes(X: Any) -> bool:
    """Tell whether a pandas object has several factors along one axis."""
    return any(getattr(getattr(X, side, None), "nlevels", 1) > 1 for side in ("index", "columns"))


def unfold(X: Any, values: Array) -> Table:
    """Give each level of a MultiIndex an axis, for values (rows, columns) that are shaped as X."""
    names: list[Hashable] = []
    levels, places = [], []
    for side, index in enumerate(X.axes):
        if not index.is_unique:
            raise ValueError(
                "Some labels of the MultiIndex repeat, so X is no table. Use long format: stack "
                "the frame, and pass the columns of reset_index() as X and y."
            )
        for depth, name in enumerate(index.names):
            codes, labels = index.get_level_values(depth).factorize(use_na_sentinel=False)
            names.append(len(names) if name is None or name in names else name)
            levels.append(label_array(labels.tolist()))
            places.append(np.expand_dims(codes, 1 - side))
    shape = tuple(map(len, levels))
    check_grid(shape)
    cells = np.full(shape, np.nan, dtype=values.dtype if values.dtype.kind == "f" else float)
    cells[tuple(places)] = values
    return Table(cells, tuple(names), tuple(levels))


def read_shape(shape: Any) -> Shape | None:
    """Return the argument as a shape if it is a flat sequence of integers."""
    if not isinstance(shape, tuple | list) or not all(map(is_integer, shape)):
        return None
    if len(shape) < 2 or min(shape) < 1:
        raise ValueError(
            f"A shape needs two or more positive lengths, such as (6, 5, 4); got {shape!r}."
        )
    return tuple(map(int, shape))


def _check_cells(values: Array, table_shape: Any) -> Shape:
    is_sequence = isinstance(table_shape, tuple | list) and len(table_shape) > 0
    if not is_sequence or not all(is_integer(size) and size > 0 for size in table_shape):
        raise ValueError(f"table_shape must be a tuple of positive integers; got {table_shape!r}.")
    if values.shape[1:] not in (tuple(table_shape), (prod(table_shape),)):
        raise ValueError(
            f"table_shape={table_shape!r} needs {prod(table_shape)} features per sample, "
            f"but X has shape {values.shape}. It is the shape of one sample, without the "
            "sample axis."
        )
    return tuple(table_shape)


def sample_labels(X: Any) -> list[Any] | None:
    """Return what labels the input has along its axes after the first."""
    if (frame := as_frame(X)) is not None:
        return list(frame.columns)
    if not isinstance(X, Table) and not hasattr(X, "coords"):
        return None
    factors, levels = _table_labels(X, X.shape)
    return [(name, labels.tolist()) for name, labels in zip(factors[1:], levels[1:], strict=True)]


def _table_labels(X: Any, shape: Shape) -> tuple[tuple[Hashable, ...], tuple[Array, ...]]:
    """Return the name and the labels of each axis, with positions where X has none."""
    if isinstance(X, Table):
        if tuple(map(len, X.levels)) != shape or len(set(X.factors)) != len(shape):
            raise ValueError(f"The Table's factors and levels do not match its shape {shape}.")
        return tuple(X.factors), tuple(map(np.asarray, X.levels))
    axes = [axis or (None, []) for axis in labelled_axes(X) or [None] * len(shape)]
    names = tuple(j if name is None else name for j, (name, _) in enumerate(axes))
    if isinstance(X, list | tuple) or len(set(names)) < len(shape):
        names = tuple(range(len(shape)))
    levels = tuple(
        label_array(labels) if labels else np.arange(size)
        for (_, labels), size in zip(axes, shape, strict=True)
    )
    return names, levels


def observe_table(
    labelled: Table, keep_constant_factors: bool = False, weights: Array | None = None
) -> Observations:
    """Put a table into the internal form."""
    present = ~np.isnan(labelled.values) if weights is None else weights > 0
    conditions = Conditions(weights=None if weights is None else weights[present])
    if not present.any():
        raise ValueError("Every cell of the table is missing.")
    for axis, (name, levels) in enumerate(zip(labelled.factors, labelled.levels, strict=True)):
        is_empty = ~present.any(axis=tuple(a for a in range(present.ndim) if a != axis))
        if empty := levels[is_empty].tolist():
            warn(Finding("empty levels dropped", count=len(empty), factor=name, levels=empty))
    if present.all() and min(labelled.shape) > 1:  # needs neither codes nor sorting
        return Observations(
            Design(labelled.factors, labelled.levels, labelled.factors, None, conditions),
            widen(labelled.values.reshape(1, -1)),
            float(np.finfo(labelled.values.dtype).eps),
        )
    data = arrange(
        np.array(np.nonzero(present)),
        labelled.values[present][None],
        labelled.factors,
        labelled.levels,
        conditions,
        average=False,
        keep_constant_factors=keep_constant_factors,
    )
    # A pivot keeps two spellings of a level apart, each with the other's gaps.
    for axis, (name, (codes, levels)) in enumerate(data.design.columns.items()):
        if levels.dtype == object and data.design.ndim > 1:
            cells = group_rows(np.delete(data.design.codes, axis, axis=0)).codes
            check_spellings(name, levels, codes, cells[None], needs_even_counts=False)
    checks.check_connected(data.design.codes, data.design.factors)
    return data
