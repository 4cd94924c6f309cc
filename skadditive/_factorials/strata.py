"""Strata, and their effects by least squares: within blocks, and between balanced whole plots."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skadditive._arrays.least_squares import Grouping, Regressors, lies_within
from skadditive._data.design import Design
from skadditive._data.nesting import linked_groups
from skadditive._factorials.columns import TOLERANCE, Span
from skadditive._factorials.contrasts import CURVATURE, Contrasts
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.additive.projections import NormalEquations
from skadditive._typing import Array, Axes, Term

PURE_ERROR, RESIDUAL_ERROR, MIXED_ERROR = "pure error", "the residual", "the mixed model"
SANDWICH_ERROR = "the sandwich"
_MAX_JOINT_EFFECTS = 1100  # a joint fit holds a dense matrix, and so do its null draws

Homes = Mapping[Term, Sequence[Axes]]  # the terms of each stratum, by its `plots`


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


def home_of(design: Design, contrasts: Contrasts, term: Axes, random: Sequence[Term]) -> Term:
    """Return the coarsest block term within which a contrast is constant, if there is one."""
    for block, groups in sorted(design.blocks.items(), key=lambda item: item[1].size):
        rows = slice(None) if block in random or term == CURVATURE else ~contrasts.is_centre
        column, codes = contrasts.column(term)[rows], groups.codes[rows]
        examples = np.empty(groups.size)
        examples[codes] = column
        if np.abs(column - examples[codes]).max() < TOLERANCE:
            return block
    return ()


def is_balanced(design: Design, contrasts: Contrasts, homes: Homes) -> bool:
    """Tell whether the effects are orthogonal, and each draws on one stratum's error alone."""
    conditions, blocks = design.conditions, design.blocks
    if not contrasts.is_orthogonal or conditions.covariates or conditions.weights is not None:
        return False
    if random := [blocks[term] for term in homes if term]:
        if not contrasts.is_regular or any(np.ptp(np.bincount(g.codes)) for g in random):
            return False
        probe = np.random.default_rng(0).standard_normal(design.size)
        # Nested or evenly crossed groups can be averaged in either order.
        for a, b in product(random, blocks.values()):
            if not np.allclose(_smooth(a, _smooth(b, probe)), _smooth(b, _smooth(a, probe))):
                return False
    return all(
        np.abs(_means(groups, contrasts.column(term))).max() < TOLERANCE
        for home, terms in homes.items()
        for groups in _beside(design, home)
        for term in terms
    )


def _beside(design: Design, home: Term) -> list[Grouping]:
    """List the blocks that do not lie within a stratum's units."""
    blocks = design.blocks
    return [g for g in blocks.values() if not home or not lies_within(g.codes, blocks[home].codes)]


def _means(groups: Grouping, values: Array) -> Array:
    return np.bincount(groups.codes, values) / np.bincount(groups.codes)


def _smooth(groups: Grouping, values: Array) -> Array:
    return _means(groups, values)[groups.codes]


def balanced_stratum(
    design: Design, y: Array, contrasts: Contrasts, terms: Sequence[Axes], home: Term
) -> Stratum:
    """Fit one column at a time, so that a large design needs no matrix.

    The errors are those of the mixed model, which here are the strata's mean squares.
    """
    by_size = np.argsort(y)  # an order that the labels have no part in
    ordered = (contrasts.column(term)[by_size] for term in terms)
    sums = [(column @ y[by_size], column @ column) for column in ordered]
    products, squares = np.reshape(sums, (-1, 2)).T
    stratum = Stratum(terms, 2 * products / squares, 2 / np.sqrt(squares), plots=home)
    if not home:
        return _with_pure_error(stratum, design, y)
    plots = design.blocks[home]
    for term, effect in zip(terms, stratum.effects, strict=True):
        y = y - effect / 2 * contrasts.column(term)
    rows = np.unique(plots.codes, return_index=True)[1]
    shared = (linked_groups(plots.codes, groups.codes) for groups in _beside(design, home))
    coarser = [Grouping(0 * rows, 1), *(Grouping(g.codes[rows], g.size) for g in shared)]
    project = NormalEquations(Regressors(coarser), np.ones(plots.size))
    left = np.sum(project(_means(plots, y)[None]) ** 2) * design.size / plots.size
    return stratum.with_error(float(left), project.df - len(terms))


def within_blocks(
    design: Design, y: Array, contrasts: Contrasts, terms: Sequence[Axes], nuisance: list[Array]
) -> Stratum:
    """Fit the effects of single runs together, beside fixed blocks."""
    model = AdditiveModel(design, ())
    fitted = least_squares(model, contrasts, nuisance, [(terms, None)])
    estimators = np.reshape([*fitted.values()], (-1, design.size))
    stratum = Stratum([*fitted], estimators @ model.weigh(y), *split(estimators @ estimators.T))
    return _with_pure_error(stratum, design, y)


def _with_pure_error(stratum: Stratum, design: Design, y: Array) -> Stratum:
    if not design.has_replicates:
        return stratum
    saturated = AdditiveModel(design, ()).saturated
    return stratum.with_error(float(np.sum(saturated.residuals(y[None]) ** 2)), saturated.df)


def least_squares(
    model: AdditiveModel,
    contrasts: Contrasts,
    nuisance: list[Array],
    steps: Sequence[tuple[Sequence[Axes], Grouping | None]],
) -> dict[Axes, Array]:
    """Return the estimator, on weighted runs, of each effect that earlier ones leave room for.

    Each step has some terms, and perhaps groups whose differences the later terms must not use.
    """
    if (count := sum(len(terms) for terms, _ in steps)) > _MAX_JOINT_EFFECTS:
        raise ValueError(
            f"The design is not balanced, and its {count:,} effects are past the limit of "
            f"{_MAX_JOINT_EFFECTS:,} for a joint fit. Use anova with a low order."
        )
    size = model.design.size
    span = Span(size, len(nuisance) + count + sum(g.size for _, g in steps if g is not None))
    kept: list[Array] = []

    def add(columns: Iterable[Array], only_new: bool = False) -> list[int]:
        """Keep the columns that are new, and return their numbers."""
        weighted, numbers = model.weigh(np.reshape([*columns], (-1, size))), []
        lengths = np.linalg.norm(weighted, axis=1)
        for number, column in enumerate(model.project(weighted) if len(weighted) else ()):
            if (new := span.add(column, lengths[number])) is not None:
                kept.append(new if only_new else column)
                numbers.append(number)
        return numbers

    add(nuisance)
    places: dict[Axes, int] = {}
    for terms, groups in steps:
        start = len(kept)
        places |= {terms[n]: p for p, n in enumerate(add(map(contrasts.column, terms)), start)}
        if groups is not None:
            add((1.0 * (groups.codes == group) for group in range(groups.size)), only_new=True)
    if not places:
        return {}
    estimators = 2 * np.linalg.pinv(np.transpose(kept))
    return {term: estimators[place] for term, place in places.items()}


def split(covariance: Array) -> tuple[Array, Array | None]:
    """Return the standard deviations, and the correlation if there is any."""
    spreads = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(spreads, spreads)
    return spreads, None if np.allclose(correlation, np.eye(len(spreads))) else correlation
