"""How many multiplicative terms a table has."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.interaction.term_steps import (
    Step,
    f_steps,
    leading_significant,
    simulated_steps,
    testable_steps,
)
from skadditive._additivity.noise import choose_noise
from skadditive._additivity.procedure import Procedure
from skadditive._arguments import check_alpha, check_count, check_reachable, check_switch
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.reader import read
from skadditive._linear.additive.model import build_model
from skadditive._resampling.runner import Runner
from skadditive._results import Row, Tabular
from skadditive._typing import Array, Order, Seed, Terms

# Without a stated maximum, at least so many steps are shown; a simulated step costs more.
_SHOWN_TWO_WAY, _SHOWN_OTHERWISE = 10, 3


@dataclass(frozen=True, eq=False)
class ComponentsResult(Tabular):
    """The sequential tests of `select_components`.

    Printing it also says whether the search ended at its edge.

    Attributes
    ----------
    n_components : int
        The number of steps before the first that is not significant.
    pvalues : ndarray
        Entry k tests for more than k terms.
    statistics : ndarray
        The next term's share of what is left; with replicates, the F ratio of all that is left.
    shares : ndarray
        That term's share of the whole interaction.
    alpha : float
        The level of each test.

    See Also
    --------
    select_components : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, select_components
    >>> table = datasets.load_sorghum().labelled_table
    >>> select_components(table, max_components=1, random_state=0).pvalues.round(2)
    array([0.02])
    """

    n_components: int
    pvalues: Array
    statistics: Array
    shares: Array
    alpha: float
    _notes: Sequence[str] = field(default=(), repr=False)

    def _heading(self) -> str:
        return f"{self.n_components} multiplicative term(s) at alpha = {self.alpha:g}"

    def _rows(self) -> Sequence[Row]:
        steps = zip(self.shares, self.statistics, self.pvalues, strict=True)
        return [
            {"term": k, "share": share, "statistic": statistic, "pvalue": pvalue}
            for k, (share, statistic, pvalue) in enumerate(steps, start=1)
        ]


def select_components(
    X: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    max_components: int | None = None,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    family: str = "normal",
    sample_weight: Any = None,
    replicates: str = "auto",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> ComponentsResult:
    """Find the number of multiplicative terms by testing one more at a time.

    With replicates, each number of terms is tested against them. Without, the first term is
    tested as by `nonadditivity_test`, so that an outlier or a noisy level does not pass for one.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds
        its own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response in each row.
    alpha : float, default=0.05
        The level of each test.
    max_components : int, optional
        The number of steps. By default 10 for a complete two-way table and 3 otherwise, fewer
        if the table holds fewer, and more for as long as they are significant.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
        ``"auto"`` is True unless there are replicates.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
        ``"auto"`` is False.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table. A weight of zero leaves the value out.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"``
        averages them, and weighs the means by their counts.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    n_resamples : int, optional
        The number of null draws, where any are needed. By default they stop once the decision is
        clear, and a small table gets up to 9,999.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    ComponentsResult
        The count, and each step's statistic and p-value.

    See Also
    --------
    anova : The error variance with that many terms.
    InteractionRegressor : Fits and predicts them.
    skadditive.plot.ScreeDisplay : Draws the steps.

    Notes
    -----
    In a complete two-way table with singular values d, step k + 1 tests
    ``d[k]**2 / sum(d[k:]**2)`` as the likelihood ratio of a table k smaller each way [1]_. With
    more factors, k terms are a Tucker term of ranks (k, k, ...). There, and with gaps, weights
    or other noise, the next term is tested by a bootstrap whose draws are projected off every
    direction in which the fit so far could move.

    With replicates, and unless `robust` or ``equal_var=False`` is given, the rest of the
    interaction after k terms gets an F test against them [2]_.

    References
    ----------
    .. [1] Forkman, J. and Piepho, H.-P. (2014). "Parametric bootstrap methods for testing
       multiplicative terms in GGE and AMMI models". Biometrics 70(3), 639-647.
    .. [2] Piepho, H.-P. (1995). "Robustness of statistical tests for multiplicative terms in
       the additive main effects and multiplicative interaction model for cultivar trials".
       Theoretical and Applied Genetics 90, 438-443.

    Examples
    --------
    >>> from skadditive import datasets, select_components
    >>> table = datasets.load_see_interaction().table
    >>> select_components(table, max_components=2, random_state=0).n_components
    1
    """
    alpha = check_alpha(alpha)
    if n_resamples is not None:
        check_reachable(alpha, n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(
        X,
        y,
        replicates=replicates,
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
        n_resisted=np.inf if check_switch("robust", robust) else 0,
    )
    model, noise = build_model(data.design, order, terms), choose_noise(robust, equal_var, data)
    uses_replicates = bool(model.df_pure_error) and not check_switch("robust", robust)
    most = testable_steps(model, uses_replicates)
    is_cheap = model.design.ndim == 2 and (
        uses_replicates or (model.is_complete_top_order and noise.is_normal)
    )
    shown = _SHOWN_TWO_WAY if is_cheap else _SHOWN_OTHERWISE
    if (
        max_components is not None
        and (shown := check_count("max_components", max_components)) > most
    ):
        raise ValueError(
            f"max_components={shown} is more than the table holds: at most {most} can "
            "be tested with degrees of freedom left for error."
        )

    if uses_replicates:
        source = f_steps(data, model, noise.equalises)
    else:
        source = simulated_steps(
            data,
            model,
            noise,
            partial(Procedure.create, n_resamples=n_resamples, alpha=alpha),
            runner,
        )
    steps: list[Step] = []
    for step in islice(source, max_components):
        steps.append(step)
        if len(steps) >= shown and max(s.pvalue for s in steps) > alpha:
            break
    if not steps:
        obstacle = no_residual_df(model) if model.design.blocks else None
        obstacle = obstacle or (
            "the table is exactly additive, or one term would leave no degrees of freedom. Try "
            "the 'tukey' test"
        )
        warn(Finding("no term testable", obstacle=obstacle), UntestableWarning)
    count = leading_significant(iter(steps), alpha)
    notes = [Finding("steps against replicates")] if uses_replicates else noise.notes()
    if steps and count == len(steps) and (count < most or not uses_replicates):
        notes.append(Finding("every step significant"))
    pvalues, statistics, shares = np.reshape(steps, (-1, 3)).T
    return ComponentsResult(count, pvalues, statistics, shares, alpha, notes)
