import numpy as np
import pytest
from helpers import centre, printed, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.multivariate.factor_rotation import rotate_factors
from tensorly import tucker_to_tensor
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic
from tensorly.decomposition import tucker

from skadditive import Tucker3Decomposer, datasets, select_tucker_ranks


def low_rank(rng, shape, ranks):
    factors = [rng.normal(size=size) for size in zip(shape, ranks, strict=True)]
    return tucker_to_tensor((rng.normal(size=ranks), factors))


def rebuilt(model, X):
    return model.inverse_transform(model.transform(X))


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_toxicity_matches_see_tables_19_and_20(toxicity):
    model = Tucker3Decomposer(tol=1e-12).fit(toxicity)
    core = [[[806.2627, 0.6024], [0.2446, 25.3642]], [[0.2812, 22.7427], [50.0200, 9.9611]]]
    assert_allclose(np.abs(model.core_), core, atol=6e-5)
    assert_allclose(np.abs(Tucker3Decomposer().fit(toxicity).core_), core, atol=1e-3)
    cyanide = [[0.6775, 0.4470, 0.3724, 0.3553, 0.2759], [0.6875, 0.1742, 0.3977, 0.5643, 0.1424]]
    assert_allclose(np.abs(model.loadings_[0].T), cyanide, atol=1e-4)
    assert_allclose(model.loadings_[2][:, 0], [0.7747, 0.5270, 0.3494], atol=1e-4)


def test_see_examples():
    residuals = centre(datasets.load_see_interaction().table)
    model = Tucker3Decomposer().fit(residuals)
    assert model.core_[0, 0, 0] ** 2 == printed("2893.067")
    assert model.score(residuals) == printed("0.985849")
    residuals = centre(datasets.load_see_additive().table)
    assert Tucker3Decomposer().fit(residuals).score(residuals) == printed("0.588413")
    assert Tucker3Decomposer(1).fit(residuals).score(residuals) == printed("0.308684")


@pytest.mark.parametrize(
    "shape, ranks", [((9, 6, 5), (3, 2, 2)), ((4, 40, 3), (2, 4, 2)), ((5, 4, 6, 3), (2, 2, 3, 1))]
)
def test_structure_and_agreement_with_tensorly(rng, shape, ranks):
    X = low_rank(rng, shape, ranks) + 0.05 * rng.normal(size=shape)
    model = Tucker3Decomposer(ranks, tol=1e-13).fit(X)
    expected = tucker_to_tensor(tucker(X, list(ranks), tol=1e-13))
    assert_allclose(tucker_to_tensor((model.core_, model.loadings_)), expected, atol=1e-5)
    assert_allclose(model.inverse_transform(model.transform(X)), expected, atol=1e-5)
    assert_allclose(
        model.explained_variance_ratio_, model.transform(X).var(0) / X.var(0).sum(), 1e-3
    )
    assert_allclose(model.components_ @ model.components_.T, np.eye(ranks[0]), atol=1e-12)
    for axis, loading in enumerate(model.loadings_):
        assert_allclose(loading.T @ loading, np.eye(ranks[axis]), atol=1e-12)
        rows = np.moveaxis(model.core_, axis, 0).reshape(ranks[axis], -1)
        descending = np.sort((rows**2).sum(axis=1))[::-1]
        assert_allclose(rows @ rows.T, np.diag(descending), atol=1e-8)


@pytest.mark.parametrize("shape", [(30, 6), (6, 30)])
def test_two_modes_are_a_truncated_svd(rng, shape):
    X = rng.normal(size=shape) + 2
    ours, theirs = Tucker3Decomposer(3).fit(X), TruncatedSVD(3, algorithm="arpack").fit(X)
    assert_allclose(ours.components_, theirs.components_, atol=1e-9)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-9)
    assert_allclose(np.diag(ours.core_), theirs.singular_values_)


def test_a_single_number_is_capped_per_mode(rng):
    assert Tucker3Decomposer(9).fit(rng.normal(size=(20, 3, 2))).core_.shape == (6, 3, 2)


def test_more_starts_find_better_optima(rng):
    tables = rng.normal(size=(25, 6, 5, 4))
    one, auto, many = (
        np.array([Tucker3Decomposer(1, n_init=n, random_state=0).fit(X).score(X) for X in tables])
        for n in (1, "auto", 30)
    )
    assert (auto >= one - 1e-7).all() and many.mean() >= auto.mean() - 1e-7
    assert (auto > one + 1e-3).any()


def test_missing_cells_are_recovered(rng):
    full = low_rank(rng, (30, 6, 5), (2, 2, 2))
    gapped = with_gaps(rng, full, 0.2)
    model = Tucker3Decomposer().fit(gapped[:20])
    assert_allclose(model.inverse_transform(model.transform(gapped)), full, atol=1e-4)
    assert model.score(gapped[20:]) == pytest.approx(1)
    masked = np.ma.masked_array(np.nan_to_num(gapped, nan=1e30), np.isnan(gapped))
    assert_array_equal(
        Tucker3Decomposer().fit(masked[:20]).transform(masked), model.transform(gapped)
    )


