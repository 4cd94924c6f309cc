"""An experiment under its one mixed model, which its tests, means and components all read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skadditive._arrays.centring import standardise
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping, Regressors, lies_within
from skadditive._data.design import Observations
from skadditive._data.terms import closure, maximal
from skadditive._experiments.grid import FixedWeights, Grid, count_cells
from skadditive._experiments.squares import BLOCK, COVARIATE, OwnSlopes, Source, Sources, Squares
from skadditive._findings import Finding, findings
from skadditive._linear.additive.model import AdditiveModel, with_weights
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.inference.bounds import dispersion_of, in_group_at_bound, nudged
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import Gain, ResidualSum, compare
from skadditive._linear.inference.sandwich import FEWEST_UNITS, Spreads, size_obstacle
from skadditive._linear.inference.spec import Spec
from skadditive._results import listing, source_label
from skadditive._tucker.multiplicative import ResponseFit, fit_response, standardised
from skadditive._typing import Array, Axes, Term

# A cell is thin with fewer rows than this, and less than this share of the mean count.
_THIN_ROWS, _THIN_SHARE = 5, 0.25
_FEWEST_TRIALS = 10  # in a block, for its own effect not to bias the others on the logit scale
_SEPARATED = 0.01  # a deviance of yes-or-no data that only infinite effects reach
# What a change of the errors leaves as it is.
_OF_THE_MODEL = ("sources", "squares", "working", "random", "_confounded", "glm", "model_fit")


@dataclass(eq=False)
class ExperimentFit:
    """Observations with the terms of their treatments. Everything is computed once, on demand.

    Under a family the model is marginal: the random terms stay out of the fit, and give its errors.
    """

    data: Observations
    model: AdditiveModel
    notes: tuple[Finding, ...] = ()
    has_remainder: bool = False  # what the terms leave of the cells is kept out of the error
    slopes: tuple[Term, ...] = ()  # each a covariate, and the treatments that change its slope
    ss_type: int | str = "auto"
    has_sandwich: bool = False  # the errors of the fixed terms come from the data
    subjects: Source | None = None  # a block term whose rows are not independent, fixed or not
    spreads: Spreads | None = None  # if each site's own variance takes the sandwich's place
    larger: "ExperimentFit | None" = None  # the fit that lends its variances to this one
    own_slopes: tuple[OwnSlopes, ...] = ()  # as they were tested
    remedies: tuple[Finding, ...] = ()  # what was added to the declared model, and why
    caveats: tuple[Finding, ...] = ()  # what the data refute, and still stands

    def __post_init__(self) -> None:
        self.design = self.data.design
        self.scaled, self.unit, self.origin = standardised(self.data)
        self._means_fit: LinearFit | None = None

    def with_errors(self, **changes: Any) -> "ExperimentFit":
        """Change fields that leave the model as it is, and keep what has been computed of that."""
        changed = replace(self, **changes)
        vars(changed).update({k: v for k, v in vars(self).items() if k in _OF_THE_MODEL})
        return changed

    @cached_property
    def sources(self) -> Sources:
        return Sources(self.model, self.has_remainder, self.slopes)

    @cached_property
    def squares(self) -> Squares:
        """The sums of squares of the values as they are. Under a family only their df count."""
        return Squares(self.scaled, self.sources)

    @cached_property
    def working(self) -> Squares:
        """The sums of squares of the errors; under a family, Pearson's."""
        if self.data.family is NORMAL:
            return self.squares
        model = with_weights(self.model, self.glm.weights)
        data = replace(
            self.data, design=model.design, values=self.glm.response[None], family=NORMAL
        )
        return Squares(data, Sources(model, self.has_remainder, self.slopes))

    @cached_property
    def random(self) -> list[Source]:
        """The sampled terms, and the block terms that are the error of something else."""
        sources, random = self.sources, [*self._strata]
        if self.data.family.name == "binomial":
            trials = {
                b: np.bincount(sources.groups(b).codes, self.design.weights) for b in sources.blocks
            }
            is_known = self.data.family.are_whole(self.data.y, self.design.weights)
            random += [b for b in trials if is_known and np.median(trials[b]) < _FEWEST_TRIALS]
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
    def finite_data(self) -> Observations:
        """The data, with each group of the fixed terms that is at a bound moved just inside it."""
        family, y = self.data.family, self.scaled.y
        groups = (self.sources.groups(s) for s in self.fixed if s.kind != COVARIATE)
        return replace(
            self.scaled, values=nudged(family, y, in_group_at_bound(family, y, groups))[None]
        )

    @cached_property
    def glm(self) -> ResponseFit:
        """The fit of the fixed sources under a family."""
        data, y = self.finite_data, self.finite_data.y
        fit = fit_response(data, self.sources.model(self.fixed))
        # Rows that no group explains are at a bound too, if the fit leaves no deviance at all.
        if (
            np.isin(self.data.y, data.family.bounds).all()
            and np.isin(y, data.family.bounds).any()
            and fit.deviance < _SEPARATED
        ):
            raise ValueError(
                "The terms separate the outcomes completely, so no effect is finite. Fit fewer "
                "terms, merge levels, or add replicates."
            )
        return fit.checked()

    def deviance_between(self, *models: tuple[Sequence[Source], Sequence[Grouping]]) -> Gain:
        """Compare a smaller and a larger model under a family, each as sources and slopes."""
        fits = []
        for sources, slopes in models:
            model, is_whole = self.sources.model(sources, slopes), set(sources) == set(self.fixed)
            fit = self.glm if is_whole else fit_response(self.finite_data, model).checked()
            fits.append(ResidualSum(fit.deviance, model.df))
        return compare(*fits)

    @cached_property
    def linear(self) -> LinearFit:
        """The mixed model with the errors in use; under a family, of the working response."""
        fit, overlap = self.model_fit, self.design.conditions.overlap
        if not self.has_sandwich and overlap is None:
            return fit
        spec, like = fit.spec, fit
        if self.has_sandwich and self.data.family is not NORMAL and self.random:
            # As in GEE, the rows are fitted as if they were independent.
            spec, like = spec.with_terms(spec.fixed, []), None  # type: ignore[assignment]
        return LinearFit(
            spec,
            fit.y,
            like=like,
            units=self.sandwich_units,
            overlap=overlap,
            dispersion=None if self.data.family is NORMAL else fit.dispersion,
        )

    @cached_property
    def model_fit(self) -> LinearFit:
        """`linear` with the model's own errors."""
        fixed = self.sources.model(self.fixed).regressors
        like = self.larger.model_fit if self.larger else None
        if self.data.family is NORMAL:
            return LinearFit(self.spec_of(fixed), self.scaled.y, like=like)
        data, (response, weights, *_) = self.data, self.glm
        assert weights is not None
        left = NormalEquations(fixed, weights)((response * np.sqrt(weights))[None])[0]
        means = data.family.mean(response - left / np.sqrt(weights))
        dispersion = dispersion_of(data.family, data.y, self.design.weights, fixed, means)
        return LinearFit(self.spec_of(fixed, weights), response, like=like, dispersion=dispersion)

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
        return replace(self, has_remainder=True)

    @cached_property
    def units(self) -> Source | None:
        """The finest term whose groups are independent; None for the rows, or if there is none."""
        groups = self.sources.groups
        inner = [groups(s).codes for s in (*self.random, self.subjects) if s is not None]
        around = [
            source
            for source in (*self.random, *self.sources.blocks)
            if inner and all(lies_within(codes, groups(source).codes) for codes in inner)
        ]
        return max(around, key=lambda source: groups(source).size, default=None)

    @property
    def independent_groups(self) -> Grouping:
        size = self.design.size
        return self.sources.groups(self.units) if self.units else Grouping(np.arange(size), size)

    @property
    def errors(self) -> str:
        """Where the errors of the fixed terms come from."""
        return "model" if not self.has_sandwich else "sites" if self.spreads else "sandwich"

    @property
    def sandwich_units(self) -> Grouping | Spreads | None:
        return (self.spreads or self.independent_groups) if self.has_sandwich else None

    @property
    def allowances(self) -> list[Finding]:
        """What the errors allow for, beyond the declared model."""
        overlap = self.design.conditions.overlap
        return [*self.remedies, *findings({"shared training rows": overlap})]

    @property
    def doubts(self) -> list[Finding]:
        """What could change a verdict, and is warned of."""
        is_unsettled = self.random and not self.model_fit.bounded.converged
        return findings({"variances unconverged": is_unsettled})

    @cached_property
    def sandwich_obstacle(self) -> str | None:
        """Why the errors cannot come from the data; None if they can."""
        spec, units = self.model_fit.spec, self.independent_groups
        if self.random and self.units is None:
            names = listing([source_label(source.name) for source in self.random])
            return f"the random terms {names} are crossed, so no groups of rows are independent"
        if self.units and units.size < FEWEST_UNITS:
            return (
                f"{source_label(self.units.name)} has {units.size} groups, which are too few "
                f"units; it needs {FEWEST_UNITS}, and better 20"
            )
        return size_obstacle(spec, units) if spec.df else "the model leaves no residuals"

    @cached_property
    def is_finite(self) -> Array:
        """Which rows lie in no level or fixed block that is at its family's bound throughout."""
        whole = (s for s in self.fixed if s.kind == BLOCK or len(s.axes or ()) == 1)
        return ~in_group_at_bound(self.data.family, self.data.y, map(self.sources.groups, whole))

    @property
    def has_finite_cells(self) -> bool:
        """Whether no cell is at its family's bound, but those of a whole level that is."""
        if self.data.family is NORMAL:
            return True
        return not (self.model_fit.dispersion.is_at_bound & self.is_finite).any()

    @cached_property
    def weighs_margins(self) -> bool:
        """Whether the tests are of type II, and the means weigh the cells by their margins.

        Equal weights would let a cell with next to no data take most of the precision.
        """
        if self.ss_type != "auto":
            return self.ss_type == 2
        terms = [t for t in maximal([s.axes for s in self.fixed if s.axes]) if t[1:]]
        for term in () if self.squares.is_balanced else terms:
            counts = np.bincount(self.design.groups_of(self.design.name(term)).codes)
            if counts.min() < min(_THIN_ROWS, _THIN_SHARE * counts.mean()):
                return True
            if self.design.n_missing and len(counts) < count_cells(self.design, term):
                return True
        return bool(terms) and not self.has_finite_cells

    def grid(self, asked: Axes, *, only_seen: bool = False, listed: bool = False) -> Grid:
        """Return the cells over which the means of some factors average."""
        # A proportion counts by its trials. A level at a bound would take every average there.
        weights = self.design.weights
        trials = weights / weights.min() if self.data.family.bounds else 1
        return Grid(
            self.design,
            asked,
            only_seen=only_seen,
            listed=listed,
            by_margins=self.weighs_margins,
            counts=self.is_finite * trials,
        )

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
        covariates = standardise(model.covariates)[0]
        return grid.on_fixed(terms, blocks, covariates, self.sources.slopes.values())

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
