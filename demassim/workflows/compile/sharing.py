"""Several processes go down one list of kernels, and each compiles those that no other has locked.

The locks lie in the cache, so runs that start together share the work too. They only save time: the cache is sound
without them. Numba compiles under one lock for each process, which is why threads would not do.
"""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numba

from demassim.core.executors import available_cores
from demassim.core.progress import Progress
from demassim.io.files.outputs import is_taken, take
from demassim.workflows.compile.listing import LIST, Entry, listed

_MOST_PROCESSES = 8  # by then the largest kernel sets the time
_POLL_SECONDS = 0.05
_PATIENCE_SECONDS = 60.0  # a process that holds a lock for longer may have been suspended


def compile_together(group: str | None, workers: int | None, progress: Progress, path: Path = LIST) -> None:
    """This process takes part, and finishes whatever the others leave."""
    waiting = listed(group, path)
    progress.start("compiling", len(waiting))
    with ExitStack() as stack:
        # On the main thread, Ctrl-C may land in a callback from LLVM, which turns it into another error.
        aside = stack.enter_context(ThreadPoolExecutor(1))
        for _ in range(min(workers or available_cores(), _MOST_PROCESSES, len(waiting)) - 1):
            stack.enter_context(_another_process(group, path))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while waiting:
            done = next((entry for entry in waiting if aside.submit(_compile_if_free, entry).result()), None)
            if done is None and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
                continue
            if done is None:
                done = waiting[0]
                aside.submit(done.compile).result()
            else:
                deadline = time.monotonic() + _PATIENCE_SECONDS
            waiting.remove(done)
            progress.advance()


def _compile_if_free(entry: Entry) -> bool:
    path = Path(entry.kernel.stats.cache_path, f"{entry.name.replace(':', '.')}.lock")
    with ExitStack() as stack:
        # Another user's file, or a file system without locks: then the work may be done twice.
        with suppress(OSError):
            lock = stack.enter_context(path.open("ab"))
            try:
                take(lock.fileno())
            except OSError as error:
                if is_taken(error):
                    return False
        entry.compile()
    return True


@contextmanager
def _another_process(group: str | None, path: Path) -> Iterator[None]:
    """Not by multiprocessing, which would run the caller's script again wherever it cannot fork."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR),  # type: ignore[attr-defined]
        "OPENBLAS_NUM_THREADS": "1",
    }
    command, nowhere = [sys.executable, "-P", "-m", __name__, str(path), group or ""], subprocess.DEVNULL
    with ExitStack() as stack:
        # Inside a program such as QGIS, the executable is that program.
        if Path(sys.executable or "").name.lower().startswith("python"):
            with suppress(OSError):
                process = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
                stack.enter_context(process)
                stack.callback(process.kill)
        yield


if __name__ == "__main__":
    gc.set_threshold(200_000, 20, 100)
    for each in listed(sys.argv[2] or None, Path(sys.argv[1])):
        _compile_if_free(each)