def test_empty_levels_change_nothing(rng):
    X = low_rank(rng, (12, 5, 4), (2, 2, 2)) + 0.1 * rng.normal(size=(12, 5, 4))
    padded = np.insert(np.insert(X, 1, np.nan, axis=2), 0, np.nan, axis=0)
    scores = Tucker3Decomposer().fit_transform(padded)
    assert np.isnan(scores[0]).all()
    assert_allclose(scores[1:], Tucker3Decomposer().fit_transform(X), atol=1e-4)


@pytest.mark.parametrize("rank", [0, 1])
def test_a_table_of_lower_rank_still_gets_orthonormal_components(rng, rank):
    X = rank * low_rank(rng, (8, 4, 3), (1, 1, 1))
    model = Tucker3Decomposer().fit(X)
    assert_allclose(model.components_ @ model.components_.T, np.eye(2), atol=1e-12)
    assert_allclose(model.explained_variance_ratio_, [rank, 0], atol=1e-12)


def test_float32_stays_float32(rng):
    X = low_rank(rng, (10, 5, 4), (2, 2, 2))
    model = Tucker3Decomposer().fit(X.astype(np.float32))
    fitted = rebuilt(model, X.astype(np.float32))
    assert {a.dtype for a in (fitted, model.core_, *model.loadings_)} == {np.dtype(np.float32)}
    assert_allclose(fitted, X, atol=1e-4)


@pytest.mark.parametrize("hidden", [np.s_[:, :, :5], np.s_[:, 1:]], ids=["receptors", "antigens"])
def test_blocks_missing_from_new_sera_are_filled_better_than_by_the_mean(hidden):
    sera = np.asarray(load_covid19_serology().tensor)
    train, truth = np.split(sera - sera[:300].mean(axis=0), [300])
    gapped = truth.copy()
    gapped[hidden] = np.nan
    filled = rebuilt(Tucker3Decomposer(5).fit(train), gapped)
    assert np.abs(filled).max() < 1.2 * np.abs(truth).max()
    assert rms((filled - truth)[hidden]) < 0.8 * rms(truth[hidden])


def test_gaps_are_filled_as_well_as_by_the_true_model(rng):
    directions = low_rank(rng, (2, 5, 4), (2, 2, 2)).reshape(2, -1)
    X = rng.normal(size=(3000, 2)) @ directions + 0.5 * rng.normal(size=(3000, 20))
    covariance, seen = directions.T @ directions + 0.25 * np.eye(20), np.arange(20) % 3 == 0
    expected = X[:, seen] @ np.linalg.solve(covariance[seen][:, seen], covariance[seen])
    model = Tucker3Decomposer(table_shape=(5, 4)).fit(X)
    errors = rebuilt(model, np.where(seen, X, np.nan)) - X
    assert rms(errors[:, ~seen]) < 1.01 * rms((expected - X)[:, ~seen])


def test_components_of_pure_noise_predict_little_in_the_gaps(rng):
    model = Tucker3Decomposer(3, center=True).fit(rng.normal(size=(10, 200)))
    gapped = with_gaps(rng, rng.normal(size=(20, 200)), 0.5)
    at_the_mean = np.where(np.isnan(gapped), model.mean_, gapped)
    assert rms(model.transform(gapped) - model.transform(at_the_mean)) < 0.3  # 0.7 as signal


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*no data in fit")
@pytest.mark.parametrize("seed", range(40))
def test_fills_stay_near_the_data_whatever_was_fitted(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([2, 3, 5, 9], rng.integers(2, 5)))
    X = rng.choice([0, 1]) * low_rank(rng, shape, (2,) * len(shape)) + rng.choice([0.1, 100])
    X = (X + rng.choice([0, 0.3]) * rng.normal(size=shape)) * rng.choice([1e-20, 1, 1e20])
    X = X.astype([np.float32, np.float64][seed % 2])
    model = Tucker3Decomposer(
        ["auto", 4][rng.integers(2)],
        center=bool(rng.integers(2)),
        scale=[None, 1][rng.integers(2)],
        n_init=1,
        max_iter=20,
    ).fit(with_gaps(rng, X, rng.choice([0, 0.2, 0.7])))
    gapped = with_gaps(rng, X, 0.7)
    filled = rebuilt(model, gapped)[~np.isnan(gapped).reshape(len(X), -1).all(axis=1)]
    assert filled.dtype == X.dtype and np.nanmax(np.abs(filled)) < 3 * np.abs(X).max()


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("share, dtype", [(0, np.float64), (0, np.float32), (0.3, np.float32)])
@pytest.mark.parametrize(
    "shape, ranks", [((40, 15), (3, 3)), ((30, 10, 12), (3, 2, 4)), ((15, 6, 7, 5), (3, 2, 2, 1))]
)
def test_automatic_ranks_find_a_planted_term(rng, shape, ranks, share, dtype, center):
    X = low_rank(rng, shape, ranks) + 0.05 * rng.normal(size=shape)
    X = with_gaps(rng, X + center * rng.normal(size=shape[1:]), share).astype(dtype)
    assert Tucker3Decomposer("auto", center=center, n_init=1).fit(X).n_components_ == ranks


