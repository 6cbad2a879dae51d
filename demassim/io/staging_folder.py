"""A hidden folder for unfinished outputs, locked for as long as its run lives."""

import os
import shutil
import stat
import sys
import uuid
from contextlib import suppress
from pathlib import Path

from demassim.io.locks import is_held, is_taken, take

_PREFIX = ".demassim-staging-"
_LOCK = "lock"
_NEW, _EARLIER, _CLAIMS = "new", "earlier", "claims"


class StagingFolder:
    """Holds `new` outputs, the `earlier` ones that they replace, `scratch` files, and `claims` to names."""

    def __init__(self, parent: Path) -> None:
        remove_abandoned(parent)
        self.root, self._lock = _create_locked(parent)
        self.new, self.earlier, self.scratch = self.root / _NEW, self.root / _EARLIER, self.root / "scratch"
        self.claims = self.root / _CLAIMS
        try:
            for folder in (self.new, self.earlier, self.scratch, self.claims):
                folder.mkdir()
        except BaseException:
            self.remove()
            raise

    def has_rival(self, name: str) -> bool:
        """Whether another live run claims an output of this name beside the folder."""
        others = (root for root in self.root.parent.glob(_PREFIX + "*") if root != self.root)
        return any(os.path.lexists(root / _CLAIMS / name) and is_held(root / _LOCK) for root in others)

    def remove(self) -> None:
        _remove(self.root, self._lock)


def try_writing_in(folder: Path) -> None:
    """Raises `OSError` if nothing can be made there. Permission bits say little on network drives and on Windows."""
    # Not tempfile, which on Windows takes a refusal for a clash of names, and tries two thousand million more.
    if sys.platform == "linux":
        with suppress(OSError):  # a file without a name leaves even the folder's time as it was
            os.close(os.open(folder, os.O_TMPFILE | os.O_WRONLY))
            return
    probe = _new_name(folder)
    probe.mkdir()
    with suppress(OSError):  # another run may take it for abandoned, now or later
        probe.rmdir()


def _new_name(parent: Path) -> Path:
    return parent.absolute() / f"{_PREFIX}{uuid.uuid4().hex[:12]}"


def share_with_group(scratch: Path) -> None:
    """Let other users write in a scratch folder and, if it is a staging folder's, among the new outputs.

    They are those in the group of the folder around it, or in this user's own if the user is not in that one.
    """
    if sys.platform == "win32":
        return
    root, writable = scratch, stat.S_IRWXG | stat.S_ISGID
    rights = {scratch: writable}
    if scratch.parent.name.startswith(_PREFIX):
        root = scratch.parent
        rights |= {root: stat.S_IRGRP | stat.S_IXGRP, root / _NEW: writable}
    for folder, mode in rights.items():
        # Some file systems have no owners or modes. A worker that is shut out says so itself.
        with suppress(OSError):
            os.chown(folder, -1, root.parent.stat().st_gid)
        with suppress(OSError):
            folder.chmod(folder.stat().st_mode | mode)


def _create_locked(parent: Path) -> tuple[Path, int]:
    # Until it is locked, a new folder looks abandoned to other runs, which may remove it.
    while True:
        # Not mkdtemp, which shuts out the group and the folder's ACLs.
        root = _new_name(parent)
        root.mkdir()
        try:
            lock = os.open(root / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            continue
        except OSError:
            shutil.rmtree(root, ignore_errors=True)
            raise
        try:
            take(lock)
        except OSError as error:
            # On a file system without locks, no other run can take it either.
            if not is_taken(error):
                return root, lock
        else:
            if (root / _LOCK).exists():
                return root, lock
        os.close(lock)


def remove_abandoned(parent: Path) -> None:
    for root in parent.glob(_PREFIX + "*"):
        if root.is_symlink():
            continue
        try:
            lock = os.open(root / _LOCK, os.O_RDWR)
        except OSError:
            # Only an empty folder goes: its run died before it made the lock, or will try again.
            with suppress(OSError):
                root.rmdir()
            continue
        try:
            take(lock)
            _restore_missing_outputs(root)
        except OSError:
            os.close(lock)
        else:
            _remove(root, lock)


def _restore_missing_outputs(root: Path) -> None:
    """Put back what a run had set aside, but not yet replaced, when it was killed."""
    for earlier in (root / _EARLIER).glob("*"):
        if not os.path.lexists(root.parent / earlier.name):
            earlier.replace(root.parent / earlier.name)


def _remove(root: Path, lock: int) -> None:
    # The lock goes last, so that the next run can finish the job. Windows cannot remove it while it is open.
    try:
        for folder in root.glob("*"):
            if folder.name != _LOCK:
                shutil.rmtree(folder, ignore_errors=True)
        if sys.platform != "win32":
            shutil.rmtree(root, ignore_errors=True)
    finally:
        os.close(lock)
    shutil.rmtree(root, ignore_errors=True)
