"""Other scales for a response: those of counts and proportions, and powers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skadditive._additivity.interaction.box_cox import BoxCoxResult, profile_powers, transform
from skadditive._arrays.families import FAMILIES, NORMAL, Family
from skadditive._data.design import Observations
from skadditive._input.bounds import without_infinite_effects
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._tucker.fitting import fit_response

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
_TOO_EVEN = 0.02  # the chance of so little scatter, under which whole numbers are no counts
_TINY_PROPORTION = 1e-4  # values that are all smaller are measurements in a large unit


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
