"""Which of lazrs's coders this process can use."""

import multiprocessing
import os

from laspy import LazBackend

_FIRST_PROCESS = os.getpid()


def laz_backend() -> LazBackend:
    """A forked process lacks its parent's threads, and the parallel coder would wait for them for ever."""
    is_child = os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process() is not None
    return LazBackend.Lazrs if is_child else LazBackend.LazrsParallel
