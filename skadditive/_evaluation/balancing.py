"""The functions of the confounds that a score allows for, and the chances of classes along them.

Rows that share all their confounds form a cell. Columns are chosen and fitted on the cells, so
the visits of one patient count once, and copies of the data change nothing.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator, cg

from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import indicator_matrix
from skadditive._confounds import bases
from skadditive._confounds.values import ConfoundValues
from skadditive._evaluation.selection import candidates_of, choose_columns
from skadditive._linear.additive.span import Span
from skadditive._typing import Array

_CLEAR_GAIN = 16.0  # which chance hardly ever gives, so that the basis is mostly the plain one
_CELLS_PER_COLUMN = 4  # with fewer, the cells' scatter is no measure of the noise
_MOST_COMPARED = 20_000  # a tie that so many rows do not show is too slight to matter
_MOST_NUMBERS = 2**26  # in the columns, or in the chances
_MOST_STEPS = 100
_TOLERANCE = 1e-10  # of the log-likelihood
_DAMPING = 1e-4  # times the gradient: it bars wild steps, and vanishes at the maximum
_SEPARATED = 1e-7  # a chance below this is on its way to zero


class Basis(NamedTuple):
    """Levels and other columns, by cell."""

    cells: Array  # of each row
    factors: list[Array]  # each (cells,)
    columns: Array  # (count, cells)

    @property
    def width(self) -> int:
        """The most columns that the basis can need."""
        return 1 + len(self.columns) + sum(int(codes.max()) for codes in self.factors)

    def span(self, rows: Array, *more_factors: Array) -> Span:
        """Return the basis in some rows, which may repeat, with further factors of those rows."""
        cells = self.cells[rows]
        factors = [*(codes[cells] for codes in self.factors), *more_factors]
        return bases.span_of(factors, self.columns[:, cells], len(rows))


def choose_basis(confounds: ConfoundValues, targets: Array, most_units: float = np.inf) -> Basis:
    """Take levels and splines, and whatever else the targets (count, rows) clearly follow.

    The rows belong to no more than `most_units` independent units.
    """
    cells = _number_distinct([*confounds.factors.values(), *confounds.covariates.values()], targets)
    of_cells = confounds.take(np.unique(cells, return_index=True)[1])
    counts, factors = np.bincount(cells), [*of_cells.factors.values()]
    check_size(len(counts), plain_width(of_cells))

    columns = [np.empty((0, len(counts)))]
    for values in of_cells.covariates.values():
        line = bases.standard_scores(values[None])[0]
        knotted = line[spaced(len(line), int(min(most_units, len(line))))]
        columns += [line, bases.Spline.through(knotted, len(of_cells.covariates)).bends(line)]
    plain = Basis(cells, factors, np.vstack(columns))

    if of_cells.covariates and len(counts) >= _CELLS_PER_COLUMN * plain.width:
        compared = spaced(len(counts), _MOST_COMPARED)
        values = np.array([np.bincount(cells, target) / counts for target in targets])[:, compared]
        n_units = len(compared)
    else:
        rows = spaced(len(cells), _MOST_COMPARED)
        compared, values = cells[rows], targets[:, rows].astype(float)
        n_copies = np.gcd.reduce(np.bincount(_number_distinct([cells, *targets], targets)))
        n_units = min(len(rows), len(cells) // n_copies)
    chosen = _choose_more(plain, of_cells, compared, values, int(min(n_units, most_units)))
    return plain._replace(columns=np.vstack([plain.columns, *chosen]))


def _number_distinct(keys: Sequence[Array], like: Array) -> Array:
    """Give one code to the rows that agree in all keys."""
    codes = np.zeros(like.shape[-1], dtype=np.intp)
    for key in keys:
        own = np.unique(key, return_inverse=True)[1]
        codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1]
    return codes


def plain_width(confounds: ConfoundValues) -> int:
    """Count the columns of the splines and the levels. The largest factor needs none."""
    levels = sorted(int(codes.max()) for codes in confounds.factors.values())
    return sum(levels[:-1]) + 6 * len(confounds.covariates)


def check_size(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > _MOST_NUMBERS:
        raise ValueError(
            f"Too large: {n_rows:,} rows by {n_columns:,} classes or columns of confounds, past "
            f"the limit of {_MOST_NUMBERS:,} numbers. Score a sample of the rows, and check that "
            "no identifier is among the factors or the classes."
        )


def _choose_more(
    plain: Basis, of_cells: ConfoundValues, compared: Array, values: Array, n_units: int
) -> list[Array]:
    """Choose columns for the values (count, compared cells), and return them in all cells."""
    span = plain._replace(cells=compared).span(np.arange(len(compared)))
    # One family at a time stands in all cells, which may be millions.
    families = partial(candidates_of, of_cells, has_steps=True, has_coarse_steps=False)
    sampled = [family.take(compared) for family in families()]
    choices = choose_columns(span, sampled, values, n_units, _CLEAR_GAIN)
    check_size(plain.columns.shape[1], len(plain.columns) + len(choices))
    return [
        family.column(choice.place)
        for number, family in enumerate(families() if choices else ())
        for choice in choices
        if choice.family == number
    ]


def class_chances(members: Array, basis: Basis) -> Array:
    """Return the chances (classes, rows) of an unpenalised multinomial logistic fit on the basis.

    Where the basis separates the classes the fit has no maximum, but its chances have a limit.
    """
    counts = np.array([np.bincount(basis.cells, member) for member in members])
    is_possible = np.repeat(counts.any(axis=1, keepdims=True), counts.shape[1], axis=1)
    for codes in basis.factors:
        is_possible &= np.array([np.bincount(codes, count)[codes] > 0 for count in counts])
    span = bases.span_of(basis.factors, basis.columns, counts.shape[1])

    def log_likelihood(odds: Array) -> float:
        is_seen = counts > 0
        return float(special.log_softmax(odds, axis=0)[is_seen] @ counts[is_seen])

    odds = np.where(is_possible, np.log1p(counts.sum(axis=1, keepdims=True)), -np.inf)
    for _ in range(_MOST_STEPS):
        move, gain = _newton_step(span, counts, special.softmax(odds, axis=0))
        if gain < _TOLERANCE * max(len(basis.cells) / 1000, 1):
            break
        before = log_likelihood(odds)
        while log_likelihood(odds + move) < before * (1 + 1e-12):
            move /= 2
        odds += move
    chances = special.softmax(odds, axis=0)
    chances[chances < _SEPARATED] = 0
    return np.asarray(chances / chances.sum(axis=0))[:, basis.cells]


def _newton_step(span: Span, counts: Array, chances: Array) -> tuple[Array, float]:
    """Return the change in the log odds (classes, cells), and twice the gain that it promises.

    Conjugate gradients solve the equations of all classes together. They are preconditioned by
    each class's own equations, from which the levels are eliminated, so levels cost little.
    """
    levels, columns, totals = indicator_matrix([span.levels]).T, span.basis, counts.sum(axis=0)
    n_levels, shape = span.levels.size, (len(counts), span.levels.size + len(columns))

    def at_cells(theta: Array) -> Array:
        theta = theta.reshape(shape)
        return theta[:, span.levels.codes] + theta[:, n_levels:] @ columns

    def sums(values: Array) -> Array:
        return np.hstack([(levels @ values.T).T, values @ columns.T]).ravel()

    gradient = sums(counts - totals * chances)
    ridge = _DAMPING * np.abs(gradient).max() + 1e-14

    def curvature(theta: Array) -> Array:
        move = at_cells(theta)
        return sums(totals * chances * (move - (chances * move).sum(axis=0))) + ridge * theta

    own = []
    for weights in totals * chances * (1 - chances):
        sizes = levels @ weights + ridge
        means = (levels @ (columns * weights).T).T / sizes  # (columns, levels)
        centred = columns - means[:, span.levels.codes]
        inner = (centred * weights) @ centred.T + ridge * np.eye(len(columns))
        own.append((sizes, means, np.linalg.pinv(inner, 1e-15, hermitian=True)))

    def solve_own(right: Array) -> Array:
        parts = []
        for part, (sizes, means, inverse) in zip(right.reshape(shape), own, strict=True):
            slopes = inverse @ (part[n_levels:] - means @ part[:n_levels])
            parts += [part[:n_levels] / sizes - slopes @ means, slopes]
        return np.concatenate(parts)

    square = (len(gradient),) * 2
    equations = LinearOperator(square, curvature, dtype=float)
    preconditioner = LinearOperator(square, solve_own, dtype=float)
    step, _ = cg(equations, gradient, rtol=1e-2, atol=1e-13, maxiter=50, M=preconditioner)
    return at_cells(step), float(step @ gradient)
