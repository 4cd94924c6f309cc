"""From `robust` and `equal_var` to a kind of noise."""

from typing import Any

import numpy as np

from skadditive._additivity.binding import is_default_battery
from skadditive._additivity.noise.counts import Counts
from skadditive._additivity.noise.normal import Noise
from skadditive._arguments import check_switch, is_auto
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations


def choose_noise(
    robust: bool | str = False,
    equal_var: bool | str = True,
    data: Observations | None = None,
    *,
    protects: bool = True,
) -> Noise:
    """Return the noise that `robust` and `equal_var` name, within the family of the data.

    Where the call `protects`, "auto" allows for both. Counts have their own draws instead.
    """
    clips = check_switch("robust", robust)  # None for "auto"
    is_even = check_switch("equal_var", equal_var)
    if data is not None and data.family is not NORMAL:
        are_whole = data.family.are_whole(data.y, data.design.weights)
        return Counts(bool(clips), is_even is False, family=data.family, are_whole=are_whole)
    return Noise(
        resists_outliers=protects if clips is None else clips,
        equalises=protects if is_even is None else not is_even,
    )


def noise_for_method(
    method: Any,
    params: Any,
    null: str,
    robust: bool | str,
    equal_var: bool | str,
    data: Observations | None = None,
) -> Noise:
    """Protect the default battery. A test that is asked for by name stays the textbook's."""
    protects = is_default_battery(method, params) and null != "analytic"
    return choose_noise(robust, equal_var, data, protects=protects)


def codes_resisted(method: Any, null: str, robust: bool | str, replicates: str) -> float:
    """Count the codes for a missing value, such as -9999, that do not mislead a test."""
    if check_switch("robust", robust):
        return np.inf
    is_default = is_auto(robust) and is_auto(method) and null == "auto"
    # Independent replicates get an F test, which resists none.
    return int(is_default and replicates != "independent")
