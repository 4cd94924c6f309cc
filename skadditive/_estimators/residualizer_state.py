"""Between a fit of the confounds and the residualizer's attributes, which users see and save."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from skadditive._confounds.bases import Curves, PreservedCoding
from skadditive._confounds.fit import ConfoundFit, Spreads
from skadditive._confounds.ranks import Ranks
from skadditive._confounds.removal import RecordsFit
from skadditive._confounds.shrinkage import Shrinkage
from skadditive._confounds.tables import TablesFit
from skadditive._linear.additive.effects import Effects
from skadditive._typing import Axes

State = dict[str, Any]

# The fitted attributes that not every fit assigns.
DEFAULTS: State = {
    "slopes_": {},
    "covariate_means_": {},
    "spreads_": {},
    "preserve_types_": {},
    "target_share_": None,
    "target_type_": None,
    "_spread_priors": None,
    "_constants": [],
    "smooth_": (),
    "equal_var_": True,
    "by_ranks_": None,
    "_ranks": None,
    "_is_literal": False,
    "_links": [],
    "_effect_variances": {},
    "_sigma": None,
    "_shrinks": False,
    "_sample_shape": (),
    "_sample_axes": None,
    "_factor_columns": [],
    "_covariate_columns": [],
    "_preserved_columns": [],
    "_preserved_codings": [],
    "_preserved_slopes": None,
    "_subjects": None,
    "_curves": (),
    "_curve_slopes": None,
}


def state_of_tables(fit: TablesFit, factors: Sequence[Hashable]) -> State:
    return _named_effects(fit.terms, fit.effects, factors) | {
        "scale_": fit.scale,
        "_unknown": fit.unknown,
        "_loss": fit.loss,
        "_rounding": fit.rounding,
    }


def tables_fit(state: Mapping[str, Any]) -> TablesFit:
    terms = [_axes(state, term) for term in state["terms_"]]
    return TablesFit(
        terms,
        _effects(state),
        state["_unknown"],
        state["_loss"],
        state["scale_"],
        state["_rounding"],
    )


def state_of_records(fit: RecordsFit, preserved: Sequence[Hashable]) -> State:
    """Return attributes of built-in types alone, with the columns along each array's last axis."""
    factors, covariates, columns = list(fit.levels), list(fit.covariate_means), fit.columns
    effects = {term: np.moveaxis(effect, 0, -1) for term, effect in columns.effects.items()}
    state = _named_effects(fit.terms, effects, factors)
    by_level = {
        (*(factors[axis] for axis in axes), covariates[j]): (own.T + columns.slopes[:, j]).reshape(
            *centres.shape, -1
        )
        for (axes, j, centres), own in zip(fit.curves.by_level, columns.departures, strict=True)
    }
    splines = [covariates[j] for j, _, _ in fit.curves.bends]
    splines += [n for n, c in zip(preserved, fit.codings, strict=True) if c.knots is not None]
    by_ranks = np.isin(np.arange(len(columns.slopes)), fit.ranks.columns if fit.ranks else [])
    if spreads := columns.spreads:
        state |= {
            "spreads_": {factors[axis]: ratios.T for axis, ratios in spreads.ratios.items()},
            "_spread_priors": (list(spreads.variances.items()), spreads.pooled),
            "_constants": list(spreads.constants.items()),
        }
    return state | {
        "terms_": (*state["terms_"], *by_level),
        "levels_": fit.levels,
        "_links": fit.links,
        "slopes_": dict(zip(covariates, columns.slopes.T, strict=False)) | by_level,
        "covariate_means_": fit.covariate_means,
        "scale_": columns.scale,
        "preserve_types_": {n: c.kind for n, c in zip(preserved, fit.codings, strict=True)},
        "_preserved_codings": [*map(tuple, fit.codings)],
        "_preserved_slopes": columns.preserved_slopes if fit.codings else None,
        "_subjects": fit.subjects,
        "_curves": tuple(fit.curves),
        "_curve_slopes": columns.slopes[:, len(covariates) :],
        "smooth_": tuple(splines),
        "equal_var_": columns.spreads is None,
        "by_ranks_": by_ranks,
        "_ranks": fit.ranks and tuple(fit.ranks),
        "_effect_variances": fit.shrinkage.variances,
        "_sigma": fit.shrinkage.sigma,
        "_shrinks": fit.shrinks,
        "_unknown": columns.unknown,
        "_loss": fit.loss,
        "_rounding": fit.rounding,
    }


def records_fit(state: Mapping[str, Any]) -> RecordsFit:
    count, means = len(state["grand_mean_"]), state["covariate_means_"]
    lines = np.reshape([state["slopes_"][name] for name in means], (-1, count)).T
    bends, preserved = (
        np.empty((count, 0)) if state[name] is None else state[name]
        for name in ("_curve_slopes", "_preserved_slopes")
    )
    spreads = None
    if state["spreads_"]:
        ratios = {state["factors_"].index(name): r.T for name, r in state["spreads_"].items()}
        variances, pooled = state["_spread_priors"]
        spreads = Spreads(ratios, dict(variances), pooled, dict(state["_constants"]))
    effects = {term: np.moveaxis(effect, -1, 0) for term, effect in _effects(state).items()}
    curves, departures = Curves(*state["_curves"]), []
    for axes, j, _ in curves.by_level:
        term = (*(state["factors_"][axis] for axis in axes), list(means)[j])
        departures.append(state["slopes_"][term].reshape(-1, count).T - lines[:, [j]])
    return RecordsFit(
        levels=state["levels_"],
        terms=[term for term in effects if term],
        links=state["_links"],
        covariate_means=means,
        curves=curves,
        codings=[PreservedCoding(*coding) for coding in state["_preserved_codings"]],
        subjects=state["_subjects"],
        columns=ConfoundFit(
            effects=effects,
            slopes=np.hstack([lines, bends]),
            preserved_slopes=preserved,
            scale=state["scale_"],
            unknown=state["_unknown"],
            spreads=spreads,
            departures=departures,
        ),
        loss=state["_loss"],
        shrinkage=Shrinkage(state["_effect_variances"], state["_sigma"]),
        shrinks=state["_shrinks"],
        rounding=state["_rounding"],
        ranks=state["_ranks"] and Ranks(*state["_ranks"]),
    )


def _named_effects(terms: Sequence[Axes], effects: Effects, factors: Sequence[Hashable]) -> State:
    names = {term: tuple(factors[axis] for axis in term) for term in terms}
    return {
        "factors_": tuple(factors),
        "terms_": tuple(names.values()),
        "grand_mean_": effects[()],
        "effects_": {names[term]: values for term, values in effects.items() if term},
    }


def _effects(state: Mapping[str, Any]) -> Effects:
    learnt = {(): state["grand_mean_"], **state["effects_"]}
    return {_axes(state, term): np.asarray(values) for term, values in learnt.items()}


def _axes(state: Mapping[str, Any], term: Sequence[Hashable]) -> Axes:
    return tuple(map(state["factors_"].index, term))
