"""A named model for a table: the geometry of its plots, and the F tests that check it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from skadditive._additivity.batch import Batch
from skadditive._additivity.interaction.term_steps import count_components
from skadditive._additivity.noise import choose_noise
from skadditive._additivity.procedure import Procedure
from skadditive._additivity.statistics.multiplicative import likelihood_ratio
from skadditive._additivity.suspects import lacks_main_effects
from skadditive._arguments import check_alpha, check_count
from skadditive._arrays.centring import length, magnitude
from skadditive._data.design import Design, Observations
from skadditive._findings import warn_unconverged
from skadditive._input.reader import read
from skadditive._linear.additive.model import build_model, cell_means
from skadditive._linear.inference.estimates import f_test
from skadditive._resampling.runner import Runner
from skadditive._results import Row, Tabular, p_is, term_label
from skadditive._tucker.solver import fit_tucker
from skadditive._tucker.tensors import capped_ranks, free_parameters, mode_product, peak_signs
from skadditive._typing import Array, Axes, Seed, Term

# The thresholds that give See's own reading of her toxicity data.
_STRAIGHT, _RIGHT_ANGLE = 0.99, 85.0

# A product replaces the plot's "linear" only if it is as exact as a straight line is.
_ALL_BUT_EXACT = 0.99
# See names a family by the slices across a factor: horizontal, lateral or frontal.
_SLICES = "HLF"


@dataclass(frozen=True, eq=False)
class BiplotGeometry:
    """The markers of two factors, whose inner products approximate a table.

    `diagnose_structure` and the biplot displays make these. The properties read the markers of
    a raw table by Bradu and Gabriel's rules [1]_.

    Attributes
    ----------
    factors : tuple
        The two factors' names, or their positions.
    levels : pair of ndarray of shape (n_levels,)
        Each factor's labels.
    markers : pair of ndarray of shape (n_levels, n_dimensions)
        Each factor's coordinates, one row per level.
    shares : ndarray of shape (n_dimensions,)
        Each dimension's share of the sum of squares of what is drawn: the raw table, the
        interaction, or G + GE. The rules of reading hold only when these add up to nearly
        one. NaN for a dimension that holds the levels' means.

    See Also
    --------
    diagnose_structure : Reads the geometry of each pair of factors, and checks the reading.
    skadditive.plot.BiplotDisplay : Draws it.

    References
    ----------
    .. [1] Bradu, D. and Gabriel, K. R. (1978). "The biplot as a diagnostic tool for models of
       two-way tables". Technometrics 20(1), 47-68.

    Examples
    --------
    An additive table has two straight lines of markers, at right angles.

    >>> import numpy as np
    >>> from skadditive.plot import BiplotDisplay
    >>> table = np.add.outer([1, 2, 4, 8], [10, 13, 15])
    >>> geometry = BiplotDisplay.from_data(table, kind="raw").geometry
    >>> round(geometry.angle), geometry.form
    (90, 'none')
    """

    factors: tuple[Hashable, Hashable]
    levels: tuple[Array, Array] = field(repr=False)
    markers: tuple[Array, Array] = field(repr=False)
    shares: Array

    @property
    def straightness(self) -> tuple[float, float]:
        """The share of each set of markers' variance that lies along its fitted line."""
        first, second = (float(_spread(markers)[1][0]) for markers in self.markers)
        return first, second

    @property
    def directions(self) -> tuple[Array, Array]:
        """The unit vectors of the two fitted lines."""
        return _spread(self.markers[0])[0][0], _spread(self.markers[1])[0][0]

    @property
    def angle(self) -> float:
        """The angle between the fitted lines, from 0 to 90 degrees."""
        return float(np.degrees(np.arccos(min(abs(np.dot(*self.directions)), 1))))

    @property
    def flatness(self) -> tuple[float, float]:
        """The share of each set of markers' variance that lies in its fitted plane."""
        first, second = (float(_spread(markers)[1][:2].sum()) for markers in self.markers)
        return first, second

    @property
    def planes(self) -> tuple[Array, Array]:
        """Each fitted plane, as two orthonormal rows."""
        return _spread(self.markers[0])[0][:2], _spread(self.markers[1])[0][:2]

    @property
    def plane_angle(self) -> float:
        """The angle between the fitted planes, from 0 to 90 degrees; 0 in two dimensions."""
        first, second = self.planes
        return float(np.degrees(linalg.subspace_angles(first.T, second.T).max()))

    @property
    def form(self) -> str:
        """The interaction that the picture suggests, by Bradu and Gabriel's rules."""
        straight = [
            f for f, s in zip(self.factors, self.straightness, strict=True) if s >= _STRAIGHT
        ]
        if len(straight) == 2:
            return "none" if self.angle >= _RIGHT_ANGLE else "product"
        return linear_in(straight[0]) if straight else "general"


