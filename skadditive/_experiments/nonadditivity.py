"""The test of additivity as users call it: against replicates, or by the residuals' pattern."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._additivity.hypothesis import MethodLike, NonadditivityResult, run_test, untested
from skadditive._additivity.noise import choose_noise, codes_resisted, noise_for_method
from skadditive._additivity.procedure import check_settings
from skadditive._additivity.suspects import ENOUGH_PURE_ERROR, lacks_main_effects
from skadditive._arguments import check_switch
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._data.terms import closure
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import fit_experiment, sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.squares import REMAINDER, Source
from skadditive._experiments.table import analyse_variance
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.experiment import Experiment
from skadditive._input.reader import leave_out_levels_at_bounds, read, replicates_for
from skadditive._input.records import ADDITIVITY_OR_F
from skadditive._linear.additive.model import AdditiveModel, build_model, refitted
from skadditive._linear.inference import hypotheses
from skadditive._resampling.runner import Runner
from skadditive._typing import Order, Seed, Terms

_NEED_MAIN_EFFECTS = (
    "tukey",
    "mandel",
    "harter_lum",
    "marasinghe_boik",
    "rank",
    "milliken_graybill",
    "modified_tukey",
    "variance",
)


def nonadditivity_test(
    X: Any,
    y: Any = None,
    *,
    method: MethodLike = "auto",
    null: str = "auto",
    within: Hashable | None = None,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    family: str = "normal",
    sample_weight: Any = None,
    method_params: Mapping[str, Any] | None = None,
    replicates: str = "auto",
    n_resamples: int | None = None,
    table_shape: tuple[int, ...] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> NonadditivityResult:
    """Test whether a table follows the additive model.

    With one value per cell there is no error term for interaction. Each test here looks instead
    for a pattern in the residuals of the additive model, and compares it with what noise would
    make. The default test holds its level under outliers, skew and unequal variances.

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
        ``n`` numbers, large when extreme; a missing cell holds zero there. ``"auto"`` is the F
        test of `anova` where there are replicates, and otherwise ``"omnibus"``. With
        ``null="analytic"`` it is the likelihood ratio, or Tukey's test where that has no closed
        form.
    null : {"auto", "analytic", "monte_carlo", "permutation"}, default="auto"
        Where the p-value comes from. ``"auto"`` takes the closed form where it is valid, and
        else Monte Carlo, with draws that are rounded if the data are coarse.
    within : str or int, optional
        With ``null="permutation"``, a factor within whose levels the residuals are shuffled, so
        that each level keeps its own spread.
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
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table, or one for each level of its axis 0. A weight of zero leaves the value out.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"``
        averages them, and weighs the means by their counts.
    n_resamples : int, optional
        The number of null draws, where any are needed. By default they stop once the decision is
        clear, and a small table gets up to 9,999.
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
    replaces Z by projected noise. A robust test is calibrated twice, by normal noise and by skewed
    noise of unequal variances, and the larger p-value counts.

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
    ``"nonnested"``         The same, against outliers and unequal variances term
    ``"unfolding"``         One factor's scores times any pattern            axis
    ``"tucker3"``           A Tucker term                                    n_components, ...
    ``"kendall"``           A trend in the differences of two columns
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
    >>> result = nonadditivity_test(datasets.load_see_interaction().table, random_state=0)
    >>> result.pvalue
    0.001
    >>> table = datasets.load_gold_fillings().table
    >>> round(nonadditivity_test(table, method="likelihood_ratio").pvalue, 4)
    0.0093
    """
    check_settings(method, null, n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    repeats = "independent" if isinstance(X, Experiment) else replicates
    data = read(
        X,
        y,
        ADDITIVITY_OR_F,
        replicates=replicates_for(method, replicates),
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
        n_resisted=codes_resisted(method, null, robust, repeats),
    )
    is_open = all(check_switch("", switch) is None for switch in (robust, equal_var))
    is_default = is_open and method == null == "auto" and not method_params and within is None
    if not (is_default and has_own_error(data)):
        data = leave_out_levels_at_bounds(data)
    model = build_model(data.design, order, terms)
    noise = noise_for_method(method, method_params, null, robust, equal_var, data)
    if is_default:
        is_named = terms is not None or order != "auto"
        return default_test(data, model, runner, n_resamples, is_named=is_named)
    settings = {"noise": noise, "null": null, "n_resamples": n_resamples, "within": within}
    result = run_test(data, model, runner, method, method_params, **settings)
    if (
        not np.isnan(result.pvalue)
        and result.method in _NEED_MAIN_EFFECTS
        and lacks_main_effects(data, model)
    ):
        warn(Finding("main effects gone", method=result.method))
    return result


def default_test(
    data: Observations,
    model: AdditiveModel,
    runner: Runner,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    is_named: bool = False,
) -> NonadditivityResult:
    """Test against the replicates if there are any, and else by the pattern of the residuals."""
    if not has_own_error(data):
        noise = choose_noise("auto", "auto", data)
        test = run_test(
            data, model, runner, "auto", noise=noise, n_resamples=n_resamples, alpha=alpha
        )
        return replace(test, caveats=())
    fit = fit_experiment(replace(data, is_experiment=True))
    analysis = analyse_variance(fit)
    result = f_test_of_omitted(fit, analysis.table, refitted(model, fit.data) if is_named else None)
    if np.isnan(result.pvalue):
        cause = " ".join(analysis.gaps) or "The design cannot tell any interaction from the model."
        warn(Finding("no F test", cause=cause), UntestableWarning)
    return result


def has_own_error(data: Observations) -> bool:
    """Tell whether replicates, or the levels of a random factor, give the interaction an error."""
    design = data.design
    if design.ndim < 2:
        return False
    df = AdditiveModel(design, ()).df_pure_error
    if data.is_experiment:
        return bool(df or (design.ndim > 2 and sampled_axes(design)))
    return df >= ENOUGH_PURE_ERROR


def f_test_of_omitted(
    fit: ExperimentFit, table: AnovaResult, model: AdditiveModel | None = None
) -> NonadditivityResult:
    """Test what an additive model leaves out by F; by default, the highest interaction."""
    model, _, omitted = omitted_terms(fit, table, model)
    if not omitted:
        return untested("omnibus", model.named_terms)
    # Those that share the last one's error are tested together.
    name = omitted[-1].name
    error = table.error_source[name]
    statistic, pvalue = table.statistic[name], table.pvalue[name]
    df = table.df_numerator[name], table.df_denominator[name]
    omitted = [s for s in omitted if table.error_source[s.name] == error]
    if omitted[1:] and not np.isnan(pvalue) and not set(omitted) & set(fit.random):
        kept = [source for source in fit.fixed if source not in omitted]
        added = hypotheses.Added(
            fit.linear, fit.sources.model(kept).regressors, fit.linear.spec.fixed
        )
        deviance = None
        if fit.data.family is not NORMAL:
            deviance = fit.deviance_between((kept, ()), (fit.fixed, ())).squares
        joint = hypotheses.test(fit.linear, added, deviance=deviance)
        statistic, pvalue, df = joint.statistic, joint.pvalue, (joint.df, joint.df_denominator)
    else:
        omitted = omitted[-1:]
    details = {
        "terms": tuple(s.name if s.axes else (s.name,) for s in omitted),
        "error_source": error,
    }
    degrees: Any = df[0], table.df[error] if np.isnan(df[1]) else df[1] if df[1] % 1 else int(df[1])
    return NonadditivityResult(
        statistic,
        pvalue,
        "pure_error",
        "analytic",
        degrees,
        model.named_terms,
        None,
        details | {"df_residual": model.df},
    )


def omitted_terms(
    fit: ExperimentFit, table: AnovaResult, model: AdditiveModel | None
) -> tuple[AdditiveModel, list[Source], list[Source]]:
    """Return the additive model, the interactions that have df, and those that it leaves out."""
    design, sources = fit.design, fit.sources
    terms = [s for s in sources.treatments if s.axes and s.axes[1:] and table.df[s.name]]
    if not design.has_replicates:
        terms = [s for s in terms if s not in fit.random] or terms
    if model is None and fit.has_remainder:
        model = fit.model
    elif model is None:
        top = [s for s in terms if len(s.axes or ()) == len(terms[-1].axes or ())]
        top = [s for s in top if not any(sources.contains(other, s) for other in top)]
        kept = closure(s.axes for s in sources.treatments if s.axes and s not in top)
        model = AdditiveModel(design, kept if terms else fit.model.terms)
    omitted = [s for s in terms if not model.holds(s.axes or ())]
    omitted = omitted if design.has_replicates else terms[-1:]
    return model, terms, omitted + ([REMAINDER] if fit.has_remainder else [])
