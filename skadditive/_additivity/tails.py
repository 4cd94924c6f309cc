"""The closed-form upper tail of the likelihood ratio.

Kuriki and Takemura (2001) give it as an alternating sum of beta tails. Neighbouring
beta tails differ by one elementary term, so the sum equals a polynomial in (1 - u)/u
times one such term, plus a multiple of the last beta tail. All cancellation is then
inside the polynomial, which is summed in as many decimal digits as it needs.
"""

from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from functools import lru_cache
from math import lgamma, log, pi, prod

import numpy as np
from scipy import optimize, special

from skadditive._typing import Array, Shape

# Outside its exact range, the formula agrees with simulation up to this tail.
_TRUSTED_TAIL = 0.2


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
