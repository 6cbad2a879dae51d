"""Outputs appear whole or not at all.

A run writes them in a hidden staging folder, which it keeps locked, and then renames them into place. It names them in
that folder first, and looks for the names in those of other live runs: of two that do so, at least one sees the other.
"""

import errno
import glob
import os
import random
import re
import shutil
import stat
import sys
import time
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import escape

from filelock import lock_descriptor

from demassim.core.errors import OutputError
from demassim.core.notices import Notice
from demassim.io.files.addresses import is_remote
from demassim.io.files.paths import file_identity, sidecars_of
from demassim.io.files.style_files import STYLED_SUFFIXES, is_the_users, own_style_of, style_of

OUT_OF_ROOM = (errno.EFBIG, errno.ENOSPC, errno.EDQUOT)
_FULL = "Free some space, or choose another place."
_CLOSED = "Check the folder's permissions and that the file is not in use, or choose another place."
_FIXES = {
    errno.EFBIG: "It is over the size limit of the drive (4 GB on FAT32) or of `ulimit -f`. "
    "Choose another drive, or raise the limit.",
    errno.ENOSPC: _FULL,
    errno.EDQUOT: _FULL,
    errno.ENAMETOOLONG: "Choose a shorter name or path.",
    errno.EROFS: "Choose another place.",
    errno.EACCES: _CLOSED,
    errno.EPERM: _CLOSED,
    errno.EBUSY: _CLOSED,
}
_UNKNOWN = "Check that the disk is not full and allows a file of this size, or choose another place."

_PREFIX = ".demassim-staging-"
_LOCK, _NEW, _EARLIER, _CLAIMS = "lock", "new", "earlier", "claims"
_TRIES = 10
_LONGEST_PAUSE_SECONDS = 0.1

PathName = str | os.PathLike[str]


def check_outputs(outputs: Iterable[PathName], inputs: Iterable[PathName], overwrite: bool) -> None:
    """Refuse, before any work is done, outputs that must not or cannot be written."""
    targets, seen = list(map(Path, outputs)), set()
    # A model may have 50,000 files, and one that is not there yet can be none of them.
    there = any(map(os.path.lexists, targets))
    sources = {file_identity(Path(path)): path for path in inputs} if there else {}
    for output in targets:
        if is_remote(output):
            raise OutputError(f"{output}: nothing is written to a network. Write a local file, and upload it.")
        identity = file_identity(output)
        if identity in sources:
            raise OutputError(
                Notice(
                    "output-is-input",
                    "it is the input {source}, and inputs are never modified. Choose another output with {-o}.",
                    output,
                    source=sources[identity],
                )
            )
        if identity in seen:
            raise OutputError(
                Notice("output-twice", "two outputs would have this name. Choose another with {-o}.", output)
            )
        seen.add(identity)
        try:
            _check_place(output, overwrite)
        except OSError as error:
            raise OutputError(
                Notice(
                    "bad-output-place",
                    "it cannot be written there ({cause}). Choose another place with {-o}.",
                    output,
                    cause=error.strerror,
                )
            ) from None


def _check_place(output: Path, overwrite: bool) -> None:
    if output.is_dir():
        raise OutputError(Notice("output-is-no-file", "it is a folder. Give the name of a file with {-o}.", output))
    if output.exists() and not output.is_file():
        raise OutputError(
            Notice("output-is-no-file", "it is not an ordinary file. Give the name of a file with {-o}.", output)
        )
    if os.path.lexists(output) and not overwrite:
        raise OutputError(
            Notice("output-exists", "it exists already. {Pass --overwrite}, or choose another name with {-o}.", output)
        )
    folder = next((parent for parent in output.absolute().parents if os.path.lexists(parent)), output.parent)
    if not folder.is_dir():
        raise OutputError(
            Notice(
                "bad-output-place", "{folder} is not a folder. Choose another place with {-o}.", output, folder=folder
            )
        )
    _try_writing_in(folder)


def _try_writing_in(folder: Path) -> None:
    """Raises `OSError` if nothing can be made there. Permission bits say little on network drives and on Windows."""
    # Not tempfile, which on Windows takes a refusal for a clash of names, and tries two thousand million more.
    if sys.platform == "linux":
        with suppress(OSError):  # a file without a name leaves even the folder's time as it was
            os.close(os.open(folder, os.O_TMPFILE | os.O_WRONLY))
            return
    probe = _new_name(folder)
    probe.mkdir()
    _remove_if_empty(probe)  # another run may take it for abandoned, now or later


