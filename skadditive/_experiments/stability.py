"""How steady each level is across environments, and which one wins where."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity.interaction.term_steps import count_components
from skadditive._arguments import check_alpha, check_flag, check_reachable, is_integer
from skadditive._arrays.centring import centre
from skadditive._data.design import Observations
from skadditive._data.roles import against_the_rest, cross_with_blocks, with_nesting_as_blocks
from skadditive._experiments.ammi import best_fitted, describe_winners, for_terms
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.means import level_means
from skadditive._findings import Finding, findings, warn_each
from skadditive._input.names import assumed_roles, proposed_blocks
from skadditive._input.reader import read
from skadditive._input.records import STABILITY
from skadditive._linear.additive.model import build_model, cell_means
from skadditive._resampling.runner import Runner, block_slices
from skadditive._results import Row, Tabular, factor_label
from skadditive._tucker.multiplicative import fit_response, standardised, term_cost, term_ranks
from skadditive._tucker.tensors import peak_signs, rebuild
from skadditive._typing import Array, Seed

_SWEEPS = 4
# A level seen too rarely to fix its scores stays near the fit, by this share of a cell's weight.
_RIDGE = 0.01
_LONG_WORK = 50_000_000  # cells over all draws, from which progress is shown unasked


class ScoreFit(NamedTuple):
    term: Array  # the fitted table of the multiplicative term
    scores: Array
    seen: Array
    variance: float
    df: int


def score_reach(fit: ScoreFit, alpha: float, n_resamples: int, runner: Runner) -> Array:
    """Return the half-widths of the scores' intervals."""
    if not fit.scores.size or np.isnan(fit.variance):
        return np.full(fit.scores.shape, np.nan)
    if n_resamples * fit.term.size > _LONG_WORK:
        runner = replace(runner, verbose=1)
    blocks = block_slices(n_resamples, fit.term.size)
    draws = runner.run(partial(_draw_errors, fit), blocks, "bootstrap draws")
    return np.quantile(draws, 1 - alpha, axis=0)


def _draw_errors(fit: ScoreFit, size: int, runner: Runner) -> Array:
    rng, count = runner.rng(), fit.scores.shape[1]
    # The error variance is an estimate too.
    sigma = np.sqrt(fit.variance * fit.df / rng.chisquare(fit.df, (size, 1)))
    tables = np.zeros((size, *fit.seen.shape))
    tables[:, fit.seen] = fit.term[fit.seen] + sigma * rng.standard_normal((size, fit.seen.sum()))
    if fit.seen.all():
        left, values, _ = np.linalg.svd(centre(tables, (1, 2)), full_matrices=False)
    else:
        rows, columns = _refit(fit, tables)
        left, values, _ = np.linalg.svd(
            rows @ np.linalg.qr(columns)[1].transpose(0, 2, 1), full_matrices=False
        )
    scores = left[..., :count] * np.sqrt(values[:, None, :count])
    return np.abs(scores * np.sign((scores * fit.scores).sum(axis=1, keepdims=True)) - fit.scores)


def _refit(fit: ScoreFit, tables: Array) -> list[Array]:
    """Alternate least squares from the fit, on the cells that were seen; return centred scores."""
    other = np.linalg.lstsq(fit.scores, fit.term, rcond=None)[0].T
    starts = [np.c_[np.zeros(len(scores)), scores] for scores in (fit.scores, other)]
    sides = [np.broadcast_to(start, (len(tables), *start.shape)) for start in starts]
    seen, width = fit.seen.astype(float), starts[0].shape[1]
    views = (tables, seen), (tables.transpose(0, 2, 1), seen.T)
    for side in [0, 1] * _SWEEPS + [0]:  # each level has its effect first, and then its scores
        (values, mask), effects = views[side], sides[1 - side][..., :1]
        regressors = np.concatenate([np.ones_like(effects), sides[1 - side][..., 1:]], axis=2)
        products = (regressors[..., None] * regressors[..., None, :]).reshape(
            *effects.shape[:2], -1
        )
        ridge = _RIDGE * (regressors**2).mean(axis=1, keepdims=True) + 1e-300
        grams = (mask @ products).reshape(len(tables), -1, width, width)
        grams += ridge[..., None] * np.eye(width)
        moments = values @ regressors - mask @ (effects * regressors) + ridge * starts[side]
        sides[side] = np.linalg.solve(grams, moments[..., None])[..., 0]
    return [centre(side[..., 1:], (1,)) for side in sides]


