"""Tiles of Copernicus and DTED, whose cells widen north of 50°."""

from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from affine import Affine
from scipy.ndimage import map_coordinates

import demassim
from demassim import InputError
from demassim.io.raster.rasters import open_raster
from tests.scenes import read, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

SECOND = 1 / 3600


def plane(east, north):
    """Heights at arc seconds from 10° E, 50° N."""
    return 300 + east - north


def tile(name, top, width, ground=plane, **profile):
    row, column = np.indices((120, round(180 / width)))
    place = Affine.translation(10, 50) @ Affine.scale(SECOND) @ Affine(width, 0, -width / 2, 0, -1, top + 0.5)
    Path("tiles", name).parent.mkdir(parents=True, exist_ok=True)
    return write_grid(f"tiles/{name}", ground(column * width, top - row), transform=place, **{"crs": 4326} | profile)


def degrees(east, north):
    return 10 + np.asarray(east) * SECOND, 50 + np.asarray(north) * SECOND


@pytest.fixture
def tiles():
    tile("N49.tif", 0, 1), tile("N50.tif", 120, 1.5)
    return "tiles"


@pytest.mark.parametrize("model", ["tiles", "tiles/N*.tif"])
def test_points_on_both_sides_and_on_the_seam_get_their_heights(tiles, model):
    points = np.c_[degrees([50, 50, 50.3, 50.3], [10, -10, 0.4, 0.6])]
    np.savetxt("points.csv", points, "%.12f", ",", header="lon,lat", comments="")
    demassim.sample_model(model, "points.csv", "heights.csv")
    heights = np.loadtxt("heights.csv", delimiter=",", skiprows=1)[:, 2]
    assert heights == pytest.approx([340, 360, 349.9, 349.7], abs=1e-3)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_point_is_interpolated_once_from_its_own_tile(seed):
    random = np.random.default_rng(seed)
    files = [
        tile(f"{top}.tif", top, width, lambda east, _: random.normal(300, 5, east.shape))
        for top, width in ((0, 1), (120, 1.5), (240, 2))
    ]
    row, column = random.uniform(0, 119, 500), random.uniform(0, 89, 500)
    with open_raster("tiles") as model:
        for file, top, width in zip(files, (0, 120, 240), (1, 1.5, 2), strict=True):
            expected = map_coordinates(read(file), [row, column], order=1)
            assert model.sample(*degrees(column * width, top - row)) == pytest.approx(expected, abs=1e-5)


def test_as_a_grid_it_has_the_narrowest_cells_and_says_so(tiles):
    with open_raster(tiles) as model:
        heights, (row, column) = model.read(model.grid.window), np.indices((240, 180))
        assert "cells of 2 widths" in model.warnings[0]
    np.testing.assert_array_equal(heights[120:], read("tiles/N49.tif"))
    np.testing.assert_allclose(heights[:, :179], plane(column, 120 - row)[:, :179], atol=1e-3)


def test_a_void_stays_a_void():
    tile("N49.tif", 0, 1)
    tile("N50.tif", 120, 1.5, lambda east, north: np.where(east < 60, -9999, plane(east, north)), nodata=-9999)
    with open_raster("tiles") as model:
        heights = model.read(model.grid.window)
        assert np.isnan(model.sample(*degrees([30], [60]))).all()
    assert np.isnan(heights[:120, :59]).all() and np.nanmin(heights) > 200


def test_dted_tiles_share_their_edge():
    for south, columns in ((49, 121), (50, 61)):
        (row, column), width = np.indices((121, columns)), 120 // (columns - 1)
        place = Affine.translation(10, south + 1) @ Affine.scale(1 / 120) @ Affine(width, 0, -width / 2, 0, -1, 0.5)
        heights = plane(column * width, 120 * (south - 49) - row)
        Path("dted/e010").mkdir(parents=True, exist_ok=True)
        source = write_grid("source.tif", heights, transform=place, crs=4326, dtype="int16")
        rasterio.shutil.copy(source, f"dted/e010/n{south}.dt0", driver="DTED")
    east, north = np.array([31.5, 31.5, 31.5]), np.array([40.25, 0.1, -40.25])
    with open_raster("dted") as model:
        assert model.sample(10 + east / 120, 50 + north / 120) == pytest.approx(plane(east, north), abs=1e-3)


def test_copernicus_tiles_may_stay_in_their_own_folders():
    for name, top, width in (("N49", 0, 1), ("N50", 120, 1.5)):
        tile(f"{name}/DEM/{name}_DEM.tif", top, width)
        tile(f"{name}/AUXFILES/{name}_WBM.tif", top, width, lambda east, _: 0 * east)
        tile(f"{name}/PREVIEW/{name}_DEM_QL.tif", top, 6, lambda east, _: 0 * east)
    with open_raster("tiles") as model:
        assert model.sample(*degrees([50, 50], [10, -10])) == pytest.approx([340, 360])


@pytest.mark.parametrize(("top", "more", "cause"), [(60, {}, "cell size, and overlap"), (120, {"crs": 4258}, "CRS")])
def test_two_models_are_still_refused(top, more, cause):
    tile("a.tif", 0, 1), tile("b.tif", top, 1.5, **more)
    with pytest.raises(InputError, match=rf"a\.tif and .*b\.tif differ in {cause}"):
        open_raster("tiles")


def test_an_update_across_the_seam_needs_one_file(tiles):
    east, north = np.random.default_rng(0).uniform([[60], [-20]], [[100], [20]], (2, 6000))
    raised = 5 * (np.hypot(east - 80, north) < 8)
    write_points("new.laz", *degrees(east, north), plane(east, north) + raised, origin=(0, 0), crs=4326, scale=1e-8)
    with pytest.raises(InputError, match=r"differ in width.*Write a \.tif file"):
        demassim.update_model(tiles, "new.laz", "out.vrt")
    heights = read(demassim.update_model(tiles, "new.laz", "out.tif", drift="off", no_report=True).height)
    row, column = np.indices(heights.shape)
    change = heights - plane(column, 120 - row)
    assert change[116:125, 76:85] == pytest.approx(5, abs=0.1)
    assert change[:90, :179] == pytest.approx(0, abs=1e-3)
