"""The chain of migrations: for each format, the steps that bring its state to the next.

Files before format 5 carry no number. They enter the chain at its start, so each of those steps
leaves alone a state that is already past it. A missing parameter gets the value that it then had
in effect, and not today's default.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np
from scipy import stats

from skadditive._confounds.bases import PreservedCoding
from skadditive._estimators.base import is_fitted_name
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.reml import Variances
from skadditive._saved.gap_shrinkage import GapShrinkage
from skadditive._saved.keys import CLASSES
from skadditive._saved.old_reports import old_panels
from skadditive._tucker.scores import ScorePrior

State = dict[str, Any]
Step = Callable[[State], State]

FORMAT = 5
UNNUMBERED = 1


def migrate(key: str, number: int, state: Any) -> Any:
    """Bring the state of one object from the format with this number to today's."""
    if number > FORMAT:
        raise ValueError(
            f"This {key} was saved in format {number}, by a newer release of skadditive. The "
            f"installed one reads formats up to {FORMAT}. Upgrade skadditive to open it."
        )
    for earlier in range(number, FORMAT):
        for step in _CHAIN[earlier].get(key, ()):
            state = step(dict(state))  # a copy, which the step may change
    return _with_empty_fields(key, state) if number < FORMAT else state


def _with_empty_fields(key: str, state: Any) -> Any:
    """Give a result the fields that were added later, whose defaults stand for nothing."""
    cls = CLASSES.get(key)
    for known in fields(cls) if is_dataclass(cls) else ():
        if known.default is not MISSING:
            state = {known.name: known.default} | state
        elif known.default_factory is not MISSING:
            state = {known.name: known.default_factory()} | state
    return state


def _adding(**values: Any) -> Step:
    """Make the step that adds what a state lacks."""
    return lambda state: deepcopy(values) | state


def _if_fitted(step: Step) -> Step:
    return lambda state: step(state) if any(map(is_fitted_name, state)) else state


def _fitted(**values: Any) -> Step:
    return _if_fitted(_adding(**values))


def _rename_unknown(state: State) -> State:
    return {"_unknown" if name == "_unlearnt" else name: value for name, value in state.items()}


def _expose_preserved(state: State) -> State:
    """All of the target's effect was kept, and no guess was exposed."""
    if "target_share_" in state:
        return state
    labels = state.get("_sample_labels")
    names = [labels[j] if labels else j for j in state["_preserved_columns"]]
    kinds = (PreservedCoding(*coding).kind for coding in state["_preserved_codings"])
    exposed = {
        "preserve_types_": dict(zip(names, kinds, strict=True)),
        "target_share_": 1.0 if state["preserve_target"] else None,
    }
    return state | exposed


def _complete_anova(state: State) -> State:
    """A denominator was always one row of the table."""
    errors = dict.fromkeys(state["statistic"], "residual") | state.get("error_source", {})
    df = {source: float(state["df"].get(error, np.nan)) for source, error in errors.items()}
    numerators = {source: state["df"].get(source, 0) for source in errors}
    return {"df_denominator": df, "df_numerator": numerators} | state


def _convert_means(state: State) -> State:
    """Errors were sums of the strata's mean squares."""
    if "_precision" not in state:
        return state
    old = state.pop("_precision")
    values, direct, rest, solved, unseen = old.estimates
    mean_squares, df, shares = zip(*old.strata, strict=True)
    forms = [[(direct, direct), (rest, solved)], *([(part, part)] for part in shares[1:])]
    known = np.nan_to_num(mean_squares)
    variances = Variances(known, np.diag(2 * known**2 / np.maximum(df, 1)))
    unknown = np.eye(len(df))[np.isnan(mean_squares)]
    estimates = LinearEstimates(values, unseen, forms, old.unmixing, [variances], unknown)
    return state | {"_estimates": estimates}


def _convert_surface(state: State) -> State:
    """Least squares kept a root of the covariance, in the response's units."""
    root, estimates = state.pop("_root", None), state.pop("_mixed", state.get("_estimates"))
    if root is not None:
        state["_unit"] = unit = float(np.abs(root).max()) or 1.0
        variances = Variances(np.ones(1), np.array([[2 / state["anova"].df_error]]))
        zeros, forms = np.zeros((len(root), 1)), [[(root / unit, root / unit)]]
        estimates = LinearEstimates(zeros[:, 0], zeros, forms, np.eye(1), [variances], zeros[:0])
    return state | {"_estimates": estimates}


def _name_loss(state: State) -> State:
    """Only a robust fit had a scale, and it was Huber's unless the state named another."""
    return state | {"_loss": None if state["scale_"] is None else state["_loss"] or "huber"}


