"""What the checks find, as records with a code, and the one catalogue that words them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_CATALOGUE = {
    # What stands out among the residuals.
    "outlier": "One value ({cell}) lies {distance} {side} what the others predict.",
    "twins": "In this design it could as well be the value at {twins}.",
    "gross outliers": "Far beyond all others, and left out here: {values}.",
    "trap": "A plain test would reject, but that can come from {suspect}. {detail}",
    "not allowed for": (
        "The data show {suspect}, which this test can take for an interaction. {detail} The "
        "default test allows for that."
    ),
    # Why the errors of an experiment are not those of its declared model.
    "noisy level": "The errors at {cell} have {ratio:.3g} times the variance of the others.",
    "only noisy level": "The values at {cell} have errors, and the others fit exactly.",
    "no sphericity": (
        "Each {unit} responds to {term} in its own way, or some levels vary more than others (no "
        "sphericity, {pvalue})."
    ),
    "growing dispersion": "There is overdispersion, and the rows differ much in their {size}.",
    "unequal cells": "The cells of {term} differ in size, so their variances would matter.",
    "many subjects": "The rows of one {unit} may be correlated in any way.",
    "undeclared error": (
        "The rows within {term} share an error that was not declared (F = {statistic:.3g}, "
        "{pvalue}), as whole plots or a subject's own responses do."
    ),
    "unequal slopes": "The levels of {factor} do not seem to share a slope on {covariate}.",
    "covariate of subjects": "{covariate} belongs to whole groups of {unit}.",
    # What follows from that.
    "sandwich": "The errors of the fixed terms come from the scatter of {units} (sandwich).",
    "own variances": "Each level of {term} has its own error variance.",
    "rows reweighted": "They are weighted as in the {model} model.",
    "error term added": "It was added to the model, as a random term.",
    "slopes added": "Each level has its own, and they are compared at the mean of {covariate}.",
    "slopes within added": "It adjusts the effects within them too.",
    "as declared": "So the p-values may be too small. To allow for it, leave equal_var='auto'.",
    "no sandwich": (
        "So the p-values of the levels concerned may be too small. The errors cannot come from "
        "the data: {obstacle}."
    ),
    "beside terms": (
        "Multiplicative terms need one slope for all, so the results hold only near the data. To "
        "give each level its own, set n_components=0."
    ),
    "no slopes": "Some have too few rows for their own, so the results hold only near the data.",
}


class Finding(NamedTuple):
    """What a check found, and perhaps what follows from it."""

    code: str
    values: Mapping[str, Any]
    outcome: str | None = None  # another code

    def leading_to(self, outcome: str, **values: Any) -> "Finding":
        return Finding(self.code, {**self.values, **values}, outcome)

    def __str__(self) -> str:
        codes = filter(None, [self.code, self.outcome])
        return " ".join(_CATALOGUE[code].format(**self.values) for code in codes)


def finding(code: str, **values: Any) -> Finding:
    """Record a finding with the values that its sentence needs."""
    return Finding(code, values)


def noisy_level(cell: str, ratio: float) -> Finding:
    """Record that a level's variance is this multiple of the others'."""
    return finding("noisy level" if ratio < 1e12 else "only noisy level", cell=cell, ratio=ratio)