def linear_in(factor: Hashable) -> str:
    """Name the form of an interaction that is linear in one factor's effects."""
    return f"linear in {factor}"


def raw_geometry(
    data: Observations, dimensions: int, purpose: str, core_slice: int = 0
) -> list[BiplotGeometry]:
    """Decompose the raw table, and give one core slice of each pair of factors."""
    design = data.design
    design.check_complete(purpose)
    if design.ndim > 3:
        raise ValueError(
            f"{purpose} takes two or three factors; got {design.ndim}. Average over the others."
        )
    table = data.y.reshape(design.shape)
    fit = fit_tucker(table, capped_ranks(dimensions, design.shape), max_iter=2000, tol=1e-12)
    if not fit.converged:
        warn_unconverged("The fit behind the markers", "Read the plot with care.")
    return joint_geometry(design, fit.core, fit.loadings, length(table), dimensions, core_slice)


def joint_geometry(
    design: Design,
    core: Array,
    loadings: Sequence[Array],
    total_length: float,
    dimensions: int = 2,
    core_slice: int = 0,
) -> list[BiplotGeometry]:
    """Give each pair of factors the slice of the core at one component of any other."""
    if check_count("core_slice", core_slice, minimum=0) >= min(core.shape):
        raise ValueError(
            f"core_slice must be less than {min(core.shape)}, as the core has the shape "
            f"{core.shape}; got {core_slice}."
        )
    geometries = []
    for pair in combinations(range(design.ndim), 2):
        part = core[tuple(slice(None) if a in pair else core_slice for a in range(design.ndim))]
        own = [loadings[axis] for axis in pair]
        geometries.append(pair_geometry(design, pair, part, own, total_length, dimensions))
    return geometries


def is_raw(data: Observations) -> bool:
    """Tell whether a table still has its means, as the rules of reading need. Residuals do not."""
    table = data.design.mean_table(data.y / magnitude(data.y))
    if any(np.abs(np.nansum(table, axis=axis)).max() < 1e-5 for axis in range(table.ndim)):
        return False
    models = (build_model(data.design, order) for order in range(1, table.ndim))
    return abs(np.nanmean(table)) > np.nanstd(table) or not any(
        lacks_main_effects(data, model) for model in models
    )


def pair_geometry(
    design: Design,
    pair: Sequence[int],
    core: Array,
    loadings: Sequence[Array],
    total_length: float,
    dimensions: int = 2,
) -> BiplotGeometry:
    """Share a two-way core between its loadings, so that both sets spread alike."""
    left, values, right = np.linalg.svd(core, full_matrices=False)
    rows, columns = loadings[0] @ left, loadings[1] @ right.T
    weights = peak_signs(rows.T) * np.sqrt(values)
    balance = (len(rows) / len(columns)) ** 0.25

    def fitted(array: Array) -> Array:
        """Cut or pad the last axis to the dimensions of the plot."""
        padded = np.concatenate([array, np.zeros((*array.shape[:-1], dimensions))], axis=-1)
        return padded[..., :dimensions]

    a, b = pair
    return BiplotGeometry(
        (design.factors[a], design.factors[b]),
        (design.levels[a], design.levels[b]),
        (fitted(rows * weights * balance), fitted(columns * weights / balance)),
        fitted((values / (total_length or 1)) ** 2),
    )