def _expose_choices(state: State) -> State:
    """Nothing was chosen from the data, and the cells' slopes stood among those of the curves."""
    bends, _ = state["_curves"] or ((), ())
    names, slopes = list(state["covariate_means_"]), state["_curve_slopes"]
    splines = [names[j] for j, _, _ in bends]
    for name, coding in zip(state["preserve_types_"], state["_preserved_codings"], strict=True):
        splines += [name] if PreservedCoding(*coding).knots is not None else []
    is_long, count = np.ndim(state["grand_mean_"]) == 1, np.size(state["grand_mean_"])
    return (
        state
        | {
            "smooth_": tuple(splines),
            "equal_var_": not state["spreads_"],
            "by_ranks_": np.zeros(count, dtype=bool) if is_long else None,
            "_ranks": None,
            "_sigma": np.full(count, np.inf),  # so a new level is shrunk as the known ones were
            "_shrinks": bool(state["_effect_variances"]),
            "_curve_slopes": None
            if slopes is None
            else slopes[:, : sum(len(m) for *_, m in bends)],
        }
    )


def _convert_prior(state: State) -> State:
    """The prior was a tuple. Before that, there was one weight for each component."""
    prior, shrinkage = state.pop("_prior"), state.pop("_shrinkage")
    return state | {"_prior": GapShrinkage(shrinkage) if prior is None else ScorePrior(*prior)}


def _hide_second_rows(state: State) -> State:
    """Each multiplicative term stood as "axis k", and unprinted as "term k" too."""
    sources = state["sum_of_squares"]
    axes = (name for name in sources if isinstance(name, str) and name.startswith("axis "))
    return state | {"_unprinted": tuple(name.replace("axis", "term") for name in axes)}


def _name_errors(state: State) -> State:
    """Only a note told of the sandwich."""
    has_sandwich = any("(sandwich)" in note for note in state.get("_notes", ()))
    state.pop("_unspherical", None)
    # The effect sizes came from F and its df, under any errors.
    return state | {"errors": "sandwich" if has_sandwich else "model", "_sizes_by_df": True}


def _pin_method(state: State) -> State:
    """The method "auto" named another test, which `score` goes on running."""
    return state | {"_saved_method": state["result_"].method if state["method"] == "auto" else None}


def _add_drop(state: State) -> State:
    """The interval of a power came from the chi-square."""
    return state | {"_drop": float(stats.chi2.ppf(state["confidence_level"], 1) / 2)}


def _draw_panels(state: State) -> State:
    """A report held its fits, and drew from them on request. Before format 3 it could not."""
    state.pop("_data", None)
    findings = state.pop("_findings", None)
    can_draw = findings is not None and "means" in state
    return state | {"_panels": old_panels(findings) if can_draw else []}


_CHAIN: dict[int, dict[str, list[Step]]] = {
    1: {
        "AdditiveResidualizer": [
            _adding(covariates=None, preserve=None, preserve_target=False, robust=False),
            _fitted(slopes_={}, covariate_means_={}, scale_=None, _sample_shape=()),
            _fitted(_factor_columns=[], _covariate_columns=[], _preserved_columns=[]),
            _fitted(_preserved_codings=[], _preserved_slopes=None),
        ],
        "InteractionRegressor": [
            _adding(covariates=None, family="normal"),
            _fitted(slopes_={}, _covariates=[], _family="normal", _axis_shares=None),
        ],
        "NonadditivityTest": [_adding(equal_var=True, family="normal")],
        "Report": [_adding(robust_pvalue=np.nan)],
        "Tucker3Decomposer": [_fitted(_shrinkage=0.0)],
    },
    2: {
        "AdditiveResidualizer": [
            _adding(shrink=False, equal_var=True, keep_mean=False),
            _rename_unknown,
            _if_fitted(_expose_preserved),
            _fitted(spreads_={}, target_type_=None),
            _fitted(_spread_priors=None, _effect_variances={}, _unknown={}),
        ],
        "AnovaResult": [_complete_anova],
        "InteractionRegressor": [_rename_unknown, _fitted(_unknown={})],
        "MeansResult": [_convert_means],
        "Tucker3Decomposer": [
            _adding(center=False, scale=None, rotation=None),
            _fitted(mean_=None, scale_=None, _prior=None),
        ],
    },
    3: {
        "AdditiveResidualizer": [
            _adding(smooth=None),
            _fitted(_constants=[], _sample_axes=None, _subjects=None, _rounding=None),
            _fitted(_curves=(), _curve_slopes=None, _loss=None),
        ],
        "NonadditivityTest": [_adding(within=None), _fitted(caveats_=(), _sample_axes=None)],
        "SurfaceResult": [_convert_surface],
        "Tucker3Decomposer": [_fitted(_sample_axes=None, _unseen=None)],
    },
    4: {
        "AdditiveResidualizer": [
            _adding(by_ranks=False),
            _fitted(_links=[], _is_literal=True),
            _if_fitted(_name_loss),
            _if_fitted(_expose_choices),
        ],
        "AnovaResult": [_hide_second_rows, _name_errors],
        "BoxCoxResult": [_add_drop],
        "InteractionRegressor": [_fitted(_links=[], _memorises=False, _is_literal=True)],
        "MeansResult": [_adding(_by_likelihood=False)],  # a family's comparisons were Wald's
        "NonadditivityTest": [_if_fitted(_pin_method)],
        "Report": [_draw_panels],
        "Tucker3Decomposer": [
            _adding(non_negative=False),
            _fitted(_sketch=None),
            _if_fitted(_convert_prior),
        ],
    },
}
