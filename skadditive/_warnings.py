"""The package's warnings, attributed to the caller's own line."""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType

from sklearn.exceptions import ConvergenceWarning

_OURS = ("skadditive.", "sklearn.utils._set_output")  # the latter wraps every transform


class DesignWarning(UserWarning):
    """The data were read, but they look like a mistake, or some had to be left out.

    Most of these are guesses from what the data look like. To silence a wrong one, filter it by
    its message.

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


def warn(message: str, category: type[Warning] = DesignWarning) -> None:
    """Warn from the first frame outside this package."""
    modules = [_module(frame) for frame in list(calling_frames())]
    level = next((i for i, name in enumerate(modules) if not name.startswith(_OURS)), 0)
    warnings.warn(message, category, stacklevel=level + 1)


def calling_frames() -> Iterator[FrameType]:
    """Yield the frames of the running calls, from the caller's outwards."""
    frame = inspect.currentframe()
    frame = frame.f_back if frame else None
    while frame:
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def warn_unconverged(what: str, advice: str) -> None:
    """Warn that an iterative fit stopped early."""
    warn(f"{what} did not converge. {advice}", ConvergenceWarning)


def is_called_from(*modules: str) -> bool:
    """Tell whether code of these modules is running, where a result may mislead it."""
    return any(_module(frame).startswith(modules) for frame in list(calling_frames()))


def warn_ignored(arguments: list[str], reason: str) -> None:
    """Warn of arguments that were given, and have no effect."""
    verb = "are" if arguments[1:] else "is"
    warn(f"{' and '.join(arguments)} {verb} ignored, as {reason}.", UserWarning)
