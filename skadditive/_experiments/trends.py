"""A numeric factor's terms, split by orthogonal polynomials in its levels."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from skadditive._arguments import check_count
from skadditive._arrays.least_squares import Grouping, group_rows
from skadditive._data.design import Design
from skadditive._data.levels import level_numbers
from skadditive._experiments.anova_result import Line
from skadditive._experiments.lines import Lines
from skadditive._experiments.sources import Source
from skadditive._results import factor_label
from skadditive._typing import Array

_DEGREES = ("linear", "quadratic", "cubic", "quartic")

Parts = dict[str, Array | None]  # each polynomial at every row; None stands for all the rest


def read_trends(design: Design, trends: Any) -> dict[int, Parts]:
    """Return the named parts of each factor that has a trend, by axis."""
    if not isinstance(trends, Mapping):
        raise ValueError(f"trends must map factors to degrees, as {{'dose': 2}}; got {trends!r}.")
    chosen = {}
    for factor, degree in trends.items():
        axis = design.axis_of(factor)
        name = factor_label(design.factors[axis])
        values = level_numbers(design.factors[axis], design.levels[axis], "a trend")
        if check_count(f"The degree of {name}", degree) >= len(values):
            raise ValueError(
                f"{name} has {len(values)} levels, so its degree can be at most "
                f"{len(values) - 1}; got {degree}."
            )
        coded = 2 * (values - values.min()) / np.ptp(values) - 1
        polynomials = np.linalg.qr(np.polynomial.legendre.legvander(coded, degree))[0].T
        parts: Parts = {
            f"{name} ({_DEGREES[d - 1] if d <= len(_DEGREES) else f'degree {d}'})": polynomials[d][
                design.codes[axis]
            ]
            for d in range(1, degree + 1)
        }
        chosen[axis] = parts | ({f"{name} (remaining)": None} if degree < len(values) - 1 else {})
    return chosen


def with_trends(lines: Lines, trends: dict[int, Parts]) -> Iterator[Line]:
    """Yield each line, and after it its parts, which share its error."""
    for source, line in lines.all.items():
        yield line
        if trends.keys() & set(source.axes or ()):
            yield from (
                part._replace(error=line.error) for part in split_term(lines, source, trends)
            )


def split_term(lines: Lines, source: Source, trends: dict[int, Parts]) -> Iterator[Line]:
    """Add the parts one after another, from the lowest degree up."""
    design, axes = lines.fit.design, source.axes or ()
    choices = [trends.get(axis, {design.factors[axis]: None}).items() for axis in axes]
    slopes: list[Grouping] = []
    for parts in product(*choices):
        names, polynomials = zip(*parts, strict=True)
        free = [axis for axis, p in zip(axes, polynomials, strict=True) if p is None]
        regressor = np.prod([np.ones(design.size), *(p for p in polynomials if p is not None)], 0)
        slopes.append(group_rows(design.codes[free])._replace(regressor=regressor))
        yield lines.line(source, slopes[:-1], slopes)._replace(source=names)
