"""Which files of a folder or glob may be tiles, found without opening them as rasters."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from demassim.core.errors import InputError
from demassim.io.files.paths import (
    SIDECAR_SUFFIXES,
    first_bytes,
    fixed_folder,
    is_glob,
    may_hold_heights,
    without_compressed_copies,
)
from demassim.io.inputs import is_note
from demassim.io.raster.overlay_vrt import read_overlay
from demassim.io.raster.sources import grids_in_zip, is_one_dataset
from demassim.io.raster.vrt import check_local_name

# Lists and notes beside XYZ tiles have the later suffixes too.
_TEXT_SUFFIXES = ((".xyz", ".xyz.gz"), (".txt", ".csv", ".tsv"))


class Shelf(NamedTuple):
    """The tiles of one folder. `below` is its path in the model's folder, with a closing slash."""

    below: str
    tiles: list[str]
    others: list[str]
    is_text: bool = False


class Listing(NamedTuple):
    """`sure` belongs to the model. `doubtful` are subfolders beside tiles, which may as well hold results."""

    folder: Path
    sure: list[Shelf]
    doubtful: list[Shelf]
    warnings: tuple[str, ...] = ()


class _Folder(NamedTuple):
    below: str
    matches: list[str]
    files: list[str]
    is_dataset: bool = False


def names_tiles(path: Path) -> bool:
    """Whether a name stands for tiles, and not for one raster."""
    return not is_one_dataset(path) if os.path.isdir(path) else is_glob(path)


def list_tiles(path: Path) -> Listing:
    if is_glob(path):
        return _matching(path)
    closed: list[str] = []
    top, *deeper = _walk(path, ["**"], closed)
    if shelf := _shelf(path, top, text=True):
        return Listing(path, [shelf], _shelves(path, deeper, text=shelf.is_text), tuple(closed))
    if closed:
        raise InputError(closed[0])
    if shelves := _shelves(path, deeper, text=True) or _named(".xyz", [top, *deeper]):
        return Listing(path, shelves, [])
    raise InputError(f"{path}: the folder holds no tiles of heights. Name the model's file, or its own folder.")


def _matching(pattern: Path) -> Listing:
    check_local_name(pattern)
    folder, parts = fixed_folder(pattern)
    if os.path.isdir(folder):
        for attempt in (parts, [*parts, "**"]):  # The second finds what is in the folders that match.
            found = list(_walk(folder, attempt))
            if shelves := _shelves(folder, found, text=True):
                return Listing(folder, shelves, [])
            # A pattern such as *_sigma.tif or *.gpkg says itself what it wants.
            if attempt is parts and not parts[-1].endswith("*") and (shelves := _named("", found)):
                return Listing(folder, shelves, [])
    raise InputError(f"{pattern}: there is no such file, and no tile of heights matches it. Check the pattern.")


def _shelves(root: Path, folders: list[_Folder], *, text: bool) -> list[Shelf]:
    return [shelf for folder in folders if (shelf := _shelf(root, folder, text=text))]


def _named(suffix: str, folders: list[_Folder]) -> list[Shelf]:
    def wanted(name: str) -> bool:
        return name.lower().endswith(suffix) and not name.lower().endswith(SIDECAR_SUFFIXES)

    return [_holding(folder, tiles) for folder in folders if (tiles := list(filter(wanted, folder.matches)))]


def _holding(folder: _Folder, tiles: list[str], is_text: bool = False) -> Shelf:
    return Shelf(folder.below, tiles, sorted(set(folder.files).difference(tiles)), is_text)


def _shelf(root: Path, folder: _Folder, *, text: bool) -> Shelf | None:
    if folder.is_dataset:
        return _holding(folder, folder.matches)
    here = root / folder.below
    grids = [name for name in folder.matches if may_hold_heights(name) or _is_zipped_grid(here, name, folder.below)]
    if any(name.lower().endswith(".dmz") for name in grids):
        grids = [file.name for file in without_compressed_copies(list(map(Path, grids)))]
    if grids:
        return _holding(folder, grids)
    for suffixes in _TEXT_SUFFIXES if text else ():
        tables = [name for name in folder.matches if name.lower().endswith(suffixes)]
        if any(_runs_in_lines(here / name) for name in tables):
            tiles = [name for name in tables if suffixes is _TEXT_SUFFIXES[0] or _is_no_note(here / name)]
            return _holding(folder, tiles, is_text=True) if tiles else None
    return None


