"""Writing samples of any type to a tiled GeoTIFF, bit for bit."""

import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from pyproj import CRS
from rasterio.dtypes import dtype_rev, typename_fwd

from demassim.codec.container import Layout, Part
from demassim.io.gdal import open_dataset, writing
from demassim.io.raster.epochs import srs_element
from demassim.io.raster.metadata import BandMetadata, RasterMetadata, apply_metadata
from demassim.io.raster.tiff_crs import TiffCrs


def write_stored(
    path: Path, layout: Layout, metadata: RasterMetadata, parts: Iterable[tuple[Part, NDArray[Any]]], workers: int
) -> list[str]:
    """Returns what a GeoTIFF could not take. GDAL may put some of the metadata in PATH.aux.xml."""
    nodata = metadata.bands[0].nodata
    crs, losses = TiffCrs(CRS.from_wkt(metadata.crs) if metadata.crs else None), []
    if len({repr(band.nodata) for band in metadata.bands}) > 1:
        losses.append("a GeoTIFF has one nodata value, so all bands got the first one's.")
    if nodata is not None and not _holds(layout.dtype, nodata):
        losses.append(f"the nodata value {nodata:g} does not fit {layout.dtype}, and was left out.")
        nodata = None
    profile = tiff_profile(layout) | {"crs": crs.wkt, "transform": metadata.affine, "nodata": nodata}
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
    options = {key: profile[key] for key in ("tiled", "interleave", "photometric", "compress", "predictor", "bigtiff")}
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
