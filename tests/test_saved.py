"""Tables, experiments and results open whole, whichever release saved them."""

import dataclasses
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from data.write_results import answers, examples, plain
from test_compatibility import examples_of

DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def assert_holds(now, then):
    """Everything that was saved is there, with its value. New fields may have been added."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    elif np.asarray(then).dtype.kind == "f":
        np.testing.assert_allclose(now, then, rtol=1e-7)
    else:
        np.testing.assert_equal(now, then)


def assert_whole(name, item, content, answer):
    assert_holds(plain(item), content)
    assert_holds(answers(name, item), answer)
    if dataclasses.is_dataclass(item):
        assert {field.name for field in dataclasses.fields(item)} == set(vars(item))
    assert str(item) and repr(item)
    assert not hasattr(item, "to_frame") or len(item.to_frame())


@pytest.mark.parametrize("path", sorted(DATA.glob("results_*.joblib")), ids=lambda p: p.stem)
def test_what_a_release_saved_opens_whole_and_can_be_saved_again(path):
    for name, (item, *expected) in joblib.load(path).items():
        assert_whole(name, item, *expected)
        assert_whole(name, pickle.loads(pickle.dumps(item)), *expected)


def test_a_file_names_no_module_that_could_move():
    items = [item for name, item in examples() if "report" not in name]
    items += [estimator for estimator, *_ in examples_of(4)]
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(items, 4)) if type(text) is str}
    assert {text for text in texts if text.startswith("skadditive")} == {"skadditive._saved"}


def test_a_report_of_format_3_still_draws_its_figures():
    saved = joblib.load(DATA / "results_3.joblib")
    for name in "report", "trial_report":
        report = saved[name][0]
        assert report.to_html().count("<img") >= 2 and report.plot().axes


def test_the_old_modules_are_found_by_importlib_in_a_new_process():
    script = (
        "import importlib, importlib.util\n"
        "assert importlib.util.find_spec('skadditive._analysis.anova')\n"
        "assert importlib.import_module('skadditive._design.reader').Table"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_estimators_of_format_2_that_lack_an_effect_open():
    for estimator, X, method, expected in joblib.load(DATA / "absent_cells_2.joblib"):
        np.testing.assert_allclose(getattr(estimator, method)(X), expected, atol=1e-10)
