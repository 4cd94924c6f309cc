"""What a test of additivity found, in plain words."""

from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import applies, has_room_for_terms, with_closed_form
from skadditive._additivity.method import Method
from skadditive._additivity.noise.normal import Noise
from skadditive._additivity.noise.resistant import winsorise_outliers
from skadditive._additivity.omnibus import Omnibus
from skadditive._additivity.procedure import Procedure
from skadditive._additivity.statistics.level_scores import LevelScores
from skadditive._additivity.statistics.rivals import nonnested
from skadditive._additivity.suspects import NoisyLevel, Outlier, find_suspect, finding_of
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._findings import finding
from skadditive._linear.additive.model import AdditiveModel
from skadditive._resampling.runner import Runner
from skadditive._resampling.stopping import Stopping
from skadditive._results import factor_label
from skadditive._tucker.ranks import free_parameters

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
    return (_describe("not allowed for", suspect, data),)


def _describe(code: str, suspect: Outlier | NoisyLevel, data: Observations) -> str:
    kind = "an outlier" if isinstance(suspect, Outlier) else "unequal variances"
    return str(finding(code, suspect=kind, detail=finding_of(suspect, data)))
