"""How many multiplicative terms a table has."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, takewhile
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special
from sklearn.exceptions import ConvergenceWarning

from skadditive._arguments import check_alpha, check_count, check_reachable, draws_for
from skadditive._design.design import Design, Observations
from skadditive._design.model import AdditiveModel, build_model
from skadditive._design.reader import read
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner
from skadditive._inference.noise.choice import choose_noise
from skadditive._inference.noise.normal import Noise, Wrapped
from skadditive._inference.noise.resistant import Resistant, tame
from skadditive._inference.nulls import Stopping
from skadditive._inference.procedure import Procedure
from skadditive._inference.statistics.multiplicative import likelihood_ratio
from skadditive._inference.tails import likelihood_ratio_tail
from skadditive._kernels.families import NORMAL
from skadditive._kernels.ranks import capped_ranks
from skadditive._models.fitting import fit_response, standardised, working_response
from skadditive._models.linearised import LinearisedModel
from skadditive._models.multiplicative import MultiplicativeModel, term_cost
from skadditive._results import Row, Tabular
from skadditive._typing import Array, Order, Seed, Shape, Terms
from skadditive._warnings import UntestableWarning, warn

# Without a stated maximum, at least so many steps are shown; a simulated step costs more.
_SHOWN_TWO_WAY, _SHOWN_OTHERWISE = 10, 3
# A step draws all of n_resamples, unless that takes more numbers and its outcome is clear.
_PATIENCE = 4_000_000
_DECIDING_NUMBERS = 500_000
_REWEIGHTINGS = 3
_LARGE_DF, _SAFETY = 200, 1.1


class _Step(NamedTuple):
    pvalue: float
    statistic: float
    share: float


@dataclass(frozen=True, eq=False)
class ComponentsResult(Tabular):
    """The sequential tests of `select_components`.

    Attributes
    ----------
    n_components : int
        The number of steps before the first that is not significant.
    pvalues, statistics : ndarray
        Entry k tests a further term, given k. The statistic is its share of what is left.
    shares : ndarray
        That term's share of the additive model's residual sum of squares.
    alpha : float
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
    robust: bool = False,
    equal_var: bool = True,
    family: str = "normal",
    sample_weight: Any = None,
    replicates: str = "average",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int = 4999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> ComponentsResult:
    """Find the number of multiplicative terms by testing one more at a time.

    A complete two-way table is tested as Forkman and Piepho do. With more factors, k
    terms are a Tucker term of ranks (k, k, ...), and the next is tested by parametric
    bootstrap. With missing cells or a lower order, the bootstrap is linearised.

    Parameters
    ----------
    X, y
        A table, or records and their response, as in `nonadditivity_test`.
    alpha : float, default=0.05
        The level of each test.
    max_components : int, optional
        The number of steps. By default 10 for a complete two-way table and 3 otherwise,
        fewer if the table holds fewer, and more for as long as they are significant.
    order, terms, replicates, table_shape, n_resamples, n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    ComponentsResult

    Examples
    --------
    >>> from skadditive import datasets, select_components
    >>> table = datasets.load_see_interaction().table
    >>> select_components(table, max_components=2, random_state=0).n_components
    1
    """
    alpha, n_resamples = check_alpha(alpha), check_count("n_resamples", n_resamples)
    check_reachable(alpha, n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(
        X,
        y,
        replicates=replicates,
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
    )
    model, noise = build_model(data.design, order, terms), choose_noise(robust, equal_var, data)
    is_guarded = robust or not equal_var
    uses_replicates = bool(model.df_pure_error) and not is_guarded
    most = _testable_steps(model, uses_replicates)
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

    source = _simulated_steps(data, model, noise, n_resamples, Stopping(alpha, _PATIENCE), runner)
    steps: list[_Step] = []
    for step in islice(_f_steps(data, model) if uses_replicates else source, max_components):
        steps.append(step)
        if len(steps) >= shown and max(s.pvalue for s in steps) > alpha:
            break
    if not steps:
        warn(
            "No multiplicative term can be tested: the table is exactly additive, or one "
            "term would leave no degrees of freedom. Try the 'tukey' test.",
            UntestableWarning,
        )
    count = _leading_significant(iter(steps), alpha)
    notes = noise.describe()
    if uses_replicates:
        notes.append("Each F ratio tests all that the earlier terms leave, against the replicates.")
    if steps and count == len(steps) and (count < most or not uses_replicates):
        notes.append("Every step tried is significant, so there may be more terms.")
    pvalues, statistics, shares = np.reshape(steps, (-1, 3)).T
    return ComponentsResult(count, pvalues, statistics, shares, alpha, notes)


def count_components(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    runner: Runner,
    *,
    guarded: bool = False,
    most: int | None = None,
) -> int:
    """Count the terms, drawing no more than each decision needs."""
    if model.df_pure_error and not guarded:
        steps = _f_steps(data, model)
    else:
        noise = choose_noise(guarded, not guarded, data)
        draws = draws_for(alpha, int(np.clip(_DECIDING_NUMBERS // data.design.size, 199, 999)))
        steps = _simulated_steps(data, model, noise, draws, Stopping(alpha), runner)
    return _leading_significant(islice(steps, most), alpha)


def _leading_significant(steps: Iterator[_Step], alpha: float) -> int:
    return sum(1 for _ in takewhile(lambda step: step.pvalue <= alpha, steps))


def _ranks(model: AdditiveModel, count: int) -> Shape:
    return capped_ranks(count, model.dimensions) if count else ()


def _cost(model: AdditiveModel, count: int) -> int:
    return term_cost(model, tuple(range(model.design.ndim)), _ranks(model, count)) if count else 0


def _testable_steps(model: AdditiveModel, uses_replicates: bool) -> int:
    """Count the terms that leave an error; with replicates, that leave anything to test."""
    if model.design.ndim < 2 or (
        sum(size > 1 for size in model.dimensions) < 2 and not uses_replicates
    ):
        return 0
    room, most = model.df - model.df_pure_error, max(_ranks(model, max(model.dimensions)))
    for count in range(most):
        if _cost(model, count + (not uses_replicates)) >= room:
            return count
    return most


def _f_steps(data: Observations, model: AdditiveModel) -> Iterator[_Step]:
    """Test what each number of terms leaves against the replicates (Piepho's F_R)."""
    data = standardised(data)[0]
    error, df_error = fit_response(data, model.saturated), model.df_pure_error
    whole = rest = fit_response(data, model).deviance - error.deviance
    for count in range(_testable_steps(model, True) * (error.deviance > 1e-20)):
        df = model.df - df_error - _cost(model, count)
        ratio = max(rest, 0) / df / (error.pearson / df_error)
        with warnings.catch_warnings():  # a term of noise may not settle, and only gets a share
            warnings.simplefilter("ignore", ConvergenceWarning)
            left = fit_response(data, model, _ranks(model, count + 1)).deviance - error.deviance
        yield _Step(float(special.fdtrc(df, df_error, ratio)), ratio, (rest - left) / whole)
        rest = left


def _simulated_steps(
    data: Observations,
    model: AdditiveModel,
    noise: Noise,
    n_resamples: int,
    stopping: Stopping,
    runner: Runner,
) -> Iterator[_Step]:
    """Test each further term by the likelihood ratio, while anything is left."""
    if isinstance(noise, Resistant) and noise.clips:
        data = replace(data, values=tame(model, data.values, data.resolution))
    data, rest, left = standardised(data)[0], None, 1.0
    for count in range(_testable_steps(model, False)):
        test = partial(
            Procedure.create,
            method="likelihood_ratio",
            noise=noise,
            n_resamples=n_resamples,
            stopping=stopping,
        )
        if rest is None:
            procedure, rest = test(model).observe(data)
            first = rest
        else:
            if model.is_complete_top_order and model.design.ndim == 2 and noise.is_normal:
                rest = _without_singular_values(first, count)
            else:
                rest = _without_terms(data, model, _ranks(model, count), noise, rest)
            procedure = test(rest.model)
        if not rest.has_residuals[0]:
            return
        statistic, pvalue = float(likelihood_ratio(rest)[0]), 1 / (n_resamples + 1)
        if procedure.tries_tail or not _is_beyond_every_draw(statistic, rest, procedure):
            pvalue = procedure.test_one(rest, runner.branch(count), describe=False).pvalue
        if noise.is_normal:
            left = (
                rest.sum_of_squares / first.sum_of_squares * (rest.unit / first.unit) ** 2
            ).item()
        yield _Step(pvalue, statistic, statistic * left)
        left *= 1 - statistic


def _is_beyond_every_draw(statistic: float, rest: Batch, procedure: Procedure) -> bool:
    """Tell from a closed form that no draw would reach the statistic.

    Gaps and fitted terms only take away from noise, so its largest term is smaller than in
    the complete table. Counts, ties and small tables can be further from that than it allows.
    """
    model = rest.model
    if isinstance(procedure.noise, Wrapped) or model.df < _LARGE_DF:
        return False
    share = statistic * model.df / prod(model.dimensions) / _SAFETY
    return bool(
        likelihood_ratio_tail(np.array([share]), model.dimensions)[0] < 0.01 / procedure.n_resamples
    )


def _without_singular_values(batch: Batch, k: int) -> Batch:
    """Return a table k smaller each way, which has the singular values after the first k."""
    model = build_model(Design.of_shape(tuple(n - k for n in batch.model.design.shape)))
    contrasts = np.zeros(model.dimensions)
    np.fill_diagonal(contrasts, linalg.svdvals(batch.reduced[0])[k:])
    return replace(batch, model=model, stored=contrasts[None], holds_contrasts=True)


def _without_terms(
    data: Observations, model: AdditiveModel, ranks: Shape, noise: Noise, previous: Batch
) -> Batch:
    """Fit a term as the noise asks, and return what its linearised model leaves."""
    fitter = MultiplicativeModel(model, {tuple(range(len(ranks))): ranks})
    response, weights = working_response(data, fitter.fitted, 1e-4)
    if isinstance(noise, Resistant):
        weights = noise.fitting_weights(previous)
        for _ in range(_REWEIGHTINGS):
            left = response - fitter.fit(response, weights, max_iter=10, tol=1e-3).interaction
            weights = noise.fitting_weights(noise.prepare(Batch.observe(model, left[None], 0.0)))
    # The linearised model takes the last step, so a rough fit is enough.
    fit = fitter.fit(response, weights, max_iter=200, tol=1e-8 if noise.is_normal else 1e-4)
    values = data.values - fit.interaction if data.family is NORMAL else data.values
    linearised = LinearisedModel(model, fit.terms[0])
    if isinstance(noise, Resistant):  # wild values have been tamed already
        rest = noise.prepare(Batch.observe(linearised, values, data.resolution))
    else:
        rest = noise.observe(linearised, values, data.resolution)
    return replace(rest, rounding=rest.rounding + (1e-7 + 2 * data.resolution) / rest.unit)
