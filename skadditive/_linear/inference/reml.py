"""The effects of a mixed model at given variances, and the variances by REML.

A variance may be negative, as long as all that the fixed columns leave of y keeps a positive
variance: the tests of a balanced design are then the exact ones of its strata.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skadditive._linear.inference.spec import Equations, Spec
from skadditive._typing import Array

# The equations divide by a variance, so this share of the residual's stands for zero.
ZERO = 1e-11

_MOST_STEPS, _MOST_HALVINGS = 200, 30
_CAUTIOUS_STEPS, _STEEPEST_FALL = 3, 20
_CONVERGED, _ROUGHLY_CONVERGED = 1e-10, 1e-4  # of the log likelihood that a step promises
_LEAST_INFORMATION = 0.01  # of a lower bound on the expected information
# The residual's share of the total variance at which a fit is examined for being exact, and that
# below which the equations lose all their digits.
_SMALL_RESIDUAL, _LEAST_RESIDUAL = 2e-10, 1e-13
# A negative variance may add as much noise to the fit as one more fixed column would. Up to so many
# rows that is computed exactly, and beyond them from a quarter as many draws.
_MOST_ADDED, _PROBES = 1.0, 128


class Solver:
    """A mixed model's equations at given variances."""

    def __init__(self, spec: Spec, variances: Array) -> None:
        self.spec, self.error_variance = spec, float(variances[-1]) or 1.0  # or an exact fit
        ratios = variances[:-1] / self.error_variance
        self.ratios = np.where(np.abs(ratios) < ZERO, ZERO, ratios)
        self.penalties = np.append(1 / self.ratios, 0)[spec.terms]
        self.equations = Equations(spec.gram, self.penalties)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Return the coefficients and the residuals of weighted values (rows, batch)."""
        matrix = self.spec.matrix
        coefficients = self.equations.solve(matrix.T @ values)
        for _ in range(2 * self.equations.needs_refining):
            missed = matrix.T @ (values - matrix @ coefficients)
            coefficients += self.equations.solve(missed - self.penalties[:, None] * coefficients)
        return coefficients, values - matrix @ coefficients

    def project(self, values: Array) -> Array:
        """Multiply by P, the inverse covariance of what the fixed columns leave."""
        return self.fit(values)[1] / self.error_variance

    def products(self, values: Array) -> Array:
        """Return Y'PY for weighted values (rows, batch), in a form that rounding barely moves."""
        coefficients, residuals = self.fit(values)
        penalised = coefficients.T @ (self.penalties[:, None] * coefficients)
        return (residuals.T @ residuals + penalised) / self.error_variance

    def squares(self, values: Array) -> float:
        """Return y'Py for one weighted response."""
        return float(self.products(values[:, None])[0, 0])

    @cached_property
    def df_taken(self) -> Array:
        """The degrees of freedom that each random term's effects take."""
        return np.bincount(self.spec.terms + 1, self.equations.leverages())[1:]


class Variances(NamedTuple):
    """Estimates, with the residual's last, and their own covariance."""

    values: Array
    covariance: Array

    def satterthwaite(self, loads: Array) -> tuple[Array, Array]:
        """Return the sums (count,) that loads (count, variances) make of them, and their df."""
        totals = loads @ self.values
        with np.errstate(divide="ignore", invalid="ignore"):
            return totals, 2 * totals**2 / ((loads @ self.covariance) * loads).sum(axis=1)


class Maximum(NamedTuple):
    variances: Variances
    solver: Solver
    converged: bool
    is_exact: bool = False  # the terms leave nothing, and the residual's variance stands for zero


