"""Ama's product-effect test for three-way contingency tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._arguments import check_choice, check_count
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.checks import check_connected
from skadditive._input.slips import AS_A_TABLE, margin_error
from skadditive._input.tables import Table, read_table
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._resampling.runner import Runner, block_slices
from skadditive._results import Row, Tabular
from skadditive._tucker.tensors import unfold
from skadditive._typing import Array, Seed

_CHANCE = 1e-4  # that a level's counts equal the sums of the others'


class ChiSquareTest(NamedTuple):
    """A statistic with its chi-square degrees of freedom and p-value."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, eq=False)
class ProductEffectResult(Tabular):
    """The result of `product_effect_test`.

    It holds the test of the product, and the simpler tests beside it.

    Attributes
    ----------
    statistic : float
        For the product of row and column effects.
    pvalue : float
        Of that statistic.
    df : int
        One less than the number of response categories.
    null : {"bootstrap", "chi2"}
        Where the p-value came from.
    wilks_lambda : float
        The W behind the statistic.
    coefficients : ndarray of shape (n_categories,)
        The product's coefficient in each category; NaN for an empty one.
    rows : (statistic, df, pvalue)
        The test of the rows' effect.
    columns : (statistic, df, pvalue)
        The test of the columns' effect.
    pearson : (statistic, df, pvalue)
        Pearson's test of the independence of rows and columns within each category.
    likelihood_ratio : (statistic, df, pvalue)
        The likelihood ratio test of the same.
    null_distribution : ndarray or None
        The bootstrap draws.

    See Also
    --------
    product_effect_test : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, product_effect_test
    >>> product_effect_test(datasets.load_teaching_attitudes().table, null="chi2").pearson.df
    6
    """

    statistic: float
    pvalue: float
    df: int
    null: str
    wilks_lambda: float
    coefficients: Array
    rows: ChiSquareTest
    columns: ChiSquareTest
    pearson: ChiSquareTest
    likelihood_ratio: ChiSquareTest
    null_distribution: Array | None = field(repr=False)

    def _heading(self) -> str:
        return f"Product-effect test: Wilks' lambda = {self.wilks_lambda:.6g}, {self.null} null"

    def _rows(self) -> Sequence[Row]:
        tests = {
            "rows": self.rows,
            "columns": self.columns,
            "product effect": ChiSquareTest(self.statistic, self.df, self.pvalue),
            "Pearson X2": self.pearson,
            "likelihood ratio G2": self.likelihood_ratio,
        }
        return [{"source": name, **test._asdict()} for name, test in tests.items()]


