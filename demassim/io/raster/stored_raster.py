"""A raster exactly as its file holds it, read and written bit for bit, with nothing masked, scaled or converted."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from pyproj import CRS
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import MaskFlags

from demassim.codec.container import MOST_METADATA_BYTES, SAMPLE_TYPES, Layout, Part
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Grid
from demassim.io.files.gdal import crs_of, open_dataset, reading, writing
from demassim.io.raster import raster_header
from demassim.io.raster.ascii_grids import scan_ascii_grid
from demassim.io.raster.dmz import DmzFile
from demassim.io.raster.metadata import BandMetadata, RasterMetadata, apply_metadata, metadata_of
from demassim.io.raster.output import cog_options
from demassim.io.raster.raster_file import opening, reading_cells, unit_of_sources
from demassim.io.raster.sources import check_grid_size, check_storage, find_source
from demassim.io.raster.tile_listing import names_tiles
from demassim.io.raster.vrt import covered_cells, read_vrt
from demassim.io.reference.crs import horizontal_unit, usual_z_unit, vertical_unit
from demassim.io.reference.epochs import srs_element
from demassim.io.reference.geokeys import TiffCrs
from demassim.io.reference.units import METRE, Unit, unit_named

_PLAIN_OPTIONS = ("COMPRESS", "LEVEL", "PREDICTOR", "BLOCKSIZE", "BIGTIFF")
_LEVEL_NAMES = {"DEFLATE": "zlevel", "ZSTD": "zstd_level", "LZMA": "lzma_preset"}
_OF_THE_RASTER = ("driver", "width", "height", "count", "dtype", "crs", "transform", "nodata")


class StoredRaster:
    """For one thread at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        if names_tiles(path):
            kind = "a folder" if path.is_dir() else "no file, and one file is compressed at a time"
            raise InputError(f"{path}: it is {kind}. Compress its files one by one, or a VRT of them.")
        with opening(path):
            self._source = find_source(path)
            self._dataset = dataset = self._source.open()
            if dataset.driver == "AAIGrid" and not self._needs_float64():
                dataset.close()
                self._dataset = dataset = replace(self._source, options={}).open()
            with self._closing_on_failure():
                self._check()
                self.files = [path, *self._source.files_with(dataset)]
                self.metadata = dataset.metadata if isinstance(dataset, DmzFile) else self._described()
                if len(self.metadata.as_bytes()) > MOST_METADATA_BYTES:
                    raise InputError(f"{path}: its tags take over {MOST_METADATA_BYTES >> 20} MiB. Remove the largest.")
                self._rectangles = self._gaps_of_mosaic()
                flags = dataset.mask_flag_enums[0]
                masked = self._rectangles is not None or (
                    MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
                )
                self.layout = Layout(dataset.height, dataset.width, dataset.count, np.dtype(dataset.dtypes[0]), masked)

    def read(self, part: Part) -> NDArray[Any]:
        window, ranges = part.window, part.window.ranges
        with reading_cells(self.path), reading(self._dataset.driver):
            if part.layer < self.layout.bands:
                return self._dataset.read(part.layer + 1, window=ranges)
            mask = self._dataset.read_masks(1, window=ranges)
        return mask if self._rectangles is None else mask * covered_cells(self._rectangles, window)

    def z_unit(self) -> Unit:
        crs = CRS.from_wkt(self.metadata.crs) if self.metadata.crs else None
        declared = unit_named(self.metadata.bands[0].unit or "") or vertical_unit(crs)
        return declared or usual_z_unit(horizontal_unit(crs))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with reading(self._dataset.driver):
            self._dataset.close()

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._dataset.close()
            raise

    def _needs_float64(self) -> bool:
        with self._closing_on_failure(), self._source.stored_file() as file, file.open("rb") as text:
            return scan_ascii_grid(self.path, text, self._dataset.width * self._dataset.height)

    def _check(self) -> None:
        path, dataset = self.path, self._dataset
        if dataset.count == 0 or dataset.gcps[0]:
            raster_header.read_grid(path, dataset)  # says what is wrong
        kinds = set(dataset.dtypes)
        if len(kinds) > 1 or kinds - {np.dtype(code).name for code in SAMPLE_TYPES}:
            raise InputError(
                f"{path}: its bands hold {' and '.join(sorted(kinds))}, and a .dmz file holds integers, float32 or "
                "float64, the same in every band. Convert it with gdal_translate -ot."
            )
        check_grid_size(path, Grid(dataset.transform, dataset.height, dataset.width))
        check_storage(path, dataset)
        if dataset.gcps[0]:
            self.warnings.append(f"{path}: its transform is kept, but its control points are not.")
        if dataset.driver != "DMZ" and any(not flags for flags in dataset.mask_flag_enums):
            raise InputError(f"{path}: its bands have masks of their own, and a .dmz file holds one. Split the bands.")

    def _described(self) -> RasterMetadata:
        """With the units that only this format or its neighbours could tell, so that the copy reads alike."""
        metadata, reported = metadata_of(self._dataset), crs_of(self._dataset)
        metadata = metadata.model_copy(update={"transform": raster_header.read_transform(self._dataset)[:6]})
        crs = raster_header.read_crs(self.path, self._source, self._dataset, self.warnings)
        unit = unit_named(metadata.bands[0].unit or "")
        if crs is not None and crs != reported:
            # The bands inherit the unit of the CRS that GDAL reports.
            inherited = unit == vertical_unit(reported)
            bands = [band.model_copy(update={"unit": None}) if inherited else band for band in metadata.bands]
            metadata = metadata.model_copy(update={"crs": crs.to_wkt(), "bands": bands})
        if (unit or vertical_unit(crs)) in (None, METRE) and (found := unit_of_sources(self.path, self._source)):
            first = metadata.bands[0].model_copy(update={"unit": found.name})
            metadata = metadata.model_copy(update={"bands": [first, *metadata.bands[1:]]})
        return metadata

    def _gaps_of_mosaic(self) -> NDArray[Any] | None:
        """Where a VRT has sources, if it has no other way to tell its gaps from heights of zero."""
        unmarked = self._dataset.driver == "VRT" and self.metadata.bands[0].nodata is None
        vrt = read_vrt(self.path) if unmarked else None
        return vrt.places_in_band(1) if vrt else None


