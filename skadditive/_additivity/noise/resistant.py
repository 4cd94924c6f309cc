"""Errors that may hold outliers, or whose variance may differ from level to level."""

from dataclasses import dataclass, replace

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method
from skadditive._additivity.noise.normal import Noise
from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import Grouping
from skadditive._arrays.reweighting import ResistantFit, Reweighting
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

# In standard deviations. A level's variance takes up some of the tails, so it can be wider.
_CLIP, _CLIP_IF_UNEQUAL = 1.5, 2.0
# A value beyond the first of these many standard deviations is moved in to the second.
_GROSS, _WINSORISED = 20.0, 10.0
_GAP = 4.0
_FEW_DF = 20
# With this many values behind each effect, and df, normal draws alone hold the level.
_VALUES_PER_EFFECT, _MANY_DF = 10, 300


@dataclass(frozen=True)
class Resistant(Noise):
    """Winsorises the residuals of a Huber fit, equalises the levels' variances, or both.

    That makes a statistic nearly pivotal, so normal draws of one variance calibrate it. In small
    and thin tables too much of the errors' shape comes through, so rough draws calibrate it too.
    """

    clips: bool
    evens: bool
    is_rough: bool = False

    @property
    def own_weights(self) -> str | None:
        return "equal_var=False" if self.evens else None

    @property
    def resists_outliers(self) -> bool:
        return self.clips

    @property
    def equalises(self) -> bool:
        return self.evens

    def describe(self) -> list[str]:
        allowed = ["outliers"] * self.clips + ["an error variance for each level"] * self.evens
        return [f"The test allows for {', and for '.join(allowed)}."]

    def calibrations(self, model: AdditiveModel) -> list[Noise]:
        per_effect = model.design.size / max(group.size for group in model.regressors.groupings)
        if per_effect >= _VALUES_PER_EFFECT and model.df >= _MANY_DF:
            return [self]
        return [self, replace(self, is_rough=True)]

    def errors(self, model: AdditiveModel, size: int, rng: np.random.Generator) -> Array:
        """Rough errors are lognormal, times a lognormal spread for each level of each factor."""
        design, errors = model.design, super().errors(model, size, rng)
        if not self.is_rough:
            return errors
        if self.clips:
            errors = np.exp(errors / 2) - np.exp(1 / 8)
        if self.evens:
            for codes, count in zip(design.codes, design.shape, strict=True):
                errors *= np.exp(rng.standard_normal((size, count)) / 2)[:, codes]
        return errors / errors.std(axis=1, keepdims=True)

    def null_depends_on(self, method: Method) -> DependsOn:
        # The fit is no longer independent of the residuals, nor are rotations harmless.
        is_pivotal = method.depends_on <= DependsOn.RESIDUALS
        return DependsOn.RESIDUALS if is_pivotal else DependsOn.EVERYTHING

    def observe(self, model: AdditiveModel, values: Array, resolution: float) -> Batch:
        winsorised = winsorise_outliers(model, values, resolution) if self.clips else values
        return super().observe(model, winsorised, resolution)

    @property
    def _clip(self) -> float | None:
        return (_CLIP_IF_UNEQUAL if self.evens else _CLIP) if self.clips else None

    def fitting_weights(self, prepared: Batch) -> Array:
        """Return the weights under which least squares gives a prepared table's fit."""
        assert prepared.unclipped is not None
        weights, sizes = prepared.row_weights[0], np.abs(prepared.unclipped[0])
        if not self._clip or not prepared.has_residuals[0]:
            return weights
        limit = self._clip * np.sqrt(prepared.sum_of_squares[0] / prepared.model.df)
        return weights * limit / np.maximum(sizes, limit)

    def prepare(self, batch: Batch) -> Batch:
        model, design = batch.model, batch.model.design
        levels = list(map(Grouping, design.codes, design.shape)) if self.evens else []
        regressors, unfitted = (
            model.resampling_regressors if batch.is_drawn else (model.regressors, 1.0)
        )
        fit = _fit(batch, Reweighting(regressors, model.is_free, self._clip, levels, unfitted))
        fitted = batch.fitted + batch.errors - fit.residuals
        if self.evens or batch.weights is not None:
            roots = np.sqrt(fit.weights)
            stored, unclipped, weights = fit.clipped * roots, fit.residuals * roots, fit.weights
        else:
            stored, unclipped = model.residuals(fit.clipped), model.weigh(fit.residuals)
            weights = None
        return replace(
            batch,
            stored=stored * batch.has_residuals[:, None],
            fitted=fitted,
            holds_contrasts=False,
            weights=weights,
            unclipped=unclipped,
            plain=batch.unprepared.residuals,
        )


def _fit(batch: Batch, reweighting: Reweighting, last_rounds: int | None = None) -> ResistantFit:
    """Run the kernel on numbers of about one, which single precision can square."""
    known = batch.model.design.weights if batch.weights is None else batch.weights
    size, typical = magnitude(batch.errors, axis=1), known.mean(axis=-1, keepdims=True)
    dtype, rounds = (np.float32, 1) if batch.is_drawn else (np.float64, last_rounds or 8)
    fit = reweighting.fit(batch.errors / size, known / typical, dtype, rounds)
    for part, scale in zip(fit, (size, size, typical, size), strict=True):
        part *= scale
    return fit


def winsorise_outliers(model: AdditiveModel, values: Array, resolution: float) -> Array:
    """Move values such as -9999 to where a fit can cope with them, still far out.

    Huber's fit does not depend on how far beyond its limit a value lies, but beside a
    huge one the other values lose their digits, and the way from least squares is long.
    """
    reweighting = Reweighting(model.regressors, model.is_free, 1.0, [])
    values, pending = values.copy(), np.arange(len(values))
    while len(pending):
        batch = Batch.observe(model, values[pending], resolution)
        fit = _fit(batch, reweighting, last_rounds=25 if model.df < _FEW_DF else 1)
        sizes = np.abs(fit.residuals) / np.maximum(fit.limits, batch.rounding / 100)
        # Gross outliers are few, and stand apart from the rest, unlike the end of a long tail.
        ordered = -np.sort(-sizes, axis=1)[:, : max(sizes.shape[1] // 5, 1) + 1]
        stands_apart = ordered[:, :-1] > np.maximum(_GROSS, _GAP * ordered[:, 1:])
        # Only those before the first gap move, as the next may be no more than their smear.
        rest = ordered[:, 1:].max(axis=1, where=stands_apart, initial=0, keepdims=True)
        is_gross = (sizes > rest) & (stands_apart.any(axis=1) & batch.has_residuals)[:, None]
        # Among values that are all equal, as sparse counts are, one would be moved in for ever.
        others = np.where(is_gross, np.median(values[pending], axis=1)[:, None], values[pending])
        is_gross &= np.ptp(others, axis=1, keepdims=True) > 0
        reach = np.maximum(2 * rest, _WINSORISED) * fit.limits
        inward = batch.fitted + batch.errors - fit.residuals + reach * np.sign(fit.residuals)
        values[pending] = np.where(is_gross, batch.origin + batch.unit * inward, values[pending])
        pending = pending[is_gross.any(axis=1)]
    return values
