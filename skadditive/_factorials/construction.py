"""Constructing regular two-level fractions, and their blocks.

With 2**m runs, every column of signs is a product of m basic ones, and is written as the number
whose bits mark them. Multiplying columns is then exclusive or. A word is a set of factors whose
product is constant, and the resolution is the length of the shortest word.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import combinations, product
from math import comb, inf, log2
from operator import xor
from typing import Any

import numpy as np

from skadditive._arguments import check_count, is_integer
from skadditive._factorials.contrasts import alias_groups, with_short_aliases
from skadditive._findings import findings
from skadditive._resampling.runner import Runner
from skadditive._results import (
    Row,
    Tabular,
    factor_label,
    frame_from,
    list_terms,
    quote,
    term_label,
)
from skadditive._typing import Array, Seed, Term

_LETTERS = "ABCDEFGHJKLMNOP"  # I stands for the constant column
_MOST_RUNS = 128
_BEAM = 60  # the best designs of each size, from which those with one more factor are grown
_BLOCK = "block"


@dataclass(frozen=True, eq=False)
class TwoLevelDesign(Tabular):
    """A plan of runs, as `two_level_design` returns it.

    Printing it lists the aliases among the main effects and two-factor interactions.

    Attributes
    ----------
    factors : tuple
        Their names.
    runs : ndarray of shape (n_runs, n_factors)
        The levels, as -1 and 1, in the order in which to make the runs.
    blocks : ndarray of shape (n_runs,)
        The block of each run, from 1.
    resolution : int or float
        The fewest factors whose interaction is constant; infinite for a full factorial. From 4 on,
        no main effect is an alias of a two-factor interaction. From 5 on, no two of those are.
    generators : dict
        From each generated factor to the factors whose product it is.
    aliases : dict
        From each effect that can be estimated to the other terms that it stands for, as in
        `factorial_effects`.
    confounded : tuple of tuples
        The effects that are lost to the blocks, each followed by its two-factor aliases.

    See Also
    --------
    factorial_effects : Analyses the runs once they are made.

    Examples
    --------
    >>> from skadditive import two_level_design
    >>> two_level_design(4, n_runs=8).aliases["A", "B"]
    (('C', 'D'),)
    """

    factors: Term
    runs: Array = field(repr=False)
    blocks: Array = field(repr=False)
    resolution: float
    generators: dict[Hashable, Term]
    aliases: dict[Term, tuple[Term, ...]] = field(repr=False)
    confounded: tuple[Term, ...]
    _notes: Sequence[str] = field(default=(), repr=False)

    def to_frame(self) -> Any:
        """Return the runs as a data frame.

        Returns
        -------
        pandas.DataFrame
            A column of -1 and 1 for each factor, and then ``block`` if there are several.
        """
        return frame_from(list(self._rows()))

    def _heading(self) -> str:
        kind = f"Fraction of resolution {self.resolution}" if self.generators else "Full factorial"
        blocks = f", in {self.blocks.max()} blocks" if self.blocks.max() > 1 else ""
        return f"{kind}: {len(self.factors)} factors in {len(self.runs)} runs{blocks}"

    def _rows(self) -> Sequence[Row]:
        columns: dict[Any, list[int]] = dict(zip(self.factors, self.runs.T.tolist(), strict=True))
        if self.blocks.max() > 1:
            columns[_BLOCK] = self.blocks.tolist()
        return [dict(zip(columns, run, strict=True)) for run in zip(*columns.values(), strict=True)]

    def _printed_rows(self) -> Sequence[Row]:
        """List the main effects and two-factor interactions that are aliases of one another."""
        short = {term: [t for t in rest if len(t) < 3] for term, rest in self.aliases.items()}
        return [
            {"effect": term_label(term), "aliases": ", ".join(map(term_label, others))}
            for term, others in short.items()
            if others
        ]


def two_level_design(
    factors: int | Sequence[Hashable],
    *,
    n_runs: int | None = None,
    n_blocks: int = 1,
    generators: Mapping[Hashable, Sequence[Hashable]] | None = None,
    random_state: Seed = None,
) -> TwoLevelDesign:
    """Construct a two-level factorial, or a regular fraction of it of the highest resolution.

    Blocks are confounded with interactions, and never with a main effect.

    Parameters
    ----------
    factors : int or sequence of names
        At most 15. A number gives the names A, B, C and so on, without I.
    n_runs : int, optional
        A power of two, at most 128. By default, the most that `factors` and `generators` allow.
    n_blocks : int, default=1
        A power of two. No main effect is confounded with the blocks, and as few two-factor
        interactions as can be.
    generators : dict, optional
        From each generated factor to the factors whose product it is, such as ``{"E": "ABCD"}``.
        By default they are searched for.
    random_state : int, RandomState or Generator, optional
        Seeds the order of the runs within each block.

    Returns
    -------
    TwoLevelDesign
        The runs, their resolution and their aliases.

    See Also
    --------
    factorial_effects : Analyses the runs once they are made.

    Notes
    -----
    Among fractions of one resolution, the search prefers those with the fewest short words (least
    aberration). Some fractions cannot be cut into very small blocks without losing a main effect.
    The result then has the highest resolution that such blocks allow, and says so.

    Examples
    --------
    >>> from skadditive import two_level_design
    >>> design = two_level_design(6, n_runs=32, n_blocks=2, random_state=0)
    >>> design.resolution, design.generators
    (6, {'F': ('A', 'B', 'C', 'D', 'E')})
    >>> design.to_frame().columns.tolist()
    ['A', 'B', 'C', 'D', 'E', 'F', 'block']
    """
    names, rng = _read_names(factors), Runner.create(random_state).rng()
    count = max(len(names) - len(generators or ()), 0)
    n_runs = min(2**count, _MOST_RUNS) if n_runs is None else check_count("n_runs", n_runs)
    _check_size(len(names), n_runs, check_count("n_blocks", n_blocks))
    if generators is None:
        candidates = _search(len(names), n_runs, n_blocks)
    else:
        candidates = [_read_generators(generators, names, n_runs)]
    for columns in candidates:
        if (lost := _best_blocks(columns, n_runs, n_blocks)) is not None:
            break
    else:
        most = max(
            2**b
            for b in range(n_blocks.bit_length())
            if _best_blocks(columns, n_runs, 2**b) is not None
        )
        raise ValueError(
            f"With these generators, {n_blocks} blocks would confound a main effect. The nearest "
            f"design has n_blocks={most}. Or leave generators out."
        )

    def signs(numbers: Array) -> Array:  # the first run has every factor high
        return 1 - 2 * _parities(n_runs)[:, numbers]

    blocks = np.unique(signs(lost), axis=0, return_inverse=True)[1].ravel() + 1
    order = np.lexsort((rng.random(n_runs), blocks))

    def named(axes: Sequence[int]) -> Term:
        return tuple(names[axis] for axis in axes)

    groups = alias_groups(signs(columns).T > 0)
    blocked = (term for term in groups if reduce(xor, columns[list(term)]) in lost)
    confounded = with_short_aliases(blocked, groups)
    basic = [axis for axis, column in enumerate(columns.tolist()) if column.bit_count() == 1]
    made = {
        names[axis]: named([b for b in basic if columns[b] & columns[axis]])
        for axis in range(len(names))
        if axis not in basic
    }
    resolution, best = (_resolution(c, n_runs) for c in (columns, candidates[0]))
    evidence = {
        "generators": "; ".join(f"{factor_label(n)} = {term_label(t)}" for n, t in made.items()),
        "lost to blocks": list_terms(map(named, confounded), len(confounded)),
        "resolution lowered": best > resolution and best,
    }
    return TwoLevelDesign(
        names,
        signs(columns)[order],
        blocks[order],
        resolution,
        made,
        {named(t): tuple(map(named, rest)) for t, rest in groups.items() if t not in confounded},
        tuple(map(named, confounded)),
        tuple(findings(evidence)),
    )


def _read_names(factors: Any) -> Term:
    if is_integer(factors):
        count, names = factors, tuple(_LETTERS[:factors])
    else:
        names = tuple(factors) if np.iterable(factors) else ()
        count = len(names)
    if not 2 <= count <= len(_LETTERS) or len({*names, _BLOCK}) <= len(names):
        raise ValueError(
            f"factors must be a number from 2 to {len(_LETTERS)}, or so many different names other "
            f"than {_BLOCK!r}; got {factors!r}."
        )
    return names


def _check_size(n_factors: int, n_runs: int, n_blocks: int) -> None:
    """Refuse a design that cannot exist, and name the nearest that can.

    Of the n_runs - 1 contrasts, the blocks take n_blocks - 1, and each factor needs one.
    """
    powers = [2**m for m in range(_MOST_RUNS.bit_length())]
    sizes = [(r, b) for r, b in product(powers, powers) if n_factors + b <= r <= 2**n_factors]
    if (n_runs, n_blocks) not in sizes:
        runs, blocks = min(
            sizes, key=lambda s: abs(log2(s[0] / n_runs)) + abs(log2(s[1] / n_blocks))
        )
        raise ValueError(
            f"No regular design of {n_factors} factors has {n_runs} runs in {n_blocks} block(s). "
            f"Both must be powers of two, and the runs at least as many as the factors and blocks "
            f"together, but no more than {min(2**n_factors, _MOST_RUNS)}. The nearest has "
            f"n_runs={runs} and n_blocks={blocks}."
        )


def _read_generators(generators: Any, names: Term, n_runs: int) -> Array:
    """Return each factor's column."""
    if not isinstance(generators, Mapping) or not set(generators) <= set(names):
        raise ValueError(
            f"generators must map some of {quote(names, 15)} to the factors whose product each is, "
            f"as {{'E': 'ABCD'}} does; got {generators!r}."
        )
    basic = [name for name in names if name not in generators]
    if 2 ** len(basic) != n_runs:
        raise ValueError(
            f"These generators make a design of {2 ** len(basic)} runs, and not {n_runs}. That "
            f"needs {len(names) - n_runs.bit_length() + 1} of them."
        )
    columns = {name: 2**place for place, name in enumerate(basic)}
    for name, parts in generators.items():
        column = (
            reduce(xor, (columns[part] for part in parts), 0) if set(parts) <= set(basic) else 0
        )
        if not column or column in columns.values():
            raise ValueError(
                f"{name!r} must be a product of two or more of {quote(basic, 7)}, and unlike the "
                f"other generated factors; got {parts!r}."
            )
        columns[name] = column
    return np.array([columns[name] for name in names])


