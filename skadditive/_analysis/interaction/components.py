"""How many multiplicative terms a table has."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import prod
from typing import Any

import numpy as np
from scipy import linalg

from skadditive._arguments import check_alpha, check_count, check_reachable
from skadditive._design.design import Design, Observations
from skadditive._design.limits import check_grid
from skadditive._design.model import AdditiveModel, build_model
from skadditive._design.reader import read
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner, block_slices
from skadditive._inference.method import simulated_pvalues
from skadditive._inference.procedure import Procedure
from skadditive._inference.statistics.multiplicative import likelihood_ratio
from skadditive._kernels.ranks import capped_ranks, free_parameters
from skadditive._kernels.tucker_batch import tucker_fits
from skadditive._kernels.tucker_records import mode_regressors, row_products
from skadditive._models.multiplicative import fit_multiplicative
from skadditive._results import Row, Tabular
from skadditive._typing import Array, Order, Seed, Shape, Terms
from skadditive._warnings import UntestableWarning, warn

# Without a stated maximum, at least so many steps are shown; a bootstrap step costs more.
_SHOWN_TWO_WAY, _SHOWN_OTHERWISE = 10, 3


@dataclass(frozen=True, eq=False)
class ComponentsResult(Tabular):
    """The sequential tests of `select_components`.

    Attributes
    ----------
    n_components : int
        The number of steps before the first that is not significant.
    pvalues, statistics : ndarray
        Entry k tests a further term, given k. The statistic is its share of what is left.
    shares : ndarray
        That term's share of the additive model's residual sum of squares.
    alpha : float
    """

    n_components: int
    pvalues: Array
    statistics: Array
    shares: Array
    alpha: float

    def _heading(self) -> str:
        return f"{self.n_components} multiplicative term(s) at alpha = {self.alpha:g}"

    def _rows(self) -> Sequence[Row]:
        steps = zip(self.shares, self.statistics, self.pvalues, strict=True)
        return [
            {"term": k, "share": share, "statistic": statistic, "pvalue": pvalue}
            for k, (share, statistic, pvalue) in enumerate(steps, start=1)
        ]


def select_components(
    X: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    max_components: int | None = None,
    order: Order = "auto",
    terms: Terms = None,
    replicates: str = "average",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int = 4999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> ComponentsResult:
    """Find the number of multiplicative terms by testing one more at a time.

    A complete two-way table is tested as Forkman and Piepho do. With more factors, k
    terms are a Tucker term of ranks (k, k, ...), and the next is tested by parametric
    bootstrap. With missing cells or a lower order, the bootstrap is linearised.

    Parameters
    ----------
    X, y
        A table, or records and their response, as in `nonadditivity_test`.
    alpha : float, default=0.05
        The level of each test.
    max_components : int, optional
        The number of steps. By default 10 for a complete two-way table and 3 otherwise,
        fewer if the table holds fewer, and more for as long as they are significant.
    order, terms, replicates, table_shape, n_resamples, n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    ComponentsResult

    Examples
    --------
    >>> from skadditive import datasets, select_components
    >>> table = datasets.load_see_interaction().table
    >>> select_components(table, max_components=2, random_state=0).n_components
    1
    """
    alpha, n_resamples = check_alpha(alpha), check_count("n_resamples", n_resamples)
    check_reachable(alpha, n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(X, y, replicates=replicates, table_shape=table_shape)
    model = build_model(data.design, order, terms)
    shown = _SHOWN_TWO_WAY if _is_plain_two_way(model) else _SHOWN_OTHERWISE
    if max_components is not None:
        shown, most = check_count("max_components", max_components), _testable_steps(model)
        if shown > most:
            raise ValueError(
                f"max_components={shown} is more than the table holds: at most {most} can "
                "be tested with degrees of freedom left for error."
            )
    result = count_components(data, model, alpha, n_resamples, runner, shown, max_components)
    if not len(result.pvalues):
        warn(
            "No multiplicative term can be tested: the table is exactly additive, or one "
            "term would leave no degrees of freedom. Try the 'tukey' test.",
            UntestableWarning,
        )
    return result


def count_components(
    data: Observations,
    model: AdditiveModel,
    alpha: float,
    n_resamples: int,
    runner: Runner,
    least_steps: int = 1,
    most_steps: int | None = None,
) -> ComponentsResult:
    """Test terms until one is not significant and `least_steps` are done."""
    steps: list[tuple[float, float, float]] = []
    count = 0
    for step in islice(_steps(data, model, n_resamples, runner), most_steps):
        count += bool(count == len(steps) and step[0] <= alpha)
        steps.append(step)
        if count < len(steps) >= least_steps:
            break
    pvalues, statistics, shares = np.reshape(steps, (-1, 3)).T
    return ComponentsResult(count, pvalues, statistics, shares, alpha)


def _is_plain_two_way(model: AdditiveModel) -> bool:
    return model.is_complete_top_order and model.design.ndim == 2


def _testable_steps(model: AdditiveModel) -> int:
    if model.design.ndim < 2 or sum(size > 1 for size in model.dimensions) < 2:
        return 0
    count = 0
    while free_parameters(capped_ranks(count + 1, model.dimensions), model.dimensions) < model.df:
        count += 1
        if count >= max(model.dimensions):
            break
    return count


def _steps(
    data: Observations, model: AdditiveModel, n_resamples: int, runner: Runner
) -> Iterator[tuple[float, float, float]]:
    """Yield each further term's p-value, statistic and share, while anything is left."""
    if not (count := _testable_steps(model)):
        return
    table = Batch.observe(model, data.values, data.resolution)
    for k in range(count):
        rest, sampler = table, None
        if k and _is_plain_two_way(model):
            rest = _without_singular_values(table, k)
        elif k:
            bootstrap = _Bootstrap if model.is_complete_top_order else _LinearisedBootstrap
            sampler = bootstrap(table, capped_ranks(k, model.dimensions))
            rest = sampler.rest
        if not rest.has_residuals[0]:
            return
        if sampler is None:
            procedure = Procedure.create(rest.model, "likelihood_ratio", n_resamples=n_resamples)
            statistic, pvalue, *_ = procedure.test_one(rest, runner.branch(k))
        else:
            width = prod(model.design.shape)
            draws = runner.branch(k).run(sampler.draw, block_slices(n_resamples, width), "draws")
            scores = likelihood_ratio(rest)
            statistic, pvalue = scores[0], simulated_pvalues(scores, draws)[0]
        yield pvalue, statistic, statistic * rest.sum_of_squares[0] / table.sum_of_squares[0]


