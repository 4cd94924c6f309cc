"""Comparisons and contrasts of adjusted means: their weights, results and letters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from string import ascii_letters
from typing import Any

import numpy as np

from skadditive._input.columns import as_array, to_numbers
from skadditive._results import Row, Tabular, format_value, level_label, p_is, quote
from skadditive._typing import Array

NOT_ESTIMABLE = "the design does not link the levels, or the model needs a cell that is missing"
NO_ERROR = "no degrees of freedom are left for its error"


def read_contrast(contrast: Any, levels: list[Any]) -> Array:
    """Return one weight for each level, from a dict by level or a sequence in their order."""
    if hasattr(contrast, "keys"):
        if unknown := [level for level in dict(contrast) if level not in levels]:
            raise ValueError(
                f"contrast names {quote(unknown)}, but the levels are {quote(levels)}."
            )
        contrast = [contrast.get(level, 0) for level in levels]
    weights = to_numbers(as_array(contrast), "contrast").astype(float)
    if weights.shape != (len(levels),) or np.isnan(weights).any() or not weights.any():
        raise ValueError(
            f"contrast needs {len(levels)} weights, not all zero, one for each of the levels "
            f"{quote(levels)}; got {contrast!r}."
        )
    if abs(weights.sum()) > 1e-7 * np.abs(weights).sum():
        raise ValueError(
            f"contrast must sum to zero, but sums to {weights.sum():g}. Subtract its mean, or "
            "write thirds and the like in full."
        )
    return weights


@dataclass(frozen=True, eq=False)
class Comparison(Tabular):
    """The difference between two adjusted means.

    `MeansResult.compare` returns one, and `MeansResult.comparisons` all of them.

    Attributes
    ----------
    first : object
        The level whose mean comes first.
    second : object
        The level whose mean is subtracted.
    difference : float
        On the response's own scale. NaN if it cannot be estimated.
    standard_error : float
        Under the experiment's mixed model.
    df : float
        Its degrees of freedom; Satterthwaite's if it draws on several variances.
    pvalue : float
        Tukey's, which allows for all pairs of levels; with a control, Dunnett's.
    reason : str
        Why a field is NaN; empty if none is.

    See Also
    --------
    adjusted_means : Makes the means.

    Examples
    --------
    >>> from skadditive import adjusted_means, datasets
    >>> means = adjusted_means(datasets.load_sorghum().labelled_table, factor="humidity")
    >>> round(means.compare(80, 60).difference, 2)
    8.66
    """

    first: Any
    second: Any
    difference: float
    standard_error: float
    df: float
    pvalue: float
    reason: str = ""
    _test: str = field(default="Tukey", repr=False)

    def _heading(self) -> str:
        pair = f"{level_label(self.first)} - {level_label(self.second)}"
        if np.isnan(self.difference):
            return f"{pair} cannot be estimated: {self.reason}"
        if self.reason:
            return f"{pair} = {format_value(self.difference)}, but {self.reason}"
        return (
            f"{pair} = {format_value(self.difference)}, standard error "
            f"{format_value(self.standard_error)} on {self.df:.4g} df, "
            f"{self._test}'s {p_is(self.pvalue, 3)}"
        )

    def _rows(self) -> Sequence[Row]:
        return [{f.name: getattr(self, f.name) for f in fields(self) if f.name != "_test"}]

    def _printed_rows(self) -> Sequence[Row]:
        return ()


@dataclass(frozen=True, eq=False)
class PlannedContrast(Tabular):
    """A weighted sum of adjusted means, as `MeansResult.contrast` describes it."""

    estimate: float
    standard_error: float
    df: float
    interval: tuple[float, float]
    pvalue: float
    _alpha: float = field(default=0.05, repr=False)
    _scale: str = field(default="", repr=False)  # of a family's link

    def _heading(self) -> str:
        if np.isnan(self.estimate):
            return f"The contrast cannot be estimated: {NOT_ESTIMABLE}"
        scale = f" on the {self._scale} scale" if self._scale else ""
        text = f"Contrast{scale} = {format_value(self.estimate)}"
        if np.isnan(self.pvalue):
            return f"{text}, but {NO_ERROR}"
        low, high = map(format_value, self.interval)
        return (
            f"{text} ({100 * (1 - self._alpha):g}% interval {low} to {high}), standard error "
            f"{format_value(self.standard_error)} on {self.df:.4g} df, {p_is(self.pvalue, 3)}"
        )

    def _rows(self) -> Sequence[Row]:
        low, high = self.interval
        values = self.estimate, self.standard_error, self.df, low, high, self.pvalue
        names = "contrast", "estimate", "standard_error", "df", "low", "high", "pvalue"
        return [dict(zip(names, ("planned", *values), strict=True))]

    def _printed_rows(self) -> Sequence[Row]:
        return ()


class Comparisons(list[Comparison], Tabular):
    def _heading(self) -> str:
        return f"{self[0]._test if self else 'Tukey'}'s comparisons of {len(self):,} pairs"

    def _rows(self) -> Sequence[Row]:
        return [comparison._rows()[0] for comparison in self]

    __str__ = Tabular.__str__


def letters_of(is_alike: Array) -> list[str]:
    """Give two levels a common letter exactly if they are alike."""
    is_covered, groups = np.zeros_like(is_alike), []
    for i in range(len(is_alike)):
        while (open_pairs := np.flatnonzero(is_alike[i] & ~is_covered[i])).size:
            members = [i, open_pairs[-1]]
            for candidate in np.flatnonzero(is_alike[members].all(axis=0)):
                if is_alike[candidate, members].all():
                    members.append(candidate)
            is_covered[np.ix_(members, members)] = True
            groups.append(set(members))
    groups.sort(key=lambda group: (min(group), max(group)))
    names = [ascii_letters[n % 52] + str(n // 52 or "") for n in range(len(groups))]
    return [
        "".join(name for name, group in zip(names, groups, strict=True) if i in group)
        for i in range(len(is_alike))
    ]
