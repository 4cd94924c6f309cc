"""Estimating a factorial's contrasts, each in the stratum whose error it shares.

Least squares on the contrasts' columns defines each effect, and one `LinearFit` gives the errors.
Beside random terms or under the sandwich, those definitions are the rows of L on that fit. A
balanced design takes a pass that gives the same numbers without any matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skadditive._arrays.least_squares import Grouping, Regressors, ratio
from skadditive._data.design import Design
from skadditive._factorials.columns import gram_schmidt, list_terms
from skadditive._factorials.contrasts import CURVATURE, Contrasts
from skadditive._factorials.random_blocks import (
    Errors,
    fit_mixed,
    generalise,
    whole_plot_settings,
    without_blocks,
)
from skadditive._factorials.strata import (
    FEW_DF,
    MIXED_ERROR,
    SANDWICH_ERROR,
    Stratum,
    TermsByStratum,
    balanced_stratum,
    has_error,
    is_balanced,
    stratum_of,
)
from skadditive._linear.additive.model import AdditiveModel
from skadditive._results import term_label
from skadditive._typing import Array, Axes, Term

_MAX_JOINT_EFFECTS = 1100  # a joint fit holds a dense matrix, and so do its null draws


class EffectEstimates(NamedTuple):
    strata: list[Stratum]  # the finest first
    confounded: list[Axes]
    assumed_zero: list[Axes]


def estimate_effects(errors: Errors, y: Array, contrasts: Contrasts) -> EffectEstimates:
    """Fit the effects that fixed blocks leave."""
    design = errors.data.design
    members: dict[Term, list[Axes]] = {plots: [] for plots in [*errors.random, ()]}
    confounded: list[Axes] = []
    for term in contrasts.terms:
        members.get(stratum_of(design, contrasts, term, errors.random), confounded).append(term)

    if errors.units is None and is_balanced(design, contrasts, members):
        strata = [
            balanced_stratum(design, y, contrasts, terms, plots)
            for plots, terms in members.items()
            if terms
        ]
    else:
        strata = list(_joint_strata(errors, y, contrasts, members, confounded))

    placed = {*confounded, *(term for stratum in strata for term in stratum.terms)}
    left_out = [term for term in contrasts.aliases if term not in placed]
    _check_left_out(design, contrasts, left_out)
    confounded += [term for term in contrasts.terms if term == CURVATURE and term not in placed]
    return EffectEstimates(strata[::-1], confounded, left_out)


def _joint_strata(
    errors: Errors,
    y: Array,
    contrasts: Contrasts,
    members: TermsByStratum,
    confounded: Sequence[Axes],
) -> Iterator[Stratum]:
    """Fit all effects together. A stratum to which the fit gives no error keeps least squares."""
    design = errors.data.design
    if len(contrasts.terms) - len(confounded) > _MAX_JOINT_EFFECTS:
        raise ValueError(
            f"The design is not balanced, and its {len(contrasts.terms):,} effects are past the "
            f"limit of {_MAX_JOINT_EFFECTS:,} for a joint fit. Use anova with a low order."
        )
    model = without_blocks(design, errors.random)
    is_plain = not errors.random and errors.units is None  # least squares, and pure error
    # Beside pure error, `with_spare_columns` decides later what the spare columns add.
    uses_spare = not contrasts.is_regular and not is_plain
    fixed = (
        _screened_columns(errors, model, contrasts) if uses_spare else model.saturated.regressors
    )
    fit = fit_mixed(errors, fixed, y)
    df_runs = fit.left_within(fit.spec.random)[1]
    has_run_error = df_runs >= (FEW_DF if uses_spare else 1)
    # Without variances to weigh them by, differences of plots must stay out of finer effects.
    # In an irregular array, they also hold interactions that are partial aliases of those.
    can_weigh = has_run_error and fit.is_estimated.all() and contrasts.is_regular
    absorbed = {} if can_weigh else design.blocks
    fitted = _least_squares(model, contrasts, members, confounded, absorbed)
    terms, estimators = list(fitted), np.array(list(fitted.values()))
    standard_errors = df = np.full(len(terms), np.nan)
    if terms and fit.spec.df and not is_plain:
        found = generalise(fit, estimators)
        _, standard_errors, df = found.of()

    for number, (plots, wanted) in enumerate(members.items()):
        own = [term for term in wanted if term in fitted]
        if not own:
            continue
        rows = [terms.index(term) for term in own]
        if (standard_errors[rows] > 0).all() and (plots or has_run_error):
            covariance = found.covariance()[np.ix_(rows, rows)]
            # A negative variance can leave no correlation; independence is then the safe side.
            is_definite = np.linalg.eigvalsh(covariance)[0] > 0
            yield Stratum(
                own,
                found.values[rows],
                standard_errors[rows],
                _correlation(covariance) if is_definite else None,
                plots,
                sigma=1.0,
                # The first effect's df stand for the stratum's, but not those of the curvature.
                df=float(df[rows[1] if own[0] == CURVATURE and own[1:] else rows[0]]),
                source=SANDWICH_ERROR if isinstance(errors.units, Grouping) else MIXED_ERROR,
                own_df=df[rows] if np.ptp(df[rows]) else None,
            )
            continue
        loads = fit.spec.sums(estimators[rows].T)[number]  # (the stratum's units, effects)
        effects, spreads = estimators[rows] @ fit.response, np.linalg.norm(loads, axis=0)
        stratum = Stratum(own, effects, spreads, _correlation(loads.T @ loads), plots)
        if is_plain:
            stratum = stratum.with_error(*fit.left_within())
        elif not standard_errors[rows].any():  # the fit is exact
            stratum = stratum.with_error(0.0, fit.spec.df - df_runs if plots else df_runs)
        _check_lenth(design, stratum)
        yield stratum


def _least_squares(
    model: AdditiveModel,
    contrasts: Contrasts,
    members: TermsByStratum,
    confounded: Sequence[Axes],
    absorbed: Mapping[Term, Grouping],
) -> dict[Axes, Array]:
    """Return the estimator, on weighted runs, of each effect that earlier ones leave room for.

    The `absorbed` plots are fitted after their own effects, so no finer effect draws on them.
    """
    # Each candidate is a term and its column. A nuisance column has no term: blocks absorb a
    # confounded contrast at the corners, but it is zero at the centre.
    candidates: list[tuple[Axes | None, Array]] = [
        (None, contrasts.column(term)) for term in confounded if contrasts.is_centre.any()
    ]
    for plots, terms in members.items():
        candidates += [(term, contrasts.column(term)) for term in terms]
        if groups := absorbed.get(plots):
            candidates += [(None, 1.0 * (groups.codes == group)) for group in range(groups.size)]
    size, names = model.design.size, [term for term, _ in candidates]
    weighted = model.weigh(np.reshape([column for _, column in candidates], (-1, size)))
    columns = model.project(weighted)  # (candidates, runs), without blocks and covariates
    scales = np.sqrt(np.mean(weighted**2, axis=1, keepdims=True))
    parts = dict(gram_schmidt(enumerate(ratio(columns, scales)), size))
    # Of a nuisance column only the new part enters, which leaves the earlier effects alone.
    matrix = [part if names[n] is None else columns[n] for n, part in parts.items()]
    estimators = 2 * np.linalg.pinv(np.reshape(matrix, (-1, size)).T)
    kept = [names[n] for n in parts]
    return {term: row for term, row in zip(kept, estimators, strict=True) if term is not None}


def _correlation(covariance: Array) -> Array | None:
    """Return the correlation, if there is any."""
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviations, deviations)
    return None if np.allclose(correlation, np.eye(len(deviations))) else correlation


def _screened_columns(errors: Errors, model: AdditiveModel, contrasts: Contrasts) -> Regressors:
    """Return all that stays out of the errors of a design whose other columns are spare."""
    columns = [*model.regressors.columns, *map(contrasts.column, contrasts.terms)]
    groupings = [*model.regressors.groupings, *whole_plot_settings(errors)]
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
    if len(terms) > spent + (blocked if contrasts.has_three_levels else 0):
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
