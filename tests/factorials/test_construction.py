"""Constructed two-level designs, and the half-normal plot of any table."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal

import skadditive as sa
from skadditive import two_level_design
from skadditive.plot import HalfNormalDisplay

# The most factors that each resolution allows, by the number of runs.
MOST_FACTORS = {
    4: {3: 3},
    8: {4: 4, 3: 7},
    16: {5: 5, 4: 8, 3: 15},
    32: {6: 6, 4: 16},
    64: {7: 7, 5: 8, 4: 32},
    128: {8: 8, 6: 9, 5: 11, 4: 64},
}
SIZES = [(k, n) for n in MOST_FACTORS for k in range(n.bit_length(), min(n, 16))]


def shortest_word(runs):
    for size in range(1, runs.shape[1] + 1):
        for term in combinations(range(runs.shape[1]), size):
            if not np.ptp(runs[:, term].prod(axis=1)):
                return size
    return np.inf


@pytest.mark.parametrize("n_factors, n_runs", SIZES)
def test_each_fraction_has_the_highest_resolution(n_factors, n_runs):
    design = two_level_design(n_factors, n_runs=n_runs, random_state=0)
    best = max(r for r, most in MOST_FACTORS[n_runs].items() if n_factors <= most)
    assert design.resolution == shortest_word(design.runs) == best
    assert len(np.unique(design.runs, axis=0)) == n_runs
    frame = design.to_frame()
    for name, parts in design.generators.items():
        assert_array_equal(frame[name], frame[list(parts)].prod(axis=1))


@pytest.mark.parametrize(
    "n_factors, n_runs, n_blocks, resolution",
    [
        (3, 8, 2, np.inf),
        (4, 16, 8, np.inf),
        (5, 16, 2, 5),
        (5, 16, 8, 4),  # pairs of mirrored runs need words of even length
        (7, 16, 4, 4),
        (12, 16, 4, 3),
        (8, 64, 4, 5),
        (10, 32, 16, 4),
        (11, 128, 16, 5),
    ],
)
def test_blocks_spare_the_main_effects_and_the_analysis_finds_the_same_aliases(
    rng, n_factors, n_runs, n_blocks, resolution
):
    design = two_level_design(n_factors, n_runs=n_runs, n_blocks=n_blocks, random_state=rng)
    frame = design.to_frame()
    assert design.resolution == resolution and frame.block.is_monotonic_increasing
    assert frame.block.value_counts().tolist() == [n_runs // n_blocks] * n_blocks
    assert not frame.groupby("block").sum().any(axis=None)
    result = sa.factorial_effects(frame, rng.normal(size=n_runs), blocks="block", n_resamples=99)
    assert result.aliases == design.aliases and set(result.confounded) == set(design.confounded)


def test_blocks_take_the_highest_interactions():
    assert two_level_design(3, n_blocks=2).confounded == (("A", "B", "C"),)
    assert sorted(map(len, two_level_design(5, n_blocks=4).confounded)) == [3, 3, 4]


def test_every_pair_that_is_constant_in_the_blocks_is_listed():
    design = two_level_design(8, n_runs=16, n_blocks=2)
    runs = design.to_frame()
    pairs = combinations(design.factors, 2)
    lost = {(a, b) for a, b in pairs if (runs[a] * runs[b]).groupby(runs.block).std().max() == 0}
    assert set(design.confounded) == lost and len(lost) == 4


def test_given_generators_and_names_are_kept():
    design = two_level_design(["pH", "time", "heat", "salt"], generators={"time": ["pH", "salt"]})
    assert design.resolution == 3 and design.aliases["time",][0] == ("pH", "salt")
    assert two_level_design(5, generators={"E": "ABCD"}).runs.shape == (16, 5)
    first, second = (two_level_design(4, random_state=seed).runs for seed in (0, 1))
    assert_array_equal(first, two_level_design(4, random_state=0).runs)
    assert (first != second).any()


@pytest.mark.parametrize(
    "factors, options, message",
    [
        (8, {"n_runs": 8}, "nearest has n_runs=16 and n_blocks=1"),
        (5, {"n_runs": 20}, "nearest has n_runs=16 and n_blocks=1"),
        (3, {"n_runs": 16}, "nearest has n_runs=8"),
        (12, {"n_runs": 512}, "nearest has n_runs=128"),
        (13, {"n_runs": 16, "n_blocks": 4}, "nearest has n_runs=16 and n_blocks=2"),
        (4, {"n_blocks": 3}, "nearest has n_runs=16 and n_blocks=4"),
        (5, {"generators": {"E": "ABCD"}, "n_blocks": 8}, "nearest design has n_blocks=4"),
        (5, {"generators": {"E": "AB", "D": "AB"}}, "unlike the other generated"),
        (5, {"generators": {"E": "AB"}, "n_runs": 8}, "needs 2 of them"),
        (5, {"generators": ["E=ABCD"]}, "generators must map"),
        (16, {}, "from 2 to 15"),
        (["a", "a"], {}, "different names"),
    ],
)
def test_a_design_that_cannot_exist_names_the_nearest(factors, options, message):
    with pytest.raises(ValueError, match=message):
        two_level_design(factors, **options)


def test_a_tables_contrasts_split_its_analysis_of_variance():
    table = sa.datasets.load_sorghum().labelled_table
    display = HalfNormalDisplay.from_data(table)
    effects, anova = display.result.effects, sa.anova(table, trends={"humidity": 2})
    interaction = [size for term, size in effects.items() if term[1:]]
    assert np.sum(np.square(interaction)) == pytest.approx(anova.sum_of_squares["residual"])
    for trend in ("humidity (linear)",), ("humidity (quadratic)",):
        assert effects[trend] ** 2 == pytest.approx(anova.sum_of_squares[trend])
    assert "temperature (linear) x humidity (linear)" in [t.get_text() for t in display.labels_]
    plt.close("all")


@pytest.mark.parametrize("shape", [(2, 30), (8, 6), (2,) * 6, (3, 3, 3, 2)])
def test_the_plot_estimates_sigma_beside_large_effects(rng, shape):
    sigmas, ax = [], plt.subplots()[1]
    options = {"n_resamples": 19} if max(shape) < 4 else {}
    for _ in range(12):
        table = 2 * rng.normal(size=shape)
        table += sum(
            50 * rng.normal(size=n)[codes]
            for n, codes in zip(shape, np.indices(shape), strict=True)
        )
        sigmas.append(HalfNormalDisplay.from_data(table, ax=ax, **options).sigma)
    assert_allclose(np.mean(sigmas), 2, rtol=0.15)
    plt.close("all")
