"""Fitting a polynomial to numeric factors, with its analysis of variance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from skadditive._arguments import is_integer
from skadditive._arrays.centring import magnitude, standardise
from skadditive._data.design import Design, Observations
from skadditive._data.levels import level_numbers
from skadditive._data.plans import Mixture, find_mixture, is_definitive_screening
from skadditive._experiments.anova_result import tabulate
from skadditive._factorials.polynomials import (
    Coding,
    Polynomial,
    free_directions,
    in_scheffe_form,
    pseudo_components,
    terms_of,
)
from skadditive._factorials.random_blocks import settle_errors, without_blocks
from skadditive._factorials.shape import Uncertainty, find_shape, moving_axes
from skadditive._factorials.surface_fit import (
    Degree,
    Selection,
    SurfaceTests,
    fit_orders,
    select_terms,
    straight_axes,
    variance_inflation,
)
from skadditive._factorials.surface_notes import (
    assumption_notes,
    coding_notes,
    selection_notes,
    shape_doubts,
    shape_notes,
)
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._findings import Finding, UntestableWarning, findings, warn_each
from skadditive._input.reader import read
from skadditive._input.records import SURFACE
from skadditive._linear.additive.model import AdditiveModel
from skadditive._results import list_terms, quote
from skadditive._typing import Array

_LEVEL = 0.05  # for choosing a degree, and for telling a bend from noise
_MOST_AUTO_DEGREE = 3
# Variance inflation that is warned of. Squares and products have some in any design.
_COLLINEAR = {1: 100, 2: 1000}
_MOST_ROWS_ADD_UP = 0.75
_NEW_SETTINGS = "new settings, such as axial runs: a power needs one level more than its exponent"


def response_surface(
    X: Any, y: Any = None, *, degree: int | str = 2, equal_var: bool | str = "auto"
) -> SurfaceResult:
    """Fit a polynomial in numeric factors, and find where it is level.

    The design may be a grid, a central composite or Box-Behnken design, or any other that
    supports the degree. Every row counts as an independent run, so repeated settings give
    pure error and a test of lack of fit.

    Factors that add up to a constant, within their rounding, are the parts of a mixture, and
    get Scheffe's polynomial. A definitive screening design has too few runs for a whole
    quadratic, so its terms are chosen from the data.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        With `y`, long format of shape (n_runs, n_factors), in any units. Without it, a table
        whose labels are the settings (their positions, if it has no labels), or an
        `Experiment`, which may name fixed or random blocks, whole plots, covariates and weights.
    y : array-like of shape (n_runs,), optional
        The response of each row.
    degree : int or "auto", default=2
        The highest total power of a term. "auto" takes the highest degree, up to 3, that the
        design supports and whose own terms are significant at 0.05; failing that, 1.
    equal_var : bool or "auto", default="auto"
        ``"auto"`` adds the error terms and slopes that the data show, and takes the errors from
        the data (the sandwich) where the design or the data call for it. False always takes them
        from there. True keeps the model as declared, with a caveat for what the data refute.

    Returns
    -------
    SurfaceResult
        The coefficients in the factors' own units, the analysis of variance, the stationary
        point and its kind, `predict` and `optimum`.

    Raises
    ------
    ValueError
        If the design cannot support the degree. The message names the terms. Also if it leaves
        whole plots or random blocks no error, or if a treatment is random.

    See Also
    --------
    factorial_effects : Screens for the factors that matter, and tests for curvature.
    Experiment : Names the blocks and whole plots.
    skadditive.plot.SurfaceDisplay : Draws the contours.

    Notes
    -----
    The fit is by least squares on coded factors x, in which the corners of a composite
    design, or else the ends of each factor, are at -1 and 1. A quadratic is::

        y = b0 + b'x + x'Bx,   level at   x = -inv(B) b / 2

    and the eigenvalues of B give the kind of that point [1]_ [2]_. A direction is straight if
    its eigenvalue is under 5% of the largest in size, or if a t test at 0.05 cannot tell it
    from zero. With a straight direction, and bends of one sign, the surface is a ridge. It has
    no kind if an F test at 0.05 cannot tell it from a plane.

    A block term within which some factor never changes marks whole plots. Beside those, or
    random blocks, the fit is by generalised least squares under the mixed model that `anova`
    fits, and each test and interval has Satterthwaite's df.

    For a higher degree, Newton's method searches from the runs, and the stationary point is
    the one among them that is nearest the centre; B is half the Hessian there.

    A mixture's terms are the products of up to `degree` different parts, so degree 3 is the
    special cubic. Other factors multiply the parts, and have their own powers.

    For a definitive screening design, a beam search finds the most probable model, under
    Zellner's g-prior, among those that hold the slopes of their squares and products.

    References
    ----------
    .. [1] Box, G. E. P. and Wilson, K. B. (1951). On the experimental attainment of optimum
       conditions. Journal of the Royal Statistical Society, Series B, 13(1), 1-45.
    .. [2] Box, G. E. P. and Draper, N. R. (2007). Response Surfaces, Mixtures, and Ridge
       Analyses, 2nd edition. Wiley.

    Examples
    --------
    >>> from skadditive import response_surface
    >>> X = [[heat, time] for heat in (150, 170, 190) for time in (10, 20, 30)]
    >>> y = [80 - (heat - 175) ** 2 / 100 - (time - 18) ** 2 / 20 for heat, time in X]
    >>> result = response_surface(X, y)
    >>> result.kind, [round(value, 1) for value in result.stationary_point.values()]
    ('maximum', [175.0, 18.0])
    >>> result.predict(result.stationary_point).round(1)
    array([80.])
    """
    return fit_surface(X, y, degree, equal_var=equal_var)


def fit_surface(
    X: Any, y: Any, degree: int | str = 2, alpha: float = _LEVEL, equal_var: bool | str = "auto"
) -> SurfaceResult:
    """Do as `response_surface`, with every verdict at some level."""
    is_auto = isinstance(degree, str) and degree == "auto"
    if not is_auto and (not is_integer(degree) or int(degree) < 1):
        raise ValueError(f"degree must be 'auto' or an integer of at least 1; got {degree!r}.")
    data, typed = _read_settings(X, y)
    errors = settle_errors(data, equal_var)
    design, mixture = errors.data.design, find_mixture(typed)
    settings = mixture.rescaled(typed) if mixture else typed
    coding = pseudo_components(settings, mixture) if mixture else Coding.of(settings)
    points = coding.encode(settings)
    values, units, means = standardise(errors.data.values)
    unit = float(units[0, 0])
    precision = max(4 * data.resolution * float(magnitude(data.y)) / unit, 1e-12)  # of one value
    rounding = precision**2 * float(design.weights.sum())  # of a sum of squares
    model = without_blocks(design, errors.random)
    tests = SurfaceTests(errors, model, points, values[0], rounding)

    # The fits of the intercept alone, and of each degree up to the one that is reported.
    fits, selection = _choose_terms(tests, None if is_auto else int(degree), alpha, typed, mixture)
    fit, df = fits[-1], fits[-1].left.df
    estimates = tests.coefficients(fit)
    anova = tabulate([*tests.lines(fits)], lambda squares: squares * unit * unit, rounding)
    anova = replace(anova, errors="model" if errors.units is None else "sandwich")
    warn_each(findings({"saturated surface": not df}), UntestableWarning)
    collinear = _collinearity(tests, fits, typed, mixture)
    warn_each(collinear)

    # The shape lies in the directions in which the runs can move, and the surface does.
    scaled = Polynomial([(), *fit.terms], estimates.values)
    if mixture:
        centre, directions = free_directions(points, mixture)
    else:
        centre = np.zeros(design.ndim)
        directions = np.eye(design.ndim)[moving_axes(scaled, None)]
    is_plane = df > 0 and not tests.pvalue(fit, fits[1]) < alpha
    noise = Uncertainty(estimates, max(precision, 1e-9), is_plane, alpha)
    shape = find_shape(scaled, points, noise, centre, directions)

    # Back to the response's units, and then to the factors'.
    shape = replace(shape, eigenvalues=shape.eigenvalues * unit)
    surface = Polynomial(scaled.terms, scaled.coefficients * unit)
    surface.coefficients[0] += means[0, 0]
    real = surface.in_real_units(coding)
    real = in_scheffe_form(real, *mixture) if mixture else real
    point = [] if shape.point is None else coding.decode(shape.point).tolist()
    residuals = model.weigh(model.residuals(values - scaled(points)), -0.5)[0]

    is_flat = df > 0 and not any(tests.pvalue(f, fits[0]) < alpha for f in fits[1:])
    is_flat = not selection.terms if selection else is_flat
    lead = [*selection_notes(design, selection)] if selection else []
    doubts = [*collinear, *shape_doubts(anova, df, alpha)]
    words = shape_notes(shape, surface, design.factors, coding, settings, mixture)
    return SurfaceResult(
        coefficients={design.name(term): value for term, value in real.items()},
        anova=anova,
        degree=len(fits) - 1,
        stationary_point=dict(zip(design.factors, point, strict=False)),
        kind=shape.kind,
        is_inside=shape.is_inside,
        eigenvalues=shape.eigenvalues,
        _factors=design.factors,
        _coding=coding,
        _surface=surface,
        _settings=settings,
        _adjusted=surface(points) + unit * residuals,
        _response=data.response,
        _summary=(*lead, *words, *doubts),
        _notes=(
            *coding_notes(design, coding, mixture, typed),
            *tests.random_notes(fit, unit),
            *errors.notes,
            *assumption_notes(design, anova, selection, is_auto=is_auto),
        ),
        _mixture=mixture,
        _levels=design.levels,
        _lead=tuple(lead),
        _doubts=tuple(doubts),
        _is_flat=is_flat,
        _estimates=estimates,
        _unit=unit,
    )


def _read_settings(X: Any, y: Any) -> tuple[Observations, Array]:
    """Return the data, and each run's settings as (runs, factors)."""
    data = read(X, y, SURFACE)
    design, columns = data.design, []
    advice = ", or name the column in the blocks of an Experiment"
    for name, labels, codes in zip(design.factors, design.levels, design.codes, strict=True):
        columns.append(level_numbers(name, labels, "a surface", advice)[codes])
        if not np.ptp(columns[-1]):
            raise ValueError(f"Factor {name!r} has only one level, so it has no slope. Drop it.")
    return data, np.column_stack(columns)


