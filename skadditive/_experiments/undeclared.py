"""Errors that the data show and the experiment does not declare."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping, group_rows, lies_within
from skadditive._data.limits import MAX_MIXED_EQUATIONS
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.sources import BLOCK, Source, Sources
from skadditive._experiments.squares import Squares
from skadditive._input.experiment import write_experiment
from skadditive._linear.additive.model import with_weights
from skadditive._linear.inference.f_test import f_test
from skadditive._linear.inference.hypotheses import Gain, compare
from skadditive._results import code, listing, p_is, term_label
from skadditive._typing import Term

# For all the parts together. A warning on a sound design costs trust, so a part must stand out
# clearly, unless it would overturn a verdict.
_LEVEL, _LEVEL_IF_DECISIVE = 0.001, 0.05
_MOST_FACTORS_PAIRED = 4


class Part(NamedTuple):
    """A block term crossed with some treatments, against the rest of the residual."""

    term: Term
    statistic: float
    pvalue: float


def undeclared_errors(fit: ExperimentFit, table: AnovaResult, alpha: float) -> list[Part]:
    """Take off the residual, one at a time, each block-by-treatment part that stands out."""
    candidates, sources = _candidates(fit), fit.sources.all
    squares = _working_squares(fit) if candidates and fit.data.family is not NORMAL else fit.squares
    found: dict[Part, Grouping] = {}
    count, lacking = len(candidates), _lacking_pairs(fit) if candidates else []
    while candidates:
        before, parts = squares.left_by(sources, [*found.values()]), []
        for term, groups in candidates.items():
            known, start = [*found.values()], before
            # An interaction of treatments that the model lacks is no error, under any alias.
            if lacking and len(set(term) & set(fit.design.factors)) > 1:
                known += lacking
                start = squares.left_by(sources, known)
            rest = squares.left_by(sources, [*known, groups])
            if rest.df and rest.deviance > 1e-20 * fit.design.weights.sum():
                own = compare(start, rest)
                test = f_test(*own, rest.deviance / rest.df, rest.df)
                level = _LEVEL_IF_DECISIVE if _overturns(fit, table, term, own, alpha) else _LEVEL
                parts += [Part(term, *test)] * (test.pvalue < level / count)
        if not parts:
            break
        part = min(parts, key=lambda part: (part.pvalue, -part.statistic))
        found[part] = candidates.pop(part.term)
    return list(found)


def _lacking_pairs(fit: ExperimentFit) -> list[Grouping]:
    """Return the cells of each two-factor interaction that the model leaves out."""
    design = fit.design
    pairs = combinations(range(design.ndim), 2) if design.ndim <= _MOST_FACTORS_PAIRED else ()
    return [group_rows(design.codes[list(pair)]) for pair in pairs if not fit.model.holds(pair)]


def _working_squares(fit: ExperimentFit) -> Squares:
    """Linearise a family's fit, so that a part need not be fitted to counts that are all zero."""
    model = with_weights(fit.model, fit.least_squares.weights)
    data = replace(
        fit.scaled, design=model.design, values=fit.least_squares.response[None], family=NORMAL
    )
    return Squares(data, Sources(model, fit.has_remainder))


def _overturns(
    fit: ExperimentFit, table: AnovaResult, term: Term, part: Gain, alpha: float
) -> bool:
    """Tell whether some significant treatment within the part would not be so against it."""
    variance = part.squares / max(part.df, 1) * fit.unit**2
    return any(
        f_test(table.sum_of_squares[name], table.df[name], variance, part.df).pvalue > alpha
        for name in (
            s.name for s in fit.fixed if s.axes and set(fit.design.name(s.axes)) < set(term)
        )
        if table.pvalue[name] <= alpha
    )


def describe_undeclared(fit: ExperimentFit, parts: list[Part]) -> list[str]:
    """Say what the parts mean, and write the call that allows for them."""
    if not parts:
        return []
    blocks = [*fit.design.conditions.block_terms, *(part.term for part in parts)]
    named = [f"{term_label(p.term)} (F = {p.statistic:.3g}, {p_is(p.pvalue)})" for p in parts]
    return [
        f"The rows within {listing(named)} share an error that was not declared, as whole plots, "
        "a subject's own response, or labels that start again in each group do. The p-values of "
        "those treatments can then be far too small. Use "
        f"{code(write_experiment(fit.data, blocks=blocks))}."
    ]


def _candidates(fit: ExperimentFit) -> dict[Term, Grouping]:
    design, sources = fit.design, fit.sources
    mains = [s for s in fit.random if len(s.axes or ()) == 1]
    units = [s.name for s in (*sources.blocks, *mains) if isinstance(s.name, tuple)]
    crossed = [(name,) for name in design.factors]
    if design.ndim <= _MOST_FACTORS_PAIRED:
        crossed += combinations(design.factors, 2)  # type: ignore[arg-type]
    # Of many fixed terms, the finest is enough to tell that a part adds nothing.
    known = [sources.groups(s) for s in (*sources.blocks, *fit.random)] if units else []
    candidates: dict[Term, Grouping] = {}
    for term in (tuple(dict.fromkeys((*unit, *names))) for unit in units for names in crossed):
        groups = sources.groups(Source(term, BLOCK))
        sizes = sorted([groups.size, *(other.size for other in known)])
        if groups.size == design.size or sum(sizes[:-1]) > MAX_MIXED_EQUATIONS + groups.size:
            continue
        same = [g for g in candidates.values() if g.size == groups.size]
        if not any(lies_within(other.codes, groups.codes) for other in (*known, *same)):
            candidates[term] = groups
    return candidates
