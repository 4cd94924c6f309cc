"""The names that the manual shows stay, and saved estimators keep opening.

After adding to the public API, record it with: python tests/test_compatibility.py
"""

import ast
import dataclasses
import inspect
import json
from functools import cache, partial
from graphlib import TopologicalSorter
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skadditive as sa
from skadditive import datasets, plot

DATA = Path(__file__).parent / "data"
LAYERS = [
    "_arrays",
    "_resampling",
    "_data",
    "_linear",
    "_input",
    "_confounds",
    "_tucker",
    "_additivity",
    "_experiments",
    "_factorials",
    "_estimators",
    "_evaluation",
    "_pictures",
    "plot",
    "_report",
    "_saved",
]


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in listed
    ]


def public_api():
    api = {}
    for module in sa, datasets, plot:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_result = dataclasses.is_dataclass(item) and name != "Table"
            is_called = callable(item) and not is_result and not name.endswith("Warning")
            api[path] = parameters(item) if is_called else []
            if dataclasses.is_dataclass(item):
                api |= {
                    f"{path}.{f.name}": [] for f in dataclasses.fields(item) if f.name[0] != "_"
                }
            for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
                home = getattr(getattr(value, "fget", value), "__module__", None) or ""
                if member[0] != "_" and home.startswith("skadditive"):
                    api[f"{path}.{member}"] = parameters(value) if callable(value) else []
    return api


def test_public_names_and_signatures_are_pinned():
    assert public_api() == json.loads((DATA / "public_api.json").read_text())


def test_no_internals_are_public():
    for module in sa, datasets, plot:
        assert {name for name in vars(module) if name[0] != "_"} <= {*module.__all__, "plot"}


