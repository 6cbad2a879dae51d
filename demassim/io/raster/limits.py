"""Limits on the size of a raster, and headers that claim more than their files hold."""

import math
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np

from demassim.core.errors import InputError
from demassim.core.grid import Grid

# The whole Earth at one arc second is 1,296,000 by 648,000 cells.
MOST_CELLS_A_SIDE = 10_000_000
MOST_CELLS = 10**12
MOST_BLOCK_BYTES = 2**32
TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_UNCOMPRESSED_DRIVERS = ("ENVI", "EHdr", "GSBG", "GS7BG", "BT", "GTX", "RST", "SAGA", "RRASTER", "DTED")
_TIFF_INTEGERS = {3: "u2", 4: "u4", 16: "u8"}
_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _STRIP_OFFSETS, _STRIP_ROWS, _STRIP_BYTES = 256, 257, 258, 259, 273, 278, 279
_TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_BYTES = 322, 323, 324, 325
_NETCDF_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8}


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
            _check_length(path, needed, max(Path(file).stat().st_size for file in dataset.files))


def check_whole(path: Path) -> None:
    """Refuse a TIFF or classic netCDF file that lacks data, some of which GDAL would read as zeros."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        try:
            if magic in TIFF_MAGIC:
                _check_tiff(path, _tiff_tags(file, magic, size), size)
            elif magic in (b"CDF\x01", b"CDF\x02"):
                _check_length(path, _netcdf_length(file, wide_offsets=magic[3] == 2), size)
        except (struct.error, ValueError, LookupError, OverflowError, ZeroDivisionError):
            raise _cut_short(path, "its header is incomplete") from None


def _check_tiff(path: Path, tags: dict[int, Any], size: int) -> None:
    def number(tag: int, default: int = 0) -> int:
        return int(tags[tag][0]) if tag in tags else default

    width, height = number(_WIDTH), number(_HEIGHT)
    block_width = number(_TILE_WIDTH, width)
    block_height = number(_TILE_HEIGHT) or min(number(_STRIP_ROWS) or height, height)
    offsets = tags[_TILE_OFFSETS if _TILE_OFFSETS in tags else _STRIP_OFFSETS]
    lengths = tags.get(_TILE_BYTES, tags.get(_STRIP_BYTES, np.zeros_like(offsets)))
    too_few = offsets.size < math.ceil(width / block_width) * math.ceil(height / block_height)
    # A sparse file leaves out blocks on purpose, and gives them no length.
    plain = number(_COMPRESSION, 1) == 1 and lengths.all()
    if too_few or (plain and int(lengths.sum()) < width * height * number(_BITS, 1) // 8):
        raise _cut_short(path, f"its header claims {width:,} by {height:,} cells, which is more than it holds")
    _check_length(path, int((offsets + lengths).max()), size)


def _tiff_tags(file: IO[bytes], magic: bytes, size: int) -> dict[int, Any]:
    """The tags of the first image that give its layout, each as an array of integers."""
    order, big = "<" if magic.startswith(b"II") else ">", b"+" in magic
    pointer, counter, entry = (order + code for code in (("Q", "Q", "HHQ8s") if big else ("I", "H", "HHI4s")))
    file.seek(8 if big else 4)
    file.seek(min(_unpack(file, pointer)[0], size))
    tags = {}
    for tag, kind, count, value in [_unpack(file, entry) for _ in range(min(_unpack(file, counter)[0], 2**16))]:
        if kind in _TIFF_INTEGERS and _WIDTH <= tag <= _TILE_BYTES:
            dtype = np.dtype(order + _TIFF_INTEGERS[kind])
            if count * dtype.itemsize > len(value):
                file.seek(min(struct.unpack(pointer, value)[0], size))
                value = file.read(min(count * dtype.itemsize, size))
            tags[tag] = np.frombuffer(value, dtype, count).astype(np.uint64)
    return tags


def _netcdf_length(file: IO[bytes], *, wide_offsets: bool) -> int:
    """Where the last variable ends, by the header of the classic format."""

    def integer() -> int:
        return _unpack(file, ">I")[0]

    def skip(item_bytes: int = 1) -> None:
        file.seek((integer() * item_bytes + 3) // 4 * 4, 1)

    def named_items() -> Any:
        for _ in range(_unpack(file, ">II")[1]):
            skip()
            yield

    def skip_attributes() -> None:
        for _ in named_items():
            skip(_NETCDF_TYPE_BYTES[integer()])

    integer()
    dimensions = [integer() for _ in named_items()]
    skip_attributes()
    end = 0
    for _ in named_items():
        # The unlimited dimension has length 0, and only its first record is read.
        values = math.prod(dimensions[integer()] or 1 for _ in range(integer()))
        skip_attributes()
        kind, _, start = _unpack(file, ">IIQ" if wide_offsets else ">III")
        end = max(end, start + values * _NETCDF_TYPE_BYTES[kind])
    return end


def _unpack(file: IO[bytes], layout: str) -> tuple[Any, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _check_length(path: Path, needed: int, size: int) -> None:
    if size < needed:
        raise _cut_short(path, f"its header claims {needed:,} bytes, but it holds {size:,}")


def _cut_short(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: it is damaged or cut short: {cause}. Copy or download it again.")
