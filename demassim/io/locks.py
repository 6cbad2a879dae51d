"""Locks on files, which the system releases when their process ends, however it ends."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from demassim.core.errors import OutputError


def take(lock: int, *, shared: bool = False) -> None:
    """Lock an open file without waiting. A `shared` lock needs no right to write, where the system has such."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(lock, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(lock, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def is_taken(error: OSError) -> bool:
    """Whether `take` failed because of another process, and not because the file system has no locks."""
    return error.errno in (errno.EAGAIN, errno.EACCES)


def is_held(path: Path) -> bool:
    """Whether a process, of any user, is known to have this file locked."""
    with suppress(OSError), path.open("rb") as file:
        try:
            take(file.fileno(), shared=True)
        except OSError as error:
            return is_taken(error)
    return False


@contextmanager
def locked(path: Path, guarded: Path) -> Iterator[None]:
    """`path` is made if need be, and stays, since removing it would let two runs each lock a file of that name."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise OutputError(f"{path.parent}: it cannot be written ({error.strerror}). Choose another output.") from None
    try:
        try:
            take(lock)
        except OSError as error:
            if is_taken(error):
                raise OutputError(f"{guarded}: another run is writing it. Run again when that one has ended.") from None
            raise OutputError(
                f"{guarded}: its file system has no locks to keep two runs apart. Choose another."
            ) from None
        yield
    finally:
        os.close(lock)
