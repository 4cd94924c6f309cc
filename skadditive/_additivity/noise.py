"""What the errors are assumed to be: how tables are prepared, and null ones drawn.

Preparing may winsorise the residuals of a Huber fit, equalise the levels' variances, or both. That
makes a statistic nearly pivotal, so normal draws of one variance calibrate it. In small and thin
tables too much of the errors' shape comes through, so rough draws calibrate it too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method
from skadditive._arguments import check_switch, is_auto
from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import NORMAL, Family, fit_family, inflation, working_residuals
from skadditive._arrays.least_squares import Grouping
from skadditive._arrays.reweighting import ResistantFit, Reweighting
from skadditive._data.design import Observations
from skadditive._findings import Finding, findings
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array, Shape

# A value beyond the first of these many standard deviations is moved in to the second.
_GROSS, _WINSORISED = 20.0, 10.0
_GAP = 4.0
_FEW_DF = 20

# With this many values behind each effect, and df, normal draws alone hold the level.
_VALUES_PER_EFFECT, _MANY_DF = 10, 300

_ROUNDING = 1e-6  # what the iteration leaves of residuals that should be zero

# Errors in steps of the grid. Below the first, rounding errors follow the fit in a table of
# any size. Up to the second, small tables and some statistics meet exact patterns.
_ALWAYS_COARSE, _SOMETIMES_COARSE = 0.6, 2.0
_SMALL_TABLE_DF = 15
_MOST_STEPS_BETWEEN_VALUES = 30


def refit(batch: Batch, clip: float | None, equalises: bool) -> Batch:
    """Replace least-squares residuals by reweighted ones, winsorised at `clip` if it is given."""
    model, design = batch.model, batch.model.design
    levels = list(map(Grouping, design.codes, design.shape)) if equalises else []
    regressors, unfitted = (
        model.resampling_regressors if batch.is_drawn else (model.regressors, 1.0)
    )
    fit = _fit(batch, Reweighting(regressors, model.is_free, clip, levels, unfitted))
    fitted = batch.fitted + batch.errors - fit.residuals
    if equalises or batch.weights is not None:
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


def fitting_weights(refitted: Batch, clip: float | None) -> Array:
    """Return the weights under which least squares gives the fit that `refit` made of one table."""
    assert refitted.unclipped is not None
    weights = refitted.row_weights[0]
    if not clip or not refitted.has_residuals[0]:
        return weights
    limit = clip * np.sqrt(refitted.sum_of_squares[0] / refitted.model.df)
    return weights * limit / np.maximum(np.abs(refitted.unclipped[0]), limit)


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


@dataclass(frozen=True)
class Noise:
    """By default, normal errors of one variance. A subclass draws null tables in its own way."""

    resists_outliers: bool = False
    equalises: bool = False  # the levels' variances are estimated, and divided out
    is_rough: bool = False  # the draws have the faults that are allowed for
    null_name: ClassVar[str] = "monte_carlo"
    has_own_draws: ClassVar[bool] = False  # they are made from the observed values
    has_plain_residuals: ClassVar[bool] = True  # tables are first fitted by least squares

    @property
    def own_weights(self) -> str | None:
        """The argument under which each table gets weights of its own, if it does."""
        return "equal_var=False" if self.equalises else None

    @property
    def is_resistant(self) -> bool:
        """Whether outliers or unequal variances are allowed for."""
        return self.resists_outliers or self.equalises

    @property
    def protects(self) -> bool:
        """Whether both are."""
        return self.resists_outliers and self.equalises

    @property
    def is_normal(self) -> bool:
        """Whether residuals are plain normal noise, as closed forms and shortcuts need."""
        return not (self.is_resistant or self.has_own_draws)

    @property
    def refits(self) -> bool:
        """Whether each draw is fitted by iteration, at ten times the cost of a plain one."""
        return self.is_resistant or not self.has_plain_residuals

    def is_pivotal(self, method: Method) -> bool:
        """Tell whether the statistic's null depends on the design alone, and not on the table."""
        return method.depends_on <= DependsOn.RESIDUALS and not self.has_own_draws

    def notes(self) -> list[Finding]:
        """Record what a result assumes, where its heading does not."""
        faults = {
            "outliers": self.resists_outliers,
            "an error variance for each level": self.equalises,
        }
        allowed = ", and for ".join(fault for fault, is_allowed in faults.items() if is_allowed)
        return findings({"noise allowed for": allowed})

    def calibrations(self, model: AdditiveModel) -> list["Noise"]:
        """List the kinds of draws to compare a table with. The largest p-value counts."""
        if not self.is_resistant or not self.has_plain_residuals:
            return [self]
        per_effect = model.design.size / max(group.size for group in model.regressors.groupings)
        is_large = per_effect >= _VALUES_PER_EFFECT and model.df >= _MANY_DF
        return [self] if is_large else [self, replace(self, is_rough=True)]

    def errors(self, model: AdditiveModel, size: int, rng: np.random.Generator) -> Array:
        """Draw errors (size, observations) of about unit variance.

        Rough errors are lognormal, times a lognormal spread for each level of each factor.
        """
        design = model.design
        errors = rng.standard_normal((size, design.size))
        if not self.is_rough:
            return errors
        if self.resists_outliers:
            errors = np.exp(errors / 2) - np.exp(1 / 8)
        if self.equalises:
            for codes, count in zip(design.codes, design.shape, strict=True):
                errors *= np.exp(rng.standard_normal((size, count)) / 2)[:, codes]
        return errors / errors.std(axis=1, keepdims=True)

    def observe(self, model: AdditiveModel, values: Array, resolution: float) -> Batch:
        """Fit responses (tables, observations), and prepare them for a statistic."""
        if self.resists_outliers:
            values = winsorise_outliers(model, values, resolution)
        return self.prepare(Batch.observe(model, values, resolution))

    def prepare(self, batch: Batch) -> Batch:
        """Turn least-squares residuals into what the statistic sees."""
        return refit(batch, self.clip, self.equalises) if self.is_resistant else batch

    @property
    def clip(self) -> float | None:
        """Where residuals are winsorised, in standard deviations."""
        if not self.resists_outliers:
            return None
        return 2.0 if self.equalises else 1.5  # a level's variance takes up some of the tails

    def numbers_per_draw(self, model: AdditiveModel, method: Method) -> int:
        if self.draws_contrasts(model) and method.depends_on == DependsOn.SPECTRUM:
            return prod(_shortened(model.dimensions))
        return method.numbers_per_table(model)

    def draw(self, observed: Batch, method: Method, size: int, rng: np.random.Generator) -> Batch:
        """Keep one table's fit, and replace its residuals by projected normal noise."""
        model = observed.model
        if not self.draws_contrasts(model):
            drawn = observed.redrawn(model.project(self.errors(model, size, rng)))
        elif method.depends_on == DependsOn.SPECTRUM:
            drawn = observed.redrawn(_short_noise(size, model.dimensions, rng), as_contrasts=True)
        else:  # projected normal noise is plain normal noise in the residual space
            noise = rng.standard_normal((size, *model.dimensions))
            drawn = observed.redrawn(noise, as_contrasts=True)
        if method.depends_on <= DependsOn.RESIDUALS:  # their size does not matter
            return self.prepare(drawn)
        return self.prepare_like(observed, drawn)

    def prepare_like(self, observed: Batch, drawn: Batch) -> Batch:
        """Prepare draws whose residuals are as long as the observed ones."""
        drawn = drawn.rescaled(observed.sum_of_squares)
        prepared = self.prepare(drawn)
        return prepared if prepared is drawn else prepared.rescaled(observed.sum_of_squares)

    def draws_contrasts(self, model: AdditiveModel) -> bool:
        """Tell whether the residuals are plain normal noise in a table's top interaction."""
        return self.is_normal and model.is_complete_top_order


