"""What demassim changes in Numba's cache of compiled kernels.

The names used here are private. Where one is missing, Numba's own behaviour holds, which gives the same results.
"""

import copy
import hashlib
import os
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import event
from numba.extending import is_jitted

# Machine code that lacks a symbol ends the process, so no guard can stand in for running the tests on a release.
QUICK_LOADING_RELEASES = ("0.68.",)
UNSAVED: list[OSError] = []
"""What kept this process's kernels out of the cache."""


def adapt_cache(compiled: Any, function: Callable[..., Any]) -> None:
    store: Any = getattr(compiled, "_cache", None)
    index: Any = getattr(store, "_cache_file", None)
    if _has(index, "_source_stamp"):
        # Numba watches only a kernel's own file, though the kernels and constants of others are compiled into it.
        index._source_stamp = [_stamp(folder) for folder in _folders_behind(function)]
    if _has(index, "save", "_data_name", "_save_data", "_load_index", "_save_index"):
        index.save = partial(_save, index)
    if _has(index, "load", "_cache_path", "_index_path", "_index_name"):
        index.load = partial(_load, index, Path(function.__code__.co_filename).with_name("__pycache__"))
    if numba.__version__.startswith(QUICK_LOADING_RELEASES) and _has(store, "load_overload"):
        store.load_overload = partial(_load_without_compiler, store)


class _NotCachedError(Exception):
    pass


class _Refusal(event.Listener):
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, started: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCachedError

    def on_end(self, ended: Any) -> None:
        """Only the start matters."""


def would_compile(load: Callable[[], object]) -> bool:
    """Whether `load` needs a kernel that is not in the cache. It is stopped before it compiles one."""
    with suppress(_NotCachedError), event.install_listener("numba:compile", _Refusal()):
        load()
        return False
    return True


def _has(holder: Any, *names: str) -> bool:
    return all(hasattr(holder, name) for name in names)


class _Detached:
    """Saves the constants of a function that a kernel calls, but not a tie to the part of Numba that defined it.

    Only Python objects are looked up there, and kernels use none. Importing those parts takes a tenth of a second.
    """

    def __init__(self, environment: Any) -> None:
        self._environment = environment

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild, (module, *rest) = self._environment.__reduce__()
        return rebuild, ("numba" if module.startswith("numba.") else module, *rest)


def _save(index: Any, key: Any, code: Any) -> None:
    """Numba numbers its files in turn and lists one before writing it, so two processes can swap their kernels.

    Here the name follows from the types and the processor. At worst an entry is lost, and compiled again.
    """
    if numba.__version__.startswith(QUICK_LOADING_RELEASES):
        code = (*code[:-1], tuple(map(_Detached, code[-1])))
    name = index._data_name(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:6]))
    # A full disk, or another user's file, is no reason to stop a run.
    try:
        index._save_data(name, code)
        index._save_index(index._load_index() | {key: name})
    except OSError as error:
        UNSAVED.append(error)


def _load(index: Any, installed: Path, key: Any) -> Any:
    """Numba passes over a folder that it cannot write, such as the one that was filled when an image was built."""
    code = type(index).load(index, key)
    if code is None and not os.access(installed, os.W_OK):
        other = copy.copy(index)
        other._cache_path, other._index_path = str(installed), str(installed / index._index_name)
        with suppress(OSError):
            return type(index).load(other, key)
    return code


def _load_without_compiler(store: Any, signature: Any, context: Any) -> Any:
    """Numba first imports all that it could compile, compiles its allocator, and reads each kernel's bitcode.

    To run a kernel takes only its machine code. The bitcode is read if another kernel is compiled that calls it.
    """
    try:
        codegen = context.codegen()
        code = store._cache_file.load(store._index_key(signature, codegen))
        if code is None:
            return None
        (name, kind, (machine_code, bitcode)), function, *rest = code
        _export_allocator()
        codegen._engine._defined_symbols |= {function.llvm_func_name, function.llvm_cpython_wrapper_name}
        loaded = store._impl.rebuild(context, ((name, kind, (machine_code, _no_bitcode())), function, *rest))
        loaded.library._get_module_for_linking = cache(partial(llvm.parse_bitcode, bitcode))
        return loaded
    except Exception:
        return type(store).load_overload(store, signature, context)


@cache
def _export_allocator() -> None:
    from numba.core.runtime import _nrt_python  # type: ignore[attr-defined]

    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


@cache
def _no_bitcode() -> bytes:
    return llvm.parse_assembly("").as_bitcode()


def _folders_behind(function: Callable[..., Any]) -> list[Path]:
    kernels = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    files = {__file__, *(each.__code__.co_filename for each in (function, *kernels))}
    return sorted({Path(file).parent for file in files})


@cache
def _stamp(folder: Path) -> int:
    return zlib.crc32(b"".join(file.read_bytes() for file in sorted(folder.glob("*.py"))))
