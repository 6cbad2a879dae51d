"""The interpolators' accuracy and speed beside GDAL's: python -m benchmarks.surface [accuracy|speed|memory]"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.vrt import WarpedVRT
from rasterio.warp import Resampling

import demassim
from benchmarks.figures import publish, words
from benchmarks.large_dem import write_large_dem
from benchmarks.measure import fastest, real_dems, run
from benchmarks.thinning import by_gdal, errors_after_thinning
from demassim.core.choices import METHODS
from demassim.core.run import available_cores


def accuracy(_folder):
    found = [errors_after_thinning(dem, METHODS) for dem in real_dems()]
    best = [min(value for name, value in each.items() if "GDAL" in name) for each in found]
    ratios = {name: np.array([each[name] for each in found]) / best for name in found[0]}
    print(f"RMSE over that of GDAL's best kernel, on {len(found)} DEMs")
    rows = [(f"`{name}`", *(f"{of(own):.2f}" for of in (np.median, np.mean, np.max))) for name, own in ratios.items()]
    publish("interpolators", ("`--method`", "Median error", "Mean", "Worst"), rows)


def warp_to_cog(dem, output, cores):
    """GDAL's cubic, written with the settings of our own output."""
    with rasterio.open(dem) as source:
        grid = {
            "transform": source.transform @ Affine.scale(1 / 3),
            "width": 3 * source.width,
            "height": 3 * source.height,
        }
        with WarpedVRT(source, resampling=Resampling.cubic, NUM_THREADS=cores, **grid) as warped:
            options = {"compress": "deflate", "level": 1, "predictor": "yes", "overview_resampling": "average"}
            rasterio.shutil.copy(warped, output, driver="COG", num_threads=cores, **options)


def speed(folder):
    dem, cores = write_large_dem(folder / "dem.tif", 2000), available_cores()
    with rasterio.open(dem) as source:
        heights, cells = source.read(1), (np.arange(6000) + 0.5) / 3
        peers = {
            "reproject": fastest(lambda: by_gdal(heights, 3, "cubic"))[0],
            "read with out_shape": fastest(lambda: source.read(1, out_shape=(6000, 6000), resampling=Resampling.cubic))[
                0
            ],
        }
    whole = fastest(lambda: warp_to_cog(dem, folder / "gdal.tif", cores))[0]
    print("From 2,000 to 6,000 cells a side: our speed over that of GDAL's cubic")
    for method in ("spline", "bspline"):
        ours = fastest(lambda method=method: demassim.Surface(heights, method).on_lattice(cells, cells))[0]
        for name, seconds in peers.items():
            print(f"  {method}, arrays, one core, against {name}: {seconds / ours:.1f}")
        options = {"res": 1 / 3, "method": method, "overwrite": True}
        ours = fastest(lambda options=options: demassim.resample_model(dem, folder / "ours.tif", **options))[0]
        print(f"  {method}, file to COG, {cores} cores: {whole / ours:.2f}", flush=True)


def memory(folder):
    dem = write_large_dem(folder / "large.tif")
    with rasterio.open(shifted := shutil.copy(dem, folder / "shifted.tif"), "r+") as copy:
        copy.transform @= Affine.translation(0.6, -0.3)
    for line in (
        ["terrain", dem, "-o", folder / "out.tif", "--attribute", "profile-curvature"],
        ["terrain", dem, "-o", folder / "out.gpkg", "--attribute", "contours"],
        ["resample", dem, "-o", folder / "out.tif", "--res", "50"],
        ["resample", dem, "-o", folder / "out.tif", "--res", "0.9"],
        ["assess", shifted, dem, "-o", folder / "out.html"],
    ):
        cost = run([sys.executable, "-m", "demassim", *line, "--overwrite"])
        print(
            f"{line[0]} {Path(line[-1]).name}, 20,000 by 20,000: {cost.seconds:.0f} s, {cost.mebibytes:.0f} MiB",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, speed, memory)}
    for name in words() or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
