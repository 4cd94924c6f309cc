"""Analysis of variance, with multiplicative terms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._arguments import check_count
from skadditive._design.design import Observations, count_by_cell
from skadditive._design.model import AdditiveModel, build_model
from skadditive._design.reader import read
from skadditive._design.terms import closure, join
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner
from skadditive._inference.method import Method, Reads
from skadditive._inference.procedure import Procedure
from skadditive._inference.statistics.multiplicative import core_shares
from skadditive._kernels.ranks import free_parameters
from skadditive._kernels.spectrum import squared_singular_values
from skadditive._kernels.tucker import fit_tucker
from skadditive._models.multiplicative import fit_multiplicative, term_ranks
from skadditive._results import Row, Tabular, format_value, term_label
from skadditive._typing import Array, Axes, Order, Seed, Shape, Terms
from skadditive._warnings import UntestableWarning, warn, warn_unconverged

# By default the null df get this many simulated numbers, within these counts of tables.
_NULL_DF_NUMBERS, _NULL_DF_TABLES = 2_400_000, (200, 20_000)


@dataclass(frozen=True, eq=False)
class AnovaResult(Tabular):
    """An analysis of variance.

    Each column is a dict by source. A source is a term, as a tuple of factors, or else
    ``"multiplicative"``, one of its parts, or ``"residual"``.

    Attributes
    ----------
    sum_of_squares, df : dict
        For multiplicative terms, `df` counts free parameters.
    statistic, pvalue : dict
        The F tests of the additive terms against the error variance.
    null_df : dict
        The sum of squares that a multiplicative term takes from unit noise, on average
        (Mandel, See), also for the ``"largest core"`` entry. Only for a complete table
        under the top-order model.
    error_variance : float
    df_error : int
    """

    sum_of_squares: dict[Hashable, float]
    df: dict[Hashable, int]
    statistic: dict[Hashable, float]
    pvalue: dict[Hashable, float]
    error_variance: float
    df_error: int
    null_df: dict[Hashable, float] = field(default_factory=dict)

    def _heading(self) -> str:
        variance = format_value(self.error_variance) or "unknown"
        return f"Analysis of variance: error variance {variance} on {self.df_error} df"

    def _rows(self) -> Sequence[Row]:
        return [
            {
                "source": term_label(source) if isinstance(source, tuple) else source,
                "df": self.df.get(source, np.nan),
                **({"null_df": self.null_df.get(source, np.nan)} if self.null_df else {}),
                "sum_of_squares": squares,
                "mean_square": squares / self.df[source] if self.df.get(source) else np.nan,
                "F": self.statistic.get(source, np.nan),
                "pvalue": self.pvalue.get(source, np.nan),
            }
            for source, squares in self.sum_of_squares.items()
        ]


class Line(NamedTuple):
    """A source's sum of squares, on the batch's own scale."""

    source: Hashable
    squares: float
    df: int | None
    is_tested: bool = True


def anova(
    X: Any,
    y: Any = None,
    *,
    n_components: int | tuple[int, ...] = 0,
    order: Order = "auto",
    terms: Terms = None,
    replicates: str = "average",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> AnovaResult:
    """Split the variation into additive effects, multiplicative terms and error.

    With missing cells, each term is adjusted for all terms that neither contain it nor
    are nested in it (type II), after the multiplicative fit is taken off.
    Multiplicative terms get no F test, which would not hold its level: use `select_components`.

    Parameters
    ----------
    X, y
        A table, or records and their response, as in `nonadditivity_test`.
    n_components : int or tuple of int, default=0
        The number of multiplicative terms; with three or more factors, the Tucker ranks.
    order, terms, replicates, table_shape
        As in `nonadditivity_test`.
    n_resamples : int, optional
        The number of tables behind the null degrees of freedom. By default 20,000 for a
        small table, and fewer for a large one.
    n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    AnovaResult

    Examples
    --------
    >>> from skadditive import anova, datasets
    >>> result = anova(datasets.load_gold_fillings().table / 100, n_components=1)
    >>> round(result.error_variance, 4), result.df_error
    (0.6201, 45)
    """
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(X, y, replicates=replicates, table_shape=table_shape)
    return anova_table(
        data, build_model(data.design, order, terms), n_components, runner, n_resamples
    )


def anova_table(
    data: Observations,
    model: AdditiveModel,
    n_components: Any,
    runner: Runner,
    n_resamples: int | None = None,
) -> AnovaResult:
    """Analyse data that have been read already."""
    design, axes = model.design, tuple(range(model.design.ndim))
    table = Batch.observe(model, data.values, data.resolution)
    y, total = (table.fitted + table.residuals)[0], float(table.sum_of_squares[0])
    ranks = term_ranks(model, axes, design.per_axis(n_components))
    if not ranks:
        return tabulate(table, _additive_lines(model, y), total, model.df)
    cost = free_parameters(ranks, model.dimensions)
    if cost >= model.df:
        raise ValueError(
            f"n_components={n_components} is more than the table holds: it costs {cost} of "
            f"the {model.df} residual degrees of freedom, and leaves none for error."
        )
    parts: list[Line] = []
    null_df: dict[Hashable, float] = {}
    if model.is_complete_top_order and table.has_residuals[0]:
        parts, null_df = _parts(table, ranks, runner, n_resamples)
        error = max(total - sum(part.squares for part in parts), 0)
    else:
        fit = fit_multiplicative(model, y, {axes: ranks})
        if not fit.converged:
            warn_unconverged("The multiplicative fit", "Lower n_components.")
        y, error = y - fit.interaction, float(fit.residuals @ fit.residuals)
    lines = [*_additive_lines(model, y), Line("multiplicative", total - error, cost, False)]
    return tabulate(table, lines + parts * (len(parts) > 1), error, model.df - cost, null_df)


def tabulate(
    table: Batch,
    lines: list[Line],
    error: float,
    df_error: int,
    null_df: dict[Hashable, float] | None = None,
) -> AnovaResult:
    """Test the lines against the error, and put them in the user's units."""
    has_error = df_error > 0 and error > table.model.design.size * table.rounding[0, 0] ** 2
    if not has_error:
        cause = "the model fits exactly, which leaves no error to test against"
        if not df_error:
            is_two_level = max(table.model.design.shape) == 2
            advice = "use factorial_effects" if is_two_level else "choose a smaller model"
            cause = f"no degrees of freedom are left for error, so {advice}"
        warn(f"There are no F tests: {cause}.", UntestableWarning)
    variance = error / df_error if df_error else np.nan
    ratios = {
        line.source: (
            line.squares / line.df / variance if has_error and line.df else np.nan,
            line.df,
        )
        for line in lines
        if line.is_tested
    }
    lines = [*lines, Line("residual", error, df_error)]
    return AnovaResult(
        {line.source: table.in_units(line.squares, 2) for line in lines},
        {line.source: line.df for line in lines if line.df is not None},
        {source: ratio for source, (ratio, _) in ratios.items()},
        {source: float(special.fdtrc(df, df_error, f)) for source, (f, df) in ratios.items()},
        table.in_units(variance, 2),
        df_error,
        null_df or {},
    )


