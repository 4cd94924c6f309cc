"""The test for interaction among features: products of pairs, and a learner's proposal."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import is_classifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils.parallel import Parallel, delayed

from skadditive._arguments import check_choice
from skadditive._arrays.families import FAMILIES
from skadditive._evaluation.assumptions import ask_for_groups, find_dependence, numeric_columns
from skadditive._evaluation.features.additive import (
    encode_features,
    pearson_residuals,
    read_features,
    read_outcome,
    steps_in_response,
)
from skadditive._evaluation.features.learner import PairEvidence, learn_and_test, share_credits
from skadditive._evaluation.features.products import score_products
from skadditive._evaluation.samples import ConfoundValues
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.alignment import in_one_order
from skadditive._input.columns import check_lengths, read_columns, read_vector, to_numbers
from skadditive._input.labels import read_groups
from skadditive._resampling.runner import Runner
from skadditive._results import Row, Tabular, code, p_is, plain_table, wrap
from skadditive._typing import Array, Seed, Term

_MIN_ROWS = 100
_MIN_GROUPS = 10
_PAIRS_SHOWN = 5
_MOST_RATINGS = 10


@dataclass(frozen=True, eq=False)
class FeatureInteractionResult(Tabular):
    """The evidence that features interact, and the pairs that carry it.

    Returned by `feature_interaction_test`. Printing shows the leading pairs, and
    ``to_frame()`` gives them all. Each parameter is a read-only attribute.

    Attributes
    ----------
    statistic : float
        The larger z-score of the two tests: large and positive where features interact.
    pvalue : float
        For the hypothesis that no features interact: twice the upper tail of `statistic`.
    pairs : dict
        From pairs of features to their share of the interaction, largest first. A feature
        is its column's name, or its position where X has no names. The shares sum to one,
        unless all are zero. They mean something only when `pvalue` is small.

    See Also
    --------
    feature_interaction_test : The test that returns this result.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from skadditive import feature_interaction_test
    >>> X, y = make_friedman1(500, n_features=5, noise=1.0, random_state=0)
    >>> result = feature_interaction_test(X, y, random_state=0)
    >>> max(result.pairs, key=result.pairs.get)
    (0, 1)
    """

    statistic: float
    pvalue: float
    pairs: dict[Term, float] = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)

    def _heading(self) -> str:
        if np.isnan(self.pvalue):
            return "Interaction among features: could not be tested"
        return f"Interaction among features: z = {self.statistic:.2f}, {p_is(self.pvalue, 4)}"

    def _rows(self) -> Sequence[Row]:
        return [
            {"pair": " x ".join(map(_feature_label, pair)), "share": share}
            for pair, share in self.pairs.items()
        ]

    def __str__(self) -> str:
        rows = [{**row, "share": round(row["share"], 3)} for row in self._rows()[:_PAIRS_SHOWN]]
        lines = [self._heading(), plain_table(rows)] if rows else [self._heading()]
        if len(self.pairs) > _PAIRS_SHOWN:
            lines.append(f"({_PAIRS_SHOWN} of {len(self.pairs)} pairs)")
        return "\n".join([*lines, *map(wrap, self._notes)])


def feature_interaction_test(
    X: Any,
    y: Any,
    *,
    estimator: Any = None,
    family: str = "auto",
    groups: Any = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> FeatureInteractionResult:
    """Test whether y is a sum of functions of single features.

    Two tests share the significance level. One tries smooth products of each pair of features,
    on all rows, and suits small samples. In the other, a learner looks on half of the rows for
    whatever an additive model has missed, and the other half checks it. The features may be
    correlated, their effects may be curves or steps, and the variances unequal
    (heteroscedasticity). A small p-value says that some features interact.

    Parameters
    ----------
    X : array-like or data frame of shape (n_samples, n_features)
        At least 100 rows and two features. Numbers and dates are numeric; text and
        categorical columns are categories. A missing value counts as one more value of its
        feature. Constant columns are ignored.
    y : array-like of shape (n_samples,)
        The response. Rows in which it is missing are left out, with a warning.
    estimator : scikit-learn regressor, default=None
        The learner; by default a small `HistGradientBoostingRegressor`. It is fitted to
        residuals, so it is a regressor for every `family`. It gets an array without column
        names: numbers standardised, missing ones set to the median and marked in an added
        column, and categories one-hot encoded. It is cloned, and each ``random_state`` of
        the clone that is None is seeded.
    family : {"auto", "normal", "binomial", "poisson"}, default="auto"
        The scale on which effects should add: the mean of y, its logit, or its logarithm.
        No distribution is assumed. "binomial" takes any two labels, or proportions, and
        "poisson" takes counts. "auto" is "binomial" for a y of two values, and else "normal".
    groups : array-like of shape (n_samples,), default=None
        Labels of rows that may depend on each other, such as those of one subject. A group
        stays in one half and counts as one piece of evidence. At least 10 are needed. Rows
        that clearly depend on each other are refused without them. One group for each row
        declares the rows independent.
    n_jobs : int, default=None
        The number of joblib workers. At most three are used. None means one,
        unless in a `joblib.parallel_config` context.
    random_state : int, RandomState or Generator, default=None
        Seeds the split, the learner and the sign flips. An integer gives the same result for
        any `n_jobs`.

    Returns
    -------
    FeatureInteractionResult
        With `statistic`, `pvalue`, and `pairs`, a dict from pairs of features to their
        share of the interaction, largest first. If y is exactly additive, the first two
        are NaN, with an `UntestableWarning`.

    See Also
    --------
    nonadditivity_test : Tests for a table with one observation per cell.
    sklearn.inspection.PartialDependenceDisplay : Shows the shape of a pair's interaction.

    Notes
    -----
    The split test is that of Milliken and Graybill [1]_ with a learnt covariate, close to the
    projected covariance measure [2]_. Its additive space holds splines, indicators of
    categories, and steps found by boosting stumps, both on the first half's y and on the
    learner's prediction. Projecting it out of the second half's y and of that prediction
    leaves e and g. With h the leverages, ::

        z = sum(e * g) / sqrt(sum(e**2 * g**2 / (1 - h)))

    is about standard normal if y is additive. With `groups`, the products are summed within
    each group before they are squared, and the group's block of the hat matrix replaces h
    [3]_. For "binomial" and "poisson", e is the Pearson residual and the projection is
    weighted.

    The halves change places, and their z are averaged. The mean's variance is at most one
    however they are correlated.

    The product test takes a line and a parabola in each feature's ranks; categories are ranked
    by their mean fitted value. For each pair it projects the additive space out of the four
    products, and takes two score statistics with sandwich variances: of the lines' product, and
    of all four. The smallest p-value is calibrated by flipping the signs of the groups'
    residuals. Below 0.005, and with more than 20 features, Bonferroni's bound is used.

    The shares come from the test with the larger z. For the products, a pair gets the sum of
    squares that it explains, less the part that chance would give the best pair. For the
    learner, it gets the covariance of the held-out residuals with the part of the prediction
    that needs both features. Each test scores at most 190 pairs at a time, the most promising.

    References
    ----------
    .. [1] G. A. Milliken and F. A. Graybill (1970). "Extensions of the general linear
       hypothesis model". Journal of the American Statistical Association, 65, 797-807.
    .. [2] A. R. Lundborg, I. Kim, R. D. Shah and R. J. Samworth (2024). "The projected
       covariance measure for assumption-lean variable significance testing". The Annals of
       Statistics, 52, 2851-2878.
    .. [3] R. M. Bell and D. F. McCaffrey (2002). "Bias reduction in standard errors for
       linear regression with multi-stage samples". Survey Methodology, 28, 169-181.

    Examples
    --------
    In Friedman's first problem, only the first two features interact.

    >>> from sklearn.datasets import make_friedman1
    >>> from skadditive import feature_interaction_test
    >>> X, y = make_friedman1(1000, noise=1.0, random_state=0)
    >>> result = feature_interaction_test(X, y, random_state=0)
    >>> result.pvalue < 0.001
    True
    >>> next(iter(result.pairs))
    (0, 1)
    """
    check_choice("family", family, ("auto", *FAMILIES))
    runner = Runner.create(random_state, n_jobs)
    learner = _check_learner(estimator)
    X, y, groups = in_one_order(X, y, groups)
    columns = read_columns(X)
    n_rows = len(columns[0].values)
    _check_rows(n_rows)
    given = read_vector(y, "y").values
    check_lengths(n_rows, len(given))
    response, family = read_outcome(given, family)
    rows = np.flatnonzero(~np.isnan(response))
    if len(rows) < n_rows:
        warn(Finding("target missing", count=n_rows - len(rows), total=n_rows))
        _check_rows(len(rows))
    response = response[rows]
    codes = rows if groups is None else read_groups(groups, n_rows)[rows]
    codes = np.unique(codes, return_inverse=True)[1]
    features = read_features(columns, rows)

    sides = _split(codes, (response > 0) & (family != "normal"), runner.rng())
    sample = encode_features(features, response, codes, sides)
    first, second = map(sample.take, sides)
    link = FAMILIES[family]
    sample = sample.with_steps(steps_in_response(sample, link))
    if groups is None:
        errors, _ = pearson_residuals(sample.basis, response, link)
        inputs = numeric_columns(sample.inputs)
        if found := find_dependence(inputs, response[None], ConfoundValues({}, {}), errors[None]):
            raise ask_for_groups(found)
    rngs = [runner.branch(i).rng() for i in range(3)]
    *learnt, products = Parallel(n_jobs=n_jobs)(
        [
            delayed(learn_and_test)(first, second, learner, link, rngs[0]),
            delayed(learn_and_test)(second, first, learner, link, rngs[1]),
            delayed(score_products)(sample, features, link, rngs[2]),
        ]
    )
    result = _combine(learnt, products, [feature.name for feature in features])
    return replace(result, _notes=_describe_amounts(given[rows]) if family == "normal" else ())


def _describe_amounts(y: Array) -> tuple[str, ...]:
    """Say how a y was read that may as well number some classes."""
    values = np.unique(to_numbers(y, "y"))
    if not 2 < len(values) <= _MOST_RATINGS or (values % 1).any():
        return ()
    call = code(f"feature_interaction_test(X, y == {values[-1]:.0f}, family='binomial')")
    return (Finding("classes as amounts", count=len(values), call=call),)


def _combine(
    learnt: Sequence[PairEvidence], products: PairEvidence, names: Sequence[Hashable]
) -> FeatureInteractionResult:
    """Let the stronger of the two tests speak, at half of alpha."""
    scores, credits = zip(*learnt, strict=True)
    of_products, credits_of_products = products
    tests = [] if np.isnan(of_products) else [(of_products, (credits_of_products,))]
    if not np.isnan(scores).all():
        tests.append((float(np.nansum(scores) / 2), credits))
    elif tests:
        warn(Finding("learner additive"))
    else:
        warn(Finding("target additive"), UntestableWarning)
        return FeatureInteractionResult(np.nan, np.nan, {})
    statistic, credits = max(tests, key=lambda test: test[0])
    pvalue = min(2 * float(stats.norm.sf(statistic)), 1.0)
    return FeatureInteractionResult(statistic, pvalue, share_credits(credits, names))


def _feature_label(name: Any) -> str:
    return f"feature {name}" if isinstance(name, int) else str(name)


def _check_learner(estimator: Any) -> Any:
    if estimator is None:
        return HistGradientBoostingRegressor(
            learning_rate=0.2,
            max_iter=50,
            max_leaf_nodes=8,
            min_samples_leaf=10,
            early_stopping=False,
        )
    methods = ("get_params", "fit", "predict")
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in methods):
        raise TypeError(
            "estimator must be an instance of a scikit-learn regressor, such as "
            f"RandomForestRegressor(); got {estimator!r}."
        )
    if is_classifier(estimator):
        raise TypeError(
            "estimator is a classifier, but it is fitted to residuals. Pass the matching "
            "regressor, with family='binomial' if y has two classes."
        )
    return estimator


def _check_rows(n_rows: int) -> None:
    if n_rows < _MIN_ROWS:
        raise ValueError(
            f"Too few rows: {n_rows}. The test fits a curve for each feature, and needs "
            f"{_MIN_ROWS}. For a small table of factors, use nonadditivity_test."
        )


def _split(groups: Array, is_event: Array, rng: np.random.Generator) -> list[Array]:
    """Match groups of like size and number of events, and toss a coin within each match."""
    sizes = np.bincount(groups)
    count = len(sizes)
    if count < _MIN_GROUPS:
        raise ValueError(
            f"Too few groups: {count}. Each is one piece of evidence, and the test needs "
            f"{_MIN_GROUPS}. If they are a few sites or batches, make them a categorical "
            "column of X instead."
        )
    order = np.lexsort((rng.random(count), -np.bincount(groups, is_event), -sizes))
    coins = rng.random((count + 1) // 2) < 0.5
    is_first = np.empty(count, dtype=bool)
    is_first[order] = np.column_stack([coins, ~coins]).ravel()[:count]
    sides = [np.flatnonzero(is_first[groups]), np.flatnonzero(~is_first[groups])]
    if (smaller := min(map(len, sides))) < _MIN_ROWS // 4:
        raise ValueError(
            f"The groups are too unequal in size to split: the largest has {sizes.max()} of "
            f"{len(groups)} rows, and one half gets only {smaller}. Use finer groups, or more rows."
        )
    return sides
