"""The null engine, the closed-form tail, and the level of the p-values."""

import os
import signal
import subprocess
import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import pytest
from helpers import additive, centre, warns_of, with_gaps
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skadditive import (
    DesignWarning,
    critical_value,
    monte_carlo_null,
    nonadditivity_scores,
    nonadditivity_test,
    permutation_null,
    simulate_power,
)
from skadditive._additivity.registry import NAMES
from skadditive._additivity.statistics.multiplicative import likelihood_ratio_tail
from skadditive._resampling import runner as blocks
from skadditive._tucker.batch import rank_one_sum_of_squares


def assert_level(means, method, n=8000, **options):
    is_shared = "n_resamples" not in options  # one null for all tables adds its own error
    rate = simulate_power(means, method, n_simulations=n, random_state=1, **options).power
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.0475 / n + 0.0475 / 9999 * is_shared))


@pytest.mark.parametrize("null", ["auto", "monte_carlo"])
def test_an_additive_table_is_rejected_one_time_in_twenty(rng, null):
    assert_level(additive(rng, (6, 5, 4), 2), "likelihood_ratio", null=null)


def test_level_of_permutations(rng):
    assert_level(
        additive(rng, (8, 6)), "likelihood_ratio", 4000, null="permutation", n_resamples=19
    )


@pytest.mark.parametrize("method", ["likelihood_ratio", "unfolding", "tukey", "marasinghe_boik"])
def test_level_with_missing_cells_and_blocks(rng, method):
    means = with_gaps(rng, additive(rng, (5, 4, 4), size=5), 0.1)
    assert_level(means, method)
    assert_level(means, method, terms=[(0,), (1, 2)])


@pytest.mark.parametrize("method", ["omnibus", "variance", "modified_tukey"])
def test_level_where_each_table_has_its_own_null(rng, method):
    assert_level(additive(rng, (6, 4)), method, 4000, n_resamples=19, robust=False, equal_var=True)


def test_robust_holds_its_level_under_heavy_tails():
    options = {"noise": "t", "n_simulations": 2000, "n_resamples": 1999, "random_state": 0}
    assert simulate_power(np.zeros((6, 5, 4)), "likelihood_ratio", **options).power > 0.25
    assert (
        simulate_power(np.zeros((6, 5, 4)), "likelihood_ratio", robust=True, **options).power < 0.07
    )


def test_permuted_residuals_are_projected_and_rescaled(gold):
    def margins(tables):
        return sum(np.abs(tables.sum(axis=axis)).max(axis=(1, 2)) for axis in (1, 2, 3))

    def size(tables):
        return (tables**2).sum(axis=(1, 2, 3))

    for null in permutation_null, monte_carlo_null:
        assert null(gold, margins, n_resamples=50).max() < 1e-12
        assert_allclose(null(gold, size, n_resamples=50), (centre(gold) ** 2).sum())


def test_given_a_shape_a_callable_sees_unit_noise():
    draws = monte_carlo_null((4, 4), lambda z: (z**2).sum(axis=(1, 2)), random_state=0)
    assert stats.kstest(draws, stats.chi2(9).cdf).pvalue > 0.005


def test_a_large_table_that_is_clearly_additive_gets_few_draws(rng):
    table = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    result = nonadditivity_test(table, random_state=0)
    assert (result.pvalue, len(result.null_distribution)) == (1, 39)


def test_the_pvalue_counts_the_observed_table_and_ties(gold):
    result = nonadditivity_test(
        gold, method="likelihood_ratio", null="monte_carlo", n_resamples=499, random_state=0
    )
    assert result.pvalue == (1 + (result.null_distribution >= result.statistic).sum()) / 500
    assert_array_equal(
        result.null_distribution, monte_carlo_null(gold.shape, n_resamples=499, random_state=0)
    )
    constant = nonadditivity_test(gold, method=lambda z: (z**2).sum(axis=(1, 2, 3)), n_resamples=99)
    assert constant.pvalue == 1


@pytest.mark.parametrize("shape", [(40, 3, 4), (4, 30), (3, 25, 3)])
def test_the_shortened_long_axis_has_the_same_distribution(rng, shape):
    axes = range(1, len(shape) + 1)
    noise = centre(rng.normal(size=(4000, *shape)), axes)
    naive = rank_one_sum_of_squares(noise, 1e-8) / (noise**2).sum(axis=tuple(axes))
    assert stats.ks_2samp(naive, monte_carlo_null(shape, random_state=0)).pvalue > 0.005


