"""Recognising GeoTIFFs that differ only in their cells and their corner, so that GDAL need open just one of them."""

import re
import struct
from typing import IO, Any, NamedTuple

from demassim.io.raster.sources import TIFF_MAGIC

_SUBFILE_TYPE, _DATE, _SCALE, _TIE_POINT, _MATRIX, _GEO_KEYS, _METADATA = 254, 306, 33550, 33922, 34264, 34735, 42112
# Where the strips or blocks lie, and their lengths.
_OF_CELLS = (273, 279, 324, 325)
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8, 18: 8}
_STATISTICS = re.compile(rb'<Item name="STATISTICS_\w+" sample="\d+">[^<]*</Item>')
_MOST_IMAGES, _MOST_TAGS, _MOST_TAG_BYTES = 64, 512, 2**20


class Likeness(NamedTuple):
    """`form` is all that the header says, except for the tie point's `x` and `y`, the date and the statistics."""

    form: tuple[Any, ...]
    x: float
    y: float
    date: bytes | None


def likeness_of(path: str) -> Likeness | None:
    """None unless it is a TIFF that is placed by one tie point and a scale, and has its own CRS keys."""
    try:
        with open(path, "rb") as file:
            magic = file.read(4)
            if magic not in TIFF_MAGIC:
                return None
            order = "<" if magic.startswith(b"II") else ">"
            tags, *others = _images(file, order, big=b"+" in magic)
        *start, x, y, z = struct.unpack(f"{order}6d", tags.pop(_TIE_POINT))
    except (OSError, struct.error, LookupError, ValueError, OverflowError):
        return None
    if _MATRIX in tags or _SCALE not in tags or _GEO_KEYS not in tags:
        return None
    date, tags[_METADATA] = tags.pop(_DATE, None), _STATISTICS.sub(b"", tags.get(_METADATA, b""))
    # The later images are overviews and masks.
    return Likeness((magic, *start, z, *tags.items(), *(image.get(_SUBFILE_TYPE) for image in others)), x, y, date)


def _images(file: IO[bytes], order: str, *, big: bool) -> list[dict[int, bytes]]:
    pointer, counter, entry = (struct.Struct(order + c) for c in (("Q", "Q", "HHQ8s") if big else ("I", "H", "HHI4s")))
    file.seek(pointer.size)
    (position,), images = pointer.unpack(file.read(pointer.size)), list[dict[int, bytes]]()
    while position:
        file.seek(position)
        (count,) = counter.unpack(file.read(counter.size))
        if count > _MOST_TAGS or len(images) > _MOST_IMAGES:
            raise ValueError("no usual header")
        entries = entry.iter_unpack(file.read(count * entry.size))
        (position,), tags = pointer.unpack(file.read(pointer.size)), {}
        for tag, kind, items, value in entries:
            if tag not in _OF_CELLS and (not images or tag == _SUBFILE_TYPE):
                size = items * _ITEM_BYTES[kind]
                if size > _MOST_TAG_BYTES:
                    raise ValueError("no usual tag")
                if size > len(value):
                    file.seek(pointer.unpack(value)[0])
                tags[tag] = file.read(size) if size > len(value) else value[:size]
        images.append(tags)
    return images