def product_effect_test(
    counts: Any,
    *,
    null: str = "bootstrap",
    n_resamples: int = 9999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> ProductEffectResult:
    """Test whether two factors act additively on the proportions of a response.

    The alternative is an interaction proportional to the product of the row and the column
    effect, with one coefficient per response category (Ama 2014).

    Parameters
    ----------
    counts : table of shape (n_rows, n_columns, n_categories)
        Whole, non-negative counts. Cells without counts get no weight, and empty levels and
        categories are dropped.
    null : {"bootstrap", "chi2"}, default="bootstrap"
        A multinomial bootstrap from the additive fit, or the conservative chi-square.
    n_resamples : int, default=9999
        The number of null draws, where any are needed.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    ProductEffectResult
        The test of the product, with the tests of rows, columns and independence.

    See Also
    --------
    nonadditivity_test : With ``family="binomial"``, tests additivity in logits instead.

    Notes
    -----
    For category k, the proportions are fitted by ``m + a[i] + b[j] + c[k] * a[i] * b[j]``,
    weighted by the cells' totals. With Wilks' W for the c[k], n counts and K categories, the
    statistic is ``-(n - K) * log(W)``. Unlike [1]_, the product is first projected off the main
    effects, without which unequal totals pass for interaction.

    References
    ----------
    .. [1] Ama, N. O. (2014). "A multivariate test for three-factor interaction in 3-way
       contingency table under the multiplicative model". Open Journal of Statistics 4, 586-596.

    Examples
    --------
    >>> from skadditive import datasets, product_effect_test
    >>> counts = datasets.load_teaching_attitudes().table
    >>> round(product_effect_test(counts, null="chi2").pvalue, 4)
    0.0738
    """
    check_choice("null", null, ("bootstrap", "chi2"))
    check_count("n_resamples", n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    table, is_used = _read_counts(counts)
    model = _ProportionModel(table.sum(axis=2))
    cells = table[table.sum(axis=2) > 0]
    df = table.shape[2] - 1
    statistics, slopes = model.product_test(cells[None])
    statistic, draws = float(statistics[0]), None
    if np.isnan(slopes).all():
        warn(Finding("no product"), UntestableWarning)
        statistic = pvalue = np.nan
    elif null == "chi2":
        pvalue = _chi_square(statistic, df).pvalue
    else:
        work = partial(model.bootstrap, model.additive_probabilities(cells))
        draws = runner.run(work, block_slices(n_resamples, cells.size), "bootstrap draws")
        pvalue = float(simulated_pvalues(statistics, draws)[0])
    coefficients = np.full(len(is_used), np.nan)
    coefficients[is_used] = slopes[0]
    wilks = float(np.exp(-statistic / (table.sum() - table.shape[2])))
    return ProductEffectResult(
        statistic,
        pvalue,
        df,
        null,
        wilks,
        coefficients,
        _marginal_test(table.sum(axis=1)),
        _marginal_test(table.sum(axis=0)),
        *_independence_tests(table),
        draws,
    )


class _ProportionModel:
    """The additive model of proportions, weighted by the cells' fixed totals."""

    def __init__(self, totals: Array) -> None:
        rows, columns = np.nonzero(totals)
        self.totals = totals[rows, columns]
        row_part, column_part = np.eye(totals.shape[0])[rows], np.eye(totals.shape[1])[columns]
        self.design = np.hstack([row_part, column_part])
        self.n_rows = totals.shape[0]
        root = np.sqrt(self.totals)
        self.solver = np.linalg.pinv(self.design * root[:, None], 1e-10) * root

    def residuals(self, values: Array) -> Array:
        return values - self.design @ (self.solver @ values)

    def product_test(self, counts: Array) -> tuple[Array, Array]:
        """Return statistics and slopes for counts (tables, cells, categories)."""
        weights = self.totals[:, None]
        proportions = counts / weights
        effects = self.solver @ proportions
        parts = [
            self.design[:, side] @ effects[:, side]
            for side in (slice(self.n_rows), slice(self.n_rows, None))
        ]
        # Unless the totals are proportional, the product overlaps the main effects.
        covariate = self.residuals(parts[0] * parts[1])
        length = (weights * covariate**2).sum(axis=1)
        usable = length > 1e-24 * weights.sum()
        slopes = (weights * covariate * proportions).sum(axis=1) / np.where(usable, length, np.nan)
        interaction = covariate * np.nan_to_num(slopes)[:, None]
        return _wilks_statistic(interaction, self.totals, counts.sum(axis=1)), slopes

    def additive_probabilities(self, counts: Array) -> Array:
        proportions = counts / self.totals[:, None]
        fitted = np.maximum(proportions - self.residuals(proportions), 0)
        return fitted / fitted.sum(axis=1, keepdims=True)

    def bootstrap(self, probabilities: Array, size: int, runner: Runner) -> Array:
        totals = self.totals.astype(np.int64)
        counts = runner.rng().multinomial(totals, probabilities, (size, len(totals)))
        return self.product_test(counts)[0]


def _wilks_statistic(effects: Array, weights: Array, category_totals: Array) -> Array:
    """Return -(n - K) ln W for effects (tables, cells, categories).

    On contrasts of the categories, the inverse of the total matrix is diagonal. That
    form also serves a bootstrap table in which a category is empty.
    """
    used = (category_totals > 0)[:, None]
    count = used.sum(axis=2, keepdims=True)
    contrasts = (effects - effects.sum(axis=2, keepdims=True) / count) * used
    scaled = contrasts * np.sqrt(weights[:, None] / np.maximum(category_totals, 1)[:, None])
    ratio = np.eye(effects.shape[2]) + scaled.transpose(0, 2, 1) @ scaled
    return (weights.sum() - count[:, 0, 0]) * np.linalg.slogdet(ratio)[1]


def _marginal_test(counts: Array) -> ChiSquareTest:
    totals, categories = counts.sum(axis=1), counts.sum(axis=0)
    effects = counts / totals[:, None] - categories / totals.sum()
    statistic = _wilks_statistic(effects[None], totals, categories[None])[0]
    return _chi_square(statistic, (len(totals) - 1) * (len(categories) - 1))


def _independence_tests(table: Array) -> tuple[ChiSquareTest, ChiSquareTest]:
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    expected = rows[:, None] * columns / rows.sum(axis=0)
    observed, expected = table[expected > 0], expected[expected > 0]
    df = int(((rows > 0).sum(axis=0) - 1) @ ((columns > 0).sum(axis=0) - 1))
    return (
        _chi_square(((observed - expected) ** 2 / expected).sum(), df),
        _chi_square(2 * special.xlogy(observed, observed / expected).sum(), df),
    )


def _chi_square(statistic: float, df: int) -> ChiSquareTest:
    pvalue = float(special.chdtrc(df, max(statistic, 0))) if df else np.nan
    return ChiSquareTest(float(statistic), df, pvalue)


def _read_counts(given: Any) -> tuple[Array, Array]:
    """Return the counts without empty levels, and which categories are kept."""
    labelled = read_table(given)
    if len(labelled.shape) != 3:
        raise ValueError(
            "counts must be a three-way table (rows, columns, response categories); got "
            f"shape {labelled.shape}. For long format, use to_table(X, counts)."
        )
    counts = labelled.values.astype(float)
    counts[np.isnan(counts).all(axis=2)] = 0
    if (is_bad := ~((counts >= 0) & (counts == np.round(counts)))).any():
        index = tuple(np.argwhere(is_bad)[0].tolist())
        raise ValueError(
            f"counts must be whole and non-negative; got {counts[index]} at {index}. Pass "
            "counts, not proportions, with 0 for a category that did not occur."
        )
    if not isinstance(given, Table):
        _check_totals(counts, labelled)
    used = [unfold(counts, axis).sum(axis=1) > 0 for axis in range(3)]
    for name, levels, flags in zip(labelled.factors, labelled.levels, used, strict=True):
        if flags.sum() < 2:
            raise ValueError(f"Factor {name!r} needs two levels with counts; it has {flags.sum()}.")
        if not flags.all():
            warn(Finding("levels without counts", levels=levels[~flags].tolist(), factor=name))
    counts = counts[np.ix_(*used)]
    check_connected(np.array(np.nonzero(counts.sum(axis=2))), labelled.factors)
    return counts, used[2]


def _check_totals(counts: Array, labelled: Table) -> None:
    """Refuse a level whose counts are the sums of the others', with or without labels."""
    for axis, (name, levels) in enumerate(zip(labelled.factors, labelled.levels, strict=True)):
        layers = unfold(counts, axis)
        halves = layers.sum(axis=0) / 2
        is_total = (layers == halves).all(axis=1)
        # Two Poisson counts of mean m are equal with a chance of about 1 / sqrt(1 + 4 pi m).
        chance = np.exp(-np.log1p(4 * np.pi * halves).sum() / 2)
        if is_total.sum() == 1 and chance < _CHANCE:  # two such levels are merely equal
            raise margin_error(f"Level {levels[is_total].tolist()[0]!r} of {name!r}", AS_A_TABLE)
