import base64
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import additive, centre, rank_one, records, unit, with_gaps, words
from matplotlib import pyplot as plt

from skadditive import (
    UntestableWarning,
    analyze,
    anova,
    datasets,
    nonadditivity_test,
    select_components,
)


@pytest.fixture(params=[((10, 8), 0), ((6, 5, 4), 0), ((10, 8), 0.05)], ids=str)
def table(request, rng):
    shape, share = request.param
    return with_gaps(rng, 50 + additive(rng, shape, size=2) + rng.normal(size=shape), share)


def test_none(table):
    report = analyze(table, n_resamples=499)
    expected = nonadditivity_test(table, method="omnibus", n_resamples=499, random_state=0)
    assert (report.cause, report.pvalue) == ("none", expected.pvalue)
    assert report.error_variance == anova(table).error_variance
    assert "Likely cause: none" in words(report)
    assert all(name in str(report) for name in expected.details["members"])


def test_outlier(table):
    cell = tuple(np.argwhere(~np.isnan(table))[17].tolist())
    table[cell] -= 15
    report = analyze(table, n_resamples=499)
    assert (report.cause, report.cell) == ("outlier", dict(enumerate(cell)))
    assert float(re.search(r"lies ([\d.]+) below", words(report))[1]) == pytest.approx(15, abs=4)
    table[cell] = np.nan
    assert report.error_variance == pytest.approx(anova(table).error_variance)


def test_scale(table, rng):
    table += additive(rng, table.shape, size=4)
    report = analyze(np.exp(table / 5), n_resamples=499)
    assert (report.cause, report.power) == ("scale", pytest.approx(0, abs=0.1))
    assert "Analyse the logarithm" in words(report)
    assert report.error_variance == pytest.approx(anova(table / 5).error_variance)


def test_variance(rng):
    noise = rng.normal(size=(12, 20))
    noise[3] *= 4
    report = analyze(additive(rng, (12, 20)) + noise, n_resamples=499)
    assert (report.cause, report.factor, report.level) == ("variance", 0, 3)


def test_interaction(table, rng):
    report = analyze(table + 25 * rank_one(rng, table.shape), n_resamples=499)
    assert (report.cause, report.n_components) == ("interaction", 1)
    assert 0.5 < report.error_variance < 1.6


def test_an_interaction_inside_the_model_is_named(rng):
    table = rng.normal(size=(3, 3, 4)) + 5 * np.outer([-1, 0, 1], [-1, 0, 1])[..., None]
    report = analyze(table, n_resamples=199)
    assert report.cause == "none" and "within the model: factor 0 x factor 1" in words(report)


def test_with_two_rows_both_suspects_are_named(rng):
    table = 0.3 * rng.normal(size=(2, 10)) + np.arange(10)
    table[1, 3] += 10
    report = analyze(table, n_resamples=499)
    assert report.cell == {0: 1, 1: 3} and "as well be the value at factor 0 = 0" in words(report)


def test_what_was_not_tried_or_may_mislead_is_said(rng):
    counts = [
        [0, 1, 1, 0, 2],
        [0, 2, 2, 2, 11],
        [0, 4, 6, 16, 24],
        [3, 9, 20, 43, 64],
        [7, 22, 45, 90, 173],
    ]
    report = analyze(counts, n_resamples=499)
    assert report.cause == "scale" and "family='poisson'" in words(report)
    table = 10 * rank_one(rng, (6, 5)) + 0.1 * rng.normal(size=(6, 5))
    assert "No power was tried, as some values are negative" in words(analyze(table))
    assert "No power was tried, as the values span too small" in words(analyze(table + 1000))
    assert "on 4 degrees of freedom. So few" in words(
        analyze(np.cos(np.arange(9)).reshape(3, 3) + np.eye(3))
    )
    table = 0.3 * rng.normal(size=(6, 6))
    table[[0, 3], [0, 4]] += 10
    assert "a few outliers" in words(analyze(table, n_resamples=499))


def test_a_spread_interaction_is_not_blamed_on_outliers(rng):
    a, b, _, d = np.ix_(*[[-1, 1]] * 4)
    report = analyze(10 * a + 7 * d - 9 * a * b + rng.normal(size=(2, 2, 2, 2)), n_resamples=499)
    assert report.cause == "interaction" and "few outliers" not in words(report)


