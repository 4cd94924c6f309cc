"""The analysis of variance as a result, and the F tests that fill it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from skadditive._linear.inference.hypotheses import Gain, WaldTest, test_ratio
from skadditive._results import Row, Tabular, format_value, source_label

RESIDUAL = "residual"


@dataclass(frozen=True, eq=False)
class AnovaResult(Tabular):
    """An analysis of variance, as `anova` returns it.

    Each column is a dict by source. A source is a term, as a tuple of names, or a word such
    as ``"multiplicative"``, ``"axis 1"``, ``"remainder"`` or ``"residual"``. Printing the
    result also shows what it assumes.

    Attributes
    ----------
    sum_of_squares : dict
        Under a family, deviances. A block term's row holds what the treatments leave of
        its stratum.
    df : dict
        Degrees of freedom. For multiplicative terms, the count of free parameters.
    statistic : dict
        The F ratio of each tested source; NaN if its error has no degrees of freedom.
    pvalue : dict
        The p-value of each F ratio.
    error_variance : float
        The residual mean square at unit weight. Under a family, Pearson's dispersion.
    df_error : int
        Its degrees of freedom.
    null_df : dict
        The sum of squares that a multiplicative term takes from unit noise, on average
        (Mandel, See), also for the ``"largest core"`` entry. Only for a complete table
        under the top-order model.
    error_source : dict
        From each tested source to the source of its denominator; of several, the largest.
    df_denominator : dict
        The degrees of freedom of each F ratio's denominator; Satterthwaite's if it draws on
        several variances.
    partial_eta_squared : dict
        Each tested source's effect size, ``F * df / (F * df + df_denominator)``. Under the
        sandwich, its share of its own and its error's sums of squares.
    epsilon : dict
        Greenhouse and Geisser's measure of sphericity, for each term whose levels are all
        measured on the same subjects, blocks or sites. One means that no correction is needed.
    corrected_pvalue : dict
        The p-values of those terms, with both df multiplied by `epsilon`.
    df_numerator : dict
        The numerator's degrees of freedom of each F ratio. They are `df`, or fewer where the errors
        come from the data.
    caveats : tuple of str
        What the data refute of a model that was kept as declared.
    errors : {"model", "sandwich", "sites"}
        Whether the errors of the fixed terms come from the model's variances, from the scatter of
        independent units, or from a residual variance for each site.

    See Also
    --------
    anova : Makes this result.

    Examples
    --------
    >>> from skadditive import anova, datasets
    >>> result = anova(datasets.load_sorghum().labelled_table)
    >>> result.df["humidity",], result.error_source["humidity",]
    (3, 'residual')
    """

    sum_of_squares: dict[Hashable, float]
    df: dict[Hashable, int]
    statistic: dict[Hashable, float]
    pvalue: dict[Hashable, float]
    error_variance: float
    df_error: int
    null_df: dict[Hashable, float] = field(default_factory=dict)
    error_source: dict[Hashable, Hashable] = field(default_factory=dict)
    _notes: Sequence[str] = field(default=(), repr=False)
    _family: str = field(default="normal", repr=False)
    df_denominator: dict[Hashable, float] = field(default_factory=dict)
    epsilon: dict[Hashable, float] = field(default_factory=dict)
    corrected_pvalue: dict[Hashable, float] = field(default_factory=dict)
    _denominators: dict[Hashable, str] = field(default_factory=dict, repr=False)
    df_numerator: dict[Hashable, float] = field(default_factory=dict, repr=False)
    caveats: tuple[str, ...] = field(default=(), repr=False)
    errors: str = "model"
    _unprinted: tuple[Hashable, ...] = field(default=(), repr=False)
    _sizes_by_df: bool = field(default=False, repr=False)  # under any errors, in an old file

    @property
    def partial_eta_squared(self) -> dict[Hashable, float]:
        """Each tested source's effect size: its share of what it and its error explain."""
        # The df of other errors measure precision, and not the size of the error.
        if self.errors != "model" and not self._sizes_by_df:
            squares = self.sum_of_squares
            totals = {s: squares[s] + squares[error] for s, error in self.error_source.items()}
            return {s: squares[s] / total if total else np.nan for s, total in totals.items()}
        gains = {
            source: ratio * self.df_numerator[source] for source, ratio in self.statistic.items()
        }
        return {s: v / (v + self.df_denominator[s]) if v >= 0 else v for s, v in gains.items()}

    @property
    def core_ratios(self) -> dict[Hashable, float]:
        """See's ratio of each core entry's mean square to the residual's, both on their `null_df`.

        It is no F statistic: beside a real term, an entry of noise often has a ratio of 3.
        """
        entries = [s for s in self.sum_of_squares if s in self.null_df and "core " in str(s)]
        rest = self._mean_square(RESIDUAL, self.null_df) if entries else np.nan
        return {s: self._mean_square(s, self.null_df) / (rest or np.nan) for s in entries}

    def _mean_square(self, source: Hashable, df: Mapping[Hashable, float]) -> float:
        return self.sum_of_squares[source] / (df.get(source) or np.nan)

    def _heading(self) -> str:
        variance = format_value(self.error_variance) or "unknown"
        if self._family != "normal":
            return (
                f"Analysis of deviance ({self._family}): dispersion {variance} on "
                f"{self.df_error} df"
            )
        return f"Analysis of variance: error variance {variance} on {self.df_error} df"

    def _rows(self) -> Sequence[Row]:
        has_strata = any(error != RESIDUAL for error in self.error_source.values())
        has_own_df = any(
            df != self.df.get(self.error_source.get(source, RESIDUAL)) and not np.isnan(df)
            for source, df in self.df_denominator.items()
        )
        ratios = self.core_ratios
        has_fewer = any(df < self.df[source] for source, df in self.df_numerator.items())
        return [
            {
                "source": source_label(source),
                "df": self.df.get(source, np.nan),
                **({"null_df": self.null_df.get(source, np.nan)} if self.null_df else {}),
                "sum_of_squares": squares,
                "mean_square": self._mean_square(
                    source, self.null_df if source in ratios else self.df
                ),
                **({"ratio": ratios.get(source, np.nan)} if ratios else {}),
                "F": self.statistic.get(source, np.nan),
                "pvalue": self.pvalue.get(source, np.nan),
                **({"df_F": self.df_numerator.get(source, np.nan)} if has_fewer else {}),
                **({"df_error": self.df_denominator.get(source, np.nan)} if has_own_df else {}),
                **({"error": self._error_label(source)} if has_strata else {}),
            }
            for source, squares in self.sum_of_squares.items()
        ]

    def _error_label(self, source: Hashable) -> str:
        return self._denominators.get(source) or source_label(self.error_source.get(source, ""))

    def _printed_rows(self) -> Sequence[Row]:
        """Leave out empty interactions."""
        names = {"sum_of_squares": "deviance", "mean_square": "mean_deviance"}
        return [
            {names.get(key, key) if self._family != "normal" else key: v for key, v in row.items()}
            for source, row in zip(self.sum_of_squares, self._rows(), strict=True)
            if source not in self._unprinted
            and not (isinstance(source, tuple) and source[1:] and row["df"] == 0)
        ]


