"""What the engine needs to know about a test."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._linear.additive.model import AdditiveModel
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._typing import Array
from skadditive._warnings import warn_ignored

Options = Mapping[str, Any]
Requirement = Callable[[AdditiveModel, Options], str | None]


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
