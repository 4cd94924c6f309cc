"""A test of additivity, its result, and what it found in words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import applies, has_room_for_terms, name_of, with_closed_form
from skadditive._additivity.method import Method, Omnibus
from skadditive._additivity.noise import (
    Noise,
    coarse_steps,
    plain_fit,
    plain_residuals,
    winsorise_outliers,
)
from skadditive._additivity.procedure import Outcome, Procedure
from skadditive._additivity.statistics.multiplicative import LevelScores
from skadditive._additivity.statistics.rivals import nonnested
from skadditive._additivity.suspects import NoisyLevel, Outlier, find_suspect, finding_of
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._findings import Finding, UntestableWarning, findings, warn
from skadditive._linear.additive.model import AdditiveModel
from skadditive._resampling.pvalues import Stopping
from skadditive._resampling.runner import Runner
from skadditive._results import Row, Tabular, factor_label, p_is, term_label
from skadditive._tucker.tensors import free_parameters
from skadditive._typing import Array, Term

_ALPHA = 0.05
_PATTERNS = {
    "tukey": "the effects multiply",
    "harter_lum": "the main effects multiply",
    "marasinghe_boik": "one factor's effects scale the interaction of the other two",
    "mandel": "the levels of {axis} respond more or less steeply to the other effects",
    "likelihood_ratio": "a product of one score for each level of each factor",
    "pure_error": "the cell means stray further from the model than the replicates allow",
    "hidden_additivity": "the levels of {axis} fall into two groups, each additive by itself",
    "piepho": "some levels of {axis} stray further from the model than others",
    "kendall": "the difference between the two levels changes with the size of the values",
}

_MANDEL = {"concurrence": "Tukey's model", "nonconcurrence": "Mandel's beyond Tukey's"}
MethodLike = str | Callable[..., Any]
_WORTH_A_CAVEAT = 0.1  # the largest p-value
NO_RESIDUALS = (
    "the residuals are zero up to rounding, so the response is constant or exactly additive. "
    "Check that it holds the observed values, with all their digits"
)


def describe_pattern(method: Method, details: dict[str, Any], design: Design) -> str:
    """Name the pattern that the most significant member of a battery looks for."""
    if isinstance(method, Omnibus):
        found = details["members"]
        label = min(found, key=lambda name: (found[name]["adjusted_pvalue"], found[name]["pvalue"]))
        method = dict(method.members)[label]
    name = method.name
    if name == "nonnested":
        name = "harter_lum" if method.options["term"] == "effects" else "likelihood_ratio"
    if name not in _PATTERNS:
        return ""
    axis = factor_label(design.factors[method.options.get("axis", 0)])
    return f"Pattern: {_PATTERNS[name].format(axis=axis)}."


def level_scores(data: Observations, model: AdditiveModel, noise: Noise) -> tuple[Any, str] | None:
    """Return each level's score in the best product, and the sentence on those that carry it."""
    design = model.design
    is_plain = data.family is NORMAL and not design.conditions and applies("nonnested", model)
    if not is_plain or model.df <= free_parameters((1,) * design.ndim, model.dimensions):
        return None
    values = data.values
    if noise.resists_outliers:
        values = winsorise_outliers(model, values, data.resolution)
    batch = Batch.observe(model, values, data.resolution)
    if not batch.has_residuals[0]:
        return None
    scores = LevelScores.of(batch)
    return scores.intervals(batch), scores.describe(batch)


def describe_trap(data: Observations, model: AdditiveModel) -> str:
    """Name the outlier or the noisy level that a plain test would take for an interaction."""
    if not has_room_for_terms(model) or not (suspect := find_suspect(data, model, _ALPHA)):
        return ""
    plain = Procedure.create(model, with_closed_form(model), stopping=Stopping(_ALPHA))
    if not plain.decide(data, Runner.create(0)).pvalue <= _ALPHA:
        return ""
    return _describe("trap", suspect, data)


def find_caveats(data: Observations, model: AdditiveModel, noise: Noise) -> tuple[str, ...]:
    """Say so if the data refute the errors that a named test assumes."""
    suspect = find_suspect(data, model, _ALPHA)
    is_allowed = noise.resists_outliers if isinstance(suspect, Outlier) else noise.equalises
    if suspect is None or is_allowed:
        return ()
    # A strong interaction looks like noisy levels too, but explains the table far better.
    if data.family is NORMAL and applies("nonnested", model):
        with np.errstate(divide="ignore", invalid="ignore"):
            if nonnested(Batch.observe(model, data.values, data.resolution))[0] > 0:
                return ()
    return (str(_describe("not allowed for", suspect, data)),)


