"""One test on many responses that share a design."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from sklearn.feature_selection import SelectKBest, SelectPercentile

from skadditive._arguments import check_choice
from skadditive._design.columns import read_columns, read_numbers
from skadditive._design.design import Observations, arrange
from skadditive._design.experiment import Experiment
from skadditive._design.model import build_model
from skadditive._design.reader import REPLICATES, check_lengths, read_factors
from skadditive._design.residuals import missing_patterns
from skadditive._design.suspicions import check_counts
from skadditive._inference.binding import name_of
from skadditive._inference.blocks import Runner
from skadditive._inference.hypothesis import MethodLike, lack_of_freedom
from skadditive._inference.method import NotApplicableError
from skadditive._inference.noise.choice import choose_noise
from skadditive._inference.procedure import Procedure, check_settings
from skadditive._typing import Array, Order, Seed, Terms
from skadditive._warnings import UntestableWarning, warn


def nonadditivity_scores(
    X: Any,
    y: Any,
    *,
    method: MethodLike = "auto",
    null: str = "auto",
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    equal_var: bool = True,
    method_params: Mapping[str, Any] | None = None,
    score: str = "statistic",
    replicates: str = "average",
    n_resamples: int = 9999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> tuple[Array, Array]:
    """Test each column of X for interaction between the factors in y.

    This is a ``score_func`` for scikit-learn's ``SelectFdr``, ``SelectFpr`` and ``SelectFwe``.
    Selectors that rank statistics need a method for which large is extreme. Columns
    with the same missing rows share one null where the statistic allows it. Otherwise
    each has its own, which stops early once its p-value is clearly large.

    Parameters
    ----------
    X : array-like or data frame of shape (n_rows, n_responses)
        The responses. NaN marks a missing value.
    y : array-like or data frame of shape (n_rows, n_factors)
        The factors.
    method : str or callable, default="auto"
        As in `nonadditivity_test`. ``"auto"`` is settled once, on the whole design.
    null, order, terms, robust, method_params, replicates, n_resamples
        As in `nonadditivity_test`.
    n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    statistics, pvalues : ndarray of shape (n_responses,)
        NaN for a column that cannot be tested.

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
    check_choice("score", score, ("statistic", "evidence"))
    runner = Runner.create(random_state, n_jobs, verbose)
    responses, codes, observe = _read_screen(X, y, replicates == "average")
    create = partial(
        Procedure.create,
        method_params=method_params,
        noise=choose_noise(robust, equal_var),
        null=null,
        n_resamples=n_resamples,
    )

    # Settling the model and the method once makes the columns' statistics comparable.
    whole = build_model(observe(codes, responses[:1]).design, order, terms)
    results = np.full((len(responses), 2), np.nan)
    if not (obstacle := lack_of_freedom(whole)):
        bound = create(whole, method).method
        method = method if callable(method) else bound.name
        if score == "statistic" and (bound.is_battery or bound.from_score) and _is_being_ranked():
            warn(
                f"Small values of the {bound.name!r} statistic are the extreme ones, so a "
                "selector that ranks statistics keeps the wrong columns. Pass score='evidence'."
            )
        patterns, watches_counts = list(missing_patterns(responses)), replicates == "average"
        # Many patterns of gaps share one bar; a single one shows its own stages.
        outer, inner = (runner, runner.silent()) if patterns[1:] else (runner.silent(), runner)
        with outer.progress(len(responses), "responses") as advance:
            for number, (members, present) in enumerate(patterns):
                if present.any():
                    watches_counts = watches_counts and not check_counts(codes[:, present])
                    part = responses[members] if patterns[1:] else responses
                    data = observe(codes[:, present], part if present.all() else part[:, present])
                    model = build_model(data.design, terms=whole.named_terms)
                    with suppress(NotApplicableError):
                        if not lack_of_freedom(model):
                            results[members] = create(model, method).test_many(
                                _as_loaded,
                                len(members),
                                data.resolution,
                                inner.branch(number),
                                data.values.__getitem__,
                            )
                advance(len(members))
    if untested := int(np.isnan(results[:, 1]).sum()):
        cause = obstacle or (
            f"they are constant or exactly additive, or miss cells that {name_of(method)!r} needs"
        )
        warn(
            f"{untested} of {len(results)} responses cannot be tested: {cause}.", UntestableWarning
        )
    statistics, pvalues = results.T
    return statistics if score == "statistic" else -np.log10(np.maximum(pvalues, 1e-308)), pvalues


def _read_screen(X: Any, y: Any, average: bool) -> tuple[Array, Array, Callable[..., Observations]]:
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
    columns = read_columns(y)
    check_lengths(len(responses), len(columns[0].values))
    codes, levels, rows = read_factors(columns, ~np.isnan(np.fmax.reduce(responses, axis=1)))
    names = [column.name for column in columns]
    observe = partial(arrange, factors=names, levels=levels, average=average)
    return responses.T if rows.all() else responses.T[:, rows], codes, observe


def _is_being_ranked() -> bool:
    """Tell whether the caller is a selector that keeps the largest statistics."""
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), SelectKBest | SelectPercentile):
        frame = frame.f_back
    return frame is not None


def _as_loaded(values: Array, runner: Runner) -> Array:
    return values
