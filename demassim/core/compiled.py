"""The decorators behind every compiled kernel: cached on disk, and free of the GIL."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from demassim.core.kernel_cache import adapt_cache

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiler(**options: Any) -> Callable[[Function], Function]:
    options |= {"nogil": True, "error_model": "numpy", **_if_known(no_cfunc_wrapper=True)}

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written, so each run compiles.
            return cast(Function, numba.njit(**options)(function))
        adapt_cache(compiled, function)
        return cast(Function, compiled)

    return decorate


def _if_known(**options: bool) -> dict[str, bool]:
    """These options are private. Without them kernels compile or run more slowly, and give the same results."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


kernel = _compiler()
inlined = _compiler(inline="always")
# For a hot loop that allocates nothing: without reference counts, which cost an atomic operation each.
bare_kernel = _compiler(**_if_known(_nrt=False))
# A step of such a loop. LLVM inlines it, which compiles much sooner than when Numba does.
bare_step = _compiler(**_if_known(_nrt=False), forceinline=True)
# Fused multiply-adds only: sums keep their order, and NaN keeps its meaning.
fused_kernel = _compiler(fastmath={"contract"})


def bare_part(function: Function) -> Function:
    """For what only kernels of the same folder call. It needs no entry from Python, and is cached as part of them."""
    return register_jitable(error_model="numpy", **_if_known(_nrt=False))(function)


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
