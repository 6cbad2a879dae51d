"""The decorators behind every compiled kernel: cached on disk, and free of the GIL."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiler(**options: Any) -> Callable[[Function], Function]:
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written, so each run compiles.
            return cast(Function, numba.njit(**options)(function))
        _watch_folders(compiled, function)
        return cast(Function, compiled)

    return decorate


def _watch_folders(compiled: Any, function: Callable[..., Any]) -> None:
    """Numba watches only a kernel's own file, though the kernels and constants of others are compiled into it.

    These names are private. Without them its own rule holds, which is enough for users: an upgrade rewrites every file.
    """
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None and hasattr(index, "_source_stamp"):
        index._source_stamp = [_stamp(folder) for folder in _folders_behind(function)]


def _without_reference_counts() -> dict[str, bool]:
    """The option is private. Without it kernels are slower, and give the same results."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def _folders_behind(function: Callable[..., Any]) -> list[Path]:
    kernels = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    return sorted({Path(__file__).parent, *(Path(each.__code__.co_filename).parent for each in (function, *kernels))})


@cache
def _stamp(folder: Path) -> int:
    return zlib.crc32(b"".join(file.read_bytes() for file in sorted(folder.glob("*.py"))))


kernel = _compiler()
inlined = _compiler(inline="always")
# For a hot loop that allocates nothing: without reference counts, which cost an atomic operation each.
bare_kernel = _compiler(**_without_reference_counts())
# A step of such a loop. LLVM inlines it, which compiles much sooner than when Numba does.
bare_step = _compiler(**_without_reference_counts(), forceinline=True)
# Fused multiply-adds only: sums keep their order, and NaN keeps its meaning.
fused_kernel = _compiler(fastmath={"contract"})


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