@pytest.mark.parametrize("share", [0, 0.3])
def test_automatic_ranks_without_signal_and_without_noise(rng, share):
    model, shape = Tucker3Decomposer("auto", n_init=1), (20, 9, 8)
    assert model.fit(with_gaps(rng, rng.normal(size=shape), share)).n_components_ == (1, 1, 1)
    X = low_rank(rng, shape, (3, 2, 4))
    gapped = with_gaps(rng, X, share)
    assert model.fit(gapped).n_components_ == (3, 2, 4)
    assert_allclose(rebuilt(model, gapped), X, atol=1e-6)


def test_ten_noisy_spectra_are_denoised_better_than_by_any_pca(rng):
    spectra = np.asarray(load_kinetic().tensor)[:10, ..., ::3]
    X = spectra + (spectra - spectra.mean(axis=0)).std() * rng.normal(size=spectra.shape)
    rows, truth = X.reshape(10, -1), spectra.reshape(10, -1)
    best = min(rms(rebuilt(PCA(rank).fit(rows), rows) - truth) for rank in range(1, 10))
    assert rms(rebuilt(Tucker3Decomposer("auto").fit(X), X) - spectra) < 0.5 * best


def test_two_centred_modes_are_pca(rng):
    X = rng.normal(size=(30, 6)) + np.arange(6)
    ours, theirs = Tucker3Decomposer(3, center=True).fit(X), PCA(3).fit(X)
    for name in "mean_", "components_", "explained_variance_ratio_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    assert_allclose(rebuilt(ours, X + 1), rebuilt(theirs, X + 1), atol=1e-9)


def test_the_mean_table_is_recovered_through_gaps(rng):
    X = low_rank(rng, (25, 6, 5), (2, 2, 2)) + 5 * rng.normal(size=(6, 5))
    gapped = with_gaps(rng, X, 0.4)
    model = Tucker3Decomposer(center=True, n_init=1).fit(gapped)
    assert rms(np.nanmean(gapped, axis=0) - X.mean(axis=0)) > 0.05
    assert_allclose(model.mean_, X.mean(axis=0), atol=1e-5)
    assert_allclose(rebuilt(model, gapped), X, atol=1e-5)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("share", [0, 0.4])
def test_scaled_levels_may_be_in_any_units(rng, share, center):
    X = low_rank(rng, (8, 4, 6, 3), (2, 2, 2, 2)) + 0.1 * rng.normal(size=(8, 4, 6, 3))
    X = with_gaps(rng, X, share)
    factors = np.array([1e-6, 1, 50, 1e8])[:, None, None]
    origins = center * factors * np.array([0, 273, -40, 1000])[:, None, None]
    first, second = (
        Tucker3Decomposer(center=center, scale=1, n_init=1).fit(table)
        for table in (X, X * factors + origins)
    )
    converted = (rebuilt(second, X * factors + origins) - origins) / factors
    assert_allclose(converted, rebuilt(first, X), atol=1e-6)
    assert_allclose(second.scale_, first.scale_ * factors)
    if not share:
        squares = X.var(axis=0, ddof=1) if center else (X**2).mean(axis=0)
        assert_allclose(first.scale_.ravel() ** 2, squares.mean(axis=(1, 2)))


@pytest.mark.filterwarnings("ignore:.*no data in fit")
@pytest.mark.parametrize("level", [0, 0.1, np.nan])
def test_a_level_without_spread_is_not_blown_up(rng, level):
    X = 1e-20 * (low_rank(rng, (12, 5, 4), (2, 2, 2)) + 0.1 * rng.normal(size=(12, 5, 4)))
    X[:, 2] = 1e-20 * level
    fitted = rebuilt(Tucker3Decomposer(center=True, scale=1, n_init=1).fit(X), X)
    assert_allclose(fitted[:, 2], 1e-20 * level, atol=1e-21)