def write_stored(
    path: Path,
    layout: Layout,
    metadata: RasterMetadata,
    parts: Iterable[tuple[Part, NDArray[Any]]],
    creation: dict[str, str],
    workers: int,
) -> list[str]:
    """Returns what a GeoTIFF could not take. GDAL may put some of the metadata in PATH.aux.xml."""
    nodata = metadata.bands[0].nodata
    crs, losses = TiffCrs(CRS.from_wkt(metadata.crs) if metadata.crs else None), []
    if len({repr(band.nodata) for band in metadata.bands}) > 1:
        losses.append("a GeoTIFF has one nodata value, so all bands got the first one's.")
    if nodata is not None and not _holds(layout.dtype, nodata):
        losses.append(f"the nodata value {nodata:g} does not fit {layout.dtype}, and was left out.")
        nodata = None
    profile = tiff_profile(layout) | _as_tiff_options(path, creation, layout)
    profile |= {"crs": crs.wkt, "transform": metadata.affine, "nodata": nodata}
    if any(_has_transparency(band) for band in metadata.bands):
        losses.append("a GeoTIFF's palette has no transparency, so its colours became opaque.")
    # GDAL's threads print errors when they compress the mask of several bands.
    threads = 1 if layout.has_mask and layout.bands > 1 else workers
    # GDAL derives a mask from this tag, and then refuses to write one.
    usual_tags = dict(metadata.tags.get("", {}))
    nodata_values = usual_tags.pop("NODATA_VALUES", None)
    metadata = metadata.model_copy(update={"tags": metadata.tags | {"": usual_tags}})
    checksums = {}
    with writing(path), rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        with _created(path, profile, metadata.epoch, threads) as dataset:
            losses += [f"the tag {name} could not be written." for name in apply_metadata(metadata, dataset)]
            for part, samples in parts:
                if part.layer < layout.bands:
                    dataset.write(samples, part.layer + 1, window=part.window.ranges)
                else:
                    samples = samples != 0
                    dataset.write_mask(samples, window=part.window.ranges)
                checksums[part] = zlib.crc32(samples.tobytes())
            if nodata_values is not None:
                dataset.update_tags(NODATA_VALUES=nodata_values)
        crs.complete(path)
        _verify(path, layout, checksums)
    return losses


