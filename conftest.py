"""Fixtures of the tests and of the docstrings' examples, which lie outside tests/."""

import gc
import os

# Workers that each start threads only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from matplotlib import pyplot as plt

from skadditive import datasets


def pytest_collection_finish():
    """Keep the garbage collector from walking the imported libraries again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def clean_global_state():
    """Keep a test from depending on those that its worker happened to run before it."""
    np.random.seed(0)  # noqa: NPY002 (what random_state=None draws from)
    yield
    plt.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def gold():
    """Hardness / 100, the scale of the published sums of squares."""
    return datasets.load_gold_fillings().table / 100


@pytest.fixture
def sorghum():
    return datasets.load_sorghum().table


@pytest.fixture
def toxicity():
    return datasets.load_toxicity().table