@dataclass(frozen=True, eq=False)
class StabilityResult(Tabular):
    """Each level's mean and stability, as `stability` returns them.

    Below, an environment is a level of the other factor. A measure is NaN for a level that
    was seen in too few of them.

    Attributes
    ----------
    mean : dict
        By level: its mean over all environments, adjusted for any that it missed. It is that
        of `adjusted_means`. Outside an `Experiment`, that is with the same `n_components`, if those
        were given.
    slope : dict
        Its slope on the environments' effects (Finlay and Wilkinson). The average is one,
        and a level with more gains more from a good environment.
    slope_error : dict
        The slope's standard error, from the level's own deviations.
    deviation : dict
        The mean square of those deviations from its line (Eberhart and Russell).
    ecovalence : dict
        Its sum of squares in the interaction (Wricke); with missing cells, scaled up to
        the full set of environments.
    shukla : dict
        Shukla's stability variance. It is unbiased, so it can be negative.
    scores : dict
        Its multiplicative scores, an array of length `n_components`: the singular vectors
        times the roots of their singular values.
    score_intervals : dict
        Their bootstrap intervals, an array of shape (n_components, 2).
    winners : dict
        By environment: of the levels that were there, the one with the best fitted value.
    n_components : int
        The number of multiplicative terms behind `scores` and `winners`.

    See Also
    --------
    stability : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, stability
    >>> result = stability(datasets.load_sorghum().labelled_table, factor="temperature")
    >>> max(result.slope, key=result.slope.get)
    90
    """

    mean: dict[Any, float]
    slope: dict[Any, float]
    slope_error: dict[Any, float]
    deviation: dict[Any, float]
    ecovalence: dict[Any, float]
    shukla: dict[Any, float]
    scores: dict[Any, Array]
    score_intervals: dict[Any, Array]
    winners: dict[Any, Any]
    n_components: int
    _title: str = field(default="", repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)
    _sign: int = field(default=1, repr=False)  # of a better response

    def _heading(self) -> str:
        return f"{self._title}, with {self.n_components} multiplicative term(s)"

    def _rows(self) -> Sequence[Row]:
        names = "mean", "slope", "slope_error", "deviation", "ecovalence", "shukla"
        return [
            {
                "level": level,
                **{name: getattr(self, name)[level] for name in names},
                **{f"score_{k}": score for k, score in enumerate(self.scores[level], start=1)},
            }
            for level in sorted(self.mean, key=lambda level: -self._sign * self.mean[level])
        ]


