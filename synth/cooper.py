"""How much of the plain drape's error in climb the Bayesian drape removes, on simulated roads over real terrain."""

import os
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine

import demassim
from demassim.io.raster.rasters import open_raster
from demassim.io.vector.vectors import write_layer
from synth.graded_roads import apart, cut_in, lay_lanes, lay_trails, peg_roads
from synth.table import row

TERRAINS = ("dems/slovenia_cm.tif", "pairs/hawaii/old_1m.tif", "pairs/ign/model_5m.tif", "dems/prairie_float32.tif")
_CORNER = np.array([500_000, 6_000_000])


def terrain(path):
    with open_raster(path) as raster:
        heights, cell = raster.read(raster.grid.window), raster.cell_size()[0]
    return np.where(np.isnan(heights), np.nanmedian(heights), heights), cell


def comparison(heights, cell, links, offset=(0, 0), highway=None, **options):
    """What `drape --compare` finds for lines that lie `offset` metres from these links, and are of this kind."""
    with tempfile.TemporaryDirectory() as scratch:
        dem, lines, truth = (Path(scratch, name) for name in ("dem.tif", "lines.gpkg", "truth.gpkg"))
        layout = {"height": heights.shape[0], "width": heights.shape[1], "count": 1, "dtype": "float64"}
        with rasterio.open(
            dem, "w", crs=25832, transform=Affine.translation(*_CORNER) @ Affine.scale(cell), **layout
        ) as file:
            file.write(heights, 1)
        surveyed, crs = np.array(links) + np.array([*_CORNER, 0]), rasterio.CRS.from_epsg(25832)
        write_layer(truth, "roads", "LineString Z", shapely.linestrings(surveyed), {}, crs)
        fields = {"highway": np.full(len(links), highway, object)} if highway else {}
        write_layer(lines, "roads", "LineString", shapely.linestrings(surveyed[..., :2] + offset), fields, crs)
        return demassim.drape_network(lines, dem, Path(scratch, "out.gpkg"), compare=truth, **options).comparison


def on_coarse_cells(heights, cell, seed=0, lay=peg_roads, **options):
    factor = round(50 / cell)
    rows, columns = (side // factor for side in heights.shape)
    heights = heights[: rows * factor, : columns * factor]
    coarse = heights.reshape(rows, factor, columns, factor).mean(axis=(1, 3))
    return comparison(coarse, cell * factor, lay(heights, cell, 100, seed), **options)


def on_lidar_cells(heights, cell, seed=0, width=5, **options):
    links = apart(peg_roads(heights, cell, 100, seed))
    return comparison(
        cut_in(heights, cell, links, width), cell, links, 3 * np.array([np.cos(seed + 1), np.sin(seed + 1)]), **options
    )


def share_of_plain(comparisons):
    bayes, plain = (sum(each["links"] * each[key]["rmse_m"] ** 2 for each in comparisons) for key in ("bayes", "plain"))
    return (bayes / plain) ** 0.5


def main():
    if "DEMASSIM_DATA" not in os.environ:
        print("Skipped: it needs real DEMs. Set DEMASSIM_DATA to the folder of real files.")
        return
    print("RMSE of a link's climb, over the plain drape's; five seeds")
    for name in TERRAINS:
        heights, cell = terrain(Path(os.environ["DEMASSIM_DATA"], name))
        cases = [("50 m cells", on_coarse_cells, {}, "0.68")]
        for (ways, lay), kind in product({"lanes": lay_lanes, "trails": lay_trails}.items(), ("track", None)):
            options = {"lay": lay, "highway": kind}
            cases.append((f"50 m cells, {ways}, {kind or 'no kind'}", on_coarse_cells, options, "no figure"))
        if cell == 1:
            cases.append(("1 m cells, 3 m off", on_lidar_cells, {}, "no figure"))
            cases.append(("the same, no position error", on_lidar_cells, {"position_error": 0}, "no figure"))
            cases.append(("1 m cells, on a wide road", on_lidar_cells, {"width": 8}, "no figure"))
        for what, experiment, options, paper in cases:
            found = [experiment(heights, cell, seed, **options) for seed in range(5)]
            plain = np.mean([each["plain"]["rmse_m"] for each in found])
            row(f"{Path(name).stem}, {what}", f"{share_of_plain(found):.2f} of {plain:.2f} m", paper)