class Likelihood:
    """The restricted likelihood of a weighted response.

    `pure_error` is a further sum of squares of the residual alone, with its df.
    """

    def __init__(self, spec: Spec, response: Array, pure_error: tuple[float, int]) -> None:
        self.spec, self._pure_error = spec, pure_error
        # Large fixed effects would cost the likelihood its digits.
        self._left = spec.least_squares(response[None])[0]
        squares, df = self._left @ self._left + pure_error[0], spec.df + pure_error[1]
        self._total = float(squares) / max(df, 1)
        self._floor = _SMALL_RESIDUAL * self._total
        self._is_nothing_left = self._total <= 1e-26 * (response @ response)
        # Pure error parts the residual from a term with one group for each row.
        self.is_estimated = spec.dependencies[0] | (pure_error[1] > 0)

    def bounded_maximum(self) -> Maximum:
        """Maximise over variances that are at least zero."""
        free, spec = self.is_estimated, self.spec
        if not free[-1] or self._is_nothing_left:
            last = np.eye(len(free))[-1]
            return Maximum(
                Variances(0 * last, np.zeros((len(last),) * 2)), Solver(spec, last), True
            )
        if not spec.random:
            values = np.array([self._total])
            spread = np.array([[2 * self._total**2 / (spec.df + self._pure_error[1])]])
            return Maximum(Variances(values, spread), Solver(spec, values), True)
        maximum = self._maximise(free * self._total / free.sum(), is_bounded=True)
        if maximum.is_exact or maximum.variances.values[-1] > 1.001 * self._floor:
            return maximum
        self._floor = _LEAST_RESIDUAL * self._total  # there is noise, however little
        return self._maximise(maximum.variances.values, is_bounded=True)

    def free_maximum(self, bounded: Maximum) -> Maximum:
        """Let the variances that stopped at zero go on, if there is a sound maximum beyond."""
        values = bounded.variances.values
        if not values[-1] or bounded.is_exact or values[self.is_estimated].all():
            return bounded
        maximum = self._maximise(values, is_bounded=False)
        is_sound = maximum.converged and _added_noise(maximum.solver, bounded.solver) <= _MOST_ADDED
        return maximum if is_sound else bounded

    def _maximise(self, values: Array, is_bounded: bool) -> Maximum:
        """Take Newton's steps from some variances, and halve any that gains too little."""
        free, converged = self.is_estimated, False
        solver, deviance = self._evaluate(values)
        for count in range(_MOST_STEPS):
            gradient, information = self._slopes(solver)
            lowest = np.zeros_like(values) if is_bounded else np.full_like(values, -np.inf)
            if is_bounded and count < _CAUTIOUS_STEPS:
                lowest = values / _STEEPEST_FALL
            lowest[-1] = max(values[-1] / _STEEPEST_FALL, self._floor)
            if converged:
                break
            step = np.zeros_like(values)
            step[free] = _newton_step(
                gradient[free], information[np.ix_(free, free)], (lowest - values)[free]
            )
            promise = float(gradient @ step)
            # Rounding limits how small a gain can be seen, the more the less noise there is.
            noise = 1e-15 * len(self._left) * (1000 + self._total / values[-1])
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                moved = values + length * step
                trial, lower = self._evaluate(moved)
                if lower <= deviance - length * promise / 2 + noise:
                    values, solver, deviance = moved, trial, lower
                    break
            else:
                converged = promise < _ROUGHLY_CONVERGED
                break
            converged = (
                promise < max(_CONVERGED, min(noise, _ROUGHLY_CONVERGED))
                and count >= _CAUTIOUS_STEPS * is_bounded
            )
        if is_bounded:
            values = np.where(values < 1e-9 * values[-1], 0, values)
        is_moving, is_exact = free & (values != 0), False
        if values[-1] < 1.001 * self._floor:
            residuals, is_moving[-1] = solver.fit(self._left[:, None])[1], False
            is_exact = bool((residuals**2).mean() < 1e-7 * values[-1])
            converged &= is_exact
        moving = np.ix_(is_moving, is_moving)
        covariance = np.zeros_like(information)
        covariance[moving] = _inverse(information[moving])
        if not is_moving[-1]:
            covariance[-1, -1] = 2 * values[-1] ** 2 / max(self.spec.df - solver.df_taken.sum(), 1)
        return Maximum(Variances(values, covariance), solver, converged, is_exact)

    def _evaluate(self, values: Array) -> tuple[Solver, float]:
        """Return the equations, and minus twice the restricted log likelihood."""
        spec, (squares, df) = self.spec, self._pure_error
        solver = Solver(spec, values)
        if not solver.equations.is_definite:
            return solver, np.inf
        sizes = [grouping.size for grouping in spec.random]
        return solver, float(
            solver.equations.log_determinant
            + sizes @ np.log(np.abs(solver.ratios))
            + (spec.df + df) * np.log(values[-1])
            + solver.squares(self._left)
            + squares / values[-1]
        )

    def _slopes(self, solver: Solver) -> tuple[Array, Array]:
        """Return the gradient of the log likelihood, and the average information."""
        spec, variance, (squares, df) = self.spec, solver.error_variance, self._pure_error
        projected = solver.project(self._left[:, None])[:, 0]
        images, taken = spec.covariance_parts(projected), solver.df_taken
        traces = np.append(taken / solver.ratios, spec.df + df - taken.sum()) / variance
        gradient, information = projected @ images - traces, solver.products(images)
        gradient[-1] += squares / variance**2
        information[-1, -1] += squares / variance**3
        # A stratum in which y has next to nothing gives no curvature; the design still has some.
        ranks = np.minimum([*(grouping.size for grouping in spec.random), np.inf], spec.df + df)
        least = _LEAST_INFORMATION * traces**2 / ranks
        np.fill_diagonal(information, np.maximum(information.diagonal(), least))
        return gradient / 2, (information + information.T) / 4


def _added_noise(free: Solver, bounded: Solver) -> float:
    """Return the squares by which unit noise parts the fixed fits under two sets of variances.

    A balanced design has none. In another, a negative variance can weigh rows without bound.
    """
    spec, size = free.spec, len(free.spec.roots)
    probes = np.eye(min(size, _PROBES))
    if size > _PROBES:
        probes = np.random.default_rng(0).standard_normal((size, _PROBES // 4)) * 2 / _PROBES**0.5
    moves = (free.fit(probes)[0] - bounded.fit(probes)[0]) * (spec.terms < 0)[:, None]
    return float(np.sum((spec.matrix @ moves) ** 2))


def _scaled_spectrum(information: Array) -> tuple[Array, Array, Array]:
    """Decompose at unit diagonal, since the variances can differ by many powers of ten."""
    diagonal = np.abs(information.diagonal())
    scales = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max(initial=0) + 1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return scales, np.maximum(values, 1e-13), vectors


def _inverse(information: Array) -> Array:
    scales, values, vectors = _scaled_spectrum(information)
    return (vectors / values) @ vectors.T / np.outer(scales, scales)


def _newton_step(gradient: Array, information: Array, lowest: Array) -> Array:
    """Maximise the quadratic approximation over steps of at least `lowest`."""
    step = _inverse(information) @ gradient
    if (step >= lowest).all():
        return step
    scales, values, vectors = _scaled_spectrum(information)
    root, target = (vectors * values**0.5).T, vectors.T @ (gradient / scales) / values**0.5
    found = optimize.lsq_linear(root, target, (lowest * scales, np.inf), "bvls", 1e-14)
    return np.maximum(found.x / scales, lowest)
