"""Every command beside its fastest peer: DEMASSIM_DATA=... python -m benchmarks.commands PEERS FOLDER [JOB...]

PEERS is the bin folder of a conda-forge environment with pdal, gdal and gmt. FOLDER keeps the inputs between runs.
Both sides write the same kind of file, and GDAL may use every core.
"""

import contextlib
import os
import shlex
import sys
import time
from pathlib import Path

from typer.testing import CliRunner

from benchmarks.command_inputs import SIZES, write_inputs
from benchmarks.figures import publish, words
from benchmarks.measure import run
from benchmarks.roads import COPY
from demassim.cli import app

COG = "-q -of COG -co COMPRESS=DEFLATE -co PREDICTOR=YES -co LEVEL=1 -co NUM_THREADS=ALL_CPUS"
COG += " -co OVERVIEW_RESAMPLING=AVERAGE"
TIFF = "gdal_translate -q -co TILED=YES -co PREDICTOR=3 -co NUM_THREADS=ALL_CPUS"
DIFFERENCES = """
import numpy as np, rasterio
a, b = (rasterio.open(name).read(1, masked=True) for name in ("new.tif", "dem.tif"))
d = (a - b).compressed()
"""
STATISTICS = "print(d.mean(), d.std(), np.median(abs(d - np.median(d))), np.percentile(abs(d), [68, 90, 95, 99]))"
VOLUMES = "print(d[d > 0].sum(dtype=float), d[d < 0].sum(dtype=float))"
SMOOTHING = """
import rasterio, scipy.ndimage
with rasterio.open("dem.tif") as dem:
    heights, layout = dem.read(1), dem.meta | {"driver": "COG", "compress": "deflate", "level": 1, "predictor": "yes"}
trend = scipy.ndimage.gaussian_filter(heights, 25, truncate=1.5)
for name, values in (("b.tif", trend), ("c.tif", heights - trend)):
    with rasterio.open(name, "w", num_threads="all_cpus", overview_resampling="average", **layout) as file:
        file.write(values, 1)
"""
MESHING = """
import numpy as np, pydelatin, rasterio
tin = pydelatin.Delatin(rasterio.open("under.tif").read(1), max_error=0.2)
with open("b.xml", "w") as file:
    np.savetxt(file, tin.vertices, "<P>%.3f %.3f %.3f</P>")
    np.savetxt(file, tin.triangles, "<F>%d %d %d</F>")
"""
ALONG_LINES = "gmt sample1d lines.txt -T{}c+a -AR -fc | gmt grdtrack -Gdem.tif >b.csv"


def python(program):
    return shlex.join([sys.executable, "-c", program])


