"""Moving whole outputs into their places, so that a failure or a kill leaves each of them readable."""

import glob
import os
import shutil
import sys
import uuid
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from xml.sax.saxutils import escape

from demassim.core.errors import OutputError
from demassim.io.claims import refuse_taken, taken_meanwhile
from demassim.io.sidecars import sidecars_of
from demassim.io.staging_folder import StagingFolder


def publish(folders: dict[Path, StagingFolder], tiled: Mapping[Path, Path], fresh: Collection[Path] = ()) -> None:
    """`folders` has the staging folder of each target, and `tiled` the folder of tiles of each that is a VRT.

    The `fresh` targets must not replace anything.
    """
    tiled = {vrt: tiles for vrt, tiles in tiled.items() if vrt in folders}
    for target, folder in folders.items():
        flush(folder.new / target.name)
        if target.is_dir() and target not in tiled.values():
            raise OutputError(f"{target}: it is a folder. Give the name of a file with -o.")
    refuse_taken(fresh)
    # The model itself comes last, so that whoever finds it finds the rest.
    vrts = list(reversed(tiled))
    with ExitStack() as rollback:
        for vrt in (vrt for vrt in vrts if vrt.exists()):
            _replace(_bridge(vrt, tiled[vrt], folders[vrt], rollback), vrt, folders[vrt], rollback)
        for target in [*(target for target in folders if target not in tiled), *vrts]:
            folder = folders[target]
            for sidecar in sidecars_of(target):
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
        raise taken_meanwhile(target) from None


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
