"""A fitted response surface, and its best setting, as results."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from skadditive._arguments import check_flag
from skadditive._data.design import find_factor
from skadditive._data.levels import label_array, level_values
from skadditive._data.plans import Mixture
from skadditive._experiments.anova_result import AnovaResult
from skadditive._factorials.polynomials import Coding, Polynomial, in_scheffe_form, monomials
from skadditive._factorials.shape import Region, lies_among, maximise, moving_axes
from skadditive._factorials.surface_notes import format_setting, list_settings, printed_units
from skadditive._findings import Finding, findings
from skadditive._input.columns import Column, as_array, as_frame, read_columns, to_numbers
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._results import (
    Row,
    Tabular,
    factor_label,
    format_value,
    plain_table,
    power_label,
    quote,
    wrap,
)
from skadditive._typing import Array, Term

_FLAT = Finding("flat surface")


@dataclass(frozen=True, eq=False)
class OptimumResult(Tabular):
    """The best setting of a surface, as `SurfaceResult.optimum` returns it.

    Attributes
    ----------
    point : dict
        The setting, by factor.
    value : float
        The fitted response there.
    interval : tuple of float
        The 95% confidence interval of the mean response at that setting.
    is_on_edge : bool
        Whether some factor is held back by a limit, beyond which the fit may be better.
    """

    point: dict[Hashable, float]
    value: float
    interval: tuple[float, float]
    is_on_edge: bool
    _limits: Sequence[tuple[float, float]] = field(repr=False)
    _is_maximum: bool = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)

    def _describe_value(self) -> str:
        low, high = map(format_value, self.interval)
        return format_value(self.value) + (f" (95% interval {low} to {high})" if low else "")

    def _heading(self) -> str:
        return f"{'Highest' if self._is_maximum else 'Lowest'} fit: {self._describe_value()}"

    def _rows(self) -> Sequence[Row]:
        return [
            {"factor": factor_label(name), "setting": setting, "low": low, "high": high}
            for (name, setting), (low, high) in zip(self.point.items(), self._limits, strict=True)
        ]

    def _printed_rows(self) -> Sequence[Row]:
        """Keep the digits of a setting that is far from zero beside its range."""
        rows = []
        for factor, value, low, high in (row.values() for row in self._rows()):
            shown = format_setting(value, (high - low) / 2) if high > low else f"{value:.7g}"
            rows.append(
                {"factor": factor, "setting": shown, "low": f"{low:.7g}", "high": f"{high:.7g}"}
            )
        return rows


@dataclass(frozen=True, eq=False)
class SurfaceResult(Tabular):
    """A polynomial fitted to numeric factors, as `response_surface` returns it.

    Printing the result shows its shape in words, its coefficients, its analysis of variance
    and what it assumes. `to_frame` gives the coefficients, also for the coded factors.

    Attributes
    ----------
    coefficients : dict
        By term, in the factors' own units: ``()`` is the intercept, ``("A",)`` a slope,
        ``("A", "A")`` a square and ``("A", "B")`` a product. A mixture has Scheffe's terms, and
        a definitive screening design those that were chosen.
    anova : AnovaResult
        Sequential sums of squares: blocks and covariates, then ``"linear"``, ``"quadratic"``,
        ``"cubic"``, ``"degree 4"`` and so on. Where settings repeat, ``"residual"`` is split
        into ``"lack of fit"`` and ``"pure error"``. Whole plots and random blocks follow the
        polynomial, whose tests are then the mixed model's, on ``anova.df_denominator``. Where the
        plots' settings repeat, ``"lack of fit between plots"`` is a part of their row.
    degree : int
        The degree that was given or chosen.
    stationary_point : dict
        The setting, by factor, at which the surface is level; on a level ridge, one such
        setting; on a rising ridge, a point outside the runs. Empty if there is none.
    kind : {"maximum", "minimum", "saddle", "ridge", "none"}
        A ridge, or a valley, is straight in some direction and bends one way in the others.
        "none" is a plane, or any surface without a clear bend at a stationary point.
    is_inside : bool
        Whether the stationary point lies among the runs, in their convex hull. If not, it is
        an extrapolation.
    eigenvalues : ndarray
        The change of the response one coded unit from the stationary point, along each
        principal axis, from the largest down. Coded units make the factors comparable. There is
        one for each factor that has a term, and one fewer in a mixture.

    See Also
    --------
    response_surface : Makes this result.
    skadditive.plot.SurfaceDisplay : Draws it.

    Examples
    --------
    >>> from skadditive import response_surface
    >>> result = response_surface([[0], [10], [20], [30], [40]], [1.0, 4.1, 4.9, 4.0, 1.1])
    >>> result.kind, round(result.stationary_point[0], 1), result.is_inside
    ('maximum', 20.1, True)
    """

    coefficients: dict[Term, float]
    anova: AnovaResult
    degree: int
    stationary_point: dict[Hashable, float]
    kind: str
    is_inside: bool
    eigenvalues: Array
    _factors: tuple[Hashable, ...] = field(repr=False)
    _coding: Coding = field(repr=False)
    _surface: Polynomial = field(repr=False)
    _settings: Array = field(repr=False)  # (runs, factors)
    _adjusted: Array = field(repr=False)  # each run's response, without blocks and covariates
    _response: Hashable | None = field(repr=False)
    _summary: Sequence[str] = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)
    _mixture: Mixture | None = field(default=None, repr=False)
    _levels: Sequence[Array] = field(default=(), repr=False)
    _lead: Sequence[str] = field(default=(), repr=False)  # the summary's words on chosen terms
    _doubts: Sequence[str] = field(default=(), repr=False)  # and its last ones
    _is_flat: bool = field(default=False, repr=False)  # no degree is better than a constant
    _estimates: LinearEstimates | None = field(default=None, repr=False)  # of the coded terms
    _unit: float = field(default=1.0, repr=False)  # of the response in `_estimates`

    def predict(self, X: Any, *, return_std: bool = False) -> Any:
        """Return the fitted response at some settings.

        Fixed blocks are averaged with equal weights, and covariates held at their means. Whole
        plots and random blocks stand for all such groups, and add to the standard errors.
        Settings outside the runs are extrapolated.

        Parameters
        ----------
        X : data frame, dict or array-like of shape (n_settings, n_factors)
            In the factors' own units. A frame or a dict, such as `stationary_point`, is read
            by the factors' names, and an array in their order. The parts of a mixture must add
            up to its total.
        return_std : bool, default=False
            Whether to return the standard errors too.

        Returns
        -------
        mean : ndarray of shape (n_settings,)
            The fitted values; NaN where a setting is missing.
        std : ndarray of shape (n_settings,)
            Only with `return_std`: the standard error of each fitted value. For that of one new
            run, add ``anova.error_variance`` to its square, and the variances of any whole plots
            and random blocks. NaN if the fit has no residual.
        """
        columns = enumerate(self._columns_of(X))
        settings = np.column_stack(
            [self._numbers(a, c.values, f"Column {c.name!r}") for a, c in columns]
        )
        points = self._coding.encode(self._as_blends(settings))
        if not return_std:
            return self._surface(points)
        if self._estimates is None and self.anova.df_error:
            raise ValueError("This surface was saved without its standard errors. Fit it again.")
        return self._surface(points), self._errors(points)[0]

    def optimum(
        self, *, bounds: Mapping[Hashable, Any] | None = None, greater_is_better: bool = True
    ) -> OptimumResult:
        """Find the best setting that can be run, whatever the shape of the surface.

        Parameters
        ----------
        bounds : dict, optional
            ``(low, high)`` for some factors, in their own units. Equal limits hold a factor
            fixed. A limit of None, and any other factor, keeps to the range of the runs. The
            parts of a mixture also keep their total.
        greater_is_better : bool, default=True
            Whether to find the highest fit or the lowest.

        Returns
        -------
        result
            With `point`, a dict of settings; `value`, the fit there; `interval`, the 95%
            confidence interval of the mean response there; and `is_on_edge`, whether a limit
            holds some factor back. A factor that has no term is put at its middle.

        Notes
        -----
        The interval does not allow for the search: where many settings are about as good, the
        best fit is partly luck. Confirm it with a run.

        Examples
        --------
        >>> from skadditive import response_surface
        >>> result = response_surface([[0], [10], [20], [30], [40]], [1.0, 4.1, 4.9, 4.0, 1.1])
        >>> best = result.optimum(bounds={0: (0, 15)})
        >>> best.point, round(best.value, 1), best.is_on_edge
        ({0: 15.0}, 4.7, True)
        """
        greater_is_better = check_flag("greater_is_better", greater_is_better)
        low, high = self._limits({} if bounds is None else bounds)
        coding, surface = self._coding, self._surface
        region = Region(
            coding.encode(low), coding.encode(high), self._mixture.parts if self._mixture else ()
        )
        sign = 1 if greater_is_better else -1
        point = maximise(Polynomial(surface.terms, sign * surface.coefficients), region)
        is_held = region.limits_reached(point)
        setting = coding.decode(point)
        setting[is_held] = np.where(setting - low < high - setting, low, high)[is_held]
        value = float(surface(point[None])[0])
        (error,), (df,) = self._errors(point[None])
        margin = float(special.stdtrit(df if df > 0 else 1, 0.975) * error)
        return OptimumResult(
            dict(zip(self._factors, np.clip(setting, low, high).tolist(), strict=True)),
            value,
            (value - margin, value + margin),
            bool(is_held.any()),
            tuple(zip(low.tolist(), high.tolist(), strict=True)),
            greater_is_better,
            (*self._caveats(point, is_held), *self._doubts),
        )

    def _caveats(self, point: Array, is_held: Array) -> list[Finding]:
        axes = moving_axes(self._surface, self._mixture)
        return findings(
            {
                "flat surface": self._is_flat,
                "optimum at limit": [*compress(self._factors, is_held)],
                "idle factors": [name for a, name in enumerate(self._factors) if a not in axes],
                "optimum outside": not self._lies_among_runs(point),
                "confirm optimum": True,
            }
        )

    def _lies_among_runs(self, point: Array) -> bool:
        axes = moving_axes(self._surface, self._mixture)
        return lies_among(self._coding.encode(self._settings)[:, axes], point[axes])

    def _errors(self, points: Array) -> tuple[Array, Array]:
        """Return the standard errors of the fit at coded points, and their df."""
        if self._estimates is None:
            return np.full(len(points), np.nan), np.full(len(points), np.nan)
        # A batch holds a number for each of its points and each whole plot.
        batches = np.array_split(monomials(self._surface.terms, points).T, len(points) // 2000 + 1)
        _, errors, df = np.hstack([self._estimates.combine(batch).of() for batch in batches])
        return errors * self._unit, np.where(errors == 0, self.anova.df_error, df)

    def _limits(self, bounds: Any) -> Array:
        """Return the low and the high setting of each factor, as two rows."""
        if not isinstance(bounds, Mapping):
            raise ValueError(
                f"bounds must map factors to (low, high), as {{{self._factors[0]!r}: (0, 1)}}; "
                f"got {bounds!r}."
            )
        limits = np.array([self._settings.min(axis=0), self._settings.max(axis=0)])
        for factor, pair in bounds.items():
            axis, given = find_factor(factor, self._factors), as_array(pair)
            if given.shape != (2,):
                raise ValueError(f"The bounds of {factor!r} must be (low, high); got {pair!r}.")
            numbers = self._numbers(axis, given, f"The bounds of {factor!r}")
            low, high = limits[:, axis] = np.where(np.isnan(numbers), limits[:, axis], numbers)
            if low > high:
                raise ValueError(
                    f"The bounds of {factor!r} run from {low:g} down to {high:g}. Give both, the "
                    "low one first."
                )
        if (mixture := self._mixture) is not None:
            parts = list(mixture.parts)
            limits[:, parts] = np.maximum(limits[:, parts], 0)
            least, most = limits[:, parts].sum(axis=1)
            if not least * (1 - 1e-9) <= mixture.total <= most * (1 + 1e-9):
                raise ValueError(
                    f"Within these bounds the parts add up to between {least:g} and {most:g}, "
                    f"but the mixture's total is {mixture.total:g}. Widen the bounds."
                )
        return limits

    def _numbers(self, axis: int, values: Array, what: str) -> Array:
        """Read settings, also if they are written as the factor's labels were: "5 mg", "low"."""
        if values.dtype.kind in "OU" and self._levels and self._levels[axis].dtype == object:
            known = self._levels[axis].tolist()
            read = {}
            for text in {value for value in values.tolist() if isinstance(value, str)}:
                labels = known if text in known else [*known, text]
                if (numbers := level_values(label_array(labels))) is not None:
                    read[text] = numbers[labels.index(text)]
            values = np.array([read.get(value, value) for value in values.tolist()], dtype=object)
        return to_numbers(values, what).astype(float)

    def _as_blends(self, settings: Array) -> Array:
        if (mixture := self._mixture) is None:
            return settings
        if (is_off := mixture.is_off(settings, mixture.total)).any():
            row, parts = int(is_off.argmax()), list(mixture.parts)
            raise ValueError(
                f"The parts {quote([self._factors[a] for a in parts], 30)} add up to "
                f"{settings[row, parts].sum():g} in row {row} (counting from 0), but the surface "
                f"holds only where they add up to {mixture.total:g}. Rescale them."
            )
        return mixture.rescaled(settings)

    def _columns_of(self, X: Any) -> list[Column]:
        factors = list(self._factors)
        if isinstance(X, Mapping):
            self._check_names(list(X))
            values = np.broadcast_arrays(*(np.ravel(as_array(X[name])) for name in factors))
            return list(map(Column, factors, values))
        frame = as_frame(X)
        is_named = factors != list(range(len(factors)))
        if frame is not None and (is_named or set(factors) <= set(frame.columns)):
            self._check_names(list(frame.columns))
            return read_columns(X, factors)
        columns = read_columns(X)
        if len(columns) != len(factors):
            raise ValueError(
                f"X has {len(columns)} columns, but the surface has {len(factors)} factors: "
                f"{quote(factors, 30)}. Give one column for each, in that order."
            )
        return columns

    def _check_names(self, names: list[Hashable]) -> None:
        if absent := [name for name in self._factors if name not in names]:
            raise ValueError(
                f"X has no setting for {quote(absent)}. Give one for each of the factors "
                f"{quote(self._factors, 30)}."
            )

    def _describe_optimum(self, best: OptimumResult) -> str:
        setting = np.array([*best.point.values()])
        units = printed_units(self._coding, self._settings)
        where = list_settings(
            self._factors, setting, units, moving_axes(self._surface, self._mixture)
        )
        is_among = self._lies_among_runs(self._coding.encode(setting))
        return (
            f"Within the factors' ranges, the fit is {'highest' if best._is_maximum else 'lowest'} "
            f"at {where}, where it is {best._describe_value()}"
            f"{'' if is_among else ', though no runs surround that setting'}."
        )

    def _answer(self, greater_is_better: bool = True) -> str:
        """Say in a few sentences which terms were chosen, the best setting, and any doubt."""
        if self._is_flat:
            return " ".join([*self._lead, _FLAT, *self._doubts])
        best = self.optimum(greater_is_better=greater_is_better)
        return " ".join([*self._lead, self._describe_optimum(best), *self._doubts])

    def _best_settings(self) -> Iterator[str]:
        """Give the best setting that can be run, unless the stationary point is that."""
        if self._is_flat:
            yield _FLAT
            return
        bends_down = bool(self.eigenvalues[np.abs(self.eigenvalues).argmax()] < 0)
        for is_maximum in (True, False) if self.kind in ("saddle", "none") else (bends_down,):
            best = self.optimum(greater_is_better=is_maximum)
            if self.kind in ("maximum", "minimum"):
                gaps = np.subtract([*best.point.values()], [*self.stationary_point.values()])
                if np.abs(gaps / self._coding.units).max() < 1e-3:
                    continue
            yield self._describe_optimum(best)

    def _heading(self) -> str:
        subject = "Response surface" if self._response is None else f"Surface of {self._response}"
        form = "Scheffe's mixture polynomial" if self._mixture else "a polynomial"
        return f"{subject}: {form} of degree {self.degree}"

    def _rows(self) -> Sequence[Row]:
        coded = dict(zip(self._surface.terms, self._surface.coefficients.tolist(), strict=True))
        coded = in_scheffe_form(coded, self._mixture.parts, 1) if self._mixture else coded
        return [
            {"term": power_label(term) or "intercept", "coefficient": value, "coded": in_coded}
            for (term, value), in_coded in zip(
                self.coefficients.items(), coded.values(), strict=True
            )
        ]

    def __str__(self) -> str:
        shape = [sentence for sentence in self._summary if sentence not in self._doubts]
        summary = map(wrap, [*shape, *self._best_settings(), *self._doubts])
        tables = plain_table(self._rows()), "", str(self.anova)
        return "\n".join([self._heading(), *summary, "", *tables, *map(wrap, self._notes)])
