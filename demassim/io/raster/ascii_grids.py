"""ESRI ASCII grids: checking their text, in which GDAL would read a word as 0, and writing a changed tile as one."""

import re
import shutil
from pathlib import Path
from typing import IO

import numpy as np
import rasterio
import rasterio.shutil

from demassim.core.errors import InputError
from demassim.io.files.gdal import open_dataset, writing

_CHUNK_BYTES = 2**22
_HEADER = re.compile(rb"(?:\s*(?!nan\b|null\b|inf\b)[a-z_]+[ \t]+\S+[ \t]*(?=[\r\n]))*", re.IGNORECASE)
_SPECIAL_VALUES = re.compile(rb"nan|null|inf", re.IGNORECASE)
_BLANKS = bytes(range(ord(" ") + 1))
_NUMERALS = b"0123456789+-.,eE"
_FLOAT32_CHARACTERS = 8  # seven digits and a point
ASCII_NODATA = -9999.0
_DIGITS = {"float32": 7, "float64": 15}  # as many as the original can have had, so unchanged cells read the same


def scan_ascii_grid(path: Path, file: IO[bytes], cells: int) -> bool:
    """Refuse text that is not `cells` numbers. True if some have more digits than float32 keeps."""
    text = file.read(_CHUNK_BYTES)
    header = _HEADER.match(text)
    text = text[header.end() if header else 0 :]
    count = longest = 0
    while text:
        more = file.read(_CHUNK_BYTES)
        # A value that the chunk cuts goes with the next one.
        cut = (max(map(text.rfind, b" \t\r\n")) + 1 or len(text)) if more else len(text)
        lengths = _value_lengths(path, text[:cut])
        count, longest = count + lengths.size, max(longest, int(lengths.max(initial=0)))
        text = text[cut:] + more
    if count < cells:
        raise InputError(
            f"{path}: it is damaged or cut short: its header claims {cells:,} cells, but it holds {count:,}. "
            "Copy or download it again."
        )
    if count > cells:
        raise InputError(
            f"{path}: its header claims {cells:,} cells, but it holds {count:,}. Correct its ncols and nrows."
        )
    return longest > _FLOAT32_CHARACTERS


def _value_lengths(path: Path, text: bytes) -> np.ndarray:
    """The number of characters in each value, without its sign."""
    if text.translate(None, _NUMERALS + _BLANKS):
        for word in re.findall(rb"[^\x00-\x20]+", text):
            if word.translate(None, _NUMERALS) and not _SPECIAL_VALUES.fullmatch(word.lstrip(b"+-")):
                shown = word[:20].decode(errors="replace")
                raise InputError(f"{path}: {shown!r} among its heights is no number. Replace it with the nodata value.")
    characters = np.frombuffer(text, dtype=np.uint8)
    edges = np.flatnonzero(np.diff(characters > ord(" "), prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    return ends - starts - (characters[starts] == ord("-"))


def write_ascii_copy(geotiff: Path, original: Path) -> Path:
    """The copy takes the GeoTIFF's place, and has the original's .prj file if there is one."""
    copy = geotiff.with_suffix(".asc")
    with writing(original), rasterio.Env(GDAL_PAM_ENABLED=False), open_dataset(geotiff) as source:
        rasterio.shutil.copy(source, copy, driver="AAIGrid", SIGNIFICANT_DIGITS=_DIGITS[source.dtypes[0]])
        with copy.open("rb") as text:
            scan_ascii_grid(copy, text, source.width * source.height)
    copy.with_suffix(".prj").unlink(missing_ok=True)
    if original.with_suffix(".prj").exists():
        shutil.copyfile(original.with_suffix(".prj"), copy.with_suffix(".prj"))
    geotiff.unlink()
    return copy
