"""How objects are saved, and how those that an earlier release saved are opened.

A file holds each object as `load(key, format, state)`: a key from `keys.py`, a format number, and
plain data. It names no module but this one, so every other module is free to move. State passes
through the chain in `migrations.py`. No module outside this folder knows of old names or old state.
"""

import copyreg
import dataclasses
import sys
from typing import Any

from skadditive._arrays.families import FAMILIES, Family
from skadditive._saved.keys import CLASSES, KEYS
from skadditive._saved.migrations import FORMAT, UNNUMBERED, State, migrate
from skadditive._saved.old_files import OldModules, unopened

_NUMBER, _PAIRED = "_saved_format", "_saved_as_pairs"


def load(key: str, number: int, state: Any) -> Any:
    """Make an object from its record in a file of this format."""
    state = migrate(key, number, state)
    if key == "Family":
        return FAMILIES[state]  # families are compared by identity
    cls: Any = CLASSES[key]
    if issubclass(cls, list):
        return cls(state)
    if issubclass(cls, tuple):
        return cls(**state)
    item = cls.__new__(cls)
    vars(item).update(state)
    return item


def _record(item: Any) -> tuple[Any, ...]:
    if isinstance(item, Family):
        return load, ("Family", FORMAT, item.name)
    state: Any
    if isinstance(item, list):
        state = list(item)
    elif hasattr(item, "_asdict"):
        state = item._asdict()
    elif dataclasses.is_dataclass(item):  # without what it has computed since
        state = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    else:
        state = dict(vars(item))
    return load, (KEYS[type(item)], FORMAT, state)


def pack_estimator(state: State) -> State:
    """Prepare the state of an estimator that is saved under its own class, and not by a key."""
    # skops writes a dict as a JSON object, whose keys are text.
    paired = {
        name: list(value.items())
        for name, value in state.items()
        if type(value) is dict and not all(type(key) is str for key in value)
    }
    return state | paired | {_PAIRED: list(paired), _NUMBER: FORMAT}


def unpack_estimator(cls: type, state: State) -> State:
    """Undo `pack_estimator`, as any release did it."""
    state = dict(state)
    for name in state.pop(_PAIRED, ()):
        state[name] = dict(state[name])
    key = next(KEYS[base] for base in cls.__mro__ if base in KEYS)
    return migrate(key, state.pop(_NUMBER, UNNUMBERED), state)


def restore(key: str, *values: Any) -> Any:
    """Begin an object for a file of format 3 or 4, which calls this and then gives the state."""
    return unopened(key)(*values)


def restore_family(name: str) -> Family:
    """Give a file of format 3 or 4 its family."""
    return FAMILIES[name]


def install() -> None:
    """Teach pickle the lasting keys, and the modules that old files name."""
    for cls in {*CLASSES.values(), *map(type, FAMILIES.values())}:
        copyreg.pickle(cls, _record)
    sys.meta_path.append(OldModules())  # last, so that a module that exists is found first
