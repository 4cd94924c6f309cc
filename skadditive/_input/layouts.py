"""What the columns of a flat X look like: factors that cross, or features."""

from math import prod
from typing import Any

import numpy as np

from skadditive._data.limits import MAX_FACTORS
from skadditive._input.checks import looks_like_records
from skadditive._input.columns import as_array, column_names, has_names, read_columns
from skadditive._input.tables import Table
from skadditive._typing import Array
from skadditive._warnings import SlipError

_FEWEST_MEASURED_VALUES = 8
_CELLS_PER_ROW = 4
_FEWEST_RESPONSES = 4


def holds_features(X: Any, names: list[Any] | None = None) -> bool:
    """Tell whether most columns are measurements, whose values could fill no table as levels."""
    if len(names or column_names(X)) > MAX_FACTORS:
        return True
    columns = [column.values for column in read_columns(X, names)]
    distinct = [
        np.unique(values[np.isfinite(values)]) for values in columns if values.dtype.kind == "f"
    ]
    measured = [len(v) for v in distinct if len(v) >= _FEWEST_MEASURED_VALUES and (v % 1).any()]
    return 2 * len(measured) > len(columns) and prod(measured) > _CELLS_PER_ROW * len(columns[0])


def check_not_long_format(X: Any, values: Array, y: Any, step: Any) -> None:
    """Refuse the factors of long format, for a step that takes tables."""
    if y is None or isinstance(X, Table) or values.ndim != 2:
        return
    # scikit-learn's checks pass crossed codes as bare features, with a few classes as y.
    is_telling = has_names(X) or len(set(as_array(y).ravel().tolist())) >= _FEWEST_RESPONSES
    if is_telling and looks_like_records(values, n_responses=0):
        raise SlipError(
            f"X looks like the factors of long format, but {type(step).__name__} takes a table, "
            "and ignores the response y. Fit it, or its pipeline, to to_table(X, y). If X is right "
            "as it stands, pass Table(X)."
        )
