"""What `analyze` was asked, and what it decides once: the question and the scale.

A column's name may propose the question and the factor to rank. It never moves the scale, on
which the numbers depend.
"""

import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from time import perf_counter
from typing import Any

from skadditive._additivity.interaction.cause import Cause, Scale
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import lies_within
from skadditive._data.design import Design, Observations
from skadditive._data.levels import is_numbering, level_values
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.follow_ups import changes_steadily
from skadditive._experiments.nonadditivity import has_own_error
from skadditive._input.names import doses, factor_to_rank, looks_like_site, looks_like_time
from skadditive._resampling.runner import Runner
from skadditive._results import code
from skadditive._typing import Array, Order, Terms

_LONG_SECONDS = 5.0

_MOST_DOSES = 30


@dataclass(frozen=True)
class Request:
    alpha: float
    greater_is_better: bool
    order: Order
    terms: Terms
    arguments: Mapping[str, str]  # those of the call that name its model, as code
    has_y: bool
    equal_var: bool | str = "auto"

    @property
    def names_model(self) -> bool:
        return bool({"order", "terms"} & self.arguments.keys())

    def with_open_model(self) -> "Request":
        arguments = {k: v for k, v in self.arguments.items() if k not in ("order", "terms")}
        return replace(self, order="auto", terms=None, arguments=arguments)

    def call(self, function: str, *, takes: str = "", data: str = "", **options: Any) -> str:
        """Write a call on the user's own data that repeats the model in use.

        `takes` lists the arguments of that model which the function has, if not all.
        """
        arguments = {k: v for k, v in self.arguments.items() if not takes or k in takes.split()}
        if function in ("analyze", "adjusted_means") and self.equal_var != "auto":
            arguments["equal_var"] = repr(self.equal_var)
        if function in ("analyze", "adjusted_means", "stability"):
            arguments |= {"alpha": repr(self.alpha)} if self.alpha != 0.05 else {}
            arguments |= {} if self.greater_is_better else {"greater_is_better": "False"}
        arguments |= {name: repr(value) for name, value in options.items()}
        listed = [
            data or ("X, y" if self.has_y else "X"),
            *(f"{k}={v}" for k, v in arguments.items()),
        ]
        return code(f"{function}({', '.join(listed)})")

    def regressor(self, *interaction: str, **options: Any) -> str:
        """Write the regressor that repeats the model in use."""
        arguments = {k: v for k, v in self.arguments.items() if k in ("order", "terms", "family")}
        arguments = {name: repr(value) for name, value in options.items()} | arguments
        listed = [*map(repr, interaction), *(f"{k}={value}" for k, value in arguments.items())]
        weights = (
            ", fitted with the same sample_weight" if "sample_weight" in self.arguments else ""
        )
        return code(f"InteractionRegressor({', '.join(listed)})") + weights


@dataclass(frozen=True)
class Effort:
    runner: Runner
    n_resamples: int | None
    max_components: int | None
    start: float = field(default_factory=perf_counter)

    def announce(self, step: str) -> None:
        """Name a step on the error stream: at once if verbose, else once the work is long."""
        seconds = perf_counter() - self.start
        if self.runner.verbose or seconds > _LONG_SECONDS:
            print(f"analyze: {step} ({seconds:.0f} s so far)", file=sys.stderr)


class Kind(Enum):
    SURFACE = "settings of numbers, made for a polynomial"
    ONE_TREATMENT = "an experiment with one treatment, in blocks or not"
    REPLICATED = "an experiment whose interaction has an error of its own"
    TABLE = "any other data, whose interaction must be told from the error by its form"
    SCORES = "the scores of models on splits that share training rows"


class Question(Enum):
    COMPARISON = "which level is best, and by how much"
    DOSE = "how the response moves with an amount"
    GROWTH = "at what rate each group of subjects changes"
    VARIANCE = "at which stage the variance lies"
    SETTINGS = "which parameters matter, and which settings are as good as the best"


@dataclass(frozen=True)
class Plan:
    question: Question
    ranked: Hashable
    scale: Scale | None = None  # on which to estimate the effects, if not the response's own
    time: Hashable | None = None  # the factor along which subjects grow
    has_roles: bool = False  # they are declared, so advice may write an Experiment


def kind_of(data: Observations) -> Kind:
    """Tell an experiment that has an error of its own from a table."""
    design = data.design
    if not data.is_experiment and not (design.ndim < 2 and design.has_replicates):
        return Kind.TABLE
    if design.conditions.overlap:
        return Kind.SCORES
    if design.ndim < 2:
        return Kind.ONE_TREATMENT
    return Kind.REPLICATED if has_own_error(data) else Kind.TABLE


def make_plan(data: Observations, cause: Cause) -> Plan:
    """Settle what to answer, and on which scale."""
    design, ranked, time = data.design, factor_to_rank(data), _time_of(data)
    if design.conditions.overlap:
        question = Question.SETTINGS
    elif is_sample_of_stages(design):
        question = Question.VARIANCE
    elif time is not None:
        question = Question.GROWTH
        ranked = ranked if ranked != time else next(n for n in design.factors if n != time)
    else:
        question = Question.COMPARISON if dose_values(design, ranked) is None else Question.DOSE
    return Plan(question, ranked, _scale_of(data, cause), time, data.is_experiment)


def _scale_of(data: Observations, cause: Cause) -> Scale | None:
    """Leave an experiment whose errors allow for the interaction, or that asks for a curve."""
    design = data.design
    if cause.scale is None or not data.is_experiment:
        return cause.scale
    amounts = level_values(design.levels[0]) if 2 < design.shape[0] <= _MOST_DOSES else None
    is_curve = (
        design.ndim == 1
        and amounts is not None
        and (design.levels[0].dtype == object or not is_numbering(amounts))
    )
    is_replicated = design.ndim > 1 and design.has_replicates
    return None if is_replicated or design.conditions.random or is_curve else cause.scale


def dose_values(design: Design, factor: Hashable) -> Array | None:
    """Return a fixed factor's levels as numbers, if a curve can be drawn through them."""
    axis = design.axis_of(factor)
    is_fit = 2 < design.shape[axis] <= _MOST_DOSES and factor not in design.conditions.random
    return doses(design, axis) if is_fit and not looks_like_site(factor) else None


def is_sample_of_stages(design: Design) -> bool:
    """Tell whether every factor is a sample, and any blocks are samples within the first."""
    is_sampled = len(sampled_axes(design)) == design.ndim
    is_nested = all(lies_within(groups.codes, design.codes[0]) for groups in design.blocks.values())
    return is_sampled and is_nested and (design.has_replicates or design.ndim > 1)


def _time_of(data: Observations) -> Hashable | None:
    """Find a numeric factor along which subjects, who each keep one treatment, steadily change."""
    design = data.design
    if data.family is not NORMAL or design.ndim < 2 or not design.blocks or sampled_axes(design):
        return None
    subjects = max(design.blocks.values(), key=lambda groups: groups.size)
    within = [a for a, codes in enumerate(design.codes) if not lies_within(subjects.codes, codes)]
    if len(within) != 1 or design.shape[axis := within[0]] < 3:
        return None
    name, times = design.factors[axis], level_values(design.levels[axis])
    # Whole plots in blocks have a dose within them more often than a time.
    if times is None or (len(design.blocks) > 1 and not looks_like_time(name)):
        return None
    may_be_time = looks_like_time(name) or len(times) > 3
    return name if may_be_time and changes_steadily(data, axis, times) else None
