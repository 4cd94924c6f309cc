"""Checks give records with a code, and one catalogue words them."""

import ast
import pickle
from pathlib import Path
from string import Formatter

import numpy as np
import pandas as pd
from designs import crossed
from helpers import codes_of, warns_of

import skadditive as sa
from skadditive._catalogue import CATALOGUE
from skadditive._findings import Finding

NODES = [
    node
    for path in Path(sa.__file__).parent.rglob("*.py")
    if path.name != "_catalogue.py"
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]


def test_every_sentence_has_a_check():
    assert set(CATALOGUE) <= {node.value for node in NODES if isinstance(node, ast.Constant)}


def test_every_check_gives_its_sentence_the_values_that_it_needs():
    calls = [n for n in NODES if isinstance(n, ast.Call) and ast.unparse(n.func) == "Finding"]
    named = [call for call in calls if isinstance(call.args[0], ast.Constant)]
    assert len(named) > 100
    for call in named:
        fields = (field for _, field, *_ in Formatter().parse(CATALOGUE[call.args[0].value]))
        needed = {field.replace("[", ".").split(".")[0] for field in fields if field}
        given = {keyword.arg for keyword in call.keywords}
        assert needed <= given or None in given, ast.unparse(call)


def test_a_label_stays_text_and_a_finding_is_saved_as_its_sentence():
    found = Finding("factor unused", names=["{0.__class__}"])
    assert "'{0.__class__}'" in found
    saved = pickle.dumps(found)
    assert pickle.loads(saved) == found and b"skadditive" not in saved


def test_a_contrast_says_what_it_was_tested_against(rng):
    with warns_of("contrast leaves no error", sa.UntestableWarning):
        sa.partition_contrast(rng.normal(size=(2, 4)), factor=0, contrast=[1, -1])
    frame = crossed(a=3, b=2, rep=8).assign(y=rng.normal(size=48))[7:]
    thin = sa.partition_contrast(
        sa.Experiment(frame, "y", ["a", "b"]), factor="a", contrast=[1, -1, 0]
    )
    assert "contrast of type II" in codes_of(thin)


def test_a_control_that_some_places_lack(rng):
    frame = crossed(a=3, b=3, rep=2).assign(y=rng.normal(size=18)).query("a + b > 0")
    means = sa.adjusted_means(sa.Experiment(frame, "y", ["a", "b"]), factor="a", by="b", control=0)
    assert "control absent" in codes_of(means)


def test_a_main_effect_that_blocks_confound(rng):
    corners = (2 * crossed(a=2, b=2, c=2) - 1).assign(day=lambda rows: rows.a)
    centres = pd.DataFrame({"a": 0, "b": 0, "c": 0, "day": [-1, -1, 1, 1]})
    frame = pd.concat([corners, centres], ignore_index=True)
    effects = sa.factorial_effects(frame, rng.normal(size=12), blocks="day")
    assert "effects in blocks" in codes_of(effects)


def test_slopes_that_differ_where_a_level_has_too_few_rows(rng):
    level, x = np.repeat([0, 1, 2], [20, 20, 2]), rng.normal(size=42)
    frame = pd.DataFrame({"a": level, "x": x, "y": 5 * level * x + rng.normal(size=42)})
    trial = sa.Experiment(frame, "y", ["a"], covariates=["x"])
    for result in sa.anova(trial), sa.adjusted_means(trial, factor="a"):
        assert result.caveats[0].endswith(CATALOGUE["no slopes"])
        assert type(result.caveats[0]) is str  # a public field holds built-in types


def test_what_cannot_be_simulated_or_removed(rng):
    with warns_of("simulations untestable", sa.UntestableWarning):
        sa.simulate_power(np.ones((4, 5)), "tukey", sigma=1e-300, n_simulations=5)
    with warns_of("critical value of rounding", sa.UntestableWarning):
        sa.critical_value((4, 5), lambda tables: tables.sum(axis=(1, 2)), n_resamples=99)
    with warns_of("data erased"):
        sa.AdditiveResidualizer(order=2).fit(rng.normal(size=(6, 4)))


def test_coarse_values_under_lenths_method():
    y = [3, 4, 3, 5, 4, 4, 3, 5, 4, 3, 3, 4, 5, 3, 4, 4]
    with warns_of("coarse values"):
        sa.factorial_effects(crossed(a=2, b=2, c=2, d=2), y)