@pytest.mark.parametrize("shape, axis", [((8, 6), 0), ((8, 6), 1), ((5, 2), 0)])
def test_piepho_drawn_without_tables_has_the_distribution_of_tables(rng, shape, axis):
    options = {"method_params": {"axis": axis}, "random_state": 0}
    factors, tables = np.indices(shape).reshape(2, -1).T, rng.normal(size=(np.prod(shape), 20_000))
    naive = nonadditivity_scores(tables, factors, method="piepho", **options)[0]
    assert stats.ks_2samp(naive, monte_carlo_null(shape, "piepho", **options)).pvalue > 0.005


@pytest.mark.parametrize("rows", [5, 8, 200])
def test_the_rank_one_fit_finds_the_global_maximum(rng, rows):
    tables = rng.normal(size=(600 if rows < 100 else 60, rows, 4, 2))
    angles = np.linspace(0, np.pi, 400)
    slices = np.moveaxis(tables @ [np.cos(angles), np.sin(angles)], -1, 1)
    exhaustive = np.linalg.svd(slices, compute_uv=False)[..., 0].max(axis=1) ** 2
    found = rank_one_sum_of_squares(tables, 1e-8)
    assert (found < exhaustive * 1.001).all()
    assert np.mean(found < exhaustive * 0.999) <= 0.005
    assert_allclose(rank_one_sum_of_squares(tables[:1], 1e-8), found[:1], rtol=1e-6)


def test_the_tail_equals_the_integral_of_the_eigenvalue_density():
    def mass(low, high, top):
        def density(b, a):  # of the shares of a 3 x 3 Wishart matrix with 4 df
            return (a - b) * (2 * a + b - 1) * (a + 2 * b - 1)

        return integrate.dblquad(density, low, high, lambda a: (1 - a) / 2, top, epsabs=1e-15)[0]

    total = mass(1 / 3, 1 / 2, lambda a: a) + mass(1 / 2, 1, lambda a: 1 - a)
    points = np.array([0.5, 0.7, 0.9, 0.99])
    expected = [mass(u, 1, lambda a: 1 - a) / total for u in points]
    assert_allclose(likelihood_ratio_tail(points, (4, 3)), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "shape", [(3, 3, 3), (4, 4, 4, 3), (6, 5, 4), (45, 30), (5000, 4, 3), (7, 2, 5)]
)
def test_the_tail_agrees_with_simulation_and_is_monotone(shape):
    draws = monte_carlo_null(shape, n_resamples=4000, random_state=0)
    for alpha in 0.2, 0.05:
        assert np.mean(draws >= critical_value(shape, alpha=alpha)) == pytest.approx(
            alpha, abs=3.5 * np.sqrt(alpha / 4000)
        )
    tail = likelihood_ratio_tail(np.linspace(1e-4, 1, 2000), tuple(n - 1 for n in shape))
    trusted = ~np.isnan(tail)
    assert not trusted[0] and (np.diff(trusted.astype(int)) >= 0).all()
    assert (np.diff(tail[trusted]) <= 1e-12).all()


def test_a_small_statistic_is_simulated_even_if_analytic_was_asked_for(rng):
    table = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    with warns_of("simulated instead", DesignWarning):
        result = nonadditivity_test(table, null="analytic", n_resamples=99)
    assert (result.null, result.pvalue) == ("monte_carlo", 1)


def test_critical_values_without_the_tube_formula(sorghum):
    assert critical_value((5, 4), "tukey") == pytest.approx(stats.f.isf(0.05, 1, 11))
    assert critical_value((5, 4), "mandel", alpha=0.01) == pytest.approx(stats.f.isf(0.01, 4, 8))
    draws = monte_carlo_null((5, 4), "tusell", random_state=1)
    assert np.mean(draws <= critical_value((5, 4), "tusell")) == pytest.approx(0.05, abs=0.007)
    assert 0.005 < critical_value(sorghum, "omnibus", n_resamples=1999) < 0.05
    with pytest.raises(ValueError, match="Pass the table"):
        critical_value((5, 4), "variance")


def parallel_jobs(**options):
    table = np.random.default_rng(0).normal(size=(6, 5, 4))
    factors = np.indices((6, 5)).reshape(2, -1).T
    responses = np.random.default_rng(0).normal(size=(30, 9000))
    options["random_state"] = 7
    return [
        monte_carlo_null((6, 5, 4), n_resamples=13_000, **options),
        monte_carlo_null((60, 50), n_resamples=700, **options),
        nonadditivity_test(table[..., 0], n_resamples=3000, **options).null_distribution,
        permutation_null(table, "tukey", n_resamples=13_000, **options),
        simulate_power(table, "tukey", noise="t", n_simulations=9000, **options).pvalues,
        nonadditivity_scores(responses, factors, method="lbi", **options)[1],
        nonadditivity_scores(responses[:, :30], factors, method="variance", **options)[1],
    ]


