"""Every command beside its fastest peer: DEMASSIM_DATA=... python -m benchmarks.commands PEERS FOLDER [COMMAND...]

PEERS is the bin folder of a conda-forge environment with pdal, gdal and gmt. FOLDER keeps the inputs between runs.
It prints the table of docs/performance.md. Both sides write the same kind of file, and GDAL may use every core.
"""

import contextlib
import json
import os
import shlex
import sys
import time
from pathlib import Path

import laspy
import numpy as np
import rasterio
import shapely
from typer.testing import CliRunner

import demassim
from benchmarks.measure import run
from demassim.cli import app
from tests.scenes import SOUTH, WEST, read, write_features, write_grid, write_points

# Cells a side, points, and rows of a table. The large one has ten times the middle one's.
SIZES = {"small": (500, 40_000, 100), "middle": (2530, 500_000, 100_000), "large": (8000, 5_000_000, 1_000_000)}
COG = "-q -of COG -co COMPRESS=DEFLATE -co PREDICTOR=YES -co LEVEL=1 -co NUM_THREADS=ALL_CPUS"
COG += " -co OVERVIEW_RESAMPLING=AVERAGE"
PYTHON = shlex.quote(sys.executable)
DIFFERENCES = (
    "import numpy as np, rasterio; a, b = (rasterio.open(p).read(1, masked=True) for p in ('new.tif', 'dem.tif')); "
    "d = (a - b).compressed(); "
)
STATISTICS = "print(d.mean(), d.std(), np.median(abs(d - np.median(d))), np.percentile(abs(d), [68, 90, 95, 99]))"
VOLUMES = "print(d[d > 0].sum(dtype=float), d[d < 0].sum(dtype=float))"
TIN = "PDAL's TIN", "pdal pipeline tin.json"
# Our command line, the peer's name, and its own.
JOBS = {
    "update": ("update under.tif ground.laz -o a.tif", *TIN),
    "grid": ("grid ground.laz --res 1 -o a.tif", *TIN),
    "ground": ("ground raw.laz -o a.laz", "PDAL's SMRF", "pdal translate raw.laz b.laz smrf"),
    "resample": (
        "resample dem.tif --res 0.9 -o a.tif",
        "gdalwarp, cubic",
        f"gdalwarp -overwrite -r cubic -tr 0.9 0.9 {COG} dem.tif b.tif",
    ),
    "inspect": ("inspect dem.tif", "gdalinfo -stats", "gdalinfo -stats dem.tif"),
    "slope": (
        "terrain dem.tif --attribute slope -o a.tif",
        "gdaldem",
        f"gdaldem slope -compute_edges {COG} dem.tif b.tif",
    ),
    "hillshade": (
        "terrain dem.tif --attribute hillshade -o a.tif",
        "gdaldem",
        f"gdaldem hillshade -compute_edges {COG} dem.tif b.tif",
    ),
    "contours": (
        "terrain dem.tif --attribute contours --interval 10 -o a.gpkg",
        "gdal_contour",
        "rm -f b.gpkg; gdal_contour -q -a height -i 10 dem.tif b.gpkg",
    ),
    "sample": ("sample dem.tif pegs.csv -o a.csv", "gmt grdtrack", "gmt grdtrack pegs.csv -h1 -Gdem.tif >b.csv"),
    "profile": (
        "profile dem.tif lines.gpkg -o a.csv",
        "gmt grdtrack",
        "gmt sample1d lines.txt -T0.5c+a -AR -fc | gmt grdtrack -Gdem.tif >b.csv",
    ),
    "volume": ("volume new.tif dem.tif", "NumPy", f'{PYTHON} -c "{DIFFERENCES}{VOLUMES}"'),
    "assess": ("assess new.tif dem.tif", "NumPy", f'{PYTHON} -c "{DIFFERENCES}{STATISTICS}"'),
    "change": (
        "change dem.tif new.tif -o a.tif",
        "gdal raster calc, which only subtracts",
        "gdal raster calc -i A=new.tif -i B=dem.tif --calc A-B --overwrite -o c.tif -q --ot Float32 && "
        f"gdal_translate {COG} c.tif b.tif",
    ),
    "compress": (
        "compress dem.tif -o a.dmz",
        "gdal_translate, ZSTD",
        "gdal_translate -q -co TILED=YES -co COMPRESS=ZSTD -co PREDICTOR=3 -co NUM_THREADS=ALL_CPUS dem.tif b.tif",
    ),
}


