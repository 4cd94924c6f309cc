"""What `analyze` was asked, and how much it may spend."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from skadditive._resampling.runner import Runner
from skadditive._results import code
from skadditive._typing import Order, Terms

_LONG_SECONDS = 5.0


@dataclass(frozen=True)
class Request:
    alpha: float
    greater_is_better: bool
    order: Order
    terms: Terms
    arguments: Mapping[str, str]  # those of the call that name its model, as code
    has_y: bool
    equal_var: bool | str = "auto"

    @property
    def names_model(self) -> bool:
        return bool({"order", "terms"} & self.arguments.keys())

    def with_open_model(self) -> "Request":
        arguments = {k: v for k, v in self.arguments.items() if k not in ("order", "terms")}
        return replace(self, order="auto", terms=None, arguments=arguments)

    def call(self, function: str, *, takes: str = "", data: str = "", **options: Any) -> str:
        """Write a call on the user's own data that repeats the model in use.

        `takes` lists the arguments of that model which the function has, if not all.
        """
        arguments = {k: v for k, v in self.arguments.items() if not takes or k in takes.split()}
        if function in ("analyze", "adjusted_means") and self.equal_var != "auto":
            arguments["equal_var"] = repr(self.equal_var)
        if function in ("analyze", "adjusted_means", "stability"):
            arguments |= {"alpha": repr(self.alpha)} if self.alpha != 0.05 else {}
            arguments |= {} if self.greater_is_better else {"greater_is_better": "False"}
        arguments |= {name: repr(value) for name, value in options.items()}
        listed = [
            data or ("X, y" if self.has_y else "X"),
            *(f"{k}={v}" for k, v in arguments.items()),
        ]
        return code(f"{function}({', '.join(listed)})")

    def regressor(self, *interaction: str, **options: Any) -> str:
        """Write the regressor that repeats the model in use."""
        arguments = {k: v for k, v in self.arguments.items() if k in ("order", "terms", "family")}
        arguments = {name: repr(value) for name, value in options.items()} | arguments
        listed = [*map(repr, interaction), *(f"{k}={value}" for k, value in arguments.items())]
        weights = ", fitted with the same sample_weight" * ("sample_weight" in self.arguments)
        return code(f"InteractionRegressor({', '.join(listed)})") + weights


@dataclass(frozen=True)
class Effort:
    runner: Runner
    n_resamples: int | None
    max_components: int | None
    start: float = field(default_factory=perf_counter)

    def announce(self, step: str) -> None:
        """Name a step on the error stream: at once if verbose, else once the work is long."""
        seconds = perf_counter() - self.start
        if self.runner.verbose or seconds > _LONG_SECONDS:
            print(f"analyze: {step} ({seconds:.0f} s so far)", file=sys.stderr)
