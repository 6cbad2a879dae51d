"""The drape beside L-BFGS-B, and `osm` beside a plain copy: python -m benchmarks.roads [solver|million|osm|tiles]"""

import os
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyproj import CRS
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks.large_dem import write_large_dem
from benchmarks.large_map import write_large_map
from benchmarks.measure import fastest, run, side_by_side
from demassim.io.raster.dem_stack import DemStack
from demassim.io.vector.vectors import write_layer
from demassim.roads.draping import state_objective
from demassim.roads.network import build_network
from demassim.roads.settings import DrapeSettings
from demassim.roads.solver import minimise
from demassim.workflows.drape.inputs import read_roads
from demassim.workflows.running import running

DEMASSIM = [sys.executable, "-m", "demassim"]
COPY = "import osmium, sys\nwith osmium.SimpleWriter(sys.argv[2], overwrite=True) as w: osmium.apply(sys.argv[1], w)"


def by_l_bfgs_b(problem):
    """With exact gradients, from the plain drape, and with SciPy's default tolerances."""
    squared, rises = problem.squared.T.tocsr(), problem.rises.T.tocsr()

    def value_and_gradient(x):
        terms, rise = problem.squared @ x + problem.squared_at_zero, problem.rises @ x + problem.rises_at_zero
        value = problem.weights @ terms**2 + (problem.price * np.abs(rise)).sum()
        return value, squared @ (2 * problem.weights * terms) + rises @ (problem.price * np.sign(rise))

    return optimize.minimize(value_and_gradient, np.zeros(squared.shape[0]), jac=True, method="L-BFGS-B")


def solver(_folder):
    folder = Path(os.environ["DEMASSIM_DATA"], "roads/wye_valley")
    with running(1, None, None) as job, threadpool_limits(1):
        roads = read_roads(job, folder / "network.shp", DrapeSettings(), None, None)
        network = build_network(roads.lines, DemStack([folder / "terrain_50m.tif"], roads.crs), 5)
        for continuity in (0.5, 0):
            problem = state_objective(network, DrapeSettings(continuity=continuity), 0).problem
            (ours, exact), (theirs, rough) = (fastest(lambda f=f, p=problem: f(p)) for f in (minimise, by_l_bfgs_b))
            print(
                f"Wye valley, continuity {continuity}: {theirs / ours:.0f} times as fast ({ours:.3f} s, "
                f"{exact.steps} steps, gap {exact.gap:.0e}); L-BFGS-B ends {rough.fun - exact.objective:.1f} higher"
            )


def million(folder):
    """A town plan of 160 by 160 streets on 1 m cells."""
    ticks = 10.2 + 19.6 * np.arange(160)
    ends = np.stack([np.c_[np.repeat(ticks, 159), np.tile(each, 160)] for each in (ticks[:-1], ticks[1:])], axis=1)
    lines = shapely.linestrings(np.r_[ends, ends[..., ::-1]] * [1, -1] + [5e5, 6e6])
    write_layer(folder / "streets.gpkg", "streets", "LineString", lines, {}, CRS(25832))
    words = [
        *DEMASSIM,
        "drape",
        folder / "streets.gpkg",
        write_large_dem(folder / "dem.tif", 3200),
        "-o",
        folder / "out.gpkg",
    ]
    cost = run(words)
    count = shapely.get_num_coordinates(shapely.from_wkb(pyogrio.raw.read(folder / "out.gpkg")[2])).sum()
    print(f"{count:,} vertices, file to file: {cost.seconds:.0f} s, {cost.mebibytes:.0f} MiB")


def against_a_copy(folder, source, dems, rounds):
    tag = [*DEMASSIM, "osm", source, dems, "-o", folder / "out.pbf", "--overwrite"]
    copy = [sys.executable, "-c", COPY, source, folder / "copy.pbf"]
    costs = side_by_side({"copy": copy, "tagging": [*tag, "--no-correct"], "with corrections": tag}, rounds)
    run([sys.executable, "-c", COPY, folder / "out.pbf", folder / "copy.pbf"])  # osmium must accept all of it
    for name, cost in costs.items():
        ratio = cost.seconds / costs["copy"].seconds
        print(
            f"  {name}: {cost.seconds:.1f} s, {ratio:.2f} of the copy, {cost.mebibytes:.0f} MiB",
            flush=True,
        )


def osm(folder):
    andorra = Path(os.environ["DEMASSIM_DATA"], "roads/andorra")
    for copies, rounds in ((75, 3), (225, 1)):
        nodes = write_large_map(andorra / "andorra.osm.pbf", folder / "large.pbf", copies, spread=(0, 0))
        print(f"Andorra {copies} times over, {nodes:,} nodes")
        against_a_copy(folder, folder / "large.pbf", andorra, rounds)


def tiles(folder):
    andorra, started = Path(os.environ["DEMASSIM_DATA"], "roads/andorra"), time.perf_counter()
    with zipfile.ZipFile(andorra / "N42E001.hgt.zip") as archive:
        heights = archive.read(archive.namelist()[0])
    unpacking = 200 * (time.perf_counter() - started)
    (folder / "tiles").mkdir()
    for east, north in np.ndindex(20, 10):
        with zipfile.ZipFile(
            folder / f"tiles/N{42 + north}E{1 + east:03}.hgt.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive:
            archive.writestr(f"N{42 + north}E{1 + east:03}.hgt", heights)
    nodes = write_large_map(andorra / "andorra.osm.pbf", folder / "large.pbf", 75, spread=(19, 9))
    print(f"{nodes:,} nodes that jump between 200 zipped tiles, which take {unpacking:.1f} s just to unpack")
    against_a_copy(folder, folder / "large.pbf", folder / "tiles", 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (solver, million, osm, tiles)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