@dataclass(frozen=True)
class Permuted(Noise):
    """The observed residuals in another order, perhaps within the levels of one axis."""

    within: int | None = None
    null_name: ClassVar[str] = "permutation"
    has_own_draws: ClassVar[bool] = True

    def calibrations(self, model: AdditiveModel) -> list[Noise]:
        """Follow the permutations by rough draws, where normal draws would be."""
        return [self, *Noise(self.resists_outliers, self.equalises).calibrations(model)[1:]]

    def draw(self, observed: Batch, method: Method, size: int, rng: np.random.Generator) -> Batch:
        model = observed.model
        residuals = observed.residuals if observed.unclipped is None else observed.unclipped
        copies = np.tile(residuals, (size, 1))
        if self.within is None:
            rng.permuted(copies, axis=1, out=copies)
        else:
            for level in range(model.design.shape[self.within]):
                rows = model.design.codes[self.within] == level
                copies[:, rows] = rng.permuted(copies[:, rows], axis=1)
        # Without this projection the draws would be larger than any residual.
        drawn = observed.redrawn(model.project(copies))
        # A permutation that happens to be additive stays zero, and is scored as NaN.
        drawn = replace(drawn, stored=drawn.stored * drawn.has_residuals[:, None])
        return self.prepare_like(observed, drawn)


