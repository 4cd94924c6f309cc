"""What the columns of a flat X look like: factors that cross, or measured features."""

from math import prod
from typing import Any

import numpy as np

from skadditive._design.limits import MAX_FACTORS
from skadditive._input.columns import column_names, read_columns

_FEWEST_MEASURED_VALUES = 8
_CELLS_PER_ROW = 4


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