@cache
def _parities(n_runs: int) -> Array:
    """Tell, as (runs, columns), whether each column is low in each run."""
    return np.array([[(r & c).bit_count() % 2 for c in range(n_runs)] for r in range(n_runs)])


def _word_counts(designs: Array, n_runs: int) -> Array:
    """Count the words of each length from 0 on, for designs (count, factors).

    By MacWilliams' identity, they follow from the number of low factors in each run.
    """
    k = designs.shape[1]
    krawtchouk = [
        [
            sum((-1) ** s * comb(low, s) * comb(k - low, j - s) for s in range(j + 1))
            for j in range(k + 1)
        ]
        for low in range(k + 1)
    ]
    n_low = sum(_parities(n_runs)[column] for column in designs.T)  # (count, runs)
    return (
        np.stack([np.sum(n_low == low, axis=1) for low in range(k + 1)], 1) @ krawtchouk // n_runs
    )


def _resolution(columns: Array, n_runs: int) -> float:
    lengths = np.flatnonzero(_word_counts(columns[None], n_runs))
    return int(lengths[1]) if len(lengths) > 1 else inf


def _search(n_factors: int, n_runs: int, n_blocks: int) -> list[Array]:
    """List good fractions, those with the fewest short words first."""
    every = np.arange(1, n_runs)
    found = [_grow(n_factors, n_runs, every)]
    # Products of an odd number of basic columns can be cut into blocks of any size.
    if n_blocks > 1 and 2 * n_factors <= n_runs:
        found.append(_grow(n_factors, n_runs, every[_parities(n_runs)[-1, every] == 1]))
    return list(_best(np.vstack(found), n_runs))