def _spread(markers: Array) -> tuple[Array, Array]:
    """Return the markers' principal directions as rows, and each one's share of their variance."""
    centred = markers - markers.mean(axis=0)
    _, values, directions = np.linalg.svd(centred / magnitude(centred), full_matrices=False)
    return directions, values**2 / (values @ values) if values[0] else np.eye(len(values))[0]


@dataclass(frozen=True, eq=False)
class StructureResult(Tabular):
    """The result of `diagnose_structure`.

    It names the model, and keeps the readings and the checks behind the name.

    Attributes
    ----------
    model : str
        For two factors, ``"additive"``, ``"concurrent"`` (Tukey), ``"rows-linear"`` or
        ``"columns-linear"`` (Mandel), or ``"general"``. For three, a family of See's
        table 16, such as ``"H-interaction-free"`` or ``"trilinear"``, or ``"general"``.
    forms : dict
        From each pair of factors to ``"none"``, ``"product"``, ``"linear in <factor>"``
        or ``"general"``.
    geometry : dict
        From each pair to its `BiplotGeometry`, whose ``form`` is the unchecked reading.
    lack_of_fit : dict
        From each pair to the approximate p-value against each form.
    pvalue : float
        Of the omnibus test of the highest interaction; NaN if that is exactly zero.

    See Also
    --------
    diagnose_structure : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, diagnose_structure
    >>> diagnose_structure(datasets.load_toxicity().labelled_table).forms["oxygen", "temperature"]
    'none'
    """

    model: str
    forms: dict[Term, str]
    geometry: dict[Term, BiplotGeometry] = field(repr=False)
    lack_of_fit: dict[Term, dict[str, float]] = field(repr=False)
    pvalue: float

    def _heading(self) -> str:
        return f"Model: {self.model} (highest interaction: {p_is(self.pvalue, 4)})"

    def _rows(self) -> Sequence[Row]:
        return [
            {
                "pair": term_label(pair),
                "form": self.forms[pair],
                "plot_suggests": plot.form,
                "first_straightness": plot.straightness[0],
                "second_straightness": plot.straightness[1],
                "angle": plot.angle,
                "share": float(plot.shares.sum()),
                "lack_of_fit_pvalue": self.lack_of_fit[pair].get(self.forms[pair], np.nan),
            }
            for pair, plot in self.geometry.items()
        ]


class _Error(NamedTuple):
    variance: float
    df: int

    def pvalue(self, squares: float, df: int) -> float:
        return f_test(squares, df, self.variance, self.df).pvalue if df else 1.0


