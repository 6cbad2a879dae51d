"""What GDAL does not tell of a TIFF file, from tifffile: whether it is whole, and what its tags hold."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from tifffile import TiffFile, TiffPage

from demassim.core.errors import InputError
from demassim.io.files.paths import check_length, cut_short

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_DATE, _SCALE, _TIE_POINT, _MATRIX, _GEO_KEYS, _METADATA = 306, 33550, 33922, 34264, 34735, 42112
# Where the strips or blocks lie, and their lengths.
_OF_CELLS = (273, 279, 324, 325)
_STATISTICS = re.compile(r'<Item name="STATISTICS_\w+" sample="\d+">[^<]*</Item>')

# It logs each flaw in a header. Those that matter become errors here.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class Likeness(NamedTuple):
    """`form` is all that the header says, except for the tie point's `x` and `y`, the date and the statistics."""

    form: tuple[Any, ...]
    x: float
    y: float
    date: str | None


@contextmanager
def open_tiff(path: Path) -> Iterator[TiffFile]:
    """`path` may be a member of an archive."""
    with path.open("rb") as file:
        try:
            with TiffFile(file) as tiff:
                yield tiff
        except InputError:
            raise
        except Exception:  # tifffile fails in many ways on a damaged header
            raise cut_short(path, "its header is incomplete") from None


def check_whole_tiff(path: Path) -> None:
    """Refuse a file that lacks data, some of which GDAL would read as zeros."""
    with open_tiff(path) as tiff:
        _check_blocks(path, tiff.pages.first)


def _check_blocks(path: Path, image: TiffPage) -> None:
    width, height, lengths = image.imagewidth, image.imagelength, image.databytecounts
    block_width, block_height = image.tilewidth or width, image.tilelength or image.rowsperstrip or height
    too_few = len(image.dataoffsets) < math.ceil(width / block_width) * math.ceil(height / block_height)
    # A sparse file leaves out blocks on purpose, and gives them no length.
    plain = image.compression == 1 and all(lengths)
    if too_few or (plain and sum(lengths) < width * height * image.bitspersample // 8):
        raise cut_short(path, f"its header claims {width:,} by {height:,} cells, which is more than it holds")
    check_length(path, max(map(sum, zip(image.dataoffsets, lengths, strict=True))), path.stat().st_size)


def is_whole_cog(path: Path, is_sparse: bool) -> bool:
    """GDAL puts each block's length before it, and repeats its last four bytes after it. A failed write breaks that."""
    try:
        with open_tiff(path) as tiff:
            images = [page.aspage() for page in tiff.pages]
            blocks = [block for each in images for block in zip(each.dataoffsets, each.databytecounts, strict=True)]
            return bool(blocks) and all(_is_framed(tiff, *block) if block[1] else is_sparse for block in blocks)
    except InputError:
        return False


def _is_framed(tiff: TiffFile, offset: int, length: int) -> bool:
    file = tiff.filehandle
    file.seek(offset - 4)
    leader = file.read(4)
    file.seek(offset + length - 4)
    return int.from_bytes(leader, "little") == length and len(end := file.read(4)) == 4 and end == file.read(4)


def likeness_of(path: Path) -> Likeness | None:
    """Equal in `form` for GeoTIFFs that differ only in their cells and corner, so that GDAL need open just one.

    That is about ten times as fast. None unless it is a whole TIFF that is placed by one tie point and a scale, and
    has its own CRS keys.
    """
    try:
        with open_tiff(path) as tiff:
            _check_blocks(path, tiff.pages.first)
            tags = {tag.code: tag.value for tag in tiff.pages.first.tags if tag.code not in _OF_CELLS}
            # The later images are overviews and masks.
            images = [image.aspage().subfiletype for image in tiff.pages]
    except (InputError, OSError):
        return None
    tie_point = tags.pop(_TIE_POINT, ())
    if len(tie_point) != 6 or _MATRIX in tags or _SCALE not in tags or _GEO_KEYS not in tags:
        return None
    *start, x, y, z = tie_point
    date, tags[_METADATA] = tags.pop(_DATE, None), _STATISTICS.sub("", str(tags.get(_METADATA, "")))
    values = (value.tobytes() if hasattr(value, "tobytes") else repr(value) for value in tags.values())
    return Likeness((*start, z, *tags, *values, *images), x, y, date)
