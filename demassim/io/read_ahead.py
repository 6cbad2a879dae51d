"""Decoding a large LAZ file in a process of its own, ahead of its reader.

lazrs holds the GIL, so within one process nothing else can run while it decodes. The command line starts this
before it imports the numerical libraries, which is why the module itself imports none. It is only ever a short
cut: whatever goes wrong here, the reader decodes the rest itself and gives its own error.
"""

import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from pathlib import Path
from typing import Any

_WORTHWHILE_BYTES = 8_000_000
_BATCH_POINTS = 400_000
_BUFFER_BYTES = 300_000_000
_PIPE_BYTES = 2**20

_waiting: dict[Path, Any] = {}


def needed_layers() -> Any:
    from laspy import DecompressionSelection as Layer

    fields = Layer.XY_RETURNS_CHANNEL | Layer.Z | Layer.CLASSIFICATION | Layer.FLAGS
    return fields | Layer.POINT_SOURCE_ID | Layer.GPS_TIME


@contextmanager
def reading_ahead(names: Iterable[str]) -> Iterator[None]:
    """Start on the first of `names` that is a large LAZ file."""
    process = None
    with suppress(OSError, StopIteration):
        path = next(path for path in map(Path, sorted(names)) if _is_worthwhile(path)).absolute()
        command = [sys.executable, "-P", __file__, os.fspath(path)]
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, pipesize=_PIPE_BYTES)
    if process is None or process.stdout is None:
        yield
        return
    _waiting[path] = process.stdout
    with process:
        try:
            yield
        finally:
            _waiting.pop(path, None)
            process.kill()


def claim(path: Path) -> BufferedReader | None:
    """The stream of a file's point records, if it is being read ahead. Only one reader gets it."""
    return _waiting.pop(path, None)


def _is_worthwhile(path: Path) -> bool:
    return path.suffix.lower() == ".laz" and path.is_file() and path.stat().st_size > _WORTHWHILE_BYTES


def _decode(path: str) -> None:
    if hasattr(os, "nice"):
        os.nice(5)  # the reader's own work is what everything waits for
    import laspy

    with laspy.open(path, read_evlrs=False, decompression_selection=needed_layers()) as reader:
        batch_bytes = _BATCH_POINTS * reader.header.point_format.size
        batches: queue.Queue[Any] = queue.Queue(max(_BUFFER_BYTES // batch_bytes, 1))
        threading.Thread(target=_send, args=(batches,), daemon=True).start()
        for points in reader.chunk_iterator(_BATCH_POINTS):
            batches.put(points.array.view("u1"))
        batches.join()


def _send(batches: queue.Queue[Any]) -> None:
    try:
        while True:
            sys.stdout.buffer.write(batches.get().data)
            sys.stdout.buffer.flush()
            batches.task_done()
    finally:
        os._exit(1)  # the reader has gone


if __name__ == "__main__":
    _decode(sys.argv[1])