def diagnose_structure(
    X: Any,
    y: Any = None,
    *,
    alpha: float = 0.01,
    table_shape: tuple[int, ...] | None = None,
    random_state: Seed = 0,
) -> StructureResult:
    """Name the form of each interaction in a complete two-way or three-way table.

    Each pair of factors is read from the raw table's biplot (Bradu and Gabriel) or joint plot
    (See). One pair's interaction can bend another's markers, and noise bends all, so F tests
    have the last word: a form that they reject, or that is more general than the data need, is
    replaced by the simplest that fits.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A complete table of two or three factors; with `y`, in long format. An `Experiment` is
        first reduced to its treatments' means.
    y : array-like of shape (n_rows,), optional
        The response in each row.
    alpha : float, default=0.01
        The level of the checks.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    random_state : int, RandomState or Generator, default=0
        Seeds the random draws.

    Returns
    -------
    StructureResult
        The model's name, and the form of each pair's interaction.

    See Also
    --------
    skadditive.plot.JointPlotDisplay : Draws the markers that are read here.
    InteractionRegressor : Fits the named models.

    Notes
    -----
    The markers of a pair come from a rank-two fit of the raw table. Two straight lines at right
    angles mean no interaction; at another angle, a product ``a[i] * b[j]`` of the effects; one
    straight line, an interaction that is linear in that factor's effects [1]_ [2]_. Straight
    means 0.99 of the markers' variance, and right means within 5 degrees.

    References
    ----------
    .. [1] Bradu, D. and Gabriel, K. R. (1978). "The biplot as a diagnostic tool for models of
       two-way tables". Technometrics 20(1), 47-68.
    .. [2] See, K. (1993). Three-mode principal component analysis in designed experiments.
       Dissertation, Virginia Polytechnic Institute and State University.

    Examples
    --------
    >>> from skadditive import datasets, diagnose_structure
    >>> result = diagnose_structure(datasets.load_toxicity().labelled_table)
    >>> result.model, result.forms["cyanide", "oxygen"]
    ('H-interaction-free', 'linear in oxygen')
    """
    alpha, runner = check_alpha(alpha), Runner.create(random_state)
    data = cell_means(read(X, y, table_shape=table_shape))
    design = data.design
    plots = raw_geometry(data, 2, "diagnose_structure")
    if sorted(design.shape)[-2] < 3:
        raise ValueError(
            "diagnose_structure needs two factors of three or more levels, since two markers "
            f"always lie on a line; got shape {design.shape}. Use nonadditivity_test."
        )
    batch = Batch.observe(build_model(design, design.ndim - 1), data.values, data.resolution)
    test = Procedure.create(batch.model, "auto", noise=choose_noise("auto", "auto"), alpha=alpha)
    pvalue = test.decide(data, runner).pvalue
    error = _error(data, batch, pvalue <= alpha, alpha, runner)
    forms: dict[Axes, str] = {}
    lack_of_fit: dict[Term, dict[str, float]] = {}
    for pair, plot in zip(combinations(range(design.ndim), 2), plots, strict=True):
        forms[pair], lack_of_fit[plot.factors] = _check_pair(
            batch, pair, plot, error, pvalue, alpha
        )
    return StructureResult(
        _family(forms, [linear_in(factor) for factor in design.factors], pvalue <= alpha),
        {design.name(pair): form for pair, form in forms.items()},
        {plot.factors: plot for plot in plots},
        lack_of_fit,
        pvalue,
    )


def _error(
    data: Observations, batch: Batch, has_top_interaction: bool, alpha: float, runner: Runner
) -> _Error:
    """Estimate the error from the highest interaction, less any structure in it."""
    model, total = batch.model, float(batch.sum_of_squares[0])
    options = [(total, model.df)]
    if has_top_interaction and model.design.ndim == 2:
        k = max(count_components(data, model, alpha, runner, known=1), 1)
        rest = np.linalg.svd(batch.reduced[0], compute_uv=False)[k:]
        options = [(float(rest @ rest), prod(size - k for size in model.dimensions))]
    elif has_top_interaction:
        df = model.df - free_parameters((1, 1, 1), model.dimensions)
        options.append((total * (1 - likelihood_ratio(batch)[0]), df))
        # Every family of table 16 is linear in some factor's effects.
        rest = batch.tables[0]
        for axis in range(3):
            effect = _unit(batch.effects[axis,][0])
            rest = rest - mode_product(
                mode_product(rest, effect[None], axis), effect[:, None], axis
            )
        options.append(((rest**2).sum(), prod(size - 1 for size in model.dimensions)))
    variance, df = min((squares / df, df) for squares, df in options if df > 0)
    return _Error(max(float(variance), float(batch.rounding[0, 0]) ** 2, 1e-12), df)


