"""From the name of a file to the grid of heights in it, as GDAL must be asked for it, and whether that is whole."""

import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.io.files.addresses import is_remote
from demassim.io.files.gdal import GDAL_ERRORS, open_dataset
from demassim.io.files.paths import check_length, cut_short, first_bytes, may_hold_heights
from demassim.io.files.remote import Remote, remote_at
from demassim.io.files.tiff import TIFF_MAGIC, check_whole_tiff
from demassim.io.raster.vrt import Vrt, check_local_name, checked_files_behind, checked_source
from demassim.io.raster.xyz_grids import Steps, XyzGrid, holds_xyz

_HEIGHT_NAMES = re.compile(r"z|h|dem|dtm|dsm|elev(ation)?|height|alt(itude)?|topo(graphy)?|orog|bathymetry|depth")
_HEIGHT_STANDARD_NAMES = re.compile(r"(surface_|bedrock_)?altitude|height(_above_\w+)?|sea_floor_depth\w*")
_COORDINATE_NAMES = re.compile(r"\w+_(bnds|bounds)|lat(itude)?|lon(gitude)?")
_LISTED = 8
# The whole Earth at one arc second is 1,296,000 by 648,000 cells.
MOST_CELLS_A_SIDE = 10_000_000
MOST_CELLS = 10**12
MOST_BLOCK_BYTES = 2**32

_UNCOMPRESSED_DRIVERS = ("ENVI", "EHdr", "GSBG", "GS7BG", "BT", "GTX", "RST", "SAGA", "RRASTER", "DTED")


@dataclass(frozen=True)
class RasterSource:
    """`name` and `options` are GDAL's. `files` are those that it draws on, besides `file`."""

    file: Path
    name: str
    files: list[Path]
    member: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    is_dmz: bool = False
    xyz: XyzGrid | None = None
    remote: Remote | None = None

    @property
    def network(self) -> dict[str, Any] | None:
        return self.remote.gdal_options() if self.remote else None

    def files_with(self, dataset: Any) -> list[Path]:
        """Also those that GDAL found on opening it. An address is left out, since it may hold a secret."""
        return [*self.files, *(Path(each) for each in dataset.files if "/vsicurl" not in each)]

    def open(self) -> Any:
        if self.xyz:
            return self.xyz.open()
        if self.is_dmz:
            from demassim.io.raster.dmz import DmzFile  # only here, to spare other runs the codec's import

            return DmzFile(self.file)
        return open_dataset(self.name, "r", self.network, **self.options)

    @contextmanager
    def stored_file(self) -> Iterator[Any]:
        """The file or the member of its archive, as something to `open` like a path."""
        if self.member is None:
            yield self.remote or self.file
        else:
            with _unzipping(self.file) as archive:
                yield zipfile.Path(archive, self.member)


def is_one_dataset(folder: Path) -> bool:
    """Whether a folder is itself a raster: an ArcInfo binary grid or a Zarr store."""
    return any((folder / name).exists() for name in ("hdr.adf", "HDR.ADF", ".zarray", ".zgroup", "zarr.json"))


def grids_in_zip(path: Path) -> list[str]:
    with _unzipping(path) as archive:
        grids = [name for name in archive.namelist() if may_hold_heights(PurePosixPath(name).name)]
    # Only GDAL reads inside archives.
    return [name for name in grids if not name.lower().endswith(".dmz")]


def part_of_mosaic(mosaic: Vrt, window: Window | None) -> RasterSource:
    """A VRT with only the sources that a window needs, or with the first. GDAL never learns of unchecked ones."""
    numbers = mosaic.meeting(window.grown(1)) if window else [0]
    files = [file for number in numbers for file in checked_source(mosaic.home, *mosaic.source(number))]
    _check_all_whole(files)
    return RasterSource(mosaic.home, mosaic.text_with(numbers), files, options={"ROOT_PATH": str(mosaic.home.parent)})


def _check_all_whole(files: list[Path]) -> None:
    for file in filter(Path.is_file, files):
        check_whole(file)


def find_source(path: Path, *, as_tile: bool = False, steps: Steps | None = None) -> RasterSource:
    """`as_tile` and `steps` are for XYZ text, as in `XyzGrid`."""
    remote = remote_at(path) if is_remote(path) else None
    if remote is None:
        check_local_name(path)
    if remote and remote.start[:4] in TIFF_MAGIC:
        remote.check_ranges()
        # No other driver, or the file could send GDAL on to other places.
        return RasterSource(path, remote.gdal_name(), [], options={"driver": "GTiff"}, remote=remote)
    magic = b"LASF" if remote and remote.start.startswith(b"LASF") else b"" if path.is_dir() else first_bytes(path, 4)
    if magic == b"LASF":
        raise InputError(f"{path}: it is a point cloud, where a raster is needed. Name a grid here.")
    file = path.absolute()
    if magic == b"\x89DMZ" or path.suffix.lower() == ".dmz":
        return RasterSource(file, str(file), [], is_dmz=True)
    source = RasterSource(file, str(file), checked_files_behind(path))
    _check_all_whole([path, *source.files])
    if magic in TIFF_MAGIC and not source.files:
        return source
    if magic.startswith(b"PK") and path.suffix.lower() == ".zip":
        member = _only_grid(path)
        source = replace(source, name=f"/vsizip/{file.as_posix()}/{member}", member=member)
    elif path.name.lower().endswith(".hgt.gz"):
        source = replace(source, name=f"/vsigzip/{file.as_posix()}")
    if path.suffix.lower() != ".xyz" or not holds_xyz(path):
        try:
            if found := _as_gdal_finds_it(path, source):
                return found
        except GDAL_ERRORS:
            if not holds_xyz(path):
                raise
    return replace(source, xyz=XyzGrid(path, as_tile, steps))


