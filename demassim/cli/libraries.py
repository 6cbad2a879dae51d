"""Sparing a command what its libraries do, as they load, for people who use them by hand."""

import sys
from contextlib import suppress
from functools import partialmethod
from importlib import import_module
from types import ModuleType
from typing import Any

# laspy and pyogrio load these if they are installed, which takes half a second.
_UNWANTED = ("requests", "pandas", "geopandas")
# SciPy copies every name in NumPy, and that loads these.
_RARELY_USED_OF_NUMPY = ("f2py", "testing", "ctypeslib", "char", "core")


class LightLoading:
    """A watcher for `sys.meta_path`. It finds no module itself."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in _UNWANTED:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        if name == "scipy._lib._array_api":
            _leave_scipy_undocumented()
            _put_off_parts_of("numpy", _RARELY_USED_OF_NUMPY)


def _leave_scipy_undocumented() -> None:
    """SciPy parses and rewrites hundreds of its docstrings. It is shown empty ones, as under `python -OO`."""
    # The names are private. If they go, SciPy only takes longer to load.
    with suppress(ImportError, AttributeError):
        parser = import_module("scipy._lib._docscrape").FunctionDoc
        if parser.__init__.__code__.co_varnames[:4] == ("self", "func", "role", "doc"):
            parser.__init__ = partialmethod(parser.__init__, doc="")


def _put_off_parts_of(package: str, parts: tuple[str, ...]) -> None:
    for part in parts:
        if (name := f"{package}.{part}") not in sys.modules:
            setattr(import_module(package), part, _LoadedWhenUsed(name))


class _LoadedWhenUsed(ModuleType):
    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self.__name__), attribute)
