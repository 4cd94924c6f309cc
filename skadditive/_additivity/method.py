"""What the engine knows of a test: one statistic, an F test or a battery."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._arrays.gaps import missing_patterns
from skadditive._findings import warn_ignored
from skadditive._linear.additive.model import AdditiveModel
from skadditive._resampling.pvalues import count_as_extreme, simulated_pvalues
from skadditive._typing import Array

Options = Mapping[str, Any]
Requirement = Callable[[AdditiveModel, Options], str | None]

_COLLINEAR = 1e-10


class DependsOn(IntEnum):
    """How much of a table a statistic depends on. Less allows a cheaper null."""

    SPECTRUM = 1  # only what no rotation of an axis, or rescaling, changes
    RESIDUALS = 2  # their direction alone, so one null serves every response
    EFFECTS = 3  # the fit too, but under normal errors its null does not
    EVERYTHING = 4


class NotApplicableError(ValueError):
    """The method does not fit the design."""


@dataclass(frozen=True)
class Method:
    """A statistic on a batch. Its function's keyword-only arguments are its options."""

    name: str
    function: Callable[..., Any]  # a score: larger is always more extreme
    depends_on: DependsOn
    needs: tuple[Requirement, ...] = ()
    tail: Callable[[Array, AdditiveModel, Options], Array] | None = None
    inverse_tail: Callable[[float, AdditiveModel, Options], float | None] | None = None
    tail_is_bound: bool = False  # conservative, so not the default
    draw_directly: Callable[..., Array] | None = None  # scores under normal errors, without tables
    describe: Callable[..., dict[str, Any]] | None = None
    scores_minus_log: bool = False  # of the statistic, whose small values are the extreme ones
    width: Callable[[AdditiveModel, Options], int] | None = None  # its largest array, per table
    is_inflated_by_ties: bool = False  # even in a large table
    needs_equal_variances: str | None = None  # why, if it cannot take weights of its own
    is_own: bool = False  # the user wrote it
    scores_plain_residuals: bool = False  # whatever fit the noise has made
    is_distribution_free: bool = False  # its closed form holds under any errors
    options: Options = field(default_factory=dict)
    is_battery: ClassVar[bool] = False  # scores have a column per member

    def bind(self, model: AdditiveModel, params: Options | None, weights: str | None) -> "Method":
        """Fill in the options, and check that the method fits the design and the noise."""
        if weights and self.needs_equal_variances:
            raise NotApplicableError(f"{self.needs_equal_variances}, so it cannot take {weights}")
        options = self.read_options(params)
        if "axis" in options:
            is_named = params is not None and "axis" in params
            options["axis"] = model.design.axis_of(options["axis"]) if is_named else 0
            if is_named and self.name == "tucker3" and options["statistic"] != "mode":
                warn_ignored(["axis"], "only statistic='mode' has one")
        for requirement in self.needs:
            if obstacle := requirement(model, options):
                raise NotApplicableError(obstacle)
        return replace(self, options=options)

    def read_options(self, params: Options | None) -> dict[str, Any]:
        """Merge the user's options into the function's defaults."""
        parameters = inspect.signature(self.function).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
        if params is not None and not isinstance(params, Mapping):
            raise ValueError(f"method_params must be a dict or None; got {params!r}.")
        if unknown := [name for name in params or {} if name not in defaults]:
            raise ValueError(
                f"Method {self.name!r} has no option {unknown[0]!r} in method_params. "
                f"Its options are: {', '.join(defaults) or 'none'}."
            )
        return {**defaults, **(params or {})}

    def has_tail_on(self, model: AdditiveModel) -> bool:
        """Tell whether there is a closed form on this design, under normal errors."""
        return self.tail is not None and (model.is_complete_top_order or self.is_distribution_free)

    @property
    def parts(self) -> tuple["Method", ...]:
        """The methods behind each column of the scores."""
        return (self,)

    def defined(self, draws: Array) -> Array:
        """Flag the draws that a user's statistic could score. The table is one such, too."""
        own = [part.is_own for part in self.parts]
        is_nan = np.isnan(draws.reshape(len(draws), -1)[:, own])
        # A member that is never defined sits out, and takes no draw from the others.
        return np.asarray(~(is_nan & ~(self.is_battery & is_nan.all(axis=0))).any(axis=1))

    def numbers_per_table(self, model: AdditiveModel) -> int:
        return max(model.design.size, self.width(model, self.options) if self.width else 0)

    def score(self, batch: Batch) -> Array:
        return self.function(batch, **self.options)

    def analytic(self, batch: Batch) -> tuple[Array, Array]:
        """Return scores and closed-form p-values, NaN where the form does not hold."""
        assert self.tail is not None
        scores = self.score(batch)
        return scores, self.tail(scores, batch.model, self.options)

    def quantile(self, alpha: float, batch: Batch) -> float | None:
        """Return the closed-form critical value, if there is one."""
        return self.inverse_tail(alpha, batch.model, self.options) if self.inverse_tail else None

    def compare(self, scores: Array, draws: Array) -> tuple[Array, Array]:
        """Return the statistics and the simulated p-values of observed scores."""
        return self.statistic(scores), simulated_pvalues(scores, draws)

    def statistic(self, scores: Array) -> Array:
        return np.exp(-scores) if self.scores_minus_log else scores

    def null_statistics(self, draws: Array, scores: Array | None = None) -> Array:
        """Give drawn scores on the scale of the statistic of the observed `scores`."""
        return self.statistic(draws)

    def details(self, batch: Batch, scores: Array, draws: Array | None) -> dict[str, Any]:
        """Describe a batch of one."""
        details = self.describe(batch, scores, **self.options) if self.describe else {}
        if self.tail and self.tail_is_bound:
            details["bonferroni_pvalue"] = float(self.tail(scores, batch.model, self.options)[0])
        return details


