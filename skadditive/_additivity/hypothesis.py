"""The test of additivity as users call it, and its result."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import applies, name_of
from skadditive._additivity.caveats import WORTH_A_CAVEAT, find_caveats
from skadditive._additivity.noise.choice import choose_noise
from skadditive._additivity.noise.rounded import coarse_steps
from skadditive._additivity.own_statistics import warn_of_undefined_draws
from skadditive._additivity.procedure import Outcome, Procedure, check_settings
from skadditive._additivity.statistics.level_scores import LevelScores
from skadditive._data.design import Observations
from skadditive._input.reader import read
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._linear.additive.residual_tables import lacks_main_effects
from skadditive._resampling.runner import Runner
from skadditive._results import Row, Tabular, p_is
from skadditive._typing import Array, Order, Seed, Term, Terms
from skadditive._warnings import UntestableWarning, warn

MethodLike = str | Callable[..., Any]
_NEED_MAIN_EFFECTS = (
    "tukey",
    "mandel",
    "harter_lum",
    "marasinghe_boik",
    "rank",
    "milliken_graybill",
    "modified_tukey",
    "variance",
    "omnibus",
)
NO_RESIDUALS = (
    "the residuals are zero up to rounding, so the response is constant or exactly additive. "
    "Check that it holds the observed values, with all their digits"
)


@dataclass(frozen=True, eq=False)
class NonadditivityResult(Tabular):
    """The result of a test of additivity.

    Printing it also shows what the test assumed.

    Attributes
    ----------
    statistic : float
        NaN if the table cannot be tested.
    pvalue : float
        NaN if the table cannot be tested.
    method : str
        The method used.
    null : {"analytic", "monte_carlo", "permutation"}
        Where the p-value came from.
    df : tuple of int or None
        Numerator and denominator degrees of freedom, for the F tests.
    terms : tuple of tuples
        The terms of the additive model.
    null_distribution : ndarray or None
        The statistic's null draws, if any were needed.
    details : dict
        ``residual_sum_of_squares``, ``df_residual``, any ``notes``, and the method's own
        findings. The likelihood ratio on a complete table gives ``scores``: from each factor to a
        dict from each level to its ``(score, low, high)`` in the interaction, with a 95%
        interval. Levels that are neither numbers nor text are given as text.
    robust : bool
        Whether residuals were winsorised first.
    caveats : tuple of str
        What else could have made the p-value small, such as an outlier or a noisy level, with the
        call to use instead. The data are searched for these only where p is at most 0.1.

    See Also
    --------
    nonadditivity_test : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, nonadditivity_test
    >>> table = datasets.load_sorghum().labelled_table
    >>> nonadditivity_test(table, method="tukey").df
    (1, 11)
    """

    statistic: float
    pvalue: float
    method: str
    null: str
    df: tuple[int, int] | None
    terms: tuple[Term, ...]
    null_distribution: Array | None = field(repr=False)
    details: dict[str, Any] = field(repr=False)
    robust: bool = False
    caveats: tuple[str, ...] = ()
    _carriers: str = field(default="", repr=False)

    def _heading(self) -> str:
        df = "" if self.df is None else f" on {self.df[0]} and {self.df[1]} df"
        draws = self.null_distribution
        null = self.null if draws is None else f"{self.null}, {len(draws)} draws"
        return (
            f"{'Robust ' * self.robust}{self.method} test of additivity: statistic = "
            f"{self.statistic:.6g}{df}, {p_is(self.pvalue, 4)} ({null})"
        )

    def _rows(self) -> Sequence[Row]:
        own = {"method": self.method, "statistic": self.statistic, "pvalue": self.pvalue}
        members = self.details.get("members", {})
        return [{"method": name, **values} for name, values in members.items()] or [own]

    def _printed_rows(self) -> Sequence[Row]:
        return self._rows() if "members" in self.details else ()

    @property
    def _notes(self) -> Sequence[str]:  # type: ignore[override]
        notes = (*self.details.get("notes", ()), self._carriers)
        return [note for note in notes if note and note not in self.caveats]


def nonadditivity_test(
    X: Any,
    y: Any = None,
    *,
    method: MethodLike = "auto",
    null: str = "auto",
    within: Hashable | None = None,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    equal_var: bool = True,
    family: str = "normal",
    sample_weight: Any = None,
    method_params: Mapping[str, Any] | None = None,
    replicates: str = "average",
    n_resamples: int = 9999,
    table_shape: tuple[int, ...] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> NonadditivityResult:
    """Test whether a table follows the additive model.

    With one value per cell there is no error term for interaction. Each test here looks instead
    for a pattern in the residuals of the additive model, and compares it with what noise would
    make.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds
        its own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response in each row.
    method : str or callable, default="auto"
        A name from the table under Notes, or a function from residual tables ``(n, *shape)`` to
        ``n`` numbers, large when extreme; a missing cell holds zero there. ``"auto"`` is
        ``"likelihood_ratio"`` for a complete table under the top-order model, ``"pure_error"``
        for replicates in blocks, and ``"tukey"`` otherwise.
    null : {"auto", "analytic", "monte_carlo", "permutation"}, default="auto"
        Where the p-value comes from. ``"auto"`` takes the closed form where it is valid, and
        else Monte Carlo, with draws that are rounded if the data are coarse.
    within : str or int, optional
        With ``null="permutation"``, a factor within whose levels the residuals are shuffled, so
        that each level keeps its own spread.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if three quarters of the cells are present and two residual degrees of
        freedom remain; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool, default=False
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
    equal_var : bool, default=True
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table, or one for each level of its axis 0. A weight of zero leaves the value out.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    replicates : {"average", "independent"}, default="average"
        Whether rows in one cell are subsamples to average, or independent runs.
    n_resamples : int, default=9999
        The number of null draws, where any are needed. A large table whose closed form shows
        that p exceeds 0.2 gets fewer, unless a simulated `null` is asked for.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, optional
        Seeds the null draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    NonadditivityResult
        NaN, with an `UntestableWarning`, if the table cannot be tested, or if a function given as
        `method` returns only rounding error.

    See Also
    --------
    analyze : Tests, names the likely cause, and says what to do next.
    NonadditivityTest : The same test as a pipeline step.
    nonadditivity_scores : The same test on many responses.
    simulate_power : How large an interaction a test can find.

    Notes
    -----
    Let Z be the residuals of the additive model and S their sum of squares. An F test regresses
    Z on covariates built from the fit, and is exact on any design. The likelihood ratio is
    ``max <Z, g x h x ...>**2 / S`` over unit vectors, one per factor. A simulated p-value is
    ``(1 + draws at least as extreme) / (1 + draws)``, where each draw keeps the fit and
    replaces Z by projected noise.

    ======================= ================================================ =================
    `method`                Looks for                                        `method_params`
    ======================= ================================================ =================
    ``"omnibus"``           Whatever one of a battery of these finds         methods
    ``"tukey"``             The squared fit (F test)
    ``"mandel"``            A slope for each level (F test)                  axis
    ``"harter_lum"``        The product of all main effects (F test)
    ``"marasinghe_boik"``   A main effect times an interaction (F test)
    ``"rank"``              Products of the effects' ranks (F test)          degree
    ``"milliken_graybill"`` Your function of the effects (F test)            covariates
    ``"pure_error"``        Any interaction, against replicates (F test)
    ``"likelihood_ratio"``  One product of free scores
    ``"nonnested"``         The same, against outliers and unequal variances
    ``"unfolding"``         One factor's scores times any pattern            axis
    ``"tucker3"``           A Tucker term                                    n_components, ...
    ``"lbi"``, ``"tusell"`` Unequal eigenvalues
    ``"modified_tukey"``    Tukey's term, with the effects refitted
    ``"hidden_additivity"`` Two groups of levels, each additive              axis
    ``"malik"``, ``"kkm"``  Interaction in some of the cells
    ``"variance"``          Unequal variances of the raw values              axis, statistic
    ``"piepho"``            Unequal error variances of the levels            axis
    ``"kksa"``              Two groups of levels with unequal errors         axis
    ======================= ================================================ =================

    Those from ``"lbi"`` on need a complete two-way table without weights, and take neither
    ``equal_var=False`` nor a family. The main sources are [1]_, [2]_ and [3]_ for the F tests,
    [4]_ and [5]_ for the likelihood ratio, and [6]_ for ``"tucker3"``.

    References
    ----------
    .. [1] Tukey, J. W. (1949). "One degree of freedom for non-additivity". Biometrics 5(3),
       232-242.
    .. [2] Mandel, J. (1961). "Non-additivity in two-way analysis of variance". Journal of the
       American Statistical Association 56(296), 878-888.
    .. [3] Marasinghe, M. G. and Boik, R. J. (1993). "A three-degree of freedom test of
       additivity in three-way classifications". Computational Statistics and Data Analysis
       16(1), 47-61.
    .. [4] Johnson, D. E. and Graybill, F. A. (1972). "An analysis of a two-way model with
       interaction and no replication". Journal of the American Statistical Association 67(340),
       862-868.
    .. [5] Kuriki, S. and Takemura, A. (2001). "Tail probabilities of the maxima of multilinear
       forms and their applications". Annals of Statistics 29(2), 328-371.
    .. [6] See, K. (1993). Three-mode principal component analysis in designed experiments.
       Dissertation, Virginia Polytechnic Institute and State University.

    Examples
    --------
    >>> from skadditive import datasets, nonadditivity_test
    >>> print(nonadditivity_test(datasets.load_gold_fillings().table))  # doctest: +ELLIPSIS
    likelihood_ratio test of additivity: statistic = 0.500153, p = 0.009322 (analytic)
    Levels that carry the interaction, with their scores: ...
    Caveat: ...
    """
    check_settings(method, null, n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(
        X,
        y,
        replicates=replicates,
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
    )
    model, noise = build_model(data.design, order, terms), choose_noise(robust, equal_var, data)
    result = run_test(
        data,
        model,
        runner,
        method,
        method_params,
        noise=noise,
        null=null,
        n_resamples=n_resamples,
        within=within,
    )
    if (
        not np.isnan(result.pvalue)
        and result.method in _NEED_MAIN_EFFECTS
        and lacks_main_effects(data, model)
    ):
        warn(
            "The table's main effects are gone, as after AdditiveResidualizer, and "
            f"{result.method!r} looks for interaction that follows them, so it may miss even a "
            "large one. Test the table before they are removed, or set method='likelihood_ratio'."
        )
    if notes := describe_fallback(method, result.method, model):
        result.details["notes"] = [*result.details.get("notes", ()), *notes]
    caveats = [*result.caveats]
    if result.pvalue <= WORTH_A_CAVEAT:
        caveats += find_caveats(data, model, noise, result.method)
    return replace(result, robust=bool(robust), caveats=tuple(caveats))


def untested(method: str, terms: tuple[Term, ...] = ()) -> NonadditivityResult:
    """Return the result of a test that was not run."""
    return NonadditivityResult(np.nan, np.nan, method, "auto", None, terms, None, {})


def run_test(
    data: Observations,
    model: AdditiveModel,
    runner: Runner,
    method: MethodLike,
    method_params: Mapping[str, Any] | None = None,
    **settings: Any,
) -> NonadditivityResult:
    """Test data that have been read already, with the settings of `Procedure.create`."""
    name, null = name_of(method), settings.get("null", "auto")
    outcome, notes, caveat = Outcome(np.nan, np.nan, null, None, {}), [], None
    if obstacle := no_residual_df(model, data.n_averaged_cells):
        observed = Batch.observe(model, data.values, data.resolution)
    else:
        procedure, observed = Procedure.create(model, method, method_params, **settings).observe(
            data
        )
        name, outcome = procedure.method.name, procedure.test_one(observed, runner)
        notes, caveat = procedure.noise.notes(model), procedure.noise.caveat(model)
        warn_of_undefined_draws(outcome.n_undefined, outcome.n_draws)
        if np.isnan(outcome.pvalue):
            obstacle = outcome.obstacle or _why_undefined(data, observed, name)
        elif null == "analytic" != outcome.null:
            warn("The closed form does not hold for so small a statistic; simulated instead.")
        elif (
            null in ("analytic", "permutation")
            and outcome.pvalue <= 0.05
            and coarse_steps(data.values, observed, procedure.method)[0]
        ):
            warn(
                "The values are coarse beside their error, and rounding alone makes exact "
                "patterns, so this p-value may be too small. null='auto' allows for that."
            )
    if obstacle:
        warn(f"The table cannot be tested: {obstacle}.", UntestableWarning)
    details: dict[str, Any] = outcome.details | {
        "residual_sum_of_squares": observed.in_units(observed.sum_of_squares, 2),
        "df_residual": model.df,
        **({"notes": notes} if notes else {}),
    }
    df, carriers = details.pop("df", None), ""
    if name == "likelihood_ratio" and "error_variance" in details:
        scores = LevelScores.of(observed)
        details["scores"] = scores.intervals(observed)
        carriers = scores.describe(observed) if outcome.pvalue <= 0.05 else ""
    return NonadditivityResult(
        outcome.statistic,
        outcome.pvalue,
        name,
        outcome.null,
        df,
        model.named_terms,
        outcome.null_distribution,
        details,
        caveats=(caveat,) if caveat else (),
        _carriers=carriers,
    )


def describe_fallback(asked: MethodLike, chosen: str, model: AdditiveModel) -> list[str]:
    """Say so if method="auto" took Tukey's test where a more general one applies."""
    if asked != "auto" or chosen != "tukey" or not applies("likelihood_ratio", model):
        return []
    missing = model.design.n_missing
    cause = "this is no complete table under the top-order model"
    if missing and model.is_top_order:
        cause = f"{missing:,} cell{'s are' if missing > 1 else ' is'} missing"
    return [
        f"method='auto' chose Tukey's test because {cause}. It sees only interaction that "
        "follows the main effects. For any other, use method='likelihood_ratio' or 'omnibus'."
    ]


