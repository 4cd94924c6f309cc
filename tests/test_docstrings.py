"""Every public object has a docstring that passes numpydoc's validation and stands alone."""

import dataclasses
import inspect
import json
import re
from pathlib import Path
from pydoc import locate

import pytest
from numpydoc.validate import validate

import skadditive.plot

PATHS = json.loads((Path(__file__).parent / "data" / "public_api.json").read_text())
OBJECTS = [p for p in PATHS if callable(locate(p)) or isinstance(locate(p), property)]


@pytest.mark.parametrize("path", OBJECTS)
def test_docstring(path):
    item, owner = locate(path), locate(path.rpartition(".")[0])
    # The summary starts on the line of the quotes, as in scikit-learn.
    allowed = {"GL01"}
    if inspect.isclass(owner):  # a method needs no essay beside its class's
        allowed |= {"ES01", "SA01", "EX01"}
    if isinstance(item, property):
        allowed |= {"RT01"}
    if not inspect.getdoc(item).count("\n"):
        allowed |= {"GL02"}
    if dataclasses.is_dataclass(item) and "Parameters\n" not in item.__doc__:
        allowed |= {"PR01"}  # a result's fields are its attributes
        fields = [f.name for f in dataclasses.fields(item) if f.name[0] != "_"]
        attributes = item.__doc__.partition("Attributes\n")[2]
        assert [name for name in fields if not re.search(rf"\b{name}\b.* : ", attributes)] == []
    assert [error for error in validate(path)["errors"] if error[0] not in allowed] == []
    assert not re.search(r"\b[Aa]s in `", inspect.getdoc(item))


def test_nonadditivity_test_lists_every_method():
    from skadditive._additivity.registry import NAMES

    text = skadditive.nonadditivity_test.__doc__.partition("Notes\n")[2]
    assert [name for name in NAMES if f'``"{name}"``' not in text] == []
