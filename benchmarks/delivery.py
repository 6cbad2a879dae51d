"""A large delivery on a tiled model, beside a tenth of it: python -m benchmarks.delivery [--scale S] [--keep FOLDER]

At scale 1 it has 100 M points in 400 LAZ tiles, and needs about 10 GB of disk. Run nothing else meanwhile.
"""

import argparse
import json
import math
import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS
from rasterio.windows import from_bounds

from benchmarks.measure import run
from demassim.core.robust import rms

WEST, SOUTH, UTM = 500_000, 6_000_000, "EPSG:25832"
MODEL_TILE, LAZ_TILE, TILE_POINTS, LAZ_TILES = 1000, 250, 250_000, 400
MARGIN = 380  # m from the model's corner to the delivery's, so that their tiles share no edge
LINE_SPACING, SWATH, SPEED = 310, 400, 60  # m, m and m/s
NOISE, OLD_NOISE = 0.04, 0.1  # m
RIM = 50  # m of the delivery's outline, where the seam is eased, are not scored


def terrain(east, north):
    hills = 25 * np.sin(east / 610) * np.cos(north / 470) + 3 * np.sin(east / 67 + north / 101)
    return 120 + hills + 0.4 * np.sin(east / 11) * np.cos(north / 13)


def drift(line, north):
    return 0.06 * np.sin(2.4 * line) + 0.04 * np.sin(north / 300 + 1.7 * line)


def write_model_tile(folder, column, row):
    west, south = column * MODEL_TILE, row * MODEL_TILE
    north, east = np.ogrid[south + MODEL_TILE - 0.5 : south : -1, west + 0.5 : west + MODEL_TILE]
    heights = terrain(east, north) + np.random.default_rng([0, column, row]).normal(0, OLD_NOISE, (MODEL_TILE,) * 2)
    place = {"crs": UTM, "transform": Affine(1, 0, WEST + west, 0, -1, SOUTH + south + MODEL_TILE)}
    layout = {"dtype": "float32", "nodata": -9999, "tiled": True, "compress": "deflate", "predictor": 3, "zlevel": 1}
    with rasterio.open(folder / f"{column}_{row}.tif", "w", "GTiff", *heights.shape, 1, **place | layout) as tile:
        tile.write(heights.astype(np.float32), 1)


def write_laz_tile(folder, column, row):
    """Lines are flown north and south in turn. Where two overlap, each has half of the points."""
    random = np.random.default_rng([1, column, row])
    east, north = (MARGIN + LAZ_TILE * (corner + random.random(TILE_POINTS)) for corner in (column, row))
    line = np.rint((east + (SWATH - LINE_SPACING) * (random.random(TILE_POINTS) - 0.5)) / LINE_SPACING).astype(int)
    time = 1000 * line + np.where(line % 2, north, -north) / SPEED
    order = np.lexsort((east, np.floor(100 * time)))
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001] * 3, [WEST, SOUTH, 0]
    header.add_crs(CRS(UTM))
    cloud = laspy.LasData(header)
    heights = terrain(east, north) + drift(line, north) + random.normal(0, NOISE, TILE_POINTS)
    cloud.x, cloud.y, cloud.z = WEST + east[order], SOUTH + north[order], heights[order]
    cloud.gps_time, cloud.point_source_id, cloud.classification = time[order], line[order], np.full(TILE_POINTS, 2)
    cloud.write(folder / f"{column}_{row}.laz")


def block_of(tiles):
    """The columns and rows of the squarest block of so many tiles."""
    columns = max(divisor for divisor in range(1, math.isqrt(tiles) + 1) if tiles % divisor == 0)
    return columns, tiles // columns


def make(folder, block):
    if (folder / "made").exists():
        return
    model = [math.ceil((2 * MARGIN + LAZ_TILE * count) / MODEL_TILE) for count in block]
    for name, counts, write in (("tiles", model, write_model_tile), ("laz", block, write_laz_tile)):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for column, row in np.ndindex(*counts):
            write(folder / name, column, row)
    (folder / "made").touch()


def errors_at_edges(result, block):
    """For each kind of edge, in metres: the RMSE of the cells beside it, and the RMS step in the error across it."""
    west, south = MARGIN + RIM, MARGIN + RIM
    east, north = (MARGIN + LAZ_TILE * count - RIM for count in block)
    with rasterio.open(result) as model:
        window = from_bounds(WEST + west, SOUTH + south, WEST + east, SOUTH + north, model.transform)
        heights = model.read(1, window=window)[::-1]
    errors = heights - terrain(np.arange(west, east) + 0.5, np.arange(south, north)[:, None] + 0.5)
    found = {"LAZ tiles' edges": [], "model tiles' edges": [], "elsewhere": []}
    for start, rows in ((south, errors), (west, errors.T)):
        for edge, before, after in zip(range(start + 1, start + len(rows)), rows[:-1], rows[1:], strict=True):
            kind = "model tiles' edges" if edge % MODEL_TILE == 0 else "elsewhere"
            kind = "LAZ tiles' edges" if (edge - MARGIN) % LAZ_TILE == 0 else kind
            found[kind].append((rms(np.r_[before, after]), rms(after - before)))
    return {kind: [rms(each) for each in np.transpose(own)] for kind, own in found.items() if own}


def update(folder):
    inputs = [folder / "tiles", folder / "laz/*.laz"]
    return run([sys.executable, "-m", "demassim", "update", *inputs, "-o", folder / "out.vrt", "--overwrite"])


def measure(folder, tiles):
    """Print what a delivery of so many tiles costs and how true it comes out, and return its points a second."""
    cost, points = update(folder), tiles * TILE_POINTS
    print(
        f"{points / 1e6:g} M points in {tiles} LAZ tiles: {cost.seconds:.1f} s, "
        f"{points / cost.seconds:,.0f} points a second, {cost.mebibytes:.0f} MiB"
    )
    timings = json.loads((folder / "out_report.json").read_text())["timings"]
    print("  stages:", ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in timings.items()))
    for kind, (error, step) in errors_at_edges(folder / "out.vrt", block_of(tiles)).items():
        print(f"  {kind:<20}RMSE {error:.4f} m, step {step:.4f} m", flush=True)
    return points / cost.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the 400 LAZ tiles to make")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the data for the next run")
    arguments = parser.parse_args()
    tenth = max(round(arguments.scale * LAZ_TILES / 10), 1)
    with tempfile.TemporaryDirectory() as scratch:
        folders = {tiles: (arguments.keep or Path(scratch)) / str(tiles) for tiles in (1, tenth, 10 * tenth)}
        for tiles, folder in folders.items():
            make(folder, block_of(tiles))
        update(folders[1])  # compiles the kernels, if need be
        small, large = (measure(folders[tiles], tiles) for tiles in (tenth, 10 * tenth))
    print(f"The whole runs at {large / small:.2f} of the points a second of its tenth")


if __name__ == "__main__":
    main()
