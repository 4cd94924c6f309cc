"""Checks of the arguments that many entry points share."""

from collections.abc import Collection
from math import ceil
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skadditive._typing import Seed

_SMALLEST_SIMULATED_ALPHA = 1e-6


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def is_integer(value: object) -> bool:
    """Tell whether the value is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_position(value: Any, length: int) -> bool:
    """Tell whether the value is an integer that can index a sequence of this length."""
    return is_integer(value) and -length <= value < length


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return the value as an int, if it is one and at least `minimum`."""
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return the value as a float, if it is finite and positive."""
    is_valid = isinstance(value, Real) and 0 <= float(value) < np.inf
    if not is_valid or (value == 0 and not allow_zero):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be a finite {kind} number; got {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    """Return a significance level as a float."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
    return float(alpha)


def check_reachable(alpha: float, n_resamples: int) -> None:
    """Refuse draws so few that no p-value can be as small as alpha."""
    if alpha * (check_count("n_resamples", n_resamples) + 1) + 1e-9 < 1:
        raise ValueError(f"alpha={alpha} needs n_resamples of at least {int(1 / alpha)}.")


def draws_for(alpha: float, usual: int) -> int:
    """Return the usual number of draws, or as many more as `alpha` needs to be reached."""
    if alpha < _SMALLEST_SIMULATED_ALPHA:
        raise ValueError(
            f"alpha={alpha:g} is too small to reach by simulation. Choose one of at least "
            f"{_SMALLEST_SIMULATED_ALPHA:g}, or use a test with a closed form."
        )
    return max(usual, ceil(5 / alpha) - 1)


def check_flag(name: str, value: object, allowed: str = "True or False") -> bool:
    """Refuse anything but a boolean: the text "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")
    return bool(value)


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def check_switch(name: str, value: object) -> bool | None:
    """Return a boolean as it is, and "auto" as None."""
    return None if is_auto(value) else check_flag(name, value, "True or False, or 'auto'")


def entropy(random_state: Seed) -> int:
    """Reduce any accepted `random_state` to the entropy of a `SeedSequence`."""
    if isinstance(random_state, np.random.Generator):
        return int.from_bytes(random_state.bytes(16), "little")
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int.from_bytes(check_random_state(random_state).bytes(16), "little")
    if not is_integer(random_state) or random_state < 0:
        raise ValueError(
            "random_state must be None, a non-negative integer, a RandomState or a "
            f"Generator; got {random_state!r}."
        )
    return int(random_state)