class StagingFolder:
    """Holds `new` outputs, the `earlier` ones that they replace, `scratch` files, and `claims` to names."""

    def __init__(self, parent: Path, cleanup: ExitStack) -> None:
        for missing in [path for path in (*reversed(parent.parents), parent) if not path.exists()]:
            missing.mkdir(exist_ok=True)
            cleanup.callback(_remove_if_empty, missing)
        self.root, lock = _create_locked(parent)
        cleanup.callback(_remove_locked, self.root, lock)
        self.new, self.earlier, self.scratch = self.root / _NEW, self.root / _EARLIER, self.root / "scratch"
        self.claims = self.root / _CLAIMS
        for folder in (self.new, self.earlier, self.scratch, self.claims):
            folder.mkdir()

    def rivals(self) -> list[Path]:
        """The claims folders of the other live runs beside it."""
        return [root / _CLAIMS for root in remove_abandoned(self.root.parent, spare=self.root)]


class StagedOutputs:
    """Where to write each output until all of them are whole."""

    def __init__(self, folders: dict[Path, StagingFolder]) -> None:
        self._folders = folders
        self.scratch: Path = next(iter(folders.values())).scratch

    def path(self, target: PathName) -> Path:
        target = Path(target).absolute()
        return self._folders[target].new / target.name

    def style(self, raster: Path) -> Path:
        """It is published with the raster, unless the user has a style there. That one stays, and stops nothing."""
        return style_of(self.path(raster))


@contextmanager
def staged_outputs(
    targets: Iterable[PathName], tiled: Mapping[Path, Path] | None = None, *, overwrite: bool = True
) -> Iterator[StagedOutputs]:
    """Stage `targets`. Those that were written take their places on a clean exit; otherwise none does.

    `tiled` gives, for each target that is a VRT, the folder beside it that holds its tiles. That is staged too.
    A target that another run is staging is refused, and without `overwrite` so is one that exists, now or at the end.
    """
    tiled = {vrt.absolute(): tiles.absolute() for vrt, tiles in (tiled or {}).items()}
    names = {Path(target).absolute(): Path(target) for target in (*targets, *tiled.values())}
    if not names:
        raise ValueError("there must be at least one output to stage")
    # Tiles and sidecars go with their file, whatever was there.
    dependent = {*tiled.values(), *(sidecar for target in names for sidecar in sidecars_of(target))}
    fresh = [] if overwrite else [target for target in names if target not in dependent]
    folders: dict[Path, StagingFolder] = {}
    try:
        with ExitStack() as cleanup:
            by_parent: dict[Path, StagingFolder] = {}
            for target in names:
                if target.parent not in by_parent:
                    remove_abandoned(target.parent)
                    by_parent[target.parent] = StagingFolder(target.parent, cleanup)
                folders[target] = by_parent[target.parent]
            claim(folders)
            _refuse_taken(fresh)
            yield StagedOutputs(folders)
            _publish({target: f for target, f in folders.items() if (f.new / target.name).exists()}, tiled, fresh)
    except OSError as error:
        concerned = Path(str(error.filename)).name
        name = next((name for name in names.values() if name.name == concerned), next(iter(names.values())))
        raise not_written(name, str(error.strerror or error), error.errno) from error
    except OutputError as error:
        # The user knows the outputs by their final names.
        message = str(error)
        for target, folder in folders.items():
            message = message.replace(str(folder.new / target.name), str(names[target]))
            if message.startswith(f"{target}: "):
                message = f"{names[target]}{message.removeprefix(str(target))}"
        if message != str(error):  # otherwise a notice stays one
            error.args = (message,)
        raise


def write_if_changed(path: Path, text: str) -> None:
    data = text.encode(errors="replace")
    if not path.is_file() or path.read_bytes() != data:
        with staged_outputs([path]) as staged:
            staged.path(path).write_bytes(data)


