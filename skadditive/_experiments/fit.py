"""An experiment under its one mixed model, which its tests, means and components all read."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from skadditive._arrays.centring import standardise
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Regressors
from skadditive._data.design import Observations
from skadditive._data.limits import FEWEST_SUBJECTS
from skadditive._data.terms import closure
from skadditive._experiments.anova_result import source_label
from skadditive._experiments.grid import FixedWeights, Grid
from skadditive._experiments.sources import BLOCK, Source, Sources
from skadditive._experiments.squares import Squares
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.sandwich import FEWEST_UNITS, size_obstacle, units_of
from skadditive._linear.inference.spec import Spec
from skadditive._results import listing
from skadditive._tucker.fitting import ResponseFit, fit_response, standardised
from skadditive._typing import Array, Axes


class ExperimentFit:
    """Observations with the terms of their treatments. Everything is computed once, on demand.

    With `has_remainder`, what the terms leave of the cells is kept out of the error. Unless
    `equal_var`, the errors of the fixed terms come from the sandwich.
    """

    def __init__(
        self,
        data: Observations,
        model: AdditiveModel,
        notes: Sequence[str] = (),
        has_remainder: bool = False,
        equal_var: bool = True,
    ) -> None:
        self.data, self.model, self.design, self.notes = data, model, data.design, tuple(notes)
        self.scaled, self.unit, self.origin = standardised(data)
        self.sources, self.has_remainder = Sources(model, has_remainder), has_remainder
        self.squares, self.equal_var = Squares(self.scaled, self.sources), equal_var
        # An experiment's treatments are judged against all of their interaction that has no
        # replicates. A table's are judged against what multiplicative terms leave of it.
        self.pools_interaction = data.is_experiment
        self._means_fit: LinearFit | None = None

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
            free, left = (
                self.squares.gain_of(source, s) for s in (treatments, self.adjusters(source))
            )
            taken[source] = free.df - left.df
        return {source: df for source, df in taken.items() if df}

    @cached_property
    def fixed(self) -> list[Source]:
        random = set(self.random)
        return [source for source in self.sources.all if source not in random]

    @property
    def main_effects(self) -> list[Axes]:
        """The terms of the fixed treatments."""
        return [source.axes for source in self.fixed if source.axes and not source.axes[1:]]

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
        fit, overlap = self.model_fit, self.design.conditions.overlap
        if not self.has_sandwich and overlap is None:
            return fit
        return LinearFit(
            fit.spec, fit.y, like=fit, equal_var=not self.has_sandwich, overlap=overlap
        )

    @cached_property
    def model_fit(self) -> LinearFit:
        """`linear` with the model's own errors."""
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
        return ExperimentFit(self.data, self.model, self.notes, True, self.equal_var)

    def with_sandwich(self) -> "ExperimentFit":
        """Return the same fit with its errors from the data, or say why it cannot have them."""
        if obstacle := self.sandwich_obstacle:
            raise ValueError(f"equal_var=False cannot be used here: {obstacle}")
        return ExperimentFit(self.data, self.model, self.notes, self.has_remainder, False)

    def without_sandwich(self) -> "ExperimentFit":
        """Return the same fit with equal variances assumed."""
        if self.equal_var:
            return self
        return ExperimentFit(self.data, self.model, self.notes, self.has_remainder)

    @cached_property
    def units(self) -> Source | None:
        """The outermost random term, whose groups are the independent units; None for the rows."""
        return min(self.random, key=lambda s: self.sources.groups(s).size, default=None)

    @cached_property
    def sandwich_obstacle(self) -> str | None:
        """Why the errors cannot come from the data, and the way out; None if they can."""
        spec = self.model_fit.spec
        names = [source_label(source.name) for source in self.random]
        if (units := units_of(spec)) is None:
            return (
                f"the random terms {listing(names)} are crossed, so no groups of rows are "
                "independent. Keep equal_var=True, or leave fixed all but one nested set of them."
            )
        if self.units and units.size < FEWEST_UNITS:
            return (
                f"its errors come from the scatter of {source_label(self.units.name)}, and "
                f"{units.size} groups are too few units; it needs {FEWEST_UNITS}, and better 20. "
                "Keep equal_var=True, or leave that term fixed."
            )
        if not spec.df:
            return "the model leaves no residuals. Choose a smaller one, or add replicates."
        return (too_large := size_obstacle(spec, units)) and f"{too_large}. Keep equal_var=True."

    @cached_property
    def has_sandwich(self) -> bool:
        """Whether the errors come from the data, as those of counts on many subjects always do."""
        if not self.equal_var or self.data.family is NORMAL or self.units is None:
            return not self.equal_var
        has_subjects = self.sources.groups(self.units).size >= FEWEST_SUBJECTS
        return has_subjects and self.has_finite_effects and not self.sandwich_obstacle

    @property
    def has_finite_effects(self) -> bool:
        """Whether no cell lies at its family's bound, where Wald's test would see nothing."""
        if self.data.family is NORMAL:
            return True
        weights = self.model_fit.spec.weights / self.design.weights
        return bool(weights.min() > 1e-4 * np.median(weights))

    def on_means(self, grid: Grid) -> tuple[LinearFit, FixedWeights]:
        """Return the fit in the columns on which a grid's means have their weights, and those."""
        weights = self.fixed_weights(grid, self.model)
        if self._means_fit is None:  # the columns are the same for every grid
            self._means_fit = self.linear.with_columns(weights.columns)
        return self._means_fit, weights

    def fixed_weights(self, grid: Grid, model: AdditiveModel) -> FixedWeights:
        """Weigh the fixed terms that a model holds, the fixed blocks and the covariates."""
        terms = closure(s.axes for s in self.fixed if s.axes and model.holds(s.axes))
        blocks = [self.sources.groups(source) for source in self.fixed if source.kind == BLOCK]
        return grid.on_fixed(terms, blocks, standardise(model.covariates)[0])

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