def stability(
    X: Any,
    y: Any = None,
    *,
    factor: Hashable,
    n_components: int | str = "auto",
    alpha: float = 0.05,
    sample_weight: Any = None,
    replicates: str = "auto",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int = 499,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
    greater_is_better: bool = True,
) -> StabilityResult:
    """Measure how steady each level of a factor is, and name the winner in each environment.

    An environment is a level of the other factor, or a combination of the others' levels.
    Replicates are averaged after blocks and covariates have been taken off, and cells may be
    missing.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds its
        own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    factor : str or int
        The factor whose levels are compared, such as the genotype.
    n_components : int or "auto", default="auto"
        The number of multiplicative terms. ``"auto"`` tests one more at a time: against the
        replicates if there are any, and else as `select_components` does.
    alpha : float, default=0.05
        The level of those tests, and one minus that of the scores' intervals.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table. A weight of zero leaves the value out.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"``
        averages them, and weighs the means by their counts.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    n_resamples : int, default=499
        The number of bootstrap tables behind the intervals.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=0
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar. A large table shows one in any case.
    greater_is_better : bool, default=True
        Whether the winner has the largest response, or the smallest.

    Returns
    -------
    StabilityResult
        The measures by level, and the winner in each environment.

    See Also
    --------
    adjusted_means : Compares the levels' means.
    select_components : Shows the tests behind the count of terms.
    skadditive.plot.BiplotDisplay : Draws the scores, and which won where.

    Notes
    -----
    With g levels in e environments and additive residuals z, a level's ecovalence is
    ``W = sum(z**2)`` and its Shukla variance
    ``(g * W - sum(all W) / (g - 1)) / ((g - 2) * (e - 1))`` [1]_. Its slope is that of its
    values on the environments' effects [2]_. The scores are those of the AMMI model [3]_, and
    their intervals come from a parametric bootstrap, which holds for terms that stand well
    above the noise.

    References
    ----------
    .. [1] Shukla, G. K. (1972). "Some statistical aspects of partitioning
       genotype-environmental components of variability". Heredity 29, 237-245.
    .. [2] Finlay, K. W. and Wilkinson, G. N. (1963). "The analysis of adaptation in a
       plant-breeding programme". Australian Journal of Agricultural Research 14(6), 742-754.
    .. [3] Gauch, H. G. (1988). "Model selection and validation for yield trials with
       interaction". Biometrics 44(3), 705-715.

    Examples
    --------
    >>> from skadditive import datasets, stability
    >>> table = datasets.load_sorghum().labelled_table
    >>> result = stability(table, factor="temperature")
    >>> round(result.slope[90], 2), result.winners[80]
    (1.7, 90)
    """
    alpha, runner = check_alpha(alpha), Runner.create(random_state, n_jobs, verbose)
    check_reachable(alpha, n_resamples)
    sign = 1 if check_flag("greater_is_better", greater_is_better) else -1
    given = read(
        X,
        y,
        STABILITY,
        replicates=replicates,
        table_shape=table_shape,
        sample_weight=sample_weight,
    )
    data = cross_with_blocks(given)
    factor = data.design.factors[data.design.axis_of(factor)]
    data, notes = _two_way(data, factor)
    additive = build_model(data.design, 1)
    if is_counted := isinstance(n_components, str) and n_components == "auto":
        n_components = (
            count_components(data, additive, alpha, runner.branch(0)) if additive.df else 0
        )
    elif not is_integer(n_components):
        raise ValueError(f"n_components must be 'auto' or an integer; got {n_components!r}.")
    fit = TwoWayFit(data, int(n_components))
    design, unit = fit.design, fit.unit
    levels = design.levels[0].tolist()
    warn_each(findings({"few environments": [*compress(levels, fit.seen.sum(axis=1) < 3)]}))
    scored = ScoreFit(fit.term, fit.scores, fit.seen, fit.variance, fit.df)
    reach = score_reach(scored, alpha, n_resamples, runner.branch(1))
    slope, slope_error, deviation = _regress_on_environments(fit)
    ecovalence, shukla = _interaction_shares(fit)

    def by_level(values: Array) -> dict[Any, Any]:
        return dict(zip(levels, values.tolist() if values.ndim == 1 else values, strict=True))

    own = fit_experiment(given if factor in given.design.factors else data)
    count = fit.scores.shape[1]
    # Terms that were only counted here must not part these means from those of other calls.
    uses_terms = own.design.ndim == 2 and not given.is_experiment and not is_counted
    in_means = count if uses_terms else 0
    own = for_terms(own, in_means)
    means = level_means(own, (own.design.axis_of(factor),), {}, alpha, n_components=in_means).means
    known = fit.response_fit if design is data.design else None
    winners = best_fitted(data, additive, count, factor, design.factors[1:], sign, known)
    return StabilityResult(
        means,
        by_level(slope),
        by_level(slope_error),
        by_level(deviation * unit * unit),
        by_level(ecovalence * unit * unit),
        by_level(shukla * unit * unit),
        by_level(fit.scores * unit**0.5),
        by_level(np.stack([fit.scores - reach, fit.scores + reach], axis=2) * unit**0.5),
        winners,
        count,
        f"Stability of {data.response or 'the response'} for each "
        f"{factor_label(design.factors[0])} across {factor_label(design.factors[1])}",
        [
            *notes,
            f"{'Largest' if sign > 0 else 'Smallest'} fitted value: "
            f"{describe_winners(winners, factor, design.factors[1:], len(winners))}.",
        ],
        sign,
    )


