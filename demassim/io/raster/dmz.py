"""A .dmz file on disk, which also answers what the raster readers ask of a rasterio dataset."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import rasterio.crs
from numpy.typing import NDArray
from pydantic import ValidationError
from rasterio.enums import ColorInterp, MaskFlags

from demassim.codec.container import Container, Part
from demassim.codec.tiles import damaged
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.raster.metadata import BandMetadata, RasterMetadata

Ranges = tuple[tuple[int, int], tuple[int, int]]


class DmzFile:
    """It keeps no file open, so any number of threads can read it."""

    driver = "DMZ"
    gcps: tuple[list[Any], None] = ([], None)
    rpcs = None

    def __init__(self, path: Path) -> None:
        self.path, self._absolute = path, path.absolute()
        with self._naming_errors():
            self._container = Container(self._read_at, self._absolute.stat().st_size)
            self.layout = layout = self._container.layout
            self.metadata = _parsed(self._container.metadata, layout.bands)
        bands = self.metadata.bands
        self.name, self.files = str(path), [str(path)]
        self.height, self.width, self.count = layout.height, layout.width, layout.bands
        self.dtypes, self.block_shapes = [layout.dtype.name] * self.count, [(layout.tile_size, layout.tile_size)]
        self.transform = self.metadata.affine
        self.crs = rasterio.crs.CRS.from_wkt(self.metadata.crs) if self.metadata.crs else None
        self.nodatavals = [None if band.nodata is None else float(band.nodata) for band in bands]
        self.units = [band.unit for band in bands]
        self.scales, self.offsets = [band.scale for band in bands], [band.offset for band in bands]
        self.descriptions = [band.description for band in bands]
        self.colorinterp = [band.colour_code for band in bands]
        self.mask_flag_enums = [self._mask_flags(index) for index in range(self.count)]

    def tags(self, band: int = 0, ns: str = "") -> dict[str, str]:
        return dict((self.metadata.bands[band - 1].tags if band else self.metadata.tags).get(ns, {}))

    def read(self, band: int, window: Ranges) -> NDArray[Any]:
        (top, bottom), (left, right) = window
        with self._naming_errors():
            return self._container.read(band - 1, Window(top, left, bottom - top, right - left))

    def read_masks(self, _band: int, window: Ranges) -> NDArray[Any]:
        if self.layout.has_mask:
            return self.read(self.count + 1, window)
        return self.read(self.count, window).clip(max=255).astype("u1")

    def decode(self, part: Part) -> NDArray[Any]:
        with self._naming_errors():
            return self._container.decode(part)

    def check_tiles(self) -> None:
        """Hold every tile's bytes against their checksum."""
        with self._naming_errors():
            for part in self.layout.parts(self.layout.window):
                self._container.coded(part)

    def close(self) -> None:
        """There is nothing to release."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _mask_flags(self, index: int) -> list[MaskFlags]:
        """An alpha band masks the others under the same conditions as in GDAL."""
        if self.layout.has_mask:
            return [MaskFlags.per_dataset]
        has_alpha = (
            self.count in (2, 4) and self.colorinterp[-1] == ColorInterp.alpha and self.dtypes[0] in ("uint8", "uint16")
        )
        masked = has_alpha and index < self.count - 1 and self.nodatavals[index] is None
        return [MaskFlags.per_dataset, MaskFlags.alpha] if masked else []

    def _read_at(self, offset: int, length: int) -> bytes:
        with self._absolute.open("rb") as file:
            file.seek(offset)
            return file.read(length)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except OSError as error:
            raise InputError(f"{self.path}: it cannot be read ({error.strerror}). Check its name and disk.") from None


def _parsed(text: bytes, bands: int) -> RasterMetadata:
    try:
        metadata = RasterMetadata.model_validate_json(text)
    except ValidationError:
        raise damaged("its metadata make no sense") from None
    if len(metadata.bands) not in (0, bands):
        raise damaged("its metadata describe another number of bands")
    return metadata.model_copy(update={"bands": metadata.bands or [BandMetadata()] * bands})
