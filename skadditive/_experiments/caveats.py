"""What the data show that casts doubt on an experiment's p-values, with the call to use."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skadditive._experiments.anova_result import source_label
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.slopes import OwnSlopes, own_slopes
from skadditive._experiments.sphericity import Sphericity
from skadditive._experiments.spread import Spread, unequal_spread
from skadditive._experiments.undeclared import Part
from skadditive._input.calls import Call
from skadditive._input.experiment import write_experiment
from skadditive._results import cell_label, format_value, level_label, p_is, term_label
from skadditive._typing import Axes

_LEVEL = 0.02  # of the check of sphericity, and of that of the slopes
_NEARLY_SPHERICAL = 0.9
_FEW_UNITS = 4  # of a level; with so few, the sandwich rejects twice as often as it should


class Misfit(NamedTuple):
    """Where the data refute the model."""

    spread: Spread | None = None
    unspherical: tuple[Hashable, Sphericity] | None = None  # the term that is so most clearly
    slopes: Sequence[OwnSlopes] = ()  # all that could be tested

    @property
    def unequal_slopes(self) -> OwnSlopes | None:
        found = min(self.slopes, key=lambda slopes: slopes.pvalue, default=None)
        return found if found and found.pvalue * len(self.slopes) <= _LEVEL else None


def find_misfit(
    fit: ExperimentFit, measured: Mapping[Hashable, Sphericity], parts: Sequence[Part] = ()
) -> Misfit:
    """Check the assumptions that the fit's errors rest on. The sandwich needs fewer.

    `parts` of the residual that stand out count as a lack of sphericity.
    """
    tests = {found for found in measured.values() if found.epsilon < 1}
    # Where the rows are the units, unequal spreads are the other check's business.
    failed = [
        (term, found)
        for term, found in measured.items()
        if max(found.pvalue, 0 if fit.units else found.pvalue_of_pattern) * len(tests) <= _LEVEL
        and found.unbiased < _NEARLY_SPHERICAL
    ]
    failed += [(p.term[1:], Sphericity(np.nan, p.pvalue, p.term[:1])) for p in parts]
    if fit.has_sandwich and fit.units is not None:
        failed = []
    spread = None if fit.has_sandwich else unequal_spread(fit)
    return Misfit(spread, min(failed, key=lambda f: f[1].pvalue, default=None), own_slopes(fit))


def describe_variances(misfit: Misfit) -> str:
    """Say how the data refute one variance for all; nothing if they do not."""
    if misfit.unspherical:
        term, found = misfit.unspherical
        return (
            f"Each {term_label(found.unit)} responds to {source_label(term)} in its own way, or "
            f"some levels vary more than others (no sphericity, {p_is(found.pvalue)})."
        )
    if misfit.spread:
        factor, level, ratio = misfit.spread
        where = cell_label({factor: level})
        return f"The errors at {where} have {ratio:.2g} times the variance of the others."
    return ""


def write_caveats(fit: ExperimentFit, misfit: Misfit, call: Call) -> tuple[str, ...]:
    """Put each doubt into a few sentences."""
    caveats = []
    if cause := describe_variances(misfit):
        caveats.append(f"{cause} So the p-values may be too small. {_way_out(fit, misfit, call)}")
    if slopes := misfit.unequal_slopes:
        caveats.append(_describe_slopes(fit, slopes))
    return tuple(caveats)


def _way_out(fit: ExperimentFit, misfit: Misfit, call: Call) -> str:
    if misfit.unspherical and fit.units is None:  # the rows of a fixed block are no units
        unit = misfit.unspherical[1].unit
        names = [name for name in unit if name not in fit.design.factors]
        trial = write_experiment(fit.data, random=names)
        again = call.on(trial, equal_var=False)
        return f"To take the errors from the scatter of {term_label(unit)}, use {again}."
    if fit.sandwich_obstacle:
        return (
            "This design does not allow equal_var=False. Analyse the parts of unequal variance "
            "apart, or pass their precisions as weights."
        )
    return f"To take the errors from the data, use {call(equal_var=False)}."


def _describe_slopes(fit: ExperimentFit, found: OwnSlopes) -> str:
    covariate, factor, pvalue, slopes = found
    known = sorted((s, number) for number, s in enumerate(slopes.values()) if not np.isnan(s))
    levels = list(slopes)
    ends = [f"{format_value(float(f'{s:.3g}'))} at {level_label(levels[n])}" for s, n in known]
    values, band = fit.design.conditions.covariates[covariate], f"high_{covariate}"
    distinct = np.unique(values)
    cut = min(np.median(values), (distinct[-2] + distinct[-1]) / 2)
    frame = f"data.assign(**{{{band!r}: data[{covariate!r}] > {cut:.6g}}})"
    trial = write_experiment(fit.data, frame, factors=[*fit.design.factors, band])
    again = Call("adjusted_means").on(trial, factor=factor, by=band)
    return (
        f"The levels of {factor} do not share a slope on {covariate} ({p_is(pvalue)})"
        f"{f': it runs from {ends[0]} to {ends[-1]}' if ends[1:] else ''}. So their differences "
        f"depend on {covariate}, and these results hold only near its mean. To compare them at "
        f"its low and its high values, use {again}."
    )


def thin_level(fit: ExperimentFit, terms: Sequence[Axes]) -> tuple[str, int] | None:
    """Find a level of some terms that has too few units for the sandwich, and count them."""
    design = fit.design
    units = np.arange(design.size) if fit.units is None else fit.sources.groups(fit.units).codes
    for term in map(design.name, terms):
        cells = design.groups_of(term)
        counts = np.bincount(np.unique(units * cells.size + cells.codes) % cells.size)
        # Levels that have equally few blocks or subjects share one error, and only lose power.
        is_even = (
            fit.units is not None and 2 * counts.min() > counts.max() and units.max() >= _FEW_UNITS
        )
        is_even = is_even and np.bincount(cells.codes).min() > _FEW_UNITS
        if counts.min() <= _FEW_UNITS and not is_even:
            cell = design.cell_of(int(np.argmax(cells.codes == counts.argmin())))
            return cell_label({name: cell[name] for name in term}), int(counts.min())
    return None


def describe_few_units(fit: ExperimentFit, terms: Sequence[Axes]) -> tuple[str, ...]:
    """Say where the sandwich has too few units at a level of some terms to hold its level."""
    if not fit.has_sandwich or (thin := thin_level(fit, terms)) is None:
        return ()
    return (
        f"The errors at {thin[0]} rest on {thin[1]} independent unit(s). If such a level is noisy, "
        "a p-value of 0.05 may stand for 0.1. Add replicates, or trust only the p-values that are "
        "well below your level.",
    )
