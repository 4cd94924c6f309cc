"""The package's warnings, attributed to the caller's own line, and its refusal of slips."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sklearn.exceptions import ConvergenceWarning

from skadditive._findings import Finding

_OURS = ("skadditive.", "sklearn.utils._set_output")  # the latter wraps every transform
_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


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