def _additive_lines(model: AdditiveModel, y: Array) -> list[Line]:
    design = model.design
    if not design.is_complete:
        return [_adjusted_line(model, term, y) for term in model.terms]
    effects = model.effects(y[None])
    return [
        Line(
            design.name(t),
            float(np.mean(effects[t] ** 2)) * design.size,
            prod(design.shape[a] - 1 for a in t),
        )
        for t in model.terms
    ]


def _adjusted_line(model: AdditiveModel, term: Axes, y: Array) -> Line:
    design = model.design

    def count(axes: Axes) -> int:
        return len(count_by_cell(design.codes[list(axes)]))

    def contains(other: Axes) -> bool:
        """Tell whether `other` holds the term by name, or is nested within it."""
        return set(term) <= set(other) or count(term) < count(other) == count(join(term, other))

    others = tuple(other for other in model.terms if not contains(other))
    small, large = (AdditiveModel(design, closure(terms)) for terms in (others, (*others, term)))
    gain, df = small.project(y[None]) - large.project(y[None]), small.df - large.df
    return Line(design.name(term), float((gain**2).sum()) if df else 0.0, df)


def _parts(
    table: Batch, ranks: Shape, runner: Runner, n_resamples: int | None
) -> tuple[list[Line], dict[Hashable, float]]:
    """Split the multiplicative term, and simulate each part's share of projected noise."""
    model = table.model
    if n_resamples is None:
        n_resamples = int(np.clip(_NULL_DF_NUMBERS // model.design.size, *_NULL_DF_TABLES))
    method = Method("parts", partial(_part_shares, ranks), Reads.ROTATIONS)
    draws = Procedure(model, method).draw(table, runner, check_count("n_resamples", n_resamples))
    draws *= model.df  # a share is independent of the total, whose mean is the df
    if len(ranks) > 2 and max(ranks) > 1:  # one table can afford more starts than a draw
        squares = fit_tucker(table.reduced[0], ranks, max_iter=5000, tol=1e-12).core.ravel() ** 2
    else:
        squares = method.score(table)[0] * table.sum_of_squares[0]
    null_df: dict[Hashable, float] = {"multiplicative": float(draws.sum(axis=1).mean())}
    null_df["residual"] = model.df - null_df["multiplicative"]
    labels: list[tuple[str, int | None]]
    if len(ranks) == 2:
        costs = sum(model.dimensions) - 1 - 2 * np.arange(ranks[0])
        labels = [(f"term {k}", int(cost)) for k, cost in enumerate(costs, start=1)]
    else:
        labels = [
            (f"core {','.join(str(i + 1) for i in index)}", None) for index in np.ndindex(ranks)
        ]
        null_df["largest core"] = float(draws.max(axis=1).mean())
    null_df |= {
        name: float(mean) for (name, _), mean in zip(labels, draws.mean(axis=0), strict=True)
    }
    parts = [Line(name, float(s), df, False) for (name, df), s in zip(labels, squares, strict=True)]
    return parts, null_df


def _part_shares(ranks: Shape, batch: Batch) -> Array:
    if len(ranks) > 2:
        return core_shares(batch, ranks).reshape(len(batch), -1)
    return squared_singular_values(batch.reduced, 0)[:, : ranks[0]] / batch.sum_of_squares[:, None]
