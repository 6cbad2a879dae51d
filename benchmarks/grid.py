"""`demassim grid` beside PDAL and GMT, at held-out points of real clouds: DEMASSIM_DATA=... python -m benchmarks.grid

The peers are left out if their programs are not on the path. With --large, it grids 100 M simulated points instead.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np

from benchmarks.accuracy import scores_of_clouds
from benchmarks.figures import publish
from benchmarks.measure import run
from tests.held_out import grid_over_tin
from tests.scenes import SOUTH, WEST, hills, read, scatter, write_points


def tin_pipeline(cloud, output, west, south, shape):
    """PDAL's JSON for a TIN of the cloud, on cells of a metre."""
    cells = {"resolution": 1, "origin_x": west, "origin_y": south, "width": shape[1], "height": shape[0]}
    stages = [{"type": "filters.delaunay"}, {"type": "filters.faceraster", **cells}]
    return json.dumps([str(cloud), *stages, {"type": "writers.raster", "filename": str(output)}])


def pdal_tin(cloud, shape):
    output = cloud.with_name("pdal.tif")
    pipeline = tin_pipeline(cloud, output, WEST, SOUTH, shape)
    subprocess.run(["pdal", "pipeline", "--stdin"], input=pipeline, text=True, check=True)
    return read(output)


def gmt_surface(cloud, shape):
    """Splines in tension through block means, as GMT's manual advises for terrain."""
    points, folder = laspy.read(cloud), cloud.parent
    np.c_[points.x - WEST, points.y - SOUTH, points.z].tofile(folder / "points.bin")
    cells = [f"-R0.5/{shape[1] - 0.5}/0.5/{shape[0] - 0.5}", "-I1", "-bi3d", "-Vq"]
    means = subprocess.run(
        ["gmt", "blockmean", "points.bin", "-bo3d", *cells], cwd=folder, capture_output=True, check=True
    )
    subprocess.run(["gmt", "surface", "-T0.25", "-Ggmt.nc", *cells], input=means.stdout, cwd=folder, check=True)
    return read(folder / "gmt.nc")


def accuracy(folder):
    peers = {name: peer for name, peer in (("pdal", pdal_tin), ("gmt", gmt_surface)) if shutil.which(name)}
    rows = []
    for name, scores in scores_of_clouds(grid_over_tin, folder, peers=peers.values()).items():
        ours, within, *others = scores.mean(axis=0)
        rows.append((name, f"{ours:.2f}", f"{within:.0%}", *(f"{each:.2f}" for each in others)))
    publish("grid", ("Cloud", "demassim", "Within", *map(str.upper, peers)), rows)


def large(folder):
    (folder / "tiles").mkdir()
    for row, column in np.ndindex(10, 10):
        x, y, noise = scatter(500, 500, 4, seed=10 * row + column)
        x, y = x + 500 * column, y + 500 * row
        write_points(folder / f"tiles/{row}_{column}.las", x, y, hills(x, y) + 0.03 * noise, gps_time=x / 60)
    print(
        run(
            [
                sys.executable,
                "-m",
                "demassim",
                "grid",
                str(folder / "tiles"),
                "-o",
                str(folder / "out.tif"),
                "--res",
                "1",
            ]
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        (large if "--large" in sys.argv else accuracy)(Path(scratch))
