"""Effects of two- and three-level factorials: find the contrasts, estimate them, judge them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._arguments import check_alpha, check_reachable
from skadditive._arrays.centring import magnitude, standardise
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations, arrange
from skadditive._data.levels import coded_levels, ranked_codes
from skadditive._data.plans import (
    has_centre_points,
    has_planned_repeats,
    is_definitive_screening,
)
from skadditive._data.roles import with_blocks
from skadditive._factorials.contrasts import (
    CURVATURE,
    Contrasts,
    find_contrasts,
    with_short_aliases,
)
from skadditive._factorials.factorial_result import (
    Curvature,
    ErrorTerm,
    FactorialResult,
    find_design_notes,
    find_error_notes,
    why_untested,
)
from skadditive._factorials.random_blocks import Errors, settle_errors
from skadditive._factorials.strata import (
    MIXED_ERROR,
    SANDWICH_ERROR,
    Stratum,
    estimate_effects,
    has_error,
)
from skadditive._factorials.verdicts import Verdict, judge, with_spare_columns
from skadditive._findings import Finding, UntestableWarning, findings, warn
from skadditive._input.checks import check_counts, check_repeats_are_runs, is_coarse
from skadditive._input.reader import read
from skadditive._input.records import FACTORIAL
from skadditive._resampling.runner import Runner
from skadditive._results import term_label
from skadditive._typing import Array, Axes, Seed

_ROUNDING = 1e-13  # of a joint fit, beside the spread of the response


def factorial_effects(
    X: Any,
    y: Any = None,
    *,
    blocks: Any = None,
    replicates: str = "auto",
    alpha: float = 0.05,
    n_resamples: int = 19_999,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
    equal_var: bool | str = "auto",
) -> FactorialResult:
    """Estimate and test every effect of a design whose factors have two or three levels.

    Full factorials and regular fractions give all their effects, also with blocks, centre
    points, whole plots or a lost run. They are tested against pure error where there is some,
    and otherwise by Lenth's method, which assumes that most of them are null. Other orthogonal
    arrays, such as Plackett and Burman's, and definitive screening designs give the main
    effects, and their spare columns count towards the error.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        With `y`, long format of shape (n_runs, n_factors), in coded or real units. Without it, a
        table with one axis per factor, or an `Experiment`, which may name fixed or random
        blocks, whole plots, covariates and weights. Of two levels the second is the high one,
        except in pairs such as "low" and "high", "-" and "+".
    y : array-like of shape (n_runs,), optional
        The response of each row.
    blocks : str or int, or a list of them, optional
        The columns of long-format data, or the axes of the table, that are blocks. They may have
        any number of levels. Terms confounded with them are listed and left out.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows with the same settings are measurements of one run, to be averaged, or
        independent runs, which give pure error. ``"auto"`` asks. They are always independent with
        centre points, in an orthogonal array that repeats only some runs, and in an
        `Experiment` without blocks.
    alpha : float, default=0.05
        The level of the margins of error. It must be at least ``1 / (n_resamples + 1)``.
    n_resamples : int, default=19999
        The number of null draws behind Lenth's p-values and all simultaneous ones.
    n_jobs : int, optional
        The number of joblib workers for the draws. It does not change the result.
    random_state : int, RandomState, Generator or None, default=0
        The seed of the draws.
    verbose : int, default=0
        If positive, show the progress of the draws.
    equal_var : bool or "auto", default="auto"
        ``"auto"`` adds the error terms and slopes that the data show, and takes the errors from
        the data (the sandwich) where the design or the data call for it. False always takes them
        from there. True keeps the model as declared, with a caveat for what the data refute.

    Returns
    -------
    FactorialResult
        The effects, their aliases and p-values, and the test of curvature. Printing it also
        shows what was assumed.

    See Also
    --------
    response_surface : Fits a polynomial, and finds the best setting.
    anova : Tests whole terms, for any number of levels.
    Experiment : Names the whole plots.
    skadditive.plot.HalfNormalDisplay : Draws the effects.

    Notes
    -----
    An effect is twice the least-squares coefficient of a product of contrasts. With a factor
    coded as x from -1 to 1, its linear contrast is x and its quadratic one 2 x**2, each made
    orthogonal to the lower degrees. Curvature is the mean at the centre less the fit there.

    With the effects c scaled to one precision, Lenth's pseudo standard error [1]_ is::

        s0 = 1.5 * median(|c|)
        PSE = 1.5 * median(|c| where |c| < 2.5 * s0)

    Its p-values are simulated [2]_, with the correlation that the design gives the effects.
    Each setting that has no run, and each covariate that the repeats cannot pay for, costs
    the last interaction in the list, which is assumed to be zero.

    A screening design's error is the residual of its main effects; in a definitive screening
    design, of all squares and products too. If that has under three degrees of freedom, the
    smallest effects are pooled with it, and the p-values are simulated.

    A block term of an `Experiment` marks whole plots if some factor never changes within
    it. Whole plots and random blocks are the random terms of the mixed model that `anova` fits.
    The effects are its generalised least-squares estimates, tested on Satterthwaite's df; in a
    balanced design, these are the exact tests of the strata. Where the plots have no error of
    their own, the effects that are constant in them are judged among themselves [3]_. Random
    treatments are refused.

    References
    ----------
    .. [1] Lenth, R. V. (1989). Quick and easy analysis of unreplicated factorials.
       Technometrics, 31(4), 469-473.
    .. [2] Ye, K. Q. and Hamada, M. (2000). Critical values of the Lenth method for
       unreplicated factorial designs. Journal of Quality Technology, 32(1), 57-66.
    .. [3] Box, G. E. P., Hunter, J. S. and Hunter, W. G. (2005). Statistics for
       Experimenters: Design, Innovation, and Discovery, 2nd edition. Wiley.

    Examples
    --------
    >>> from skadditive import factorial_effects
    >>> result = factorial_effects([[[3.1, 2.8], [3.3, 2.9]], [[7.2, 6.7], [6.8, 7.3]]])
    >>> [term for term, pvalue in result.pvalues.items() if pvalue < 0.05]
    [(0,)]

    Four corners and three runs at the centre, in real units:

    >>> X = [[150, 10], [150, 30], [190, 10], [190, 30], [170, 20], [170, 20], [170, 20]]
    >>> result = factorial_effects(X, [61.0, 63.2, 69.1, 70.7, 72.3, 71.6, 72.1])
    >>> round(result.effects[0,], 1), round(result.curvature_pvalue, 4)
    (7.8, 0.0021)
    """
    alpha = check_alpha(alpha)
    check_reachable(alpha, n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    # Only the design tells whether repeats are centre runs, so they are averaged later.
    data = read(X, y, FACTORIAL, replicates=replicates)
    is_experiment = data.is_experiment
    named = blocks if isinstance(blocks, list | tuple) else ([blocks] if blocks is not None else [])
    if named and is_experiment:
        raise ValueError("X is an Experiment. Name the blocks there, and leave blocks out.")
    names = data.design.name(tuple(dict.fromkeys(map(data.design.axis_of, named))))
    if len(names) == data.design.ndim:
        raise ValueError("blocks names every factor, so no effect is left. Name only the blocks.")
    data = with_blocks(data, [(name,) for name in names], names) if names else data

    # Repeats stay as runs if the caller or the design says so. An Experiment keeps them too, but
    # within its blocks they are subsamples. Without pure error, Lenth's method judges the effects.
    design = data.design
    keeps_repeats = replicates == "independent" or has_planned_repeats(design.codes, design.levels)
    if replicates == "auto" and not is_experiment:
        check_repeats_are_runs(design.codes, design.levels, design.conditions.keys)
        keeps_repeats = True
    if design.has_replicates and not keeps_repeats and (design.blocks or not is_experiment):
        data = _averaged(data)
    use_pure_error = keeps_repeats or is_experiment
    errors = settle_errors(data, equal_var) if use_pure_error else Errors(data)
    return _test_effects(errors, alpha, runner, int(n_resamples), use_pure_error=use_pure_error)


def two_level_effects(
    data: Observations, alpha: float, runner: Runner, equal_var: bool | str
) -> FactorialResult | None:
    """Test a two-level or definitive screening design of eight or more runs, or return None.

    Repeats that are still in the data count as independent runs.
    """
    design = data.design
    is_two_level = max(design.shape) == 2 or has_centre_points(design)
    is_screen = is_two_level or is_definitive_screening(design.codes, design.levels)
    if not is_screen or design.ndim < 2 or design.size < 8 or data.family != NORMAL:
        return None
    try:
        return _test_effects(
            settle_errors(data, equal_var), alpha, runner, max(9999, int(5 / alpha))
        )
    except ValueError:  # irregular, or too small: `factorial_effects` says which
        return None


def _averaged(data: Observations) -> Observations:
    design = data.design
    conditions = design.conditions
    if conditions.weights is None:
        check_counts(np.array([*ranked_codes(design.codes, design.levels), *conditions.keys]))
    means = arrange(
        design.codes, data.values, design.factors, design.levels, conditions, average=True
    )
    return replace(means, resolution=data.resolution, response=data.response)


def _test_effects(
    errors: Errors,
    alpha: float,
    runner: Runner,
    n_resamples: int,
    *,
    use_pure_error: bool = True,
) -> FactorialResult:
    """Estimate the effects of the standardised response, and judge each stratum by its error."""
    data, design = errors.data, errors.data.design
    contrasts = find_contrasts(design)
    # Centred in sorted order, so that renaming the levels changes no digit of an effect.
    by_size, y = np.argsort(data.y), np.empty(design.size)
    values, units, _ = standardise(data.values[:, by_size])
    y[by_size], unit = values[0], float(units[0, 0])
    found = estimate_effects(errors, y, contrasts)
    strata = [stratum if use_pure_error else replace(stratum, df=0) for stratum in found.strata]
    # Only single runs have spare columns, and their stratum comes first.
    spare = with_spare_columns(strata[0], design, y, contrasts) if strata else None
    pool = None
    if spare is not None:
        strata[0], pool = spare
    count = sum(term != CURVATURE for stratum in strata for term in stratum.terms)
    if not count or (len(strata) == 1 and not has_error(strata[0])):
        raise ValueError(
            f"Lenth's method needs three or more effects; this design has {count}. Add a factor, "
            "or repeat the runs and set replicates='independent'."
        )

    rounding = max(4 * data.resolution * float(magnitude(data.y)) / unit, _ROUNDING)
    n_strata = sum(map(has_error, strata))
    verdicts = [
        judge(s, alpha, n_strata, rounding, runner, n_resamples, None if s.plots else pool)
        for s in strata
    ]
    result = _assemble(design, contrasts, found.confounded, strata, verdicts, unit, alpha)

    notes = [*find_design_notes(errors, contrasts, found), *errors.notes]
    if result._curvature and not np.isnan(result.curvature_pvalue):
        effect = result._curvature.effect
        side = "above" if effect > 0 else "below"
        notes.append(Finding("curvature", distance=abs(effect), side=side))
    for stratum, verdict in zip(strata, verdicts, strict=True):
        if np.isnan(verdict.pvalues).all():
            notes.append(why_untested(design, stratum))
            warn(notes[-1], UntestableWarning)
        elif not stratum.df and not stratum.plots and is_coarse(data.y, verdict.sigma * unit):
            warn(Finding("coarse values"))

    is_mixed = any(stratum.source in (MIXED_ERROR, SANDWICH_ERROR) for stratum in strata)
    if spare is not None or (is_mixed and not contrasts.is_regular):
        plan = "definitive screening" if len(contrasts.second_order) else "spare columns"
        notes += findings(
            {"effects pooled": pool, "repeats as runs": design.has_replicates, plan: True}
        )
    notes += find_error_notes(design, strata if spare is None else strata[1:])
    return replace(result, _notes=tuple(notes), _response=data.response)


def _assemble(
    design: Design,
    contrasts: Contrasts,
    confounded: Sequence[Axes],
    strata: Sequence[Stratum],
    verdicts: Sequence[Verdict],
    unit: float,
    alpha: float,
) -> FactorialResult:
    """Put the strata's numbers into the user's names and units."""

    def by_term(columns: Iterable[Array]) -> dict[Axes, float]:
        """Key the strata's numbers by their terms."""
        terms = (term for stratum in strata for term in stratum.terms)
        return dict(zip(terms, np.concatenate([*columns]).tolist(), strict=True))

    effects = by_term(stratum.effects * unit for stratum in strata)
    spreads = by_term(stratum.spreads for stratum in strata)
    df = by_term(stratum.each_df for stratum in strata)
    pvalues = by_term(verdict.pvalues for verdict in verdicts)
    simultaneous = by_term(verdict.simultaneous_pvalues for verdict in verdicts)

    error_terms, curvature = [], None
    for stratum, verdict in zip(strata, verdicts, strict=True):
        name = f"between plots ({term_label(stratum.plots)})" if stratum.plots else "within plots"
        if CURVATURE in stratum.terms:
            error = verdict.sigma * spreads[CURVATURE] * unit
            curvature = Curvature(
                effects[CURVATURE], error, simultaneous[CURVATURE], name, df[CURVATURE] or np.nan
            )
        if own := [term for term in stratum.terms if term != CURVATURE]:
            first = spreads[own[0]]
            error_terms.append(
                ErrorTerm(
                    name=name,
                    relative_errors={design.name(term): spreads[term] / first for term in own},
                    standard_error=verdict.sigma * first * unit,
                    critical_value=verdict.critical_value,
                    simultaneous_critical_value=verdict.simultaneous_critical_value,
                    df=stratum.df,
                    source=stratum.source,
                    own_df=None if stratum.own_df is None else {design.name(t): df[t] for t in own},
                )
            )

    names = {term: design.name(term) for term in contrasts.aliases if term in effects}
    finest = min(error_terms, key=lambda error_term: bool(np.isnan(error_term.standard_error)))
    blocked = [term for term in confounded if term != CURVATURE]
    if not contrasts.has_three_levels:  # whose aliases are only partial
        blocked = with_short_aliases(blocked, contrasts.aliases)
    return FactorialResult(
        effects={name: effects[term] for term, name in names.items()},
        pvalues={name: pvalues[term] for term, name in names.items()},
        simultaneous_pvalues={name: simultaneous[term] for term, name in names.items()},
        aliases={
            name: tuple(map(design.name, contrasts.aliases[term])) for term, name in names.items()
        },
        pseudo_standard_error=finest.standard_error,
        critical_value=finest.critical_value,
        simultaneous_critical_value=finest.simultaneous_critical_value,
        alpha=alpha,
        confounded=tuple(map(design.name, blocked)),
        levels={
            name: tuple(labels[np.argsort(coded_levels(labels))[[0, -1]]].tolist())
            for name, labels in zip(design.factors, design.levels, strict=True)
        },
        curvature_pvalue=pvalues.get(CURVATURE, np.nan),
        _curvature=curvature,
        _strata=tuple(error_terms),
    )
