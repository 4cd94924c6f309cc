"""The effects of a factorial as a result, and what it assumes."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skadditive._data.design import Design
from skadditive._data.levels import coded_levels, level_values
from skadditive._factorials.contrasts import CURVATURE, Contrasts, list_terms, power_label
from skadditive._factorials.random_blocks import Errors
from skadditive._factorials.strata import FEW_DF, EffectEstimates, Stratum, has_error
from skadditive._results import (
    Row,
    Tabular,
    factor_label,
    format_value,
    level_label,
    listing,
    p_is,
    quote,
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


def describe_design(errors: Errors, contrasts: Contrasts, found: EffectEstimates) -> Iterator[str]:
    """Say how the levels were read, what was lost, and what was adjusted for."""
    design = errors.data.design
    yield from _describe_levels(design, contrasts)
    if contrasts.lost:
        settings = [
            ", ".join(f"{factor_label(name)} = {level_label(level)}" for name, level in run.items())
            for run in contrasts.lost
        ]
        more = f"; and {len(settings) - 3} more" if len(settings) > 3 else ""
        yield f"No run at {'; nor at '.join(settings[:3])}{more}."
    if found.assumed_zero:
        yield (
            f"Assumed to be zero: {list_terms(map(design.name, found.assumed_zero))}. The runs "
            "cannot estimate every term. If that assumption is wrong, it shifts the other effects."
        )
    if design.conditions.covariates:
        yield f"The effects are adjusted for {quote(list(design.conditions.covariates))}."
    if errors.random:
        yield f"Random effects: {', '.join(map(term_label, errors.random))}."
    if CURVATURE in found.confounded:
        yield "Curvature cannot be told from the blocks. Put centre runs in every block."
    if fixed := [design.name(term) for term in found.confounded if len(term) == 1]:
        yield (
            f"{list_terms(fixed)} cannot be told from the blocks. If those are whole plots, name "
            "them in the blocks of an Experiment, and these effects are tested too."
        )
    if errors.data.n_averaged_cells:
        yield "Repeated runs were averaged, and each mean counts as one run."


def _runs_upwards(labels: Array) -> bool:
    values = level_values(labels)
    return values is not None and values.argmax() == coded_levels(labels).argmax()


def _describe_levels(design: Design, contrasts: Contrasts) -> Iterator[str]:
    is_screen = len(contrasts.second_order) > 0
    if contrasts.has_three_levels:
        yield (
            "For a factor of three levels, the plain name is its linear contrast, from low to "
            "high, and ^2 its quadratic one, the mean of the ends less the middle."
        )
    if contrasts.adjusted:
        yield "Each contrast is adjusted for those above it, and holds a part of its aliases."
    steps = [
        f"{factor_label(name)} from {labels.tolist()[0]!r} to {labels.tolist()[1]!r}"
        for name, labels in zip(design.factors, design.levels, strict=True)
        if len(labels) == 2 and not _runs_upwards(labels)
    ]
    if steps:
        yield f"An effect is the change of {'; of '.join(steps)}."
    for name, labels in zip(design.factors, design.levels, strict=True):
        if len(labels) == 3 and level_values(labels) is None:
            yield (
                f"The levels of {factor_label(name)} are no numbers, and are taken as evenly "
                f"spaced in the order {quote(labels.tolist())}."
            )
        elif len(labels) == 3 and abs(np.median(coded_levels(labels))) > 0.01 and not is_screen:
            yield (
                f"The middle level of {factor_label(name)} is not halfway. It is compared with "
                "the straight line at its own value."
            )


def describe_error(design: Design, strata: Sequence[Stratum]) -> Iterator[str]:
    """Say where the error came from, and when it is weak or approximate."""
    if any(stratum.df for stratum in strata):
        yield "Pure error assumes that each repeat is an independent run, set up anew."
    by_lenth = [stratum for stratum in strata if not stratum.df and has_error(stratum)]
    if by_lenth and any(stratum.plots for stratum in strata):
        yield "Lenth's method assumes that most effects in a stratum are null."
    elif by_lenth:
        yield (
            "Lenth's method assumes that most effects are null, and that all share one error. If "
            "some factor was not set anew for each run, name the whole plots in an Experiment."
        )
    for df in sorted({round(s.df) for s in strata if s.df and round(s.df) < FEW_DF}):
        yield (
            f"With {df} df of pure error, only very large effects can be found. Look at the "
            "half-normal plot too."
        )
    for stratum in by_lenth:
        if stratum.plots and np.ptp(np.bincount(design.blocks[stratum.plots].codes)):
            yield (
                f"The groups of {term_label(stratum.plots)} differ in size, so the tests between "
                "them are approximate."
            )


def describe_spare_error(design: Design, contrasts: Contrasts, *, is_pooled: bool) -> Iterator[str]:
    """Say what a screening design's error holds, and what its main effects leave open."""
    if is_pooled:
        yield (
            "The design has too few spare columns for an error of their own, so the smallest "
            "effects are pooled with them. With many active effects, the p-values are too large."
        )
    if design.has_replicates:
        yield "Repeated settings are taken as independent runs."
    if len(contrasts.second_order):
        yield (
            "This is a definitive screening design, so no square or two-factor interaction biases "
            "these main effects. To find those terms, and the best setting, pass the same data "
            "to response_surface."
        )
    else:
        yield (
            "The error includes the array's spare columns. Interactions are assumed to be zero: "
            "an active one swells the error, and shifts other factors' effects."
        )


def describe_curvature(effect: float) -> str:
    """Give the size of the curvature."""
    return (
        f"The centre lies {format_value(abs(effect))} {'above' if effect > 0 else 'below'} the "
        "surface through the corners. Centre runs cannot tell which factor bends; for that, add "
        "axial runs and use response_surface."
    )


def describe_untested(design: Design, stratum: Stratum) -> str:
    """Say why a stratum has no p-values, and how to get them."""
    where = f" between the groups of {term_label(stratum.plots)}" if stratum.plots else ""
    if has_error(stratum):
        reason = "the repeats or the fit are exact" if stratum.df else "most are exactly zero"
        return (
            f"The effects{where} cannot be tested: {reason}, so there is no measure of error. "
            "Pass the response with all its digits."
        )
    terms = list_terms(design.name(term) or ("curvature",) for term in stratum.terms)
    return (
        f"The effects{where or ' within the whole plots'} ({terms}) cannot be tested: they "
        "have no pure error, and Lenth's method needs three or more. Repeat the whole plots."
    )