# Our command line, the peer's name, and its own.
JOBS = {
    "update, real lidar": ("update hawaii.tif hawaii_ground.laz -o a.tif", "PDAL's TIN", "pdal pipeline hawaii.json"),
    "update, simulated": ("update under.tif ground.laz -o a.tif", "PDAL's TIN", "pdal pipeline tin.json"),
    "grid, real lidar": ("grid hawaii_ground.laz --res 1 -o a.tif", "PDAL's TIN", "pdal pipeline hawaii.json"),
    "grid, simulated": ("grid ground.laz --res 1 -o a.tif", "PDAL's TIN", "pdal pipeline tin.json"),
    "ground, real lidar": (
        "ground hawaii_raw.laz -o a.laz",
        "PDAL's SMRF",
        "pdal translate hawaii_raw.laz b.laz smrf --writers.las.forward=all",
    ),
    "ground, simulated": ("ground raw.laz -o a.laz", "PDAL's SMRF", "pdal translate raw.laz b.laz smrf"),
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
    "filter": ("filter dem.tif -o a.tif", "SciPy, one Gaussian", python(SMOOTHING)),
    "mesh": ("mesh under.tif --tolerance 0.2 -o a.xml", "pydelatin", python(MESHING)),
    "sample": ("sample dem.tif pegs.csv -o a.csv", "gmt grdtrack", "gmt grdtrack pegs.csv -h1 -Gdem.tif >b.csv"),
    "profile": ("profile dem.tif lines.gpkg -o a.csv", "gmt grdtrack", ALONG_LINES.format(0.5)),
    "volume": ("volume new.tif dem.tif", "NumPy", python(DIFFERENCES + VOLUMES)),
    "assess": ("assess new.tif dem.tif", "NumPy", python(DIFFERENCES + STATISTICS)),
    "change": (
        "change dem.tif new.tif -o a.tif",
        "gdal raster calc, which only subtracts",
        "gdal raster calc -i A=new.tif -i B=dem.tif --calc A-B --overwrite -o c.tif -q --ot Float32 && "
        f"gdal_translate {COG} c.tif b.tif",
    ),
    "drape": (
        "drape lines.gpkg dem.tif -o a.gpkg",
        "gmt grdtrack, which only samples",
        ALONG_LINES.format(1),
    ),
    "osm": ("osm map.pbf N42E001.hgt.zip -o a.pbf", "osmium, which only copies", f"{python(COPY)} map.pbf b.pbf"),
    "compress": ("compress dem.tif -o a.dmz", "gdal_translate, ZSTD", f"{TIFF} -co COMPRESS=ZSTD dem.tif b.tif"),
    "decompress": (
        "decompress dem.dmz -o a.tif",
        "gdal_translate, from ZSTD",
        f"{TIFF} -co COMPRESS=DEFLATE -co ZLEVEL=1 zstd.tif b.tif",
    ),
}
HEADINGS = "Job", "Peer", "Large: seconds", "Over the peer", "MiB", "Growth", "Small: over the imports", "From Python"


def ours(line):
    return [*line.split(), *["--overwrite"] * ("-o" in line.split()), "-q"]


def called_again(line):
    """Seconds, in a process that has run it before."""
    for _ in range(2):
        started = time.perf_counter()
        assert CliRunner().invoke(app, ours(line)).exit_code == 0
    return time.perf_counter() - started


def best_of_two(*commands):
    """They take turns, so that a busy moment hits all alike."""
    rounds = [[run(*command) for command in commands] for _ in range(2)]
    return [min(costs, key=lambda cost: cost.seconds) for costs in zip(*rounds, strict=True)]


def row_of(name, peers, folder):
    line, peer, command = JOBS[name]
    variables = {"PATH": f"{peers}{os.pathsep}{os.environ['PATH']}", "GDAL_PAM_ENABLED": "NO"}
    if not command.startswith(shlex.quote(sys.executable)):
        variables |= {"PROJ_DATA": str(peers.parent / "share/proj"), "GDAL_DATA": str(peers.parent / "share/gdal")}
    own, other = ([sys.executable, "-m", "demassim", *ours(line)],), (["sh", "-c", command], variables)
    with contextlib.chdir(folder / "small"):
        again = called_again(line)
        imports = ([sys.executable, "-c", "import numpy, rasterio, pyproj, numba"],)
        small, small_peer, importing = best_of_two(own, other, imports)
    with contextlib.chdir(folder / "middle"):
        middle = run(*own)
    with contextlib.chdir(folder / "large"):
        large, large_peer = best_of_two(own, other)
    return (
        name,
        peer,
        f"{large.seconds:.1f}",
        f"{large.seconds / large_peer.seconds:.2f}",
        f"{large.mebibytes:,.0f} to {large_peer.mebibytes:,.0f}",
        f"{large.seconds / middle.seconds:.1f}",
        f"{small.seconds / importing.seconds:.1f}",
        f"{again / small_peer.seconds:.1f}",
    )


def main(peers, folder, *names):
    peers, folder = Path(peers).absolute(), Path(folder).absolute()
    for size, counts in SIZES.items():
        (folder / size).mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder / size):
            write_inputs(*counts)
    chosen = [job for job in JOBS if not names or job.partition(",")[0] in names]
    publish("commands", HEADINGS, (row_of(job, peers, folder) for job in chosen))


if __name__ == "__main__":
    main(*words())
