"""Moving columns between the roles of treatment and block."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from skadditive._design.design import Design, Observations
from skadditive._design.effects import enclosing_factors
from skadditive._design.labels import label_array
from skadditive._results import level_label, term_label
from skadditive._typing import Array, Term

_SUFFIX = r"s?([ _.-]?(id|no|nr|num|number|code))?"
_SUBJECT = re.compile(f"(subj(ect)?|patient|participant|person|animal|mouse|rat){_SUFFIX}", re.I)
_BLOCK = re.compile(
    f"(blo?c?k|rep(l(icate|ication)?)?|repetition|(whole|main|sub)?[ _.-]?plot|fold){_SUFFIX}", re.I
)
_SITE = re.compile(f"(env(ironment)?|site|loc(ation)?|trial|year|season|farm|lab){_SUFFIX}", re.I)


def cross_with_blocks(data: Observations) -> Observations:
    """With one treatment, make factors of the blocks: additivity is then of the two."""
    design = data.design
    if design.ndim > 1 or not (blocks := design.finest_blocks):
        return data
    return data.rearranged(
        np.array([design.codes[0], *(groups.codes for groups in blocks.values())]),
        [design.factors[0], *(term_label(term) if term[1:] else term[0] for term in blocks)],
        [design.levels[0], *(_group_labels(design, term) for term in blocks)],
        replace(design.conditions, block_terms=(), block_columns={}),
    )


def _group_labels(design: Design, term: Term) -> Array:
    rows = np.unique(design.blocks[term].codes, return_index=True)[1]
    columns = [design.columns[name] for name in term if name in design.columns]
    labels = [levels[codes[rows]] for codes, levels in columns]
    if len(labels) == 1:
        return labels[0]
    return label_array([", ".join(map(level_label, group)) for group in zip(*labels, strict=True)])


def with_blocks(
    data: Observations, terms: Sequence[Term], names: Sequence[Hashable]
) -> Observations:
    """Turn the named factors of plain records into columns that mark blocks."""
    design = data.design
    axes = [axis for axis, name in enumerate(design.factors) if name not in names]
    columns = {name: design.columns[name] for name in names}
    moved = data.rearranged(
        design.codes[axes],
        design.name(tuple(axes)),
        [design.levels[axis] for axis in axes],
        replace(design.conditions, block_terms=tuple(terms), block_columns=columns),
    )
    return replace(moved, is_experiment=True)


def with_nesting_as_blocks(data: Observations) -> tuple[Observations, list[str]]:
    """Treat each factor whose labels show it to be nested as a block, and say so."""
    design = data.design
    if data.is_experiment or design.is_complete:
        return data, []
    nested = {
        axis: parents
        for axis, size in enumerate(design.shape)
        if size < design.size  # an identifier is nested in everything, and groups nothing
        and (
            parents := [
                parent
                for parent in enclosing_factors(design.codes, design.shape, axis)
                if design.shape[parent] < size
            ]
        )
    }
    if not nested:
        return data, []
    coarse = {p for ps in nested.values() for p in ps if looks_like_block(design.factors[p])}
    axes = sorted(coarse | set(nested), key=design.shape.__getitem__)
    if len(axes) == design.ndim:  # something must be left to test
        axes = [axis for axis in axes if axis in nested]
    terms = [design.name((*nested.get(axis, ()), axis)) for axis in axes]
    notes = [
        f"Each level of {term_label(design.name((axis,)))} occurs with one level of "
        f"{term_label(design.name(tuple(parents)))}, so it is nested there, and is treated as "
        "blocks."
        for axis, parents in nested.items()
    ]
    return with_blocks(data, terms, design.name(tuple(axes))), notes


def looks_like_block(name: Hashable) -> bool:
    """Tell whether a column is named like a block, replicate, plot or subject."""
    return bool(_BLOCK.fullmatch(str(name).strip()) or _SUBJECT.fullmatch(str(name).strip()))


def looks_like_site(name: Hashable) -> bool:
    """Tell whether a column is named like a site, a year or another environment."""
    return bool(_SITE.fullmatch(str(name).strip()))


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
