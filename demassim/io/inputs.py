"""Which files a name, a folder or a glob stands for, and which of them are tables, notes or companions."""

import glob
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

from demassim.core.errors import InputError
from demassim.io.files.addresses import is_remote
from demassim.io.files.paths import (
    CLOUD_SUFFIXES,
    GENERAL_SUFFIXES,
    NOT_HEIGHTS,
    SIDECAR_SUFFIXES,
    TABLE_SUFFIXES,
    file_identity,
    has_suffix,
    may_hold_heights,
    without_compressed_copies,
)
from demassim.io.stac import assets_of, is_stac
from demassim.io.tables.layout import holds_rows, is_text_grid


def expand_paths(patterns: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files that names, folders and globs stand for: sorted, and each only once.

    A folder stands for the clouds, tables and grids directly in it.
    """
    unique: dict[object, Path] = {}
    for path in sorted(path for pattern in patterns for path in _expand(os.fspath(pattern))):
        unique.setdefault(file_identity(path), path)
    if not unique:
        raise InputError("no survey was given. Name at least one file, folder or glob.")
    return list(unique.values())


def companions_among(files: list[Path]) -> list[Path]:
    """Those that only accompany another of the files, as when a shell has expanded a glob: its sigma, say."""
    data = [file for file in files if may_hold_heights(file.name) or has_suffix(file, CLOUD_SUFFIXES + TABLE_SUFFIXES)]
    stems = {file.parent / re.sub(r"(?i)_(dem|dsm)$", "", file.stem) for file in data}
    stems |= {file.with_suffix("") for file in data}

    def accompanies(file: Path) -> bool:
        if layer := NOT_HEIGHTS.search(file.name):
            return file.parent / file.name[: layer.start()] in stems
        return has_suffix(file, SIDECAR_SUFFIXES) or (
            file.name.lower().startswith(("readme", "licen")) and is_note(file)
        )

    companions = [file for file in files if accompanies(file) and file.is_file()]
    return companions if len(companions) < len(files) else []


def is_table(path: Path) -> bool:
    """Whether a file is to be read as a point table, and not as a grid."""
    if is_remote(path):
        return False
    if has_suffix(path, (*TABLE_SUFFIXES, ".asc")):
        return not is_text_grid(path)
    try:
        return has_suffix(path, (".dat",)) and not is_text_grid(path) and holds_rows(path)
    except InputError:  # a binary grid
        return False


def is_note(path: Path) -> bool:
    """Whether a file is text without points, such as a readme. A damaged table is not, so that it is reported."""
    if not has_suffix(path, GENERAL_SUFFIXES):
        return False
    if path.name.lower().startswith(("readme", "licen")):
        return True
    try:
        return not is_text_grid(path) and not holds_rows(path)
    except InputError:
        return False


def _expand(pattern: str) -> list[Path]:
    if is_remote(pattern):
        return [each.path for each in assets_of(Path(pattern))] if is_stac(Path(pattern)) else [Path(pattern)]
    path = Path(os.path.expanduser(pattern))  # noqa: PTH111 - pathlib's raises on an unknown user
    try:
        if path.is_dir():
            return _surveys_in(path)
        if path.exists():
            return [path]
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None
    if not any(character in pattern for character in "*?["):
        raise InputError(f"{path}: there is no such file or folder. Check the name.")
    matches = [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = [
        match
        for match in matches
        if not match.is_dir() and not has_suffix(match, SIDECAR_SUFFIXES) and not NOT_HEIGHTS.search(match.name)
    ]
    files = [file for file in files if not is_note(file)] or files
    files = files or [file for match in matches if match.is_dir() for file in _surveys_in(match)]
    if not files:
        raise InputError(f"{pattern}: no file matches. Check the pattern.")
    return without_compressed_copies(files)


def _surveys_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in folder.iterdir()
        if (has_suffix(path, CLOUD_SUFFIXES + TABLE_SUFFIXES) or may_hold_heights(path.name) or _is_zipped_grid(path))
        and not (path.name.startswith(".") or path.is_dir() or is_note(path))
    ]
    if not files:
        raise InputError(
            f"{folder}: the folder holds no LAS, LAZ or grid files, and no point tables. Name the files themselves."
        )
    return without_compressed_copies(files)


def _is_zipped_grid(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return any(may_hold_heights(Path(name).name) for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return True  # so that opening it says what is wrong
