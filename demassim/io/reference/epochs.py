"""The coordinate epoch: the date at which positions in a moving CRS hold. rasterio neither reads nor writes it."""

import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import rasterio.shutil
from rasterio.io import MemoryFile

from demassim.io.reference.geokeys import keys_of_tiff

# Between reading and writing, the epoch travels among a raster's tags.
EPOCH_TAG = "COORDINATE_EPOCH"
PLACING_TAGS = ("AREA_OR_POINT", EPOCH_TAG)

_ATTRIBUTE = re.compile(rb'<SRS[^>]*coordinateEpoch="(\d+\.?\d*)"')
_HEAD_BYTES = 2**16


def epoch_of(dataset: Any) -> float | None:
    """In years, such as 2021.3."""
    if dataset.driver == "DMZ":
        epoch: float | None = dataset.metadata.epoch
        return epoch
    files = list(getattr(dataset, "files", ()))
    if not dataset.crs or not files:
        return None
    path, text = Path(files[0]), b""
    if dataset.driver == "VRT":
        if path.suffix.lower() == ".vrt" and path.is_file():
            with path.open("rb") as file:
                text = file.read(_HEAD_BYTES)
    elif any(name.endswith(".aux.xml") for name in files) or _may_hold_one(dataset.driver, path):
        with MemoryFile(ext=".vrt") as copy:
            rasterio.shutil.copy(dataset, copy.name, driver="VRT")
            text = copy.read()
    match = _ATTRIBUTE.search(text)
    return float(match[1]) if match else None


def _may_hold_one(driver: str, path: Path) -> bool:
    """Asking GDAL would slow the opening of thousands of tiles."""
    return driver == "GPKG" or (driver == "GTiff" and (not path.is_file() or keys_of_tiff(path).has_epoch))


def epoch_in(tags: dict[str, str]) -> float | None:
    text = tags.get(EPOCH_TAG, "")
    return float(text) if re.fullmatch(r"\d+\.?\d*", text) else None


def srs_element(wkt: str, epoch: float | None) -> str:
    """As a VRT or an .aux.xml file gives a CRS."""
    attribute = "" if epoch is None else f' coordinateEpoch="{epoch}"'
    return f"<SRS{attribute}>{escape(wkt)}</SRS>"
