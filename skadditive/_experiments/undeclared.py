"""Errors that the data show and the experiment does not declare."""

from itertools import combinations
from typing import NamedTuple

from skadditive._arrays.least_squares import Grouping, group_rows, lies_within
from skadditive._data.limits import MAX_MIXED_EQUATIONS
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.sources import BLOCK, Source
from skadditive._linear.inference.f_test import f_test
from skadditive._linear.inference.hypotheses import compare
from skadditive._typing import Term

_LEVEL = 0.04  # for all the parts together
_MOST_FACTORS_PAIRED = 4


class Part(NamedTuple):
    """A block term crossed with some treatments, against the rest of the residual."""

    term: Term
    statistic: float
    pvalue: float


def undeclared_errors(fit: ExperimentFit, subjects: Source | None = None) -> list[Part]:
    """Take off the residual, one at a time, each block-by-treatment part that stands out.

    The errors within `subjects` come from their scatter, and need no terms.
    """
    candidates, sources = _candidates(fit), fit.sources.all
    if subjects is not None:
        units = fit.sources.groups(subjects).codes
        candidates = {t: g for t, g in candidates.items() if not lies_within(g.codes, units)}
    squares = fit.working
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
                test = f_test(*compare(start, rest), rest.deviance / rest.df, rest.df)
                if test.pvalue < _LEVEL / count:
                    parts.append(Part(term, *test))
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