def _without_singular_values(table: Batch, k: int) -> Batch:
    """Return a table k smaller each way, which has the singular values after the first k."""
    model = build_model(Design.of_shape(tuple(n - k for n in table.model.design.shape)))
    contrasts = np.zeros(model.dimensions)
    np.fill_diagonal(contrasts, linalg.svdvals(table.reduced[0])[k:])
    return replace(table, model=model, stored=contrasts[None], holds_contrasts=True)


class _Bootstrap:
    """Adds normal noise to the fit so far, and fits it again."""

    def __init__(self, table: Batch, ranks: Shape) -> None:
        model, self._ranks = table.model, ranks
        self._fit = tucker_fits(table.reduced, ranks, table.tolerance)
        self.rest = replace(table, stored=table.reduced - self._fit, holds_contrasts=True)
        df = model.df - free_parameters(ranks, model.dimensions)
        self._sigma = np.sqrt(self.rest.sum_of_squares[0] / df)

    def draw(self, size: int, runner: Runner) -> Array:
        drawn = replace(self.rest, is_drawn=True)
        tables = self._fit + self._sigma * runner.rng().standard_normal(
            (size, *self._fit.shape[1:])
        )
        # The fit must settle to a share of the noise, which a strong term dwarfs.
        tol = drawn.tolerance * min(1, 100 * self.rest.sum_of_squares[0] / (self._fit**2).sum())
        rest = tables - tucker_fits(tables, self._ranks, max(tol, 1e-15))
        return likelihood_ratio(replace(drawn, stored=rest))


class _LinearisedBootstrap:
    """Projects noise off the directions in which the fit so far could move."""

    def __init__(self, table: Batch, ranks: Shape) -> None:
        model, design = table.model, table.model.design
        check_grid((design.size, free_parameters(ranks, design.shape)))
        fit = fit_multiplicative(model, table.residuals[0], {tuple(range(design.ndim)): ranks})
        (term,) = fit.terms
        rows = [loading[codes] for loading, codes in zip(term.loadings, design.codes, strict=True)]
        directions = [row_products(rows)] + [
            row_products([np.eye(size)[design.codes[axis]], mode_regressors(term.core, rows, axis)])
            for axis, size in enumerate(design.shape)
        ]
        self._basis = linalg.orth(model.project(np.hstack(directions).T).T, rcond=1e-7)
        self.rest = replace(
            table, stored=self._project(fit.residuals[None]), rounding=table.rounding + 1e-9
        )

    def draw(self, size: int, runner: Runner) -> Array:
        model = self.rest.model
        noise = model.project(runner.rng().standard_normal((size, model.design.size)))
        return likelihood_ratio(replace(self.rest, stored=self._project(noise), is_drawn=True))

    def _project(self, values: Array) -> Array:
        return values - values @ self._basis @ self._basis.T
