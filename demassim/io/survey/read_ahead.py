"""Decoding a large LAZ file in a process of its own, ahead of its reader.

lazrs holds the GIL, so within one process nothing else can run while it decodes. The command line starts this
before it imports the numerical libraries, which is why the module itself imports only lazrs. It is only ever a short
cut: whatever goes wrong here, the reader decodes the rest itself and gives its own error.
"""

import mmap
import os
import queue
import struct
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from pathlib import Path
from typing import Any

import lazrs

# x, y and the return numbers always come. These are the other layers that `CloudSurvey` needs by default.
_LAYERS = (
    lazrs.SELECTIVE_DECOMPRESS_Z
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
    | lazrs.SELECTIVE_DECOMPRESS_POINT_SOURCE_ID
    | lazrs.SELECTIVE_DECOMPRESS_GPS_TIME
)
_WORTHWHILE_BYTES = 8_000_000
_BATCH_POINTS = 800_000  # the decoder's threads wait for each other at the end of a batch
_BUFFER_BYTES = 150_000_000  # that wait to be sent, and as many again on their way
_PIPE_BYTES = 2**20
# lazrs builds its tables anew for every chunk, and glibc would give their memory back to the system each time.
_KEEP_HEAP = {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**25)}

_waiting: dict[Path, Any] = {}


@contextmanager
def reading_ahead(names: Iterable[str]) -> Iterator[None]:
    """Start on the first of `names` that is a large LAZ file, unless that has been started already."""
    process = None
    with suppress(OSError, StopIteration):
        path = next(path for path in map(Path, sorted(names)) if _is_worthwhile(path)).absolute()
        process = None if path in _waiting else _start(path)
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


def _start(path: Path) -> subprocess.Popen[bytes]:
    command, quiet = [sys.executable, "-P", __file__, os.fspath(path)], subprocess.DEVNULL
    return subprocess.Popen(
        command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, pipesize=_PIPE_BYTES, env=_KEEP_HEAP | os.environ
    )


def claim(path: Path) -> BufferedReader | None:
    """The stream of a file's point records, if it is being read ahead. Only one reader gets it."""
    return _waiting.pop(path, None)


def _is_worthwhile(path: Path) -> bool:
    return path.suffix.lower() == ".laz" and path.is_file() and path.stat().st_size > _WORTHWHILE_BYTES


def _decode(path: str) -> None:
    """Straight through lazrs: loading laspy and NumPy would take as long as decoding a million points."""
    if hasattr(os, "nice"):
        os.nice(10)  # the reader has libraries to load, and everything waits for that
    with Path(path).open("rb") as file:
        header = file.read(255)
        header_size, data_start, records, _, point_size, count = struct.unpack_from("<HIIBHI", header, 94)
        count = struct.unpack_from("<Q", header, 247)[0] if header[25] >= 4 else count
        file.seek(header_size)
        for _ in range(records):
            owner, size = struct.unpack("<2x16s2xH32x", file.read(54))
            compression = file.read(size)
            if owner.startswith(b"laszip encoded"):
                break
        file.seek(data_start)
        decoder = lazrs.ParLasZipDecompressor(file, compression, lazrs.DecompressionSelection(_LAYERS))
        batches: queue.Queue[memoryview] = queue.Queue(max(_BUFFER_BYTES // (_BATCH_POINTS * point_size), 1))
        sent: list[memoryview] = []
        threading.Thread(target=_send, args=(batches, sent), daemon=True).start()
        for start in range(0, count, _BATCH_POINTS):
            size = min(_BATCH_POINTS, count - start) * point_size
            batch = sent.pop()[:size] if sent else _new_buffer(size)
            decoder.decompress_many(batch)
            batches.put(batch)
        batches.join()


def _new_buffer(size: int) -> memoryview:
    if sys.platform != "linux":
        return memoryview(bytearray(size))
    buffer = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(OSError):
        buffer.madvise(mmap.MADV_HUGEPAGE)  # fresh pages of the usual size cost a fifth as much as decoding
    return memoryview(buffer)


def _send(batches: queue.Queue[memoryview], sent: list[memoryview]) -> None:
    """This thread gets one turn for each batch that is decoded, so it catches up only by sending all at once."""
    try:
        while True:
            ready = [batches.get() for _ in range(max(batches.qsize(), 1))]
            done = os.writev(sys.stdout.fileno(), ready) if hasattr(os, "writev") else 0
            for batch in ready:
                if done < len(batch):
                    sys.stdout.buffer.write(batch[done:])
                    sys.stdout.buffer.flush()
                done = max(done - len(batch), 0)
                batches.task_done()
            # Of a backlog, only one buffer is needed again. The reader can use the memory of the rest.
            sent[:] = ready[-1:]
    finally:
        os._exit(1)  # the reader has gone


if __name__ == "__main__":
    _decode(sys.argv[1])
