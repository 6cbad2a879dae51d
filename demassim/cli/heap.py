"""How a command's process asks Linux for memory. Clearing fresh pages would otherwise take a tenth of an update."""

import ctypes
import mmap
import sys
from contextlib import suppress
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # glibc's numbers for its settings
_USUAL_MMAP_MAX = 65_536
_RESERVED_BYTES = 2**30
_SLACK_BYTES = 128 * 2**20


def prepare_heap() -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            # Freed arrays are kept for the next ones, and not given back to the system.
            is_glibc = libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20) and libc.mallopt(_TRIM_THRESHOLD, _SLACK_BYTES)
            if is_glibc and _addresses_are_free():
                _reserve_huge_pages(libc)


def _addresses_are_free() -> bool:
    import resource

    limits = (resource.getrlimit(own)[0] for own in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    is_strict = Path("/proc/sys/vm/overcommit_memory").read_bytes().startswith(b"2")
    return not is_strict and all(limit == resource.RLIM_INFINITY for limit in limits)


def _reserve_huge_pages(libc: ctypes.CDLL) -> None:
    """Stretch the heap and mark it for pages of 2 MiB. These are only addresses: a page costs nothing until used."""
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(_MMAP_MAX, 0)
    start = libc.malloc(ctypes.c_size_t(_RESERVED_BYTES))
    libc.mallopt(_MMAP_MAX, _USUAL_MMAP_MAX)
    if start:
        libc.madvise(
            ctypes.c_void_p(start - start % mmap.PAGESIZE), ctypes.c_size_t(_RESERVED_BYTES), mmap.MADV_HUGEPAGE
        )
        libc.mallopt(_TRIM_THRESHOLD, _RESERVED_BYTES + _SLACK_BYTES)
        libc.mallopt(_ARENA_MAX, 1)  # or each thread would have a heap of its own
        libc.free(ctypes.c_void_p(start))
