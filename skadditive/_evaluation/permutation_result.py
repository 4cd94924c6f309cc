"""The result of the conditional permutation test."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._results import Row, Tabular, format_value, p_is, wrap
from skadditive._typing import Array


@dataclass(frozen=True, eq=False)
class ConditionalPermutationResult(Tabular):
    """A score beside those that the confounds alone give, from `conditional_permutation_test`.

    Judge the score against the draws, and not against chance: the confounds may predict the
    target by themselves.

    Attributes
    ----------
    statistic : float
        The cross-validated score. A named one is the mean over the folds, or that of their pooled
        predictions.
    pvalue : float
        The share of the draws, with the data among them, that score at least as well; or the
        guard's p-value, where there is one and it is larger. It is NaN if the draws of a named
        score do not vary, and the data do not beat them.
    null_distribution : ndarray of shape (n_draws,)
        The draws' scores. Their mean is what the model scores through the confounds alone.
    caveats : tuple of str
        What the data show against a `shuffle` that was asked for, with the call to use instead.
    scoring : str
        The name of the score, or ``"score"`` for a function of your own.
    n_dropped : int
        The number of rows that were left out, since they lack a covariate.

    See Also
    --------
    conditional_permutation_test : Makes this result.
    skadditive.plot.NullDistributionDisplay : Draws it.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> from skadditive import conditional_permutation_test
    >>> X, y, site = [[0]] * 20, range(20), [0, 1] * 10
    >>> result = conditional_permutation_test(DummyRegressor(), X, y, factors=site, n_resamples=9)
    >>> result.null_distribution.shape
    (9,)
    """

    statistic: float
    pvalue: float
    null_distribution: Array = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)
    caveats: tuple[str, ...] = ()
    _has_confounds: bool = field(default=True, repr=False)
    scoring: str = "score"
    n_dropped: int = 0

    def _heading(self) -> str:
        draws = self.null_distribution
        low, high = map(format_value, np.quantile(draws, [0.025, 0.975]))
        of_draws = simulated_pvalues(np.array([self.statistic]), draws)[0]
        source = f"from {len(draws):,} draws"
        if self.pvalue > of_draws:
            source = f"by the guard, and {of_draws:.2g} {source}"
        elif self.pvalue < 1.5 / (len(draws) + 1):
            source += ", the least that they can show"
        alone, beyond = (
            ("Through the confounds alone", "them")
            if self._has_confounds
            else ("By chance", "that")
        )
        verdict = (
            "" if np.isnan(self.pvalue) else f" Beyond {beyond}, {p_is(self.pvalue)} {source}."
        )
        return wrap(
            f"The cross-validated {self.scoring} is {format_value(self.statistic)}. {alone}, the "
            f"model would score {format_value(draws.mean())} (95% of draws between {low} and "
            f"{high}).{verdict}"
        )

    def _rows(self) -> Sequence[Row]:
        alone = float(self.null_distribution.mean())
        return [{"statistic": self.statistic, "confounds_alone": alone, "pvalue": self.pvalue}]

    def _printed_rows(self) -> Sequence[Row]:
        return ()
