"""Shared pieces of the result classes: numbers, text tables and data frames."""

import re
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from skadditive._typing import Term

Row = Mapping[str, Any]
_WIDTH = 88  # of printed sentences
# What `code` makes, and a stray backtick in a label does not.
CALL = re.compile(r"(?<!\S)`([A-Za-z_.]+\([^`]*\))`")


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
    if isinstance(level, tuple):
        return ", ".join(map(level_label, level))
    return str(level).removesuffix(" 00:00:00")


def named_level(factor: Hashable, level: Any) -> str:
    """Name a level. A bare number would be lost among the others."""
    return (
        level_label(level)
        if isinstance(level, str)
        else f"{factor_label(factor)} = {level_label(level)}"
    )


def term_label(term: Term) -> str:
    """Name a term for people. Plain ASCII prints on every console."""
    return " x ".join(map(factor_label, term))


def source_label(source: Hashable) -> str:
    """Name a row for people."""
    return term_label(source) if isinstance(source, tuple) else str(source)


def power_label(term: Term) -> str:
    """Name a term in which a factor may repeat: ("A", "A", "B") is "A^2 x B"."""
    powers = Counter(term).items()
    return " x ".join(factor_label(name) + (f"^{n}" if n > 1 else "") for name, n in powers)


def list_terms(terms: Iterable[Term], most: int = 8) -> str:
    """Name the first few terms for a sentence."""
    labels = [power_label(term) for term in terms]
    return ", ".join(labels[:most]) + (f" and {len(labels) - most} more" if labels[most:] else "")


def degree_label(degree: int, most_named: int = 3) -> str:
    """Name a polynomial's degree."""
    names = "linear", "quadratic", "cubic", "quartic"
    return names[degree - 1] if degree <= most_named else f"degree {degree}"


def cell_label(cell: Mapping[Hashable, Any]) -> str:
    """Name a cell by its levels."""
    return ", ".join(f"{factor_label(name)} = {level_label(level)}" for name, level in cell.items())


def p_is(pvalue: float, digits: int = 2) -> str:
    """State a p-value, which is never zero."""
    return "p < 1e-300" if pvalue < 1e-300 else f"p = {pvalue:.{digits}g}"


def code(call: str) -> str:
    """Mark a call within a sentence. A backtick in one of its strings is written as an escape."""
    return "`" + call.replace("`", "\\x60") + "`"


def wrap(text: str, bullet: str = "") -> str:
    """Break a sentence into lines, but never inside a word or a call."""
    glued = CALL.sub(lambda call: call[0].replace(" ", "\0"), text)
    lines = textwrap.fill(
        glued,
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )
    return lines.replace("\0", " ")


def listing(words: Sequence[str], most: int = 8, last: str = "and") -> str:
    """Join words as a sentence does."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def format_value(value: Any) -> str:
    """Show a number to four significant digits, and NaN as a blank."""
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return "" if value is None else str(value)


def _is_tiny(pvalue: float | None) -> bool:
    return pvalue is not None and pvalue < 1e-300


def table_cells(rows: Sequence[Row]) -> tuple[list[list[str]], list[bool]]:
    """Format rows under their header, without blank columns; tell which are text."""
    keys = [key for key in rows[0] if any(format_value(row[key]) for row in rows)]
    header = [key.replace("_", " ").replace("pvalue", "p-value") for key in keys]
    body = [
        ["<1e-300" if "pvalue" in k and _is_tiny(row[k]) else format_value(row[k]) for k in keys]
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

    _notes: Sequence[str] = ()  # what the result assumes, printed under its table

    def _heading(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Sequence[Row]:
        raise NotImplementedError

    def _printed_rows(self) -> Sequence[Row]:
        return self._rows()

    def __str__(self) -> str:
        table = [plain_table(rows)] if (rows := self._printed_rows()) else []
        notes = [*self._notes, *(f"Caveat: {text}" for text in getattr(self, "caveats", ()))]
        return "\n".join([self._heading(), *table, *map(wrap, notes)])

    def to_frame(self) -> Any:
        """Return the result's table as a data frame.

        Returns
        -------
        pandas.DataFrame
            Indexed by the table's first column.
        """
        rows = self._rows()
        return frame_from(list(rows), index=next(iter(rows[0])) if rows else None)


def quote(labels: Sequence[Any], most: int = 5) -> str:
    """List the first few labels for a message."""
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most])) + more
