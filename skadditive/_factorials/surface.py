"""Fitting a polynomial to numeric factors, with its analysis of variance."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from skadditive._arguments import is_integer
from skadditive._arrays.centring import magnitude, standardise
from skadditive._data.centre import is_definitive_screening
from skadditive._data.design import Design, Observations
from skadditive._data.levels import level_numbers
from skadditive._data.mixture import Mixture, find_mixture
from skadditive._experiments.anova_result import AnovaResult, tabulate
from skadditive._factorials import scheffe, surface_words
from skadditive._factorials.canonical import (
    Canonical,
    Uncertainty,
    find_shape,
    find_shape_within,
)
from skadditive._factorials.columns import list_terms
from skadditive._factorials.polynomials import Coding, Polynomial, monomials
from skadditive._factorials.random_blocks import settle_errors, without_blocks
from skadditive._factorials.selection import Selection, select_terms
from skadditive._factorials.surface_columns import (
    LEVEL,
    Degree,
    fit_orders,
    variance_inflation,
)
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._factorials.surface_tests import LACK_BETWEEN, LACK_OF_FIT, SurfaceTests
from skadditive._input.experiment import Experiment, write_experiment
from skadditive._input.purposes import SURFACE
from skadditive._input.reader import read
from skadditive._linear.additive.model import AdditiveModel
from skadditive._results import code, p_is, quote
from skadditive._typing import Array, Axes
from skadditive._warnings import UntestableWarning, warn

_MOST_AUTO_DEGREE = 3
# Variance inflation that is warned of. Squares and products have some in any design.
_COLLINEAR = {1: 100, 2: 1000}
_MOST_ROWS_ADD_UP = 0.75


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
    X: Any, y: Any, degree: int | str = 2, alpha: float = LEVEL, equal_var: bool | str = "auto"
) -> SurfaceResult:
    """Do as `response_surface`, with every verdict at some level."""
    is_auto = isinstance(degree, str) and degree == "auto"
    if not is_auto and (not is_integer(degree) or int(degree) < 1):
        raise ValueError(f"degree must be 'auto' or an integer of at least 1; got {degree!r}.")
    data, typed = _read_settings(X, y)
    errors = settle_errors(data, equal_var)
    data = errors.data
    design, mixture = data.design, find_mixture(typed)
    settings = mixture.rescaled(typed) if mixture else typed
    coding = scheffe.pseudo_components(settings, mixture) if mixture else Coding.of(settings)
    points = coding.encode(settings)
    model = without_blocks(design, errors.random)
    values, units, means = standardise(data.values)
    tests = SurfaceTests(errors, points, values[0])
    unit = float(units[0, 0])
    # Of one value, and then of a sum of squares.
    precision = max(4 * data.resolution * float(magnitude(data.y)) / unit, 1e-12)
    rounding = precision**2 * float(design.weights.sum())

    most = _MOST_AUTO_DEGREE if is_auto else int(degree)
    if mixture and not is_auto and len(mixture.parts) == design.ndim < most:
        raise ValueError(
            f"The factors are a mixture of {design.ndim} parts, whose products end at degree "
            f"{design.ndim}. For powers, leave one part out of the factors."
        )
    orders = (scheffe.terms_of(order, design.ndim, mixture) for order in range(1, most + 1))
    fits, lost = fit_orders(model, points, values, orders)
    selection = None
    if lost and (is_auto or most == 2) and _needs_selection(design, fits, points, values):
        selection = select_terms(AdditiveModel(design, ()), points, values)
        chosen = ([term for term in selection.terms if len(term) == order] for order in (1, 2))
        fits = fit_orders(model, points, values, chosen)[0] if selection.terms else fits
    elif lost and (not is_auto or len(fits) == 1):
        asked, hint = 1 if is_auto else most, "" if mixture else _almost_a_mixture(design, typed)
        raise ValueError(_unsupported(model.design, lost, asked, len(fits) - 1, hint, mixture))
    elif is_auto:
        fits = [*fits[:2], *filter(tests.has_errors, fits[2:])]
        is_real = [tests.pvalue(*pair[::-1], rounding) < alpha for pair in pairwise(fits)]
        fits = fits[: 2 + max(np.flatnonzero(is_real), default=0)]
    fit, df = fits[-1], fits[-1].left.df
    tests.check_errors(fit)
    anova = tabulate([*tests.lines(fits)], lambda squares: squares * unit * unit, rounding)
    anova = replace(anova, errors="model" if errors.units is None else "sandwich")
    if not df:
        warn(
            "The polynomial has a coefficient for every run, so nothing can be tested. Add runs, "
            "or lower the degree.",
            UntestableWarning,
        )
    if collinear := _describe_collinearity(model, points, fits, typed, mixture):
        warn(collinear)

    estimates = tests.coefficients(fit)
    rest = values - estimates.values[1:] @ monomials(fit.terms, points)
    scaled = Polynomial([(), *fit.terms], estimates.values)
    is_plane = df > 0 and not tests.pvalue(fit, fits[1]) < alpha
    noise = Uncertainty(estimates, max(precision, 1e-9), is_plane, alpha)
    shape = _shape(scaled, points, noise, mixture)
    shape = replace(shape, eigenvalues=shape.eigenvalues * unit)
    coefficients = scaled.coefficients * unit
    coefficients[0] += means[0, 0]
    surface = replace(scaled, coefficients=coefficients)
    real = surface.in_real_units(coding)
    real = scheffe.in_scheffe_form(real, *mixture) if mixture else real
    point = [] if shape.point is None else coding.decode(shape.point).tolist()

    is_flat = df > 0 and not any(tests.pvalue(f, fits[0], rounding) < alpha for f in fits[1:])
    is_flat = not selection.terms if selection else is_flat
    lead = [*surface_words.describe_selection(design, selection)] if selection else []
    doubts = [*filter(None, [collinear]), *_doubts(anova, df, alpha)]
    printed = surface_words.printed_units(coding, settings)
    words = surface_words.describe_shape(shape, surface, design.factors, coding, printed, mixture)
    return SurfaceResult(
        {design.name(term): value for term, value in real.items()},
        anova,
        len(fits) - 1,
        dict(zip(design.factors, point, strict=False)),
        shape.kind,
        shape.is_inside,
        shape.eigenvalues,
        design.factors,
        coding,
        surface,
        settings,
        surface(points) + unit * model.weigh(model.residuals(rest), -0.5)[0],
        data.response,
        (*lead, *words, *doubts),
        (
            *([surface_words.describe_mixture(design, mixture, typed)] if mixture else []),
            *surface_words.describe_coding(design.factors, coding, mixture),
            *tests.describe(fit, unit),
            *errors.notes,
            *_assumptions(design, anova, is_auto, selection),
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
    for name, labels, codes in zip(design.factors, design.levels, design.codes, strict=True):
        advice = ", or name the column in the blocks of an Experiment"
        if (others := [f for f in design.factors if f != name]) and isinstance(name, str):
            frame = "X.data" if y is None else f"X.assign(**{{{data.response or 'y'!r}: y}})"
            blocks = [*design.conditions.block_terms, (name,)]
            trial = write_experiment(data, frame, factors=others, blocks=blocks)
            advice += (
                f": {code(f'response_surface({trial})')}"
                if y is not None or isinstance(X, Experiment)
                else ""
            )
        columns.append(level_numbers(name, labels, "a surface", advice)[codes])
        if not np.ptp(columns[-1]):
            raise ValueError(f"Factor {name!r} has only one level, so it has no slope. Drop it.")
    return data, np.column_stack(columns)


def _needs_selection(design: Design, fits: Sequence[Degree], points: Array, values: Array) -> bool:
    """Tell whether the design supports only a plane, and was made to find a few more terms."""
    if len(fits) != 2 or not is_definitive_screening(design.codes, design.levels):
        return False
    # The terms are chosen within all blocks, where a whole plot's factor would go unseen.
    return not fit_orders(AdditiveModel(design, ()), points, values, [fits[1].terms])[1]


def _unsupported(
    design: Design,
    lost: Sequence[Axes],
    degree: int,
    supported: int,
    hint: str,
    mixture: Mixture | None,
) -> str:
    highest = [term for term in lost if len(term) > supported]
    rivals = "the other terms" + " and the blocks or covariates" * design.conditions.has_terms
    message = (
        f"The design cannot support degree {degree}: {list_terms(map(design.name, highest), 12)} "
        f"cannot be told from {rivals}. {hint}"
    )
    way_out = f"Use degree={supported}" if supported else "Drop a factor"
    if mixture and any(len(set(term) & set(mixture.parts)) > 1 for term in highest):
        return message + f"{way_out}, or add runs that blend those parts of the mixture."
    return message + (
        f"{way_out}, or add runs at new settings, such as axial runs: a power needs one level "
        "more than its exponent."
    )


def _almost_a_mixture(design: Design, settings: Array) -> str:
    """Quote a run that keeps the factors from being a mixture, if most runs would be one."""
    if (mixture := find_mixture(settings, _MOST_ROWS_ADD_UP)) is None:
        return ""
    shares = settings[:, list(mixture.parts)]
    worst = shares[np.abs(shares.sum(axis=1) - mixture.total).argmax()]
    return (
        f"{quote(design.name(mixture.parts), 30)} add up to {mixture.total:g} in most runs, but "
        f"not in {' + '.join(f'{share:g}' for share in worst)}. If they are a mixture, correct "
        "such runs. "
    )


def _describe_collinearity(
    model: AdditiveModel,
    points: Array,
    fits: Sequence[Degree],
    typed: Array,
    mixture: Mixture | None,
) -> str:
    """Name the columns that nearly determine each other, at the lowest degree where some do."""
    design = model.design
    # The products of a mixture's parts are nearly collinear in any narrow region, and harmlessly.
    for degree, fit in enumerate(fits[1 : 2 if mixture else 3], start=1):
        inflation = variance_inflation(model, points, fit)
        if inflation.max() > _COLLINEAR[degree]:
            is_named = inflation > min(_COLLINEAR[degree], inflation.max() / 20)
            terms = [design.name(t) for t, flag in zip(fit.terms, is_named, strict=True) if flag]
            return (
                f"The columns {list_terms(terms, 12)} are nearly collinear (variance inflation "
                f"{inflation.max():.3g}), so their coefficients, and the fit away from the runs, "
                f"are unreliable. {'' if mixture else _almost_a_mixture(design, typed)}"
                + ("Drop one of them" if degree == 1 else "Lower the degree")
                + ", or add runs in which they vary apart."
            )
    return ""


def _shape(
    surface: Polynomial, points: Array, noise: Uncertainty, mixture: Mixture | None
) -> Canonical:
    """Find the shape in the directions in which the runs can move, and the surface does."""
    if mixture:
        return find_shape_within(surface, points, noise, *scheffe.free_directions(points, mixture))
    count, axes = points.shape[1], surface_words.moving_axes(surface, None)
    if len(axes) == count:
        return find_shape(surface, points, noise)
    return find_shape_within(surface, points, noise, np.zeros(count), np.eye(count)[axes])


def _doubts(anova: AnovaResult, df: int, alpha: float) -> Iterator[str]:
    for source in LACK_BETWEEN, LACK_OF_FIT:
        if anova.pvalue.get(source, 1) <= alpha:
            yield (
                f"The {source} is significant ({p_is(anova.pvalue[source])}), so this shape "
                "is doubtful. Try a higher degree, a narrower region or another scale."
            )
    if not df:
        yield "No residual is left, so the shape is taken as exact."


def _assumptions(
    design: Design, anova: AnovaResult, is_auto: bool, selection: Selection | None
) -> Iterator[str]:
    if selection is not None:
        yield (
            "A definitive screening design has too few runs for a whole quadratic, so the terms "
            "were chosen from these data. The p-values and intervals do not allow for that, and a "
            "term that is left out may be too small for these runs to show."
        )
    elif is_auto:
        yield "The degree was chosen from these data, which the p-values do not allow for."
    if design.conditions.has_terms:
        yield (
            "Each row is adjusted for those above it. The surface holds for the average block, "
            "with any covariates at their means."
        )
    if design.has_replicates:
        yield "Repeated settings are taken as independent runs."
    if LACK_OF_FIT not in anova.df:
        where = " within plots" * (LACK_BETWEEN in anova.df)
        yield f"Lack of fit{where} is not tested: that needs repeats, and more settings than terms."
