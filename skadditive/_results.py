"""Shared pieces of the result classes: numbers, text tables and data frames."""

from collections.abc import Hashable, Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from skadditive._typing import Term

Row = Mapping[str, Any]
WIDTH = 88  # of printed sentences


def optional_import(module: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with: pip install {package}"
        ) from error


def frame_from(data: Any, index: str | None = None) -> Any:
    """Build a pandas DataFrame."""
    frame = optional_import("pandas", "A data frame").DataFrame(data)
    return frame if index is None else frame.set_index(index)


def factor_label(factor: Hashable) -> str:
    """Name a factor for people: a bare position would read as a number."""
    return f"factor {factor}" if isinstance(factor, int) else str(factor)


def level_label(level: Any) -> str:
    """Name a level for people: a date needs no midnight."""
    return str(level).removesuffix(" 00:00:00")


def term_label(term: Term) -> str:
    """Name a term for people. Plain ASCII prints on every console."""
    return " x ".join(map(factor_label, term))


def format_value(value: Any) -> str:
    """Show a number to four significant digits, and NaN as a blank."""
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return "" if value is None else str(value)


def table_cells(rows: Sequence[Row]) -> tuple[list[list[str]], list[bool]]:
    """Format rows under their header, without blank columns; tell which are text."""
    keys = [key for key in rows[0] if any(format_value(row[key]) for row in rows)]
    header = [key.replace("_", " ").replace("pvalue", "p-value") for key in keys]
    body = [
        ["<1e-300" if "pvalue" in k and row[k] < 1e-300 else format_value(row[k]) for k in keys]
        for row in rows
    ]
    return [header, *body], [isinstance(rows[0][key], str) for key in keys]


def plain_table(rows: Sequence[Row]) -> str:
    """Lay rows out in aligned columns."""
    lines, is_text = table_cells(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(line, widths, is_text, strict=True)
        ).rstrip()
        for line in lines
    )


class Tabular:
    """Gives a result its text and its data frame, from a heading and rows."""

    def _heading(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Sequence[Row]:
        raise NotImplementedError

    def __str__(self) -> str:
        rows = self._rows()
        return f"{self._heading()}\n{plain_table(rows)}" if rows else self._heading()

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, indexed by its first column."""
        rows = self._rows()
        return frame_from(list(rows), index=next(iter(rows[0])) if rows else None)
