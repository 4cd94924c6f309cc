"""A factorial's effects, each estimated in the stratum whose error it shares.

A stratum is a kind of unit: single runs, or the groups of a random block term. An effect belongs to
the coarsest units within which its contrast is constant, and is judged by their error.

Least squares on the contrasts' columns defines each effect, and one `LinearFit` gives the errors.
Beside random terms or under the sandwich, those definitions are the rows of L on that fit. A
balanced design takes a pass that gives the same numbers without any matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from skadditive._arrays.least_squares import Grouping, Regressors, lies_within, ratio
from skadditive._data.design import Design
from skadditive._factorials.contrasts import CURVATURE, TOLERANCE, Contrasts, gram_schmidt
from skadditive._factorials.random_blocks import (
    Errors,
    fit_mixed,
    generalise,
    whole_plot_settings,
    without_blocks,
)
from skadditive._linear.additive.model import AdditiveModel
from skadditive._results import list_terms, term_label
from skadditive._typing import Array, Axes, Term

FEW_DF = 3  # with fewer, a t test finds next to nothing
PURE_ERROR, RESIDUAL_ERROR, MIXED_ERROR = "pure error", "the residual", "the mixed model"
SANDWICH_ERROR = "the sandwich"

TermsByStratum = Mapping[Term, Sequence[Axes]]  # the terms of each stratum, by its `plots`

_MAX_JOINT_EFFECTS = 1100  # a joint fit holds a dense matrix, and so do its null draws


@dataclass(frozen=True)
class Stratum:
    """The effects that vary between the same units, single runs or plots, and their error."""

    terms: Sequence[Axes]
    effects: Array
    spreads: Array  # the standard errors over `sigma`
    correlation: Array | None = None  # None if the effects are independent
    plots: Term = ()  # the block term that marks its units; empty for single runs
    sigma: float = np.nan
    df: float = 0  # zero if the effects themselves must give the error
    source: str = PURE_ERROR
    own_df: Array | None = None  # of each effect, where they differ; `df` is then the first one's

    def with_error(self, squares: float, df: int, source: str = PURE_ERROR) -> "Stratum":
        """Give it the error of a sum of squares."""
        return replace(self, sigma=np.sqrt(squares / df) if df else np.nan, df=df, source=source)

    @property
    def each_df(self) -> Array:
        return np.full(len(self.terms), self.df) if self.own_df is None else self.own_df


def stratum_of(design: Design, contrasts: Contrasts, term: Axes, random: Sequence[Term]) -> Term:
    """Return the coarsest block term within which a contrast is constant, or () for single runs."""
    for block, groups in sorted(design.blocks.items(), key=lambda item: item[1].size):
        # A fixed block that confounds a term at the corners takes it, whatever the centre shows.
        rows = slice(None) if block in random or term == CURVATURE else ~contrasts.is_centre
        column, codes = contrasts.column(term)[rows], groups.codes[rows]
        examples = np.empty(groups.size)
        examples[codes] = column
        if np.abs(column - examples[codes]).max() < TOLERANCE:
            return block
    return ()


def is_balanced(design: Design, contrasts: Contrasts, members: TermsByStratum) -> bool:
    """Tell whether the effects are orthogonal, and each draws on one stratum's error alone."""
    conditions, blocks = design.conditions, design.blocks
    if not contrasts.is_orthogonal or conditions.covariates or conditions.weights is not None:
        return False
    if random := [blocks[plots] for plots in members if plots]:
        if not contrasts.is_regular or any(np.ptp(np.bincount(g.codes)) for g in random):
            return False
        probe = np.random.default_rng(0).standard_normal(design.size)
        # Nested or evenly crossed groups can be averaged in either order.
        for a, b in product(random, blocks.values()):
            if not np.allclose(_smooth(a, _smooth(b, probe)), _smooth(b, _smooth(a, probe))):
                return False
    return all(
        np.abs(_smooth(blocks[block], contrasts.column(term))).max() < TOLERANCE
        for plots, terms in members.items()
        for block in _outer_blocks(design, plots)
        for term in terms
    )


def _outer_blocks(design: Design, plots: Term) -> list[Term]:
    """List the block terms that do not lie within a stratum's units."""
    return [
        block
        for block, groups in design.blocks.items()
        if not plots or not lies_within(groups.codes, design.blocks[plots].codes)
    ]


def _smooth(groups: Grouping, values: Array) -> Array:
    """Replace each value by the mean of its group."""
    return (np.bincount(groups.codes, values) / np.bincount(groups.codes))[groups.codes]


def balanced_stratum(
    design: Design, y: Array, contrasts: Contrasts, terms: Sequence[Axes], plots: Term
) -> Stratum:
    """Fit one column x at a time, so that a huge design needs no matrix: 2 x'y / x'x.

    The error is that of the mixed model, which here is a mean square: what the stratum's units
    add to the treatments and the outer blocks.
    """
    by_size = np.argsort(y)  # an order that the labels have no part in
    ordered = (contrasts.column(term)[by_size] for term in terms)
    products, squares = np.transpose([(x @ y[by_size], x @ x) for x in ordered])
    stratum = Stratum(terms, 2 * products / squares, 2 / np.sqrt(squares), plots=plots)
    if not design.has_replicates:
        return stratum
    inner = set(design.blocks) - set(_outer_blocks(design, plots))
    around = without_blocks(design, inner).saturated
    residuals, df = around.residuals(y[None])[0], around.df
    if plots:
        residuals = _smooth(design.blocks[plots], residuals)
        df -= without_blocks(design, inner - {plots}).saturated.df
    return stratum.with_error(float(residuals @ residuals), df)


def has_error(stratum: Stratum) -> bool:
    """Tell whether a stratum has an error, or enough effects for Lenth's method."""
    return stratum.df > 0 or len(stratum.terms) >= 3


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
