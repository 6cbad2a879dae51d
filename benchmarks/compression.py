"""Sizes and speeds of .dmz beside GeoTIFF and JPEG XL: python -m benchmarks.compression [--huge] [DEM...]

Without names it takes the DEMs under DEMASSIM_DATA.
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import imagecodecs
import numpy as np
from rasterio.io import MemoryFile
from threadpoolctl import threadpool_limits

import demassim
from benchmarks import figures
from benchmarks.large_dem import write_large_dem
from benchmarks.measure import fastest, real_dems, run
from demassim.io.raster.sources import find_source

HEADINGS = "Kind", "DEMs", "Size over GeoTIFF", "Over its slowest levels", "Over JPEG XL", "Encoding", "Decoding"


def best_geotiff(bands, profile, hardest):
    """The smallest of DEFLATE, ZSTD and LERC with any predictor, at GDAL's defaults or at its slowest levels."""
    predictors = (1, 2, 3) if bands.dtype.kind == "f" else (1, 2)
    choices = [{"compress": name, "predictor": each} for name in ("deflate", "zstd") for each in predictors]
    choices += [{"compress": name, "max_z_error": 0} for name in ("lerc", "lerc_deflate", "lerc_zstd")]
    effort = {"zlevel": 9, "zstd_level": 19, "blockxsize": 512, "blockysize": 512} if hardest else {}
    sizes = []
    for choice in choices:
        with MemoryFile() as file:
            with file.open(driver="GTiff", tiled=True, interleave="band", **profile, **effort, **choice) as dataset:
                dataset.write(bands)
            sizes.append(len(file))
    return min(sizes)


def as_jpeg_xl_takes_it(band):
    """It has no signed integers and no float64, so those are converted where nothing is lost."""
    if band.dtype.kind != "f":
        return (band.astype(np.int64) - band.min()).astype(np.uint16)
    if band.dtype == np.float64:
        values, ranks = np.unique(band, return_inverse=True)
        return ranks.astype(np.uint16) if values.size <= 2**16 else None
    return band


def kind_of(band):
    heights = band[np.abs(band.astype(np.float64)) < 9000].astype(np.float64)
    if (heights == heights.round()).all():
        return "Whole numbers"
    on_step = np.abs(heights - heights.round(3)) <= 1.5 * np.spacing(np.abs(heights).astype(band.dtype))
    return "Floats on a decimal step" if on_step.mean() > 0.99 else "Full-precision floats"


def measure(dem, folder):
    with find_source(dem).open() as dataset:
        bands, profile = dataset.read(), {key: value for key, value in dataset.meta.items() if key != "driver"}
    size = demassim.compress_model(dem, folder / "dem.dmz", overwrite=True).size_bytes
    encoding, data = fastest(lambda: demassim.compress_array(bands, nodata=profile["nodata"]))
    decoding, _ = fastest(lambda: demassim.decompress_array(data))
    images = [as_jpeg_xl_takes_it(band) for band in bands]
    peer_time, peer_size = np.nan, np.nan
    if all(image is not None for image in images):
        options = {"lossless": True, "effort": 7, "numthreads": 1}
        peer_time, peer_size = fastest(lambda: sum(len(imagecodecs.jpegxl_encode(i, **options)) for i in images))
    sizes = [size / peer for peer in (*(best_geotiff(bands, profile, hard) for hard in (False, True)), peer_size)]
    return kind_of(bands[0]), [8 * size / bands.size, *sizes, peer_time / encoding, peer_time / decoding]


def compare(dems, folder):
    by_kind = defaultdict(list)
    print("Bits a cell. Size over GeoTIFF, over its slowest levels and over JPEG XL. Speeds over JPEG XL's encoding.")
    print(" " * 32 + "".join(f"{name:>9}" for name in ("bits", "GeoTIFF", "slowest", "JPEG XL", "encode", "decode")))
    for dem in dems:
        kind, found = measure(dem, folder)
        by_kind[kind].append(found)
        print(f"{dem.name:<26}{kind[:5]:<6}" + "".join(f"{figure:9.3f}" for figure in found), flush=True)
    rows = []
    for kind, own in by_kind.items():
        _, *sizes, encoding, decoding = np.nanmean(own, axis=0)
        rows.append((kind, str(len(own)), *(f"{size:.2f}" for size in sizes), f"{encoding:.1f}", f"{decoding:.1f}"))
    figures.publish("compression", HEADINGS, rows)


def pass_through(folder):
    dem, packed = write_large_dem(folder / "large.tif"), folder / "large.dmz"
    for words in (["compress", dem, "-o", packed], ["decompress", packed, "-o", folder / "back.tif"]):
        cost = run([sys.executable, "-m", "demassim", *words])
        print(f"{words[0]}, 20,000 by 20,000: {cost.seconds:.0f} s, {cost.mebibytes:.0f} MiB")


def main(words):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        if "--huge" in words:
            return pass_through(Path(folder))
        return compare([Path(word) for word in words] or real_dems(), Path(folder))


if __name__ == "__main__":
    main(figures.words())
