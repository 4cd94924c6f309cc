"""The likely cause of nonadditivity: a heuristic that asks the simplest things first."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skadditive._additivity.binding import has_room_for_terms
from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.interaction import scales
from skadditive._additivity.interaction.box_cox import BoxCoxResult
from skadditive._additivity.method import NotApplicableError
from skadditive._additivity.noise.choice import choose_noise
from skadditive._additivity.procedure import Procedure
from skadditive._additivity.statistics.multiplicative import likelihood_ratio, rank_one_bound
from skadditive._additivity.suspects import (
    NoisyLevel,
    Outlier,
    gross_outliers,
    largest_studentised_residual,
    noisiest_level,
)
from skadditive._arguments import draws_for
from skadditive._data.design import Observations
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._resampling.runner import Runner
from skadditive._resampling.stopping import Stopping

_RETEST_ALPHA, _RETEST_DRAWS = 0.01, 499
# The robust test has less power, so its silence counts only beyond this p-value.
_CLEARLY_QUIET = 0.2
_ENOUGH_PURE_ERROR = 10  # degrees of freedom


@dataclass(frozen=True)
class Cause:
    name: str
    outlier: Outlier | None = None
    is_alone: bool = False  # without that value, the additive model fits
    gross: tuple[int, ...] = ()  # values so far out that no table should hold them
    scale: scales.Scale | None = None
    profile: BoxCoxResult | None = None
    noisy: NoisyLevel | None = None
    is_evident: bool = True  # the errors show the fault, and do not merely allow it


class Checks(NamedTuple):
    """What the residuals of a replicated experiment show, each only if it is significant."""

    outlier: Outlier | None
    scale: scales.Scale | None
    noisy: NoisyLevel | None


def find_cause(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    plain_pvalue: float,
    robust_pvalue: float,
    runner: Runner,
    method: str = "omnibus",
) -> Cause:
    """Explain a table whose plain test, by that `method`, is significant."""
    retest = partial(_retest, runner=runner, method=method)
    observed = choose_noise(data=data).observe(model, data.values, data.resolution)
    survives = robust_pvalue <= alpha

    # What is said to remove an F test's interaction must leave none in the next report's table.
    least = alpha if method == "pure_error" and model.df_pure_error else 0

    def fits(other: Observations, level: float = _RETEST_ALPHA) -> bool:
        level = max(level, least)
        return retest(other, refitted(model, other), level) > level

    for scale in scales.family_scales(data):
        if fits(scale.apply(data)):
            return Cause("scale", scale=scale, profile=scales.power_profile(data, model, alpha))

    outlier, gross = largest_studentised_residual(observed), gross_outliers(data, model)
    is_outlier = outlier.pvalue <= alpha
    rest = data.without(outlier.observation) if is_outlier else data
    is_outlier = is_outlier and not _lies_in_noisy_level(outlier, model, rest, alpha)
    # The robust test ignores one value, so if it rejects, the rest must be clearly additive.
    is_ruled_out = robust_pvalue <= _RETEST_ALPHA and not gross
    level = _CLEARLY_QUIET if survives and not gross else _RETEST_ALPHA
    if is_outlier and not is_ruled_out and fits(rest, level):
        return Cause("outlier", outlier, is_alone=True)
    if gross and no_residual_df(refitted(model, data.without(np.array(gross)))):
        return Cause("outlier", outlier, gross=gross)  # too little is left to show anything else

    profile = scales.power_profile(data, model, alpha)
    powers = scales.power_scales(data, profile)
    for scale in powers:
        if fits(scale.apply(data)):
            return Cause("scale", scale=scale, profile=profile)
    for scale in [*scales.family_scales(data), *powers] * (survives and not model.df_pure_error):
        other = scale.apply(data)
        if retest(other, refitted(model, other), _CLEARLY_QUIET, True, False) > _CLEARLY_QUIET:
            return Cause("scale", scale=scale, profile=profile, is_evident=False)

    if survives:
        return Cause("interaction", gross=gross)
    # Replicates show the errors apart from the interaction, as the robust test cannot see them.
    if method == "pure_error" and model.df_pure_error >= _ENOUGH_PURE_ERROR:
        checks = check_residuals(data, model.saturated, alpha)
        if checks and not (checks.outlier or checks.noisy) and plain_pvalue <= alpha / 10:
            return Cause("interaction")
        if checks and not checks.outlier:
            pure = choose_noise(data=data).observe(model.saturated, data.values, data.resolution)
            if noisiest := noisiest_level(pure):
                return Cause("variance", noisy=noisiest, is_evident=checks.noisy is not None)
    # Unequal variances still show once outliers are winsorised; outliers do not.
    clipped = choose_noise(True, data=data).observe(model, data.values, data.resolution)
    noisy = noisiest_level(clipped if clipped.has_residuals[0] else observed)
    is_unequal = noisy is not None and noisy.pvalue <= alpha
    if (
        noisy is None
        or gross
        or (is_outlier and not is_unequal and retest(data, model, alpha, True) > alpha)
    ):
        return Cause("outlier", outlier, gross=gross, is_evident=is_outlier or bool(gross))
    plain = noisiest_level(observed)
    assert plain is not None
    return Cause("variance", noisy=plain, is_evident=is_unequal or plain.pvalue <= alpha)


def _lies_in_noisy_level(
    outlier: Outlier, model: AdditiveModel, rest: Observations, alpha: float
) -> bool:
    """Tell whether one of the value's levels is too noisy without it too."""
    smaller = refitted(model, rest)
    if rest.design.shape != model.design.shape or no_residual_df(smaller):
        return False
    observed = choose_noise(data=rest).observe(smaller, rest.values, rest.resolution)
    noisy = noisiest_level(observed) if observed.has_residuals[0] else None
    if noisy is None or noisy.pvalue > alpha:
        return False
    return bool(model.design.codes[noisy.axis, outlier.observation] == noisy.level)


