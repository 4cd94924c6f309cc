"""Choosing a quadratic's terms, where a screening design has too few runs for them all."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement
from math import comb, log
from typing import NamedTuple

import numpy as np

from skadditive._factorials.columns import TOLERANCE
from skadditive._factorials.polynomials import monomials
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array, Axes

_BEAM = 12  # models kept of each size, and extensions kept of each model
_SIGNAL_TO_NOISE = np.logspace(1.5, 10, 18)  # the values of Zellner's g, equally likely
_ODDS_OF_NOTHING = 2.0  # against any other number of active factors
_RIVAL_ODDS = 10.0  # a model that is less far behind the best is not ruled out

Model = frozenset[int]


class Selection(NamedTuple):
    """The likeliest terms, and the likeliest other ones if the runs leave a doubt."""

    terms: list[Axes]
    rival: list[Axes] | None


def select_terms(model: AdditiveModel, points: Array, values: Array) -> Selection:
    """Find the terms of the most probable model that cannot be spared.

    Each square and product comes with its factors' slopes, and the coefficients have Zellner's
    g-prior. Each number of active factors is equally likely, and so is each number of
    second-order terms among them, which charges a model for the many others of its size that
    could have fitted by chance.
    """
    count = points.shape[1]
    terms: list[Axes] = [(a,) for a in range(count)]
    terms += combinations_with_replacement(range(count), 2)
    columns, y = model.residuals(monomials(terms, points)), model.residuals(values)[0]
    if not y.any():
        return Selection([], None)
    columns /= np.maximum(np.linalg.norm(model.weigh(monomials(terms, points)), axis=1), 1)[:, None]
    y = y / np.linalg.norm(y)
    # (terms, 3): the columns that enter with each term, its two slopes and then itself.
    steps = np.array([(term[0], term[-1], number) for number, term in enumerate(terms)])

    slopes = frozenset(range(count))
    scores: dict[Model, float] = {}
    by_size: dict[int, dict[Model, float]] = defaultdict(dict, {0: {frozenset(): 1.0}})
    for size in range(model.df - 1):  # two degrees of freedom stay for the error
        if not (found := by_size[size]):
            continue
        ranking = _log_evidence(np.array([*found.values()]), size, model.df)
        ranking += [_log_prior(count, len(chosen & slopes), size) for chosen in found]
        candidates = list(found)
        for place in np.argsort(-ranking, kind="stable")[:_BEAM]:
            scores[candidates[place]] = float(ranking[place])
            for larger, squares in _extensions(candidates[place], steps, columns, y):
                by_size[len(larger)][larger] = squares

    best, *others = sorted(scores, key=lambda chosen: -scores[chosen])
    likely = [best, *(m for m in others if scores[best] - scores[m] < log(_RIVAL_ODDS))]
    # Of many null terms one often helps a little, so a term stays only if the runs insist on it.
    kept = best
    while smaller := [m for m in likely if m < kept and len(kept - m) <= 2]:
        kept = smaller[0]
    rivals = [m for m in likely if m != kept and (m == best or not m > kept)]
    return Selection(_listed(kept, terms), _listed(rivals[0], terms) if rivals else None)


def _listed(chosen: Model, terms: Sequence[Axes]) -> list[Axes]:
    return [terms[number] for number in sorted(chosen)]


def _log_evidence(unexplained: Array, size: int, df: int) -> Array:
    g = _SIGNAL_TO_NOISE
    each = (df - size) / 2 * np.log1p(g) - df / 2 * np.log1p(g * unexplained[:, None])
    return np.logaddexp.reduce(each, axis=1)


@cache
def _log_prior(count: int, active: int, size: int) -> float:
    possible = comb(active + 1, 2)
    ways = comb(count, active) * (possible + 1) * comb(possible, size - active)
    return -log(ways) if size else log(_ODDS_OF_NOTHING)


def _extensions(
    chosen: Model, steps: Array, columns: Array, y: Array
) -> Iterator[tuple[Model, float]]:
    """Yield the best models that add one term and its slopes, with their residual squares."""
    basis = np.linalg.qr(columns[list(chosen)].T)[0]
    columns, y = columns - columns @ basis @ basis.T, y - y @ basis @ basis.T
    added, residuals = columns[steps], np.tile(y, (len(steps), 1))
    ranks = np.zeros(len(steps), dtype=int)
    for place in range(steps.shape[1]):
        lengths = np.linalg.norm(added[:, place], axis=1, keepdims=True)
        unit = added[:, place] / np.where(lengths > TOLERANCE, lengths, np.inf)
        residuals -= np.sum(residuals * unit, axis=1, keepdims=True) * unit
        added -= (added @ unit[:, :, None]) * unit[:, None]
        ranks += lengths[:, 0] > TOLERANCE
    squares = np.sum(residuals**2, axis=1)
    for rank in 1, 2, 3:
        rows = np.flatnonzero(ranks == rank)
        for row in rows[np.argsort(squares[rows], kind="stable")[:_BEAM]]:
            if len(larger := chosen.union(steps[row].tolist())) == len(chosen) + rank:
                yield larger, float(squares[row])
