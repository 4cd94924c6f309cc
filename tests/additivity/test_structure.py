import numpy as np
import pytest
from helpers import centre, printed, unit

from skadditive import datasets, diagnose_structure


def test_toxicity_follows_sees_model():  # See (1993), section 4.5
    result = diagnose_structure(datasets.load_toxicity().labelled_table)
    assert result.model == "H-interaction-free"
    assert result.forms == {
        ("cyanide", "oxygen"): "linear in oxygen",
        ("cyanide", "temperature"): "linear in temperature",
        ("oxygen", "temperature"): "none",
    }
    first, second, third = result.geometry.values()
    assert [plot.form for plot in (first, second, third)] == list(result.forms.values())
    assert third.angle == printed("88.4") and min(third.straightness) > 0.997
    assert (first.straightness[0], second.straightness[0]) == (printed("0.93"), printed("0.95"))
    assert first.shares.sum() == printed("0.996")  # c111 and c221 of her table 20


def scores(rng, shape):
    """Effects along each axis, and other scores that are orthogonal to them."""
    bases = [np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, 2))])[0] * n**0.5 for n in shape]
    return [np.ix_(*(basis[:, j] for basis in bases)) for j in (1, 2)]


@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_two_way_rules(rng, noise):
    (a, b), (a2, b2) = scores(rng, (8, 7))
    for model, form, interaction in [
        ("additive", "none", 0),
        ("concurrent", "product", a * b),
        ("rows-linear", "linear in 1", a2 * b),
        ("columns-linear", "linear in 0", a * b2),
        ("general", "general", a2 * b2),
        ("general", "general", a2 * b2 + 0.5 * a * b),
    ]:
        result = diagnose_structure(
            10 + 2 * a + 3 * b + interaction + noise * rng.normal(size=(8, 7))
        )
        assert (result.model, result.forms[0, 1]) == (model, form)
        if model != "general":  # a table of rank two is read from its plot alone
            assert result.geometry[0, 1].form == form


@pytest.mark.parametrize("noise, alpha", [(0, 0.05), (0.02, 0.004)])
def test_each_family_of_table_16(rng, noise, alpha):
    shape = (7, 6, 5)
    (a, b, c), (a2, b2, c2) = scores(rng, shape)

    def free(*axes):
        return centre(rng.normal(size=[n if i in axes else 1 for i, n in enumerate(shape)]), axes)

    N, P, G, A, B, C = "none", "product", "general", *(f"linear in {i}" for i in range(3))
    for model, forms, interaction in [
        ("additive", (N, N, N), 0),
        ("F*-interaction-free", (P, N, N), a * b),
        ("F*-interaction-free", (A, N, N), a * b2),
        ("F*-interaction-free", (B, N, N), a2 * b),
        ("F*-interaction-free", (G, N, N), free(0, 1)),
        ("H*-interaction-free", (N, N, G), free(1, 2)),
        ("L*-interaction-free", (N, G, N), free(0, 2)),
        ("F-interaction-free", (N, G, G), free(0, 2) + free(1, 2)),
        ("H-interaction-free", (P, P, N), a * b + a * c),
        ("H-interaction-free", (B, P, N), a2 * b + a * c),
        ("H-interaction-free", (P, C, N), a * b + a2 * c),
        ("H-interaction-free", (B, C, N), a2 * b + free(0) * c),
        ("H-interaction-free", (A, A, N), a * b2 + a * c2),
        ("H-interaction-free", (G, A, N), free(0, 1) + a * c2),
        ("H-interaction-free", (A, G, N), a * b2 + free(0, 2)),
        ("H-interaction-free", (G, G, N), free(0, 1) + free(0, 2)),
        ("L-interaction-free", (G, N, G), free(0, 1) + free(1, 2)),
        ("trilinear", (P, P, P), a * b + a * c + b * c + a * b * c),
        ("F-bilinear", (P, A, B), a * b + a * c2 + b * free(2) + a * b * free(2)),
        ("H-bilinear", (B, C, P), a2 * b + free(0) * c + b * c + free(0) * b * c),
        ("L-bilinear", (A, P, C), a * b2 + a * c + free(1) * c + a * free(1) * c),
        ("F*-linear", (G, C, C), free(0, 1) + (a2 + b2 + free(0, 1)) * c),
        ("H*-linear", (A, A, G), free(1, 2) + (b2 + c2 + free(1, 2)) * a),
        ("L*-linear", (B, G, B), free(0, 2) + (a2 + c2 + free(0, 2)) * b),
        ("general", (G, G, G), free(0, 1) + free(0, 2) + free(1, 2)),
        ("general", (N, N, N), a2 * b2 * c2),
    ]:
        table = 20 + 3 * a + 2 * b + 2 * c + interaction / 2 + noise * rng.normal(size=shape)
        result = diagnose_structure(table, alpha=alpha)
        assert (result.model, tuple(result.forms.values())) == (model, forms)


def test_without_main_effects_a_product_is_general(rng):
    table = 10 + 5 * np.outer(unit(rng.normal(size=7)), unit(rng.normal(size=6)))
    assert diagnose_structure(table + 0.05 * rng.normal(size=(7, 6))).model == "general"


@pytest.mark.parametrize(
    "shape, message", [((2, 9), "three or more levels"), ((3, 3, 3, 3), "two or three factors")]
)
def test_designs_without_a_picture(rng, shape, message):
    with pytest.raises(ValueError, match=message):
        diagnose_structure(rng.normal(size=shape))
    with pytest.raises(ValueError, match="lacks 100 of its cells"):
        diagnose_structure(datasets.load_monkeys().table)
