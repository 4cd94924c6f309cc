"""Advice as calls that run: the user's own call, with some of its arguments changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from skadditive._results import code

# These are given by the names of the user's variables, since their values would not fit in a line.
_BY_NAME = ("sample_weight",)


@dataclass(frozen=True)
class Call:
    """A call in which the data are X and y, and an Experiment's frame is called data."""

    function: str
    data: str = "X"
    arguments: Mapping[str, str] = field(default_factory=dict)  # as code

    @classmethod
    def of(cls, function: Callable[..., Any], y: Any, **passed: Any) -> "Call":
        """Record those of the arguments passed to a public function that are not its defaults."""
        defaults = function.__kwdefaults__ or {}
        arguments = {
            name: name if name in _BY_NAME else repr(value)
            for name, value in passed.items()
            if name not in defaults or repr(value) != repr(defaults[name])
        }
        return cls(function.__name__, "X" if y is None else "X, y", arguments)

    def __call__(self, **changes: Any) -> str:
        return self.on(self.data, **changes)

    def on(self, data: str, **changes: Any) -> str:
        """Write the call on other data."""
        arguments = {**self.arguments, **{name: repr(value) for name, value in changes.items()}}
        listed = [data, *(f"{name}={value}" for name, value in arguments.items())]
        return code(f"{self.function}({', '.join(listed)})")
