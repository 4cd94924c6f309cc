"""Normal errors of one variance, and what every kind of noise must provide."""

from dataclasses import dataclass, replace
from math import prod
from typing import ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array, Shape


@dataclass(frozen=True)
class Noise:
    """What the errors are assumed to be. Other kinds override what they change."""

    null_name: ClassVar[str] = "monte_carlo"

    @property
    def own_weights(self) -> str | None:
        """The argument under which each table gets weights of its own, if it does."""
        return None

    @property
    def resists_outliers(self) -> bool:
        return False

    @property
    def equalises(self) -> bool:
        """Whether the levels' variances are estimated, and divided out."""
        return False

    @property
    def has_plain_residuals(self) -> bool:
        """Whether tables are first fitted by least squares, as counts are not."""
        return True

    @property
    def is_normal(self) -> bool:
        """Whether residuals are plain normal noise, as closed forms and shortcuts need."""
        return type(self) is Noise

    def describe(self) -> list[str]:
        """Say what a result assumes, where its heading does not."""
        return []

    @property
    def protects(self) -> bool:
        """Whether outliers and unequal variances are both allowed for."""
        return self.resists_outliers and self.equalises

    @property
    def refits(self) -> bool:
        """Whether each draw is fitted by iteration, at ten times the cost of a plain one."""
        return self.resists_outliers or self.own_weights is not None

    def calibrations(self, model: AdditiveModel) -> list["Noise"]:
        """List the kinds of draws to compare a table with. The largest p-value counts."""
        return [self]

    def errors(self, model: AdditiveModel, size: int, rng: np.random.Generator) -> Array:
        """Draw errors (size, observations) of about unit variance."""
        return rng.standard_normal((size, model.design.size))

    def null_depends_on(self, method: Method) -> DependsOn:
        """Say how much of a table the statistic's null depends on, under this noise."""
        return method.depends_on

    def observe(self, model: AdditiveModel, values: Array, resolution: float) -> Batch:
        """Fit responses (tables, observations), and prepare them for a statistic."""
        return self.prepare(Batch.observe(model, values, resolution))

    def prepare(self, batch: Batch) -> Batch:
        """Turn least-squares residuals into what the statistic sees."""
        return batch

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
class Wrapped(Noise):
    """Prepares tables as another kind of noise does, and draws them in its own way."""

    inner: Noise

    @property
    def own_weights(self) -> str | None:
        return self.inner.own_weights

    @property
    def resists_outliers(self) -> bool:
        return self.inner.resists_outliers

    @property
    def equalises(self) -> bool:
        return self.inner.equalises

    def describe(self) -> list[str]:
        return self.inner.describe()

    def null_depends_on(self, method: Method) -> DependsOn:
        return DependsOn.EVERYTHING

    def observe(self, model: AdditiveModel, values: Array, resolution: float) -> Batch:
        return self.inner.observe(model, values, resolution)

    def prepare(self, batch: Batch) -> Batch:
        return self.inner.prepare(batch)


@dataclass(frozen=True)
class Permuted(Wrapped):
    """The observed residuals in another order, perhaps within the levels of one axis."""

    within: int | None = None
    null_name: ClassVar[str] = "permutation"

    def calibrations(self, model: AdditiveModel) -> list[Noise]:
        return [self, *self.inner.calibrations(model)[1:]]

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
