"""The likely cause of nonadditivity: a heuristic that asks the simplest things first."""

from dataclasses import dataclass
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
    find_suspect,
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
# The default test has less power, so its silence counts only beyond this p-value.
_CLEARLY_QUIET = 0.2


@dataclass(frozen=True)
class Cause:
    name: str
    outlier: Outlier | None = None
    is_alone: bool = False  # without that value, the additive model fits
    gross: tuple[int, ...] = ()  # values so far out that no table should hold them
    scale: scales.Scale | None = None
    profile: BoxCoxResult | None = None
    noisy: NoisyLevel | None = None
    is_evident: bool = True  # on that scale, a plain test is quiet too


class Checks(NamedTuple):
    """What the residuals of a replicated experiment show, each only if it is significant."""

    outlier: Outlier | None
    scale: scales.Scale | None
    noisy: NoisyLevel | None


def find_cause(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    interacts: bool,
    runner: Runner,
    method: str = "omnibus",
) -> Cause:
    """Explain the verdict of the default test.

    A table that `interacts` may do so on this scale alone. In one that does not, a plain test by
    that `method` may still reject, and then the scale, an outlier or a noisy level is a finding.
    """
    # What is said to remove an F test's interaction must leave none in the next report's table.
    least = alpha if method == "pure_error" and model.df_pure_error else 0

    def fits(other: Observations, level: float = _RETEST_ALPHA, protected: bool = False) -> bool:
        level = max(level, least)
        return _retest(other, refitted(model, other), level, protected, runner, method) > level

    gross = gross_outliers(data, model)
    better = None if gross else scales.scale_of_main_effects(data, model, alpha)
    if not interacts and not gross and not better and fits(data, alpha):
        return Cause("none")
    families = scales.likely_families(data, model)
    for scale in families:
        if fits(scale.apply(data)):
            return Cause("scale", scale=scale, profile=scales.power_profile(data, model, alpha))

    if better and fits(better[0].apply(data)):
        return Cause("scale", scale=better[0], profile=better[1])
    if not interacts and not gross and better and fits(data, alpha):
        return Cause("none")
    suspect = None if interacts else find_suspect(data, model, alpha)
    if isinstance(suspect, Outlier) and fits(data.without(suspect.observation)):
        return Cause("outlier", suspect, is_alone=True)
    profile = scales.power_profile(data, model, alpha)
    powers = scales.power_scales(data, profile)
    for scale in powers:
        if fits(scale.apply(data)):
            return Cause("scale", scale=scale, profile=profile)
    if interacts:
        for scale in [] if model.df_pure_error else [*families, *powers]:
            if fits(scale.apply(data), _CLEARLY_QUIET, protected=True):
                return Cause("scale", scale=scale, profile=profile, is_evident=False)
        return Cause("interaction", gross=gross)
    if gross and not isinstance(suspect, Outlier):
        observed = choose_noise(data=data).observe(model, data.values, data.resolution)
        suspect = largest_studentised_residual(observed)
    if isinstance(suspect, Outlier):
        return Cause("outlier", suspect, gross=gross)
    return Cause("variance", noisy=suspect) if suspect else Cause("none")


def _retest(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    protected: bool,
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
            noise=choose_noise("auto", "auto", data, protects=protected),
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
