"""What a surface shows and assumes, as findings in the factors' own names and units."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from skadditive._data.design import Design
from skadditive._data.plans import Mixture
from skadditive._experiments.anova_result import AnovaResult
from skadditive._factorials.polynomials import Coding, Polynomial
from skadditive._factorials.shape import Canonical, moving_axes
from skadditive._factorials.surface_fit import LACK_BETWEEN, LACK_OF_FIT, Selection, straight_axes
from skadditive._findings import Finding, findings
from skadditive._results import factor_label, format_value, list_terms
from skadditive._typing import Array, Axes


def format_setting(value: float, unit: float) -> str:
    """Show a setting to about a hundredth of its coded unit, however far it is from zero."""
    return f"{round(value, 2 - int(np.floor(np.log10(unit)))) + 0.0:.15g}"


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


def coding_notes(
    design: Design, coding: Coding, mixture: Mixture | None, typed: Array
) -> Iterator[Finding]:
    """Record any mixture, and which settings are -1 and 1, or 0 and 1 for its parts."""
    parts = mixture.parts if mixture else ()
    if mixture:
        gap = np.abs(typed[:, list(parts)].sum(axis=1) - mixture.total).max()
        is_rounded = gap > 1e-6 * mixture.total
        rounding = f" (within {gap:.2g}, which is taken for rounding)" if is_rounded else ""
        yield Finding("mixture", parts=design.name(parts), total=mixture.total, rounding=rounding)
    names = [*map(factor_label, design.factors)]
    for start, axes in (0, parts), (-1, [a for a in range(design.ndim) if a not in parts]):
        low, high = coding.decode(np.array([[start], [1]]))
        if ranges := "; ".join(f"{names[a]} {low[a]:.10g} and {high[a]:.10g}" for a in axes):
            yield Finding("coding", start=start, ranges=ranges)


def selection_notes(design: Design, selection: Selection) -> Iterator[Finding]:
    """Record which terms of a screening design were chosen, and which others fit nearly as well."""

    def named(terms: Sequence[Axes]) -> str:
        return list_terms(map(design.name, terms), 20)

    chosen, rival = selection
    yield Finding("active terms" if chosen else "no active term", terms=named(chosen))
    if rival is not None:
        changes = {
            "with": [term for term in rival if term not in chosen],
            "without": [term for term in chosen if term not in rival],
        }
        how = " and ".join(f"{word} {named(terms)}" for word, terms in changes.items() if terms)
        yield Finding("rival model", changes=how)


def shape_notes(
    shape: Canonical,
    surface: Polynomial,
    factors: Sequence[Hashable],
    coding: Coding,
    settings: Array,
    mixture: Mixture | None,
) -> Iterator[Finding]:
    """Record where the surface is level, or else which way it climbs."""
    axes, units = moving_axes(surface, mixture), printed_units(coding, settings)

    def place(point: Array) -> str:
        where = list_settings(factors, coding.decode(point), units, axes)
        return f"{where}, where the fit is {format_value(surface(point[None])[0])}"

    def step(direction: Array) -> str:
        change = direction * coding.units
        return list_settings(factors, change / np.abs(change / units).max(), units, axes, "by")

    if shape.uphill is not None:
        yield Finding("plane" if len(surface.terms[-1]) == 1 else "no clear bend")
        if np.abs(shape.uphill).max() > 1e-9 * np.abs(surface.coefficients).max():
            yield Finding("steepest ascent", step=step(shape.uphill))
        return

    if shape.crest is not None and shape.along is not None:
        name = "valley (a ridge upside down)" if shape.is_valley else "ridge"
        if shape.is_sloping:
            sense, onward = (
                ("falling", -shape.along) if shape.is_valley else ("rising", shape.along)
            )
            where = place(shape.crest)
            yield Finding("sloping ridge", sense=sense, name=name, place=where, step=step(onward))
        elif shape.point is not None:
            yield Finding(
                "level ridge", name=name, place=place(shape.point), step=step(shape.along)
            )
    elif shape.point is None:
        yield Finding("sloping saddle")
    else:
        yield Finding("stationary point", kind=shape.kind, place=place(shape.point))

    if shape.point is not None and not shape.is_sloping:
        is_negative = mixture and coding.decode(shape.point)[list(mixture.parts)].min() < 0
        outside = "point no blend" if is_negative else "point outside"
        yield Finding("point inside" if shape.is_inside else outside)
    yield from findings({"saddle": shape.kind == "saddle"})
    yield from (Finding("also level", place=place(other)) for other in shape.others)
    yield Finding("eigenvalues", values=", ".join(map(format_value, shape.eigenvalues)))


def shape_doubts(anova: AnovaResult, df: int, alpha: float) -> Iterator[Finding]:
    """Record what speaks against the shape."""
    for source in LACK_BETWEEN, LACK_OF_FIT:
        if anova.pvalue.get(source, 1) <= alpha:
            yield Finding("lack of fit", source=source, pvalue=anova.pvalue[source])
    yield from findings({"shape exact": not df})


def assumption_notes(
    design: Design, anova: AnovaResult, selection: Selection | None, *, is_auto: bool
) -> list[Finding]:
    """Record what the table of tests takes for granted."""
    evidence = {
        "terms chosen": selection,
        "degree chosen": is_auto and not selection,
        "straight factors": design.name(straight_axes(design)),
        "average block": design.conditions.has_terms,
        "repeats as runs": design.has_replicates,
        "lack of fit untested": LACK_OF_FIT not in anova.df,
    }
    return findings(evidence, where=" within plots" if LACK_BETWEEN in anova.df else "")
