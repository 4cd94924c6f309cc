"""The terms that a surface's runs support, their choice and their tests.

Each degree has one `LinearFit`. The coefficients are rows of L on it, and a line of the table is
the test that some columns add nothing to others. The sums of squares are those of least squares.
They give the F ratios only where nothing is random and the errors are the model's.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations_with_replacement, pairwise
from math import comb, log
from typing import NamedTuple

import numpy as np

from skadditive._arrays.least_squares import Grouping, Regressors, group_rows
from skadditive._data.design import Design
from skadditive._experiments.anova_result import RESIDUAL, Line
from skadditive._experiments.squares import Sources, Squares, residual_sum
from skadditive._factorials.contrasts import TOLERANCE
from skadditive._factorials.polynomials import monomials
from skadditive._factorials.random_blocks import (
    Errors,
    fit_mixed,
    generalise,
    whole_plot_settings,
)
from skadditive._findings import Finding
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.inference import hypotheses
from skadditive._linear.inference.estimates import LinearEstimates, depends_on_unknown, f_test
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import ResidualSum, WaldTest, compare
from skadditive._results import degree_label, format_value, listing, term_label
from skadditive._typing import Array, Axes

_BEAM = 12  # models kept of each size, and extensions kept of each model
_SIGNAL_TO_NOISE = np.logspace(1.5, 10, 18)  # the values of Zellner's g, equally likely
_ODDS_OF_NOTHING = 2.0  # against any other number of active factors
_RIVAL_ODDS = 10.0  # a model that is less far behind the best is not ruled out

Model = frozenset[int]

LACK_OF_FIT, _PURE_ERROR = "lack of fit", "pure error"
LACK_BETWEEN = f"{LACK_OF_FIT} between plots"
_NOISIER = 0.1  # the level at which the other runs are taken for noisier than the centre


class Degree(NamedTuple):
    """The terms up to one degree."""

    terms: list[Axes]  # without the intercept
    estimators: Array  # (terms, runs), on weighted values
    basis: Array  # (terms, runs), orthonormal in what the conditions leave of weighted values
    left: ResidualSum


def straight_axes(design: Design) -> Axes:
    """Return the factors of two levels, which get no powers, if others can show a curve."""
    return tuple(axis for axis, size in enumerate(design.shape) if size == 2 < max(design.shape))


def fit_orders(
    model: AdditiveModel, points: Array, values: Array, orders: Iterable[list[Axes]]
) -> tuple[list[Degree], list[Axes]]:
    """Fit the intercept, and add the terms of each order as far as the design allows.

    Return also the terms that could not be estimated, at the order where that ended.
    """
    y = model.residuals(values)[0]
    nothing = np.empty((0, len(y)))
    fits = [Degree([], nothing, nothing, ResidualSum(float(y @ y), model.df))]
    for added in filter(None, orders):
        terms = [*fits[-1].terms, *added]
        columns = model.weigh(monomials(terms, points))
        lengths = np.linalg.norm(columns, axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        # Unit columns = left @ diag(sizes) @ right, after the blocks and covariates are taken out.
        left, sizes, right = np.linalg.svd(model.project(columns / lengths), full_matrices=False)
        if (rank := int((sizes > TOLERANCE).sum())) < len(terms):
            # A coefficient can be estimated only if its unit vector lies in the row space.
            is_lost = np.sum(left[:, :rank] ** 2, axis=1) < 1 - TOLERANCE
            return fits, [term for term, flag in zip(terms, is_lost, strict=True) if flag]
        residuals = y - right @ y @ right
        estimators = left / sizes @ right / lengths
        fits.append(
            Degree(
                terms, estimators, right, ResidualSum(float(residuals @ residuals), model.df - rank)
            )
        )
    return fits, []


def variance_inflation(model: AdditiveModel, points: Array, fit: Degree) -> Array:
    """Return how many times the other terms multiply the variance of each coefficient."""
    columns = model.residuals(monomials(fit.terms, points))
    return np.sum(fit.estimators**2, axis=1) * np.sum(columns**2, axis=1)


def all_estimators(model: AdditiveModel, points: Array, fit: Degree) -> Array:
    """Return the estimators of the intercept and the coefficients, on weighted values."""
    conditions = model.regressors.matrix.T.toarray()  # (blocks and covariates, runs)
    # The intercept is the average block's level, less the terms' own averages times their
    # coefficients. That level lies in the span of the conditions, so it is independent of them.
    levels = model.effects(np.r_[conditions, monomials(fit.terms, points)])[()].ravel()
    level = np.linalg.lstsq(model.weigh(conditions), levels[: len(conditions)], rcond=1e-9)[0]
    return np.vstack([level - levels[len(conditions) :] @ fit.estimators, fit.estimators])


class Selection(NamedTuple):
    """The likeliest terms, and the likeliest other ones if the runs leave a doubt."""

    terms: list[Axes]
    rival: list[Axes] | None


def select_terms(model: AdditiveModel, points: Array, values: Array) -> Selection:
    """Find the terms of the most probable model that cannot be spared.

    Each square and product comes with its factors' slopes, and the coefficients have Zellner's
    g-prior. Each number of active factors is equally likely, and so is each number of
    second-order terms among them, which charges a model for the many others of its size that
    could have fitted by chance.
    """
    count = points.shape[1]
    terms: list[Axes] = [(a,) for a in range(count)]
    terms += combinations_with_replacement(range(count), 2)
    columns, y = model.residuals(monomials(terms, points)), model.residuals(values)[0]
    if not y.any():
        return Selection([], None)
    columns /= np.maximum(np.linalg.norm(model.weigh(monomials(terms, points)), axis=1), 1)[:, None]
    y = y / np.linalg.norm(y)
    # (terms, 3): the columns that enter with each term, its two slopes and then itself.
    steps = np.array([(term[0], term[-1], number) for number, term in enumerate(terms)])

    slopes = frozenset(range(count))
    scores: dict[Model, float] = {}
    by_size: dict[int, dict[Model, float]] = defaultdict(dict, {0: {frozenset(): 1.0}})
    for size in range(model.df - 1):  # two degrees of freedom stay for the error
        if not (found := by_size[size]):
            continue
        ranking = _log_evidence(np.array([*found.values()]), size, model.df)
        ranking += [_log_prior(count, len(chosen & slopes), size) for chosen in found]
        candidates = list(found)
        for place in np.argsort(-ranking, kind="stable")[:_BEAM]:
            scores[candidates[place]] = float(ranking[place])
            for larger, squares in _extensions(candidates[place], steps, columns, y):
                by_size[len(larger)][larger] = squares

    best, *others = sorted(scores, key=lambda chosen: -scores[chosen])
    likely = [best, *(m for m in others if scores[best] - scores[m] < log(_RIVAL_ODDS))]
    # Of many null terms one often helps a little, so a term stays only if the runs insist on it.
    kept = best
    while smaller := [m for m in likely if m < kept and len(kept - m) <= 2]:
        kept = smaller[0]
    rivals = [m for m in likely if m != kept and (m == best or not m > kept)]
    return Selection(_listed(kept, terms), _listed(rivals[0], terms) if rivals else None)


def _listed(chosen: Model, terms: Sequence[Axes]) -> list[Axes]:
    return [terms[number] for number in sorted(chosen)]


def _log_evidence(unexplained: Array, size: int, df: int) -> Array:
    g = _SIGNAL_TO_NOISE
    each = (df - size) / 2 * np.log1p(g) - df / 2 * np.log1p(g * unexplained[:, None])
    return np.logaddexp.reduce(each, axis=1)


@cache
def _log_prior(count: int, active: int, size: int) -> float:
    possible = comb(active + 1, 2)
    ways = comb(count, active) * (possible + 1) * comb(possible, size - active)
    return -log(ways) if size else log(_ODDS_OF_NOTHING)


def _extensions(
    chosen: Model, steps: Array, columns: Array, y: Array
) -> Iterator[tuple[Model, float]]:
    """Yield the best models that add one term and its slopes, with their residual squares."""
    basis = np.linalg.qr(columns[list(chosen)].T)[0]
    columns, y = columns - columns @ basis @ basis.T, y - y @ basis @ basis.T
    added, residuals = columns[steps], np.tile(y, (len(steps), 1))
    ranks = np.zeros(len(steps), dtype=int)
    for place in range(steps.shape[1]):
        lengths = np.linalg.norm(added[:, place], axis=1, keepdims=True)
        unit = added[:, place] / np.where(lengths > TOLERANCE, lengths, np.inf)
        residuals -= np.sum(residuals * unit, axis=1, keepdims=True) * unit
        added -= (added @ unit[:, :, None]) * unit[:, None]
        ranks += lengths[:, 0] > TOLERANCE
    squares = np.sum(residuals**2, axis=1)
    for rank in 1, 2, 3:
        rows = np.flatnonzero(ranks == rank)
        for row in rows[np.argsort(squares[rows], kind="stable")[:_BEAM]]:
            if len(larger := chosen.union(steps[row].tolist())) == len(chosen) + rank:
                yield larger, float(squares[row])


@dataclass(frozen=True)
class SurfaceTests:
    """Fits the polynomial of any degree beside the random block terms, if there are any."""

    errors: Errors
    model: AdditiveModel  # of the fixed blocks and the covariates
    points: Array  # (runs, factors), coded
    y: Array  # standardised
    rounding: float  # a sum of squares that is no more than this is nothing
    _fits: dict[int, LinearFit] = field(default_factory=dict)

    def _columns(self, degree: Degree, groupings: Sequence[Grouping] = ()) -> Regressors:
        given = self.model.regressors
        columns = np.r_[given.columns, self.model.weigh(degree.basis, -0.5)]
        return Regressors([*given.groupings, *groupings], columns)

    def _fit(self, degree: Degree) -> LinearFit:
        if (key := len(degree.terms)) not in self._fits:
            self._fits[key] = fit_mixed(self.errors, self._columns(degree), self.y)
        return self._fits[key]

    def has_errors(self, degree: Degree) -> bool:
        """Tell whether the runs give every variance of a random term that the coefficients need."""
        if not self.errors.random:
            return True
        fit, estimators = self._fit(degree), all_estimators(self.model, self.points, degree)
        loads = np.array([np.sum(sums**2, axis=0) for sums in fit.spec.sums(estimators.T)]).T
        return not depends_on_unknown(loads, fit.unknown).any()

    def pvalue(self, degree: Degree, lower: Degree) -> float:
        """Test what a degree adds to a lower one, at its own variances."""
        gain, left = compare(lower.left, degree.left), degree.left
        if not left.df or gain.squares <= self.rounding:
            return 1.0
        if (self.errors.random or self.errors.units) and left.deviance > self.rounding:
            return _test(self._fit(degree), self._columns(lower), self._columns(degree)).pvalue
        return f_test(*gain, max(left.deviance / left.df, 1e-100), left.df).pvalue

    def coefficients(self, degree: Degree) -> LinearEstimates:
        """Estimate the intercept and the coefficients, unless they rest on an unknown variance."""
        fit = self._fit(degree)
        if not self.has_errors(degree):
            flags = zip(self.errors.random, fit.is_estimated, strict=False)
            names = [term_label(term) for term, is_known in flags if not is_known]
            raise ValueError(
                f"The surface of degree {len(degree.terms[-1])} leaves nothing from which to "
                f"estimate the variance between the groups of {listing(names)}, so it has no "
                "measure of error. Add more whole plots or groups, drop a block from random, or "
                "lower the degree. anova and factorial_effects can test what varies within groups."
            )
        return generalise(fit, all_estimators(self.model, self.points, degree))

    def lines(self, degrees: Sequence[Degree]) -> Iterator[Line]:
        """List the sequential sums of squares, with the random terms after the polynomial."""
        design, random, top = self.errors.data.design, self.errors.random, degrees[-1]
        # The fixed blocks, the coarsest first, and then the covariates. They are not tested.
        sources = Sources(self.model)
        squares = Squares(replace(self.errors.data, values=self.y[None]), sources)
        for count, source in enumerate(sources.all):
            yield Line(source.name, *squares.gain_of(source, sources.all[:count]), None)

        fit = self._fit(top)
        for order, (lower, upper) in enumerate(pairwise(degrees), start=1):
            line = Line(degree_label(order), *compare(lower.left, upper.left))
            yield self._tested(line, fit, self._columns(lower), self._columns(upper))
        left = [ResidualSum(*fit.left_within(fit.spec.random[:n])) for n in range(len(random) + 1)]
        for term, pair in zip(random, pairwise(left), strict=True):
            yield Line(term, *compare(*pair), None)
        yield from self._lack_between(top)
        yield Line(RESIDUAL, left[-1].deviance, left[-1].df)
        saturated = AdditiveModel(design, ()).saturated
        if design.has_replicates and 0 < saturated.df < left[-1].df:
            pure = residual_sum(saturated, self.y)
            lack = Line(LACK_OF_FIT, *compare(left[-1], pure), _PURE_ERROR)
            if self.errors.units:
                large = self._columns(top, [group_rows(design.codes)])
                test = _test(fit_mixed(self.errors, large, self.y), self._columns(top), large)
                lack = lack._replace(test=test)
            yield lack
            pure = self._off_centre_error(saturated) or pure
            yield Line(_PURE_ERROR, pure.deviance, pure.df, None)

    def _tested(self, line: Line, fit: LinearFit, small: Regressors, large: Regressors) -> Line:
        """Give a line its test beside random terms, and name the errors that its contrasts meet."""
        if not self.errors.random:
            return line._replace(test=_test(fit, small, large)) if fit.units else line
        # A random contrast of the hypothesis meets a term if it has a sum in some of its groups.
        probe = large.matrix @ np.random.default_rng(0).standard_normal(large.matrix.shape[1])
        probe = NormalEquations(small, fit.spec.weights)((probe * fit.spec.roots)[None])[0]
        sums = zip(self.errors.random, fit.spec.sums(probe), strict=False)
        met = [t for t, total in sums if np.abs(total).max() > TOLERANCE * np.abs(probe).max()]
        return line._replace(
            error=met[-1] if met else RESIDUAL,
            multiples=dict.fromkeys([*met, RESIDUAL], 1),
            test=_test(fit, small, large),
        )

    def _off_centre_error(self, saturated: AdditiveModel) -> ResidualSum | None:
        """Return the pure error away from the centre, if it is clearly larger than at the centre.

        Lack of fit lies in those runs, so it would be judged by a variance that they do not have.
        """
        design, residuals = saturated.design, saturated.residuals(self.y[None])[0]
        is_centre = np.abs(self.points).max(axis=1) < TOLERANCE
        # Blocks take some df of the repeats, and the centre bears its share of that.
        repeats = design.size - len(design.cell_starts)
        df_centre = round((int(is_centre.sum()) - 1) * saturated.df / repeats)
        if not 0 < df_centre < saturated.df:
            return None
        others = ResidualSum(float(np.sum(residuals[~is_centre] ** 2)), saturated.df - df_centre)
        variance = max(float(np.sum(residuals[is_centre] ** 2)) / df_centre, 1e-100)
        pvalue = f_test(others.deviance, others.df, variance, df_centre).pvalue
        return others if pvalue < _NOISIER else None

    def _lack_between(self, degree: Degree) -> Iterator[Line]:
        """Test what the whole plots' settings add to the polynomial, if those settings recur."""
        settings = whole_plot_settings(self.errors)
        left = ResidualSum(*self._fit(degree).left_within(settings))
        if 0 < left.df < degree.left.df:
            small, large = self._columns(degree), self._columns(degree, settings)
            line = Line(LACK_BETWEEN, *compare(degree.left, left))
            line = self._tested(line, fit_mixed(self.errors, large, self.y), small, large)
            if line.test is not None and not np.isnan(line.test.pvalue):
                yield line

    def random_notes(self, degree: Degree, unit: float) -> Iterator[Finding]:
        """Record what is random, and how much it varies."""
        if not self.errors.random:
            return
        fit = self._fit(degree)
        names = [*map(term_label, self.errors.random), "single runs"]
        deviations = np.sqrt(fit.bounded.variances.values * fit.variance_units) * unit
        parts = zip(names, deviations, fit.is_estimated, strict=True)
        listed = ", ".join(f"{name} {format_value(v)}" for name, v, known in parts if known)
        yield Finding("generalised least squares", deviations=listed)


def _test(fit: LinearFit, small: Regressors, large: Regressors) -> WaldTest:
    added = hypotheses.Added(fit, small, large)
    test = hypotheses.test(fit, added)
    if test.df == 1 or not test.df_denominator % 1 or fit.unbounded is fit.bounded:
        return test
    # A joint test across strata is not exact, and a negative variance makes it reject too
    # often. So it must also hold with that variance at zero.
    return max(test, hypotheses.test(fit, added, is_bounded=True), key=lambda found: found.pvalue)
