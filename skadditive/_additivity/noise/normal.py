"""What the errors are assumed to be, which says how to prepare a table and how to draw null ones.

Preparing may winsorise the residuals of a Huber fit, equalise the levels' variances, or both. That
makes a statistic nearly pivotal, so normal draws of one variance calibrate it. In small and thin
tables too much of the errors' shape comes through, so rough draws calibrate it too.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method
from skadditive._additivity.noise.resistant import refit, winsorise_outliers
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array, Shape

# With this many values behind each effect, and df, normal draws alone hold the level.
_VALUES_PER_EFFECT, _MANY_DF = 10, 300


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

    def describe(self) -> list[str]:
        """Say what a result assumes, where its heading does not."""
        faults = {
            "outliers": self.resists_outliers,
            "an error variance for each level": self.equalises,
        }
        allowed = ", and for ".join(fault for fault, is_allowed in faults.items() if is_allowed)
        return [f"The test allows for {allowed}."] if allowed else []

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
