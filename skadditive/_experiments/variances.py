"""How much each random term adds to the variance, and the predictions of its effects."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from skadditive._data.roles import group_labels, with_random
from skadditive._experiments.anova_result import RESIDUAL
from skadditive._experiments.choice import declared_fit
from skadditive._experiments.fit import ExperimentFit
from skadditive._findings import Finding, findings, warn_each
from skadditive._input.experiment import Experiment
from skadditive._input.reader import read
from skadditive._input.records import EXPERIMENT
from skadditive._linear.inference.reml import Solver
from skadditive._results import Row, Tabular, listing, quote, source_label
from skadditive._typing import Term

_FEW_LEVELS = 5


@dataclass(frozen=True, eq=False)
class VarianceComponentsResult(Tabular):
    """The variances of a mixed model, as `variance_components` returns them.

    The keys are terms, as tuples of names, and ``"residual"``.

    Attributes
    ----------
    variances : dict
        The REML estimates, at least zero. NaN for one that cannot be told from another.
    standard_errors : dict
        Their large-sample standard errors; NaN for a variance at zero.
    shares : dict
        Each variance over the sum of all. With weights, the residual counts as that of a row of
        mean weight.
    effects : dict
        By term, a dict from each level, or tuple of levels, to its predicted effect (BLUP).

    See Also
    --------
    variance_components : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, variance_components
    >>> result = variance_components(datasets.load_sorghum().labelled_table)
    >>> max(result.shares, key=result.shares.get)
    ('humidity',)
    """

    variances: dict[Hashable, float]
    standard_errors: dict[Hashable, float]
    shares: dict[Hashable, float]
    effects: dict[Term, dict[Any, float]] = field(repr=False)
    _reliabilities: dict[Term, float] = field(repr=False)
    _response: Hashable | None = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)

    def reliability(self, factor: Hashable) -> float:
        """Return how well the predictions tell a random factor's levels apart.

        Parameters
        ----------
        factor : str, int or tuple
            A random factor, or any random term.

        Returns
        -------
        float
            Cullis's heritability: one less the mean error variance of a difference of two
            predictions, over twice the factor's variance. In a balanced design it is the
            reliability of a level's mean.
        """
        term = tuple(factor) if isinstance(factor, tuple | list) else (factor,)
        if term not in self._reliabilities:
            raise ValueError(
                f"{factor!r} is no random term. Choose from {quote([*self._reliabilities], 10)}, "
                "or name it in the Experiment's random."
            )
        return self._reliabilities[term]

    def _heading(self) -> str:
        return f"Variance components of {self._response or 'the response'} (REML)"

    def _rows(self) -> Sequence[Row]:
        return [
            {
                "source": source_label(source),
                "variance": variance,
                "standard_error": self.standard_errors[source],
                "share": self.shares[source],
            }
            for source, variance in self.variances.items()
        ]


def variance_components(
    X: Any, y: Any = None, *, sample_weight: Any = None
) -> VarianceComponentsResult:
    """Split the variance among the random effects, and predict each of their levels.

    Use it for heritability, for a gauge study, or for the agreement of raters.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        An `Experiment` says which terms are random. In a table, or in long format with `y`, every
        factor is, and repeated rows are replicates.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table. The residual variance is that of a value with weight one.

    Returns
    -------
    VarianceComponentsResult
        The variances with their errors and shares, the predictions, and their reliability.

    See Also
    --------
    Experiment : Names the random columns.
    adjusted_means : Puts the predictions on the response's scale, and compares them.
    anova : Tests the fixed terms under the same model.

    Notes
    -----
    The variances maximise the restricted likelihood (REML), and are at least zero. Without
    replicates, the highest interaction is part of the residual.

    Examples
    --------
    >>> from skadditive import datasets, variance_components
    >>> result = variance_components(datasets.load_sorghum().labelled_table)
    >>> round(result.reliability("humidity"), 2)
    0.95
    """
    is_plain = y is not None and not isinstance(X, Experiment)
    replicates = "independent" if is_plain else "average"
    data = read(X, y, EXPERIMENT, replicates=replicates, sample_weight=sample_weight)
    # Without declared roles, every factor is random.
    fit = declared_fit(data if data.is_experiment else with_random(data, data.design.factors))
    if not fit.random:
        raise ValueError(
            "This Experiment has no random term. Name the columns whose levels are a sample, as "
            f"in random={list(data.design.columns)[-1:]!r}."
        )
    warn_each([*fit.doubts, *unknown_variances(fit)])
    return components_of(fit)


def unknown_variances(fit: ExperimentFit) -> Iterator[Finding]:
    """Record the variances that the design cannot part."""
    names = [*(source_label(source.name) for source in fit.random), "the residual"]
    is_estimated = fit.model_fit.is_estimated
    for direction in fit.model_fit.unknown:
        own = [*compress(names, (direction != 0) & ~is_estimated)]
        others = [*compress(names, (direction != 0) & is_estimated)]
        cause = f"that of {listing(others)}, which includes it" if others else "the fixed effects"
        yield Finding("unknown variance", terms=own, cause=cause)


def components_of(fit: ExperimentFit) -> VarianceComponentsResult:
    """Read the variances and predictions off an experiment that has random terms."""
    linear, design, scale = fit.model_fit, fit.design, fit.unit**2 * fit.model_fit.variance_units
    (values, covariance), solver, _, is_exact = linear.bounded
    values = np.append(values[:-1], 0.0) if is_exact else values
    terms = [source.name for source in fit.random if isinstance(source.name, tuple)]
    variances = np.where(linear.is_estimated, values * scale, np.nan)
    errors = np.where(values > 0, np.sqrt(covariance.diagonal()) * scale, np.nan)
    coefficients, effects = solver.fit(linear.response[:, None])[0][:, 0], {}
    for number, term in enumerate(terms):
        own = (
            coefficients[linear.spec.terms == number]
            * scale[number] ** 0.5
            * np.sign(variances[number])
        )
        effects[term] = dict(zip(group_labels(design, term).tolist(), own.tolist(), strict=True))
    parts = np.where(linear.is_estimated, values, np.nan)  # for a row of mean weight
    with np.errstate(invalid="ignore"):
        columns = variances, errors, parts / np.nansum(parts)
    evidence = {
        "few random levels": [term for term in terms if len(effects[term]) < _FEW_LEVELS],
        "residual of means": fit.data.n_averaged_cells,
        "residual holds interaction": design.ndim > 1 and not design.has_replicates,
    }
    notes = *fit.notes, *fit.doubts, *unknown_variances(fit)
    notes += tuple(findings(evidence, factors=design.factors))
    keys: list[Hashable] = [*terms, RESIDUAL]
    first, second, third = (dict(zip(keys, c.tolist(), strict=True)) for c in columns)
    reliabilities = {
        term: _reliability(solver, number) if variances[number] > 0 else float(variances[number])
        for number, term in enumerate(terms)
    }
    return VarianceComponentsResult(
        first, second, third, effects, reliabilities, fit.data.response, notes
    )


def _reliability(solver: Solver, term: int) -> float:
    """Average the error variance over all pairs, from its trace and its total."""
    members = (solver.spec.terms == term).astype(float)
    count = members.sum()
    total = members @ solver.equations.solve(members[:, None])[:, 0] / solver.ratios[term]
    return float(1 - (count - solver.df_taken[term] - total / count) / (count - 1))