def _check_pair(
    batch: Batch, pair: Axes, plot: BiplotGeometry, error: _Error, top_pvalue: float, alpha: float
) -> tuple[str, dict[str, float]]:
    """Return the form that the data support, and the lack of fit of each."""
    design = batch.model.design
    interaction = batch.tables[0] if design.ndim == 2 else batch.effects[pair][0]
    # At this scale, each sum of squares is that of the analysis of variance.
    z, a, b = (
        v * np.sqrt(design.size / v.size)
        for v in (interaction, *(batch.effects[f,][0] for f in pair))
    )
    (p, q), total = (len(a) - 1, len(b) - 1), float((z**2).sum())
    # A form is empty unless the effects that it names do follow the interaction's scores.
    u, _, vt = np.linalg.svd(z, full_matrices=False)
    follows = [error.pvalue(along**2, 1) <= alpha for along in (a @ u[:, 0], b @ vt[0])]
    left = {
        "product": (_off_product(z, a, b), p * q - 1, all(follows)),
        linear_in(plot.factors[0]): (_off_product(z, a, 0 * b), (p - 1) * q, follows[0]),
        linear_in(plot.factors[1]): (_off_product(z, 0 * a, b), p * (q - 1), follows[1]),
    }
    lack = {"none": top_pvalue if design.ndim == 2 else error.pvalue(total, p * q)}
    lack |= {form: error.pvalue(squares, df) for form, (squares, df, _) in left.items()}
    if not lack["none"] <= alpha:
        return "none", lack
    fitting = [
        form
        for form, (squares, df, is_meaningful) in left.items()
        if is_meaningful and error.pvalue(total - squares, p * q - df) <= alpha < lack[form]
    ]
    is_exact_product = "product" in fitting and left["product"][0] < (1 - _ALL_BUT_EXACT) * total
    if plot.form in fitting and not is_exact_product:
        return plot.form, lack
    return max(fitting, key=lambda form: (form == "product", lack[form]), default="general"), lack


def _off_product(z: Array, a: Array, b: Array) -> float:
    """Return what is left if z is one product whose scores follow the effects a and b.

    The effects are estimates too, so they are fitted along with z. A zero one is free.
    """
    # Bordered by the effects, the table has rank one for some value in its corner.
    bordered = np.block([[z, a[:, None]], [b, 0]])
    scale = np.linalg.norm(a) * np.linalg.norm(b) / (np.linalg.norm(z) or np.inf)

    def left(angle: float) -> float:
        bordered[-1, -1] = scale * np.tan(angle)
        return float((linalg.svdvals(bordered)[1:] ** 2).sum())

    angles, step = np.linspace(-1.55, 1.55, 32, retstep=True)
    best = min(angles, key=left)
    bounds = best - step, best + step
    return float(optimize.minimize_scalar(left, bounds=bounds, options={"xatol": 1e-12}).fun)


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1)


def _family(forms: dict[Axes, str], linear: list[str], has_top_interaction: bool) -> str:
    if len(forms) == 1:
        names = {
            "none": "additive",
            "product": "concurrent",
            linear[1]: "rows-linear",
            linear[0]: "columns-linear",
        }
        return names.get(forms[0, 1], "general")
    # Each pair is known by the factor that it leaves out.
    absent = {3 - sum(pair) for pair, form in forms.items() if form == "none"}
    if absent and not has_top_interaction:
        if len(absent) == 1:
            return f"{_SLICES[absent.pop()]}-interaction-free"
        return "additive" if len(absent) == 3 else f"{_SLICES[3 - sum(absent)]}*-interaction-free"
    straight = [
        axis
        for axis in range(3)
        if all(form in ("product", linear[axis]) for pair, form in forms.items() if axis in pair)
    ]
    if len(straight) == 3:
        return "trilinear"
    if len(straight) == 2:
        return f"{_SLICES[3 - sum(straight)]}-bilinear"
    return f"{_SLICES[straight[0]]}*-linear" if straight else "general"
