"""What the name of a file says, which sidecars go with it, and whether two names mean one file."""

import glob
import os
import re
from pathlib import Path

from demassim.core.errors import InputError
from demassim.io.files.addresses import is_remote

CLOUD_SUFFIXES = (".las", ".laz")
_GRID_SUFFIXES = (
    *(".tif", ".tiff", ".asc", ".img", ".bag", ".nc", ".grd", ".hgt", ".dt0", ".dt1", ".dt2"),
    *(".bil", ".flt", ".dem", ".sdat", ".rst", ".bt", ".hgt.gz", ".dmz"),
)
# ASTER, ALOS and Copernicus ship counts, masks and errors beside their heights, and so does demassim.
NOT_HEIGHTS = re.compile(
    r"_(sigma|shared|change|anomalies|num|msk|stk|edm|flm|hem|wbm|ql)\.(tiff?|dmz)$", re.IGNORECASE
)
TABLE_SUFFIXES = (".xyz", ".pts", ".csv", ".tsv", ".txt")
# Notes and lists that lie beside the data have these too.
GENERAL_SUFFIXES = (".csv", ".tsv", ".txt")
# A glob such as `survey/*` also matches what lies beside the data.
SIDECAR_SUFFIXES = (".aux.xml", ".ovr", ".msk", ".prj", ".tfw", ".lax", ".lasx", ".qml")
_ESCAPED = re.compile(r"\[([*?[])\]")
# SQLite replays these into whatever database it finds under the name.
JOURNALS = ("-wal", "-shm", "-journal")
# Statistics, a CRS, overviews, masks and attribute tables, by GDAL or ArcGIS.
_OF_RASTERS = (
    *(".aux.xml", ".aux", ".ovr", ".OVR", ".ovr.aux.xml", ".msk", ".MSK", ".msk.ovr", ".msk.aux.xml"),
    *(".vat.dbf", ".vat.cpg"),
)
# A shapefile's indexes, and the CRS that old QGIS preferred to its .prj.
_OF_SHAPEFILES = (".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".ixs", ".mxs", ".idm", ".ind", ".qpj")
_CLOUD_INDEXES = (".lax", ".lasx")


def is_glob(path: Path) -> bool:
    return glob.has_magic(str(path)) and not is_remote(path) and not os.path.lexists(path)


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
    if is_remote(path):
        raise InputError(
            f"{path}: only GeoTIFF, LAS, LAZ and STAC are read from a network. Download it, and name the copy."
        )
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


def without_compressed_copies(files: list[Path]) -> list[Path]:
    """Leave out X.dmz where X.tif or the like is there too, so that no grid counts twice."""
    stems = {file.with_suffix("") for file in files if may_hold_heights(file.name) and not has_suffix(file, (".dmz",))}
    return [file for file in files if not (has_suffix(file, (".dmz",)) and file.with_suffix("") in stems)]


def may_hold_heights(name: str) -> bool:
    """Whether a file among others is, by its name, a grid of heights."""
    return name.lower().endswith(_GRID_SUFFIXES) and not name.startswith(".") and not NOT_HEIGHTS.search(name)


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def sidecars_of(file: Path) -> list[Path]:
    """What other programs may leave beside a file, and would apply to a new one of its name. Most are not there."""
    names = [file.with_name(file.name + suffix) for suffix in (*_OF_RASTERS, *JOURNALS)]
    if file.suffix.lower() in CLOUD_SUFFIXES:
        # X.lax may be the index of X.las as well as of X.laz.
        twins = (file.with_suffix(suffix) for suffix in CLOUD_SUFFIXES if suffix != file.suffix.lower())
        if not any(map(Path.exists, twins)):
            names += map(file.with_suffix, _CLOUD_INDEXES)
    if file.suffix.lower() == ".shp":
        names += map(file.with_suffix, (*_OF_SHAPEFILES, *map(str.upper, _OF_SHAPEFILES), ".prj", ".shp.xml"))
    return names


def has_pending_edits(database: Path) -> bool:
    """Whether a GeoPackage has saved edits that are not in its own file yet."""
    log = database.with_name(f"{database.name}-wal")
    return log.is_file() and log.stat().st_size > 0


def check_length(path: Path, needed: int, size: int) -> None:
    if size < needed:
        raise cut_short(path, f"its header claims {needed:,} bytes, but it holds {size:,}")


def cut_short(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: it is damaged or cut short: {cause}. Copy or download it again.")