def _grow(n_factors: int, n_runs: int, columns: Array) -> Array:
    """Start from the basic columns, and add a factor at a time to each of the best designs."""
    designs = 2 ** np.arange(n_runs.bit_length() - 1)[None]
    while designs.shape[1] < n_factors:
        rows, new = np.nonzero((designs[:, None] != columns[:, None]).all(axis=2))
        designs = _best(np.c_[designs[rows], columns[new]], n_runs)[:_BEAM]
    return designs


def _best(designs: Array, n_runs: int) -> Array:
    """Keep one design for each pattern of words, in order of their aberration."""
    return designs[np.unique(_word_counts(designs, n_runs), axis=0, return_index=True)[1]]


def _best_blocks(columns: Array, n_runs: int, n_blocks: int) -> Array | None:
    """Return the columns to confound with blocks; None if they must include a factor's."""
    options = _closed_sets(n_runs, n_blocks)
    options = options[~np.isin(options, columns).any(axis=1)]
    if not len(options):
        return None
    costs = []
    for size in 4, 3, 2:  # the last counts most
        products = [reduce(xor, term) for term in combinations(columns.tolist(), size)]
        costs.append(np.bincount(np.array(products, int), minlength=n_runs)[options].sum(axis=1))
    return options[np.lexsort(costs)[0]]


@cache
def _closed_sets(n_runs: int, size: int) -> Array:
    """List every set of so many columns that holds its own products, the constant among them."""
    bases: list[tuple[int, ...]] = []
    # Each set has one basis in which no column has the leading bit of another.
    for leads in combinations(
        [2**m for m in range(n_runs.bit_length() - 1)], size.bit_length() - 1
    ):
        choices = ([c for c in range(lead, 2 * lead) if c & sum(leads) == lead] for lead in leads)
        bases += product(*choices)
    sets = np.zeros((len(bases), 1), dtype=int)
    for column in np.array(bases).T:
        sets = np.hstack([sets, sets ^ column[:, None]])
    return sets