def _choose_terms(
    tests: SurfaceTests, degree: int | None, alpha: float, typed: Array, mixture: Mixture | None
) -> tuple[list[Degree], Selection | None]:
    """Fit each degree up to the one that was asked for or, for None, to the last that matters."""
    model, points, values = tests.model, tests.points, tests.y[None]
    design = tests.errors.data.design
    if mixture and degree and len(mixture.parts) == design.ndim < degree:
        raise ValueError(
            f"The factors are a mixture of {design.ndim} parts, whose products end at degree "
            f"{design.ndim}. For powers, leave one part out of the factors."
        )
    most = degree or _MOST_AUTO_DEGREE
    straight = straight_axes(design)
    orders = (
        [t for t in terms_of(order, design.ndim, mixture) if all(t.count(a) < 2 for a in straight)]
        for order in range(1, most + 1)
    )
    fits, lost = fit_orders(model, points, values, orders)
    supported = len(fits) - 1
    may_select = lost and supported == 1 and degree in (None, 2)
    if may_select and is_definitive_screening(design.codes, design.levels):
        # The terms are chosen within all blocks, where a whole plot's factor would go unseen.
        within = AdditiveModel(design, ())
        if not fit_orders(within, points, values, [fits[1].terms])[1]:
            selection = select_terms(within, points, values)
            chosen = ([term for term in selection.terms if len(term) == order] for order in (1, 2))
            fits = fit_orders(model, points, values, chosen)[0] if selection.terms else fits
            return fits, selection
    if lost and (degree or not supported):
        highest = [design.name(term) for term in lost if len(term) > supported]
        rivals = " and the blocks or covariates" if model.design.conditions.has_terms else ""
        way_out = f"Use degree={supported}" if supported else "Drop a factor"
        runs = "new blends or settings" if mixture else _NEW_SETTINGS
        raise ValueError(
            f"The design cannot support degree {degree or 1}: {list_terms(highest, 12)} cannot be "
            f"told from the other terms{rivals}. {_almost_a_mixture(design, typed, mixture)}"
            f"{way_out}, or add runs at {runs}."
        )
    if degree is None:
        fits = [*fits[:2], *filter(tests.has_errors, fits[2:])]
        is_real = [tests.pvalue(upper, lower) < alpha for lower, upper in pairwise(fits)]
        fits = fits[: 2 + max(np.flatnonzero(is_real), default=0)]
    return fits, None


