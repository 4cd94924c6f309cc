"""One test on many responses that share a design."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from skadditive._additivity.binding import name_of
from skadditive._additivity.hypothesis import MethodLike, no_residual_df
from skadditive._additivity.method import NotApplicableError
from skadditive._additivity.noise import codes_resisted, noise_for_method
from skadditive._additivity.procedure import AMONG_MANY, Procedure, check_settings
from skadditive._arguments import check_choice
from skadditive._arrays.gaps import missing_patterns
from skadditive._data.design import Observations, arrange, weighted_by_counts
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.alignment import in_one_order
from skadditive._input.checks import check_codes, check_counts
from skadditive._input.columns import check_lengths, read_columns, read_numbers
from skadditive._input.experiment import Experiment
from skadditive._input.reader import REPLICATES, replicates_for
from skadditive._input.records import read_factors
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._resampling.runner import Runner
from skadditive._typing import Array, Order, Seed, Terms

_FEWEST_DRAWS, _DRAWS_PER_COLUMN = 9999, 5
# The sizes of the codes for a missing value, as single precision holds them.
_CODE_SIZES = np.array(
    [f"{digit * n}.{'9' * k}" for digit, n, k in product("789", range(2, 13), range(6))], np.float32
)
_FAR = 3  # times the range of a column's other values


def nonadditivity_scores(
    X: Any,
    y: Any,
    *,
    method: MethodLike = "auto",
    null: str = "auto",
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    method_params: Mapping[str, Any] | None = None,
    score: str = "auto",
    replicates: str = "auto",
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> tuple[Array, Array]:
    """Test each column of X for interaction between the factors in y.

    This is a ``score_func`` for scikit-learn's ``SelectFdr``, ``SelectFpr``, ``SelectFwe`` and
    ``SelectKBest``. Those selectors strip the factors' names and refuse NaN, so
    inside them give `terms` by position, and complete responses.

    Parameters
    ----------
    X : array-like or data frame of shape (n_rows, n_responses)
        The responses. NaN marks a missing value; a code such as -9999 is refused unless the test
        resists it.
    y : array-like or data frame of shape (n_rows, n_factors)
        The factors.
    method : str or callable, default="auto"
        The name of a test, as `nonadditivity_test` lists them, or a function from residual
        tables ``(n, *shape)`` to ``n`` numbers, large when extreme. ``"auto"`` is those
        members of the default test whose null serves all columns: the robust likelihood ratio and
        ``"nonnested"``, or with replicates ``"pure_error"``.
    null : {"auto", "analytic", "monte_carlo", "permutation"}, default="auto"
        Where the p-value comes from. ``"auto"`` takes the closed form where it is valid, and
        else Monte Carlo, with draws that are rounded if the data are coarse.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
        ``"auto"`` is True for the default test, and False for one that is asked for by name.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
        ``"auto"`` is False for the default test, and True for one that is asked for by name.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    score : {"auto", "statistic", "evidence"}, default="auto"
        What to return first: the method's statistic, or ``-log10(p)`` with ties broken by the
        statistic. ``"auto"`` is the latter where small statistics are the extreme ones, as under
        the default method, so that every selector ranks the columns rightly.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"``
        averages them, and weighs the means by their counts.
    n_resamples : int, optional
        The number of null draws, where any are needed. By default five for each column and at
        least 9,999, but fewer once no p-value is small.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    scores : ndarray of shape (n_responses,)
        As `score` names them; NaN for a column that cannot be tested.
    pvalues : ndarray of shape (n_responses,)
        NaN for such a column.

    See Also
    --------
    nonadditivity_test : Tests a table, and lists the methods.
    sklearn.feature_selection.SelectFdr : Keeps columns at a false discovery rate.

    Notes
    -----
    Columns with the same missing rows share one null where the statistic allows it. Otherwise
    each has its own, which stops once 25 draws are as extreme as the data [1]_. A simulated
    p-value is at least ``1 / (n_resamples + 1)``, so set `n_resamples` well above the number of
    columns over the false discovery rate.

    References
    ----------
    .. [1] Besag, J. and Clifford, P. (1991). "Sequential Monte Carlo p-values". Biometrika
       78(2), 301-304.

    Examples
    --------
    >>> import numpy as np
    >>> from skadditive import datasets, nonadditivity_scores
    >>> factors, height = datasets.load_sorghum(return_X_y=True)
    >>> responses = np.column_stack([height, np.log(height)])
    >>> nonadditivity_scores(responses, factors, method="tukey")[1] < 0.01
    array([ True, False])
    """
    check_settings(method, null, n_resamples)
    check_choice("replicates", replicates, REPLICATES)
    check_choice("score", score, ("auto", "statistic", "evidence"))
    runner = Runner.create(random_state, n_jobs, verbose)
    replicates = replicates_for(method, replicates)
    responses, codes, observe = _read_screen(X, y, replicates)
    _check_codes(responses, codes_resisted(method, null, robust, replicates))
    create = partial(
        Procedure.create,
        method=method,
        method_params=method_params,
        noise=noise_for_method(method, method_params, null, robust, equal_var),
        null=null,
        # The smallest p-value must be able to pass a correction for the number of columns.
        n_resamples=n_resamples or max(_FEWEST_DRAWS, _DRAWS_PER_COLUMN * len(responses)),
        stopping=None if n_resamples else AMONG_MANY,
        shares_null=True,
    )
    # Settling the model once makes the columns' statistics comparable.
    whole = build_model(observe(codes, responses[:1]).design, order, terms)
    results, is_small_extreme = np.full((len(responses), 2), np.nan), False
    if not (obstacle := no_residual_df(whole)):
        bound = create(whole).method
        is_small_extreme = bound.is_battery or bound.scores_minus_log
        if score == "statistic" and is_small_extreme:
            warn(Finding("small is extreme", method=bound.name))
        patterns = list(missing_patterns(responses))
        is_split = len(patterns) > 1
        watches_counts = replicates == "average"  # until it has warned once
        # Many patterns of gaps share one bar; a single one shows its own stages.
        outer, inner = (runner, runner.silent()) if is_split else (runner.silent(), runner)
        with outer.progress(len(responses), "responses") as advance:
            for number, (members, present) in enumerate(patterns):
                if present.any():
                    watches_counts = watches_counts and not check_counts(codes[:, present])
                    part = responses[members] if is_split else responses  # spares a copy
                    data = observe(codes[:, present], part if present.all() else part[:, present])
                    results[members] = _test_alike(data, whole, create, inner.branch(number))
                advance(len(members))
    if untested := int(np.isnan(results[:, 1]).sum()):
        cause = obstacle or (
            f"they are constant or exactly additive, or miss cells that {name_of(method)!r} needs"
        )
        warn(
            Finding("responses untestable", count=untested, total=len(results), obstacle=cause),
            UntestableWarning,
        )
    statistics, pvalues = results.T
    if score == "statistic" or (score == "auto" and not is_small_extreme):
        return statistics, pvalues
    # Simulated p-values tie at their floor, where only the statistic still tells them apart.
    ranks = stats.rankdata(-statistics if is_small_extreme else statistics, nan_policy="omit")
    return 1e-9 * ranks / len(ranks) - np.log10(np.maximum(pvalues, 1e-308)), pvalues


def _test_alike(
    data: Observations, whole: AdditiveModel, create: Callable[..., Procedure], runner: Runner
) -> Array | float:
    """Return (statistic, p-value) for responses with the same gaps; NaN if those forbid a test."""
    model = build_model(data.design, terms=whole.named_terms)
    with suppress(NotApplicableError):
        if not no_residual_df(model):
            load = data.values.__getitem__
            return create(model).test_many(
                _as_loaded, len(data.values), data.resolution, runner, load
            )
    return np.nan


def _read_screen(
    X: Any, y: Any, replicates: str
) -> tuple[Array, Array, Callable[..., Observations]]:
    """Return the responses (responses, rows), the codes, and what arranges some of them."""
    responses = read_numbers(X, "X holds the responses, and y the factors.")
    if isinstance(y, Experiment):
        raise ValueError(
            "y must hold the factors' columns, not an Experiment, which has one response. Pass "
            "the blocks among the factors, and name the model in terms."
        )
    if responses.ndim != 2 or np.ndim(y) != 2:
        raise ValueError(
            "X needs one column per response and y one column per factor, both 2-D; got "
            f"{responses.ndim}-D and {np.ndim(y)}-D."
        )
    columns = read_columns(in_one_order(X, y)[1])
    check_lengths(len(responses), len(columns[0].values))
    codes, levels, rows = read_factors(columns, ~np.isnan(np.fmax.reduce(responses, axis=1)))
    names = [column.name for column in columns]

    def observe(codes: Array, values: Array) -> Observations:
        data = arrange(codes, values, names, levels, average=replicates != "independent")
        return weighted_by_counts(data) if replicates == "auto" else data

    return responses.T if rows.all() else responses.T[:, rows], codes, observe


def _check_codes(responses: Array, n_resisted: float) -> None:
    """Refuse a code for a missing value, searching only the responses that begin or end at one."""
    lows, highs = np.fmin.reduce(responses, axis=1), np.fmax.reduce(responses, axis=1)
    with np.errstate(over="ignore"):
        is_low_code, is_high_code = np.isin(np.abs([lows, highs]).astype(np.float32), _CODE_SIZES)
    if is_high_code.any():
        seconds = np.where(responses < highs[:, None], responses, lows[:, None]).max(axis=1)
        is_lone = (highs - seconds > _FAR * (seconds - lows)) & (seconds > lows)
        lone = highs[is_lone & ~is_high_code]
        is_high_code &= is_lone
        # Among thousands of skewed counts, a lone large value is 99 by chance. Other responses then
        # have lone values of about that size, which are no codes.
        for code in np.unique(highs[is_high_code]):
            if ((code / 2 < lone) & (lone < 2 * code)).any():
                is_high_code[highs == code] = False
    for column in np.flatnonzero(is_low_code | is_high_code):
        check_codes(responses[column], f"Column {column} of X", n_resisted)


def _as_loaded(values: Array, runner: Runner) -> Array:
    return values