def evaluate(function: Callable[[Batch], Array], batch: Batch) -> Array:
    """Apply a function to the tables that have residuals; the others get NaN."""
    usable = batch.has_residuals
    with np.errstate(divide="ignore", invalid="ignore"):
        if usable.all():
            return function(batch)
        if not usable.any():
            # Only the shape is wanted, and any residuals give it.
            noise = np.random.default_rng(0).normal(size=batch.residuals.shape)
            stand_in = replace(batch, stored=batch.model.project(noise), holds_contrasts=False)
            return np.full_like(function(stand_in), np.nan)
        values = function(batch.take(usable))
    result = np.full((len(batch), *values.shape[1:]), np.nan)
    result[usable] = values
    return result


@dataclass(frozen=True)
class Omnibus(Method):
    members: tuple[tuple[str, Method], ...] = ()
    weights: tuple[int, ...] = ()  # each member's p-value is divided by its own
    is_battery: ClassVar[bool] = True

    @property
    def parts(self) -> tuple[Method, ...]:
        return tuple(member for _, member in self.members)

    def without_effects(self) -> "Omnibus":
        """Keep the members that look at the residuals alone, if there are any."""
        kept = [j for j, part in enumerate(self.parts) if part.depends_on <= DependsOn.RESIDUALS]
        members = tuple(self.members[j] for j in kept)
        weights = tuple(self.weights[j] for j in kept)
        return replace(self, members=members, weights=weights) if kept else self

    def numbers_per_table(self, model: AdditiveModel) -> int:
        return max(member.numbers_per_table(model) for _, member in self.members)

    def score(self, batch: Batch) -> Array:
        return np.column_stack([member.score(batch) for _, member in self.members])

    def compare(self, scores: Array, draws: Array) -> tuple[Array, Array]:
        own, adjusted = _calibrate(scores, draws, self.weights)
        return np.fmin.reduce(own / self.weights, axis=1), np.fmin.reduce(adjusted, axis=1)

    def null_statistics(self, draws: Array, scores: Array | None = None) -> Array:
        pool = draws if scores is None else np.vstack([scores, draws])  # (tables, members)
        counts = np.column_stack([*map(count_as_extreme, draws.T, pool.T)])
        # A member with no value for the first table, as when an effect is zero, sits out.
        weighted = np.where(np.isnan(pool[0]), np.nan, counts / self.weights)
        return np.nanmin(weighted, axis=1) / len(pool)

    def details(self, batch: Batch, scores: Array, draws: Array | None) -> dict[str, Any]:
        assert draws is not None
        own, adjusted = _calibrate(scores, draws, self.weights)
        members = {
            label: {
                "statistic": float(member.statistic(scores[:, j])[0]),
                "pvalue": float(own[0, j]),
                "adjusted_pvalue": float(adjusted[0, j]),
            }
            for j, (label, member) in enumerate(self.members)
            if not np.isnan(scores[0, j])
        }
        return {"members": members}


def _calibrate(scores: Array, draws: Array, weights: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the members' own and adjusted p-values for scores (tables, members).

    A single table joins the draws, and all are ranked alike, which makes the adjustment exact.
    Many tables are each ranked among the draws alone, which is as good where those are many.
    """
    pool = np.vstack([scores, draws]) if len(scores) == 1 else draws
    pairs = zip(scores.T, draws.T, strict=True)
    counts = 1 + np.column_stack([count_as_extreme(own, drawn) for own, drawn in pairs])
    # Each member has a draw at every rank. How far out it lies settles such ties, which
    # would otherwise raise the smallest possible p-value by the number of members.
    middle, high = np.sort(pool, axis=0)[[len(pool) // 2, len(pool) * 9 // 10]]

    def keys_of(ranks: Array, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.nan_to_num(np.arctan((values - middle) / (high - middle)))
        return (ranks - distances / 4) / weights

    keys = keys_of(counts, scores)
    drawn = keys_of(np.column_stack([*map(count_as_extreme, draws.T, pool.T)]), draws)
    own = np.where(np.isnan(scores), np.nan, counts / (1 + len(draws)))
    adjusted = np.full(scores.shape, np.nan)
    # A member with no value for a table, as when an effect is zero, sits out.
    for tables, takes_part in missing_patterns(scores):
        smallest = np.sort(drawn[:, takes_part].min(axis=1, initial=np.inf))
        beyond = np.searchsorted(smallest, keys[tables] + 1e-7, side="right")
        adjusted[tables] = (1 + beyond) / (1 + len(draws))
    return own, np.maximum(adjusted, own)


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
