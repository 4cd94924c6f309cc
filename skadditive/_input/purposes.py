"""What each kind of call needs of its data. The reader asks this, and not who is calling."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Purpose:
    """The defaults are those of a test of additivity."""

    keeps_blocks: bool = False  # else the blocks of a single treatment become factors
    keeps_constant_factors: bool = False
    # What becomes of a level at its family's bound, such as one whose counts are all zero.
    levels_at_a_bound: Literal["left out", "kept", "moved inside"] = "left out"
    # When rows of one cell stay apart. "planned" adds designs that are meant to repeat a centre.
    keeps_repeats: Literal["asked", "planned", "always"] = "asked"
    asks_about_repeats: bool = False  # its error depends on whether they are runs or subsamples
    gives_pvalues: bool = True
    orders_three_levels: bool = False  # as low, middle and high
    has_settings: bool = False  # numbers, which need not repeat or cross as labels should
    # It allows for unequal subsamples, a control outside a factorial, and shared training rows.
    has_mixed_model: bool = False


ADDITIVITY = Purpose()
ADDITIVITY_OR_F = Purpose(levels_at_a_bound="kept")  # an F test needs no level left out
DENSE_TABLE = Purpose(keeps_constant_factors=True, gives_pvalues=False)
TABLE_PICTURE = Purpose(gives_pvalues=False)
PICTURE = replace(TABLE_PICTURE, keeps_blocks=True)
STABILITY = Purpose(keeps_blocks=True, has_mixed_model=True, levels_at_a_bound="kept")
EXPERIMENT = replace(STABILITY, asks_about_repeats=True)
REPORT = replace(EXPERIMENT, keeps_repeats="planned")
_RUNS = Purpose(keeps_blocks=True, keeps_repeats="always")
FACTORIAL = replace(_RUNS, orders_three_levels=True)
SURFACE = replace(_RUNS, keeps_constant_factors=True, has_settings=True)
PREDICTION = replace(_RUNS, levels_at_a_bound="moved inside", gives_pvalues=False)
