"""Tests for a product of free scores, and their closed-form tail.

Kuriki and Takemura (2001) give it as an alternating sum of beta tails. Neighbouring
beta tails differ by one elementary term, so the sum equals a polynomial in (1 - u)/u
times one such term, plus a multiple of the last beta tail. All cancellation is then
inside the polynomial, which is summed in as many decimal digits as it needs.

The term has the sum of squares d**2, D free parameters, and unit scores u on each axis. Noise of
variance s**2 inflates the first, so its true size is put at max(d**2 - D s**2, s**2). On an axis of
n levels, a score then has the variance s**2 (1 - 1/n - u**2) over that size.
"""

from collections.abc import Hashable, Iterator, Sequence
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from functools import lru_cache, reduce
from math import lgamma, log, pi, prod
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Options
from skadditive._arrays.centring import from_contrasts, to_contrasts
from skadditive._arrays.stacks import squared_singular_values
from skadditive._linear.additive.model import AdditiveModel
from skadditive._results import factor_label, level_label, listing
from skadditive._tucker.batch import core_squares, rank_one_vectors
from skadditive._tucker.tensors import free_parameters, peak_signs, resolve_ranks
from skadditive._typing import Array, Shape

# Outside its exact range, the formula agrees with simulation up to this tail.
_TRUSTED_TAIL = 0.2

TUCKER_STATISTICS = ("largest_core", "first_core", "mode", "fit")
# The bound treats the residual variance as known, which takes many df and a margin.
_LARGE_DF, _SAFETY = 200, 1.1

_ALPHA = 0.05
_FILLING_ROUNDS = 15


def likelihood_ratio_tail(u: Array, dimensions: Shape) -> Array:
    """Return P(U >= u) for normal noise of these dimensions; NaN where untrusted."""
    formula = _formula(dimensions)
    pvalues = np.where(u >= 1, 0.0, np.nan)
    trusted = (u >= formula.lowest) & (u < 1)
    pvalues[trusted] = np.minimum(np.exp(formula.log_tail(u[trusted])), 1)
    return pvalues


def likelihood_ratio_quantile(alpha: float, dimensions: Shape) -> float | None:
    """Return the u whose tail is `alpha`, or None if the formula is untrusted there."""
    formula = _formula(dimensions)

    def excess(u: float) -> float:
        return float(formula.log_tail(np.array([u]))[0]) - log(alpha)

    highest = 1 - 1e-15
    if excess(formula.lowest) < -1e-6:
        return None
    if excess(formula.lowest) <= 0:
        return formula.lowest
    if excess(highest) >= 0:
        return 1.0
    return optimize.brentq(excess, formula.lowest, highest, xtol=1e-15)


@lru_cache(maxsize=64)
def _formula(dimensions: Shape) -> "_Formula":
    return _Formula(sorted(size for size in dimensions if size > 1))


class _Formula:
    def __init__(self, dimensions: list[int]) -> None:
        k, half = len(dimensions), prod(dimensions) / 2
        a = self._a = (sum(dimensions) - k + 1) / 2
        b = self._b = half - a
        self._log_weight = (
            (k - 1) / 2 * log(pi) + lgamma(a) - sum(lgamma(q / 2) for q in dimensions)
        )
        self._log_step = lgamma(half) - lgamma(a) - lgamma(b + 1)
        self._context = Context(prec=40 + sum(dimensions[:-1]) * 2, Emin=MIN_EMIN, Emax=MAX_EMAX)
        with localcontext(self._context):
            pairings = _count_pairings([size - 1 for size in dimensions])
            self._polynomial = []
            weight, step, total = Decimal(1), Decimal(1), Decimal(1)
            for m, count in enumerate(pairings[1:], start=1):
                self._polynomial.append(total * step)
                weight /= -2 * Decimal(a - m)
                step *= Decimal(a - m) / Decimal(b + m)
                total += weight * count
            self._last = len(pairings) - 1
            self._last_sign = -1.0 if total < 0 else 1.0
            self._last_log_weight = self._log_weight + _log_size(total)
        self.lowest = self._find_lowest((2 * k - 2) / (3 * k - 2))

    def log_tail(self, u: Array) -> Array:
        a, b = self._a, self._b
        with localcontext(self._context):
            odds = np.array([Decimal(x) for x in (1 - u) / u], dtype=object)
            values = odds * 0 + self._polynomial[-1]
            for coefficient in self._polynomial[-2::-1]:
                values = values * odds + coefficient
            signs = np.array([1.0 if value > 0 else -1.0 for value in values])
            logs = np.array([_log_size(value) for value in values])
        logs += self._log_weight + self._log_step + (a - 1) * np.log(u) + b * np.log1p(-u)
        with np.errstate(all="ignore"):
            last = np.log(special.betaincc(a - self._last, b + self._last, u))
            last += self._last_log_weight
            top = np.maximum(logs, last)
            return top + np.log(signs * np.exp(logs - top) + self._last_sign * np.exp(last - top))

    def _find_lowest(self, exact_from: float) -> float:
        """Find where the trusted range begins, without entering the erratic one below.

        The log tail is concave here, so secant steps from above never pass the root.
        """

        def excess(u: float) -> float:
            return float(self.log_tail(np.array([u]))[0]) - log(_TRUSTED_TAIL)

        u, above = exact_from, exact_from + 1e-3
        gap, gap_above = excess(u), excess(above)
        while gap < -1e-7 and gap > gap_above:
            u, above, gap_above = u - gap * (u - above) / (gap - gap_above), u, gap
            gap = excess(u)
        return u


