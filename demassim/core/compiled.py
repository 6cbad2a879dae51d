"""The decorators behind every compiled kernel: cached on disk, and free of the GIL.

Two repairs to Numba's cache use its private names, because without them a run can load the wrong machine code. Numba
watches only a kernel's own file, though other files are compiled into it; and two processes can swap their kernels.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

UNSAVED: list[OSError] = []
"""What kept this process's kernels out of the cache."""
_HOMES: dict[int, str] = {}  # the module of each kernel and part, by its id


def _compiler(**options: Any) -> Callable[[Function], Function]:
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written, so each run compiles.
            return cast(Function, numba.njit(**options)(function))
        if is_jitted(compiled):  # it is not under NUMBA_DISABLE_JIT
            index = cast(Any, compiled)._cache._cache_file
            index._source_stamp = _stamp(function.__module__)
            index.save = partial(_save, index)
        _HOMES[id(compiled)] = function.__module__
        return cast(Function, compiled)

    return decorate


kernel = _compiler()
inlined = _compiler(inline="always")
# For a hot loop that allocates nothing: without reference counts, which cost an atomic operation each. The option is
# private, and has no public equal. Without it the codec takes two and a half times as long.
bare_kernel = _compiler(_nrt=False)
# A step of such a loop. LLVM inlines it, which compiles much sooner than when Numba does.
bare_step = _compiler(_nrt=False, forceinline=True)
# Fused multiply-adds only: sums keep their order, and NaN keeps its meaning.
fused_kernel = _compiler(fastmath={"contract"})


def bare_part(function: Function) -> Function:
    """For what only kernels call. It needs no entry from Python, and is cached as part of them."""
    _HOMES[id(function)] = function.__module__
    return register_jitable(error_model="numpy", _nrt=False)(function)


@cache
def _stamp(module: str) -> bytes:
    """A digest of what can be compiled into a module's kernels.

    That is the source in its folder, the constants and records that it imports by name, and the same for the kernels
    that it imports.
    """
    names = vars(sys.modules[module])
    digest = hashlib.sha256(_sources(Path(names["__file__"]).parent))
    for name, value in names.items():
        if _HOMES.get(id(value), module) != module:
            digest.update(_stamp(_HOMES[id(value)]))
        elif not name.startswith("__"):
            digest.update(_as_constant(value))
    return digest.digest()


@cache
def _sources(folder: Path) -> bytes:
    files = [Path(__file__), Path(__file__).with_name("lanes.py"), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _as_constant(value: Any) -> bytes:
    """What Numba would freeze of a global, which for most is nothing."""
    if isinstance(value, tuple):
        return b"(%b)" % b",".join(map(_as_constant, value))
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, type) and issubclass(value, tuple):
        return _as_constant(getattr(value, "_fields", ()))
    return repr(value).encode() if isinstance(value, Number | str | bytes | np.generic | np.dtype) else b""


def _save(index: Any, key: Any, code: Any) -> None:
    """Numba numbers its files in turn and lists one before writing it, so two processes can swap their kernels.

    Here the name follows from the types and the processor. At worst an entry is lost, and compiled again.
    """
    name = index._data_name(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:6]))
    # A full disk, or another user's file, is no reason to stop a run.
    try:
        index._save_data(name, code)
        index._save_index(index._load_index() | {key: name})
    except OSError as error:
        UNSAVED.append(error)


class _FirstCompilation(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._untold = [tell]

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("demassim") and self._untold:
            self._untold.pop()()

    def on_end(self, ended: Any) -> None:
        """Only the start matters."""


@contextmanager
def on_first_compilation(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once if a kernel is not in the cache."""
    with event.install_listener("numba:compile", _FirstCompilation(tell)):
        yield
