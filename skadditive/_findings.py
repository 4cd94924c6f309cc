"""What a check finds, as a record with a code, and the warning or the refusal that tells of it."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from string import Formatter
from typing import Any

from sklearn.exceptions import ConvergenceWarning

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
_OURS = ("skadditive.", "sklearn.utils._set_output")  # the latter wraps every transform
_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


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


class DesignWarning(UserWarning):
    """The result is right, but something in the data deserves a look, such as rows left out.

    To silence one, filter it by its message.

    See Also
    --------
    UntestableWarning : The kind that comes with a NaN.

    Examples
    --------
    >>> import warnings
    >>> from skadditive import DesignWarning
    >>> with warnings.catch_warnings():
    ...     warnings.filterwarnings("ignore", "Dropped", DesignWarning)
    """


class UntestableWarning(DesignWarning, RuntimeWarning):
    """The table cannot be tested, so the statistic and the p-value are NaN.

    Its message names the cause and the way out.

    See Also
    --------
    DesignWarning : Its parent.

    Examples
    --------
    >>> from skadditive import DesignWarning, UntestableWarning
    >>> issubclass(UntestableWarning, DesignWarning)
    True
    """


class SlipError(ValueError):
    """The data can be read, but are most likely not what the caller means."""


class ScoresError(SlipError):
    """The data are the output of a decomposition, where the table behind it is needed."""


@contextmanager
def design_warnings_muted(*more: type[Warning]) -> Iterator[None]:
    """Skip this thread's plain design warnings, and `more` kinds, whose cause is told once."""
    token = _muted.set((*_muted.get(), DesignWarning, *more))
    try:
        yield
    finally:
        _muted.reset(token)


def warn(found: Finding, category: type[Warning] = DesignWarning) -> None:
    """Warn from the first frame outside this package."""
    if category in _muted.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(found, category, stacklevel=level)


def warn_each(found: Iterable[Finding], category: type[Warning] = DesignWarning) -> None:
    for finding in found:
        warn(finding, category)


def warn_unconverged(what: str, advice: str) -> None:
    """Warn that an iterative fit stopped early."""
    warn(Finding("unconverged", what=what, advice=advice), ConvergenceWarning)


def warn_ignored(arguments: list[str], reason: str) -> None:
    """Warn of arguments that were given, and have no effect."""
    verb = "are" if arguments[1:] else "is"
    named = f"{' and '.join(arguments)} {verb}"
    warn(Finding("arguments ignored", arguments=named, reason=reason), UserWarning)