def _count_pairings(groups: list[int]) -> list[Decimal]:
    """Count the ways to pick m disjoint pairs, none inside a group, for each m."""
    counts, items = [Decimal(1)], 0
    for size in groups:
        grown = [Decimal(0)] * (len(counts) + min(size, items))
        for m, ways in enumerate(counts):
            free = items - 2 * m
            for j in range(min(size, free) + 1):  # j new pairs reach into this group
                grown[m + j] += ways
                ways = ways * ((free - j) * (size - j)) / (j + 1)
        counts, items = [ways for ways in grown if ways], items + size
    return counts


def _log_size(value: Decimal) -> float:
    if not value:
        return -np.inf
    exponent = value.adjusted()
    return log(abs(float(value.scaleb(-exponent)))) + exponent * log(10)


def likelihood_ratio(batch: Batch) -> Array:
    """Return the share of the residual sum of squares in the best rank-one term."""
    return np.minimum(core_shares(batch, (1,) * (batch.reduced.ndim - 1)).ravel(), 1)


def likelihood_ratio_details(batch: Batch, scores: Array) -> dict[str, Any]:
    """Report the term's sum of squares and, where it is exact, the error variance."""
    model, explained = batch.model, scores * batch.sum_of_squares
    details: dict[str, Any] = {"sum_of_squares": batch.in_units(explained, 2)}
    if model.is_complete_top_order and batch.weights is None:
        df = model.df - free_parameters((1,) * model.design.ndim, model.dimensions)
        variance = batch.in_units((batch.sum_of_squares - explained) / df, 2)
        details |= {"error_variance": variance, "df_error": df}
    return details


def unfolding(batch: Batch, *, axis: int = 0) -> Array:
    """Return the share in the first singular value of the unfolding along `axis`."""
    largest = squared_singular_values(batch.reduced, axis)[:, 0]
    return np.minimum(largest / batch.sum_of_squares, 1)


def tail_dimensions(model: AdditiveModel, options: Options) -> Shape:
    """Return the dimensions of the noise: of its unfolding, if there is an axis."""
    if "axis" not in options:
        return model.dimensions
    rows = model.dimensions[options["axis"]]
    return rows, prod(model.dimensions) // rows


def rank_one_tail(scores: Array, model: AdditiveModel, options: Options) -> Array:
    """Return closed-form p-values for the likelihood ratio, or for an unfolding."""
    return likelihood_ratio_tail(scores, tail_dimensions(model, options))


def rank_one_bound(batch: Batch, scores: Array) -> Array:
    """Bound the likelihood ratio's p-values on any large design; NaN if that shows nothing.

    Gaps and fitted terms only take away from noise, so its largest term is smaller than in
    the complete table.
    """
    model = batch.model
    if model.df < _LARGE_DF:
        return np.full(len(scores), np.nan)
    shares = scores * model.df / prod(model.dimensions) / _SAFETY
    return likelihood_ratio_tail(shares, model.dimensions)


def rank_one_quantile(alpha: float, model: AdditiveModel, options: Options) -> float | None:
    """Invert `rank_one_tail`."""
    return likelihood_ratio_quantile(alpha, tail_dimensions(model, options))


def tucker3(
    batch: Batch, *, n_components: Any = 2, statistic: str = "largest_core", axis: int = 0
) -> Array:
    """Return the share of the residual sum of squares in a part of the Tucker core."""
    squares = core_shares(batch, tucker_ranks(batch.model, n_components))
    if statistic == "mode":
        squares = squares.take(0, axis=axis + 1)
    squares = squares.reshape(len(batch), -1)
    if statistic == "first_core":
        return squares[:, 0]
    return squares.max(axis=1) if statistic == "largest_core" else squares.sum(axis=1)


