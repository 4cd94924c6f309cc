"""The only reader of column names. It proposes, and never decides."""

import re
from collections.abc import Hashable, Iterator

from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._data.levels import is_numbering, level_values
from skadditive._findings import Finding, findings
from skadditive._input.experiment import write_experiment
from skadditive._results import code
from skadditive._typing import Array, Term

_SUFFIX = r"s?([ _.-]?(id|no|nr|num|number|code))?"
_SUBJECT = re.compile(f"(subj(ect)?|patient|participant|person|animal|mouse|rat){_SUFFIX}", re.I)
_BLOCK = re.compile(
    f"(blo?c?k|rep(l(icate|ication)?)?|repetition|(whole|main|sub)?[ _.-]?plot|fold){_SUFFIX}", re.I
)
_SITE = re.compile(f"(env(ironment)?|site|loc(ation)?|trial|year|season|farm|lab){_SUFFIX}", re.I)
_QUANTITY = re.compile(
    r"(?<![a-z])(dose|rate|conc(entration)?|time|hour|day|week|month|visit|age|nitro(gen)?)s?"
    r"(?![a-z])",
    re.I,
)
_TIME = re.compile(r"(?<![a-z])(time|minute|hour|day|week|month|visit|age)s?(?![a-z])", re.I)


def looks_like_quantity(name: Hashable) -> bool:
    """Tell whether a column is named like a dose or a time, whose order a picture keeps."""
    return bool(_QUANTITY.search(str(name)))


def looks_like_time(name: Hashable) -> bool:
    """Tell whether a column is named like a time or an age."""
    return bool(_TIME.search(str(name)))


def looks_like_block(name: Hashable) -> bool:
    """Tell whether a column is named like a block, replicate, plot or subject."""
    return bool(_BLOCK.fullmatch(str(name).strip()) or _SUBJECT.fullmatch(str(name).strip()))


def looks_like_site(name: Hashable) -> bool:
    """Tell whether a column is named like a site, a year or another environment."""
    return bool(_SITE.fullmatch(str(name).strip()))


def subject_of_interest(design: Design, names: Term) -> Hashable:
    """Pick the factor whose levels are to be chosen among: no site, dose or block if possible."""

    def rank(name: Hashable) -> tuple[bool, bool, int]:
        levels = design.columns[name].levels
        is_dose = levels.dtype.kind in "fi" and not isinstance(name, int)
        return looks_like_site(name) or looks_like_block(name), is_dose, -len(levels)

    return min(names, key=rank)


def factor_to_rank(data: Observations) -> Hashable:
    """Pick the factor that a report ranks: an experiment's first that is no site or subject."""
    names = data.design.factors
    if not data.is_experiment:
        return subject_of_interest(data.design, names)
    return next(
        (name for name in names if not looks_like_site(name) and not looks_like_block(name)),
        names[0],
    )


def doses(design: Design, axis: int) -> Array | None:
    """Return a factor's levels as numbers, if they are quantities and no mere numbering."""
    labels, name = design.levels[axis], design.factors[axis]
    if labels.dtype.kind in "bmM" or looks_like_block(name):
        return None
    if (values := level_values(labels)) is None:
        return None
    # "1 mg" and "2 mg" count up too, but their unit shows that they measure something.
    is_bare = not any(map(str.isalpha, str(labels[0])))
    return None if is_bare and is_numbering(values) and not looks_like_quantity(name) else values


def guess_blocks(design: Design) -> tuple[list[Hashable], list[Term]]:
    """Return the factors that are named like blocks, and the likeliest block terms."""
    names = sorted(filter(looks_like_block, design.factors), key=_coarseness)
    treatments = [name for name in design.factors if name not in names]
    if not names or not treatments:
        return [], []
    # Replicate 1 at one site has nothing to do with replicate 1 at another.
    sites = [name for name in treatments if looks_like_site(name) and len(treatments) > 1]
    if _SUBJECT.fullmatch(str(names[0]).strip()):
        sites = []
    terms = [(*sites, *names[:count]) for count in range(1, len(names) + 1)]
    return names, terms


def _coarseness(name: Hashable) -> int:
    text = str(name).lower()
    return 0 if text.startswith("rep") else 2 if "plot" in text else 1


def assumed_roles(data: Observations) -> list[Finding]:
    """Record that plain records of three or more factors are all taken for treatments."""
    return findings({"roles assumed": not data.is_experiment and data.design.ndim > 2})


def proposed_blocks(data: Observations) -> Iterator[Finding]:
    """Record how to declare the columns of plain records that are named like blocks."""
    names, terms = undeclared_blocks(data)
    if not names:
        return
    treatments = [name for name in data.design.factors if name not in names]

    def declared(*more: Term) -> str:
        return code(write_experiment(data, factors=treatments, blocks=[*terms, *more]))

    call = declared()
    if data.family is not NORMAL or data.design.conditions.weights is not None:
        call += f", still with family={data.family.name!r} and any sample_weight"
    yield Finding("named like blocks", names=[*map(str, names)], call=call)
    if len(treatments) == 2 and not any(map(looks_like_site, treatments)):
        calls = [declared((*terms[-1], name)) for name in treatments]
        yield Finding("possible whole plots", factors=treatments, calls=calls)


def undeclared_blocks(data: Observations) -> tuple[list[Hashable], list[Term]]:
    """Return `guess_blocks` for data whose roles are open; nothing for an experiment."""
    return ([], []) if data.is_experiment else guess_blocks(data.design)


def cautious_blocks(design: Design) -> tuple[list[Hashable], list[Term]]:
    """Return `guess_blocks` with strata under which the tests hold however the plots were laid."""
    names, terms = guess_blocks(design)
    treatments = [name for name in design.factors if name not in names]
    if len(names) == 1 and len(treatments) == 2 and not any(map(looks_like_site, treatments)):
        terms += [(*names, name) for name in treatments]
    return names, terms