def write_inputs(side, points, rows):
    """Real terrain, mirrored out to the size. The clouds have two points a square metre."""
    with rasterio.open(Path(os.environ["DEMASSIM_DATA"], "pairs/hawaii/old_1m.tif")) as source:
        heights = source.read(1, masked=True)[100:900, 100:900]
    heights = np.pad(heights.filled(heights.mean()), (0, side), "reflect")[:side, :side]
    random, packed = np.random.default_rng(0), {"tiled": True, "compress": "deflate", "predictor": 3, "zlevel": 1}
    write_grid("dem.tif", heights, **packed)
    write_grid("new.tif", heights + 0.03 * random.standard_normal(heights.shape, np.float32), **packed)

    reach = int(np.sqrt(points / 2))
    under = write_grid("under.tif", heights[-reach:, :reach], **packed)
    x, y = random.uniform(0, reach, (2, points))
    z = demassim.Surface(read(under)).at(x, reach - y) + random.normal(0, 0.03, points)
    order = np.argsort(x // 20 * reach + y)
    write_points("ground.laz", x[order], y[order], z[order])
    raw = laspy.read("ground.laz")
    raw.z += (random.random(points) < 0.3) * random.uniform(0, 15, points)
    raw.classification[:] = 1
    raw.write("raw.laz")
    cells = {"resolution": 1, "origin_x": WEST, "origin_y": SOUTH, "width": reach, "height": reach}
    stages = [{"type": "filters.delaunay"}, {"type": "filters.faceraster", **cells}]
    Path("tin.json").write_text(json.dumps(["ground.laz", *stages, {"type": "writers.raster", "filename": "b.tif"}]))

    pegs = random.uniform(5, side - 5, (rows, 2)) + np.array([WEST, SOUTH])
    np.savetxt("pegs.csv", pegs, "%.3f", ",", header="x,y", comments="")
    lines = pegs[: 2 * (rows // side + 1)].reshape(-1, 2, 2)
    write_features("lines.gpkg", list(shapely.linestrings(lines)))
    Path("lines.txt").write_text("".join(f">\n{a[0]} {a[1]}\n{b[0]} {b[1]}\n" for a, b in lines))


def ours(line):
    return [*line.split(), *["--overwrite"] * ("-o" in line.split()), "-q"]


def called_again(line):
    """Seconds, in a process that has run it before."""
    for _ in range(2):
        started = time.perf_counter()
        assert CliRunner().invoke(app, ours(line)).exit_code == 0
    return time.perf_counter() - started


def main(peers, folder, *names):
    share = Path(peers).absolute().parent / "share"
    variables = {"PATH": f"{peers}{os.pathsep}{os.environ['PATH']}", "GDAL_PAM_ENABLED": "NO"}
    imports = min(run([sys.executable, "-c", "import numpy, rasterio, pyproj, numba"]).seconds for _ in range(3))
    for size, counts in SIZES.items():
        Path(folder, size).mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(Path(folder, size)):
            if not Path("lines.txt").exists():
                write_inputs(*counts)
    print("| Command | Peer | Large: time | Large: MiB | Growth | Small: time | Over the imports | From Python |")
    print("|---|---|---:|---:|---:|---:|---:|---:|")
    for name in names or JOBS:
        (line, peer, command), own, other = JOBS[name], {}, {}
        data = {} if peer == "NumPy" else {"PROJ_DATA": str(share / "proj"), "GDAL_DATA": str(share / "gdal")}
        for size in SIZES:
            with contextlib.chdir(Path(folder, size)):
                if size == "small":
                    again = called_again(line)
                own[size] = run([sys.executable, "-m", "demassim", *ours(line)])
                other[size] = run(["sh", "-c", command], variables | data) if size != "middle" else None
        large, small = own["large"], own["small"].seconds
        cells = (
            f"{large.seconds / other['large'].seconds:.2f}",
            f"{large.mebibytes:,.0f} to {other['large'].mebibytes:,.0f}",
            *(f"{each:.1f}" for each in (large.seconds / own["middle"].seconds, small / other["small"].seconds)),
            *(f"{each:.1f}" for each in (small / imports, again / other["small"].seconds)),
        )
        print(f"| {name} | {peer} | {' | '.join(cells)} |", flush=True)
        print(f"{name}: {large.seconds:.1f} s against {other['large'].seconds:.1f} s", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
