"""From `robust` and `equal_var` to a kind of noise."""

from typing import Any

import numpy as np

from skadditive._additivity.noise.counts import Counts
from skadditive._additivity.noise.normal import Noise
from skadditive._additivity.noise.resistant import Resistant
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
    is_normal = data is None or data.family is NORMAL
    clips, is_even = check_switch("robust", robust), check_switch("equal_var", equal_var)
    clips = protects and is_normal if clips is None else clips
    evens = protects and is_normal if is_even is None else not is_even
    noise = Resistant(clips, evens) if clips or evens else Noise()
    if data is None or is_normal:
        return noise
    return Counts(noise, data.family, data.family.are_whole(data.y, data.design.weights))


def noise_for_method(
    method: Any,
    params: Any,
    null: str,
    robust: bool | str,
    equal_var: bool | str,
    data: Observations | None = None,
) -> Noise:
    """Protect the default battery. A test that is asked for by name stays the textbook's."""
    is_battery = isinstance(method, str) and method in ("auto", "omnibus") and not params
    return choose_noise(robust, equal_var, data, protects=is_battery and null != "analytic")


def codes_resisted(method: Any, null: str, robust: bool | str, replicates: str) -> float:
    """Count the codes for a missing value, such as -9999, that do not mislead a test."""
    if check_switch("robust", robust):
        return np.inf
    is_default = is_auto(robust) and is_auto(method) and null == "auto"
    # Independent replicates get an F test, which resists none.
    return int(is_default and replicates != "independent")
