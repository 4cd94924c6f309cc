"""Adjusted means as a result, which compares any of them on demand."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skadditive._arrays.families import Family
from skadditive._data.levels import amounts_with_units
from skadditive._experiments.comparisons import (
    NO_ERROR,
    NOT_ESTIMABLE,
    Comparison,
    Comparisons,
    PlannedContrast,
    letters_of,
    read_contrast,
)
from skadditive._experiments.tails import dunnett_tail, range_tail
from skadditive._findings import Finding
from skadditive._input.columns import as_objects
from skadditive._linear.inference.bounds import likelihood_ratios
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.hypotheses import t_intervals, t_pvalues
from skadditive._results import Row, Tabular, level_label, quote, term_label
from skadditive._typing import Array, Term

_MOST_PRINTED = 60
_MOST_REFERENCES = 1000


@dataclass(frozen=True, eq=False)
class MeansResult(Tabular):
    """Adjusted means with their errors, as `adjusted_means` returns them.

    The printed table runs from the best mean down, or doses such as "5 mg" in their order.
    Levels that share a letter do not differ by Tukey's test at `alpha`. More than 60 levels get
    Tukey's p-value against the best instead; `to_frame` keeps the letters of the best 60. With a
    control, the table has Dunnett's p-values instead.

    Attributes
    ----------
    means : dict
        By level; by tuple of levels for several factors. NaN if it cannot be estimated.
    standard_errors : dict
        Of each mean. That of a difference is in `compare`, and may be smaller or larger.
    intervals : dict
        Each mean's (low, high) confidence interval at level 1 - `alpha`.
    factors : tuple
        The factors whose levels these are, with those of `by` last.
    alpha : float
        The level of the letters and the intervals.
    caveats : tuple of str
        What the data refute of a model that was kept as declared.
    errors : {"model", "sandwich", "sites"}
        Whether the errors come from the model's variances, from the scatter of independent units,
        or from a residual variance for each site.

    See Also
    --------
    adjusted_means : Makes this result.
    skadditive.plot.MeansDisplay : Draws it.

    Examples
    --------
    >>> from skadditive import adjusted_means, datasets
    >>> result = adjusted_means(datasets.load_sorghum().labelled_table, factor="humidity")
    >>> max(result.means, key=result.means.get)
    80
    """

    means: dict[Any, float]
    standard_errors: dict[Any, float]
    intervals: dict[Any, tuple[float, float]] = field(repr=False)
    factors: Term
    alpha: float
    _estimates: LinearEstimates = field(repr=False)
    _family: Family = field(repr=False)
    _unit: float = field(repr=False)
    _response: Hashable | None = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)
    _n_by: int = field(default=0, repr=False)  # the last factors, within whose levels to compare
    _greater_is_better: bool = field(default=True, repr=False)
    _control: Any = field(default=None, repr=False)
    _fills_cells: bool = field(default=False, repr=False)  # by the model, where data are absent
    caveats: tuple[str, ...] = field(default=(), repr=False)
    _by_likelihood: bool = field(default=True, repr=False)  # the comparisons under a family

    @property
    def errors(self) -> str:
        """Where the errors come from."""
        if self._estimates.has_spreads:
            return "sites"
        return "model" if self._estimates.sandwich is None else "sandwich"

    def compare(self, a: Any, b: Any) -> Comparison:
        """Compare two levels, allowing for all the pairs that might have been chosen.

        Parameters
        ----------
        a : object
            A level, or a tuple of levels for several factors.
        b : object
            The level whose mean is subtracted.

        Returns
        -------
        Comparison
            The difference a - b, with its standard error, df and Tukey's p-value; or
            Dunnett's, if one of the two is the control.
        """
        levels, a, b = list(self.means), _as_label(a), _as_label(b)
        for level in (a, b):
            if not isinstance(level, Hashable) or level not in self.means:
                raise ValueError(f"Unknown level {level!r}. The levels are {quote(levels, 10)}.")
        if a == b:
            raise ValueError(f"Give two different levels; got {a!r} twice.")
        first, second = levels.index(a), levels.index(b)
        members = next(members for members in self._families if first in members)
        if second not in members:
            raise ValueError(
                f"{a!r} and {b!r} differ in `by`, and levels are compared within it. To compare "
                f"across it, use factor={self.factors!r} without by."
            )
        return self._compare(np.array([first]), np.array([second]), members)[0]

    def comparisons(self) -> list[Comparison]:
        """Compare every pair of levels, within `by`; with a control, each level with that.

        Returns
        -------
        list of Comparison
            In the order of the levels. The list prints as a table, and has ``to_frame()``.
        """
        found = Comparisons()
        for members in self._families:
            first, second = (members[i] for i in np.triu_indices(len(members), 1))
            if self._control is not None:
                first, second = self._against_control(members)
            found += self._compare(first, second, members)
        return found

    def contrast(self, weights: Any) -> PlannedContrast:
        """Estimate and test a contrast of the means that was planned before the data were seen.

        Parameters
        ----------
        weights : dict or array-like
            They sum to zero. A dict by level, in which an absent level has no weight; or one for
            each level, in the order of `means`.

        Returns
        -------
        result
            With `estimate`, `standard_error`, `df`, `interval` at level 1 - `alpha`, and a
            two-sided `pvalue` that allows for no other contrast. Under a family they are on the
            link scale.

        Examples
        --------
        >>> from skadditive import adjusted_means, datasets
        >>> means = adjusted_means(datasets.load_sorghum().labelled_table, factor="humidity")
        >>> round(means.contrast({20: -0.5, 40: -0.5, 80: 1}).estimate, 2)
        23.29
        """
        shares, estimates = read_contrast(weights, list(self.means)), self._estimates
        if extreme := [
            v
            for v, share in zip(self.means, shares, strict=True)
            if share and self.means[v] in self._family.bounds
        ]:
            raise ValueError(
                f"The mean of {quote(extreme)} is at the bound, so the contrast is infinite on the "
                f"{self._family.scale} scale. Use compare, which tests such a level too."
            )
        size = np.abs(shares).max()
        found = np.ravel(estimates.combine(shares[None] / size).of())
        if (
            estimates.islands is not None
            and np.abs(np.bincount(estimates.islands, shares / size)).max() > 1e-7
        ):
            found[:] = np.nan
        value, error, df = found * [self._unit * size, self._unit * size, 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalue = t_pvalues(value / error, df)
        low, high = t_intervals(value, error, df, self.alpha)
        numbers = float(value), float(error), float(df), (float(low), float(high)), float(pvalue)
        return PlannedContrast(
            *numbers, self.alpha, self._family.scale if self._family.bounds else ""
        )

    def _with_control(self, control: Any) -> "MeansResult":
        known = list(dict.fromkeys(map(self._own_level, self.means)))
        control = _as_label(control)
        if not isinstance(control, Hashable) or control not in known:
            raise ValueError(f"Unknown control {control!r}. The levels are {quote(known, 10)}.")
        result = replace(self, _control=control)
        if any(len(m) > 1 and not len(result._against_control(m)[0]) for m in self._families):
            return replace(result, _notes=(*self._notes, Finding("control absent")))
        return result

    def _own_level(self, key: Any) -> Any:
        """Leave the levels of `by` out of a key."""
        own = key[: -self._n_by] if self._n_by else (key,)
        return own if own[1:] else own[0]

    @property
    def _has_unknown_means(self) -> bool:
        return bool(np.isnan(list(self.means.values())).any())

    @property
    def _families(self) -> list[Array]:
        """The positions of the levels that are compared with each other."""
        families: dict[Any, list[int]] = {}
        for position, key in enumerate(self.means):
            families.setdefault(key[-self._n_by :] if self._n_by else (), []).append(position)
        return list(map(np.array, families.values()))

    def _against_control(self, members: Array) -> tuple[Array, Array]:
        """Pair each level of a family with its control; no pairs if it has none."""
        levels = list(self.means)
        is_control = np.array([self._own_level(levels[i]) == self._control for i in members])
        others = members[~is_control & is_control.any()]
        return others, np.repeat(members[is_control], len(others))

    def _correlations(self, others: Array, control: Array) -> tuple[Array, Array]:
        """Correlate the differences from a control with all or some of them, and say which."""
        errors = self._estimates.of(others, control)[1]
        others, errors = others[errors > 0], errors[errors > 0]
        references = np.arange(0, len(others), 1 + len(others) // _MOST_REFERENCES)
        if self._estimates.sandwich is not None:  # which is slow to give the df of every pair
            weights = np.eye(len(self.means))
            covariance = self._estimates.combine(weights[others] - weights[control[0]]).covariance()
            return (covariance / np.outer(errors, errors))[:, references], references
        rows, columns = np.meshgrid(others, others[references], indexing="ij")
        apart = np.nan_to_num(self._estimates.of(rows.ravel(), columns.ravel())[1])
        own, theirs = errors[:, None], errors[references]
        correlations = (own**2 + theirs**2 - apart.reshape(rows.shape) ** 2) / (2 * own * theirs)
        return correlations.clip(-1, 1), references

    def _compare(self, first: Array, second: Array, members: Array) -> list[Comparison]:
        """Compare pairs of one family: either all with the control, or none."""
        if not len(first):
            return []
        precision, family, levels = self._estimates, self._family, list(self.means)
        differences, errors, df = precision.of(first, second)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(differences) / errors
        if family.bounds:
            roots, gaps, errors = self._on_own_scale(first, second, errors)
            ratios = roots if self._by_likelihood else ratios
            is_unknown = np.isnan(differences + gaps)
            differences, errors, ratios = np.where(is_unknown, np.nan, [gaps, errors, ratios])
        pair = [self._own_level(levels[i]) for i in (first[0], second[0])]
        test = "Dunnett" if self._control is not None and self._control in pair else "Tukey"
        if test == "Dunnett" and np.isfinite(ratios).any():
            pvalues = dunnett_tail(ratios, *self._correlations(*self._against_control(members)), df)
        else:
            pvalues = range_tail(np.sqrt(2) * ratios, len(members), df)
        reasons = np.select([np.isnan(differences), np.isnan(errors)], [1, 2]).tolist()
        columns = (v.tolist() for v in (differences * self._unit, errors * self._unit, df, pvalues))
        return [
            Comparison(
                levels[i],
                levels[j],
                difference,
                error,
                degrees,
                pvalue,
                ("", NOT_ESTIMABLE, NO_ERROR)[reason],
                test,
            )
            for i, j, difference, error, degrees, pvalue, reason in zip(
                first, second, *columns, reasons, strict=True
            )
        ]

    def _on_own_scale(self, first: Array, second: Array, errors: Array) -> tuple[Array, ...]:
        """Return a family's test ratios, and by the delta method its differences and their errors.

        `errors` are those of the differences on the link scale.
        """
        family, (linear, own, _) = self._family, self._estimates.of()
        means, own = family.mean(linear)[[first, second],], own[[first, second],]
        # Each mean's share of the variance of the difference: its own, less their covariance.
        shares = np.clip((own**2 - own[::-1] ** 2 + errors**2) / 2, 1e-12 * errors**2, errors**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = likelihood_ratios(family, means, shares)
        a, b = family.variance(means)
        squares = (a - b) * (a * own[0] ** 2 - b * own[1] ** 2) + a * b * errors**2
        shown = np.array(list(self.means.values()))
        return ratios, shown[first] - shown[second], np.sqrt(np.abs(squares))

    def _heading(self) -> str:
        count = len(self.factors) - self._n_by
        subject = term_label(self.factors[:count])
        subject += f" within {term_label(self.factors[count:])}" if self._n_by else ""
        test = f"levels that share a letter do not differ (Tukey, alpha = {self.alpha:g})"
        if self._has_many_levels:
            test = "Tukey's p-values against the best"
        if self._control is not None:
            test = f"differences from {level_label(self._control)}, with Dunnett's p-values"
        return f"Adjusted means of {self._response or 'the response'} by {subject}; {test}"

    def _ranked(self, members: Array | None = None) -> Array:
        """Order the positions of some levels, or all, from the best mean down. NaN goes last."""
        means = np.array(list(self.means.values())) * (-1 if self._greater_is_better else 1)
        members = np.arange(len(means)) if members is None else members
        return members[np.argsort(means[members], kind="stable")]

    def _in_print_order(self, members: Array) -> Array:
        """Keep doses with units in a contrast's order, and put other levels from the best down."""
        levels = list(self.means)
        amounts = amounts_with_units([self._own_level(levels[i]) for i in members])
        return self._ranked(members) if amounts is None else members

    @property
    def _has_many_levels(self) -> bool:
        return max(map(len, self._families)) > _MOST_PRINTED

    def _rows(self) -> Sequence[Row]:
        rows = self._table(self._families, self._ranked)
        if self._control is not None or not self._has_many_levels:
            return rows
        letters = (
            row for members in self._families for row in self._letters(self._ranked(members))
        )
        return [{**row, **own} for row, own in zip(rows, letters, strict=True)]

    def _table(self, families: list[Array], arrange: Callable[[Array], Array]) -> list[Row]:
        levels, rows = list(self.means), list[Row]()
        tests = self._versus_best if self._has_many_levels else self._letters
        tests = tests if self._control is None else self._versus_control
        for members in families:
            order = self._ranked(members)
            tested = dict(zip(order.tolist(), tests(order), strict=True))
            rows += [
                {
                    "level": levels[i],
                    "mean": self.means[levels[i]],
                    "standard_error": self.standard_errors[levels[i]],
                    **tested[i],
                }
                for i in arrange(members).tolist()
            ]
        return rows

    def _letters(self, order: Array) -> list[Row]:
        errors = np.array(list(self.standard_errors.values()))
        lettered = order[~np.isnan(errors[order])][:_MOST_PRINTED]
        first, second = np.triu_indices(len(lettered), 1)
        pvalues = [c.pvalue for c in self._compare(lettered[first], lettered[second], order)]
        is_alike = np.eye(len(lettered), dtype=bool)
        is_alike[first, second] = is_alike[second, first] = ~(np.array(pvalues) <= self.alpha)
        letters = dict(zip(lettered.tolist(), letters_of(is_alike), strict=True))
        return [{"letters": letters.get(i, "")} for i in order.tolist()]

    def _versus_best(self, order: Array) -> list[Row]:
        found = self._compare(np.repeat(order[0], len(order) - 1), order[1:], order)
        return [{"pvalue_against_best": p} for p in [np.nan, *(c.pvalue for c in found)]]

    def _versus_control(self, order: Array) -> list[Row]:
        others, control = self._against_control(order)
        found = dict(zip(others.tolist(), self._compare(others, control, order), strict=True))
        names = "difference", "pvalue"
        return [
            {name: getattr(found.get(i), name, np.nan) for name in names} for i in order.tolist()
        ]

    def _printed_rows(self) -> Sequence[Row]:
        table = self._table(self._families, self._in_print_order)[:_MOST_PRINTED]
        rows = [{**row, "level": level_label(row["level"])} for row in table]
        if more := len(self.means) - len(rows):
            rows.append(dict.fromkeys(rows[0]) | {"level": f"({more:,} more)"})
        return rows


def _as_label(level: Any) -> Any:
    """Give one of NumPy's dates or durations the type that levels have."""
    if isinstance(level, tuple):
        return tuple(map(_as_label, level))
    is_time = isinstance(level, np.datetime64 | np.timedelta64)
    return as_objects(np.array([level]))[0] if is_time else level