def test_imports_point_down_the_layers():
    folders = {path.parent.name for path in Path(sa.__file__).parent.glob("*/__init__.py")}
    assert folders == {*LAYERS, "datasets"}
    for rank, layer in enumerate(LAYERS):
        for path in (Path(sa.__file__).parent / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
            names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
            used = {name.split(".")[1] for name in names if name.startswith("skadditive.")}
            allowed = {"_saved"} if (layer, path.name) == ("_estimators", "base.py") else set()
            assert used & set(LAYERS[rank + 1 :]) == allowed, path


def test_only_proposals_and_pictures_depend_on_column_names():
    root, users = Path(sa.__file__).parent, {}
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "skadditive._input.names":
                users.setdefault(path.relative_to(root).parts[0], set()).update(
                    a.name for a in node.names
                )
    # Outside the report and the plots, a name may only lead to a sentence.
    others = set().union(
        *(names for layer, names in users.items() if layer not in ("_pictures", "plot", "_report"))
    )
    assert others == {"assumed_roles", "proposed_blocks", "guess_blocks"}


def test_no_modules_import_each_other_in_a_circle():
    root, imports = Path(sa.__file__).parent, {}
    for path in (p for p in root.rglob("*.py") if p.name != "__init__.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        imports[name] = {
            target
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for target in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    assert len(list(TopologicalSorter(imports).static_order())) > len(imports)


# A saved estimator keeps the arguments that were the defaults when it was made.
Residualizer = partial(
    sa.AdditiveResidualizer, smooth=None, equal_var=True, by_ranks=False, handle_unknown="warn"
)
Tester = partial(
    sa.NonadditivityTest, robust=False, equal_var=True, replicates="average", n_resamples=9999
)


def examples_of_format_1():
    """Return (estimator, method, input) for every kind of fitted state."""
    table = datasets.load_toxicity().table
    X, y = datasets.load_gold_fillings(return_X_y=True)
    X = X.astype(str).astype(object)
    both = np.c_[X, y]
    models = ["none", "tukey", "mandel", "harter_lum", "marasinghe_boik", "multiplicative"]
    return [
        (Residualizer().fit(table), "transform", table),
        (Residualizer(factors=[0, 1, 2]).fit(both), "transform", both[:9]),
        (sa.Tucker3Decomposer().fit(table), "transform", table),
        (Tester("marasinghe_boik").fit(table), "score", table),
        (Tester("omnibus", n_resamples=19).fit(table), "transform", table),
        *((sa.InteractionRegressor(m).fit(X[1:], y[1:]), "predict", X[:9]) for m in models),
    ]


def examples_of_format_2():
    """Return the same for the fitted state that format 2 added."""
    X, y = datasets.load_gold_fillings(return_X_y=True)
    X = np.c_[X.astype(float), np.cos(np.arange(len(y)))]
    gappy = np.where(np.arange(45).reshape(5, 3, 3) % 7, datasets.load_toxicity().table, np.nan)
    regressor = sa.InteractionRegressor(order=1, covariates=[3], family="poisson")
    residualizer = Residualizer(factors=[0, 1], covariates=[3], preserve=[2])
    tester = Tester(robust=True, equal_var=False, n_resamples=19, random_state=0)
    residualizer.fit(np.c_[X, y])
    return [
        (regressor.fit(X, y), "predict", X[:9]),
        (residualizer, "transform", np.c_[X, y][:9]),
        (sa.Tucker3Decomposer().fit(gappy), "transform", gappy),
        (tester.fit(gappy), "transform", gappy),
    ]


def examples_of_format_3():
    """Return the same for the fitted state that format 3 added."""
    X, y = datasets.load_gold_fillings(return_X_y=True)
    X, table = np.c_[X.astype(float), y], datasets.load_toxicity().table
    residualizer = Residualizer(factors=[0, 1, 2], shrink=True, equal_var=False, keep_mean=True)
    decomposer = sa.Tucker3Decomposer("auto", center=True, scale=1, rotation="varimax")
    return [(residualizer.fit(X), "transform", X[:9]), (decomposer.fit(table), "transform", table)]


def examples_of_format_4():
    """Return the same for the fitted state that format 4 added."""
    rng = np.random.default_rng(0)
    site, age = np.arange(90) % 3, rng.uniform(20, 80, 90)
    X = np.c_[site, age, np.sin(age / 20) + site + rng.normal(size=90)]
    options = {"smooth": True, "robust": "bisquare"}, {"terms": [(0, 1)]}
    steps = (Residualizer(factors=[0], covariates=[1], **given) for given in options)
    return [(step.fit(X), "transform", X[:9]) for step in steps]


def examples_of_format_5():
    """Return the same for the choices that the defaults make, and for the decomposer's options."""
    rng = np.random.default_rng(0)
    site, age = np.arange(240) % 3, rng.uniform(20, 80, 240)
    noise = rng.normal(size=240)
    columns = [3 * np.sin(age / 9) + noise, noise * 3.0**site, rng.poisson(0.3 + site)]
    X, table = np.column_stack([site, age, *columns]), datasets.load_toxicity().table
    gappy = np.where(np.arange(45).reshape(5, 3, 3) % 7, table, np.nan)
    return [
        (sa.Tucker3Decomposer(non_negative=True).fit(gappy), "transform", gappy),
        (sa.Tucker3Decomposer().partial_fit(table), "transform", gappy),
        (sa.AdditiveResidualizer(factors=[0], covariates=[1]).fit(X), "transform", X[:9]),
        (sa.NonadditivityTest(n_resamples=19, random_state=0).fit(table), "transform", table),
        (sa.InteractionRegressor().fit(X[:, :2], columns[0]), "predict", X[:9, :2]),
    ]


@cache
def examples_of(version):
    """Fit the examples that the file of one format holds."""
    makers = (
        examples_of_format_1,
        examples_of_format_2,
        examples_of_format_3,
        examples_of_format_4,
        examples_of_format_5,
    )
    added = makers[version - 1]()
    return (examples_of(version - 1) if version > 1 else []) + added


def save(path):
    examples = examples_of(5)
    joblib.dump([(e, call, X, getattr(e, call)(X)) for e, call, X in examples], path, 3)


def assert_opens_whole(path, examples):
    for (saved, call, X, expected), (fresh, *_) in zip(joblib.load(path), examples, strict=True):
        assert_allclose(getattr(saved, call)(X), expected, atol=1e-9)
        assert vars(saved).keys() == vars(fresh).keys() and repr(saved) == repr(fresh)
        assert clone(saved).get_params() == fresh.get_params()
        if hasattr(fresh, "result_"):
            assert vars(saved.result_).keys() == vars(fresh.result_).keys()


def test_estimators_survive_dump_and_load(tmp_path):
    save(tmp_path / "fitted.joblib")
    assert_opens_whole(tmp_path / "fitted.joblib", examples_of(5))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_saved_by_releases_open():  # never write these files again
    for version in 1, 2, 3, 4, 5:
        assert_opens_whole(DATA / f"format_{version}.joblib", examples_of(version))


def test_estimators_survive_skops():
    skops = pytest.importorskip("skops.io")
    for estimator, call, X in examples_of(2):
        saved = skops.dumps(estimator)
        loaded = skops.loads(saved, trusted=skops.get_untrusted_types(data=saved))
        assert_allclose(getattr(loaded, call)(X), getattr(estimator, call)(X))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_api().items())
    (DATA / "public_api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
