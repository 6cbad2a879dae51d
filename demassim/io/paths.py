"""From the names that people give to the files that they mean."""

import glob
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

from demassim.core.errors import InputError
from demassim.io.tables.layout import holds_rows, is_text_grid

CLOUD_SUFFIXES = (".las", ".laz")
_GRID_SUFFIXES = (
    *(".tif", ".tiff", ".asc", ".img", ".bag", ".nc", ".grd", ".hgt", ".dt0", ".dt1", ".dt2"),
    *(".bil", ".flt", ".dem", ".sdat", ".rst", ".bt", ".hgt.gz", ".dmz"),
)
# ASTER, ALOS and Copernicus ship counts, masks and errors beside their heights, and so does demassim.
_NOT_HEIGHTS = re.compile(
    r"_(sigma|shared|change|anomalies|num|msk|stk|edm|flm|hem|wbm|ql)\.(tiff?|dmz)$", re.IGNORECASE
)
_TABLE_SUFFIXES = (".xyz", ".pts", ".csv", ".tsv", ".txt")
# Notes and lists that lie beside the data have these too.
_GENERAL_SUFFIXES = (".csv", ".tsv", ".txt")
# A glob such as `survey/*` also matches what lies beside the data.
SIDECAR_SUFFIXES = (".aux.xml", ".ovr", ".msk", ".prj", ".tfw", ".lax", ".lasx")
_ESCAPED = re.compile(r"\[([*?[])\]")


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
    data = [file for file in files if may_hold_heights(file.name) or _ends(file, CLOUD_SUFFIXES + _TABLE_SUFFIXES)]
    stems = {file.parent / re.sub(r"(?i)_(dem|dsm)$", "", file.stem) for file in data}
    stems |= {file.with_suffix("") for file in data}

    def accompanies(file: Path) -> bool:
        if layer := _NOT_HEIGHTS.search(file.name):
            return file.parent / file.name[: layer.start()] in stems
        return _ends(file, SIDECAR_SUFFIXES) or (file.name.lower().startswith(("readme", "licen")) and is_note(file))

    companions = [file for file in files if accompanies(file) and file.is_file()]
    return companions if len(companions) < len(files) else []


def is_glob(path: Path) -> bool:
    return glob.has_magic(str(path)) and not os.path.lexists(path)


def fixed_folder(pattern: Path) -> tuple[Path, list[str]]:
    """The folder in which a glob starts to choose, and the parts of the glob below it."""
    folder, parts = Path(), list(Path(os.path.expanduser(pattern)).parts)  # noqa: PTH111
    while len(parts) > 1:
        if os.path.isdir(folder / parts[0]):  # noqa: PTH112 - pathlib's raises on a long name
            folder /= parts.pop(0)
        elif not glob.has_magic(_ESCAPED.sub("", parts[0])):
            folder /= _ESCAPED.sub(r"\1", parts.pop(0))
        else:
            break
    return folder, parts


def glob_for(files: list[Path]) -> str:
    """A glob that matches these files, which have one suffix, and others like them."""
    folders = [file.parent.parts for file in files]
    common = os.path.commonprefix(folders)  # noqa: RUF071
    deeper = ["**"] if max(map(len, folders)) > len(common) else []
    start = os.path.commonprefix([re.split(r"\d", file.stem)[0] for file in files])  # noqa: RUF071
    return Path(*common, *deeper, f"{start}*{files[0].suffix}").as_posix()


def file_identity(path: Path) -> object:
    """A value that is equal for all names of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    # Some network file systems number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def first_bytes(path: Path, count: int) -> bytes:
    """The start of an input file, which must be there, readable and not empty."""
    if path.is_dir():
        raise InputError(f"{path}: it is a folder. Name a file in it.")
    try:
        with path.open("rb") as file:
            start = file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name.") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None
    if not start:
        raise InputError(f"{path}: the file is empty. Copy or download it again.")
    return start


def is_table(path: Path) -> bool:
    """Whether a file is to be read as a point table, and not as a grid."""
    if _ends(path, (*_TABLE_SUFFIXES, ".asc")):
        return not is_text_grid(path)
    try:
        return _ends(path, (".dat",)) and not is_text_grid(path) and holds_rows(path)
    except InputError:  # a binary grid
        return False


def is_note(path: Path) -> bool:
    """Whether a file is text without points, such as a readme. A damaged table is not, so that it is reported."""
    if not _ends(path, _GENERAL_SUFFIXES):
        return False
    if path.name.lower().startswith(("readme", "licen")):
        return True
    try:
        return not is_text_grid(path) and not holds_rows(path)
    except InputError:
        return False


def _expand(pattern: str) -> list[Path]:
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
        if not match.is_dir() and not _ends(match, SIDECAR_SUFFIXES) and not _NOT_HEIGHTS.search(match.name)
    ]
    files = [file for file in files if not is_note(file)] or files
    files = files or [file for match in matches if match.is_dir() for file in _surveys_in(match)]
    if not files:
        raise InputError(f"{pattern}: no file matches. Check the pattern.")
    return without_compressed_copies(files)


def without_compressed_copies(files: list[Path]) -> list[Path]:
    """Leave out X.dmz where X.tif or the like is there too, so that no grid counts twice."""
    stems = {file.with_suffix("") for file in files if may_hold_heights(file.name) and not _ends(file, (".dmz",))}
    return [file for file in files if not (_ends(file, (".dmz",)) and file.with_suffix("") in stems)]


def may_hold_heights(name: str) -> bool:
    """Whether a file among others is, by its name, a grid of heights."""
    return name.lower().endswith(_GRID_SUFFIXES) and not name.startswith(".") and not _NOT_HEIGHTS.search(name)


def _surveys_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in folder.iterdir()
        if (_ends(path, CLOUD_SUFFIXES + _TABLE_SUFFIXES) or may_hold_heights(path.name) or _is_zipped_grid(path))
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


def _ends(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)
