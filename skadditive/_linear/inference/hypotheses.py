"""Every estimate and test of a fixed effect: `estimate`, `test` and `compare`.

An estimate is a matrix L of functions of a fit's coefficients. A test is Wald's: with the contrasts
of the hypothesis scaled so that the model gives them the covariance I, F is their mean square. The
denominator's df are the harmonic mean of Satterthwaite's over those contrasts, in a form that does
not depend on how they are chosen. Where the test is a ratio of mean squares, `test_ratio` gives it
from those alone. With the sandwich, the data give the contrasts' variances and both df.

A test's error mean square is the variance of its contrasts at unit length, and its sum of squares
is Wald's chi-square times that. In a balanced design these are the classical ones.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special, stats

from skadditive._arrays.least_squares import Regressors
from skadditive._data.limits import check_estimates
from skadditive._linear.inference.estimates import (
    LEAST_DF,
    Form,
    LinearEstimates,
    depends_on_unknown,
    f_test,
    rounded_df,
    shared_df,
    variance_forms,
)
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.reml import Maximum, Solver, Variances
from skadditive._linear.inference.sandwich import Spreads
from skadditive._typing import Array

# The df of a larger hypothesis are averaged over a sample of its contrasts.
_MOST_CONTRASTS, _LEAST_CONTRASTS, _CONTRAST_ENTRIES = 250, 20, 4_000_000
_SPARE = 5  # combinations beyond a hypothesis's df, which keep its span well conditioned


class ResidualSum(NamedTuple):
    """What one fit leaves of the response. Under a family, its deviance."""

    deviance: float
    df: int
    residuals: Array | None = None  # of least squares, where a difference keeps more digits


class Gain(NamedTuple):
    squares: float
    df: int


class WaldTest(NamedTuple):
    statistic: float
    df: float  # under the sandwich, it may be less than the number of contrasts
    df_denominator: float
    pvalue: float
    squares: float = np.nan  # of the hypothesis


class _Contrasts(NamedTuple):
    """A hypothesis at given variances."""

    weights: Array  # (weighted rows, contrasts), of covariance I; of very many, a sample
    squares: float  # the sum of all the contrasts' squares

    @property
    def error_mean_square(self) -> float:
        return self.weights.shape[1] / float(np.sum(self.weights**2))


class Added:
    """The hypothesis that the columns `large` add nothing to `small`.

    The two are compared beside the `random` terms of the fit; by default, beside all.
    """

    def __init__(
        self,
        fit: LinearFit,
        small: Regressors,
        large: Regressors,
        random: Sequence[int] | None = None,
    ) -> None:
        self.random = range(len(fit.spec.random)) if random is None else random
        self._specs = [fit.spec.with_terms(fixed, self.random) for fixed in (small, large)]
        self.df = self._specs[0].df - self._specs[1].df

    def contrasts(self, fit: LinearFit, maximum: Maximum, count: int) -> _Contrasts | None:
        small, large = self._specs
        variances = maximum.variances.values[[*self.random, -1]]
        without, within = Solver(small, variances), Solver(large, variances)
        if not without.equations.is_definite:
            return None
        matrix = sparse.diags_array(small.roots) @ large.fixed.matrix
        mixing = np.random.default_rng(0).standard_normal((matrix.shape[1], count + _SPARE))
        columns = matrix @ mixing
        # The short way loses its digits where a variance dwarfs the residual's.
        if is_stiff := without.equations.needs_refining:
            columns = small.least_squares(columns.T).T
        projected = without.project(columns)
        gram = columns.T @ projected if is_stiff else mixing.T @ (matrix.T @ projected)
        # Pivoting leaves out the spare columns, which add the least to the span.
        factor, order, *_ = linalg.lapack.dpstrf(gram, tol=0)
        inverse = linalg.lapack.dtrtri(factor[:count, :count])[0]
        chosen = np.take(projected, order[:count] - 1, axis=1)
        left = small.least_squares(fit.response[None])[0]
        return _Contrasts(
            linalg.blas.dtrmm(1.0, inverse, chosen.T, trans_a=True, overwrite_b=True).T,
            without.squares(left) - within.squares(left),
        )


class Functions:
    """The hypothesis L b = 0, for independent functions (count, fixed columns) of a fit."""

    def __init__(self, fit: LinearFit, functions: Array) -> None:
        self.random, self.df = range(len(fit.spec.random)), len(functions)
        self._columns = _on_kept_columns(fit, sparse.csr_array(functions)).toarray()
        self.functions = functions

    def contrasts(self, fit: LinearFit, maximum: Maximum, count: int) -> _Contrasts:
        solver = fit.solver(maximum)
        solved = solver.equations.solve(self._columns.T)
        values, vectors = np.linalg.eigh(self._columns @ solved * solver.error_variance)
        mixing = vectors / np.sqrt(np.abs(values))
        estimates = (self._columns @ solver.fit(fit.response[:, None])[0][:, 0]) @ mixing
        return _Contrasts(fit.spec.matrix @ (solved @ mixing), float(estimates @ estimates))


def _on_kept_columns(fit: LinearFit, functions: sparse.csr_array) -> sparse.csc_array:
    spec, columns = fit.spec, sparse.csc_array(functions)
    columns.resize((columns.shape[0], max(columns.shape[1], spec.kept[-1] + 1)))
    units = sparse.diags_array(np.where(spec.terms < 0, 1, spec.effect_unit))
    return sparse.csc_array(columns[:, spec.kept] @ units)


def estimate(
    fit: LinearFit,
    functions: sparse.csr_array,
    new_levels: Mapping[int, sparse.csr_array] | None = None,
) -> LinearEstimates:
    """Estimate functions (count, fixed columns), which may go on over the random columns.

    `new_levels` holds, by random term that is predicted, their weights on groups without rows.
    """
    spec = fit.spec
    maxima = [fit.bounded] if new_levels or fit.units else [fit.unbounded, fit.bounded]
    solver, columns = fit.solver(fit.weighing(maxima[0])), _on_kept_columns(fit, functions)
    unseen = spec.least_squares.unseen(sparse.csc_array(functions)[:, : spec.fixed.matrix.shape[1]])
    variances = [maximum.variances for maximum in maxima]
    spreads, unknown = fit.units if isinstance(fit.units, Spreads) else None, fit.unknown
    forms: list[Form]
    if spreads or fit.is_marginal:  # the fit's own equations do not hold these errors
        check_estimates(columns.shape[0], len(spec.roots))
        estimators = spec.matrix @ solver.equations.solve(columns.T.toarray())
        parts = spreads.parts(spec, estimators) if spreads else spec.sums(estimators)
        forms, mixing = [[(part.T, part.T)] for part in parts], np.eye(len(parts))
    else:
        forms, mixing = ([], np.eye(0)) if fit.sandwich else variance_forms(solver, columns)
    if spreads:
        variances, unknown = [spreads.split(variances[0])], np.empty((0, len(forms)))
    for term, weights in (new_levels or {}).items():
        forms.append([(weights, weights * spec.effect_unit**2)])
        mixing = np.vstack([mixing, np.eye(mixing.shape[1])[term]])
    values = columns @ solver.fit(fit.response[:, None])[0][:, 0]
    fixed = sparse.csr_array(columns[:, np.flatnonzero(spec.terms < 0)]) if fit.sandwich else None
    return LinearEstimates(
        values,
        unseen,
        forms,
        mixing,
        variances,
        unknown,
        None,
        fit.sandwich,
        fixed,
        fit.overlap.inflation,
        fit.overlap.df_share,
        spreads is not None,
    )


def test(
    fit: LinearFit,
    hypothesis: Added | Functions,
    *,
    is_bounded: bool = False,
    deviance: float | None = None,
) -> WaldTest:
    """Test a hypothesis by Wald's F. Unless `is_bounded`, a variance may be negative.

    Under a family, the hypothesis's `deviance` takes the place of its sum of squares. That keeps
    its power near a bound, where Wald's chi-square falls to nothing.
    """
    df, spec = hypothesis.df, fit.spec
    if df and fit.units and fit.bounded.variances.values[-1]:
        return _test_by_sandwich(fit, hypothesis, deviance)
    used, found = [*hypothesis.random, len(spec.random)], WaldTest(np.nan, df, np.nan, np.nan)
    most = int(np.clip(_CONTRAST_ENTRIES // len(spec.roots), _LEAST_CONTRASTS, _MOST_CONTRASTS))
    for maximum in [fit.bounded] if is_bounded else [fit.unbounded, fit.bounded]:
        if not df or not maximum.variances.values[-1]:
            break
        if (contrasts := hypothesis.contrasts(fit, fit.weighing(maximum), min(df, most))) is None:
            continue
        # What each variance adds to the covariance of the contrasts.
        loads = np.array([sums.T @ sums for sums in spec.sums(contrasts.weights)])
        loads[np.setdiff1d(range(len(loads)), used)] = 0
        if depends_on_unknown(np.einsum("kii->k", loads)[None], fit.unknown)[0]:
            break
        spread = np.einsum("kij,lij->kl", loads, loads) * maximum.variances.covariance
        # The contrasts' mean variance, which is one unless the fit is marginal.
        scale = np.einsum("kii,k", loads, maximum.variances.values) / loads.shape[1]
        scale = scale if fit.is_marginal else 1
        df_error = float(rounded_df(2 * loads.shape[1] * scale**2 / spread.sum()))
        error = contrasts.error_mean_square
        gain = Gain(contrasts.squares * error if deviance is None else deviance, df)
        found = _widened(fit, gain, df, error * scale, df_error)
        if df_error >= LEAST_DF and scale > 0:
            break
    return found


def test_orthogonal(fit: LinearFit, gain: Gain) -> WaldTest:
    """Give `test` of a term that is orthogonal to all others, from its sum of squares."""
    loads = np.eye(len(fit.spec.random) + 1)[-1:]
    (variance,), (df_error,) = fit.unbounded.variances.satterthwaite(loads)
    df_error = np.nan if depends_on_unknown(loads, fit.unknown)[0] else float(rounded_df(df_error))
    return _widened(fit, gain, gain.df, variance, df_error)


def _test_by_sandwich(
    fit: LinearFit, hypothesis: Added | Functions, deviance: float | None
) -> WaldTest:
    spec, contrasts = fit.spec, hypothesis.contrasts(fit, fit.bounded, hypothesis.df)
    assert contrasts is not None
    if isinstance(fit.units, Spreads):
        variance, df, df_error = fit.units.moments(spec, fit.bounded.variances, contrasts.weights)
    else:
        assert fit.sandwich is not None
        functions = (spec.matrix[:, np.flatnonzero(spec.terms < 0)].T @ contrasts.weights).T
        variance, df, df_error = fit.sandwich.moments(functions)
    error = contrasts.error_mean_square
    gain = Gain(contrasts.squares * error if deviance is None else deviance, hypothesis.df)
    return _widened(fit, gain, df, variance * error, df_error)


def _widened(fit: LinearFit, gain: Gain, df: float, variance: float, df_error: float) -> WaldTest:
    """Finish an F test on `df` and `df_error`, with any allowance for shared training rows."""
    df_error = float(shared_df(df_error, fit.overlap.df_share))
    variance *= fit.overlap.inflation
    statistic, pvalue = f_test(gain.squares * df / gain.df, df, variance, df_error)
    return WaldTest(statistic, df, df_error, pvalue, gain.squares)


def test_ratio(gain: Gain, errors: Sequence[tuple[float, float, int]]) -> WaldTest:
    """Test against a sum of independent errors, each as (mean square, df, multiple).

    A sum has Satterthwaite's df. If it cancels to nothing, its negative parts are left out.
    """
    variance, df_error, _ = errors[0]
    if errors[1:]:
        squares, df, multiples = np.array(errors, dtype=float).T
        variances = Variances(squares, np.diag(2 * squares**2 / df))
        totals, degrees = variances.satterthwaite(np.array([multiples, np.maximum(multiples, 0)]))
        chosen = int(totals[0] <= 0 or degrees[0] < LEAST_DF)
        variance, df_error = float(totals[chosen]), float(rounded_df(degrees[chosen]))
    statistic, pvalue = f_test(*gain, variance, df_error)
    return WaldTest(statistic, gain.df, np.nan if np.isnan(pvalue) else float(df_error), pvalue)


def compare(small: ResidualSum, large: ResidualSum) -> Gain:
    """Return what the larger of two nested fits explains beyond the smaller."""
    if small.df == large.df:
        return Gain(0.0, 0)
    if small.residuals is None or large.residuals is None:
        return Gain(max(small.deviance - large.deviance, 0.0), small.df - large.df)
    return Gain(float(((small.residuals - large.residuals) ** 2).sum()), small.df - large.df)


def t_pvalues(ratios: Array, df: Array) -> Array:
    """Test estimates one at a time, from their ratios to their standard errors."""
    return 2 * special.stdtr(df, -np.abs(ratios))


def t_intervals(estimates: Array, errors: Array, df: Array, alpha: float) -> tuple[Array, Array]:
    """Return the low and the high ends of confidence intervals."""
    reach = stats.t.isf(alpha / 2, df) * errors
    return estimates - reach, estimates + reach