def core_shares(batch: Batch, ranks: Shape) -> Array:
    """Return each core entry's share of the residual sum of squares, as (tables, *ranks)."""
    unit_tables = (batch.reduced.T / np.sqrt(batch.sum_of_squares)).T
    # A draw is only counted, never reported in full, so its fit can stop sooner.
    return core_squares(unit_tables, ranks, 1e-8 if batch.is_drawn else 1e-14)


def tucker3_details(batch: Batch, scores: Array, *, n_components: Any, **_: Any) -> dict[str, Any]:
    """Report the ranks, and the sum of squares behind the statistic."""
    return {
        "n_components": tucker_ranks(batch.model, n_components),
        "sum_of_squares": batch.in_units(scores * batch.sum_of_squares, 2),
    }


def tucker_ranks(model: AdditiveModel, n_components: Any) -> Shape:
    """Resolve ranks against the directions that the residuals have."""
    return resolve_ranks(model.design.per_axis(n_components), model.dimensions)


class LevelScores(NamedTuple):
    """The scores of each axis, whose product times a positive number is the term."""

    scores: list[Array]
    error: float  # the noise's standard deviation over the term's length
    df: int

    @classmethod
    def of(cls, batch: Batch) -> "LevelScores":
        """Fit the term to a batch of one table under the top-order model, with one variance."""
        model = batch.model
        table = batch.tables[0] / np.sqrt(batch.sum_of_squares[0])
        is_missing = np.isnan(model.design.mean_table(np.zeros(model.design.size)))
        # A gap takes the value of the fit, which takes some rounds.
        for _ in range(_FILLING_ROUNDS if is_missing.any() else 1):
            contrasts = to_contrasts(table[None])
            vectors = [from_contrasts(v[None])[0] for v in rank_one_vectors(contrasts[0])]
            scores = [vector * peak_signs(vector[None])[0] for vector in vectors]
            length = reduce(lambda rest, vector: rest @ vector, scores[::-1], table)
            scores[-1] = scores[-1] * np.sign(length)
            left = from_contrasts(contrasts)[0] - abs(length) * reduce(np.multiply.outer, scores)
            table = np.where(is_missing, table - left, table)
        share = 1 - (left**2).sum()
        count = free_parameters((1,) * len(scores), model.dimensions)
        variance = max(1 - share, 0) / (model.df - count)
        error = np.sqrt(variance / max(share - count * variance, variance))
        return cls(scores, float(error), model.df - count)

    def intervals(self, batch: Batch) -> dict[Any, dict[Any, tuple[float, ...]]]:
        """Map each factor's levels to their scores, with the ends of 95% intervals."""
        design, reach = batch.model.design, self.error * special.stdtrit(self.df, 1 - _ALPHA / 2)
        found = {}
        for factor, levels, u in zip(
            _keys(design.factors), design.levels, self.scores, strict=True
        ):
            half = reach * np.sqrt(np.maximum(1 - 1 / len(u) - u**2, 0))
            rows = map(tuple, np.column_stack([u, u - half, u + half]).tolist())
            found[factor] = dict(zip(_keys(levels.tolist()), rows, strict=True))
        return found

    def carriers(self) -> Iterator[Array]:
        """Yield each axis's levels whose scores pass Bonferroni's test, the largest first."""
        for u in self.scores:
            critical = special.stdtrit(self.df, 1 - _ALPHA / 2 / len(u))
            order = np.argsort(-np.abs(u), kind="stable")
            yield order[
                np.abs(u[order]) > max(critical * self.error * np.sqrt(1 - 1 / len(u)), 1e-7)
            ]

    def describe(self, batch: Batch) -> str:
        """Name the levels that carry the term, with the signs of their scores."""
        design, parts = batch.model.design, []
        for factor, levels, u, found in zip(
            design.factors, design.levels, self.scores, self.carriers(), strict=True
        ):
            labels = levels.tolist()
            if len(found) and len(u) > 2:  # two levels only mirror each other
                named = [f"{level_label(labels[i])} ({u[i]:+.2f})" for i in found]
                parts.append(f"{factor_label(factor)} = {listing(named, 5)}")
        if not parts:
            return "No single level stands out in the interaction."
        return f"Levels that carry the interaction, with their scores: {'; '.join(parts)}."


def _keys(labels: Sequence[Hashable]) -> Sequence[Hashable]:
    """Return labels that JSON, and so skops, keeps apart and gives back: as text, if need be."""
    if all(type(label) in (str, int, float) for label in labels) and _differ(labels):
        return labels
    texts = [*map(level_label, labels)]
    return texts if _differ(texts) else [*map(repr, labels)]


def _differ(labels: Sequence[Hashable]) -> bool:
    return len(set(map(str, labels))) == len(labels)
