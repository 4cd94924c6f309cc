"""A surface in sentences: its shape in the user's units, its doubts and its assumptions."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from skadditive._data.design import Design
from skadditive._data.mixture import Mixture
from skadditive._experiments.anova_result import AnovaResult
from skadditive._factorials.canonical import Canonical
from skadditive._factorials.columns import list_terms
from skadditive._factorials.optimum import format_setting
from skadditive._factorials.polynomials import Coding, Polynomial
from skadditive._factorials.selection import Selection
from skadditive._factorials.surface_tests import LACK_BETWEEN, LACK_OF_FIT
from skadditive._results import factor_label, format_value, listing, p_is
from skadditive._typing import Array, Axes


def moving_axes(surface: Polynomial, mixture: Mixture | None) -> list[int]:
    """Return the factors on which a surface depends."""
    return sorted({*(mixture.parts if mixture else ()), *(a for t in surface.terms for a in t)})


def list_settings(
    factors: Sequence[Hashable], values: Array, units: Array, axes: Sequence[int], joint: str = "="
) -> str:
    """Write some factors' settings, each to about a hundredth of its unit."""
    return ", ".join(
        f"{factor_label(factors[a])} {joint} {format_setting(float(values[a]), units[a])}"
        for a in axes
    )


def printed_units(coding: Coding, settings: Array) -> Array:
    """Return the coded units, or half the range where that is less, as in a mixture."""
    return np.minimum(coding.units, np.ptp(settings, axis=0) * (0.5 + 1e-9))


def describe_coding(
    factors: Sequence[Hashable], coding: Coding, mixture: Mixture | None
) -> Iterator[str]:
    """Say which settings are -1 and 1, or 0 and 1 for the parts of a mixture."""
    parts = mixture.parts if mixture else ()
    for start, axes in (0, parts), (-1, [a for a in range(len(factors)) if a not in parts]):
        low, high = coding.decode(np.array([[start], [1]]))
        if axes:
            ranges = [f"{factor_label(factors[a])} {low[a]:.10g} and {high[a]:.10g}" for a in axes]
            yield f"Coded as {start} and 1: {'; '.join(ranges)}."


def describe_mixture(design: Design, mixture: Mixture, settings: Array) -> str:
    """Say which factors were taken for a mixture, and what its coefficients mean."""
    gap = np.abs(settings[:, list(mixture.parts)].sum(axis=1) - mixture.total).max()
    names = listing([factor_label(name) for name in design.name(mixture.parts)])
    return (
        f"{names} add up to {mixture.total:g}"
        + f" (within {gap:.2g}, which is taken for rounding)" * bool(gap > 1e-6 * mixture.total)
        + ", so they are the parts of a mixture. Scheffe's model has no intercept and no squares "
        "of parts: a product shows how far a blend lies above the straight line between its parts."
    )


def describe_selection(design: Design, selection: Selection) -> Iterator[str]:
    """Say which terms of a screening design were chosen, and which others fit nearly as well."""

    def named(terms: Sequence[Axes]) -> str:
        return list_terms(map(design.name, terms), 20)

    chosen, rival = selection
    yield f"Active terms: {named(chosen)}." if chosen else "No term stands out from the noise."
    if rival is not None:
        changes = {
            "with": [term for term in rival if term not in chosen],
            "without": [term for term in chosen if term not in rival],
        }
        how = " and ".join(f"{word} {named(terms)}" for word, terms in changes.items() if terms)
        yield f"A model {how} is not ruled out; more runs would tell."


def describe_shape(
    shape: Canonical,
    surface: Polynomial,
    factors: Sequence[Hashable],
    coding: Coding,
    settings: Array,
    mixture: Mixture | None,
) -> Iterator[str]:
    """Say where the surface is level, or else which way it climbs."""
    axes, units = moving_axes(surface, mixture), printed_units(coding, settings)

    def place(point: Array) -> str:
        value = format_value(float(surface(point[None])[0]))
        return (
            f"{list_settings(factors, coding.decode(point), units, axes)}, where the fit is {value}"
        )

    def step(direction: Array) -> str:
        change = direction * coding.units
        return list_settings(factors, change / np.abs(change / units).max(), units, axes, "by")

    if shape.kind == "none":
        is_plane = len(surface.terms[-1]) == 1
        yield (
            "A plane has no stationary point."
            if is_plane
            else "The surface has no stationary point whose bend stands out from the noise."
        )
        gradient = shape.uphill
        if (
            gradient is not None
            and np.abs(gradient).max() > 1e-9 * np.abs(surface.coefficients).max()
        ):
            yield f"From the centre, the fit climbs fastest in steps of {step(gradient)}."
        return
    if shape.crest is not None and shape.along is not None:
        name, sign = ("valley (a ridge upside down)", -1) if shape.is_valley else ("ridge", 1)
        if shape.is_sloping:
            yield (
                f"A {'falling' if shape.is_valley else 'rising'} {name} passes through "
                f"{place(shape.crest)}. Follow it, with new runs, in steps of "
                f"{step(sign * shape.along)}."
            )
        elif shape.point is not None:
            yield (
                f"A level {name} passes through {place(shape.point)}. The data show no single "
                f"best setting: the fit changes little in steps of {step(shape.along)}."
            )
    elif shape.point is None:
        yield "A saddle, which slopes along a straight direction and is nowhere level."
    else:
        yield f"A {shape.kind} at {place(shape.point)}."
    if shape.point is not None and not shape.is_sloping:
        if shape.is_inside:
            yield "That point lies among the runs."
        elif mixture and coding.decode(shape.point)[list(mixture.parts)].min() < 0:
            yield "That point has a negative part, so no such blend can be made."
        else:
            yield "That point lies outside the runs, so it is an extrapolation. Make runs near it."
    if shape.kind == "saddle":
        yield "A saddle is no optimum: the best setting is at the edge of the runs, or beyond."
    for other in shape.others:
        yield f"The surface is also level at {place(other)}."
    yield f"Eigenvalues, in coded units: {', '.join(map(format_value, shape.eigenvalues))}."


def describe_doubts(anova: AnovaResult, df: int, alpha: float) -> Iterator[str]:
    """Say what speaks against the shape."""
    for source in LACK_BETWEEN, LACK_OF_FIT:
        if anova.pvalue.get(source, 1) <= alpha:
            yield (
                f"The {source} is significant ({p_is(anova.pvalue[source])}), so this shape "
                "is doubtful. Try a higher degree, a narrower region or another scale."
            )
    if not df:
        yield "No residual is left, so the shape is taken as exact."


def describe_assumptions(
    design: Design, anova: AnovaResult, selection: Selection | None, *, is_auto: bool
) -> Iterator[str]:
    """Say what the table of tests takes for granted."""
    if selection is not None:
        yield (
            "A definitive screening design has too few runs for a whole quadratic, so the terms "
            "were chosen from these data. The p-values and intervals do not allow for that, and a "
            "term that is left out may be too small for these runs to show."
        )
    elif is_auto:
        yield "The degree was chosen from these data, which the p-values do not allow for."
    if design.conditions.has_terms:
        yield (
            "Each row is adjusted for those above it. The surface holds for the average block, "
            "with any covariates at their means."
        )
    if design.has_replicates:
        yield "Repeated settings are taken as independent runs."
    if LACK_OF_FIT not in anova.df:
        where = " within plots" if LACK_BETWEEN in anova.df else ""
        yield f"Lack of fit{where} is not tested: that needs repeats, and more settings than terms."
