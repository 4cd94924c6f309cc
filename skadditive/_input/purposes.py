"""What each kind of call needs of its data. The reader asks this, and not who is calling."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Purpose:
    """The defaults are those of a test of additivity."""

    keeps_blocks: bool = False  # else the blocks of a single treatment become factors
    keeps_constant_factors: bool = False
    keeps_levels_at_a_bound: bool = False  # such as one whose counts are all zero
    # When rows of one cell stay apart. "planned" adds designs that are meant to repeat a centre.
    keeps_repeats: Literal["asked", "planned", "always"] = "asked"
    has_settings: bool = False  # numbers, which need not repeat or cross as labels should
    # It allows for unequal subsamples, a control outside a factorial, and shared training rows.
    has_mixed_model: bool = False


ADDITIVITY = Purpose()
DENSE_TABLE = Purpose(keeps_constant_factors=True)
PICTURE = Purpose(keeps_blocks=True)
EXPERIMENT = Purpose(keeps_blocks=True, has_mixed_model=True)
REPORT = replace(EXPERIMENT, keeps_repeats="planned")
FACTORIAL = Purpose(keeps_blocks=True, keeps_repeats="always")
SURFACE = replace(FACTORIAL, keeps_constant_factors=True, has_settings=True)
PREDICTION = replace(FACTORIAL, keeps_levels_at_a_bound=True)
