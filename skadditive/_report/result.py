"""The report that `analyze` returns."""

import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from skadditive._additivity.hypothesis import NonadditivityResult
from skadditive._additivity.interaction.box_cox import BoxCoxResult
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.variances import VarianceComponentsResult
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._report import page
from skadditive._report.analysis.findings import Findings
from skadditive._report.panels import Panel, choose_panels
from skadditive._report.prose.wording import Section
from skadditive._results import plain_table, wrap
from skadditive._typing import Term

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
        Of type III; without the outlier, on the advised scale, or with the multiplicative terms.
        Beside random terms, its error variance is that of `variance_components`.
    box_cox : BoxCoxResult or None
        For a matter of scale, the profile.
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
    def _from_findings(cls, found: Findings, sections: Sequence[Section]) -> "Report":
        cause, design = found.diagnosis.cause, found.diagnosis.data.design
        noisy = cause.noisy
        return cls(
            found.diagnosis.test.pvalue,
            cause.name,
            design.cell_of(cause.outlier.observation) if cause.outlier else None,
            cause.profile.power if cause.profile else None,
            design.factors[noisy.axis] if noisy else None,
            design.levels[noisy.axis].tolist()[noisy.level] if noisy else None,
            found.diagnosis.n_components * (cause.name == "interaction"),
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
