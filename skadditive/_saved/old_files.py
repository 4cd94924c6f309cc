"""The names in files of formats 1 to 4, which went by the package's own modules.

Those modules are gone, and are made up on request. In them, a class that has a lasting key opens
as today's. Any other name is an inert stand-in, which only holds what the file gives it. So no
module of today may take the name of one that held a stand-in; a test lists them.
"""

from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from skadditive._arrays.families import FAMILIES
from skadditive._saved.keys import CLASSES
from skadditive._saved.migrations import UNNUMBERED, migrate

_FOLDERS = (
    "_analysis",
    "_design",
    "_estimators",
    "_inference",
    "_kernels",
    "_linear",
    "_models",
    "_report",
)
_RENAMED = {"_Comparisons": "Comparisons", "Yardstick": "ErrorTerm"}  # since format 2


class _Members(type):
    """Some releases of Python save the member of an enumeration as an attribute of its class."""

    def __getattr__(cls, name: str) -> Any:
        if not name.isupper():
            raise AttributeError(name)
        return cls(name)


class StandIn(metaclass=_Members):
    """Holds an old object's attributes, or by position the values of a tuple or an enumeration."""

    _values: tuple[Any, ...]

    def __new__(cls, *values: Any) -> "StandIn":
        item = super().__new__(cls)
        item._values = values
        return item

    def __getitem__(self, position: int) -> Any:
        return self._values[position]


@cache
def unopened(key: str) -> type:
    """Return a class whose instances turn into today's, once a file has given them their state."""
    today: Any = CLASSES[key]

    class Unopened:
        def __new__(cls, *values: Any) -> Any:
            if issubclass(today, tuple | list):
                return today(*values)
            is_estimator = hasattr(today, "get_params")  # these migrate their own state
            return object.__new__(today if is_estimator else cls)

        def __setstate__(self, state: dict[str, Any]) -> None:
            vars(self).update(migrate(key, UNNUMBERED, state))
            self.__class__ = today

    return Unopened


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name == "_family_named":
            return FAMILIES.__getitem__
        key = _RENAMED.get(name, name)
        return unopened(key) if key in CLASSES else StandIn


class OldModules(MetaPathFinder, Loader):
    """Imports any module that is missing from a folder of formats 1 to 4, and such a folder."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        is_old = package == "skadditive" and rest.partition(".")[0] in _FOLDERS
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Leave the module empty, as it answers for every name."""
