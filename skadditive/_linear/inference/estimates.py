"""Linear functions of a mixed model's effects, their errors, and the F ratio.

The covariance of many functions is kept as sparse and low-rank factors, without the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from skadditive._data.limits import check_estimates
from skadditive._linear.inference.reml import Solver, Variances
from skadditive._linear.inference.sandwich import Sandwich
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array

# No stratum has fewer df. A sum with fewer is what negative variances left by cancelling.
LEAST_DF = 1 - 1e-6

_UNSEEN = 1e-6  # of a change in the coefficients that the data cannot see

# A quadratic form in the functions: the sum of left @ right.T over its pairs of factors.
Form = list[tuple[Any, Any]]


class FRatio(NamedTuple):
    statistic: float
    pvalue: float


def f_test(gain: float, df: float, error_variance: float, df_error: float) -> FRatio:
    """Test what the larger fit gains, on `df` degrees of freedom, against an error variance.

    Both numbers are NaN if there is nothing to test, or nothing to test it against.
    """
    if not (df > 0 and df_error > 0 and error_variance > 0):
        return FRatio(np.nan, np.nan)
    statistic = max(gain, 0.0) / df / error_variance
    return FRatio(float(statistic), float(special.fdtrc(df, df_error, statistic)))


def rounded_df(df: Array | float) -> Array:
    """Give a stratum's df as the whole number that they are."""
    return np.where(np.abs(df - np.rint(df)) < 1e-6 * np.abs(df), np.rint(df), df)


def shared_df(df: Array | float, share: float) -> Array:
    """Keep a share of an error's df, but no less than one."""
    return rounded_df(np.maximum(df * share, np.minimum(df, 1)))


@dataclass(frozen=True, eq=False)
class LinearEstimates:
    """Estimates, and what each variance adds to their errors."""

    values: Array
    unseen: Array  # (count, probes); zero for a function that can be estimated
    forms: Sequence[Form]
    mixing: Array  # from the forms to the load of each variance
    variances: Sequence[Variances]  # a later set serves where an earlier one cancels to nothing
    unknown: Array  # the directions of the variances in which the data say nothing
    islands: Array | None = None  # functions of different islands cannot be compared
    sandwich: Sandwich | None = None  # gives the errors, in place of the forms
    functions: Any = None  # for the sandwich: (count, independent fixed columns)
    inflation: float = 1.0  # of every variance
    df_share: float = 1.0
    has_spreads: bool = False  # each stratum has its own residual variance

    @property
    def is_estimable(self) -> Array:
        return np.abs(self.unseen).max(axis=1) < _UNSEEN

    def combine(self, weights: Array) -> "LinearEstimates":
        """Return weighted sums (count, estimates) of the estimates."""
        return replace(
            self,
            values=weights @ self.values,
            unseen=weights @ self.unseen,
            forms=[[(weights @ a, weights @ b) for a, b in form] for form in self.forms],
            islands=None,
            functions=None if self.sandwich is None else weights @ self.functions,
        )

    def covariance(self) -> Array:
        """Return the whole matrix, under the first set of variances."""
        if self.sandwich is not None:
            return self.inflation * self.sandwich.covariance(self.functions)
        multiples = self.inflation * self.mixing @ self.variances[0].values
        total: Any = sum(
            multiple * _dense(left @ right.T)
            for multiple, form in zip(multiples, self.forms, strict=True)
            for left, right in form
        )
        return (total + total.T) / 2

    def of(
        self, first: Array | None = None, second: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return estimates, standard errors and df: of all functions, some, or differences."""
        first = np.arange(len(self.values)) if first is None else first

        def pick(values: Array) -> Array:
            return values[first] if second is None else values[first] - values[second]

        if self.sandwich is None:
            variance, df = self._model_errors(first, second)
        else:
            variance, df = self.sandwich.errors(pick(self.functions))
        is_known = np.abs(pick(self.unseen)).max(axis=1) < _UNSEEN
        if second is not None and self.islands is not None:
            is_known &= pick(self.islands) == 0
        with np.errstate(invalid="ignore"):
            found = np.sqrt(variance * self.inflation), shared_df(df, self.df_share)
        errors, df = np.where(is_known, found, np.nan)
        return np.where(is_known, pick(self.values), np.nan), errors, df

    def _model_errors(self, first: Array, second: Array | None) -> Array:
        """Return the variances and their df; NaN where they draw on an unknown variance."""
        forms = [sum(_squares(*pair, first, second) for pair in form) for form in self.forms]
        loads = np.array(forms).T @ self.mixing
        variance, df = self.variances[0].satterthwaite(loads)
        for fallback in self.variances[1:]:
            is_lost = (variance <= 0) | (df < LEAST_DF)
            variance, df = np.where(is_lost, fallback.satterthwaite(loads), (variance, df))
        df = np.maximum(df, 1)  # a prediction from a variance near zero would have next to none
        return np.where(depends_on_unknown(loads, self.unknown), np.nan, (variance, df))


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _squares(left: Any, right: Any, first: Array, second: Array | None) -> Array:
    """Evaluate one pair of factors at single functions, or at differences."""
    if second is not None and len(first) > 4 * left.shape[0]:  # all pairs at once cost less
        products = _dense(left @ right.T)
        own = products.diagonal()
        return own[first] + own[second] - products[first, second] - products[second, first]
    a, b = (m[first] if second is None else m[first] - m[second] for m in (left, right))
    return np.asarray((a * b).sum(axis=1)).ravel()


def is_seen(spec: Spec, functions: sparse.csr_array) -> Array:
    """Tell which functions (count, fixed columns) the data determine."""
    return np.abs(spec.least_squares.unseen(sparse.csc_array(functions))).max(axis=1) < _UNSEEN


def variance_forms(solver: Solver, columns: sparse.csc_array) -> tuple[list[Form], Array]:
    """Factor what each variance adds to the covariance of functions (count, kept columns)."""
    spec, equations = solver.spec, solver.equations
    gram, count = equations.gram, len(spec.random)
    check_estimates(columns.shape[0], len(gram.rest) * (count + 2))
    inner = sparse.csr_array(columns[:, gram.inner])
    direct = sparse.csr_array(inner @ equations.inner_inverse)
    rest = (columns[:, gram.rest] - direct @ gram.overlap).toarray()
    solved = equations.solve_rest(rest.T).T
    # An estimate's load on a random term is its own solution there, over the term's ratio.
    forms: list[Form] = []
    for term, ratio in enumerate(solver.ratios):
        own = solved[:, spec.terms[gram.rest] == term] / ratio
        forms.append([(own, own)])
        if (where := np.flatnonzero(spec.terms[gram.inner] == term)).size:
            own = sparse.csr_array(direct[:, where] / ratio)
            eliminated = equations.inner_inverse[where] @ gram.overlap / ratio
            right = (
                solved @ (eliminated.T @ eliminated).toarray() - 2 * (own @ eliminated).toarray()
            )
            forms[-1] += [(own, own), (solved, right)]
    forms.append([(direct, inner), (solved, rest)])
    mixing = np.eye(count + 1)
    mixing[:-1, -1] = -solver.ratios  # the residual's load is what the terms leave of the whole
    return forms, mixing


def depends_on_unknown(loads: Array, unknown: Array) -> Array:
    """Tell which sums of variances (count, variances) move along a direction without data."""
    scale = np.abs(loads).max(axis=1, keepdims=True) * np.abs(unknown).max(axis=1, initial=0)
    return (np.abs(loads @ unknown.T) > 1e-6 * scale).any(axis=1)