def _describe(code: str, suspect: Outlier | NoisyLevel, data: Observations) -> Finding:
    kind = "an outlier" if isinstance(suspect, Outlier) else "unequal variances"
    return Finding(code, suspect=kind, detail=finding_of(suspect, data))


@dataclass(frozen=True, eq=False)
class NonadditivityResult(Tabular):
    """The result of a test of additivity.

    Printing it also shows what the test assumed.

    Attributes
    ----------
    statistic : float
        NaN if the table cannot be tested.
    pvalue : float
        NaN if the table cannot be tested.
    method : str
        The method used.
    null : {"analytic", "monte_carlo", "permutation"}
        Where the p-value came from.
    df : tuple of int or None
        Numerator and denominator degrees of freedom, for the F tests.
    terms : tuple of tuples
        The terms of the additive model.
    null_distribution : ndarray or None
        The statistic's null draws, if any were needed.
    details : dict
        ``residual_sum_of_squares``, ``df_residual``, any ``notes``, and the method's own
        findings. The default test and the likelihood ratio give ``scores`` on a table: from each
        factor to a dict from each level to its ``(score, low, high)`` in the interaction, with a
        95% interval. Levels that are neither numbers nor text are given as text.
    robust : bool
        Whether residuals were winsorised first.
    caveats : tuple of str
        For a test that was asked for by name and has a p-value of at most 0.1: the outlier or the
        noisy level that refutes the errors which it assumes.

    See Also
    --------
    nonadditivity_test : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, nonadditivity_test
    >>> table = datasets.load_sorghum().labelled_table
    >>> nonadditivity_test(table, method="tukey").df
    (1, 11)
    """

    statistic: float
    pvalue: float
    method: str
    null: str
    df: tuple[int, int] | None
    terms: tuple[Term, ...]
    null_distribution: Array | None = field(repr=False)
    details: dict[str, Any] = field(repr=False)
    robust: bool = False
    caveats: tuple[str, ...] = ()
    _carriers: str = field(default="", repr=False)

    def _heading(self) -> str:
        df = "" if self.df is None else f" on {self.df[0]} and {self.df[1]} df"
        draws = self.null_distribution
        null = self.null if draws is None else f"{self.null}, {len(draws)} draws"
        return (
            f"{'Robust ' if self.robust else ''}{self.method} test of additivity: statistic = "
            f"{self.statistic:.6g}{df}, {p_is(self.pvalue, 4)} ({null})"
        )

    def _rows(self) -> Sequence[Row]:
        own = {"method": self.method, "statistic": self.statistic, "pvalue": self.pvalue}
        members = self.details.get("members", {})
        return [{"method": name, **values} for name, values in members.items()] or [own]

    def _printed_rows(self) -> Sequence[Row]:
        if "members" in self.details:
            return self._rows()
        if self.null != "analytic":  # the parts have F tests, which hold only where the whole does
            return ()
        parts = {label: self.details[key] for key, label in _MANDEL.items() if key in self.details}
        return [
            {"part": name, **part, "df": part["df"][0]}
            for name, part in self.details.get("partial_tests", parts).items()
            if part["df"][0]
        ]

    @property
    def _notes(self) -> Sequence[str]:  # type: ignore[override]
        covariates = self.details["covariates"] if "partial_tests" in self.details else {}
        key = "; ".join(f"{h} = ({') ('.join(map(term_label, t))})" for h, t in covariates.items())
        notes = (self._carriers, key and f"{key}.", *self.details.get("notes", ()))
        return [note for note in notes if note and note not in self.caveats]


def untested(method: str, terms: tuple[Term, ...] = ()) -> NonadditivityResult:
    """Return the result of a test that was not run."""
    return NonadditivityResult(np.nan, np.nan, method, "auto", None, terms, None, {})


