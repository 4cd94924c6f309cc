"""The error of a screening design, from the columns that no factor uses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from skadditive._data.design import Design
from skadditive._factorials.columns import TOLERANCE
from skadditive._factorials.contrasts import Contrasts
from skadditive._factorials.strata import FEW_DF, PURE_ERROR, RESIDUAL_ERROR, Stratum
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

_CALIBRATION_DRAWS = 2000
_MOST_BENDS = 6  # second-order terms taken out one by one, before all are


@dataclass(frozen=True)
class Pool:
    """An error for effects whose design has too few spare degrees of freedom.

    There are many sums of squares that may be pure noise: the residual, less the few
    second-order terms that fit it best, plus any number of the smallest effects. Each is
    scaled so that it would need the same critical value, and the smallest is taken. An active
    effect can only enlarge a sum, so p-values drawn under pure noise err on the safe side.
    """

    residuals: Array  # in an orthonormal basis, the spare directions last
    second_order: Array  # (terms, the other directions), of unit length
    count: int  # of the effects

    def errors(self, sizes: Array, residuals: Array) -> Array:
        """Return the error of each row of effects' sizes, given its row of residuals."""
        return np.sqrt((self._sums(sizes, residuals) * self._scales).min(axis=1))

    def _sums(self, sizes: Array, residuals: Array) -> Array:
        """Return (rows, candidates): each rest of the residual, plus the k smallest effects."""
        width, total = self.second_order.shape[1], len(self.residuals)
        spare = np.sum(residuals[:, width:] ** 2, axis=1, keepdims=True)
        steps = min(width // 2, _MOST_BENDS)
        rests = spare + _forward_residuals(residuals[:, :width], self.second_order, steps)
        dfs = total - np.arange(steps + 1)
        if width:
            rests, dfs = np.c_[rests, spare], np.r_[dfs, total - width]
        smallest = np.pad(np.cumsum(np.sort(sizes)[:, :-1] ** 2, axis=1), ((0, 0), (1, 0)))
        is_enough = dfs[:, None] + np.arange(self.count) >= 2
        return (rests[:, :, None] + smallest[:, None])[:, is_enough]

    @cached_property
    def _scales(self) -> Array:
        rng = np.random.default_rng(0)  # a constant of the design, whatever the caller's seed
        sizes = np.abs(rng.standard_normal((_CALIBRATION_DRAWS, self.count)))
        sums = self._sums(sizes, rng.standard_normal((_CALIBRATION_DRAWS, len(self.residuals))))
        scales = np.quantile(sizes.max(axis=1, keepdims=True) ** 2 / sums, 0.95, axis=0)
        return scales / np.median((sums * scales).min(axis=1))


def _forward_residuals(values: Array, columns: Array, steps: int) -> Array:
    """Return each row's residual sum of squares after 0 to `steps` steps of forward selection."""
    left = [np.sum(values**2, axis=1)]
    lengths = np.ones((len(values), len(columns)))
    chosen: list[Array] = []
    for _ in range(steps):
        gains = (values @ columns.T) ** 2 / np.where(lengths > TOLERANCE, lengths, np.inf)
        new = columns[np.where(lengths > TOLERANCE, gains, -1).argmax(axis=1)]
        for old in chosen:
            new = new - np.sum(new * old, axis=1, keepdims=True) * old
        chosen.append(new := new / np.linalg.norm(new, axis=1, keepdims=True))
        values = values - np.sum(values * new, axis=1, keepdims=True) * new
        lengths -= (new @ columns.T) ** 2
        left.append(np.sum(values**2, axis=1))
    return np.column_stack(left)


def with_spare_columns(
    stratum: Stratum, design: Design, y: Array, contrasts: Contrasts
) -> tuple[Stratum, Pool | None] | None:
    """Add to the error of single runs all that the design's terms cannot explain.

    Return None if that is no more than the pure error which the stratum has already.
    """
    if contrasts.is_regular or stratum.plots or stratum.source != PURE_ERROR:
        return None
    model = AdditiveModel(design, ())
    # The runs part into orthonormal bases (directions, runs): the `effects`, the `even` directions
    # that second-order terms add to them, and the `rest`.
    columns = model.residuals(np.array([contrasts.column(term) for term in stratum.terms]))
    effects = linalg.orth(columns.T, TOLERANCE).T
    bends = model.residuals(contrasts.second_order) if len(contrasts.second_order) else effects[:0]
    bends = bends - bends @ effects.T @ effects
    bends = bends[np.linalg.norm(bends, axis=1) > TOLERANCE]
    even = linalg.orth(bends.T, TOLERANCE).T if len(bends) else bends
    rest = model.residuals(y[None])[0]
    rest = rest - effects @ rest @ effects - even @ rest @ even
    df, squares = model.df - len(effects) - len(even), float(rest @ rest)
    if df == stratum.df and not len(even):
        return None
    if df >= FEW_DF or len(stratum.terms) < 3:
        return stratum.with_error(squares, df, RESIDUAL_ERROR), None
    second_order = bends @ even.T / np.linalg.norm(bends, axis=1, keepdims=True)
    # Only the length of the spare part matters.
    residuals = np.r_[even @ model.weigh(y), np.full(df, np.sqrt(squares / max(df, 1)))]
    return replace(stratum, df=0), Pool(residuals, second_order, len(stratum.terms))
