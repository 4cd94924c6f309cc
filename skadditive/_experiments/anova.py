"""The analysis of variance as users call it: of all terms, or of one contrast."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import linalg

from skadditive._additivity.batch import Batch
from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import NORMAL
from skadditive._data.plans import is_blend
from skadditive._data.terms import subsets
from skadditive._experiments.ammi import for_terms, multiplicative_ranks, null_degrees
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.comparisons import read_contrast
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines
from skadditive._experiments.nonadditivity import has_own_error
from skadditive._experiments.table import analyse_variance
from skadditive._findings import Finding, UntestableWarning, findings, warn, warn_each
from skadditive._input.experiment import Experiment
from skadditive._input.reader import read
from skadditive._input.records import EXPERIMENT
from skadditive._linear.additive.effects import table_effect
from skadditive._linear.additive.model import build_model, cell_means
from skadditive._linear.inference.hypotheses import compare, test_ratio
from skadditive._resampling.runner import Runner
from skadditive._results import code
from skadditive._typing import Array, Order, Seed, Terms


def anova(
    X: Any,
    y: Any = None,
    *,
    n_components: int | tuple[int, ...] = 0,
    order: Order = "auto",
    terms: Terms = None,
    trends: Mapping[Hashable, int] | None = None,
    family: str = "normal",
    sample_weight: Any = None,
    replicates: str = "auto",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
    ss_type: int | str = "auto",
    equal_var: bool | str = "auto",
) -> AnovaResult:
    """Split the variation into effects, multiplicative terms and error, and test each effect.

    In an `Experiment`, each term is tested against its own error, and the result shows which.
    In plain long format, a factor whose labels show it to be nested is treated as blocks, unless a
    model is named. The printed result says what was assumed.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds its
        own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    n_components : int or tuple of int, default=0
        The number of multiplicative terms; with three or more factors, the Tucker ranks.
    order : int or "auto", default="auto"
        The highest interaction order to fit. ``"auto"`` is every term where there are
        replicates. Otherwise it is one less than the number of factors if the cells present
        estimate nearly all of that model with two degrees of freedom to spare, and else 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    trends : dict, optional
        From factors with numeric levels to degrees, such as ``{"nitro": 2}``. Each term of such
        a factor is followed by its parts, keyed as ``("nitro (linear)",)``,
        ``("nitro (quadratic)",)`` and ``("nitro (remaining)",)``.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table. A weight of zero leaves the value out.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"`` asks,
        unless there is one factor or they are centre runs. An `Experiment` averages within blocks.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    n_resamples : int, optional
        The number of tables behind the null degrees of freedom. By default 20,000 for a small
        table, and fewer for a large one.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=0
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.
    ss_type : {"auto", 2, 3}, default="auto"
        Type II adjusts a term for all that do not contain it. Type III tests the equally weighted
        means that `adjusted_means` shows. ``"auto"`` is type III. It is type II if a cell is empty,
        has no events, or has under five rows and under a quarter of the mean count.
    equal_var : bool or "auto", default="auto"
        ``"auto"`` adds the error terms and slopes that the data show, and takes the errors from
        the data (the sandwich) where the design or the data call for it. False always takes them
        from there. True keeps the model as declared, with a caveat for what the data refute.

    Returns
    -------
    AnovaResult
        One row per source, with its sum of squares, df, F test and error.

    See Also
    --------
    Experiment : Names the blocks, covariates and weights.
    select_components : How many multiplicative terms to fit.
    adjusted_means : Compares the levels of a factor.

    Notes
    -----
    A term's sum of squares is that of the hypothesis that its row tests. Under a family it is the
    deviance, and the error is Pearson's dispersion, which for true counts is at least one.

    With random terms, a fixed term gets Wald's F under one linear mixed model, fitted by REML, with
    Satterthwaite's df. A variance may go negative there, so that a balanced design has the exact
    tests of its strata [1]_. Under a family the model is marginal: subjects and other random terms
    stay out of the fit, and give its errors.

    The sandwich is Bell and McCaffrey's (CR2), and a term gets Box's F with Huynh and Feldt's
    correction. It is taken if a term's cells differ in size by half or more and the larger have
    eight rows; if 20 or more subjects each have three or more treatments, or give counts; and if
    the data refute equal variances or sphericity. A cell of one or two rows takes the pooled
    variance. If sites with under five blocks differ in variance, each gets its own residual
    variance instead.

    A multiplicative term of ranks r costs ``sum(r * (q - r)) + prod(r)`` degrees of freedom,
    with q one less than the numbers of levels. It gets no F test, which would not hold its
    level [2]_. With replicates, the error comes from them, and the ``"remainder"`` of the
    interaction is tested against it [3]_. Without replicates, a table's effects are tested
    against what the terms leave, and an `Experiment`'s against the whole ``"interaction"``.

    References
    ----------
    .. [1] Milliken, G. A. and Johnson, D. E. (1989). Analysis of Messy Data, Volume 2:
       Nonreplicated Experiments. Van Nostrand Reinhold.
    .. [2] Mandel, J. (1971). "A new analysis of variance model for non-additive data".
       Technometrics 13(1), 1-18.
    .. [3] Piepho, H.-P. (1995). "Robustness of statistical tests for multiplicative terms in
       the additive main effects and multiplicative interaction model for cultivar trials".
       Theoretical and Applied Genetics 90, 438-443.

    Examples
    --------
    >>> from skadditive import anova, datasets
    >>> result = anova(datasets.load_gold_fillings().table / 100, n_components=1)
    >>> round(result.error_variance, 4), result.df_error
    (0.6201, 45)
    """
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(
        X,
        y,
        EXPERIMENT,
        replicates=replicates,
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
    )
    if terms is None and order == "auto" and is_blend(data.design.codes, data.design.levels):
        raise ValueError(
            "Some factors add up to a constant, as the parts of a mixture do, so none can change "
            "while the others stay. Use response_surface. To fit them as classes, pass order=1."
        )
    fit = for_terms(fit_experiment(data, order, terms, equal_var, ss_type), n_components, equal_var)
    analysis = analyse_variance(fit, n_components, trends, pools_interaction=data.is_experiment)
    warn_each(analysis.gaps, UntestableWarning)
    warn_each(fit.doubts)

    result, model = analysis.table, fit.model
    if n_components and model.is_complete_top_order and data.family is NORMAL:
        ranks = multiplicative_ranks(model, n_components)[1]
        if ranks and not np.isnan(list(result.pvalue.values())).all():
            return replace(result, null_df=null_degrees(model, ranks, runner, n_resamples))
    return result


def partition_contrast(
    X: Any,
    y: Any = None,
    *,
    factor: Hashable,
    contrast: Any,
    table_shape: tuple[int, ...] | None = None,
) -> AnovaResult:
    """Show how much of a factor's effect and interactions one contrast carries.

    In an `Experiment` with replicates, weights, covariates or random terms, or whose blocks show
    unequal variances, each part has the error that `anova` gives its term. Otherwise, and for a
    part that has no term, the error is the rest of the highest interaction. The tests hold their
    level only for a contrast that was chosen before seeing the data.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A complete table with one axis per factor; with `y`, in long format. An `Experiment`
        with replicates need not be complete.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    factor : str or int
        The factor's name or position.
    contrast : array-like or dict
        One weight per level, summing to zero: in the order of `to_table`, or by level.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.

    Returns
    -------
    AnovaResult
        With the sources ``("contrast",)``, ``("contrast", other factors...)`` and
        ``"residual"``.

    See Also
    --------
    anova : The whole analysis, and polynomial trends.
    MeansResult.contrast : A planned contrast under an experiment's own errors.

    Notes
    -----
    With the weights c at length one, the table ``sum(c[i] * Y[i])`` is split into its mean,
    effects and interactions, which are the contrast's parts of the factor's terms [1]_.

    References
    ----------
    .. [1] Marasinghe, M. G. and Boik, R. J. (1993). "A three-degree of freedom test of
       additivity in three-way classifications". Computational Statistics and Data Analysis
       16(1), 47-61.

    Examples
    --------
    >>> from skadditive import datasets, partition_contrast
    >>> table = datasets.load_gold_fillings().table / 100
    >>> result = partition_contrast(table, factor=1, contrast=[0.5, 0.5, -1])
    >>> round(result.sum_of_squares["contrast", 0, 2], 3)
    43.124
    """
    if isinstance(X, Experiment) and _has_own_errors(fit := fit_experiment(read(X, y, EXPERIMENT))):
        return _under_own_errors(fit, factor, contrast)
    data = read(X, y, table_shape=table_shape)
    data, has_strata = cell_means(data), bool(data.design.conditions) or data.design.has_replicates
    design = data.design
    if design.ndim < 2:
        raise ValueError(
            "partition_contrast needs two factors with two or more levels each. For one factor "
            f"with replicates, use {_planned(y, design.factors[0], contrast)}."
        )
    design.check_complete("partition_contrast")
    axis = design.axis_of(factor)
    weights = read_contrast(contrast, design.levels[axis].tolist())
    weights = (weights - weights.mean()) / magnitude(weights)
    weights /= np.linalg.norm(weights)
    batch = Batch.observe(build_model(design, design.ndim - 1), data.values, data.resolution)
    values = (batch.fitted + batch.residuals).reshape(design.shape)
    along = np.tensordot(weights, values, (0, axis))
    others = [a for a in range(design.ndim) if a != axis]
    lines = []
    for part in subsets(range(along.ndim)):
        squares = float(np.mean(table_effect(along[None], part) ** 2)) * along.size
        source = ("contrast", *design.name(tuple(others[i] for i in part)))
        lines.append(Line(source, squares, prod(along.shape[i] - 1 for i in part)))
    assert lines[-1].df is not None
    error = max(float(batch.sum_of_squares[0]) - lines[-1].squares, 0)
    df, rounding = batch.model.df - lines[-1].df, design.size * batch.rounding[0, 0] ** 2
    if not df or error <= rounding:
        warn(Finding("contrast leaves no error"), UntestableWarning)
    result = tabulate([*lines, Line(RESIDUAL, error, df)], lambda s: batch.in_units(s, 2), rounding)
    return replace(result, _notes=findings({"contrast of cell means": has_strata}))


def _has_own_errors(fit: ExperimentFit) -> bool:
    """Tell whether an experiment is more than a table whose cells have one variance."""
    conditions = fit.design.conditions
    is_declared = conditions.weights is not None or conditions.covariates or fit.random
    # Without blocks, the very interaction that is looked for makes some levels look noisy.
    is_refuted = fit.has_sandwich and conditions.block_terms
    return bool(has_own_error(fit.data) or is_declared or is_refuted)


def _under_own_errors(fit: ExperimentFit, factor: Hashable, contrast: Any) -> AnovaResult:
    """Test what the contrast adds to all the other contrasts, in each fixed term of its factor."""
    design, tests = fit.design, Lines(fit)
    axis = design.axis_of(factor)
    weights = read_contrast(contrast, design.levels[axis].tolist())
    weights = weights / magnitude(weights)
    columns = [*linalg.null_space([np.ones_like(weights), weights]).T, weights]
    lines = []
    for source in (s for s in fit.fixed if s.axes and axis in s.axes):
        others = design.name(tuple(a for a in source.axes or () if a != axis))
        slopes = [
            design.groups_of(others)._replace(regressor=c[design.codes[axis]]) for c in columns
        ]
        lines.append(tests.line(source, slopes[:-1], slopes)._replace(source=("contrast", *others)))
    if not lines:
        raise ValueError(f"{factor!r} is random, and a contrast compares fixed levels.")
    errors = tests.as_errors({name for line in lines for name in line.multiples})
    if design.ndim > 1 and not has_own_error(fit.data):
        lines.append(_part_of_residual(fit, axis, weights))
    result = tabulate([*lines, *errors], lambda s: s * fit.unit**2)
    is_of_margins = tests.unbalanced - tests.of_means and fit.weighs_margins
    notes = [*fit.allowances, *findings({"contrast of type II": is_of_margins})]
    return replace(result, _notes=notes, errors=fit.errors, caveats=tuple(map(str, fit.caveats)))


def _part_of_residual(fit: ExperimentFit, axis: int, weights: Array) -> Line:
    """Test the contrast's part of the highest interaction against the rest of the residual."""
    design = fit.design
    others = design.factors[:axis] + design.factors[axis + 1 :]
    slopes = design.groups_of(others)._replace(regressor=weights[design.codes[axis]])
    whole, rest = (fit.squares.left_by(fit.sources.all, more) for more in ([], [slopes]))
    gain = compare(whole, rest)
    test = test_ratio(gain, [(rest.deviance / max(rest.df, 1), rest.df, 1)])
    return Line(("contrast", *others), *gain, test=test)


def _planned(y: Any, factor: Hashable, contrast: Any) -> str:
    data = "X" if y is None else "X, y"
    weights = dict(contrast) if hasattr(contrast, "keys") else np.asarray(contrast).tolist()
    return code(f"adjusted_means({data}, factor={factor!r}).contrast({weights!r})")
