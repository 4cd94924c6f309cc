"""The sources of variation in an experiment, and their sums of squares."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.centring import standardise
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping, group_rows, lies_within
from skadditive._data.design import Design, Observations
from skadditive._data.roles import linked_groups
from skadditive._data.terms import closure
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.additive.projections import ContrastColumns
from skadditive._linear.inference.hypotheses import Gain, ResidualSum, compare
from skadditive._results import factor_label
from skadditive._typing import Array, Axes, Term

BLOCK, COVARIATE, TREATMENT = "block", "covariate", "treatment"


class Source(NamedTuple):
    """A row of the analysis of variance. A term of the treatments has its axes."""

    name: Hashable
    kind: str = TREATMENT
    axes: Axes | None = None


# All that the cells of the treatments explain beyond the model.
REMAINDER = Source("remainder")


class OwnSlopes(NamedTuple):
    """The slope of each level of a treatment on a covariate."""

    covariate: Hashable
    factor: Hashable
    pvalue: float  # that they are all the same
    slopes: dict[Any, float]  # by level, for one unit of the covariate


class Sources:
    """The blocks, coarsest first, the covariates, and the treatments of a model.

    Each of the `slopes` is a covariate and some treatments, whose cells have their own slope on it.
    """

    def __init__(
        self, model: AdditiveModel, has_remainder: bool = False, slopes: Sequence[Term] = ()
    ) -> None:
        self.design = design = model.design
        self.treatment_model = model
        self._groups: dict[Source, Grouping] = {}
        self.blocks = [Source(term, BLOCK) for term in design.blocks]
        self.blocks.sort(key=lambda block: self.groups(block).size)
        self.covariates = [Source((name,), COVARIATE) for name in design.conditions.covariates]
        self.slopes = {Source(term, COVARIATE): self.slope_columns(term) for term in slopes}
        terms = [Source(design.name(term), TREATMENT, term) for term in model.terms]
        self.implied = [source for source in terms if self._is_implied(source)]
        terms = [s for s in terms if s not in self.implied and not self._is_residual(s)]
        self.linked: dict[Hashable, Term] = {}  # the factors behind the name of each link
        self.links = self._links(terms)
        self.treatments = sorted([*self.links, *terms], key=lambda s: len(s.name))  # type: ignore[arg-type]
        if has_remainder:
            self._groups[REMAINDER] = group_rows(design.codes)
            self.treatments.append(REMAINDER)
        self.all = [*self.blocks, *self.covariates, *self.treatments, *self.slopes]

    def slope_columns(self, term: Term) -> Grouping:
        """Give each cell a slope, centred so that the cells meet at the covariate's mean."""
        (values,), _, _ = standardise(self.design.conditions.covariates[term[0]][None])
        return self.design.groups_of(term[1:])._replace(regressor=values)

    def groups(self, source: Source) -> Grouping:
        if source not in self._groups:
            assert isinstance(source.name, tuple)
            if source.kind == COVARIATE:
                values = self.design.conditions.covariates[source.name[0]]
                cells = self.design.groups_of(source.name[1:]).codes
                codes = np.array([np.unique(values, return_inverse=True)[1], cells])
                self._groups[source] = group_rows(codes)
            else:
                self._groups[source] = self.design.groups_of(source.name)
        return self._groups[source]

    def is_sampled(self, source: Source) -> bool:
        """Tell whether a term has a column that was declared random."""
        names = source.name if isinstance(source.name, tuple) else ()
        return any(name in self.design.conditions.random for name in names)

    def contains(self, outer: Source, inner: Source) -> bool:
        """Tell whether `inner` is marginal to `outer`, and so is never adjusted for it."""
        if outer == inner:
            return False
        if outer.kind == COVARIATE:
            return inner.kind == COVARIATE and set(inner.name) < set(outer.name)  # type: ignore[call-overload]
        if outer.axes and inner.axes:
            if (is_part := set(inner.axes) <= set(outer.axes)) or not self.design.n_missing:
                return is_part
        elif inner.kind != TREATMENT and not self._precedence(outer):
            return False
        fine, coarse = self.groups(outer), self.groups(inner)
        is_finer = (fine.size, self._precedence(outer)) > (coarse.size, self._precedence(inner))
        return is_finer and lies_within(fine.codes, coarse.codes)

    def beside(self, source: Source) -> list[Source]:
        """List the other sources that do not contain one."""
        numbers: Iterable[int] = range(len(self.all))
        if source.axes:  # only a term that determines all its factors can contain it
            numbers = np.flatnonzero(self._determined[:, source.axes].all(axis=1)).tolist()
        others = list(self.all)
        for number in sorted(numbers, reverse=True):
            if others[number] == source or self.contains(others[number], source):
                del others[number]
        return others

    @cached_property
    def _determined(self) -> Array:
        """Mark, as (sources, factors), the factors that may be constant in a source's groups."""
        design, marks = self.design, np.ones((len(self.all), self.design.ndim), dtype=bool)
        cells = design.codes[:, design.cell_starts]
        for row, source in zip(marks, self.all, strict=True):
            if source.axes and design.n_missing:
                groups = self.groups(source)
                codes, examples = groups.codes[design.cell_starts], np.empty(groups.size, dtype=int)
                examples[codes] = np.arange(len(codes))
                row[:] = (cells.take(examples[codes], axis=1) == cells).all(axis=1)
            elif source.axes:
                row[:] = [axis in source.axes for axis in range(design.ndim)]
        return marks

    def model(self, sources: Iterable[Source], slopes: Sequence[Grouping] = ()) -> AdditiveModel:
        """Return the least-squares model of some sources."""
        chosen, design = set(sources), self.design
        covariates = design.conditions.covariates.items()
        conditions = replace(
            design.conditions,
            block_terms=tuple(t for t in design.blocks if Source(t, BLOCK) in chosen),
            covariates={n: v for n, v in covariates if Source((n,), COVARIATE) in chosen},
        )
        others = [self.groups(s) for s in (*self.links, REMAINDER) if s in chosen]
        others += [columns for source, columns in self.slopes.items() if source in chosen]
        terms = closure(source.axes for source in chosen if source.axes)
        is_whole = chosen.issuperset([*self.blocks, *self.covariates])
        if is_whole and terms == self.treatment_model.terms and not others and not slopes:
            return self.treatment_model  # which may be factorised already
        design = design if is_whole else replace(design, conditions=conditions)
        return AdditiveModel(design, terms, [*others, *slopes])

    def _precedence(self, source: Source) -> int:
        """Of two sources with the same groups, the later one is the error of the other."""
        return 2 + self.blocks.index(source) if source.kind == BLOCK else self.is_sampled(source)

    def _is_implied(self, source: Source) -> bool:
        """Tell whether an interaction has no more cells than a part of it, as under nesting."""
        axes, design = source.axes or (), self.design
        if len(axes) < 2 or not design.n_missing:
            return False
        parts = (Source(design.name(t), TREATMENT, t) for t in combinations(axes, len(axes) - 1))
        return any(self.groups(part).size == self.groups(source).size for part in parts)

    def _is_residual(self, source: Source) -> bool:
        return self.is_sampled(source) and self.groups(source).size == self.design.size

    def _links(self, terms: list[Source]) -> list[Source]:
        """Give a row to the groups into which disconnected factors fall, as a control's is one.

        Each factor is adjusted for the other, so neither would show the groups' difference.
        """
        design, links = self.design, []
        mains = [s for s in terms if len(s.axes or ()) == 1 and not self.is_sampled(s)]
        known = [self.groups(s) for s in mains] if design.n_missing else []
        for axes, groups in _disconnected(design, [s.axes[0] for s in mains if s.axes]):
            if any(g.size == groups.size and lies_within(g.codes, groups.codes) for g in known):
                continue
            name = "/".join(map(factor_label, design.name(tuple(axes)))) + " groups"
            self.linked[name] = design.name(tuple(axes))
            crossed = (s for s in terms if set(s.axes or ()) & set(axes))
            rests = (tuple(a for a in s.axes or () if a not in axes) for s in crossed)
            for rest in dict.fromkeys(rests):
                links.append(Source((name, *design.name(rest))))
                self._groups[links[-1]] = group_rows(
                    np.array([groups.codes, *design.codes[list(rest)]])
                )
        return links