def _as_gdal_finds_it(path: Path, source: RasterSource) -> RasterSource | None:
    """None for XYZ text, in which GDAL would take a word or a void for a height of 0."""
    with source.open() as dataset:
        if dataset.driver == "XYZ" and holds_xyz(path):
            return None
        if dataset.driver == "AAIGrid":
            # GDAL would guess float32 or int32 from the first values.
            return replace(source, options={"DATATYPE": "Float64"})
        tags = dataset.tags(ns="SUBDATASETS") if dataset.count == 0 else {}
        names = [name for key, name in tags.items() if key.endswith("_NAME")]
        return replace(source, name=_height_variable(path, names)) if names else source


def _only_grid(path: Path) -> str:
    grids = grids_in_zip(path)
    if not grids:
        raise InputError(f"{path}: the archive holds no grid of heights. Unpack it, and name the right file.")
    if len(grids) > 1:
        raise InputError(f"{path}: it holds several grids ({_listed(grids)}). Unpack it, and name one or the folder.")
    return grids[0]


def _height_variable(path: Path, subdatasets: list[str]) -> str:
    variables = {re.split("[:/]", name)[-1].strip('"'): name for name in subdatasets}
    if len(variables) < len(subdatasets):
        variables = {name.rpartition(":")[2]: name for name in subdatasets}
    grids = [variable for variable in variables if not _COORDINATE_NAMES.fullmatch(variable.lower())]
    heights = grids if len(grids) == 1 else [grid for grid in grids if _is_height(grid, variables[grid])]
    if len(heights) != 1:
        raise InputError(
            f"{path}: it holds several grids ({_listed(list(variables))}), and which are the heights is not clear. "
            "Extract that one with gdal_translate."
        )
    return variables[heights[0]]


def _is_height(variable: str, subdataset: str) -> bool:
    with open_dataset(subdataset) as dataset:
        standard_name = dataset.tags(1).get("standard_name", "") if dataset.count else ""
    return bool(_HEIGHT_STANDARD_NAMES.fullmatch(standard_name) or _HEIGHT_NAMES.fullmatch(variable.lower()))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")


@contextmanager
def _unzipping(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"{path}: it is damaged or cut short ({error}). Copy or download it again.") from None


def check_grid_size(path: Path, grid: Grid) -> None:
    if max(grid.width, grid.height) > MOST_CELLS_A_SIDE or grid.width * grid.height > MOST_CELLS:
        raise InputError(
            f"{path}: it spans {grid.width:,} by {grid.height:,} cells, and the limit is {MOST_CELLS_A_SIDE:,} a side "
            f"and {MOST_CELLS:.0e} in all. Check that it is sound, and cut out the part that you need."
        )


def check_storage(path: Path, dataset: Any) -> None:
    """Refuse blocks too large to hold in memory, and plain arrays that are longer than their files."""
    cell_bytes = np.dtype(dataset.dtypes[0]).itemsize
    if math.prod(dataset.block_shapes[0]) * cell_bytes > MOST_BLOCK_BYTES:
        raise InputError(
            f"{path}: it is stored in blocks beyond the limit of {MOST_BLOCK_BYTES // 2**30} GiB. "
            "Save it again with gdal_translate -co TILED=YES."
        )
    if dataset.driver in _UNCOMPRESSED_DRIVERS and Path(dataset.name).is_file():
        envi = dataset.tags(ns="ENVI")
        packed = "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE") or envi.get("file_compression", "0") != "0"
        if not packed and path.suffix.lower() != ".sg-grd-z":
            needed = dataset.width * dataset.height * dataset.count * cell_bytes
            check_length(path, needed, max(Path(file).stat().st_size for file in dataset.files))


def check_whole(path: Path) -> None:
    """Refuse a TIFF or classic netCDF file that lacks data, some of which GDAL would read as zeros."""
    magic = first_bytes(path, 4)
    if magic in TIFF_MAGIC:
        check_whole_tiff(path)
    elif magic in (b"CDF\x01", b"CDF\x02") and not _is_whole_netcdf(path):
        raise cut_short(path, "its header claims more than it holds")


def _is_whole_netcdf(path: Path) -> bool:
    from scipy.io import netcdf_file  # only here, to spare other runs the import

    # It maps each variable onto the file without reading it, and fails on one that does not fit.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, LookupError, TypeError, OverflowError):
            return False
    return True
