"""The one rule for an experiment's errors, which every call shares.

The declared model gains the error terms and the slopes that the data show. Its errors then come
from the sandwich where the design makes that the safer choice, or where the data refute one
variance for all. A test of the variances alone would miss too much of what matters in the first
case, and the sandwich alone would cost small balanced trials much of their power.
Sites with a few large blocks give the sandwich too few units, and get a variance each instead.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from skadditive._arguments import check_switch
from skadditive._arrays.families import NORMAL, inflation
from skadditive._arrays.least_squares import Grouping, lies_within
from skadditive._data.limits import FEWEST_SUBJECTS
from skadditive._data.terms import maximal
from skadditive._experiments.checks import (
    has_room_for_slopes,
    own_slopes,
    refute_sphericity,
    undeclared_errors,
    unequal_slopes,
    unequal_spread,
)
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.squares import BLOCK, COVARIATE, Source
from skadditive._findings import Finding
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.bounds import df_among
from skadditive._linear.inference.sandwich import Spreads
from skadditive._typing import Array, Axes

# The cells of a term are unequal from this ratio of sizes on, if the larger have so many units.
_UNEQUAL, _LARGE_CELL = 1.5, 8
_FEWEST_PER_CELL = 3  # a cell of fewer units takes the pooled variance in any case
_FEWEST_SUBJECTS_PER_CELL = 5
_FEWEST_SITE_DF, _OWN_SHARE = 10, 0.8
_OVERDISPERSED, _UNEVEN_DISPERSION = 0.05, 3.0  # a level; the largest dispersion over the least
_MOST_ENTRIES = 25_000_000  # rows times fixed effects, of a model that gets the sandwich unasked


def with_settled_errors(fit: ExperimentFit, equal_var: bool | str) -> ExperimentFit:
    """Apply the rule. With `equal_var` true, keep the model, and list what the data refute."""
    is_equal = check_switch("equal_var", equal_var)
    if is_equal:
        return _as_declared(fit)

    fit = _with_slopes_within_subjects(fit)
    subjects = _many_subjects(fit)
    fit = _with_growing_dispersion(_with_undeclared_errors(fit, subjects))
    if subjects and _reason_by_subjects(fit.with_errors(subjects=subjects)):
        # Slopes are tested under the errors that the subjects give.
        fit = fit.with_errors(subjects=subjects, has_sandwich=True)
    reason = _reason_by_subjects(fit) if fit.has_sandwich else None
    if is_equal is False and not fit.sandwich_obstacle:
        fit = fit.with_errors(has_sandwich=True)
    fit = _with_own_slopes(fit)

    reason = reason or _reason_by_cells(fit)
    if reason is None and is_equal is None and (by_site := _with_own_spreads(fit)):
        return by_site
    if reason is None and (refuted := refute_variances(fit)):
        reason, subjects = refuted
        fit = fit.with_errors(subjects=subjects)
        if is_equal is None and (obstacle := _obstacle(fit)):
            caveat = reason.leading_to("no sandwich", obstacle=obstacle)
            return fit.with_errors(caveats=(*fit.caveats, caveat))
    return with_sandwich(fit, reason) if reason or is_equal is False else fit


def with_sandwich(fit: ExperimentFit, reason: Finding | None = None) -> ExperimentFit:
    """Take the errors from the data, or say why they cannot come from there."""
    if obstacle := fit.sandwich_obstacle:
        raise ValueError(f"equal_var=False cannot be used here: {obstacle}. Leave it at 'auto'.")
    units = fit.units.name if fit.units else "single rows"
    remedy = (
        reason.leading_to("sandwich", units=units) if reason else Finding("sandwich", units=units)
    )
    return fit.with_errors(has_sandwich=True, remedies=(*fit.remedies, remedy))


def refute_variances(fit: ExperimentFit) -> tuple[Finding, Source | None] | None:
    """Find how the data refute one variance for all, and the term whose rows go together."""
    if failed := refute_sphericity(fit):
        return failed
    if noisy := unequal_spread(fit):
        return noisy, None
    return None


def _with_own_spreads(fit: ExperimentFit) -> ExperimentFit | None:
    """Give each site its own variance, if they differ and have too few blocks for the sandwich."""
    if not fit.random or fit.units is None or fit.data.family is not NORMAL:
        return None
    units, within = fit.independent_groups, _axes_within(fit, fit.units)
    names = fit.design.name(tuple(axis for (axis,) in fit.main_effects if axis not in within))
    sites = fit.design.groups_of(names)
    if not names or units.size >= _FEWEST_SUBJECTS_PER_CELL * sites.size or _obstacle(fit):
        return None
    if not (noisy := unequal_spread(fit, names)) or refute_sphericity(fit, beyond_spreads=True):
        return None
    left = fit.squares.left_by(fit.sources.all)
    regressors = fit.whole_model.regressors
    df = np.array([df_among(regressors, sites.codes == site) for site in range(sites.size)])
    # Each site must have a residual of its own, but for the few df of common slopes.
    if df.min() < _FEWEST_SITE_DF or df.sum() < _OWN_SHARE * left.df or left.residuals is None:
        return None
    df = df * left.df / df.sum()
    ratios = np.bincount(sites.codes, left.residuals**2) / df * left.df / left.deviance
    remedy = noisy.leading_to("own variances", term=names)
    return fit.with_errors(
        has_sandwich=True, spreads=Spreads(sites, ratios, df), remedies=(*fit.remedies, remedy)
    )


def _as_declared(fit: ExperimentFit) -> ExperimentFit:
    tested = own_slopes(fit)
    found = [*undeclared_errors(fit), *unequal_slopes(tested)]
    if refuted := refute_variances(fit):
        found.append(refuted[0])
    caveats = tuple(each.leading_to("as declared") for each in found)
    return fit.with_errors(own_slopes=tested, caveats=caveats)


def _with_undeclared_errors(fit: ExperimentFit, subjects: Source | None) -> ExperimentFit:
    if not (parts := undeclared_errors(fit, subjects)):
        return fit
    terms = (*fit.design.conditions.block_terms, *(part.values["term"] for part in parts))
    remedies = [part.leading_to("error term added") for part in parts]
    return _with_conditions(fit, remedies, block_terms=terms)


def _with_conditions(fit: ExperimentFit, remedies: list[Finding], **changes: Any) -> ExperimentFit:
    """Fit the same terms under other blocks or weights, and record why."""
    data = fit.data.with_conditions(**changes)
    model = AdditiveModel(data.design, fit.model.terms)
    return replace(fit, data=data, model=model, remedies=(*fit.remedies, *remedies))


def _with_growing_dispersion(fit: ExperimentFit) -> ExperimentFit:
    """Weigh down the large counts, or the many trials, if their overdispersion is the larger.

    Under one dispersion for all they would decide every test, and be noisier than it allows.
    """
    data, family, weights = fit.data, fit.data.family, fit.design.weights
    if family is NORMAL or fit.random or not family.are_whole(data.y, weights):
        return fit
    left = fit.working.left_by(fit.sources.all)
    if left.residuals is None or not special.chdtrc(left.df, left.deviance) < _OVERDISPERSED:
        return fit
    means = family.mean(fit.glm.response - left.residuals / np.sqrt(np.asarray(fit.glm.weights)))
    # Those rows draw the fit to themselves, so their residuals cannot show that they are noisier.
    excess = family.excess(means, weights)[None]
    (factors,) = inflation(left.residuals[None] ** 2, excess, left.df, powers=(1,))
    if factors.max() < _UNEVEN_DISPERSION * factors.min():
        return fit
    size, model = (
        ("trials", "beta-binomial") if family.bounds[1:] else ("means", "negative binomial")
    )
    remedy = Finding("growing dispersion", "rows reweighted", size=size, model=model)
    return _with_conditions(fit, [remedy], weights=weights / factors)


def _with_slopes_within_subjects(fit: ExperimentFit) -> ExperimentFit:
    """Let a covariate of whole subjects adjust the effects within them too."""
    for name in fit.design.conditions.covariates:
        covariate = Source((name,), COVARIATE)
        units = [s for s in fit.random if s.kind == BLOCK and fit.sources.contains(s, covariate)]
        if not units:
            continue
        unit = min(units, key=lambda source: fit.sources.groups(source).size)
        within = set(_axes_within(fit, unit))
        terms = [
            (name, *fit.design.name(s.axes)) for s in fit.fixed if s.axes and set(s.axes) <= within
        ]
        if terms := [term for term in terms if has_room_for_slopes(fit, term)]:
            found = Finding("covariate of subjects", covariate=name, unit=unit.name)
            remedies = (*fit.remedies, found.leading_to("slopes within added"))
            fit = replace(fit, slopes=(*fit.slopes, *terms), remedies=remedies)
    return fit


def _with_own_slopes(fit: ExperimentFit) -> ExperimentFit:
    fit = fit.with_errors(own_slopes=own_slopes(fit))
    for found in unequal_slopes(fit.own_slopes):
        term = found.values["covariate"], found.values["factor"]
        if has_room_for_slopes(fit, term):
            remedies = (*fit.remedies, found.leading_to("slopes added"))
            fit = replace(fit, slopes=(*fit.slopes, term), remedies=remedies)
        else:
            fit = fit.with_errors(caveats=(*fit.caveats, found.leading_to("no slopes")))
    return fit


def _axes_within(fit: ExperimentFit, unit: Source) -> list[int]:
    """List the fixed treatments that vary within the groups of a term."""
    codes = fit.sources.groups(unit).codes
    return [axis for (axis,) in fit.main_effects if not lies_within(codes, fit.design.codes[axis])]


def _units_per_cell(fit: ExperimentFit, units: Grouping, term: Axes) -> Array:
    cells = fit.design.groups_of(fit.design.name(term))
    return np.bincount(np.unique(units.codes * cells.size + cells.codes) % cells.size)


def _finest_terms(fit: ExperimentFit) -> list[Axes]:
    return maximal([source.axes for source in fit.fixed if source.axes])


def _many_subjects(fit: ExperimentFit) -> Source | None:
    """Find a term with many groups, each of which has most of three or more treatments.

    For counts and proportions, any random term with many groups will do.
    """
    groups_of, terms = fit.sources.groups, _finest_terms(fit)
    for unit in sorted([*fit.sources.blocks, *fit.random], key=lambda s: groups_of(s).size):
        groups = groups_of(unit)
        if groups.size < FEWEST_SUBJECTS or not terms:
            continue
        levels = fit.design.groups_of(fit.design.name(tuple(_axes_within(fit, unit)))).size
        is_repeated = 3 <= levels <= 2 * fit.design.size / groups.size
        is_marginal = fit.data.family is not NORMAL and unit in fit.random
        fewest = min(np.median(_units_per_cell(fit, groups, term)) for term in terms)
        if (is_repeated or is_marginal) and fewest >= _FEWEST_SUBJECTS_PER_CELL:
            return unit
    return None


def _reason_by_subjects(fit: ExperimentFit) -> Finding | None:
    if fit.units is None or fit.independent_groups.size < FEWEST_SUBJECTS or _obstacle(fit):
        return None
    return Finding("many subjects", unit=fit.units.name)


def _reason_by_cells(fit: ExperimentFit) -> Finding | None:
    """Find a term whose cells differ so much in size that a pooled variance could mislead."""
    if fit.data.family is not NORMAL or (fit.squares.is_balanced and not fit.random):
        return None
    terms = _finest_terms(fit)
    if fit.has_remainder or 0 < fit.model.df == fit.model.df_pure_error:
        # In a repeated fraction or mixture, the cells are the settings, whatever their margins.
        terms = [tuple(axis for (axis,) in fit.main_effects)] if terms else []
    for term in terms:
        counts = _units_per_cell(fit, fit.independent_groups, term)
        counts = counts[counts >= _FEWEST_PER_CELL]
        is_unequal = len(counts) and counts.max() >= max(_LARGE_CELL, _UNEQUAL * counts.min())
        if is_unequal and not _obstacle(fit):
            return Finding("unequal cells", term=fit.design.name(term))
    return None


def _obstacle(fit: ExperimentFit) -> str | None:
    """Say why the sandwich cannot be taken unasked."""
    size = fit.design.size
    if size * (size - fit.sources.model(fit.fixed).df) > _MOST_ENTRIES:
        return "with so many rows and effects that is slow, and is done only for equal_var=False"
    return fit.sandwich_obstacle
