"""The decorators behind every compiled kernel: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))

    return decorate


kernel = _compiler()
inlined = _compiler(inline="always")
# Fused multiply-adds only: sums keep their order, and NaN keeps its meaning.
fused_kernel = _compiler(fastmath={"contract"})
