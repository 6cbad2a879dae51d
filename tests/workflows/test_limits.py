"""Work that could never end is refused at once; and a forked worker does end."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from typer.testing import CliRunner

from demassim.cli import app
from demassim.io.files.gdal import writing
from tests.scenes import centres, hills, scatter, write_features, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.fixture
def files(in_an_empty_folder):
    write_grid("old.tif", hills(*centres(200, 200)))
    x, y, noise = scatter(60, 60)
    write_points("lidar.laz", x, y, hills(x, y) + 0.03 * noise)
    blocks = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "sparse_ok": True, "bigtiff": "yes"}
    with rasterio.open("old.tif") as old:
        profile = old.profile | blocks | {"width": 900_000, "height": 900_000, "compress": "deflate", "nodata": np.nan}
        with rasterio.open("huge.tif", "w", **profile) as huge:
            huge.write(old.read(), window=((0, 200), (0, 200)))
    return sorted(Path().iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "update old.tif lidar.laz --res 0.001",
        "update huge.tif lidar.laz",
        "inspect huge.tif",
        "compress huge.tif",
        "assess huge.tif huge.tif",
        "change huge.tif huge.tif -o a.tif",
        "terrain huge.tif --attribute contours -o a.gpkg",
        "filter huge.tif -o a.tif",
        "mesh huge.tif --tolerance 1 -o a.xml",
        "volume huge.tif huge.tif",
        "resample huge.tif --res 500 -o a.tif",
    ],
)
def test_the_limit_is_stated(files, line):
    result = CliRunner().invoke(app, line.split())
    assert "the limit is 1e+1" in " ".join(result.stderr.split())
    assert sorted(Path().iterdir()) == files


def test_too_many_zones_are_refused(files):
    write_features("zones.gpkg", [shapely.box(0, 0, 1, 1)] * 100_001)
    assert "the limit is 100,000" in CliRunner().invoke(app, ["volume", "old.tif", "--zones", "zones.gpkg"]).stderr


def test_a_lack_of_memory_is_not_a_full_disk():
    with pytest.raises(MemoryError), writing(Path("a.tif")):
        raise rasterio.errors.RasterioIOError("gdalrasterblock.cpp, 1102: cannot allocate 1048576 bytes")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_worker_that_is_forked_after_an_update_ends(files):
    script = """
import multiprocessing, demassim
def work(name):
    demassim.classify_ground("lidar.laz", f"{name}.laz")
    demassim.update_model("old.tif", f"{name}.laz", f"{name}.tif", no_report=True)
work("first")
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(work, ["second"]).get(timeout=100)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Path("first.laz").read_bytes() == Path("second.laz").read_bytes()
    assert Path("second.tif").exists()
