"""The files on which benchmarks.commands runs, written into the current folder."""

import os
import shutil
from pathlib import Path

import laspy
import numpy as np
import rasterio
import rasterio.shutil
import shapely

import demassim
from benchmarks.grid import tin_pipeline
from benchmarks.large_map import write_large_map
from tests.scenes import SOUTH, WEST, read, write_features, write_grid, write_points

# Cells a side, points, rows of a table, and copies of a map. The large one has ten times the middle one's.
SIZES = {
    "small": (500, 40_000, 100, 1),
    "middle": (2530, 500_000, 100_000, 7),
    "large": (8000, 5_000_000, 1_000_000, 70),
}
PACKED = {"tiled": True, "compress": "deflate", "predictor": 3, "zlevel": 1}


def write_inputs(side, points, rows, copies):
    if Path("done").exists():
        return
    data = Path(os.environ["DEMASSIM_DATA"])
    heights = write_grids(data / "pairs/hawaii/old_1m.tif", side)
    write_simulated_clouds(heights, points)
    write_real_clouds(data / "pairs/hawaii", points)
    write_places(side, rows)
    write_large_map(data / "roads/andorra/andorra.osm.pbf", Path("map.pbf"), copies, spread=(0, 0))
    shutil.copy(data / "roads/andorra/N42E001.hgt.zip", "N42E001.hgt.zip")
    Path("done").touch()


def write_grids(source, side):
    """Real terrain, mirrored out to the size."""
    with rasterio.open(source) as file:
        heights = file.read(1, masked=True)[100:900, 100:900]
    heights = np.pad(heights.filled(heights.mean()), (0, side), "reflect")[:side, :side]
    write_grid("dem.tif", heights, **PACKED)
    write_grid(
        "new.tif", heights + 0.03 * np.random.default_rng(0).standard_normal(heights.shape, np.float32), **PACKED
    )
    demassim.compress_model("dem.tif", "dem.dmz", overwrite=True)
    rasterio.shutil.copy("dem.tif", "zstd.tif", tiled=True, compress="zstd", predictor=3)
    return heights


def write_simulated_clouds(heights, points):
    """Two points a square metre. In the raw cloud, three in ten are lifted into trees."""
    random, reach = np.random.default_rng(1), int(np.sqrt(points / 2))
    under = write_grid("under.tif", heights[-reach:, :reach], **PACKED)
    x, y = random.uniform(0, reach, (2, points))
    z = demassim.Surface(read(under)).at(x, reach - y) + random.normal(0, 0.03, points)
    order = np.argsort(x // 20 * reach + y)
    write_points("ground.laz", x[order], y[order], z[order])
    raw = laspy.read("ground.laz")
    raw.z += (random.random(points) < 0.3) * random.uniform(0, 15, points)
    raw.classification[:] = 1
    raw.write("raw.laz")
    write_tin_pipeline("tin.json", "ground.laz", WEST, SOUTH, reach)


def write_real_clouds(folder, points):
    """Square corners of a flight over forest. The large size takes all of its ground, which is 2.1 M points."""
    cloud, (west, south) = laspy.read(folder / "lidar.laz"), (202_000, 2_184_000)
    distance, is_ground = np.maximum(np.asarray(cloud.x) - west, np.asarray(cloud.y) - south), cloud.classification == 2
    reach = int(np.quantile(distance[is_ground], points / SIZES["large"][1]))
    cloud[is_ground & (distance < reach)].write("hawaii_ground.laz")
    raw = cloud[distance < np.quantile(distance, points / distance.size)]
    raw.classification[:] = 1
    raw.write("hawaii_raw.laz")
    with rasterio.open(folder / "old_1m.tif") as model:
        window = model.window(west, south, west + reach, south + reach).round_offsets().round_lengths()
        layout = model.meta | PACKED | {"width": reach, "height": reach, "transform": model.window_transform(window)}
        with rasterio.open("hawaii.tif", "w", **layout) as part:
            part.write(model.read(window=window))
    write_tin_pipeline("hawaii.json", "hawaii_ground.laz", west, south, reach)


def write_tin_pipeline(name, cloud, west, south, side):
    Path(name).write_text(tin_pipeline(cloud, "b.tif", west, south, (side, side)))


def write_places(side, rows):
    """Pegs, and lines that give about as many rows."""
    pegs = np.random.default_rng(2).uniform(5, side - 5, (rows, 2)) + np.array([WEST, SOUTH])
    np.savetxt("pegs.csv", pegs, "%.3f", ",", header="x,y", comments="")
    lines = pegs[: 2 * (rows // side + 1)].reshape(-1, 2, 2)
    Path("lines.gpkg").unlink(missing_ok=True)
    write_features("lines.gpkg", list(shapely.linestrings(lines)))
    Path("lines.txt").write_text("".join(f">\n{a[0]} {a[1]}\n{b[0]} {b[1]}\n" for a, b in lines))
