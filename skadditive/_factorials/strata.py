"""A factorial's strata, and the one pass that estimates the effects of a balanced design.

A stratum is a kind of unit: single runs, or the groups of a random block term. An effect belongs to
the coarsest units within which its contrast is constant, and is judged by their error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skadditive._arrays.least_squares import Grouping, lies_within
from skadditive._data.design import Design
from skadditive._factorials.columns import TOLERANCE
from skadditive._factorials.contrasts import CURVATURE, Contrasts
from skadditive._factorials.random_blocks import without_blocks
from skadditive._typing import Array, Axes, Term

FEW_DF = 3  # with fewer, a t test finds next to nothing
PURE_ERROR, RESIDUAL_ERROR, MIXED_ERROR = "pure error", "the residual", "the mixed model"
SANDWICH_ERROR = "the sandwich"

TermsByStratum = Mapping[Term, Sequence[Axes]]  # the terms of each stratum, by its `plots`


@dataclass(frozen=True)
class Stratum:
    """The effects that vary between the same units, single runs or plots, and their error."""

    terms: Sequence[Axes]
    effects: Array
    spreads: Array  # the standard errors over `sigma`
    correlation: Array | None = None  # None if the effects are independent
    plots: Term = ()  # the block term that marks its units; empty for single runs
    sigma: float = np.nan
    df: float = 0  # zero if the effects themselves must give the error
    source: str = PURE_ERROR
    own_df: Array | None = None  # of each effect, where they differ; `df` is then the first one's

    def with_error(self, squares: float, df: int, source: str = PURE_ERROR) -> "Stratum":
        """Give it the error of a sum of squares."""
        return replace(self, sigma=np.sqrt(squares / df) if df else np.nan, df=df, source=source)

    @property
    def each_df(self) -> Array:
        return np.full(len(self.terms), self.df) if self.own_df is None else self.own_df


def stratum_of(design: Design, contrasts: Contrasts, term: Axes, random: Sequence[Term]) -> Term:
    """Return the coarsest block term within which a contrast is constant, or () for single runs."""
    for block, groups in sorted(design.blocks.items(), key=lambda item: item[1].size):
        # A fixed block that confounds a term at the corners takes it, whatever the centre shows.
        rows = slice(None) if block in random or term == CURVATURE else ~contrasts.is_centre
        column, codes = contrasts.column(term)[rows], groups.codes[rows]
        examples = np.empty(groups.size)
        examples[codes] = column
        if np.abs(column - examples[codes]).max() < TOLERANCE:
            return block
    return ()


def is_balanced(design: Design, contrasts: Contrasts, members: TermsByStratum) -> bool:
    """Tell whether the effects are orthogonal, and each draws on one stratum's error alone."""
    conditions, blocks = design.conditions, design.blocks
    if not contrasts.is_orthogonal or conditions.covariates or conditions.weights is not None:
        return False
    if random := [blocks[plots] for plots in members if plots]:
        if not contrasts.is_regular or any(np.ptp(np.bincount(g.codes)) for g in random):
            return False
        probe = np.random.default_rng(0).standard_normal(design.size)
        # Nested or evenly crossed groups can be averaged in either order.
        for a, b in product(random, blocks.values()):
            if not np.allclose(_smooth(a, _smooth(b, probe)), _smooth(b, _smooth(a, probe))):
                return False
    return all(
        np.abs(_smooth(blocks[block], contrasts.column(term))).max() < TOLERANCE
        for plots, terms in members.items()
        for block in _outer_blocks(design, plots)
        for term in terms
    )


def _outer_blocks(design: Design, plots: Term) -> list[Term]:
    """List the block terms that do not lie within a stratum's units."""
    return [
        block
        for block, groups in design.blocks.items()
        if not plots or not lies_within(groups.codes, design.blocks[plots].codes)
    ]


def _smooth(groups: Grouping, values: Array) -> Array:
    """Replace each value by the mean of its group."""
    return (np.bincount(groups.codes, values) / np.bincount(groups.codes))[groups.codes]


def balanced_stratum(
    design: Design, y: Array, contrasts: Contrasts, terms: Sequence[Axes], plots: Term
) -> Stratum:
    """Fit one column x at a time, so that a huge design needs no matrix: 2 x'y / x'x.

    The error is that of the mixed model, which here is a mean square: what the stratum's units
    add to the treatments and the outer blocks.
    """
    by_size = np.argsort(y)  # an order that the labels have no part in
    ordered = (contrasts.column(term)[by_size] for term in terms)
    products, squares = np.transpose([(x @ y[by_size], x @ x) for x in ordered])
    stratum = Stratum(terms, 2 * products / squares, 2 / np.sqrt(squares), plots=plots)
    if not design.has_replicates:
        return stratum
    inner = set(design.blocks) - set(_outer_blocks(design, plots))
    around = without_blocks(design, inner).saturated
    residuals, df = around.residuals(y[None])[0], around.df
    if plots:
        residuals = _smooth(design.blocks[plots], residuals)
        df -= without_blocks(design, inner - {plots}).saturated.df
    return stratum.with_error(float(residuals @ residuals), df)


def has_error(stratum: Stratum) -> bool:
    """Tell whether a stratum has an error, or enough effects for Lenth's method."""
    return stratum.df > 0 or len(stratum.terms) >= 3
