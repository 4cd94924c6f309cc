"""Sums of squares from nested least-squares fits."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping
from skadditive._data.design import Observations
from skadditive._experiments.sources import Source, Sources
from skadditive._linear.additive.contrast_columns import ContrastColumns
from skadditive._linear.inference.hypotheses import Gain, Leftover, compare
from skadditive._typing import Array, Axes


class Squares:
    """Fits any set of sources to one response, each set once."""

    def __init__(self, data: Observations, sources: Sources) -> None:
        self._data, self._sources = data, sources
        self._fits: dict[frozenset[Source], Leftover] = {}

    def left_by(self, sources: Iterable[Source], slopes: Sequence[Grouping] = ()) -> Leftover:
        key = frozenset(sources)
        if not slopes and key in self._fits:
            return self._fits[key]
        model = self._sources.model(key, slopes)
        residuals = model.residuals(self._data.values)[0]
        left = Leftover(float(residuals @ residuals), model.df, residuals)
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
            return compare(Leftover(*without), Leftover(*within))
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