def _two_way(data: Observations, factor: Hashable) -> tuple[Observations, list[Finding]]:
    """Set the factor against all other treatments, once blocks are known as such."""
    moved, notes = with_nesting_as_blocks(data)
    if factor in moved.design.factors and moved.design.ndim > 1:
        data = moved
    else:
        notes = []
    if assumed_roles(data):
        notes += [Finding("environments combined"), *islice(proposed_blocks(data), 1)]
    if data.design.ndim < 2:
        raise ValueError("stability needs a second factor, whose levels are the environments.")
    data = against_the_rest(data, data.design.axis_of(factor))
    if len(data.design.cell_starts) == data.design.shape[1]:
        raise ValueError(
            f"No two levels of {factor!r} share a level of {data.design.factors[1]!r}, so there "
            "are no environments to compare them in. For their means, use adjusted_means."
        )
    return data, notes


class TwoWayFit:
    """The table of cell means, at about unit size, with its additive and multiplicative fit."""

    def __init__(self, data: Observations, n_components: int) -> None:
        means, self.unit, self.origin = standardised(cell_means(data))
        self.design = design = means.design
        model = build_model(design, 1)
        ranks = term_ranks(model, (0, 1), n_components)
        fit, self.table = fit_response(means, model, ranks).checked(), design.mean_table(means.y)
        self.response_fit, self.seen = fit, ~np.isnan(self.table)
        self.residuals = design.mean_table(model.residuals(means.values)[0])
        self.environments = model.effects(means.values)[1,][0]
        self.term, self.scores = np.zeros(design.shape), np.empty((design.shape[0], 0))
        if ranks:
            self.term = centre(rebuild(fit.terms[0].core, fit.terms[0].loadings), (0, 1))
            left, values, _ = np.linalg.svd(self.term, full_matrices=False)
            left = left[:, : ranks[0]]
            self.scores = left * peak_signs(left.T) * np.sqrt(values[: ranks[0]])
        effects = model.effects(means.values - self.term[tuple(design.codes)])
        self.fitted = effects[()] + effects[0,].T + effects[1,] + self.term
        self.df = model.df - (term_cost(model, (0, 1), ranks) if ranks else 0)
        self.variance = fit.deviance / self.df if self.df > 0 else np.nan
        if (own := build_model(data.design, 1)).df_pure_error and self.df < own.df_pure_error / 10:
            # The terms leave too little to judge by, so the replicates do.
            error = own.saturated.residuals((data.values - self.origin) / self.unit)
            self.df, counts = own.df_pure_error, data.design.cell_sums(data.design.weights[None])
            self.variance = float((error**2).sum() / self.df * np.mean(1 / counts))


def _regress_on_environments(fit: TwoWayFit) -> tuple[Array, Array, Array]:
    counts = fit.seen.sum(axis=1)
    x, y = (
        np.nan_to_num(v - np.nanmean(v, axis=1, keepdims=True))
        for v in (np.where(fit.seen, fit.environments, np.nan), fit.table)
    )
    length = (x * x).sum(axis=1)
    length = np.where(length > 1e-24, length, np.nan)
    slope = (x * y).sum(axis=1) / length
    deviation = ((y - slope[:, None] * x) ** 2).sum(axis=1) / np.where(
        counts > 2, counts - 2, np.nan
    )
    return slope, np.sqrt(deviation / length), deviation


def _interaction_shares(fit: TwoWayFit) -> tuple[Array, Array]:
    """Return Wricke's ecovalence and Shukla's variance."""
    rows, columns = fit.table.shape
    # About each row's degrees of freedom in the interaction, which gaps make fewer.
    df = (1 - 1 / fit.seen.sum(axis=1)) * (fit.seen @ (1 - 1 / fit.seen.sum(axis=0)))
    mean_square = np.nansum(fit.residuals**2, axis=1) / np.where(df > 0, df, np.nan)
    shukla = ((rows - 1) * mean_square - np.nanmean(mean_square)) / (rows - 2 or np.nan)
    return mean_square * (columns - 1) * (1 - 1 / rows), shukla
