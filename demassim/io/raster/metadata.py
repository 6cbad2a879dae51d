"""All that a raster says about its samples, as a .dmz file keeps it."""

from contextlib import suppress
from typing import Annotated, Any
from xml.etree import ElementTree

import rasterio.shutil
from affine import Affine
from pydantic import BaseModel, ConfigDict, Field, field_validator
from pyproj import CRS
from pyproj.exceptions import ProjError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import MemoryFile

from demassim.io.files.gdal import crs_of
from demassim.io.reference.crs import (
    vertical_unit,
)
from demassim.io.reference.epochs import epoch_of

# By GDAL's metadata domain, of which "" is the usual one.
Tags = dict[str, dict[str, str]]
Byte = Annotated[int, Field(ge=0, le=255)]
# A float cannot hold every 64-bit integer.
WideInteger = Annotated[int, Field(strict=True, ge=-(2**63), lt=2**64)]

# These describe the file, not what it holds.
_STORAGE_DOMAINS = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "OVERVIEWS", "rio_overview", "xml:VRT")


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")


class BandMetadata(_Record):
    nodata: WideInteger | float | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None
    description: str | None = None
    colour: str = "undefined"
    palette: list[tuple[Byte, Byte, Byte, Byte]] = []
    tags: Tags = {}

    @property
    def colour_code(self) -> ColorInterp:
        return ColorInterp.__members__.get(self.colour, ColorInterp.undefined)


class RasterMetadata(_Record):
    transform: tuple[float, float, float, float, float, float] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
    crs: str | None = None
    epoch: float | None = None
    tags: Tags = {}
    bands: list[BandMetadata] = []

    @field_validator("crs")
    @classmethod
    def _is_wkt(cls, text: str | None) -> str | None:
        try:
            return text if text is None or CRS.from_wkt(text) is not None else None
        except ProjError:
            raise ValueError("it is not WKT") from None

    @property
    def affine(self) -> Affine:
        return Affine(*self.transform)

    def as_bytes(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()


def metadata_of(dataset: Any) -> RasterMetadata:
    bands = [
        BandMetadata(
            nodata=_nodata(dataset, index),
            scale=scaling(dataset, index)[0],
            offset=scaling(dataset, index)[1],
            unit=dataset.units[index] or None,
            description=dataset.descriptions[index] or None,
            colour=dataset.colorinterp[index].name,
            palette=_palette(dataset, index + 1),
            tags=_tags(dataset, index + 1),
        )
        for index in range(dataset.count)
    ]
    crs = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
    return RasterMetadata(
        transform=dataset.transform[:6], crs=crs, epoch=epoch_of(dataset), tags=_tags(dataset, 0), bands=bands
    )


def apply_metadata(metadata: RasterMetadata, dataset: Any) -> list[str]:
    """Give a new GeoTIFF all but its georeferencing and nodata. Returns the names of tags that could not be set."""
    bands, lost = metadata.bands, _set_tags(dataset, 0, metadata.tags)
    if any((band.scale, band.offset) != (1, 0) for band in bands):
        dataset.scales, dataset.offsets = [band.scale for band in bands], [band.offset for band in bands]
    if any(band.colour not in ("undefined", "gray") for band in bands):
        dataset.colorinterp = [band.colour_code for band in bands]
    for number, band in enumerate(bands, start=1):
        lost += _set_tags(dataset, number, band.tags)
        if band.unit:
            dataset.set_band_unit(number, band.unit)
        if band.description:
            dataset.set_band_description(number, band.description)
        if band.palette:
            dataset.write_colormap(number, dict(enumerate(band.palette)))
    return lost


def _nodata(dataset: Any, index: int) -> float | None:
    if dataset.dtypes[index] in ("int64", "uint64") and dataset.mask_flag_enums[index] != [MaskFlags.all_valid]:
        # rasterio rounds the value to a float, or drops it. A VRT of the raster spells it out.
        with MemoryFile(ext=".vrt") as file:
            rasterio.shutil.copy(dataset, file.name, driver="VRT")
            text = ElementTree.fromstring(file.read()).findtext(f"VRTRasterBand[{index + 1}]/NoDataValue")
        with suppress(ValueError):
            return int(text or "")
    nodata: float | None = dataset.nodatavals[index]
    return nodata


def _palette(dataset: Any, band: int) -> list[Any]:
    with suppress(ValueError):
        return list(dataset.colormap(band).values())
    return []


def _tags(dataset: Any, band: int) -> Tags:
    domains = ["", *(name for name in dataset.tag_namespaces(band) if name not in _STORAGE_DOMAINS)]
    return {name: tags for name in domains if (tags := dataset.tags(band, ns=name or None))}


def _set_tags(dataset: Any, band: int, domains: Tags) -> list[str]:
    lost = []
    for domain, tags in domains.items():
        if domain.startswith("xml:") and domain in tags:
            # The domain is one document, and rasterio can only write pairs, which GDAL joins with "=".
            start, _, rest = tags[domain].partition("=")
            tags = {start: rest}
        # These two names are arguments of update_tags.
        lost += [name for name in tags if name in ("bidx", "ns")]
        dataset.update_tags(band, ns=domain or None, **{name: tags[name] for name in tags if name not in lost})
    return lost


def scaling(dataset: Any, index: int) -> tuple[float, float]:
    """A band's scale and offset. CAD programs give cells a height of 0, which GDAL reports as the scale."""
    scale, offset = dataset.scales[index], dataset.offsets[index]
    return (1.0, 0.0) if scale == 0 and vertical_unit(crs_of(dataset)) else (scale, offset)
