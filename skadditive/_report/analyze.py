"""The one call, and the report that it returns."""

import textwrap
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from skadditive._additivity.hypothesis import NonadditivityResult
from skadditive._additivity.interaction.box_cox import BoxCoxResult
from skadditive._additivity.suspects import gross_outliers
from skadditive._arguments import (
    check_alpha,
    check_count,
    check_flag,
    check_reachable,
    check_switch,
)
from skadditive._data.design import Observations
from skadditive._data.plans import surface_kind
from skadditive._data.roles import with_nesting_as_blocks
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import check_random, sampled_axes
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.variances import VarianceComponentsResult
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._factorials.surface import fit_surface
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._findings import Finding, UntestableWarning, warn_each
from skadditive._input.reader import read
from skadditive._input.records import REPORT
from skadditive._linear.additive.model import build_model
from skadditive._report import page
from skadditive._report.analysis.plan import Effort, Request
from skadditive._report.analysis.steps import Study, analyse, analyse_surface
from skadditive._report.panels import Panel, choose_panels
from skadditive._report.prose.sections import write_sections
from skadditive._report.prose.wording import Section
from skadditive._resampling.runner import Runner
from skadditive._results import plain_table, wrap
from skadditive._typing import Order, Seed, Term, Terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `analyze` found.

    Print it, show it in a notebook, or save `to_html()`. A report that was pickled before version
    0.3.0 keeps its text and numbers, but not its figures.

    Attributes
    ----------
    pvalue : float
        That of `nonadditivity_test` with its defaults. NaN if there is nothing to test.
    robust_pvalue : float
        The same, unless `pvalue` is that of an F test against replicates: then NaN.
    cause : str
        ``"none"``, ``"outlier"``, ``"scale"``, ``"variance"`` or ``"interaction"``;
        ``"curvature"`` if centre runs show it; ``"untestable"`` if the design leaves no degrees
        of freedom. An outlier and unequal variances are named only where no interaction is found.
        In a replicated experiment, a lower interaction counts too.
    cell : dict or None
        For an outlier, its level of each factor.
    power : float or None
        For a matter of scale, the Box-Cox estimate.
    factor : str, int or None
        For unequal variance, the factor of the noisiest level.
    level : object
        That level, or None.
    n_components : int
        For an interaction, the number of multiplicative terms; otherwise 0.
    test : NonadditivityResult
        The test behind `pvalue`.
    anova : AnovaResult
        Without the outlier, on the advised scale, or with the multiplicative terms.
        Beside random terms, its error variance is that of `variance_components`.
    box_cox : BoxCoxResult or None
        For a matter of scale, the profile of the model that needs it. That may be the main effects
        alone, which ``box_cox(X, order=1)`` profiles too.
    factorial : FactorialResult or None
        For a two-level design, its effects.
    means : dict
        From a term, such as ``("variety",)``, to its `MeansResult`: always for the ranked factor,
        and for up to two more whose effects can be read alone. On the scale of `anova`.
    variance_components : VarianceComponentsResult or None
        If there are random terms.

    See Also
    --------
    analyze : Makes this report.

    Examples
    --------
    >>> from skadditive import analyze, datasets
    >>> report = analyze(datasets.load_gold_fillings().labelled_table)
    >>> report.cause, round(report.power)
    ('scale', 2)
    """

    pvalue: float
    cause: str
    cell: dict[Hashable, Any] | None
    power: float | None
    factor: Hashable | None
    level: Any
    n_components: int
    test: NonadditivityResult
    anova: AnovaResult
    box_cox: BoxCoxResult | None
    factorial: FactorialResult | None
    robust_pvalue: float
    _sections: Sequence[Section] = field(repr=False)
    _panels: Sequence[Panel] = field(repr=False)
    means: dict[Term, MeansResult] = field(default_factory=dict)
    variance_components: VarianceComponentsResult | None = None

    @classmethod
    def _from_study(cls, found: Study, sections: Sequence[Section]) -> "Report":
        cause, design = found.diagnosis.cause, found.diagnosis.data.design
        noisy = cause.noisy
        return cls(
            found.diagnosis.test.pvalue,
            cause.name,
            design.cell_of(cause.outlier.observation) if cause.outlier else None,
            cause.profile.power if cause.profile else None,
            design.factors[noisy.axis] if noisy else None,
            design.levels[noisy.axis].tolist()[noisy.level] if noisy else None,
            found.diagnosis.n_components if cause.name == "interaction" else 0,
            found.diagnosis.test,
            found.effects.table,
            cause.profile,
            found.diagnosis.factorial,
            found.diagnosis.test.pvalue if found.diagnosis.test.df is None else float("nan"),
            sections,
            choose_panels(found),
            found.effects.means,
            found.effects.components,
        )

    @property
    def error_variance(self) -> float:
        """The error variance of `anova`."""
        return self.anova.error_variance

    def to_frame(self) -> Any:
        """Return the members of the omnibus test as a data frame.

        Returns
        -------
        pandas.DataFrame
            One row per member; for an F test, its one row.
        """
        return self.test.to_frame()

    def __repr__(self) -> str:
        blocks = []
        for section in self._sections:
            lines = [wrap(f"{section.title}. {section.text}")]
            lines += [textwrap.indent(plain_table(section.rows), "  ")] if section.rows else []
            lines += [wrap(point, "- ") for point in section.points]
            blocks.append("\n".join(lines))
        return "\n\n".join(blocks)

    def to_html(self) -> str:
        """Write the report as one self-contained page.

        Returns
        -------
        str
            The page; with figures, if matplotlib is installed.
        """
        return page.document(self._repr_html_())

    def _repr_html_(self) -> str:
        try:
            from skadditive._report.figures import images
        except ImportError:
            return page.fragment(self._sections, None)
        return page.fragment(self._sections, images(self._panels))

    def plot(self) -> "Figure":
        """Draw the answer, and the plots that bear on the cause, in one figure.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from skadditive._report.figures import overview

        return overview(self._panels)