@contextmanager
def locked(path: Path, guarded: Path) -> Iterator[None]:
    """`path` is made if need be, and stays, since removing it would let two runs each lock a file of that name."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.open("ab")
    except OSError as error:
        raise OutputError(f"{path.parent}: it cannot be written ({error.strerror}). Choose another output.") from None
    with lock:
        try:
            is_ours = lock_descriptor(lock.fileno(), blocking=False)
        except OSError:
            raise OutputError(
                f"{guarded}: its file system has no locks to keep two runs apart. Choose another."
            ) from None
        if not is_ours:
            raise OutputError(f"{guarded}: another run is writing it. Run again when that one has ended.")
        yield


def claim(folders: Mapping[Path, StagingFolder]) -> None:
    """`folders` has the staging folder of each target. The claims last as long as those do."""
    for _ in range(_TRIES):
        for target, folder in folders.items():
            (folder.claims / target.name).touch()
        rivals = {folder: folder.rivals() for folder in set(folders.values())}
        contested = [
            t for t, folder in folders.items() for claims in rivals[folder] if os.path.lexists(claims / t.name)
        ]
        if not contested:
            return
        # Two that start together see each other. Both step back, and the first to return has the outputs.
        for target, folder in folders.items():
            (folder.claims / target.name).unlink(missing_ok=True)
        time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE_SECONDS))
    raise OutputError(
        Notice(
            "output-busy",
            "another run is writing it. Wait for that one, or choose another name with {-o}.",
            contested[0],
        )
    )


def _create_locked(parent: Path) -> tuple[Path, BinaryIO]:
    # Until it is locked, a new folder looks abandoned to other runs, which may remove it.
    while True:
        # Not mkdtemp, which shuts out the group and the folder's ACLs.
        root = _new_name(parent)
        root.mkdir()
        try:
            lock = (root / _LOCK).open("ab")
        except FileNotFoundError:
            continue
        except OSError:
            _remove_if_empty(root)
            raise
        with suppress(OSError):  # other users' runs must open it to test it
            (root / _LOCK).chmod(0o666)
        try:
            if lock_descriptor(lock.fileno(), blocking=False) and (root / _LOCK).exists():
                return root, lock
        except OSError:  # The file system has no locks, so no other run can take it either.
            return root, lock
        lock.close()


def _new_name(parent: Path) -> Path:
    return parent.absolute() / f"{_PREFIX}{uuid.uuid4().hex[:12]}"


def remove_abandoned(parent: Path, spare: Path | None = None) -> list[Path]:
    """Clear away the staging folders of killed runs, and return those of live ones. `spare` is left out."""
    live = []
    for root in parent.glob(_PREFIX + "*"):
        if root == spare or root.is_symlink():
            continue
        try:
            with (root / _LOCK).open("rb+") as lock:
                if lock_descriptor(lock.fileno(), blocking=False):
                    _restore_missing_outputs(root)
                    _remove_locked(root, lock)
                else:
                    live.append(root)
        except OSError:
            _remove_if_empty(root)  # its run died before it made the lock, or will try again
    return live


def _restore_missing_outputs(root: Path) -> None:
    """Put back what a run had set aside, but not yet replaced, when it was killed."""
    for earlier in (root / _EARLIER).glob("*"):
        if not os.path.lexists(root.parent / earlier.name):
            earlier.replace(root.parent / earlier.name)


def _remove_locked(root: Path, lock: BinaryIO) -> None:
    # The lock goes last, so that the next run can finish the job. Windows cannot remove it while it is open.
    try:
        for folder in root.glob("*"):
            if folder.name != _LOCK:
                shutil.rmtree(folder, ignore_errors=True)
        if sys.platform != "win32":
            shutil.rmtree(root, ignore_errors=True)
    finally:
        lock.close()
    shutil.rmtree(root, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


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


def _publish(folders: dict[Path, StagingFolder], tiled: Mapping[Path, Path], fresh: Collection[Path] = ()) -> None:
    """`folders` has the staging folder of each target, and `tiled` the folder of tiles of each that is a VRT.

    The `fresh` targets must not replace anything.
    """
    tiled = {vrt: tiles for vrt, tiles in tiled.items() if vrt in folders}
    styles = {style_of(target): f for target, f in folders.items() if target.suffix.lower() in STYLED_SUFFIXES}
    folders = {s: f for s, f in styles.items() if (f.new / s.name).exists() and not is_the_users(s)} | folders
    for target, folder in folders.items():
        flush(folder.new / target.name)
        if target.is_dir() and target not in tiled.values():
            raise OutputError(Notice("output-is-no-file", "it is a folder. Give the name of a file with {-o}.", target))
    _refuse_taken(fresh)
    # The model itself comes last, so that whoever finds it finds the rest.
    vrts = list(reversed(tiled))
    with ExitStack() as rollback:
        for vrt in (vrt for vrt in vrts if vrt.exists()):
            _replace(_bridge(vrt, tiled[vrt], folders[vrt], rollback), vrt, folders[vrt], rollback)
        for target in [*(target for target in folders if target not in tiled), *vrts]:
            folder = folders[target]
            for sidecar in (*sidecars_of(target), *own_style_of(target)):
                if os.path.isfile(sidecar) and sidecar not in folders:  # noqa: PTH113 - its name may be too long
                    rollback.callback(_put_back, folder.scratch / sidecar.name, sidecar)
                    sidecar.replace(folder.scratch / sidecar.name)
            if target in fresh:
                _add(folder.new / target.name, target, rollback)
            else:
                _replace(folder.new / target.name, target, folder, rollback)
        rollback.pop_all()
    for tiles in tiled.values():
        for spare in tiles.parent.glob(f".{glob.escape(tiles.name)}-{'[0-9a-f]' * 32}"):
            shutil.rmtree(spare, ignore_errors=True)


def _bridge(vrt: Path, tiles: Path, folder: StagingFolder, rollback: ExitStack) -> Path:
    """The new VRT on a hidden twin of its tiles.

    A VRT and its folder cannot be replaced in one step. This one stands in meanwhile, and stays whole after a kill.
    """
    twin = tiles.with_name(f".{tiles.name}-{uuid.uuid4().hex}")
    rollback.callback(shutil.rmtree, twin, ignore_errors=True)
    shutil.copytree(folder.new / tiles.name, twin, copy_function=_link_or_copy)
    own, hidden = (f'relativeToVRT="1">{escape(each.name)}/'.encode() for each in (tiles, twin))
    bridge = folder.scratch / vrt.name
    bridge.write_bytes((folder.new / vrt.name).read_bytes().replace(own, hidden))
    flush(bridge)
    return bridge


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    for each in filter(Path.is_file, path.rglob("*") if path.is_dir() else [path]):
        # A tile may belong to a worker's user, and only Windows needs the right to write.
        with each.open("rb+" if sys.platform == "win32" else "rb") as file:
            os.fsync(file.fileno())


def _add(new: Path, target: Path, rollback: ExitStack) -> None:
    """The system gives a name to only one of those who ask for it, even where it has no locks."""
    try:
        try:
            os.link(new, target)
        except FileExistsError:
            raise
        except OSError:
            # Without hard links, an empty file holds the name for a moment.
            target.touch(exist_ok=False)
            rollback.callback(_remove, target)
            new.replace(target)
        else:
            rollback.callback(_remove, target)
    except FileExistsError:
        raise _taken_meanwhile(target) from None


def _replace(new: Path, target: Path, folder: StagingFolder, rollback: ExitStack) -> None:
    earlier = folder.earlier / target.name
    if not os.path.lexists(target):
        rollback.callback(_remove, target)
    elif not os.path.lexists(earlier):
        rollback.callback(_put_back, earlier, target)
        _set_aside(target, earlier)
    new.replace(target)


def _set_aside(target: Path, earlier: Path) -> None:
    # With a hard link there is no moment at which the target is missing.
    if not target.is_symlink():
        with suppress(OSError):
            earlier.hardlink_to(target)
            return
    target.replace(earlier)


def _put_back(earlier: Path, target: Path) -> None:
    if os.path.lexists(earlier):
        if earlier.is_dir() and not earlier.is_symlink():
            _remove(target)
        earlier.replace(target)


def _remove(target: Path) -> None:
    if target.is_dir():
        shutil.rmtree(target)
    else:
        target.unlink(missing_ok=True)


def _refuse_taken(targets: Iterable[Path]) -> None:
    """For outputs whose names were free when the run began."""
    for target in filter(os.path.lexists, targets):
        raise _taken_meanwhile(target)


def _taken_meanwhile(target: Path) -> OutputError:
    return OutputError(
        Notice(
            "output-exists",
            "it exists already, as another run wrote it in the meantime. {Pass --overwrite}, or choose another "
            "name with {-o}.",
            target,
        )
    )


def check_memory(cause: str) -> None:
    """Libraries report a lack of memory as a failure to read or write."""
    if re.search(
        "out of memory|not enough memory|(cannot|failed to|unable to) allocate|bad_alloc", cause, re.IGNORECASE
    ):
        raise MemoryError(cause)


def not_written(path: Path | str, cause: str, number: int | None = None) -> OutputError:
    """`number` is the system's for the error. GDAL gives at most the system's words, somewhere in its `cause`."""
    check_memory(cause)
    fixes = (fix for each, fix in _FIXES.items() if each == number or os.strerror(each) in cause)
    return OutputError(f"{path}: it could not be written ({cause}). {next(fixes, _UNKNOWN)}")
