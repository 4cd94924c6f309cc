"""The examples, and the code in the README and the manual, run as written."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(p.read_text("utf-8"))
]
FINDINGS = {
    "batch_effects": r"raw markers: [45]\d%\n.*removed: 9\d%",
    "beyond_confounds": (
        r"(?s)partial correlation.*p\s=\s0.001\s.*r2.*score\s0\.[01].*p\s=\s0.001\s"
    ),
    "best_setting": r"(?s)Active factors: heat, time\..*A maximum at heat = 17[45]",
    "feature_interaction": r"(?s)No evidence against.*share\nsmoker x dose ",
    "site_and_age": r"False: difference 0\.[56]\d.*\n.*True: difference (0\.9|1\.0)\d, AUC 0\.9",
    "tables_by_site": r"new sites: [45]\d%\n.*removed: (9\d|100)%",
    "field_trial": "Likely cause: interaction",
    "fluorescence": r"(?s)99.5% of the variance: ranks \(3, 3, 3, 2\).*\(nm\) +3 +0\.9",
    "gold_fillings": r"(?s)Likely cause: scale.*p = 0.009322.*holds 50%",
    "hyperparameters": r"(?s)C=100, gamma=10.0 has the highest.*cannot be\stold from.*interact",
    "own_statistic": r"(?s)monte_carlo_null: p = 0.000.*permutation_null: p = 0.000.*p = 0.005",
    "three_way_table": r"(?s)p = 0\.[2-6].*method = 3.*Plain p = 0.009.*noise: \(1, 1, 1\)",
    "screening": r"(3[5-9]|40) of them are among the true 40",
    "sorghum": r"(?s)There is interaction of temperature and humidity.*Likely cause: interaction",
    "table_samples": r"with it: (9\d|100)%",
    "two_level_design": r"\nA x C +[45]\.\d+ +0\.00",
}
WITHOUT = """
import sys
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in {} else find(name, *rest)
"""


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.stem)
def test_example(path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert runpy.run_path(str(path))["figure"].axes  # for the gallery
    assert re.search(FINDINGS[path.stem], capsys.readouterr().out)


@pytest.mark.parametrize("path", PAGES, ids=lambda p: p.stem)
def test_page(path, tmp_path, monkeypatch, capsys):
    """Run a page's code, and check that it prints the lines that the page shows."""
    monkeypatch.chdir(tmp_path)
    text = path.read_text("utf-8")
    exec("\n".join(CODE.findall(text)), {})
    printed = capsys.readouterr().out.splitlines()
    shown = "".join(re.findall(r"^```text\n(.*?)^```", text, re.M | re.S)).splitlines()
    assert [line for line in shown if line not in (*printed, "", "...")] == []


def test_the_readme_runs_on_what_its_first_command_installs(tmp_path):
    text = (ROOT / "README.md").read_text("utf-8")
    (extra,) = re.findall(r'pip install "\.\[(\w+)\]"', text)
    project = (ROOT / "pyproject.toml").read_text("utf-8")
    installed, tested = (
        set(re.findall(r'"([a-z]+)', re.search(rf"^{name} = \[(.*?)\]$", project, re.M | re.S)[1]))
        for name in (extra, "test")
    )
    absent = sorted(tested - installed)
    assert "polars" in absent
    script = WITHOUT.format(absent) + "".join(CODE.findall(text))
    filters = "-W", "error::UserWarning", "-W", "ignore::DeprecationWarning"  # some are both
    subprocess.run([sys.executable, *filters, "-c", script], cwd=tmp_path, check=True)