def run_test(
    data: Observations,
    model: AdditiveModel,
    runner: Runner,
    method: MethodLike,
    method_params: Mapping[str, Any] | None = None,
    **settings: Any,
) -> NonadditivityResult:
    """Test data that have been read already, with the settings of `Procedure.create`."""
    name, null = name_of(method), settings.get("null", "auto")
    outcome, procedure = Outcome(np.nan, np.nan, null, None, {}), None
    if not (obstacle := no_residual_df(model, data.n_averaged_cells)):
        procedure = Procedure.create(model, method, method_params, **settings)
        procedure, observed = procedure.observe(data)
        name = procedure.method.name
        outcome = procedure.test_one(observed, runner)
        is_exact = procedure.method.is_battery and not observed.has_residuals[0]
        if is_exact and _is_coarse(data, model, procedure):
            # Coarse ratings often add up exactly in most cells, which is no sign of interaction.
            outcome = outcome._replace(statistic=1.0, pvalue=1.0)
        elif np.isnan(outcome.pvalue):
            obstacle = outcome.obstacle or _why_undefined(data, observed, name)
        elif null == "analytic" and outcome.null != "analytic":
            warn(Finding("simulated instead"))
        elif (
            null in ("analytic", "permutation")
            and outcome.pvalue <= 0.05
            and not procedure.noise.protects
            and not procedure.method.is_distribution_free
            and coarse_steps(data.values, observed, procedure.method)[0]
        ):
            warn(Finding("coarse for null"))
    if obstacle:
        warn(Finding("untestable", obstacle=obstacle), UntestableWarning)
    if procedure is None or procedure.pairs:  # the table itself has not been fitted
        observed = Batch.observe(model, data.values, data.resolution)
    plain = observed.unprepared
    details: dict[str, Any] = outcome.details | {
        "residual_sum_of_squares": plain.in_units(plain.sum_of_squares, 2),
        "df_residual": model.df,
    }
    result = NonadditivityResult(
        outcome.statistic,
        outcome.pvalue,
        name,
        outcome.null,
        details.pop("df", None),
        model.named_terms,
        outcome.null_distribution,
        details,
    )
    if procedure is None or obstacle:
        return result
    return _explained(result, data, model, procedure, settings.get("noise") or Noise())


def _explained(
    result: NonadditivityResult,
    data: Observations,
    model: AdditiveModel,
    procedure: Procedure,
    noise: Noise,
) -> NonadditivityResult:
    """Add what the test assumed, what it found, and what the data show against a named one."""
    method, details, said = procedure.method, dict(result.details), []
    is_general = method.is_battery or method.is_distribution_free
    is_significant = result.pvalue <= 0.05
    if is_general and is_significant:
        said.append(describe_pattern(method, details, procedure.model.design))
    elif is_general and noise.protects:
        said.append(describe_trap(data, model))
    has_scores = is_general or (method.name == "likelihood_ratio" and not noise.equalises)
    if has_scores and (scores := level_scores(data, model, noise)):
        details["scores"], carriers = scores
        if is_significant:
            said.append(carriers)
    halved = [name for name in model.design.factors if name not in procedure.model.design.factors]
    notes = procedure.noise.notes() + findings({"differences tested": halved})
    is_protected = noise.protects or method.is_distribution_free or method.name == "nonnested"
    is_in_doubt = result.pvalue <= _WORTH_A_CAVEAT and not is_protected
    return replace(
        result,
        details=details | ({"notes": [*map(str, notes)]} if notes else {}),
        robust=procedure.noise.resists_outliers,
        caveats=find_caveats(data, model, noise) if is_in_doubt else (),
        _carriers=" ".join(filter(None, said)),
    )


def no_residual_df(model: AdditiveModel, n_averaged_cells: int = 0) -> str | None:
    """Say why no table on this design can be tested, if none can."""
    design = model.design
    if design.ndim < 2:
        return "only one factor has two or more levels, and interaction needs two such factors"
    if design.blocks and model.df == model.df_pure_error and model.order < design.ndim:
        return (
            "the blocks absorb all of the interaction, which lies between them. Use anova, which "
            "tests it there if it can"
        )
    if model.df >= 2:
        return None
    cause = f"a test needs 2 residual degrees of freedom, and the model leaves {model.df}. "
    if n_averaged_cells:
        return cause + "If the repeated rows are separate runs, set replicates='independent'"
    if max(design.shape) == 2:
        return cause + "For a two-level design, use factorial_effects"
    if model.order > 1:
        return cause + "Choose a lower order, or fewer terms"
    if 2 * max(design.shape) > design.size:
        return cause + (
            "Drop identifiers and continuous columns from the factors. If X is itself the "
            "table, leave y out (in a pipeline, set layout='table')"
        )
    return cause + "Observe more cells, or drop a factor"


def _is_coarse(data: Observations, model: AdditiveModel, procedure: Procedure) -> bool:
    return bool(coarse_steps(data.values, plain_fit(data, model), procedure.method)[0])


def _why_undefined(data: Observations, observed: Batch, name: str) -> str:
    if not observed.has_residuals[0]:
        if plain_residuals(data, observed.model):
            return "most residuals are zero, so winsorising leaves nothing. Set robust=False"
        if data.touches_bound:
            return "with so many values at a bound, the model fits exactly. Choose a lower order"
        return NO_RESIDUALS
    if name == "pure_error":
        return "the repeated rows are identical, so they show no error. Drop the duplicates"
    return (
        f"the statistic of {name!r} is undefined here, as when the effects it multiplies "
        "are zero or its covariates use every degree of freedom. Try 'likelihood_ratio'"
    )
