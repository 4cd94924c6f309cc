"""Tables, experiments and results open whole, whichever release saved them."""

import dataclasses
import pickle
import pickletools
import re
import subprocess
import sys
from itertools import islice
from pathlib import Path

import joblib
import numpy as np
import pytest
from data.write_reports import drawn, reports
from data.write_results import answers, examples, plain
from joblib.numpy_pickle import NumpyUnpickler
from test_compatibility import examples_of

import skadditive as sa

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


def names_in(item):
    return {text for _, text, _ in pickletools.genops(pickle.dumps(item, 4)) if type(text) is str}


def test_a_new_file_of_each_kind_names_one_module():
    items = [item for _, item in [*examples(), *reports()]]
    items += [estimator for estimator, *_ in examples_of(5)]
    items.append(sa.make_conditional_scorer(factors=[0]))
    public = {item for item in map(vars(sa).get, sa.__all__) if isinstance(item, type)}
    unsaved = {cls for cls in public if cls.__name__ not in names_in(items)}
    assert unsaved == {sa.DesignWarning, sa.UntestableWarning}
    for item in items:
        assert {n for n in names_in(item) if n.startswith("skadditive")} == {"skadditive._saved"}
        assert str(pickle.loads(pickle.dumps(item))) == str(item)


def test_a_newer_format_is_refused(monkeypatch, sorghum):
    class Own(sa.Tucker3Decomposer):
        pass

    with monkeypatch.context() as patch:
        patch.setattr(sa._saved, "FORMAT", sa._saved.FORMAT + 1)
        saved, state = pickle.dumps(sa.anova(sorghum)), Own().__getstate__()
    with pytest.raises(ValueError, match=r"format 6, by a newer release.*up to 5"):
        pickle.loads(saved)
    with pytest.raises(ValueError, match="newer release"):
        Own().__setstate__(state)


@pytest.mark.parametrize("path", sorted(DATA.glob("reports_*.joblib")), ids=lambda p: p.stem)
def test_reports_keep_their_text_numbers_and_figures(path):
    for report, content, text, figures in joblib.load(path).values():
        report = pickle.loads(pickle.dumps(report))
        assert_holds(plain(report), content)
        assert str(report) == text
        for (words, numbers), (old_words, old_numbers) in zip(drawn(report), figures, strict=True):
            if path.stem == "reports_3":  # it drew no bars beside whole plots, which come last
                words, numbers = words[: len(old_words)], numbers[: len(old_numbers)]
            assert words == old_words
            assert_holds(numbers, old_numbers)


def test_a_report_of_format_3_still_draws_its_figures():
    saved = joblib.load(DATA / "results_3.joblib")
    for name in "report", "trial_report":
        report = saved[name][0]
        assert report.to_html().count("<img") >= 2 and report.plot().axes


def test_no_module_has_taken_a_name_that_old_files_need(monkeypatch):
    """Such a file would get a live class, or fail, where it needs a stand-in."""
    found, find = set(), NumpyUnpickler.find_class

    def noting(unpickler, module, name):
        found.add((module, name))
        return find(unpickler, module, name)

    monkeypatch.setattr(NumpyUnpickler, "find_class", noting)
    for path in DATA.glob("*.joblib"):
        joblib.load(path)
    ours = {pair for pair in found if pair[0].startswith("skadditive")}
    live = {name for module, name in ours if hasattr(sys.modules[module], "__file__")}
    estimators = {type(estimator).__name__ for estimator, *_ in examples_of(1)}
    assert len(ours) > 50 and live - {"load"} == {"restore", "restore_family", *estimators}


OPEN_ALL = """
import sys
# An editable install would find the folders under their own names.
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in str(finder)]
import joblib, matplotlib, skadditive
matplotlib.use("Agg")
assert skadditive.__file__.startswith(sys.argv[1])
opened = {path: joblib.load(path) for path in sys.argv[2:]}
for path, saved in opened.items():
    for report, *_ in saved.values() if "reports_" in path else ():
        assert report._panels and str(report)
    if "format_" in path:
        for estimator, call, X, expected in saved:
            getattr(estimator, call)(X)
"""


def test_files_open_after_every_private_folder_is_renamed(tmp_path):
    root = Path(sa.__file__).parent
    private = [path.parent.name for path in root.glob("_*/__init__.py")]
    folders = re.compile(rf"(?<=skadditive[./])({'|'.join(set(private) - {'_saved'})})\b")
    for path in root.rglob("*.py"):
        copy = tmp_path / folders.sub(r"\1_moved", path.relative_to(root.parent).as_posix())
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(folders.sub(r"\1_moved", path.read_text("utf-8")), "utf-8")
    files = [*map(str, DATA.glob("*.joblib")), str(tmp_path / "reports_new.joblib")]
    joblib.dump({name: [report] for name, report in islice(reports(), 2)}, files[-1])
    subprocess.run([sys.executable, "-c", OPEN_ALL, tmp_path, *files], cwd=tmp_path, check=True)


def test_estimators_of_format_2_that_lack_an_effect_open():
    for estimator, X, method, expected in joblib.load(DATA / "absent_cells_2.joblib"):
        np.testing.assert_allclose(getattr(estimator, method)(X), expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_format_4_computed_on_demand_stays_until_the_next_fit():
    saved = joblib.load(DATA / "computed_4.joblib")
    result, sizes = saved["anova"]
    assert result.errors == "sandwich" and result.partial_eta_squared == pytest.approx(sizes)
    tester, table, score = saved["tester"]
    assert tester.score(table) == pytest.approx(score)
    assert tester.fit(table).score(table) == pytest.approx(-np.log10(tester.pvalue_))
    assert tester.result_.method == "omnibus"


@pytest.mark.parametrize("label", ["1 ", "1."])
@pytest.mark.parametrize("number", [1, 5])  # a residualizer and a regressor
def test_an_older_step_reads_labels_as_written_until_the_next_fit(number, label):
    step = joblib.load(DATA / "format_4.joblib")[number][0]
    X, y = sa.datasets.load_gold_fillings(return_X_y=True)
    X = X.astype(str).astype(object)
    rows = np.c_[X, y] if number == 1 else X

    def answer(step, first):
        apply = getattr(step, "predict", None) or step.transform
        return apply(np.array([[first, *rows[0, 1:]]], dtype=object))

    # Format 4 took any other spelling for an unknown level.
    for old in step, pickle.loads(pickle.dumps(step)):
        with pytest.warns(sa.DesignWarning):
            assert answer(old, label) == answer(old, "new") != answer(old, "1")
    step.fit(rows, y)
    assert answer(step, "1 ") == answer(step, "1")
