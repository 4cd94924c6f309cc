"""The one call: test, find the cause, fit, and put it into words."""

from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._analysis.experiments.anova import anova_table
from skadditive._analysis.factorials.factorial import FactorialResult, lenth_tests
from skadditive._analysis.interaction.cause import Cause, find_cause
from skadditive._analysis.interaction.components import count_components
from skadditive._arguments import check_alpha, check_reachable
from skadditive._design.design import Observations
from skadditive._design.model import build_model
from skadditive._design.reader import read
from skadditive._inference.blocks import Runner
from skadditive._inference.hypothesis import lack_of_freedom, run_test
from skadditive._report import sentences
from skadditive._report.report import Report, Section
from skadditive._typing import Order, Seed, Terms

# By default the test gets this many simulated numbers, within these counts of tables.
_SIMULATED_NUMBERS, _TABLES = 5_000_000, (1000, 10_000)
_SIDE_RESAMPLES = 999


def analyze(
    X: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    order: Order = "auto",
    terms: Terms = None,
    replicates: str = "average",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> Report:
    """Test any design for interaction, and say what is behind it and what to do next.

    The p-value is the omnibus test's. The cause is a heuristic, asked in this order:
    none, one outlier, the scale of the response, one noisy level, interaction.

    Parameters
    ----------
    X, y
        A table, or records and their response, as in `nonadditivity_test`.
    alpha : float, default=0.05
        The significance level.
    order, terms, replicates, table_shape
        As in `nonadditivity_test`.
    n_resamples : int, optional
        The number of null draws. By default 9,999, falling to 999 for a large table.
    n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    Report

    Examples
    --------
    >>> from skadditive import analyze, datasets
    >>> report = analyze(datasets.load_see_interaction().table)
    >>> report.cause, report.n_components
    ('interaction', 1)
    """
    alpha, runner = check_alpha(alpha), Runner.create(random_state, n_jobs, verbose)
    data = read(X, y, replicates=replicates, table_shape=table_shape)
    design = data.design
    model = build_model(design, order, terms)
    if n_resamples is None:
        n_resamples = max(
            int(np.clip(_SIMULATED_NUMBERS // design.size, *_TABLES)) - 1, int(5 / alpha)
        )
    check_reachable(alpha, n_resamples)
    test = run_test(data, model, runner, "omnibus", n_resamples=n_resamples)

    cause, n_components = Cause("untestable" if lack_of_freedom(model) else "none"), 0
    if test.pvalue <= alpha:
        cause = find_cause(data, model, alpha, runner.branch(1))
    factorial = _two_level_effects(data, alpha, runner.branch(4))
    is_multiplicative = not factorial and "likelihood_ratio" in test.details.get("members", ())
    if cause.name == "interaction" and is_multiplicative:
        found = count_components(data, model, alpha, _SIDE_RESAMPLES, runner.branch(2))
        n_components = found.n_components
    mended, scope = _mend(data, cause)
    mended_model = (
        model if mended.design is design else build_model(mended.design, terms=model.named_terms)
    )
    table = anova_table(mended, mended_model, n_components, runner.branch(3), _SIDE_RESAMPLES)

    explanation, advice = sentences.describe_cause(cause, data, n_components)
    if test.pvalue > alpha:
        advice = sentences.advise_on_additive_fit(table, alpha)
    sections = [
        Section("Design", sentences.describe_design(data, model)),
        Section(
            "Test",
            sentences.describe_verdict(test, model, alpha),
            test._rows() if "members" in test.details else (),
        ),
        Section(f"Likely cause: {cause.name}", explanation),
        Section(
            f"Analysis of variance{scope}",
            sentences.describe_error(table.error_variance, table.df_error),
            [row for row in table._rows() if not np.isnan(row["df"])],
        ),
        Section("What next", points=advice + sentences.describe_extras(data, factorial)),
    ]
    return Report(
        test.pvalue,
        cause.name,
        None if cause.observation is None else design.cell_of(cause.observation),
        cause.profile.power if cause.profile else None,
        cause.factor,
        cause.level,
        n_components,
        test,
        table,
        cause.profile,
        factorial,
        [section for section in sections if section.text or section.points],
        data,
    )


def _mend(data: Observations, cause: Cause) -> tuple[Observations, str]:
    """Take the cause out of the data where that can be done, and say how."""
    if cause.observation is not None:
        return data.without(cause.observation), ", without the outlier"
    if cause.profile is None:
        return data, ""
    power = cause.advised_power
    with np.errstate(over="ignore", under="ignore"):
        values = data.values**power if power else np.log(data.values)
    scope = f" of {sentences.power_name(power)} of the response"
    if not np.isfinite(values).all() or (power and values.min() < 1e-300):
        values, scope = (data.values / data.y.max()) ** power, f"{scope} over its maximum"
    return replace(data, values=values), scope


def _two_level_effects(data: Observations, alpha: float, runner: Runner) -> FactorialResult | None:
    if max(data.design.shape) > 2 or data.design.has_replicates or data.design.size < 8:
        return None
    try:
        return lenth_tests(data, [], alpha, runner, 9999)
    except ValueError:  # not orthogonal, so the omnibus test is all there is
        return None
