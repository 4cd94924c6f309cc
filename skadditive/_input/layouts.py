"""What the columns of a flat X look like: factors that cross, features, or scores."""

from math import prod
from typing import Any

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._data.limits import MAX_FACTORS
from skadditive._input.checks import looks_like_records
from skadditive._input.columns import column_names, read_columns
from skadditive._input.tables import Table, read_table
from skadditive._typing import Array
from skadditive._warnings import SlipError

_FEWEST_MEASURED_VALUES = 8
_CELLS_PER_ROW = 4
_MOST_SCORES, _CHANCE = 500, 1e-3


def holds_features(X: Any) -> bool:
    """Tell whether most columns are measurements, whose values could fill no table as levels."""
    if len(column_names(X)) > MAX_FACTORS:
        return True
    columns = [column.values for column in read_columns(X)]
    distinct = [
        np.unique(values[np.isfinite(values)]) for values in columns if values.dtype.kind == "f"
    ]
    measured = [len(v) for v in distinct if len(v) >= _FEWEST_MEASURED_VALUES and (v % 1).any()]
    return 2 * len(measured) > len(columns) and prod(measured) > _CELLS_PER_ROW * len(columns[0])


def check_not_long_format(X: Any, values: Array, y: Any, step: Any) -> None:
    """Refuse the factors of long format, for a step that takes tables."""
    if y is None or isinstance(X, Table) or values.ndim != 2:
        return
    if looks_like_records(values, n_responses=0):
        raise SlipError(
            f"X looks like the factors of long format, but {type(step).__name__} takes a table, "
            "and ignores the response y. Fit it, or its pipeline, to to_table(X, y). If X is right "
            "as it stands, pass Table(X)."
        )


def holds_scores(X: Any) -> bool:
    """Tell whether the columns are orthogonal, far beyond chance, and ever shorter."""
    values = read_table(X).values
    if values.ndim != 2 or not 2 <= values.shape[1] <= min(len(values), _MOST_SCORES):
        return False
    values = np.divide(values, magnitude(values), dtype=float)
    lengths = np.linalg.norm(values, axis=0)
    if not (np.diff(lengths) <= 0).all() or 2 * np.count_nonzero(values) <= values.size:
        return False
    values = values[:, lengths > 1e-7 * lengths[0]]
    cosines = (values.T @ values / np.outer(*[lengths[: values.shape[1]]] * 2))[
        np.triu_indices(values.shape[1], 1)
    ]
    limit = min(_CHANCE ** (1 / max(len(cosines), 1)), 0.02) / np.sqrt(len(values))
    return bool(len(cosines) and np.abs(cosines).max() < limit)
