"""The effects of a factorial as a result, and what it assumes."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skadditive._data.design import Design
from skadditive._data.levels import coded_levels, level_values
from skadditive._factorials.contrasts import CURVATURE, Contrasts
from skadditive._factorials.random_blocks import Errors
from skadditive._factorials.strata import FEW_DF, EffectEstimates, Stratum, has_error
from skadditive._findings import Finding, findings
from skadditive._results import (
    Row,
    Tabular,
    cell_label,
    factor_label,
    format_value,
    listing,
    p_is,
    power_label,
    term_label,
)
from skadditive._typing import Array, Term


class ErrorTerm(NamedTuple):
    """What the effects of one stratum were measured against."""

    name: str
    relative_errors: dict[Term, float]  # each effect's standard error over `standard_error`
    standard_error: float
    critical_value: float
    simultaneous_critical_value: float
    df: float = 0  # zero under Lenth's method
    source: str = "pure error"
    own_df: dict[Term, float] | None = None  # of each effect, where they differ

    def describe(self) -> str:
        error = format_value(self.standard_error)
        if self.df:
            df = f"{round(self.df, 1):.10g}"
            return f"standard error {error}, from {self.source} on {df} df"
        return f"pseudo standard error {error}" if error else "no measure of error"

    def df_of(self, term: Term) -> float:
        return (self.own_df or {}).get(term, self.df) or np.nan


class Curvature(NamedTuple):
    """The row of the centre runs."""

    effect: float
    standard_error: float
    simultaneous_pvalue: float
    stratum: str
    df: float = np.nan


@dataclass(frozen=True, eq=False)
class FactorialResult(Tabular):
    """The effects of a factorial design and their tests, as `factorial_effects` returns them.

    A term is a tuple of factors, and each alias group is keyed by its shortest term. For a
    factor of three levels, ``("A",)`` is the linear contrast and ``("A", "A")`` the quadratic
    one. Printing the result also shows what it assumes.

    Attributes
    ----------
    effects : dict
        For two-level factors, the mean response where the term's sign is plus, less that
        where it is minus.
    pvalues : dict
        The test of each effect alone; NaN if its stratum has no measure of error.
    simultaneous_pvalues : dict
        The same tests, adjusted for all the effects.
    aliases : dict
        The other terms that each effect stands for, up to sign. In a three-level fraction,
        the terms that it holds a part of.
    pseudo_standard_error : float
        Lenth's estimate of an effect's standard error, or the standard error itself where
        there is pure error or a residual. If the effects differ in precision, it is that of the
        first effect in the finest stratum that can be tested, and `to_frame` gives each its own,
        with its degrees of freedom if those differ within a stratum.
    critical_value : float
        The size, in standard errors, past which one effect of that stratum is significant.
    simultaneous_critical_value : float
        The size, in standard errors, past which it is significant among all the effects.
    alpha : float
        The level of the critical values.
    confounded : tuple of tuples
        Terms that cannot be told from blocks. They are neither estimated nor tested.
    levels : dict
        Each factor's (low, high) level.
    curvature_pvalue : float
        The test that the centre runs lie on the surface through the corners; NaN without
        centre runs.

    See Also
    --------
    factorial_effects : Makes this result.
    skadditive.plot.HalfNormalDisplay : Draws it.

    Examples
    --------
    >>> from skadditive import factorial_effects
    >>> result = factorial_effects([[[3.1, 2.8], [3.3, 2.9]], [[7.2, 6.7], [6.8, 7.3]]])
    >>> round(result.effects[0,], 3), result.levels[0]
    (3.975, (0, 1))
    """

    effects: dict[Term, float]
    pvalues: dict[Term, float]
    simultaneous_pvalues: dict[Term, float]
    aliases: dict[Term, tuple[Term, ...]]
    pseudo_standard_error: float
    critical_value: float
    simultaneous_critical_value: float
    alpha: float
    confounded: tuple[Term, ...]
    levels: dict[Hashable, tuple[Any, Any]]
    curvature_pvalue: float = np.nan
    _curvature: Curvature | None = field(default=None, repr=False)
    _strata: Sequence[ErrorTerm] = field(default=(), repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)
    _response: Hashable | None = field(default=None, repr=False)

    @property
    def margin_of_error(self) -> float:
        """The size past which one effect is significant.

        Returns
        -------
        float
            `critical_value` times `pseudo_standard_error`, in the response's units.
        """
        return self.critical_value * self.pseudo_standard_error

    @property
    def simultaneous_margin_of_error(self) -> float:
        """The size past which an effect is significant among all of them.

        Returns
        -------
        float
            `simultaneous_critical_value` times `pseudo_standard_error`.
        """
        return self.simultaneous_critical_value * self.pseudo_standard_error

    @property
    def _error_terms(self) -> Sequence[ErrorTerm]:
        """The strata; a result built from its public fields alone has one."""
        limits = self.pseudo_standard_error, self.critical_value, self.simultaneous_critical_value
        return self._strata or [ErrorTerm("", dict.fromkeys(self.effects, 1.0), *limits)]

    def _answer(self) -> str:
        """Say in a sentence or two which effects are active, among all that were tested."""
        tested = {t: p for t, p in self.simultaneous_pvalues.items() if not np.isnan(p)}
        if not tested:
            return "No effect can be tested."

        def named(terms: list[Term]) -> str:
            terms.sort(key=self.pvalues.__getitem__)
            return listing([f"{power_label(t)} ({self.effects[t]:+.4g})" for t in terms])

        active = [term for term, p in tested.items() if p <= self.alpha]
        possible = [t for t in tested if self.pvalues[t] <= self.alpha and t not in active]
        text = f"Active effects: {named(active)}." if active else "No effect is clearly active."
        if possible:
            text += f" Significant alone, but not among all {len(tested)}: {named(possible)}."
        if self.curvature_pvalue <= self.alpha:
            text += f" The centre runs show curvature ({p_is(self.curvature_pvalue)})."
        return text

    def _heading(self) -> str:
        strata = self._error_terms
        blocked = ", ".join(map(power_label, self.confounded))
        blocked = f"; confounded with blocks: {blocked}" if blocked else ""
        if len(strata) == 1:
            return f"Factorial effects: {strata[0].describe()}{blocked}"
        lines = [f"  {stratum.name}: {stratum.describe()}" for stratum in strata]
        return "\n".join([f"Factorial effects in {len(strata)} strata{blocked}", *lines])

    def _rows(self) -> Sequence[Row]:
        strata = self._error_terms
        stratum_of = {term: stratum for stratum in strata for term in stratum.relative_errors}
        rows = [
            {
                "term": power_label(term),
                "effect": effect,
                "standard_error": stratum_of[term].standard_error
                * stratum_of[term].relative_errors[term],
                "df": stratum_of[term].df_of(term),
                "pvalue": self.pvalues[term],
                "simultaneous_pvalue": self.simultaneous_pvalues[term],
                "stratum": stratum_of[term].name,
                "shortest_aliases": ", ".join(map(power_label, self.aliases[term][:3])),
            }
            for term, effect in self.effects.items()
        ]
        if (curvature := self._curvature) is not None:
            values = curvature._asdict() | {"term": "curvature", "pvalue": self.curvature_pvalue}
            rows.append({key: values.get(key, "") for key in rows[0]})
        hidden = set() if any(stratum.own_df for stratum in strata) else {"df"}
        if len(strata) == 1:
            hidden.add("stratum")
            if curvature is None and np.allclose([*strata[0].relative_errors.values()], 1):
                hidden.add("standard_error")  # the heading gives it
        return [{key: v for key, v in row.items() if key not in hidden} for row in rows]


def find_design_notes(
    errors: Errors, contrasts: Contrasts, found: EffectEstimates
) -> list[Finding]:
    """Record how the levels were read, what was lost, and what was adjusted for."""
    design = errors.data.design
    lost = "; nor at ".join(map(cell_label, contrasts.lost[:3]))
    lost += f"; and {len(contrasts.lost) - 3} more" if contrasts.lost[3:] else ""
    evidence = {
        "lost runs": lost,
        "assumed zero": [*map(design.name, found.assumed_zero)],
        "adjusted for covariates": [*design.conditions.covariates],
        "random effects": errors.random,
        "curvature in blocks": CURVATURE in found.confounded,
        "effects in blocks": [design.name(term) for term in found.confounded if len(term) == 1],
        "runs averaged": errors.data.n_averaged_cells,
    }
    return [*_level_notes(design, contrasts), *findings(evidence)]


def _runs_upwards(labels: Array) -> bool:
    values = level_values(labels)
    return values is not None and values.argmax() == coded_levels(labels).argmax()


def _level_notes(design: Design, contrasts: Contrasts) -> Iterator[Finding]:
    levels = dict(zip(design.factors, design.levels, strict=True))
    steps = [
        "{} from {!r} to {!r}".format(factor_label(name), *labels.tolist())
        for name, labels in levels.items()
        if len(labels) == 2 and not _runs_upwards(labels)
    ]
    yield from findings(
        {
            "three levels": contrasts.has_three_levels,
            "contrasts adjusted": contrasts.adjusted,
            "directions": "; of ".join(steps),
        }
    )
    is_screen = len(contrasts.second_order) > 0
    for name, labels in levels.items():
        if len(labels) == 3 and level_values(labels) is None:
            yield Finding("levels evenly spaced", factor=name, levels=labels.tolist())
        elif len(labels) == 3 and abs(np.median(coded_levels(labels))) > 0.01 and not is_screen:
            yield Finding("middle not halfway", factor=name)


def find_error_notes(design: Design, strata: Sequence[Stratum]) -> Iterator[Finding]:
    """Record where the error came from, and when it is weak or approximate."""
    by_lenth = [stratum for stratum in strata if not stratum.df and has_error(stratum)]
    lenth = "Lenth in strata" if any(stratum.plots for stratum in strata) else "Lenth"
    yield from findings({"pure error": any(stratum.df for stratum in strata), lenth: by_lenth})
    for df in sorted({round(s.df) for s in strata if s.df and round(s.df) < FEW_DF}):
        yield Finding("few df of pure error", df=df)
    for stratum in by_lenth:
        if stratum.plots and np.ptp(np.bincount(design.blocks[stratum.plots].codes)):
            yield Finding("uneven plots", plots=stratum.plots)


def why_untested(design: Design, stratum: Stratum) -> Finding:
    """Record why a stratum has no p-values."""
    where = f" between the groups of {term_label(stratum.plots)}" if stratum.plots else ""
    if has_error(stratum):
        reason = "the repeats or the fit are exact" if stratum.df else "most are exactly zero"
        return Finding("effects without error", where=where, reason=reason)
    terms = [design.name(term) or ("curvature",) for term in stratum.terms]
    return Finding("too few effects", where=where or " within the whole plots", terms=terms)
