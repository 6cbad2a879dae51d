"""Barrera's experiment: thin a 2 m DEM, resample it back, and measure how far its contours moved."""

import os
import tempfile
from pathlib import Path

import rasterio
from affine import Affine

import demassim
from synth.table import row

PAPER = {2: "0.07 ± 0.03 m", 4: "0.28 ± 0.13 m", 8: "0.81 ± 0.38 m"}


def thinned(dem, path, factor):
    """Every `factor`-th height, each still at its own place."""
    with rasterio.open(dem) as source:
        heights, offset = source.read(1)[::factor, ::factor], 0.5 - factor / 2
        transform = source.transform @ Affine.translation(offset, offset) @ Affine.scale(factor)
        layout = source.meta | {"height": heights.shape[0], "width": heights.shape[1], "transform": transform}
    with rasterio.open(path, "w", **layout) as output:
        output.write(heights, 1)
    return path


def main():
    if "DEMASSIM_DATA" not in os.environ:
        print("Skipped: it needs a real DEM. Set DEMASSIM_DATA to the folder of real files.")
        return
    print("Mean displacement of 10 m contours, and its spread (our DEM is of Slovenia; the paper's of Navarre)")
    with tempfile.TemporaryDirectory() as scratch:
        reference = thinned(Path(os.environ["DEMASSIM_DATA"], "dems/slovenia_cm.tif"), Path(scratch, "2m.tif"), 2)
        for factor, paper in PAPER.items():
            coarse = thinned(reference, Path(scratch, "coarse.tif"), factor)
            for method in ("spline", "bspline", "bilinear"):
                found = demassim.assess_model(coarse, reference, contour_interval=10, method=method).report[
                    "horizontal"
                ]
                ours = f"{found['mean_displacement_m']:.2f} ± {found['displacement_spread_m']:.2f} m"
                row(f"{2 * factor} m cells, {method}", ours, paper if method == "spline" else "no figure")
