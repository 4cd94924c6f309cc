"""One test on many responses that share a design."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from skadditive._arguments import check_choice
from skadditive._design import suspicions
from skadditive._design.columns import read_columns, read_numbers
from skadditive._design.design import Observations, arrange
from skadditive._design.model import AdditiveModel, build_model
from skadditive._design.reader import REPLICATES, check_lengths, read_factors
from skadditive._design.residuals import missing_patterns
from skadditive._inference import binding
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner, block_slices
from skadditive._inference.hypothesis import MethodLike, lack_of_freedom
from skadditive._inference.method import Method, NotApplicableError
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
    method_params: Mapping[str, Any] | None = None,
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
    check_settings(method, null, robust, n_resamples)
    check_choice("replicates", replicates, REPLICATES)
    runner = Runner.create(random_state, n_jobs, verbose)
    responses = read_numbers(X, "X holds the responses, and y the factors.")
    if responses.ndim != 2 or np.ndim(y) != 2:
        raise ValueError(
            "X needs one column per response and y one column per factor, both 2-D; got "
            f"{responses.ndim}-D and {np.ndim(y)}-D."
        )
    columns = read_columns(y)
    check_lengths(len(responses), len(columns[0].values))
    codes, levels, rows = read_factors(columns, np.any(~np.isnan(responses), axis=1))
    responses = responses.T if rows.all() else responses.T[:, rows]
    names = [column.name for column in columns]
    observe = partial(arrange, factors=names, levels=levels, average=replicates == "average")

    # Settling the model and the method once makes the columns' statistics comparable.
    whole = build_model(observe(codes, responses[:1]).design, order, terms)
    if not (obstacle := lack_of_freedom(whole)):
        bound = Procedure.create(whole, method, method_params, null, robust, n_resamples).method
        method = method if callable(method) else bound.name

    watches_counts, coarse = replicates == "average", 0
    results = np.full((len(responses), 2), np.nan)
    for number, (members, present) in enumerate(missing_patterns(responses)):
        if obstacle or not present.any():
            continue
        watches_counts = watches_counts and not suspicions.check_counts(codes[:, present])
        is_all = len(members) == len(responses)
        data = observe(codes[:, present], responses if is_all else responses[members][:, present])
        model = whole if present.all() else build_model(data.design, terms=whole.named_terms)
        if lack_of_freedom(model):
            continue
        try:
            procedure = Procedure.create(model, method, method_params, null, robust, n_resamples)
        except NotApplicableError:
            continue
        source = partial(_observe_block, model, data.resolution)
        load = data.values.__getitem__
        results[members] = procedure.test_many(source, len(members), runner.branch(number), load)
        coarse += _count_coarse(data, model, procedure.method, results[members])
    if coarse:
        suspicions.warn_of_coarseness(f"The values of {coarse} significant responses")
    if untested := int(np.isnan(results[:, 1]).sum()):
        cause = obstacle or (
            "they are constant or exactly additive, or miss cells that "
            f"{binding.name_of(method)!r} needs"
        )
        warn(
            f"{untested} of {len(results)} responses cannot be tested: {cause}.", UntestableWarning
        )
    return results[:, 0], results[:, 1]


def _count_coarse(data: Observations, model: AdditiveModel, method: Method, results: Array) -> int:
    """Count the responses whose small p-value may come from rounding alone."""
    statistics, pvalues = results.T
    # A battery's statistic does not tell which member was extreme, so any may have been.
    is_open = pvalues <= 0.05 if method.is_battery else method.is_open_to_ties(statistics, pvalues)
    suspects, count = np.flatnonzero(is_open), 0
    for block in block_slices(len(suspects), model.design.size):
        values = data.values[suspects[block]]
        error = Batch.observe(model, values, data.resolution).error
        count += int(suspicions.is_coarse(values, error).sum())
    return count


def _observe_block(model: AdditiveModel, resolution: float, values: Array, runner: Runner) -> Batch:
    return Batch.observe(model, values, resolution)