def no_residual_df(model: AdditiveModel, n_averaged_cells: int = 0) -> str | None:
    """Say why no table on this design can be tested, if none can."""
    design = model.design
    if design.ndim < 2:
        return "only one factor has two or more levels, and interaction needs two such factors"
    if design.blocks and model.df == model.df_pure_error and model.order < design.ndim:
        return (
            "the blocks absorb all of the interaction, which lies between them. Use anova, which "
            "tests it there if it can"
        )
    if model.df >= 2:
        return None
    cause = f"a test needs 2 residual degrees of freedom, and the model leaves {model.df}. "
    if n_averaged_cells:
        return cause + "If the repeated rows are separate runs, set replicates='independent'"
    if max(design.shape) == 2:
        return cause + "For a two-level design, use factorial_effects"
    if model.order > 1:
        return cause + "Choose a lower order, or fewer terms"
    if 2 * max(design.shape) > design.size:
        return cause + (
            "Drop identifiers and continuous columns from the factors. If X is itself the "
            "table, leave y out (in a pipeline, set layout='table')"
        )
    return cause + "Observe more cells, or drop a factor"


def _why_undefined(data: Observations, observed: Batch, name: str) -> str:
    if not observed.has_residuals[0]:
        plain = choose_noise(data=data).observe(observed.model, data.values, data.resolution)
        if not plain.has_residuals[0] and data.touches_bound:
            return "with so many values at a bound, the model fits exactly. Choose a lower order"
        if not plain.has_residuals[0]:
            return NO_RESIDUALS
        return "most residuals are zero, so winsorising leaves nothing. Set robust=False"
    if name == "pure_error":
        return "the repeated rows are identical, so they show no error. Drop the duplicates"
    return (
        f"the statistic of {name!r} is undefined here, as when the effects it multiplies "
        "are zero or its covariates use every degree of freedom. Try 'likelihood_ratio'"
    )