def assert_identical(first, second):
    for ours, theirs in zip(first, second, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_seed_gives_the_same_draws_for_every_n_jobs(backend):
    with parallel_config(backend=backend):
        assert_identical(parallel_jobs(n_jobs=2), parallel_jobs(n_jobs=1))


def test_a_dask_cluster_gives_the_same_draws():
    from distributed import Client, LocalCluster, get_task_stream

    cluster = LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), get_task_stream() as stream, parallel_config(backend="dask"):
        remote = parallel_jobs()
    assert len({task["worker"] for task in stream.data}) == 2
    assert_identical(remote, parallel_jobs())


def test_a_job_of_one_block_starts_no_workers(monkeypatch):
    monkeypatch.delattr(blocks, "Parallel")
    assert len(monte_carlo_null((5, 4), "lbi", n_resamples=4000, n_jobs=-1)) == 4000


@pytest.mark.parametrize(
    ("n_blocks", "settings", "is_here"),
    [
        (2, {}, True),
        (250, {}, False),
        (2, {"prefer": "processes"}, False),
        (250, {"prefer": "threads"}, True),
        (250, {"require": "sharedmem"}, True),
    ],
)
def test_the_size_chooses_threads_or_processes_unless_the_caller_has(n_blocks, settings, is_here):
    def process(size, _):
        return np.full(size, os.getpid())

    with parallel_config(**settings):
        found = blocks.Runner(0, n_jobs=2).run(process, blocks.slices(n_blocks, 1), "")
    assert set(found == os.getpid()) == {is_here}


@pytest.mark.parametrize("make", [int, np.random.RandomState, np.random.default_rng])
def test_kinds_of_seed(make):
    same, again, other = (monte_carlo_null((5, 4), random_state=make(s)) for s in (1, 1, 2))
    assert_array_equal(same, again)
    assert len(np.unique([same, other])) == 2 * 9999


def test_memory_is_flat_in_the_number_of_draws():
    def peak(n):
        tracemalloc.start()
        draws = monte_carlo_null((10, 6), "lbi", n_resamples=n)
        extra = tracemalloc.get_traced_memory()[1] - draws.nbytes
        tracemalloc.stop()
        return extra

    assert peak(200_000) < 1.2 * peak(20_000)


BLOCK_CASES = {
    "kendall": [],  # it never draws
    "hidden_additivity": [((20, 10), {"axis": 1}), ((14, 3), None)],
    "kksa": [((20, 6), {"axis": 1}), ((12, 3), None)],
    "marasinghe_boik": [((8, 6, 5), None)],
    "milliken_graybill": [((20, 10), {"covariates": lambda e: e[0,] * e[1,] ** 2})],
    "piepho": [((200, 4), None)],
    "pure_error": [((10, 10, 2), None)],
}


@pytest.mark.parametrize(
    ("method", "shape", "options"),
    [(name, *case) for name in NAMES for case in BLOCK_CASES.get(name, [((20, 10), None)])],
)
def test_a_block_is_neither_tiny_nor_huge(method, shape, options):
    """Tiny blocks make threads queue for the interpreter, and huge ones fill the memory."""
    table = np.random.default_rng(0).normal(size=shape)
    data = (table,)
    if method == "pure_error":
        data = np.indices(shape).reshape(3, -1).T[:, :2], table.ravel()
    null = partial(
        nonadditivity_test,
        *data,
        method=method,
        method_params=options,
        null="monte_carlo",
        robust=False,
        equal_var=True,
        replicates="independent" if method == "pure_error" else "average",
    )
    null(n_resamples=1)  # fills the caches
    tracemalloc.start()
    null(n_resamples=200 if method == "kkm" else 2300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2e6 < peak < 40e6


@pytest.mark.parametrize("numbers", [1, 81, 500, 10**7])
@pytest.mark.parametrize("count", [1, 9999, 12_288, 40_000])
def test_blocks_cover_the_draws_once_and_extend_a_shorter_run(count, numbers):
    cut, longer = (blocks.block_slices(n, numbers, growth=2) for n in (count, 2 * count))
    assert [b.start for b in cut] + [count] == [0] + [b.stop for b in cut]
    assert cut[:-1] == longer[: len(cut) - 1]
    assert all(0 < blocks.block_size(b) <= max(2**19 // numbers, 1) for b in cut)


def test_progress_bar(capsys):
    monte_carlo_null((5, 4))
    assert not capsys.readouterr().err
    monte_carlo_null((5, 4), verbose=1)
    assert "9999/9999" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_run_of_hours(n_jobs):
    code = (
        "import signal, skadditive; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"skadditive.monte_carlo_null((20, 20, 20), n_resamples=10**7, n_jobs={n_jobs}, verbose=1)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(1)  # the progress bar has appeared
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