@pytest.mark.parametrize("share, dtype", [(0, np.float64), (0.2, np.float32)])
def test_varimax_agrees_with_statsmodels_and_keeps_the_fit(rng, share, dtype):
    X = low_rank(rng, (12, 9, 7, 4), (3, 3, 2, 2)) + 0.1 * rng.normal(size=(12, 9, 7, 4))
    X = with_gaps(rng, X, share).astype(dtype)
    plain, turned = (
        Tucker3Decomposer((3, 3, 2, 2), rotation=r, n_init=1).fit(X) for r in (None, "varimax")
    )
    assert_array_equal(turned.transform(X), plain.transform(X))
    terms = [tucker_to_tensor((m.core_, m.loadings_)) for m in (plain, turned)]
    assert_allclose(*terms, atol=1e-4)
    assert {a.dtype for a in (turned.core_, *turned.loadings_)} == {np.dtype(dtype)}
    for before, after in zip(plain.loadings_[1:], turned.loadings_[1:], strict=True):
        expected = rotate_factors(before.astype(float), "varimax")[0]
        assert_allclose(np.abs(after.T @ expected).max(axis=1), 1, atol=1e-5)


def test_scikit_learn_s_checks_pass_with_every_option():
    model = Tucker3Decomposer("auto", center=True, scale=1, rotation="varimax")
    check_estimator(model, on_skip=None)


def test_automatic_ranks_stop_early_and_fill_about_as_well(rng):
    image = np.asarray(load_indian_pines().tensor, dtype=float)[:50, :10, ::10]
    gapped = with_gaps(rng, image, 0.6)
    model = Tucker3Decomposer("auto", n_init=1, max_iter=40).fit(gapped)  # and no warning
    with pytest.warns(ConvergenceWarning):
        longer = Tucker3Decomposer(model.n_components_, n_init=1, max_iter=40).fit(gapped)
    errors = [rms((rebuilt(m, gapped) - image)[np.isnan(gapped)]) for m in (model, longer)]
    assert errors[0] < 1.05 * errors[1]


def test_stopping_early_warns(rng):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        Tucker3Decomposer(max_iter=2).fit(rng.normal(size=(10, 8, 6)))


@pytest.mark.parametrize(
    "params, message",
    [
        ({"n_components": (7, 3, 3)}, "rank 7 for mode 0 must be at most 6"),
        ({"n_components": (3, 1, 2)}, "at most 2, the product of the other ranks"),
        ({"n_components": (2, 2)}, "has 2 ranks, but the table has 3 modes"),
        ({"n_components": 0}, "positive integer"),
        ({"n_components": 1.5}, "positive integer"),
        ({"table_shape": (4, 5)}, r"table_shape=\(4, 5\) needs 20 features"),
        ({"n_init": 0}, "n_init must be an integer"),
        ({"n_components": "mle"}, "'auto'"),
        ({"center": "yes"}, "center must be"),
        ({"scale": 0}, "from 1 to 2, as axis 0 holds the samples"),
        ({"scale": True}, "the axis whose levels"),
        ({"rotation": "promax"}, "'varimax'"),
        ({"tol": -1}, "tol must be"),
    ],
)
def test_bad_arguments(rng, params, message):
    with pytest.raises(ValueError, match=message):
        Tucker3Decomposer(**params).fit(rng.normal(size=(6, 5, 4)))


@pytest.mark.parametrize("center", [False, True])
def test_explained_variance_is_that_of_the_scores(center):
    rng = np.random.default_rng(0)
    X = 50 + rng.normal(size=(80, 1, 1)) * rng.normal(size=(5, 4)) + rng.normal(size=(80, 5, 4))
    model = Tucker3Decomposer(2, center=center).fit(X)
    shares = model.transform(X).var(axis=0) / X.var(axis=0).sum()
    assert_allclose(model.explained_variance_ratio_, shares, rtol=1e-6)
    X[rng.random(X.shape) < 0.1] = X[0] = np.nan
    assert_allclose(model.fit(X).explained_variance_ratio_.sum(), shares.sum(), atol=0.04)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("noise", ["counts", "noisy samples", "long tails"])
def test_automatic_ranks_do_not_count_uneven_noise(noise, gaps):
    rng = np.random.default_rng(1)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.gamma(1, size=(n, 2)) for n in (30, 24, 16)))
    X = {
        "counts": rng.poisson(2 * truth) * 1.0,
        "noisy samples": truth + rng.normal(size=truth.shape) * rng.lognormal(-1, 0.8, (30, 1, 1)),
        "long tails": truth + 0.3 * rng.standard_t(3, truth.shape),
    }[noise]
    X[rng.random(X.shape) < gaps] = np.nan
    assert Tucker3Decomposer("auto").fit(X).n_components_ == (2, 2, 2)


def test_the_search_for_ranks_passes_its_first_limit():
    rng = np.random.default_rng(0)
    X = np.einsum("ir,jr,kr->ijk", *(np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in (9, 8, 7)))
    assert select_tucker_ranks(X + 0.002 * rng.normal(size=X.shape)).n_components == (4, 4, 4)
