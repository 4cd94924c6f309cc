"""The likely cause of nonadditivity, and the other scales that may remove it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._additivity.binding import has_room_for_terms
from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.interaction.box_cox import BoxCoxResult, profile_powers, transform
from skadditive._additivity.method import NotApplicableError
from skadditive._additivity.noise import choose_noise, plain_fit, plain_residuals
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
from skadditive._arrays.families import FAMILIES, NORMAL, Family
from skadditive._data.design import Observations
from skadditive._input.reader import without_infinite_effects
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._resampling.pvalues import Stopping
from skadditive._resampling.runner import Runner
from skadditive._tucker.multiplicative import fit_response
from skadditive._typing import Array

# The usual powers, the most familiar first.
FAMILIAR_POWERS = {
    0.0: "the logarithm",
    0.5: "the square root",
    2.0: "the square",
    -1.0: "the reciprocal",
    -0.5: "the reciprocal square root",
    3.0: "the cube",
}
# Over a smaller ratio of largest to smallest value, every usual power is nearly a line.
_RANGE_THAT_MATTERS = 1.5
# Whole numbers that are all larger are more often weights or yields, and a power suits them.
_SMALL_COUNT = 50
# The levels at which the main effects must refute the given scale, and do so without one value.
_CLEARLY, _STILL = 0.02, 0.25
_FEWEST_TRIALS = 5  # in the median cell, for Pearson's sum to follow chi-square
_TOO_EVEN = 0.02  # the chance of so little scatter, under which whole numbers are no counts
_TINY_PROPORTION = 1e-4  # values that are all smaller are measurements in a large unit

_RETEST_ALPHA, _RETEST_DRAWS = 0.01, 499
# The default test has less power, so its silence counts only beyond this p-value.
_CLEARLY_QUIET = 0.2


@dataclass(frozen=True)
class Scale:
    """A family for the response over `divisor`, or a power of the response plus `shift`."""

    family: Family = NORMAL
    divisor: float = 1.0
    power: float = 1.0
    shift: float = 0.0

    def apply(self, data: Observations, exactly: bool = False) -> Observations:
        """Put the data on this scale; unless `exactly`, up to a factor that keeps them finite."""
        if self.family is not NORMAL:
            moved = replace(data, values=data.values / self.divisor, family=self.family)
            return moved if exactly else without_infinite_effects(moved)
        values = data.values + self.shift
        data = replace(data, variance_of_means=np.nan)
        with np.errstate(over="ignore", under="ignore"):
            powered = values**self.power if self.power else np.log(values)
        if exactly and np.isfinite(powered).all() and (not self.power or powered.max() > 1e-150):
            return replace(data, values=powered)
        # The power is known to some digits only, and so are the transformed values.
        return replace(
            data, values=transform(np.maximum(values[0], 1e-300), self.power)[None], resolution=1e-7
        )

    def undo(self, values: Array) -> Array:
        """Take values that were put on this scale `exactly` back to the response's own."""
        if self.family is not NORMAL or self.power == 1:
            return values * self.divisor
        with np.errstate(all="ignore"):
            powered = np.maximum(values, 0) ** (1 / self.power) if self.power else np.exp(values)
        return powered - self.shift


AS_GIVEN = Scale()


def family_scales(data: Observations) -> Iterator[Scale]:
    """Yield the families that the values look like, the likeliest first."""
    y, (poisson, binomial) = data.y, (FAMILIES["poisson"], FAMILIES["binomial"])
    if data.family is not NORMAL or y.min() < 0 or y.max() < _TINY_PROPORTION:
        return
    if y.max() <= 1:
        yield from [Scale(binomial)] * range_matters(data)
        return
    # Percentages show by crowding towards 100, or by spanning most of the way.
    is_percent = (80 if y.min() <= 10 else 90) <= y.max() <= 100
    if range_matters(data) and y.min() <= _SMALL_COUNT and poisson.are_whole(y, np.ones(1)):
        yield Scale(poisson)
    if is_percent and range_matters(replace(data, values=data.values / 100)):
        yield Scale(binomial, 100)


def likely_families(data: Observations, model: AdditiveModel) -> list[Scale]:
    """List `family_scales`, but not counts that scatter less than counts can, as ratings do."""
    likely = []
    for scale in family_scales(data):
        if scale.family.name == "poisson":
            counts = scale.apply(data)
            own = refitted(model, counts)
            if special.chdtr(own.df, fit_response(counts, own).pearson) < _TOO_EVEN:
                continue
        likely.append(scale)
    return likely


def range_matters(data: Observations) -> bool:
    """Tell whether the values, but for an outlier, spread enough for a scale to matter."""
    low, high = np.quantile(data.y, [0.02, 0.98], method="nearest")
    # Proportions bend near one as they do near zero.
    return bool(high >= _RANGE_THAT_MATTERS * low or (high <= 1 and 1 - low >= 2 * (1 - high)))


def power_profile(data: Observations, model: AdditiveModel, alpha: float) -> BoxCoxResult | None:
    """Profile the power on the positive values, unless some are negative."""
    if data.y.min() < 0 or data.family is not NORMAL:
        return None
    positive = data if data.y.all() else data.without(np.flatnonzero(data.y == 0))
    model = refitted(model, positive)
    return profile_powers(positive, model, alpha) if model.df > 1 and np.ptp(positive.y) else None


