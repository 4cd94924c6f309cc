"""The tests for one more multiplicative term, and the count that they give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skadditive._additivity.batch import Batch
from skadditive._additivity.noise.choice import choose_noise
from skadditive._additivity.noise.normal import Noise, Wrapped
from skadditive._additivity.noise.resistant import Resistant, winsorise_outliers
from skadditive._additivity.procedure import Procedure
from skadditive._additivity.statistics.multiplicative import likelihood_ratio, rank_one_bound
from skadditive._arguments import draws_for
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._linear.inference.f_test import f_test
from skadditive._resampling.runner import Runner
from skadditive._resampling.stopping import Stopping
from skadditive._tucker.fitting import fit_response, standardised, working_response
from skadditive._tucker.linearised import LinearisedModel
from skadditive._tucker.multiplicative import MultiplicativeModel, term_cost
from skadditive._tucker.ranks import capped_ranks
from skadditive._typing import Array, Shape

_DECIDING_NUMBERS = 500_000
_REWEIGHTINGS = 3
_LARGE_DF = 200


class Step(NamedTuple):
    pvalue: float
    statistic: float
    share: float


def count_components(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    runner: Runner,
    *,
    robust: bool = False,
    least: int = 0,
    most: int | None = None,
) -> int:
    """Count the terms beyond `least` known ones, drawing no more than each decision needs."""
    draws = draws_for(alpha, int(np.clip(_DECIDING_NUMBERS // data.design.size, 199, 999)))
    simulate = partial(
        simulated_steps, data, model, n_resamples=draws, stopping=Stopping(alpha), runner=runner
    )
    if model.df_pure_error and not robust:
        steps = f_steps(data, model)
    else:
        steps = simulate(choose_noise(robust, not robust, data))
    steps = islice(steps, most)
    known = len(list(islice(steps, least)))
    count = known + leading_significant(steps, alpha)
    if (
        robust and count > known
    ):  # the robust test only strikes out terms, so the last must pass both
        backwards = simulate(choose_noise(data=data), counts=[0, *range(count - 1, known - 1, -1)])
        count -= sum(1 for _ in takewhile(lambda s: s.pvalue > alpha, islice(backwards, 1, None)))
    return count


def leading_significant(steps: Iterator[Step], alpha: float) -> int:
    return sum(1 for _ in takewhile(lambda step: step.pvalue <= alpha, steps))


def _ranks(model: AdditiveModel, count: int) -> Shape:
    return capped_ranks(count, model.dimensions) if count else ()


def _cost(model: AdditiveModel, count: int) -> int:
    return term_cost(model, tuple(range(model.design.ndim)), _ranks(model, count)) if count else 0


def testable_steps(model: AdditiveModel, uses_replicates: bool) -> int:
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


def f_steps(data: Observations, model: AdditiveModel) -> Iterator[Step]:
    """Test what each number of terms leaves against the replicates (Piepho's F_R)."""
    data = standardised(data)[0]
    error, df_error = fit_response(data, model.saturated).checked(), model.df_pure_error
    whole = rest = fit_response(data, model).deviance - error.deviance
    for count in range(testable_steps(model, True) * (error.deviance > 1e-20)):
        df = model.df - df_error - _cost(model, count)
        ratio, pvalue = f_test(rest, df, error.pearson / df_error, df_error)
        # A term of noise may not converge, but it only gets a share.
        left = fit_response(data, model, _ranks(model, count + 1)).deviance - error.deviance
        yield Step(pvalue, ratio, (rest - left) / whole)
        rest = left


def simulated_steps(
    data: Observations,
    model: AdditiveModel,
    noise: Noise,
    n_resamples: int,
    stopping: Stopping,
    runner: Runner,
    counts: Sequence[int] = (),
) -> Iterator[Step]:
    """Test each further term by the likelihood ratio, while anything is left.

    `counts`, which start with zero, are the numbers of terms to test beyond, if not all.
    """
    if isinstance(noise, Resistant) and noise.clips:
        data = replace(data, values=winsorise_outliers(model, data.values, data.resolution))
    data, rest, left = standardised(data)[0], None, 1.0
    for count in counts or range(testable_steps(model, False)):
        test = partial(
            Procedure.create,
            method="likelihood_ratio",
            noise=noise,
            n_resamples=n_resamples,
            stopping=stopping,
        )
        if rest is None or not count:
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
        scores = likelihood_ratio(rest)
        statistic, pvalue = float(scores[0]), 1 / (n_resamples + 1)
        # Counts and ties can lie further from normal noise than the bound allows for.
        has_bound = not procedure.tries_tail and not isinstance(procedure.noise, Wrapped)
        if not (has_bound and rank_one_bound(rest, scores)[0] < pvalue / 100):
            pvalue = procedure.test_one(rest, runner.branch(count), describe=False).pvalue
        if noise.is_normal:
            left = (
                rest.sum_of_squares / first.sum_of_squares * (rest.unit / first.unit) ** 2
            ).item()
        yield Step(pvalue, statistic, statistic * left)
        left *= 1 - statistic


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
    if not isinstance(noise, Resistant):
        fitter = MultiplicativeModel(model, {tuple(range(len(ranks))): ranks})
        response, weights, _ = working_response(data, fitter.fitted, 1e-4)
        return _left_by(fitter, data, model, noise, response, weights)
    # In a small table, part of a term may hide in the cells or levels that get little weight,
    # or a fit without those weights may chase noise. If any fit leaves no term, none is needed.
    starts = [(noise, noise.fitting_weights(previous))]
    if model.df < _LARGE_DF:
        starts.append((replace(noise, evens=False), model.design.weights))
    fits = (_reweighted(data, model, ranks, *start) for start in starts)
    rests = [_left_by(fitter, data, model, noise, data.y, weights) for fitter, weights in fits]
    return min(rests, key=_next_share) if rests[1:] else rests[0]


def _next_share(rest: Batch) -> float:
    return float(likelihood_ratio(rest)[0]) if rest.has_residuals[0] else 0.0


def _left_by(
    fitter: MultiplicativeModel,
    data: Observations,
    model: AdditiveModel,
    noise: Noise,
    response: Array,
    weights: Array | None,
) -> Batch:
    # The linearised model takes the last step, so a rough fit is enough.
    fit = fitter.fit(response, weights, max_iter=200, tol=1e-8 if noise.is_normal else 1e-4)
    values = data.values - fit.interaction if data.family is NORMAL else data.values
    linearised = LinearisedModel(model, fit.terms[0])
    if isinstance(noise, Resistant):  # outliers have been winsorised already
        rest = noise.prepare(Batch.observe(linearised, values, data.resolution))
    else:
        rest = noise.observe(linearised, values, data.resolution)
    return replace(rest, rounding=rest.rounding + (1e-7 + 2 * data.resolution) / rest.unit)


def _reweighted(
    data: Observations, model: AdditiveModel, ranks: Shape, noise: Resistant, weights: Array
) -> tuple[MultiplicativeModel, Array]:
    """Alternate the term and its weights."""
    fitter = MultiplicativeModel(model, {tuple(range(len(ranks))): ranks})
    for _ in range(_REWEIGHTINGS * (noise.clips or noise.evens)):
        left = data.values - fitter.fit(data.y, weights, max_iter=10, tol=1e-3).interaction
        weights = noise.fitting_weights(noise.prepare(Batch.observe(model, left, 0.0)))
    return fitter, weights
