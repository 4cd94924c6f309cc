"""What a check finds: a record with a code, which reads as its sentence in the catalogue."""

from collections.abc import Callable, Mapping
from string import Formatter
from typing import Any

from skadditive._catalogue import CATALOGUE
from skadditive._results import (
    cell_label,
    factor_label,
    format_value,
    list_terms,
    listing,
    p_is,
    quote,
    source_label,
)

_STYLES: dict[str, Callable[[Any], str]] = {
    "p": p_is,
    "value": format_value,
    "cell": cell_label,
    "factor": factor_label,
    "factors": lambda names: listing([*map(factor_label, names)]),
    "term": source_label,
    "terms": lambda terms: listing([*map(source_label, terms)]),
    "all terms": lambda terms: ", ".join(map(source_label, terms)),
    "powers": list_terms,
    "list": listing,
    "quoted": quote,
}


class _Wording(Formatter):
    def format_field(self, value: Any, style: str) -> str:
        return _STYLES[style](value) if style in _STYLES else format(value, style)


class Finding(str):
    """What a check found, and perhaps the `outcome` that follows from it, which is another code."""

    code: str
    outcome: str | None
    values: Mapping[str, Any]

    def __new__(cls, code: str, outcome: str | None = None, /, **values: Any) -> "Finding":
        sentences = [CATALOGUE[code], CATALOGUE[outcome]] if outcome else [CATALOGUE[code]]
        self = super().__new__(cls, _Wording().format(" ".join(sentences), **values))
        vars(self).update(code=code, outcome=outcome, values=values)
        return self

    def leading_to(self, outcome: str, **values: Any) -> "Finding":
        return Finding(self.code, outcome, **{**self.values, **values})

    def __reduce__(self) -> tuple[Any, ...]:
        """Save the sentence alone, so that a file does not depend on the catalogue."""
        return str, (str(self),)


def findings(evidence: Mapping[str, Any], **values: Any) -> list[Finding]:
    """Record each code that has any evidence: a true flag, or the things that it concerns."""
    return [Finding(code, found=found, **values) for code, found in evidence.items() if found]