def analyze(
    X: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    order: Order = "auto",
    terms: Terms = None,
    family: str = "normal",
    sample_weight: Any = None,
    max_components: int | None = None,
    replicates: str = "auto",
    table_shape: tuple[int, ...] | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
    greater_is_better: bool = True,
    equal_var: bool | str = "auto",
) -> Report:
    """Analyse any design: which level is best, whether the factors interact, and why.

    The report opens with the answer, in the response's units: the best level and its lead, the
    shape of a dose's response, the rates of growth, the stage at which the variance lies, or the
    best settings of a model. A table without replicates gets its interaction and the cause first.
    Where the report cannot know something, such as whether a column marks blocks, it says what it
    assumed.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds its
        own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    alpha : float, default=0.05
        The significance level.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table. A weight of zero leaves the value out.
    max_components : int, optional
        The most multiplicative terms to look for. Each costs time in a large table.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"`` asks,
        unless there is one factor or they are centre runs. An `Experiment` averages within blocks.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    n_resamples : int, optional
        The number of null draws. By default they stop once the decision is clear.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=0
        Seeds the random draws.
    verbose : int, default=0
        If positive, name each step and show progress bars. Work that has taken five seconds
        names its steps in any case.
    greater_is_better : bool, default=True
        Whether the best level has the largest response, or the smallest.
    equal_var : bool or "auto", default="auto"
        ``"auto"`` adds the error terms and slopes that the data show, and takes the errors from
        the data (the sandwich) where the design or the data call for it. False always takes them
        from there. True keeps the model as declared, with a caveat for what the data refute.

    Returns
    -------
    Report
        Print it, show it in a notebook, or save it as a page.

    See Also
    --------
    Experiment : Names the blocks, covariates and weights.
    nonadditivity_test : One test, with every option.
    anova : The table of effects alone.
    adjusted_means : Compares all the levels of a factor.

    Notes
    -----
    The ranked factor is an `Experiment`'s first that is not named like a site or a subject. The
    effects, their errors and their means are those of `anova` and `adjusted_means`.

    The p-value is that of `nonadditivity_test`. If it is significant, the cause is ``"scale"``
    where a power, or the scale of counts or proportions, makes the table additive, and otherwise
    ``"interaction"``. If it is not, but a plain test would reject, the report names the scale, the
    ``"outlier"`` or the unequal ``"variance"`` that explains that. A power under which the main
    effects clearly fit better is named in either case. A replicate far beyond all others is
    left out from the start, and the report says so. A code such as -9999 is refused.

    This is a heuristic, built on the tests in [1]_. Without replicates, an interaction confined
    to a few cells or levels cannot be told from outliers or unequal variances.

    References
    ----------
    .. [1] Milliken, G. A. and Johnson, D. E. (1989). Analysis of Messy Data, Volume 2:
       Nonreplicated Experiments. Van Nostrand Reinhold.

    Examples
    --------
    >>> from skadditive import analyze, datasets
    >>> report = analyze(datasets.load_see_interaction().table)
    >>> report.cause, report.n_components
    ('interaction', 1)
    """
    alpha, runner = check_alpha(alpha), Runner.create(random_state, n_jobs, verbose)
    if n_resamples is not None:
        check_reachable(alpha, n_resamples)
    if max_components is not None:
        check_count("max_components", max_components, minimum=0)
    data = read(
        X,
        y,
        REPORT,
        replicates=replicates,
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
    )
    check_random(data)
    notes: list[Finding] = []
    if terms is None:
        data, notes = with_nesting_as_blocks(data)
    passed = {
        "order": order,
        "terms": terms,
        "family": family,
        "replicates": replicates,
        "table_shape": table_shape,
    }
    defaults = analyze.__kwdefaults__ or {}
    arguments = {name: repr(value) for name, value in passed.items() if value != defaults[name]}
    arguments |= {} if sample_weight is None else {"sample_weight": "sample_weight"}
    check_flag("greater_is_better", greater_is_better)
    check_switch("equal_var", equal_var)
    request = Request(alpha, greater_is_better, order, terms, arguments, y is not None, equal_var)

    is_plain = not set(arguments) - {"replicates"}
    if is_plain and (surface := _surface(X, y, data, request)):
        found = analyse_surface(data, surface, request)
    else:
        found = analyse(data, request, Effort(runner, n_resamples, max_components))
    found = replace(found, notes=tuple(notes))
    if found.surface is None:
        warn_each(found.effects.analysis.gaps, UntestableWarning)
    return Report._from_study(found, write_sections(found))


def _surface(X: Any, y: Any, data: Observations, request: Request) -> SurfaceResult | None:
    """Fit the surface of a design that was made for one."""
    design = data.design
    has_repeats = bool(data.n_averaged_cells or design.has_replicates)
    kind = surface_kind(design, has_repeats)
    if not kind or design.conditions.overlap or sampled_axes(design):
        return None
    if gross_outliers(data, build_model(design)):
        return None
    # The parts of a mixture say nothing as classes, so any degree is better than a table.
    for degree in (2, 1) if kind == "mixture" else (2,):
        with suppress(ValueError):  # too few settings for it
            return fit_surface(X, y, degree, request.alpha, request.equal_var)
    return None
