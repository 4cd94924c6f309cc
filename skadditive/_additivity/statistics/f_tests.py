"""Exact F tests of covariates that are built from the fit (Milliken and Graybill)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Method
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

_COLLINEAR = 1e-10


class CovariateFit(NamedTuple):
    """What some directions in the residual space explain, for each table."""

    explained: Array  # (tables,)
    rank: Array  # (1 or tables,)
    coefficients: Array  # (tables, covariates)


def regress(batch: Batch, covariates: Array, noise: Array | float = 0.0) -> CovariateFit:
    """Regress the residuals on projected covariates (1 or tables, count, observations).

    A covariate that the projection leaves no longer than `noise` is dropped.
    """
    projected = batch.project(covariates)
    lengths = np.sqrt(np.einsum("mrn,mrn->mr", projected, projected))
    # What the projection leaves of a covariate inside the model is rounding error.
    noise = noise + _COLLINEAR * np.sqrt(np.einsum("mrn,mrn->mr", covariates, covariates))
    noise = noise * np.sqrt(batch.row_weights.mean(axis=1, keepdims=True))
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > noise)
    projected *= scales[..., None]
    # The eigenvectors of the unit covariates' Gram matrix give orthogonal directions in their span.
    spectrum, directions = np.linalg.eigh(projected @ projected.transpose(0, 2, 1))
    kept = spectrum > _COLLINEAR
    inverse = np.divide(1, spectrum, out=np.zeros_like(spectrum), where=kept)
    if len(projected) == 1:  # draws share their covariates, so one product serves them all
        along = batch.residuals @ projected[0].T @ directions[0]
    else:
        along = ((projected @ batch.residuals[..., None]).transpose(0, 2, 1) @ directions)[:, 0]
    coefficients = (directions @ (along * inverse)[..., None])[..., 0] * scales
    return CovariateFit((along**2 * inverse).sum(axis=1), kept.sum(axis=1), coefficients)


def f_ratio(batch: Batch, fit: CovariateFit) -> Array:
    """Return F, or NaN where either side has no degrees of freedom."""
    df_error = batch.model.df - fit.rank
    error = np.maximum(batch.sum_of_squares - fit.explained, 0)
    ratio = (fit.explained / fit.rank) / (error / df_error)
    return np.where((fit.rank > 0) & (df_error > 0), ratio, np.nan)


@dataclass(frozen=True)
class FTest(Method):
    """A method whose function returns a `CovariateFit`."""

    def has_tail_on(self, model: AdditiveModel) -> bool:
        return True

    def _regress(self, batch: Batch) -> CovariateFit:
        return self.function(batch, **self.options)

    def score(self, batch: Batch) -> Array:
        return f_ratio(batch, self._regress(batch))

    def analytic(self, batch: Batch) -> tuple[Array, Array]:
        fit = self._regress(batch)
        ratio = f_ratio(batch, fit)
        return ratio, special.fdtrc(fit.rank, batch.model.df - fit.rank, ratio)

    def quantile(self, alpha: float, batch: Batch) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            rank = self._regress(batch).rank[0]
        # The share left unexplained keeps its digits at any alpha, where F's own tail does not.
        df = batch.model.df - rank
        unexplained = special.betaincinv(df / 2, rank / 2, alpha)
        return float((1 / unexplained - 1) * df / rank)

    def details(self, batch: Batch, scores: Array, draws: Array | None) -> dict[str, Any]:
        fit = self._regress(batch)
        rank = int(fit.rank[0])
        details = {
            "df": (rank, batch.model.df - rank),
            "sum_of_squares": batch.in_units(fit.explained, 2),
        }
        return details | (self.describe(batch, fit, **self.options) if self.describe else {})