def tiff_profile(layout: Layout, compression: str = "deflate") -> dict[str, Any]:
    return {
        "driver": "GTiff",
        "width": layout.width,
        "height": layout.height,
        "count": layout.bands,
        "dtype": layout.dtype.name,
        "tiled": True,
        "interleave": "band",
        "photometric": "minisblack",
        "compress": compression,
        "predictor": 3 if layout.dtype.kind == "f" else 2,
        "bigtiff": "if_safer",
    }


def _as_tiff_options(path: Path, creation: dict[str, str], layout: Layout) -> dict[str, Any]:
    """The COG driver's options, as the plain driver names them. That one keeps all metadata, and every sample type."""
    if others := sorted(creation.keys() - _PLAIN_OPTIONS):
        raise SettingsError(
            f"--co {others[0]}: {path.name} is restored exactly, and without overviews. Use only "
            f"{', '.join(_PLAIN_OPTIONS)}."
        )
    chosen = cog_options(creation, "nearest", 1)
    predictor = {"NO": 1, "STANDARD": 2}.get(chosen.get("PREDICTOR", "NO"), tiff_profile(layout)["predictor"])
    options = {"compress": chosen["COMPRESS"], "predictor": predictor, "bigtiff": chosen["BIGTIFF"]}
    if "LEVEL" in chosen:
        options[_LEVEL_NAMES[chosen["COMPRESS"].removeprefix("LERC_")]] = int(chosen["LEVEL"])
    return options | dict.fromkeys(("blockxsize", "blockysize"), int(chosen.get("BLOCKSIZE", 256)))


def _created(path: Path, profile: dict[str, Any], epoch: float | None, threads: int) -> Any:
    kind, nodata = typename_fwd[dtype_rev[profile["dtype"]]], profile["nodata"]
    is_wide = kind in ("Int64", "UInt64") and nodata is not None and abs(nodata) >= 2**53
    if epoch is None and not is_wide:
        return open_dataset(path, "w", num_threads=threads, **profile)
    # rasterio cannot set an epoch, and would write a wide nodata value as -9.2e+18, which GDAL reads as -9.
    # A copy of an empty VRT keeps both.
    voids = "" if nodata is None else f"<NoDataValue>{int(nodata) if is_wide else nodata}</NoDataValue>"
    bands = f'<VRTRasterBand dataType="{kind}">{voids}</VRTRasterBand>'
    srs = srs_element(profile["crs"], epoch) if profile["crs"] else ""
    size = f'rasterXSize="{profile["width"]}" rasterYSize="{profile["height"]}"'
    options = {key: value for key, value in profile.items() if key not in _OF_THE_RASTER}
    with open_dataset(f"<VRTDataset {size}>{srs}{bands * profile['count']}</VRTDataset>") as empty:
        rasterio.shutil.copy(empty, path, driver="GTiff", sparse_ok=True, **options)
    dataset = open_dataset(path, "r+", num_threads=threads)
    if not profile["transform"].is_identity:
        dataset.transform = profile["transform"]
    return dataset


def _has_transparency(band: BandMetadata) -> bool:
    """Other than that of the nodata value, which GDAL restores."""
    return any(alpha != 255 and index != band.nodata for index, (*_, alpha) in enumerate(band.palette))


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "f":
        return not np.isfinite(value) or abs(value) <= float(np.finfo(dtype).max)
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _verify(path: Path, layout: Layout, checksums: dict[Part, int]) -> None:
    """GDAL loses the errors of writes that it had put off."""
    with open_dataset(path) as dataset:
        for (layer, window), checksum in checksums.items():
            if layer < layout.bands:
                samples = dataset.read(layer + 1, window=window.ranges)
            else:
                samples = dataset.read_masks(1, window=window.ranges) != 0
            if zlib.crc32(samples.tobytes()) != checksum:
                raise OSError("what was read back differs from what was written")