def _shortened(dimensions: Shape) -> Shape:
    return tuple(min(size, prod(dimensions) // size) for size in dimensions)


def _short_noise(size: int, dimensions: Shape, rng: np.random.Generator) -> Array:
    """Draw normal noise, up to a rotation of an axis longer than the rest together.

    Along such an axis, noise is a rotated triangular matrix (Bartlett's decomposition),
    so a draw costs the same however long the axis is.
    """
    shape, axis = _shortened(dimensions), int(np.argmax(dimensions))
    if shape == dimensions:
        return rng.standard_normal((size, *dimensions))
    side = shape[axis]
    triangles = np.zeros((size, side, side))
    for row in range(side):
        triangles[:, row, row] = np.sqrt(rng.chisquare(dimensions[axis] - row, size))
        triangles[:, row, row + 1 :] = rng.standard_normal((side - row - 1, size)).T
    rest = shape[:axis] + shape[axis + 1 :]
    return np.ascontiguousarray(np.moveaxis(triangles.reshape(size, side, *rest), 1, axis + 1))


@dataclass(frozen=True, kw_only=True)
class Counts(Noise):
    """Scores Pearson's residuals. Draws whole tables from the fit, and refits each."""

    family: Family
    are_whole: bool  # the values times their weights are counts; otherwise, quasi-likelihood
    has_own_draws: ClassVar[bool] = True
    has_plain_residuals: ClassVar[bool] = False

    @property
    def own_weights(self) -> str | None:
        return f"family={self.family.name!r}"

    def notes(self) -> list[Finding]:
        kind = "overdispersed" if self.are_whole else "quasi-likelihood"
        return [Finding("family scale", family=self.family, kind=kind), *super().notes()]

    def observe(self, model: AdditiveModel, values: Array, resolution: float) -> Batch:
        return self.prepare(self._pearson(model, values))

    def draw(self, observed: Batch, method: Method, size: int, rng: np.random.Generator) -> Batch:
        assert observed.overdispersion is not None
        model, family = observed.model, self.family
        draw = family.draw_counts if self.are_whole else family.draw_quasi
        mean, weights = family.mean(observed.fitted[0]), model.design.weights
        values = draw(np.tile(mean, (size, 1)), weights, observed.overdispersion[0], rng)
        return self.prepare(self._pearson(model, values, is_drawn=True))

    def _pearson(self, model: AdditiveModel, values: Array, is_drawn: bool = False) -> Batch:
        family, known, tol = self.family, model.design.weights, 1e-5 if is_drawn else 1e-12

        def fit(response: Array, weights: Array) -> Array:
            return response - model.regressors.residuals(response, weights, tol)

        linear = fit_family(family, values, known, fit, tol=max(tol, 1e-4 * is_drawn))[0]
        residuals, precision = working_residuals(family, values, linear)
        weights = known * precision
        squares = weights * residuals**2
        if self.are_whole:
            factors = inflation(squares, family.excess(family.mean(linear), known), model.df)
            weights /= factors
            residuals = model.regressors.residuals(residuals, weights, tol)
        else:
            factors = np.broadcast_to(squares.sum(axis=1, keepdims=True) / model.df, values.shape)
        ones = np.ones((len(values), 1))
        batch = Batch(model, residuals * np.sqrt(weights), linear, ones, 0 * ones, _ROUNDING * ones)
        return replace(batch, is_drawn=is_drawn, weights=weights, overdispersion=factors)


@dataclass(frozen=True, kw_only=True)
class Rounded(Noise):
    """Draws whole tables, and rounds them as the data were."""

    step: float  # in the user's units
    has_own_draws: ClassVar[bool] = True

    def notes(self) -> list[Finding]:
        return [*super().notes(), Finding("draws rounded", step=self.step)]

    def draw(self, observed: Batch, method: Method, size: int, rng: np.random.Generator) -> Batch:
        model, step = observed.model, self.step / observed.unit[0, 0]
        # A robust fit clips the few values that are a step off, and would leave too little error.
        mean_square = observed.unprepared.sum_of_squares[0] / model.df
        variance = max(mean_square / step**2 - 1 / 12, 0)
        noise = np.sqrt(variance) * self.errors(model, size, rng)
        # Where the true means lie between grid points is unknown, hence a shift per table.
        values = np.round(observed.fitted / step + noise + rng.random((size, 1))) * step
        drawn = Batch.observe(model, values, float(np.finfo(float).eps))
        drawn = replace(
            drawn,
            unit=drawn.unit * observed.unit,
            origin=observed.origin + drawn.origin * observed.unit,
            is_drawn=True,
        )
        return self.prepare(drawn)


def coarse_steps(
    values: Array, observed: Batch, method: Method, among: Array | bool = True
) -> Array:
    """Return each response's grid step where rounding could mislead the method, or zero.

    Only the responses flagged in `among` are looked at.
    """
    model, steps = observed.model, np.zeros(len(values))
    if model.design.conditions.weights is not None:
        return steps
    limit = _SOMETIMES_COARSE
    if not method.is_inflated_by_ties:
        limit = float(np.clip(limit * _SMALL_TABLE_DF / model.df, _ALWAYS_COARSE, limit))
    # Values that differ by the machine's rounding alone are ties.
    errors, blur = observed.error, 4 * observed.rounding * observed.unit
    pending = np.flatnonzero(among & observed.has_residuals)
    gaps = np.diff(np.sort(values[pending]))
    smallest = np.where(gaps > blur[pending], gaps, np.inf).min(axis=1, initial=np.inf)
    may_be_coarse = errors[pending] < limit * smallest
    pending, gaps, smallest = (a[may_be_coarse] for a in (pending, gaps, smallest))
    # The step is the smallest gap, or a whole fraction of it, and every gap is a multiple of it.
    for parts in range(1, _MOST_STEPS_BETWEEN_VALUES + 1):
        if not len(pending):
            break
        step = smallest[:, None] / parts
        counts = gaps / step
        slack = np.minimum(1e-9 + blur[pending] / step * (1 + counts), 1e-3)
        fits = (np.abs(counts - np.round(counts)) <= slack).all(axis=1)
        is_coarse = errors[pending] < limit * step[:, 0]
        steps[pending[fits & is_coarse]] = step[fits & is_coarse, 0]
        pending, gaps, smallest = (a[is_coarse & ~fits] for a in (pending, gaps, smallest))
    return steps


def choose_noise(
    robust: bool | str = False,
    equal_var: bool | str = True,
    data: Observations | None = None,
    *,
    protects: bool = True,
) -> Noise:
    """Return the noise that `robust` and `equal_var` name, within the family of the data.

    Where the call `protects`, "auto" allows for both. Counts have their own draws instead.
    """
    clips = check_switch("robust", robust)  # None for "auto"
    is_even = check_switch("equal_var", equal_var)
    if data is not None and data.family is not NORMAL:
        are_whole = data.family.are_whole(data.y, data.design.weights)
        return Counts(bool(clips), is_even is False, family=data.family, are_whole=are_whole)
    return Noise(
        resists_outliers=protects if clips is None else clips,
        equalises=protects if is_even is None else not is_even,
    )


def plain_fit(data: Observations, model: AdditiveModel, robust: bool = False) -> Batch:
    """Fit an additive model under the data's family, with one variance."""
    return choose_noise(robust, data=data).observe(model, data.values, data.resolution)


def plain_residuals(data: Observations, model: AdditiveModel, robust: bool = False) -> Batch | None:
    """Return the plain fit of one response, or None if it is exact."""
    observed = plain_fit(data, model, robust)
    return observed if observed.has_residuals[0] else None


def is_default_battery(method: Any, params: Mapping[str, Any] | None) -> bool:
    """Tell whether the user has left the choice of tests to us."""
    return isinstance(method, str) and method in ("auto", "omnibus") and not params


def noise_for_method(
    method: Any,
    params: Any,
    null: str,
    robust: bool | str,
    equal_var: bool | str,
    data: Observations | None = None,
) -> Noise:
    """Protect the default battery. A test that is asked for by name stays the textbook's."""
    protects = is_default_battery(method, params) and null != "analytic"
    return choose_noise(robust, equal_var, data, protects=protects)


def codes_resisted(method: Any, null: str, robust: bool | str, replicates: str) -> float:
    """Count the codes for a missing value, such as -9999, that do not mislead a test."""
    if check_switch("robust", robust):
        return np.inf
    is_default = is_auto(robust) and is_auto(method) and null == "auto"
    # Independent replicates get an F test, which resists none.
    return int(is_default and replicates != "independent")
