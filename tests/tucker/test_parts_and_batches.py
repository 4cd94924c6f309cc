"""The decomposer's shares, non-negative parts, batches and bootstrap."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import with_gaps
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF, PCA
from sklearn.pipeline import make_pipeline
from tensorly import tucker_to_tensor
from tensorly.decomposition import non_negative_tucker_hals

from skadditive import AdditiveResidualizer, Tucker3Decomposer, bootstrap_loadings
from skadditive._input import samples
from skadditive.plot import JointPlotDisplay, LoadingsDisplay


def peaks(rng, n):
    """Return mixtures of three dyes whose spectra overlap, and those spectra."""
    spectra = [
        np.exp(-(((np.arange(size)[:, None] - size * np.array(middles)) / (size / 6)) ** 2))
        for size, middles in [(18, [0.2, 0.5, 0.8]), (14, [0.6, 0.25, 0.75])]
    ]
    return np.einsum("ir,jr,kr->ijk", rng.uniform(0, 2, (n, 3)), *spectra), spectra


def rebuilt(model, X):
    return model.inverse_transform(model.transform(X))


def in_parts(model, X, count):
    for batch in np.array_split(X, count):
        model.partial_fit(batch)
    return model


@pytest.mark.parametrize("share", [0.3, 0.8, 0.99])
def test_a_share_of_flat_samples_keeps_the_components_of_pca(rng, share):
    X = 50 + rng.normal(size=(40, 12)) * np.arange(1, 13)
    count = PCA(share).fit(X).n_components_
    assert Tucker3Decomposer(share, center=True).fit(X).n_components_ == (count, count)


@pytest.mark.parametrize("center, missing", [(True, 0), (False, 0), (True, 0.2)])
def test_a_share_is_kept_by_ranks_that_cannot_be_lowered(rng, center, missing):
    X = with_gaps(rng, 3 + peaks(rng, 30)[0] + 0.03 * rng.normal(size=(30, 18, 14)), missing)

    def kept(ranks):
        model = Tucker3Decomposer(ranks, center=center).fit(X)
        left = np.nansum((X - rebuilt(model, X)) ** 2)
        return 1 - left / np.nansum((X - np.nanmean(X, axis=0)) ** 2), model

    share, model = kept(0.9)
    assert share >= 0.9 and model.explained_variance_ratio_.sum() >= 0.9
    for step in np.eye(3, dtype=int):
        assert kept(tuple((model.n_components_ - step).tolist()))[0] < 0.9


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("unit", [1, 1e-150, 1e150])
def test_non_negative_loadings_are_the_spectra(rng, missing, unit):
    truth, spectra = peaks(rng, 25)
    X = with_gaps(rng, truth + 0.02 * rng.normal(size=truth.shape), missing) * unit
    model = Tucker3Decomposer(3, non_negative=True).fit(X)
    assert min(part.min() for part in (model.core_, model.transform(X), *model.loadings_)) >= 0
    assert (rebuilt(model, X) / unit - truth).std() < 0.006
    assert_allclose(tucker_to_tensor((model.core_ / unit, model.loadings_)), truth, atol=0.05)
    for found, true in zip(model.loadings_[1:], spectra, strict=True):
        assert (found.T @ (true / np.linalg.norm(true, axis=0))).max(axis=0).min() > 0.995
    free = Tucker3Decomposer(3).fit(X).explained_variance_ratio_.sum()
    assert model.explained_variance_ratio_.sum() == pytest.approx(free, abs=0.01)


def test_the_non_negative_fit_is_as_close_as_its_peers(rng):
    loadings = [rng.exponential(size=size) for size in [(20, 4), (9, 2), (8, 3)]]
    X = tucker_to_tensor((rng.exponential(size=(4, 2, 3)), loadings))
    X += rng.exponential(size=X.shape)
    ours = rebuilt(Tucker3Decomposer((4, 2, 3), non_negative=True).fit(X), X)
    theirs = tucker_to_tensor(non_negative_tucker_hals(X, (4, 2, 3), n_iter_max=25))
    assert np.linalg.norm(X - ours) <= np.linalg.norm(X - theirs)
    flat = X.reshape(20, -1)
    ours = rebuilt(Tucker3Decomposer(3, non_negative=True).fit(flat), flat)
    least = NMF(3, max_iter=5000, random_state=0).fit(flat).reconstruction_err_
    assert np.linalg.norm(flat - ours) <= 1.001 * least


def test_non_negative_scores_are_those_of_constrained_least_squares(rng):
    model = Tucker3Decomposer(3, non_negative=True).fit(peaks(rng, 25)[0].astype(np.float32))
    new = rng.normal(size=(6, 18, 14))
    expected = [optimize.nnls(model.components_.T.astype(float), x.ravel())[0] for x in new]
    assert_allclose(model.transform(new), expected, atol=1e-6)
    assert np.isnan(model.transform(np.full((1, 18, 14), np.nan))).all()
    assert model.transform(new.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("setting", [{"center": True}, {"rotation": "varimax"}])
def test_non_negative_refuses_what_makes_negative_values(rng, setting):
    with pytest.raises(ValueError, match="non_negative=True cannot be used"):
        Tucker3Decomposer(non_negative=True, **setting).fit(peaks(rng, 5)[0])


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("scale", [None, 1])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_batches_give_the_fit_of_the_whole(rng, center, scale, missing):
    truth = peaks(rng, 300)[0]
    truth = truth[np.argsort(truth[:, 3, 8])]  # so that the first batches are unlike the last
    units = np.logspace(-3, 3, 18)[:, None] if scale else 1
    X = with_gaps(rng, truth + 0.2 * rng.normal(size=truth.shape), missing) * units
    settings = {"n_components": 3, "center": center, "scale": scale}
    whole, parts = Tucker3Decomposer(**settings).fit(X), Tucker3Decomposer(**settings)
    in_parts(parts, X, 10)
    errors = [((rebuilt(model, X) / units) - truth).std() for model in (whole, parts)]
    assert errors[1] < 1.05 * errors[0]
    assert_allclose(parts.explained_variance_ratio_, whole.explained_variance_ratio_, atol=0.02)
    assert parts.loadings_[0].shape == (0, 3)


def test_batches_of_flat_samples_give_pca(rng):
    X = 1e6 + rng.normal(size=(200, 8)) * np.arange(1, 9)
    model, pca = (
        in_parts(Tucker3Decomposer(3, center=True), X, 200),
        PCA(3, svd_solver="full").fit(X),
    )
    assert_allclose(np.abs(model.transform(X)), np.abs(pca.transform(X)), atol=1e-6)
    assert_allclose(model.explained_variance_ratio_, pca.explained_variance_ratio_)


def test_batches_go_on_from_a_fit_or_a_file_and_do_not_grow(rng):
    X = peaks(rng, 400)[0] + 0.1 * rng.normal(size=(400, 18, 14))
    X[:200, :9] = 0  # the halves differ
    model = Tucker3Decomposer(5, center=True).fit(X[:200]).partial_fit(X[200:300])
    saved = pickle.dumps(model)
    model = pickle.loads(saved).partial_fit(X[300:])
    assert model.score(X) > 0.99 * Tucker3Decomposer(5, center=True).fit(X).score(X)
    assert len(pickle.dumps(model)) < len(saved) + 100
    before = model.components_
    with pytest.raises(ValueError, match="samples of shape"):
        model.partial_fit(X[:, :, :5])
    assert model.components_ is before


@pytest.mark.parametrize("settings", [{"n_components": "auto"}, {"non_negative": True}])
def test_partial_fit_is_offered_only_where_it_is_right(settings):
    assert not hasattr(Tucker3Decomposer(**settings), "partial_fit")


@pytest.mark.parametrize(
    "kind, settings",
    [
        ("memmap", {"non_negative": True}),
        ("dask", {"n_components": "auto"}),
        ("xarray", {"center": True}),
    ],
)
def test_an_array_on_disk_is_never_read_whole(rng, tmp_path, monkeypatch, kind, settings):
    truth = peaks(rng, 4000)[0]
    np.save(tmp_path / "X.npy", X := truth + 0.1 * rng.normal(size=truth.shape))
    lazy = np.load(tmp_path / "X.npy", mmap_mode="r")
    lazy = lazy if kind == "memmap" else da.from_array(lazy, chunks=(100, 18, 14), name=False)
    lazy = xr.DataArray(lazy, dims=["sample", "a", "b"]) if kind == "xarray" else lazy
    monkeypatch.setattr(samples, "_BATCH_CELLS", 200 * 18 * 14)
    model = Tucker3Decomposer(**{"n_components": 3} | settings)
    model.fit(lazy[:5])  # Dask imports much on first use
    tracemalloc.start()
    scores, share = model.fit_transform(lazy), model.score(lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * X.nbytes and model.n_components_ == (3, 3, 3)
    assert (model.inverse_transform(scores) - truth).std() < 0.013
    assert share == pytest.approx(model.score(X))
    term = tucker_to_tensor((model.core_, model.loadings_))
    assert_allclose(
        term + (0 if model.mean_ is None else model.mean_), rebuilt(model, X), atol=0.03
    )


@pytest.mark.parametrize("n_components", ["auto", 0.9])
def test_kinds_of_sample_that_take_turns_are_all_seen(rng, monkeypatch, n_components):
    monkeypatch.setattr(samples, "_BATCH_CELLS", 40 * 12 * 10)
    kinds = rng.normal(size=(2, 12, 1)) * rng.normal(size=(2, 1, 10))
    X = kinds[np.arange(80) % 2] * rng.uniform(1, 2, (80, 1, 1))
    X += rng.normal(size=X.shape) / 20
    assert Tucker3Decomposer(n_components).fit(da.from_array(X)).n_components_ == (2, 2, 2)


@pytest.mark.parametrize("center", [False, True])
def test_cells_that_the_first_batches_lack_are_learnt_from_later_ones(rng, center):
    X = 100 + peaks(rng, 60)[0] + rng.normal(size=(60, 18, 14)) / 50
    X[:20, 3] = np.nan
    whole, model = (Tucker3Decomposer(4 - center, center=center) for _ in range(2))
    in_parts(model, X, 6)
    assert_allclose(rebuilt(model, X[20:]), rebuilt(whole.fit(X), X[20:]), atol=0.2)


def test_a_narrow_non_negative_table_has_its_gaps_filled(rng):
    truth = rng.exponential(size=(40, 2)) @ rng.exponential(size=(2, 8))
    X = with_gaps(rng, truth + rng.normal(size=truth.shape) / 20, 0.3)
    assert np.std(rebuilt(Tucker3Decomposer(2, non_negative=True).fit(X), X) - truth) < 0.2


def test_an_empty_sample_has_no_part_in_the_variance(rng):
    X, model = peaks(rng, 12)[0] + rng.normal(size=(12, 18, 14)) / 20, Tucker3Decomposer(3)
    expected = model.set_params(non_negative=True).fit(X[1:]).explained_variance_ratio_.sum()
    X[0] = np.nan
    assert model.fit(X).explained_variance_ratio_.sum() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("settings", [{}, {"n_components": 0.9, "non_negative": True}])
def test_equal_samples_have_no_variance_to_explain(settings):
    model = Tucker3Decomposer(**settings).fit(np.full((20, 6, 5), 3.3))
    assert not model.explained_variance_ratio_.any()


def test_the_first_batches_may_be_smaller_than_the_rank(rng):
    X, model = rng.normal(size=(12, 4, 3)), Tucker3Decomposer((5, 3, 3))
    assert model.partial_fit(X[:2]).n_components_ == (2, 3, 3)
    assert model.partial_fit(X[2:]).n_components_ == (5, 3, 3)


def test_a_non_negative_fit_keeps_the_share_that_it_reports():
    X = load_digits().images[:120]
    model = Tucker3Decomposer(np.float32(0.7), non_negative=True).fit(X)
    kept = 1 - (X - rebuilt(model, X)).var(axis=0).sum() / X.var(axis=0).sum()
    assert 0.7 <= model.explained_variance_ratio_.sum() == pytest.approx(kept, abs=0.02)


def test_a_share_that_negative_values_put_out_of_reach_is_refused(rng):
    X = np.einsum("i,j,k", *(rng.normal(size=n) for n in (8, 5, 4)))
    with pytest.raises(ValueError, match="non-negative fit keeps only"):
        Tucker3Decomposer(0.9, non_negative=True).fit(X)


def test_noise_has_wide_bands_in_a_mode_of_full_rank(rng):
    X = rng.normal(size=(30, 3, 10))
    X[..., 4] = np.nan
    result = bootstrap_loadings(Tucker3Decomposer(3, tol=1e-3), X, n_resamples=9, random_state=0)
    assert result.congruence[1].max() < 0.95 and np.min(result.high[1] - result.low[1]) > 0.2
    assert np.isnan(result.low[2]).any(axis=1).tolist() == [level == 4 for level in range(10)]


def test_the_bands_cover_the_true_loadings(rng):
    inside = []
    for _ in range(12):
        truth = [linalg.orth(rng.normal(size=(n, 2))) for n in (10, 8)]
        X = np.einsum("ir,jr,kr->ijk", 5 * rng.normal(size=(40, 2)), *truth)
        X += 0.5 * rng.normal(size=X.shape)
        result = bootstrap_loadings(Tucker3Decomposer(n_init=1), X, n_resamples=24, random_state=0)
        for mode, true in enumerate(truth, start=1):
            true = true @ linalg.orthogonal_procrustes(true, result.loadings[mode])[0]
            inside += [*((result.low[mode] < true) & (true < result.high[mode])).ravel()]
    assert 0.9 < np.mean(inside) < 0.98


def test_copies_of_a_sample_count_once_as_a_group(rng):
    X = peaks(rng, 12)[0] + 0.2 * rng.normal(size=(12, 18, 14))
    model, options = Tucker3Decomposer(3, n_init=1), {"n_resamples": 8, "random_state": 0}
    once = bootstrap_loadings(model, X, **options)
    groups = np.repeat(np.arange(12), 3)
    thrice = bootstrap_loadings(model, X[groups], groups=groups, n_jobs=2, **options)
    assert_allclose(thrice.high[2], once.high[2], atol=1e-3)
    with pytest.raises(ValueError, match="3 groups are too few"):
        bootstrap_loadings(model, X, groups=np.arange(12) % 3)


def test_loadings_are_drawn_against_their_labels(rng):
    names, waves = [f"$dye {j}_" for j in range(18)], 300 + 10 * np.arange(14)[::-1]
    X = peaks(rng, 12)[0] + 0.05 * rng.normal(size=(12, 18, 14))
    frames = [pd.DataFrame(x, pd.Index(names, name="dye"), pd.Index(waves, name="nm")) for x in X]
    model = make_pipeline(AdditiveResidualizer(), Tucker3Decomposer(n_init=1))
    result = bootstrap_loadings(model, frames, n_resamples=4, random_state=0)
    assert len(result.to_frame()) == 4 and "nm" in str(pickle.loads(pickle.dumps(result)))
    display = LoadingsDisplay(result).plot()
    assert [ax.get_xlabel() for ax in display.ax_] == ["dye", "nm"]
    assert [label.get_text() for label in display.ax_[0].get_xticklabels()] == names
    assert_array_equal(
        display.lines_[1][1].get_xydata(), np.c_[waves, result.loadings[2][:, 1]][::-1]
    )
    assert_allclose(np.array(display.bands_[0][0].get_segments())[:, 1, 1], result.high[1][:, 0])
    parts = Tucker3Decomposer(3, non_negative=True).fit(frames)
    assert LoadingsDisplay.from_estimator(parts).bands_ == [[], []]
    assert len(JointPlotDisplay.from_estimator(parts, frames).ax_) == 3
    plt.close("all")