class Line(NamedTuple):
    """A source's sum of squares, and the source that it is tested against, if any."""

    source: Hashable
    squares: float
    df: int | None
    error: Hashable | None = RESIDUAL
    multiples: Mapping[Hashable, int] = MappingProxyType({})  # if several errors add up to it
    test: WaldTest | None = None  # in place of a ratio of mean squares
    pearson: float | None = None  # stands in for `squares` where this line is an error

    @property
    def error_squares(self) -> float:
        return self.squares if self.pearson is None else self.pearson

    def against(self, name: Hashable) -> "Line":
        """Call the residual by another name."""
        multiples = {name if key == RESIDUAL else key: m for key, m in self.multiples.items()}
        return self._replace(
            error=name if self.error == RESIDUAL else self.error, multiples=multiples
        )


def tabulate(
    lines: Sequence[Line], in_units: Callable[[float], float] = float, rounding: float = 0.0
) -> AnovaResult:
    """Test each line against its error. One of them is the residual.

    A sum of squares within `rounding` is no error to test against.
    """
    by_source = {line.source: line for line in lines}
    tested = [line for line in lines if line.error is not None and line.source != RESIDUAL]
    tests = {line.source: _test(line, by_source, rounding) for line in tested}
    residual = by_source[RESIDUAL]
    return AnovaResult(
        {line.source: in_units(line.squares) for line in lines},
        {line.source: line.df for line in lines if line.df is not None},
        {source: test.statistic for source, test in tests.items()},
        {source: test.pvalue for source, test in tests.items()},
        in_units(_mean_square(residual)),
        residual.df or 0,
        error_source={line.source: line.error for line in tested},
        df_numerator={source: test.df for source, test in tests.items()},
        df_denominator={source: test.df_denominator for source, test in tests.items()},
        _denominators={line.source: _sum_label(line.multiples) for line in tested},
    )


def _mean_square(line: Line) -> float:
    return line.error_squares / line.df if line.df else np.nan


def _test(line: Line, lines: Mapping[Hashable, Line], rounding: float) -> WaldTest:
    df, error = line.df or 0, lines[line.error]
    if error.error_squares <= rounding and (error.df or line.test is None):
        return WaldTest(np.nan, df, np.nan, np.nan)
    if line.test is not None:
        return line.test
    parts = [(lines[source], m) for source, m in line.multiples.items() if m]
    errors = [(_mean_square(e), e.df or 0, m) for e, m in (parts if parts[1:] else [(error, 1)])]
    return test_ratio(Gain(line.squares, df), errors)


def _sum_label(multiples: Mapping[Hashable, int]) -> str:
    """Write a sum of several mean squares; nothing for a single one."""
    parts = [
        f"{'+' if m > 0 else '-'} {f'{abs(m)} ' if abs(m) > 1 else ''}{source_label(source)}"
        for source, m in multiples.items()
        if m
    ]
    return " ".join(parts).removeprefix("+ ") if parts[1:] else ""
