"""Estimating a factorial's contrasts, each in the stratum whose error it shares."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skadditive._arrays.least_squares import Grouping, Regressors
from skadditive._data.design import Design
from skadditive._factorials.columns import list_terms
from skadditive._factorials.contrasts import CURVATURE, Contrasts
from skadditive._factorials.random_blocks import (
    fit_mixed,
    generalise,
    whole_plot_settings,
    without_blocks,
)
from skadditive._factorials.spare import FEW_DF
from skadditive._factorials.strata import (
    MIXED_ERROR,
    SANDWICH_ERROR,
    Homes,
    Stratum,
    balanced_stratum,
    home_of,
    is_balanced,
    least_squares,
    split,
    within_blocks,
)
from skadditive._factorials.verdicts import has_error
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.spreads import Spreads
from skadditive._results import term_label
from skadditive._typing import Array, Axes, Term


class EffectEstimates(NamedTuple):
    strata: list[Stratum]  # the finest first
    confounded: list[Axes]
    assumed_zero: list[Axes]
    random: Sequence[Term]


def estimate(
    design: Design,
    y: Array,
    contrasts: Contrasts,
    random: Sequence[Term],
    units: Grouping | Spreads | None,
) -> EffectEstimates:
    """Fit the effects that fixed blocks leave. The `random` block terms come coarsest first."""
    homes: dict[Term, list[Axes]] = {home: [] for home in [*random, ()]}
    confounded: list[Axes] = []
    for term in contrasts.terms:
        homes.get(home_of(design, contrasts, term, random), confounded).append(term)
    # Blocks absorb a confounded term at the corners, but it is zero at the centre.
    nuisance = [contrasts.column(term) for term in confounded if contrasts.is_centre.any()]

    if units is None and is_balanced(design, contrasts, homes):
        strata = [balanced_stratum(design, y, contrasts, t, home) for home, t in homes.items() if t]
    elif random or units:
        strata = [*_mixed_strata(design, y, contrasts, homes, nuisance, units)]
    else:
        strata = [within_blocks(design, y, contrasts, homes[()], nuisance)]

    placed = {*confounded, *(term for stratum in strata for term in stratum.terms)}
    left_out = [term for term in contrasts.aliases if term not in placed]
    _check_left_out(design, contrasts, left_out)
    confounded += [term for term in contrasts.terms if term == CURVATURE and term not in placed]
    return EffectEstimates([s for s in strata[::-1] if s.terms], confounded, left_out, random)


def _mixed_strata(
    design: Design,
    y: Array,
    contrasts: Contrasts,
    homes: Homes,
    nuisance: list[Array],
    units: Grouping | Spreads | None,
) -> Iterator[Stratum]:
    """Take effects and errors from the mixed model, and least squares where it has no error."""
    random = [home for home in homes if home]
    model = without_blocks(design, random)
    fit = fit_mixed(design, random, _fixed_part(model, design, contrasts, random), y, units)
    df_within = fit.left_within(fit.spec.random)[1]
    has_run_error = df_within >= (1 if contrasts.is_regular else FEW_DF)
    # Without variances to weigh them by, differences of plots must stay out of finer effects.
    # In an irregular array, they also hold interactions that are partial aliases of those.
    is_apart = not (has_run_error and fit.is_estimated.all() and contrasts.is_regular)
    steps = [(terms, design.blocks.get(h) if is_apart else None) for h, terms in homes.items()]
    if not (fitted := least_squares(model, contrasts, nuisance, steps)):
        return
    terms, estimators = [*fitted], np.array([*fitted.values()])
    errors = df = np.full(len(terms), np.nan)
    if fit.spec.df:
        found = generalise(fit, estimators)
        _, errors, df = found.of()

    for number, (home, members) in enumerate(homes.items()):
        if not (rows := [terms.index(term) for term in members if term in fitted]):
            continue
        own = [terms[row] for row in rows]
        if (errors[rows] > 0).all() and (home or has_run_error):
            covariance = found.covariance()[np.ix_(rows, rows)]
            yield Stratum(
                own,
                found.values[rows],
                errors[rows],
                # A negative variance can leave none; independence is then the safe side.
                split(covariance)[1] if np.linalg.eigvalsh(covariance)[0] > 0 else None,
                home,
                sigma=1.0,
                df=float(df[rows[int(own[0] == CURVATURE and len(own) > 1)]]),
                source=SANDWICH_ERROR if isinstance(units, Grouping) else MIXED_ERROR,
                own_df=df[rows] if np.ptp(df[rows]) else None,
            )
            continue
        loads = fit.spec.sums(estimators[rows].T)[number]  # on the errors of its own units
        stratum = Stratum(own, estimators[rows] @ fit.response, *split(loads.T @ loads), home)
        if not errors[rows].any():  # the fit is exact
            stratum = replace(stratum, sigma=0.0, df=fit.spec.df - df_within if home else df_within)
        _check_lenth(design, stratum)
        yield stratum


def _fixed_part(
    model: AdditiveModel, design: Design, contrasts: Contrasts, random: Sequence[Term]
) -> Regressors:
    """Return all that stays out of the errors: every setting, unless some columns are spare."""
    if contrasts.is_regular:
        return model.saturated.regressors
    columns = [*model.regressors.columns, *map(contrasts.column, contrasts.terms)]
    groupings = [*model.regressors.groupings, *whole_plot_settings(design, random)]
    return Regressors(groupings, np.array([*columns, *contrasts.second_order]))


def _check_lenth(design: Design, stratum: Stratum) -> None:
    """Refuse Lenth's method where the effects' relative precision rests on unknown variances."""
    is_adjusted = design.conditions.covariates or design.conditions.weights is not None
    if is_adjusted and stratum.plots and not stratum.df and has_error(stratum):
        raise ValueError(
            f"The groups of {term_label(stratum.plots)} have no error of their own, and Lenth's "
            "method cannot allow for covariates or weights between them. Leave those out of the "
            "Experiment, repeat some whole plots, or use anova with a low order."
        )


def _check_left_out(design: Design, contrasts: Contrasts, terms: Sequence[Axes]) -> None:
    """Let a lost run or a covariate cost one interaction each, and refuse any other loss."""
    spent = len(contrasts.lost) + len(design.conditions.covariates)
    # Blocks of a three-level design take a share of several contrasts, and none wholly.
    blocked = sum(groups.size - 1 for groups in design.blocks.values())
    if len(terms) > spent + blocked * contrasts.has_three_levels:
        raise ValueError(
            "Some terms are partly confounded with blocks, and the runs are too few to part them: "
            f"{list_terms(map(design.name, terms))} cannot be estimated. Use anova with terms."
        )
    if main_effects := [design.name(term) for term in terms if len(set(term)) == 1]:
        raise ValueError(
            f"{list_terms(main_effects)} cannot be told from the other main effects, blocks and "
            "covariates, as when a run is missing from a saturated design. Restore the run, or "
            "leave out a factor or covariate that is known to do nothing."
        )