def _disconnected(design: Design, axes: list[int]) -> list[tuple[list[int], Grouping]]:
    """List each partition into which pairs of factors fall, with all the factors that share it."""
    found: dict[bytes, tuple[set[int], Grouping]] = {}
    for a, b in combinations(axes, 2) if design.n_missing else ():
        groups = linked_groups(design.codes[a], design.codes[b])
        if groups.size > 1:
            found.setdefault(groups.codes.tobytes(), (set(), groups))[0].update((a, b))
    return [(sorted(members), groups) for members, groups in found.values()]


def residual_sum(model: AdditiveModel, y: Array) -> ResidualSum:
    """Return what least squares leaves of one response."""
    (residuals,) = model.residuals(y[None])
    return ResidualSum(float(residuals @ residuals), model.df, residuals)


class Squares:
    """Fits any set of sources to one response, each set once."""

    def __init__(self, data: Observations, sources: Sources) -> None:
        self._data, self._sources = data, sources
        self._fits: dict[frozenset[Source], ResidualSum] = {}

    def left_by(self, sources: Iterable[Source], slopes: Sequence[Grouping] = ()) -> ResidualSum:
        key = frozenset(sources)
        if not slopes and key in self._fits:
            return self._fits[key]
        model = self._sources.model(key, slopes)
        left = residual_sum(model, self._data.y)
        return left if slopes else self._fits.setdefault(key, left)

    def gain_of(self, source: Source, adjusters: Sequence[Source]) -> Gain:
        """Return what a source explains beyond some others."""
        if source.axes in self.orthogonal:
            return self.orthogonal[source.axes]
        if source.axes and (absent := self._absent_terms(adjusters)):
            columns, coefficients = self._all_terms
            without = columns.cost_of(absent, coefficients)
            absent.remove(source.axes)
            within = columns.cost_of(absent, coefficients) if absent else (0.0, 0)
            return compare(ResidualSum(*without), ResidualSum(*within))
        return compare(self.left_by(adjusters), self.left_by([*adjusters, source]))

    def _absent_terms(self, adjusters: Sequence[Source]) -> list[Axes]:
        """List the terms that some sources lack, if the fit of all terms can stand for theirs."""
        sources = self._sources
        if not self._has_many_terms:
            return []
        held = {source.axes for source in adjusters}
        others = [source for source in adjusters if not source.axes]
        is_plain = others == [*sources.blocks, *sources.covariates] and not sources.slopes
        return [term for term in sources.treatment_model.terms if term not in held and is_plain]

    @cached_property
    def _has_many_terms(self) -> bool:
        sources = self._sources
        is_plain = self._data.family is NORMAL and not sources.links and not sources.implied
        return is_plain and sources.treatment_model.contrast_columns is not None

    @cached_property
    def _all_terms(self) -> tuple[ContrastColumns, Array]:
        model = self._sources.treatment_model
        assert model.contrast_columns is not None
        values = model.weigh(self._data.values)
        return model.contrast_columns, model.contrast_columns.coefficients(values)[0]

    @cached_property
    def is_balanced(self) -> bool:
        """Whether every cell has as many rows, all of one weight, and there is no covariate."""
        design = self._sources.design
        is_weighted = design.conditions.weights is not None or self._data.family is not NORMAL
        is_even = not design.n_missing and not np.ptp(design.cell_counts)
        return is_even and not is_weighted and not design.conditions.covariates

    @cached_property
    def orthogonal(self) -> dict[Axes, Gain]:
        """The terms of a balanced factorial that the blocks do not touch, all from one pass."""
        data, design = self._data, self._sources.design
        if not self.is_balanced or min(design.shape) < 2:
            return {}
        rng, probe = np.random.default_rng(0), np.zeros(design.size)
        for groups in design.blocks.values():
            probe += rng.standard_normal(groups.size)[groups.codes]
        sums = design.cell_sums(np.array([data.y, probe])).reshape(2, *design.shape)
        squares, overlaps = _squares_by_term(sums) * (prod(design.shape) / design.size)
        found = {}
        for axes in (source.axes for source in self._sources.treatments if source.axes):
            index = tuple(int(axis in axes) for axis in range(design.ndim))
            if overlaps[index] < 1e-18:
                found[axes] = Gain(float(squares[index]), prod(design.shape[a] - 1 for a in axes))
        return found


def _squares_by_term(tables: Array) -> Array:
    """Split each table's squares into a 2 x ... x 2 array, whose index marks a term's factors."""
    for axis in range(1, tables.ndim):
        # A reflection takes the mean to the first place, and contrasts to all the others.
        tables = np.moveaxis(tables, axis, -1)
        root = tables.shape[-1] ** 0.5
        total = tables.sum(axis=-1, keepdims=True) / root
        contrasts = tables[..., 1:] - (total + tables[..., :1]) / (root + 1)
        tables = np.moveaxis(np.concatenate([total, contrasts], axis=-1), -1, axis)
    tables = tables**2
    for axis in range(1, tables.ndim):
        tables = np.add.reduceat(tables, [0, 1], axis=axis)
    return tables
