"""Naive versions and table builders, independent of the package."""

from contextlib import contextmanager
from functools import reduce
from itertools import combinations
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import skadditive as sa


def printed(text):
    """Match a number to the digits that were printed."""
    mantissa, _, exponent = text.partition("e")
    decimals = len(mantissa.partition(".")[2])
    return pytest.approx(float(text), abs=0.51 * 10.0 ** (int(exponent or 0) - decimals), rel=0)


def real_file(name):
    """Return a public trial that lies beside the checkout, or skip the test."""
    path = Path(__file__).parents[2] / "shared" / "data" / f"{name}.csv"
    return path if path.exists() else pytest.skip(f"needs the trial {name}")


def records(table):
    present = ~np.isnan(table)
    return np.argwhere(present), table[present]


def centre(table, axes=None):
    for axis in range(table.ndim) if axes is None else axes:
        table = table - table.mean(axis=axis, keepdims=True)
    return table


def unit(vector):
    vector = vector - vector.mean()
    return vector / np.linalg.norm(vector)


def outer(*vectors):
    return reduce(np.multiply.outer, vectors)


def additive(rng, shape, order=1, size=1.0):
    table = np.zeros(shape)
    for term in terms_up_to(len(shape), order):
        table += size * rng.normal(size=[n if a in term else 1 for a, n in enumerate(shape)])
    return table


def rank_one(rng, shape):
    return outer(*(unit(rng.normal(size=n)) for n in shape))


def with_gaps(rng, table, share):
    table = table.copy()
    table.flat[rng.choice(table.size, round(share * table.size), replace=False)] = np.nan
    return table


def terms_up_to(n_factors, order):
    return [t for size in range(1, order + 1) for t in combinations(range(n_factors), size)]


def dummies(X, terms):
    groups = [np.unique(X[:, list(t)], axis=0, return_inverse=True)[1].ravel() for t in terms]
    return np.hstack([np.eye(group.max() + 1)[group] for group in groups])


def ols_residuals(design, y):
    return y - design @ np.linalg.lstsq(design, y, rcond=1e-10)[0]


def words(result):
    """Return what a result prints, as one line."""
    return " ".join(str(result).split())


def analyze_with_study(*data, **options):
    """Return a report, and the study that it was written from."""
    with mock.patch.object(sa.Report, "_from_study", wraps=sa.Report._from_study) as spy:
        return sa.analyze(*data, **options), spy.call_args.args[0]


@contextmanager
def warns_of(code, category=sa.DesignWarning):
    """Expect a warning of the finding with this code."""
    with pytest.warns(category) as record:
        yield record
    found = [
        warning.message.args[0] for warning in record if issubclass(warning.category, category)
    ]
    assert code in [getattr(finding, "code", None) for finding in found]


def codes_of(result):
    """Return the codes, and those of the outcomes, in a result's notes."""
    return {getattr(note, part, None) for note in result._notes for part in ("code", "outcome")}
