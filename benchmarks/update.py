"""The update's speed, memory and accuracy beside its peers: python -m benchmarks.update [PART...]

The parts are block, hawaii, small, first, unclassified, kernel, scale, model and help. Hawaii needs DEMASSIM_DATA.
Run nothing else meanwhile.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import laspy
import numpy as np
import rasterio
from affine import Affine
from pykrige.ok import OrdinaryKriging

import demassim
from benchmarks.figures import publish, words
from benchmarks.measure import run, side_by_side
from demassim.core.robust import rms
from demassim.geostat.covariance import Covariance
from demassim.geostat.kriging import Local, Observations, Targets, krige
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours
from demassim.io.raster.rasters import open_raster
from demassim.workflows.synth import load_scenario

DEMASSIM = Path(sys.executable).with_name("demassim")
SMALL = {
    "grid": {"columns": 300, "rows": 300},
    "strips": [{"start": (0, 150), "end": (300, 150), "width": 108, "density": 2, "noise": 0.05}],
}
WOODED = {
    "grid": {"columns": 700, "rows": 700},
    "strips": [{"start": (0, 350), "end": (700, 350), "width": 700, "density": 6, "noise": 0.05}],
    "vegetation": [{"centre": (300, 300), "radius": 250}],
    "classified": False,
}
PEERS = [sys.executable, "-P", Path(__file__).with_name("peers.py")]


def updating(old, survey, output):
    return [DEMASSIM, "update", old, survey, "-o", output, "--overwrite"]


def compare(folder, old, survey, checks, tins=("whitebox", "scipy")):
    """`checks` is (x, y, z) of true heights."""
    commands = {name: [*PEERS, name, old, survey, folder / f"{name}.tif"] for name in ("floor", *tins)}
    ours = updating(old, survey, folder / "demassim.tif")
    run(ours)  # compiles the kernels, if need be
    costs = side_by_side({"floor": commands.pop("floor"), "demassim": ours}, 5) | side_by_side(commands, 1)
    errors = {}
    for name in ("demassim", *tins):
        with open_raster(folder / f"{name}.tif") as grid:
            errors[name] = grid.sample(checks[0], checks[1]) - checks[2]
    common = np.isfinite(sum(errors.values()))
    for name, cost in costs.items():
        accuracy = f"RMSE {rms(errors[name][common]):.4f} m" if name in errors else ""
        ratio = cost.seconds / costs["floor"].seconds
        print(f"  {name:<10}{cost.seconds:6.2f} s {ratio:6.2f} x floor {cost.mebibytes:6.0f} MiB  {accuracy}")
    timings = json.loads((folder / "demassim_report.json").read_text())["timings"]
    print("  stages:", ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in timings.items()))
    return costs


def simulated(folder, scenario, **options):
    files = demassim.synth(scenario, folder)
    with open_raster(files.truth) as truth:
        checks = *truth.grid.centres(truth.grid.window), truth.read(truth.grid.window)
    return compare(folder, files.old, files.lidar, checks, **options)


def beside_the_floor(name, costs):
    ours = costs["demassim"]
    row = name, f"{ours.seconds:.1f}", f"{ours.seconds / costs['floor'].seconds:.1f}", f"{ours.mebibytes:.0f}"
    publish("floor", ("Simulated survey", "Seconds", "Over the floor", "MiB"), [row])


def block(folder):
    beside_the_floor("6 M ground points on 1 M cells", simulated(folder, "block"))


def small(folder):
    beside_the_floor("65,000 points on 300 by 300 cells", simulated(folder, demassim.Scenario(**SMALL)))


def unclassified(folder):
    print("3.3 M unclassified points on 700 by 700 cells, with a wood")
    simulated(folder, demassim.Scenario(**WOODED), tins=())


def first_run(folder):
    print("The small case, with no kernel compiled")
    files = demassim.synth(demassim.Scenario(**SMALL), folder)
    floor, costs = [*PEERS, "floor", files.old, files.lidar, folder / "floor.tif"], {}
    for number in range(3):
        costs[f"floor {number + 1}"] = side_by_side({"floor": floor}, 3)["floor"]
        cold = {"NUMBA_CACHE_DIR": str(folder / f"cache{number}")}
        costs[f"first run {number + 1}"] = run(updating(files.old, files.lidar, folder / "out.tif"), cold)
    print_costs(costs)


def hawaii(folder):
    if "DEMASSIM_DATA" not in os.environ:
        print("Hawaii: skipped, since DEMASSIM_DATA is not set")
        return
    print("Hawaii, 14 M points; RMSE at the 1 in 100 ground points that are held out")
    source = Path(os.environ["DEMASSIM_DATA"]) / "pairs/hawaii"
    checks, random = [], np.random.default_rng(0)
    with laspy.open(source / "lidar.laz") as reader, laspy.open(folder / "in.laz", "w", header=reader.header) as writer:
        for chunk in reader.chunk_iterator(2_000_000):
            held = (np.asarray(chunk.classification) == 2) & (random.random(len(chunk)) < 0.01)
            checks.append(np.array([chunk.x, chunk.y, chunk.z])[:, held])
            writer.write_points(chunk[~held])
    compare(folder, source / "old_1m.tif", folder / "in.laz", np.concatenate(checks, axis=1))


def kernel(_):
    print("Ordinary kriging with 12 neighbours on one core, in cells a second")
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 500, (2, 500_000))
    x, y = (axis[np.lexsort((x, y // 2))] for axis in (x, y))
    z = np.sin(x / 9) + np.cos(y / 7) + random.normal(0, 0.05, x.size)
    rows, columns = (axis.ravel() + 0.5 for axis in np.indices((500, 500)))
    mesh, no_anchors = triangulate(x, y, 30.0), np.full(rows.size, -1, np.int32)
    neighbours = find_neighbours(mesh, columns, rows, locate(mesh, columns, rows), no_anchors, 12, 30.0)
    ours = Observations(x, y, z, 0 * x, np.full(x.size, 0.0025)), Targets(columns, rows, 0 * rows, neighbours)
    model = Covariance(demassim.Hirvonen(0.01, 3), demassim.Hirvonen(1, 18))
    part, cells = (x < 40) & (y < 40), (columns < 40) & (rows < 40)
    peer = OrdinaryKriging(x[part], y[part], z[part], "gaussian", {"psill": 1, "range": 30, "nugget": 0.0025})

    def rate(count, solve):
        seconds = []
        for _ in range(7):
            started = time.perf_counter()
            solve()
            seconds.append(time.perf_counter() - started)
        return count / np.median(seconds)

    wanted = np.tile(columns[cells], 5), np.tile(rows[cells], 5)
    rates = {
        "PyKrige": rate(wanted[0].size, lambda: peer.execute("points", *wanted, n_closest_points=12, backend="loop")),
        "one solve": rate(rows.size, lambda: krige(*ours, model)),
        "two, as the update": rate(rows.size, lambda: krige(*ours, model, local=Local.everywhere(1.0))),
    }
    for name, cells_per_second in rates.items():
        print(f"  {name:<20}{cells_per_second:12,.0f} {cells_per_second / rates['PyKrige']:6.0f} x PyKrige")


def scale(folder):
    print("Ten times the area, at 3 points a cell")
    commands, base = {}, load_scenario("block").model_dump()
    for name, side in (("3 M points", 1000), ("30 M points", 3162)):
        ratio = side / 1000
        strips = [
            strip
            | {end: tuple(ratio * value for value in strip[end]) for end in ("start", "end")}
            | {"width": ratio * strip["width"], "density": 2.5}
            for strip in base["strips"]
        ]
        scenario = demassim.Scenario(**base | {"grid": {"columns": side, "rows": side}, "strips": strips})
        files = demassim.synth(scenario, folder / str(side))
        commands[name] = updating(files.old, files.lidar, folder / "out.tif")
    print_costs(side_by_side(commands, 3))


def model(folder):
    print("A small survey on a model of 10,000 by 10,000 cells")
    files = demassim.synth("demo", folder)
    with rasterio.open(files.old) as small:
        heights, profile = small.read(1), small.profile
    layout = {"width": 10_000, "height": 10_000, "transform": profile["transform"] @ Affine.translation(-5000, -4000)}
    with rasterio.open(folder / "huge.tif", "w", **profile | layout | {"predictor": 3, "zlevel": 1}) as huge:
        huge.write(np.tile(heights, (25, 20)), 1)
    copy = (
        "import sys, rasterio.shutil as s; s.copy(*sys.argv[1:], 'COG', compress='deflate', predictor='yes', level=1)"
    )
    commands = {
        "one COG copy": [sys.executable, "-c", copy, folder / "huge.tif", folder / "copy.tif"],
        "the survey alone": updating(files.old, files.lidar, folder / "alone.tif"),
        "on the huge model": updating(folder / "huge.tif", files.lidar, folder / "out.tif"),
    }
    print_costs(side_by_side(commands, 1))


def start_up(_):
    print("Start-up")
    print_costs(
        side_by_side({"import numpy": [sys.executable, "-c", "import numpy"], "--help": [DEMASSIM, "--help"]}, 11)
    )


def print_costs(costs):
    first = next(iter(costs.values())).seconds
    for name, cost in costs.items():
        print(f"  {name:<20}{cost.seconds:6.2f} s {cost.seconds / first:6.2f} x {cost.mebibytes:6.0f} MiB")


PARTS = {"block": block, "hawaii": hawaii, "small": small, "first": first_run, "unclassified": unclassified}
PARTS |= {"kernel": kernel, "scale": scale, "model": model, "help": start_up}

if __name__ == "__main__":
    for part in words() or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[part](Path(scratch))
