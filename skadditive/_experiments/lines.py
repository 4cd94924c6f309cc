"""The hypothesis behind each row of an analysis of variance, its error and its trends."""

from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg

from skadditive._arguments import check_count
from skadditive._arrays.centring import orthogonal_polynomials
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping, group_rows, indicator_matrix
from skadditive._data.design import Design
from skadditive._data.levels import level_numbers
from skadditive._experiments.anova_result import RESIDUAL, Line, tabulate
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.squares import BLOCK, Source
from skadditive._linear.inference import hypotheses
from skadditive._linear.inference.bounds import deviance_under
from skadditive._linear.inference.estimates import is_seen
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import Added, Functions, Gain
from skadditive._results import degree_label, factor_label
from skadditive._typing import Array

_MOST_CELLS = 2000  # of a term whose means are tested


Parts = dict[str, Array | None]  # each polynomial at every row; None stands for all the rest


class Lines:
    """Tests the sources of a fit.

    Type II adjusts a term for all that do not contain it. Type III tests the contrasts among its
    equally weighted means. They differ only for a `unbalanced` term.
    """

    def __init__(self, fit: ExperimentFit) -> None:
        self.fit = fit
        self.of_means: set[Source] = set()  # the terms that have been tested by type III

    @cached_property
    def all(self) -> dict[Source, Line]:
        """Each source with its test, each stratum's after one another."""
        fit = self.fit
        lines = {source: self.line(source) for source in fit.sources.all}
        strata = {block.name: rank for rank, block in enumerate(fit.sources.blocks)}
        for source, line in lines.items():
            if len(errors := [s for s in fit.errors_of(source) if line.multiples[s.name] > 0]) > 1:
                largest = max(errors, key=lambda s: lines[s].squares / (lines[s].df or np.inf))
                lines[source] = line._replace(error=largest.name)

        def place(source: Source) -> tuple[int, bool]:
            stratum = source.name if source.kind == BLOCK else lines[source].error
            return strata.get(stratum, len(strata)), source.kind == BLOCK

        return {source: lines[source] for source in sorted(lines, key=place)}

    @cached_property
    def unbalanced(self) -> set[Source]:
        """The fixed terms that lie in a fixed interaction whose cells have unequal weight."""
        fit, even = self.fit, self.fit.squares.orthogonal
        if fit.squares.is_balanced and fit.random:
            return set()
        terms = [s.axes for s in fit.fixed if s.axes and s.axes not in even]
        parts = {term[:k] + term[k + 1 :] for term in terms for k in range(len(term))}
        return {s for s in fit.fixed if s.axes and s.axes in parts and s.axes not in even}

    @property
    def residual(self) -> Line:
        """What all the sources leave."""
        fit = self.fit
        left = fit.working.left_by(fit.sources.all)
        if fit.data.family is NORMAL:
            return Line(RESIDUAL, left.deviance, left.df)
        least, _, lost_df = fit.model_fit.dispersion
        deviance = left.deviance if fit.random else fit.glm.deviance
        df = max(left.df - lost_df, 0)
        return Line(RESIDUAL, deviance, df, pearson=max(left.deviance, least * df))

    def as_errors(self, names: Set[Hashable]) -> list[Line]:
        """Return the named sources as lines to test others against, and then the residual."""
        sources = (source for source in self.fit.sources.all if source.name in names)
        return [*(self.line(source)._replace(error=None) for source in sources), self.residual]

    def pvalue(self, line: Line) -> float:
        """Test one line, without the whole table."""
        if line.test is not None:
            return line.test.pvalue
        errors = self.as_errors({name for name, multiple in line.multiples.items() if multiple})
        return tabulate([line, *errors]).pvalue[line.source]

    def line(
        self, source: Source, before: Sequence[Grouping] = (), after: Sequence[Grouping] = ()
    ) -> Line:
        """Test a source; or with `after`, what those slopes of it add to the ones `before`."""
        fit, errors = self.fit, self.fit.errors_of(source)
        multiples = self._multiples(errors)
        error = next(name for name, multiple in multiples.items() if multiple > 0)
        is_apart = source.axes in fit.squares.orthogonal and not errors and not after
        gain = self._gain(source, before, after, is_apart)
        line = Line(source.name, *gain, error, multiples)
        is_fixed = source.kind != BLOCK and source not in fit.random
        is_normal = fit.data.family is NORMAL
        if is_fixed:
            means = self._of_means(source, before, after, gain.df)
            is_ratio = not (fit.random or fit.has_sandwich or means)
        else:
            means, is_ratio = None, not (errors and is_normal and set(errors) <= set(fit.random))
        if is_ratio:
            return line
        if is_apart and not fit.has_sandwich:
            return line._replace(test=hypotheses.test_orthogonal(fit.linear, gain))

        deviance = None if is_normal else self._deviance_of(*means) if means else gain.squares
        random = fit.random if is_fixed else errors
        linear, hypothesis = means or self._added(source, before, after, random, is_fixed)
        test = hypotheses.test(linear, hypothesis, deviance=deviance)
        # A random term's row keeps its own squares, which are the error of others.
        is_own = is_fixed and not np.isnan(test.squares)
        return line._replace(squares=test.squares if is_own else gain.squares, test=test)

    def _gain(
        self, source: Source, before: Sequence[Grouping], after: Sequence[Grouping], is_apart: bool
    ) -> Gain:
        """Return the sum of squares of type II; of a fixed source under a family, its deviance."""
        fit, adjusters = self.fit, [] if is_apart else self.fit.adjusters(source)
        if fit.data.family is not NORMAL and source not in fit.random:
            fixed = [s for s in adjusters if s not in fit.random]
            larger = (fixed, after) if after else ([*fixed, source], after)
            return fit.deviance_between((fixed, before), larger)
        if not after:
            return fit.working.gain_of(source, adjusters)
        return hypotheses.compare(*(fit.squares.left_by(adjusters, p) for p in (before, after)))

    def _deviance_of(self, linear: LinearFit, means: Functions) -> float:
        data = self.fit.finite_data
        weights, fixed = data.design.weights, linear.spec.fixed
        null = deviance_under(data.family, data.y, weights, fixed, means.functions)
        return max(null - self.fit.glm.deviance, 0)

    def _added(
        self,
        source: Source,
        before: Sequence[Grouping],
        after: Sequence[Grouping],
        random: list[Source],
        is_fixed: bool,
    ) -> tuple[LinearFit, Added]:
        """State the hypothesis of type II. Blocks and random terms keep the model's errors."""
        fit, model = self.fit, self.fit.sources.model
        fixed = [s for s in fit.adjusters(source) if s not in random]
        small, large = (
            model(fixed, before),
            model(fixed, after) if after else model([*fixed, source]),
        )
        linear = fit.linear if is_fixed else fit.model_fit
        terms = None if is_fixed else [fit.random.index(term) for term in random]
        return linear, Added(linear, small.regressors, large.regressors, terms)

    def _of_means(
        self, source: Source, before: Sequence[Grouping], after: Sequence[Grouping], df: int
    ) -> tuple[LinearFit, Functions] | None:
        """State the hypothesis of type III, if it is asked for and the means can be estimated."""
        fit, axes = self.fit, source.axes or ()
        if source not in self.unbalanced or fit.weighs_margins or fit.sources.links:
            return None
        cells, grid = fit.sources.groups(source), fit.grid(axes)
        if not df or cells.size != grid.count or grid.count > _MOST_CELLS:
            return None
        for only_seen in False, True:  # as the means are averaged
            linear, weights = fit.on_means(fit.grid(axes, only_seen=True) if only_seen else grid)
            if not weights.absent.nnz and is_seen(linear.spec, weights.shares).all():
                break
        else:
            return None
        if not fit.has_finite_cells:
            return None
        # The grid and the term's groups both run through the cells in their sorted order.
        lower = [group_rows(fit.design.codes[[a for a in axes if a != axis]]) for axis in axes]
        small = indicator_matrix([*lower, *before])[cells.firsts].toarray()
        large = indicator_matrix(after or [cells])[cells.firsts].toarray()
        basis = linalg.orth(small, 1e-9)
        directions, sizes, _ = np.linalg.svd(large - basis @ (basis.T @ large), full_matrices=False)
        if np.sum(sizes > 1e-7) != df:
            return None
        self.of_means.add(source)
        return linear, Functions(linear, directions[:, :df].T @ weights.shares)

    def _multiples(self, errors: list[Source]) -> dict[Hashable, int]:
        """Combine mean squares so that, in a balanced design, each variance counts once."""
        multiples: dict[Source, int] = {}
        for source in errors:  # a stratum's mean square holds the variances of all finer ones
            held = (m for s, m in multiples.items() if self.fit.sources.contains(source, s))
            multiples[source] = 1 - sum(held)
        return {s.name: m for s, m in multiples.items()} | {RESIDUAL: 1 - sum(multiples.values())}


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
        polynomials = orthogonal_polynomials(values, degree)
        labels = [f"{name} ({degree_label(d, 4)})" for d in range(1, degree + 1)]
        parts: Parts = dict(zip(labels, polynomials[1:, design.codes[axis]], strict=True))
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
