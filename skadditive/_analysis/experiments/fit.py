"""An experiment under its one mixed model, which its tests, means and components all read."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from skadditive._analysis.experiments.anova_result import RESIDUAL, Line
from skadditive._analysis.experiments.sources import BLOCK, Source, Sources
from skadditive._analysis.experiments.squares import Squares
from skadditive._design.design import Observations
from skadditive._kernels.families import NORMAL
from skadditive._kernels.least_squares import Grouping, Regressors, group_rows, lies_within
from skadditive._linear import hypotheses
from skadditive._linear.fit import LinearFit
from skadditive._linear.model import AdditiveModel
from skadditive._linear.spec import Spec
from skadditive._models.fitting import ResponseFit, fit_response, standardised
from skadditive._typing import Array

_ARGUMENTS = "data", "model", "notes", "has_remainder"


class ExperimentFit:
    """Observations with the terms of their treatments. Everything is computed once, on demand.

    With `has_remainder`, what the terms leave of the cells is kept out of the error.
    """

    def __init__(
        self,
        data: Observations,
        model: AdditiveModel,
        notes: Sequence[str] = (),
        has_remainder: bool = False,
    ) -> None:
        self.data, self.model, self.design, self.notes = data, model, data.design, tuple(notes)
        self.scaled, self.unit, self.origin = standardised(data)
        self.sources, self.has_remainder = Sources(model, has_remainder), has_remainder
        self.squares = Squares(self.scaled, self.sources)

    def __getstate__(self) -> dict[str, Any]:
        """Save what the fit is made from, and none of what it has computed."""
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ExperimentFit.__init__(self, **{name: state[name] for name in _ARGUMENTS if name in state})

    @cached_property
    def random(self) -> list[Source]:
        """The sampled terms, and the block terms that are the error of something else."""
        sources, random = self.sources, [*self._strata]
        for source in self._confounded:
            fixed = [s for s in sources.beside(source) if s not in random]
            random += self._absorbing(source, [s for s in fixed if s.kind != BLOCK], fixed, 1)
        return [source for source in sources.all if source in random]

    @property
    def absorbed(self) -> dict[Source, int]:
        """The df that fixed blocks take from the test of each treatment term, if they take any."""
        taken = {}
        for source in self._confounded:
            treatments = [s for s in self.adjusters(source) if s.kind != BLOCK]
            taken[source] = self.squares.gain_of(source, treatments).df - (
                self.lines[source].df or 0
            )
        return {source: df for source, df in taken.items() if df}

    @property
    def fixed(self) -> list[Source]:
        random = set(self.random)
        return [source for source in self.sources.all if source not in random]

    @cached_property
    def whole_model(self) -> AdditiveModel:
        """Every source as if it were fixed, which leaves the residual."""
        return self.sources.model(self.sources.all)

    @cached_property
    def least_squares(self) -> ResponseFit:
        return fit_response(self.scaled, self.whole_model).checked()

    @cached_property
    def linear(self) -> LinearFit:
        """The mixed model; under a family, of the working response."""
        fixed = self.sources.model(self.fixed).regressors
        if self.data.family is NORMAL:
            return LinearFit(self.spec_of(fixed), self.scaled.y)
        fit = self.least_squares
        return LinearFit(self.spec_of(fixed, fit.weights), fit.response)

    def spec_of(self, fixed: Regressors, weights: Array | None = None) -> Spec:
        """Put the random terms beside some fixed columns."""
        return Spec(
            fixed,
            [self.sources.groups(source) for source in self.random],
            self.design.weights if weights is None else weights,
            [column.codes for column in self.design.columns.values()],
        )

    @cached_property
    def with_pure_error(self) -> "ExperimentFit":
        """The fit whose error comes from the replicates alone."""
        if self.model.df == self.model.df_pure_error or self.has_remainder:
            return self
        return ExperimentFit(self.data, self.model, self.notes, has_remainder=True)

    @cached_property
    def lines(self) -> dict[Source, Line]:
        """Each source with its test, each stratum's after one another."""
        lines = {source: self.line(source) for source in self.sources.all}
        strata = {block.name: rank for rank, block in enumerate(self.sources.blocks)}
        for source, line in lines.items():
            if len(errors := [s for s in self.errors_of(source) if line.multiples[s.name] > 0]) > 1:
                largest = max(errors, key=lambda s: lines[s].squares / (lines[s].df or np.inf))
                lines[source] = line._replace(error=largest.name)

        def place(source: Source) -> tuple[int, bool]:
            stratum = source.name if source.kind == BLOCK else lines[source].error
            return strata.get(stratum, len(strata)), source.kind == BLOCK

        return {source: lines[source] for source in sorted(lines, key=place)}

    def line(
        self, source: Source, before: Sequence[Grouping] = (), after: Sequence[Grouping] = ()
    ) -> Line:
        """Test a source; or with `after`, what those slopes of it add to the ones `before`."""
        errors = self.errors_of(source)
        multiples = self._multiples(errors)
        is_apart = source.axes in self.squares.orthogonal and not errors and not after
        adjusters = [] if is_apart else self.adjusters(source)
        if after:
            found = hypotheses.compare(
                *(self.squares.left_by(adjusters, slopes) for slopes in (before, after))
            )
        else:
            found = self.squares.gain_of(source, adjusters)
        error = next(name for name, multiple in multiples.items() if multiple > 0)
        line = Line(source.name, *found, error, multiples)
        is_fixed = source.kind != BLOCK and source not in self.random
        random = self.random if is_fixed else errors
        if not random or self.data.family is not NORMAL or not set(errors) <= set(self.random):
            return line  # a ratio of mean squares
        if is_apart:
            return line._replace(test=hypotheses.test_orthogonal(self.linear, found))
        fixed = [s for s in adjusters if s not in random]
        if is_fixed and source.axes and not after and self._is_two_level_layout:
            terms = [s for s in self.fixed if s.axes]
            fixed = [s for s in self.fixed if not s.axes]
            before = [self._contrast(s) for s in terms if s != source]
            after = [*before, self._contrast(source)]
        small = self.sources.model(fixed, before)
        large = self.sources.model(fixed, after) if after else self.sources.model([*fixed, source])
        return line._replace(test=self.test(small, large, random))

    def test(
        self, small: AdditiveModel, large: AdditiveModel, random: list[Source]
    ) -> hypotheses.WaldTest:
        """Compare two nested sets of fixed terms under the mixed model's variances."""
        terms = [self.random.index(source) for source in random]
        added = hypotheses.Added(self.linear, small.regressors, large.regressors, terms)
        return hypotheses.test(self.linear, added)

    def adjusters(self, source: Source) -> list[Source]:
        """List the sources that one's sum of squares is adjusted for."""
        errors, others = self.errors_of(source), self.sources.beside(source)
        return [s for s in others if s not in errors] if errors else others

    def errors_of(self, source: Source) -> list[Source]:
        """List the blocks and random terms within which a source, or part of it, is constant."""
        sources = self.sources
        errors = [s for s in {*sources.blocks, *self.random} if sources.contains(s, source)]
        is_fixed = source.kind != BLOCK and source not in self.random
        if self.random and is_fixed and source.axes not in self.squares.orthogonal:
            beside = sources.beside(source)
            fixed = [s for s in beside if s not in self.random]
            errors += self._absorbing(source, fixed, beside, self.squares.gain_of(source, fixed).df)
        return sorted(errors, key=lambda s: (sources.groups(s).size, sources.all.index(s)))

    @cached_property
    def _is_two_level_layout(self) -> bool:
        """Whether this is a two-level factorial, with equally many plots for each setting.

        A term is then one effect, the contrast that `factorial_effects` and the means test.
        Lost runs must not tilt it towards the cells that kept theirs, as type II weights would.
        """
        design = self.design
        if max(design.shape) > 2 or design.n_missing or any(s.axes for s in self.random):
            return False
        for codes in (self.sources.groups(source).codes for source in self.random):
            between = [
                axis for axis in range(design.ndim) if lies_within(codes, design.codes[axis])
            ]
            rows = np.unique(codes, return_index=True)[1]
            if np.ptp(np.bincount(group_rows(design.codes[between][:, rows]).codes)):
                return False
        return True

    def _contrast(self, source: Source) -> Grouping:
        signs = np.prod(2.0 * self.design.codes[list(source.axes or ())] - 1, axis=0)
        return Grouping(np.zeros(self.design.size, dtype=np.intp), 1, signs)

    def _varies_between(self, source: Source, block: Source) -> bool:
        return source.axes not in self.squares.orthogonal and self.sources.contains(block, source)

    @cached_property
    def _strata(self) -> list[Source]:
        """The sampled terms, and the block terms within which something else is constant."""
        sources = self.sources
        random = [source for source in sources.all if sources.is_sampled(source)]
        for block in sources.blocks:
            inner = (s for s in sources.all if s.kind != BLOCK or s in random)
            if block not in random and any(self._varies_between(s, block) for s in inner):
                random.append(block)
        return random

    @cached_property
    def _confounded(self) -> list[Source]:
        """The terms to examine if the other blocks and the treatments share some contrast."""
        fixed = [source for source in self.sources.all if source not in self._strata]
        blocks = [source for source in fixed if source.kind == BLOCK]
        rest = [source for source in fixed if source.kind != BLOCK]
        terms = [s for s in rest if s.axes and s.axes not in self.squares.orthogonal]
        if not blocks or not terms:
            return []
        alone, without, both = (self.sources.model(s).df for s in (blocks, rest, fixed))
        return terms if without - both < self.design.size - 1 - alone else []

    def _absorbing(
        self, source: Source, few: list[Source], many: list[Source], df: int
    ) -> list[Source]:
        """List those of `many`, beyond `few`, that leave a source fewer than `df` df."""

        def is_short(adjusters: list[Source]) -> bool:
            return self.squares.gain_of(source, adjusters).df < df

        if not is_short(many) or is_short(few):
            return []
        extra = [s for s in many if s not in few]
        alone = [s for s in extra if is_short([*few, s])]
        return extra if is_short([s for s in many if s not in alone]) else alone

    def _multiples(self, errors: list[Source]) -> dict[Hashable, int]:
        """Combine mean squares so that, in a balanced design, each variance counts once."""
        multiples: dict[Source, int] = {}
        for source in errors:  # a stratum's mean square holds the variances of all finer ones
            held = (m for s, m in multiples.items() if self.sources.contains(source, s))
            multiples[source] = 1 - sum(held)
        return {s.name: m for s, m in multiples.items()} | {RESIDUAL: 1 - sum(multiples.values())}