def _is_zipped_grid(folder: Path, name: str, below: str) -> bool:
    try:
        return name.lower().endswith(".zip") and bool(grids_in_zip(folder / name))
    except InputError:
        if not below:
            raise
        return True  # so that opening it says what is wrong, if its subfolder counts


def _is_no_note(file: Path) -> bool:
    return _runs_in_lines(file) or not is_note(file)


def _runs_in_lines(file: Path) -> bool:
    """Whether most of a table's first rows share x or y with the row before, as in a grid and not in a survey."""
    if file.suffix.lower() == ".gz":
        return True
    rows: list[list[bytes]] = []
    with suppress(InputError):
        for line in first_bytes(file, 4096).replace(b"\0", b"").splitlines():
            cells = re.split(rb"[\s;|]+", line.strip())
            cells = cells if len(cells) >= 3 else line.split(b",")
            rows += [cells] if len(cells) >= 3 and re.match(rb'\s*"?-?\d', line) else []
    return 2 * sum(one[0] == other[0] or one[1] == other[1] for one, other in pairwise(rows)) > len(rows)


def _walk(root: Path, parts: list[str], closed: list[str] | None = None) -> Iterator[_Folder]:
    """Each folder that a pattern reaches, once however many links lead to it, and the shallow ones first.

    A subfolder that cannot be read is an error, unless there is a list `closed` to note it in.
    """
    parts = [*parts, "*"] if parts[-1] == "**" else parts
    pending, seen = [("", _reached(parts, {0}))], {os.path.realpath(root)}
    for below, steps in pending:
        files, folders = _entries(root / below, closed if below else None)
        ends = len(parts) - 1 in steps
        yield _Folder(below, fnmatch.filter(files, parts[-1]) if ends else [], files)
        for name in folders:
            folder = root / below / name
            matched = {step for step in steps if parts[step] == "**" or fnmatch.fnmatch(name, parts[step])}
            is_named = any(not glob.has_magic(parts[step]) for step in matched)
            if not matched or (not is_named and _is_own(folder)) or (real := os.path.realpath(folder)) in seen:
                continue
            # A link to a folder above would bring in all that lies beside the model.
            if folder.is_symlink() and Path(os.path.realpath(root)).is_relative_to(real):
                continue
            seen.add(real)
            if os.access(folder, os.X_OK) and is_one_dataset(folder):
                yield from [_Folder(below, [name], [], is_dataset=True)] if len(parts) - 1 in matched else []
            elif following := {step + (parts[step] != "**") for step in matched} - {len(parts)}:
                pending.append((f"{below}{name}/", _reached(parts, following)))


def _reached(parts: list[str], steps: set[int]) -> set[int]:
    """`**` may stand for no folder at all."""
    more = steps | {step + 1 for step in steps if parts[step] == "**"}
    return steps if more == steps else _reached(parts, more)


def _entries(folder: Path, closed: list[str] | None) -> tuple[list[str], list[str]]:
    """The names of the files and of the folders that are not hidden."""
    files: list[str] = []
    folders: list[str] = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if not entry.name.startswith("."):
                    is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                    (folders if is_folder else files).append(entry.name)
    except OSError as error:
        if folder.name not in ("lost+found", "System Volume Information"):
            complaint = f"{folder}: it cannot be read ({error.strerror}). Check its permissions."
            if closed is None:
                raise InputError(complaint) from None
            closed.append(complaint)
    return sorted(files), sorted(folders)


def _is_own(folder: Path) -> bool:
    """Whether demassim keeps changed tiles or a job's steps there."""
    stem, _, ending = folder.name.rpartition("_")
    if ending == "tiles":
        try:
            return read_overlay(folder.with_name(f"{stem}.vrt")) is not None
        except InputError:  # It has demassim's mark, but is damaged.
            return True
    return ending == "steps" and os.path.exists(folder.with_name(f"{stem}_ledger.json"))
