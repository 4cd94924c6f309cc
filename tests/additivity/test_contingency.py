import numpy as np
import pytest
from helpers import dummies, warns_of
from scipy import stats

from skadditive import DesignWarning, Table, UntestableWarning, datasets, product_effect_test


@pytest.fixture
def counts():
    return datasets.load_teaching_attitudes().table


def naive_statistic(counts):
    totals, categories = counts.sum(axis=2), counts.shape[2]
    X, weights = np.argwhere(totals), totals[totals > 0]
    design, root = dummies(X, [(0,), (1,)]), np.sqrt(weights)

    def fit(values):
        return np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-10)[0]

    interaction = []
    for proportions in (counts[totals > 0] / weights[:, None]).T:
        effects = fit(proportions)
        product = effects[X[:, 0]] * effects[len(totals) + X[:, 1]]
        product -= design @ fit(product)
        interaction.append(product * (weights * product @ proportions) / (weights @ product**2))
    hypothesis = np.array(interaction) * weights @ np.array(interaction).T
    shares = counts.sum(axis=(0, 1)) / counts.sum()
    total = counts.sum() * (np.diag(shares) - np.outer(shares, shares))
    B = np.c_[np.eye(categories - 1), -np.ones(categories - 1)]
    wilks = np.linalg.det(B @ total @ B.T) / np.linalg.det(B @ (total + hypothesis) @ B.T)
    return -(counts.sum() - categories) * np.log(wilks)


@pytest.mark.parametrize("empty", [None, 0, np.nan])
def test_agrees_with_the_determinants_even_with_an_empty_cell(rng, empty):
    counts = rng.poisson(rng.uniform(2, 40, (4, 3, 4))).astype(float)
    if empty is not None:
        counts[1, 2] = empty
    result = product_effect_test(counts, null="chi2")
    assert result.statistic == pytest.approx(naive_statistic(np.nan_to_num(counts)))
    layers = np.moveaxis(np.nan_to_num(counts), 2, 0)
    assert result.pearson.statistic == pytest.approx(
        sum(stats.chi2_contingency(t)[0] for t in layers)
    )


def test_the_level_holds_with_lopsided_totals(rng):
    totals = np.array([[400, 30, 20], [25, 300, 30], [20, 40, 350]])
    yes = 0.45 + np.array([[-0.15], [0], [0.15]]) + [-0.12, 0.02, 0.1]
    probabilities = np.stack([yes, 0.85 - yes, np.full((3, 3), 0.15)], axis=2)
    pvalues = [
        product_effect_test(
            rng.multinomial(totals, probabilities), n_resamples=99, random_state=rng
        ).pvalue
        for _ in range(600)
    ]
    assert np.mean(np.array(pvalues) <= 0.05) == pytest.approx(0.05, abs=0.028)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_empty_level_is_dropped(counts, axis):
    with pytest.warns(DesignWarning, match=f"empty level.* of factor {axis}"):
        result = product_effect_test(np.insert(counts, 1, 0, axis=axis), random_state=0)
    expected = product_effect_test(counts, random_state=0)
    assert result.to_frame().equals(expected.to_frame())


def test_a_rare_category_may_vanish_from_a_bootstrap_table(counts):
    counts[:, :, 2] = [[1, 0, 0], [0, 0, 0]]
    assert np.isfinite(product_effect_test(counts, random_state=0).null_distribution).all()


def test_equal_rows_leave_no_product_to_test(counts):
    counts[1] = counts[0]
    with warns_of("no product", UntestableWarning):
        assert np.isnan(product_effect_test(counts).pvalue)


@pytest.mark.parametrize("value", [-1, 2.5, np.nan])
def test_impossible_counts(counts, value):
    counts[1, 0, 2] = value
    with pytest.raises(ValueError, match=rf"got {float(value)} at \(1, 0, 2\)"):
        product_effect_test(counts)


def test_impossible_shapes(counts):
    with pytest.raises(ValueError, match="three-way"):
        product_effect_test(counts[0])
    with pytest.raises(ValueError, match="needs two levels"):
        product_effect_test(counts[:, :, :1])


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_layer_of_totals_is_refused_unless_it_is_in_a_table(counts, axis):
    counts = np.concatenate([counts, counts.sum(axis=axis, keepdims=True)], axis=axis)
    with pytest.raises(ValueError, match=f"Level {counts.shape[axis] - 1} of {axis} .* totals"):
        product_effect_test(counts)
    assert product_effect_test(Table(counts), null="chi2").df == counts.shape[2] - 1


def test_small_counts_may_add_up_by_chance():
    counts = np.array([[[1, 0, 1], [2, 1, 3]], [[0, 1, 1], [1, 1, 2]]])
    assert product_effect_test(counts, null="chi2").df == 2