def _almost_a_mixture(design: Design, settings: Array, found: Mixture | None) -> str:
    """Quote a run that keeps the factors from being a mixture, if most runs would be one."""
    if found or (mixture := find_mixture(settings, _MOST_ROWS_ADD_UP)) is None:
        return ""
    shares = settings[:, list(mixture.parts)]
    worst = shares[np.abs(shares.sum(axis=1) - mixture.total).argmax()]
    return (
        f"{quote(design.name(mixture.parts), 30)} add up to {mixture.total:g} in most runs, but "
        f"not in {' + '.join(f'{share:g}' for share in worst)}. If they are a mixture, correct "
        "such runs. "
    )


def _collinearity(
    tests: SurfaceTests, fits: Sequence[Degree], typed: Array, mixture: Mixture | None
) -> list[Finding]:
    """Find the columns that nearly determine each other, at the lowest degree where some do."""
    design = tests.model.design
    # The products of a mixture's parts are nearly collinear in any narrow region, and harmlessly.
    for degree, fit in enumerate(fits[1 : 2 if mixture else 3], start=1):
        inflation = variance_inflation(tests.model, tests.points, fit)
        if inflation.max() > _COLLINEAR[degree]:
            is_named = inflation > min(_COLLINEAR[degree], inflation.max() / 20)
            found = Finding(
                "collinear terms",
                terms=list_terms(map(design.name, compress(fit.terms, is_named)), 12),
                inflation=inflation.max(),
                mixture=_almost_a_mixture(design, typed, mixture),
                advice="Drop one of them" if degree == 1 else "Lower the degree",
            )
            return [found]
    return []
