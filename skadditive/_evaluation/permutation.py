"""Does a model predict beyond its confounds? The test, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.model_selection import StratifiedKFold

from skadditive._arguments import check_choice, check_count
from skadditive._arrays.least_squares import lies_within
from skadditive._evaluation.assumptions import (
    check_between,
    check_independence,
    check_null,
    describe_power,
)
from skadditive._evaluation.introspection import (
    depends_on_target,
    folds_as_factor,
    is_listed,
    make_splits,
)
from skadditive._evaluation.metrics import Metric, prepare_metric
from skadditive._evaluation.null import Null, fit_null
from skadditive._evaluation.refits import ObservedFits, Refits, SharedRefits, route, share_fits
from skadditive._evaluation.samples import (
    ConfoundValues,
    Samples,
    read_amounts,
    read_arguments,
    read_codes,
)
from skadditive._evaluation.scoring import Scorer, UndefinedScoreError
from skadditive._evaluation.selection import guard_pvalue
from skadditive._evaluation.units import SHUFFLES, ShuffledUnits, find_units
from skadditive._findings import Finding, UntestableWarning, design_warnings_muted, findings, warn
from skadditive._input.columns import Column
from skadditive._input.labels import read_groups
from skadditive._resampling.pvalues import Stopping, simulated_pvalues
from skadditive._resampling.runner import Runner, block_size, slices
from skadditive._results import Row, Tabular, format_value, listing, p_is, wrap
from skadditive._typing import Array, Seed

_ALPHA = 0.05
_FEWEST_PER_BLOCK = 4  # draws
_SHARED_NUMBERS_PER_BLOCK = 2**18  # which about stay in the processor's cache
_TIED_SHARE, _FEWEST_TIED = 0.9, 15  # so many equal draws show a score to be blind


@dataclass(frozen=True, eq=False)
class ConditionalPermutationResult(Tabular):
    """A score beside those that the confounds alone give, from `conditional_permutation_test`.

    Judge the score against the draws, and not against chance: the confounds may predict the
    target by themselves.

    Attributes
    ----------
    statistic : float
        The cross-validated score. A named one is the mean over the folds, or that of their pooled
        predictions.
    pvalue : float
        The share of the draws, with the data among them, that score at least as well; or the
        guard's p-value, where there is one and it is larger. It is NaN if the draws of a named
        score do not vary, and the data do not beat them.
    null_distribution : ndarray of shape (n_draws,)
        The draws' scores. Their mean is what the model scores through the confounds alone.
    caveats : tuple of str
        What the data show against a `shuffle` that was asked for, with the call to use instead.
    scoring : str
        The name of the score, or ``"score"`` for a function of your own.
    n_dropped : int
        The number of rows that were left out, since they lack a covariate.

    See Also
    --------
    conditional_permutation_test : Makes this result.
    skadditive.plot.NullDistributionDisplay : Draws it.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> from skadditive import conditional_permutation_test
    >>> X, y, site = [[0]] * 20, range(20), [0, 1] * 10
    >>> result = conditional_permutation_test(DummyRegressor(), X, y, factors=site, n_resamples=9)
    >>> result.null_distribution.shape
    (9,)
    """

    statistic: float
    pvalue: float
    null_distribution: Array = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)
    caveats: tuple[str, ...] = ()
    _has_confounds: bool = field(default=True, repr=False)
    scoring: str = "score"
    n_dropped: int = 0
    # The draws' solver may score the data a little unlike `statistic`.
    _pvalue_of_draws: float | None = field(default=None, repr=False)

    def _heading(self) -> str:
        draws = self.null_distribution
        low, high = map(format_value, np.quantile(draws, [0.025, 0.975]))
        of_draws = self._pvalue_of_draws or simulated_pvalues(np.array([self.statistic]), draws)[0]
        source = f"from {len(draws):,} draws"
        if self.pvalue > of_draws:
            source = f"by the guard, and {of_draws:.2g} {source}"
        elif self.pvalue < 1.5 / (len(draws) + 1):
            source += ", the least that they can show"
        alone, beyond = (
            ("Through the confounds alone", "them")
            if self._has_confounds
            else ("By chance", "that")
        )
        verdict = (
            "" if np.isnan(self.pvalue) else f" Beyond {beyond}, {p_is(self.pvalue)} {source}."
        )
        return wrap(
            f"The cross-validated {self.scoring} is {format_value(self.statistic)}. {alone}, the "
            f"model would score {format_value(draws.mean())} (95% of draws between {low} and "
            f"{high}).{verdict}"
        )

    def _rows(self) -> Sequence[Row]:
        alone = float(self.null_distribution.mean())
        return [{"statistic": self.statistic, "confounds_alone": alone, "pvalue": self.pvalue}]

    def _printed_rows(self) -> Sequence[Row]:
        return ()


def conditional_permutation_test(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    factors: Any = None,
    covariates: Any = None,
    groups: Any = None,
    cv: Any = None,
    scoring: Any = None,
    shuffle: str = "auto",
    params: Mapping[str, Any] | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> ConditionalPermutationResult:
    """Test whether an estimator predicts y beyond what some confounds explain.

    The target is shuffled so that it keeps its tie to the confounds, and the estimator is
    cross-validated on each draw. A free shuffle, as in scikit-learn's
    ``permutation_test_score``, breaks that tie, and so confirms a model that reads only the
    confounds. With no confound and a named scorer, this is that test, and is faster.

    Parameters
    ----------
    estimator : estimator
        Any model or pipeline. For a classifier, y holds classes; otherwise numbers.
    X : array-like or data frame of shape (n_samples, ...)
        Whatever the estimator takes. It may hold the confounds too.
    y : array-like of shape (n_samples,)
        The target.
    factors : array-like or data frame of shape (n_samples,) or (n_samples, n_factors), optional
        The confounds that are labels, such as the site.
    covariates : array-like or data frame of shape (n_samples,) or (n_samples, n_numbers), optional
        The confounds that are numbers, such as age. Their effects may be curved, and may interact.
        A row that lacks one is left out.
    groups : array-like of shape (n_samples,), optional
        Subjects, or blocks of a series. They go to the splitter, and to that of a search or of
        a pipeline's step, if it splits by groups. Rows that depend on each other are refused
        without them. One group for each row declares the rows independent.
    cv : int, splitter or iterable, optional
        A number of folds, 5 by default, or the splits themselves. With `groups`, a number of
        folds keeps each group whole. Without, the default score deals the rows out at random,
        always alike, and a named one takes the folds of ``cross_val_score``.
    scoring : str or callable, optional
        One scorer, for which larger is better. By default, that of `conditional_score`: the
        conditional AUC for classes, and the partial correlation for numbers. Where the folds are
        too small for a score, as with one row left out, their predictions are pooled.
    shuffle : {"auto", "between", "within"}, default="auto"
        What is asked where y varies inside the groups. ``"auto"`` asks whether X predicts y at
        all, with whole groups as the units. ``"between"`` asks whether X tells the groups apart,
        and ``"within"`` whether it follows y inside each. Classes, ratings and counts cannot trade
        their means alone, so for them ``"between"`` finds a link inside the groups too, and a
        caveat says so. ``"auto"`` shuffles within groups that are among the `factors`, or that
        all have the same share of each class.
    params : dict, optional
        Arguments of the estimator's ``fit``, such as weights, which are cut to each fold's rows
        and routed as by ``cross_validate``. They stay with their rows when y is shuffled, so
        weights that follow y are refused.
    n_resamples : int, default=999
        The most draws. They stop early once the p-value is clearly above 0.1.
    n_jobs : int, optional
        The number of joblib workers. It never changes the draws.
    random_state : int, RandomState or Generator, optional
        Seeds the shuffles. The estimator and the splitter have seeds of their own.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    ConditionalPermutationResult
        The score, its p-value and any caveats, and the scores of the draws.

    See Also
    --------
    AdditiveResidualizer : Removes the confounds inside the pipeline.
    skadditive.plot.NullDistributionDisplay : Draws the result.

    Notes
    -----
    With labels alone, y is shuffled within their combinations, which is exact. Numbers, and
    labels whose combinations are too small, enter by a model of y: random pairs swap their
    targets by the odds that it gives [1]_. Its columns are those curves and products of the
    confounds that explain y or the predictions. A confound that is left out is not allowed for.

    Groups in which y varies trade all their values with groups of like size. Numbers without a
    bound trade their groups' means, and each group's deviations change sign at random.

    There, and wherever a model of y is used, a guard tests whether y and the predictions are
    correlated beyond the confounds. The p-value is the guard's where that is the larger.

    The observed splits are kept for all draws if the splitter ignores y, as ``KFold`` does. Those
    of any other are kept if its test folds do not overlap, hold ten rows or moving groups each,
    and leave y room to move as one more factor. Otherwise each draw is split anew.

    With kept splits, the leading steps of a pipeline that are known to ignore y, such as scalers,
    ``PCA`` and this package's transformers, are fitted once per fold. These then share their
    work among the draws:

    - ``Ridge``, ``RidgeClassifier``, ``LinearRegression`` and ``KernelRidge``.
    - ``LogisticRegression`` with a ridge penalty or none. All draws are fitted to the optimum,
      which scikit-learn's solvers only approach. The p-value compares them with the data's score
      at the optimum, which may differ a little from `statistic`.
    - ``SVC`` and ``SVR``, whose kernel is computed once per fold.
    - ``SelectKBest`` and ``SelectPercentile`` with an F test, before any later steps.

    Any other estimator, a subclass included, is fitted anew for each draw. So are sparse features,
    and a model whose own fit of the data is far from the shared one.

    References
    ----------
    .. [1] Berrett, T. B., Wang, Y., Barber, R. F. and Samworth, R. J. (2020). "The conditional
       permutation test for independence while controlling for confounders". Journal of the
       Royal Statistical Society B 82(1), 175-197.

    Examples
    --------
    The feature shows only the site, and the sites differ in their share of patients:

    >>> import numpy as np
    >>> from sklearn.naive_bayes import GaussianNB
    >>> from skadditive import conditional_permutation_test
    >>> rng = np.random.default_rng(0)
    >>> site = rng.integers(2, size=200)
    >>> X, y = rng.normal(4 * site)[:, None], rng.random(200) < 0.1 + 0.8 * site
    >>> result = conditional_permutation_test(GaussianNB(), X, y, factors=site, random_state=0)
    >>> result.scoring, round(result.statistic, 1), result.pvalue > 0.05
    ('conditional AUC', 0.5, True)
    """
    runner = Runner.create(random_state, n_jobs, verbose)
    n_resamples = check_count("n_resamples", n_resamples)
    check_choice("shuffle", shuffle, SHUFFLES)
    samples = read_arguments(estimator, X, y, factors, covariates, groups, cv, scoring, params)
    y, confounds, has_classes = samples.y, samples.confounds, is_classifier(estimator)
    target, labels = _read_target(y, has_classes)
    group_codes = None if samples.groups is None else read_groups(samples.groups, len(y))
    units = find_units(target, has_classes, group_codes, shuffle, confounds)
    caveats = [*check_independence(samples, units, shuffle)]

    refits = _prepare(estimator, samples, units, labels, scoring)
    splitter = samples.splitter
    splits = make_splits(splitter, samples.X, y, samples.groups)
    refits, observed = refits.with_splits(splits, target).observe(target)

    folds = folds_as_factor(splits, units.of_rows)
    fit = partial(fit_null, units, confounds, *_predictions(observed), runner.branch(0))
    is_tied = depends_on_target(splitter, splits, target if has_classes else None)
    are_dealt = type(splitter) is StratifiedKFold and splitter.shuffle
    null = None
    if folds is not None or not is_tied:
        null = fit(folds, holds_folds=is_tied, are_dealt=are_dealt)
    if null is None:  # folds that were made from y are no confound, unless the draws keep them
        null = fit()
        refits = refits if is_listed(splitter) else replace(refits, folds=())
    assert null is not None
    check_null(refits, units, null)
    if shuffle == "between":
        caveats += check_between(units, null.residuals)

    is_guarded = null.modelled or units.inner_fit is not None
    has_guard = is_guarded and null.residuals.of_predictions is not None
    of_guard = guard_pvalue(null.residuals, units.of_rows) if has_guard else 0.0
    draw = partial(_draw, units, null, of_guard, n_resamples, runner)
    try:
        draws, of_draws = draw(refits, observed)
    except UndefinedScoreError:
        if refits.is_pooled:
            raise
        # The data were lucky: the folds are too small for other orders of y.
        refits, observed = refits.pooled(observed, target)
        draws, of_draws = draw(refits, observed)

    pvalue = max(of_draws, of_guard)
    evidence = {
        "covariates lacking": samples.n_dropped,
        "folds pooled": refits.is_pooled,
        "guard decides": of_draws <= _ALPHA < of_guard,
    }
    notes = [_describe(units, null, confounds), *describe_power(units, null), *findings(evidence)]
    if scoring is not None and _is_blind(observed.score, draws):
        pvalue = np.nan
        notes.append(blind := Finding("score blind"))
        warn(blind, UntestableWarning)
    return ConditionalPermutationResult(
        observed.score,
        pvalue,
        draws,
        tuple(notes),
        tuple(map(str, caveats)),
        _has_confounds=any(units.beyond_bounds(confounds)),
        scoring=refits.scorer.label,
        n_dropped=samples.n_dropped,
        _pvalue_of_draws=of_draws,
    )


def _is_blind(score: float, draws: Array) -> bool:
    """Tell whether nearly all draws have one score, which the data do not beat."""
    usual = np.median(draws)
    is_tied = np.isclose(np.r_[score, draws], usual, 1e-7, 0)
    is_flat = is_tied[1:].sum() >= max(_TIED_SHARE * len(draws), _FEWEST_TIED)
    return bool(is_flat and (is_tied[0] or score < usual))


def _read_target(y: Array, has_classes: bool) -> tuple[Array, Array | None]:
    """Return y as numbers, or as codes with their classes, sorted as a classifier sorts them."""
    if not has_classes:
        return read_amounts(Column("y", y), "y"), None
    codes = read_codes(Column("y", y), "y")
    labels, places = np.unique(y[np.unique(codes, return_index=True)[1]], return_inverse=True)
    return places[codes], labels


def _prepare(
    estimator: Any, samples: Samples, units: ShuffledUnits, labels: Array | None, scoring: Any
) -> Refits:
    y = samples.y
    scorer: Scorer | Metric
    if scoring is None:
        # Confounds that vary inside a group are fitted through more points than there are groups.
        most_units = len(units.sizes) if lies_within(units.of_rows, units.target) else np.inf
        confounds = units.beyond_bounds(samples.confounds)
        scorer = prepare_metric(
            units.target, 0 if labels is None else len(labels), confounds, most_units
        )
    else:
        scorer = Scorer.create(estimator, scoring)
    dtype = float if units.trades_means or y.dtype.kind not in "fiub" else y.dtype
    routed = route(estimator, scorer, samples.splitter, samples.params)
    return Refits(estimator, samples, labels, dtype, scorer, *routed)


def _predictions(observed: ObservedFits) -> tuple[Array | None, Array]:
    """Return the mean prediction (count, rows) of each row that was tested, and those rows."""
    rows = np.concatenate(observed.tests)
    tested, counts = np.unique(rows, return_counts=True)
    if any(part is None for part in observed.numbers):
        return None, tested
    sums = np.array([np.bincount(rows, column) for column in np.hstack(observed.numbers)])
    return sums[:, tested] / counts, tested


def _draw(
    units: ShuffledUnits,
    null: Null,
    of_guard: float,
    n_resamples: int,
    runner: Runner,
    refits: Refits,
    observed: ObservedFits,
) -> tuple[Array, float]:
    """Return the draws' scores and their p-value. Stop once the answer is clearly no."""
    score, size, in_threads = observed.score, _FEWEST_PER_BLOCK, False
    if shared := share_fits(refits, units.target, observed):
        step = shared.steps[0]
        if step.draws_per_block:
            size = step.draws_per_block
        else:  # linear algebra leaves the interpreter free, and few estimators do
            size = max(_SHARED_NUMBERS_PER_BLOCK // units.row_columns.size, _FEWEST_PER_BLOCK)
            in_threads = True
        if step.agreement is not None:  # the data must go through the draws' solver
            score = float(shared.scores(units.target[None])[0])
    # All draws come from one stream, so they depend neither on the path nor on the workers.
    orders, signs = null.shuffler.orders(runner.branch(1).rng()), runner.branch(2).rng()

    def targets(block: slice) -> Array:
        return units.targets(np.array(list(islice(orders, block_size(block)))), signs)

    work = partial(_score_draws, shared or refits)
    stopping, draws = Stopping(_ALPHA), np.empty(0)
    for total in stopping.stages(n_resamples):
        blocks = slices(total - len(draws), size)
        more = runner.run(work, blocks, "permutations", targets, in_threads=in_threads)
        draws = np.r_[draws, more]
        pvalue = float(simulated_pvalues(np.array([score]), draws)[0])
        if stopping.is_clearly_large(max(pvalue, of_guard), len(draws)):
            break
    return draws, pvalue


def _score_draws(refits: Refits | SharedRefits, targets: Array, _: Runner) -> Array:
    try:
        # The observed fits have checked the estimator's parameters, and given its design warnings.
        with (
            config_context(skip_parameter_validation=True),
            design_warnings_muted(UntestableWarning),
        ):
            return refits.scores(targets)
    except UndefinedScoreError:
        raise
    except Exception as error:
        raise ValueError(
            f"The estimator works on the data, but fails on a shuffled target: {error!r}. Leaving "
            "such draws out would bias the p-value. A rare class is the usual cause: use a "
            "stratified splitter, or fewer folds."
        ) from error


def _describe(units: ShuffledUnits, null: Null, confounds: ConfoundValues) -> str:
    text = "The target was shuffled"
    if units.are_groups:
        text = f"Whole groups traded {'their means' if units.trades_means else 'targets'}"
    if null.exact:
        text += f" within {listing([*map(str, null.exact)])}"
    if null.modelled:
        text += f", by a model of its tie to {listing([*map(str, null.modelled)])}"
    elif not null.exact:
        text += " freely"
    if units.trades_means and units.inner_fit is not None:
        text += ", and their deviations changed sign at random"
    names = [*confounds.factors, *confounds.covariates]
    if inside := [str(name) for name in names if name not in [*null.exact, *null.modelled]]:
        text += f". Inside the groups, the test allows for {listing(inside)}"
    return f"{text}. No {'other ' if names or null.exact else ''}confound is allowed for."