def test_the_design_is_described(sorghum):
    X, y = records(sorghum)
    report = words(analyze(np.r_[X[2:], X[2:5]], np.r_[y[2:], y[2:5] + 1], replicates="average"))
    assert "factor 0 (5 levels), factor 1 (4 levels)" in report
    assert "18 of 20 cells are present and 2 missing; 3 have repeated rows" in report
    assert "25 of 125 cells" in words(analyze(datasets.load_monkeys().table, n_resamples=99))


def test_a_two_level_design_gets_its_effects(rng):
    a, b, _, _ = np.ix_(*[[-1, 1]] * 4)
    report = analyze(5 * a + 4 * a * b + rng.normal(size=(2, 2, 2, 2)), n_resamples=199)
    assert re.search(r"Active effects: factor 0 \S+ and factor 0 x factor 1 \S+\.", words(report))
    assert "highest at factor 0 = 1, factor 1 = 1." in words(report)


@pytest.mark.parametrize(
    "values, cause, phrase",
    [
        ([[1, 2], [3, 5]], "untestable", "factorial_effects"),
        ([[1, 2, 4]], "untestable", "only one factor"),
        (np.add.outer([1, 2, 4], [1, 5, 6]), "none", "exactly"),
        (np.ones((3, 3)), "none", "exactly"),
    ],
)
def test_nothing_to_test(values, cause, phrase):
    with pytest.warns(UntestableWarning):
        report = analyze(values)
    assert report.cause == cause and np.isnan(report.pvalue)
    assert phrase in words(report) and phrase in report.to_html()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_labels_stay_text(rng):
    values = centre(rng.normal(size=(6, 5)))
    values[0, 0] += 30
    frame = pd.DataFrame(values, ["<b>x</b>", *"abcdé"], ["a$^$b", *"vwxy"])
    report = analyze(frame.rename_axis(index="<script>", columns="$\\nope$"), n_resamples=199)
    page = Page(report.to_html())
    assert "<script> = <b>x</b>, $\\nope$ = a$^$b" in page.text
    assert not page.tags & {"b", "script", "link"}
    assert len(page.sources) == 4
    for source in page.sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert not plt.get_fignums() and report._repr_html_() in report.to_html().replace("&#233;", "é")
    figure = report.plot()
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), centre(values))


def test_only_the_required_packages_are_needed():
    code = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("matplotlib", "pandas", "polars", "xarray", "tqdm"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import skadditive
report = skadditive.analyze(skadditive.datasets.load_sorghum().labelled_table)
assert "humidity" in str(report) and "Install matplotlib" in report.to_html()
try:
    report.plot()
except ImportError as error:
    print(error)
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in output.stdout, output.stderr


def test_a_term_that_only_the_robust_test_finds_is_not_counted():
    table = datasets.load_see_interaction().table  # simulated with one term
    robust = select_components(table, robust=True, equal_var=False, n_resamples=199, random_state=0)
    assert robust.n_components == analyze(table).n_components == 1


def test_an_interaction_that_peaks_in_one_cell_is_no_outlier_if_the_robust_test_sees_it():
    rng, causes = np.random.default_rng(0), []
    rows, columns = (
        unit(np.array([3.5, 1, 0.5, 0, 0, -0.5, -1, -1])),
        unit(np.array([3, 1, 0, 0, -1, -1.0])),
    )
    for _ in range(25):
        table = 50 + 11 * np.outer(rows, columns) + rng.normal(size=(8, 6))
        report = analyze(table, n_resamples=199, max_components=0)
        causes += [report.cause] * (report.pvalue <= 0.05)
    assert len(causes) >= 5 and set(causes) == {"interaction"}


def test_a_noisy_level_is_not_mistaken_for_its_largest_value():
    rng, spreads = np.random.default_rng(0), np.c_[[5] + [1] * 9]
    tables = (50 + spreads * rng.normal(size=(10, 8)) for _ in range(30))
    assert [analyze(t, n_resamples=99).cause for t in tables].count("variance") >= 22