def scale_of_main_effects(
    data: Observations, model: AdditiveModel, alpha: float
) -> tuple[Scale, BoxCoxResult] | None:
    """Find a power under which the main effects clearly fit better, and that `model` allows.

    A model with interactions can absorb most of a wrong scale, and so hide it.
    """
    if data.family is not NORMAL or data.y.min() <= 0 or not range_matters(data):
        return None
    mains = AdditiveModel(data.design, tuple(term for term in model.terms if len(term) == 1))
    if not power_scales(data, power_profile(data, mains, min(alpha, _CLEARLY))):
        return None
    # One outlier must not choose the scale.
    rest = data.without(int(np.abs(mains.residuals(data.values)[0]).argmax()))
    if not power_scales(rest, power_profile(rest, refitted(mains, rest), _STILL)):
        return None
    profile, own = power_profile(data, mains, alpha), power_profile(data, model, _CLEARLY)
    low, high = own.confidence_interval if own else (-np.inf, np.inf)
    allowed = [s for s in power_scales(data, profile) if not (s.power < low or s.power > high)]
    return (allowed[0], profile) if allowed and profile else None


def shift_for(data: Observations) -> float:
    """Return half the smallest positive value if there are zeros, and otherwise zero."""
    return 0.0 if data.y.min() > 0 else float(f"{data.y[data.y > 0].min() / 2:.2g}")


def power_scales(data: Observations, profile: BoxCoxResult | None) -> list[Scale]:
    """List the most familiar power that the data allow, then the best one, where they matter."""
    if profile is None or not range_matters(data):
        return []
    low, high = profile.confidence_interval
    if low <= 1 <= high or not np.isfinite([low, high]).all():
        return []
    powers = [power for power in FAMILIAR_POWERS if low - 1e-6 <= power <= high + 1e-6][:1]
    if not powers and abs(profile.power) <= 3:
        rounded = (round(profile.power, digits) for digits in range(1, 8))
        powers = [next((power for power in rounded if low <= power <= high), profile.power)]
    return [Scale(power=power, shift=shift_for(data) * (power <= 0)) for power in powers]


@dataclass(frozen=True)
class Cause:
    name: str
    outlier: Outlier | None = None
    is_alone: bool = False  # without that value, the additive model fits
    gross: tuple[int, ...] = ()  # values so far out that no table should hold them
    scale: Scale | None = None
    profile: BoxCoxResult | None = None
    noisy: NoisyLevel | None = None
    is_evident: bool = True  # on that scale, a plain test is quiet too


class Checks(NamedTuple):
    """What the residuals of a replicated experiment show, each only if it is significant."""

    outlier: Outlier | None
    scale: Scale | None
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
    better = None if gross else scale_of_main_effects(data, model, alpha)
    if not interacts and not gross and not better and fits(data, alpha):
        return Cause("none")
    families = likely_families(data, model)
    for scale in families:
        if fits(scale.apply(data)):
            return Cause("scale", scale=scale, profile=power_profile(data, model, alpha))

    if better and fits(better[0].apply(data)):
        return Cause("scale", scale=better[0], profile=better[1])
    if not interacts and not gross and better and fits(data, alpha):
        return Cause("none")
    suspect = None if interacts else find_suspect(data, model, alpha)
    if isinstance(suspect, Outlier) and fits(data.without(suspect.observation)):
        return Cause("outlier", suspect, is_alone=True)
    profile = power_profile(data, model, alpha)
    powers = power_scales(data, profile)
    for scale in powers:
        if fits(scale.apply(data)):
            return Cause("scale", scale=scale, profile=profile)
    if interacts:
        for scale in [] if model.df_pure_error else [*families, *powers]:
            if fits(scale.apply(data), _CLEARLY_QUIET, protected=True):
                return Cause("scale", scale=scale, profile=profile, is_evident=False)
        return Cause("interaction", gross=gross)
    if gross and not isinstance(suspect, Outlier):
        suspect = largest_studentised_residual(plain_fit(data, model))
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
    if model.df < 4 or not (observed := plain_residuals(data, model)):
        return None
    outlier, noisy = largest_studentised_residual(observed), noisiest_level(observed)
    powers = power_scales(data, power_profile(data, model, _RETEST_ALPHA))
    return Checks(
        outlier if outlier.pvalue <= alpha else None,
        powers[0] if powers else None,
        noisy if noisy and noisy.pvalue <= alpha else None,
    )


class BinomialMisfit(NamedTuple):
    """How the additive model fits proportions, if each trial is independent."""

    pvalue: float
    cell: Outlier  # the one that it fits worst


def binomial_misfit(data: Observations, model: AdditiveModel) -> BinomialMisfit | None:
    """Test proportions of known trials against the binomial's own variance, by Pearson's sum."""
    trials = data.design.conditions.weights
    if data.family.name != "binomial" or trials is None or not model.df:
        return None
    if not data.family.are_whole(data.y, trials) or np.median(trials) < _FEWEST_TRIALS:
        return None
    pearson = fit_response(data, model).pearson
    batch = plain_residuals(data, model)
    if batch is None:
        return None
    return BinomialMisfit(
        float(special.chdtrc(model.df, pearson)), largest_studentised_residual(batch)
    )