def _retest(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    robust: bool = False,
    equal_var: bool = True,
    *,
    runner: Runner,
    method: str,
) -> float:
    """Return a p-value that is good for a decision at alpha; 0 if there is no test."""
    if no_residual_df(model):
        return 0.0
    method = method if model.df_pure_error else "omnibus"  # a value may have been the last repeat
    try:
        procedure = Procedure.create(
            model,
            method,
            noise=choose_noise(robust, equal_var, data),
            n_resamples=draws_for(alpha, _RETEST_DRAWS),
            stopping=Stopping(alpha),
        )
    except NotApplicableError:
        return 0.0
    procedure, observed = procedure.observe(data)
    has_bound = method == "omnibus" and procedure.noise.is_normal and has_room_for_terms(model)
    if (
        has_bound
        and observed.has_residuals[0]
        and rank_one_bound(observed, likelihood_ratio(observed))[0] < alpha / 100
    ):
        return 0.0
    pvalue = procedure.test_one(observed, runner, describe=False).pvalue
    # An exact fit is additive, unless a family got it by sending cells to their bounds.
    return float(np.nan_to_num(pvalue, nan=not data.touches_bound))


def check_residuals(data: Observations, model: AdditiveModel, alpha: float) -> Checks | None:
    """Look for an outlier, a better scale and a noisy level in what the full model leaves."""
    observed = choose_noise(data=data).observe(model, data.values, data.resolution)
    if model.df < 4 or not observed.has_residuals[0]:
        return None
    outlier, noisy = largest_studentised_residual(observed), noisiest_level(observed)
    powers = scales.power_scales(data, scales.power_profile(data, model, _RETEST_ALPHA))
    return Checks(
        outlier if outlier.pvalue <= alpha else None,
        powers[0] if powers else None,
        noisy if noisy and noisy.pvalue <= alpha else None,
    )
