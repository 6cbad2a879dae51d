"""`--extent union` adds no row or column for points that lie on an edge."""

import numpy as np
import pytest
import rasterio
from affine import Affine

import demassim
from tests.scenes import SOUTH, WEST, centres, hills, read, scatter, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def union(survey, output="out.tif", **options):
    """The result's bounds, from the model's south-west corner."""
    truth = hills(*centres(60, 80))
    write_grid("old.tif", truth + np.random.default_rng(1).normal(0, 0.1, truth.shape))
    result = demassim.update_model("old.tif", survey, output, extent="union", drift="off", no_report=True, **options)
    with rasterio.open(result.height) as dataset:
        x, y = np.subtract(dataset.xy(*np.indices(dataset.shape).reshape(2, -1)), [[WEST], [SOUTH]])
        assert np.nanmedian(np.abs(read(result.height).ravel() - hills(x, y))) < 0.03
        return tuple(np.subtract(dataset.bounds, (WEST, SOUTH) * 2).round(3))


def cut_to(west, south, east, north, seed=0):
    x, y, noise = scatter(east - west, north - south, seed=seed)
    x, y = x + west, y + south
    x[:4], y[:4] = [west, east, west, east], [south, south, north, north]
    return x, y, hills(x, y) + 0.02 * noise


@pytest.mark.parametrize(("seed", "bounds"), list(enumerate([(0, 0, 80, 60), (0, 0, 110, 60), (-20, -10, 80, 75)])))
@pytest.mark.slow
def test_a_cloud_that_was_cut_along_cell_edges_gives_those_bounds(seed, bounds):
    assert union(write_points("new.laz", *cut_to(*bounds, seed))) == bounds


@pytest.mark.parametrize("options", [{"res": 0.5}, {"res": 2}, {"output": "out.vrt"}])
@pytest.mark.slow
def test_nor_do_other_cells_or_tiles_grow(options):
    assert union(write_points("new.laz", *cut_to(0, 0, 80, 60)), **options) == (0, 0, 80, 60)


@pytest.mark.parametrize("bounds", [(0, 0, 80, 60), (0, 0, 110, 60)])
def test_a_table_that_ends_on_cell_edges(bounds):
    x, y, z = cut_to(*bounds)
    np.savetxt("new.csv", np.c_[x + WEST, y + SOUTH, z], "%.3f", ",", header="x,y,z", comments="")
    assert union("new.csv") == bounds


@pytest.mark.parametrize(("cell", "east", "expected"), [(0.5, 80, 80), (1, 110, 110), (2, 110, 110), (5, 110, 108)])
@pytest.mark.slow
def test_the_grid_holds_the_cell_centres_of_a_raster_and_ends_within_it(cell, east, expected):
    heights = hills(*centres(round(60 / cell), round(east / cell), cell))
    assert union(write_grid("new.tif", heights, cell)) == (0, 0, expected, 60)


def test_a_raster_beside_a_cloud_does_not_open_the_other_sides():
    x, y = centres(60, 30)
    write_grid("new.tif", hills(x + 80, y), transform=Affine(1, 0, WEST + 80, 0, -1, SOUTH + 60))
    assert union([write_points("new.laz", *cut_to(0, 0, 80, 60)), "new.tif"]) == (0, 0, 110, 60)
