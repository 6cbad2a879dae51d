"""The quick ways of sampling and registering a survey, against the plain ones."""

import numpy as np
import pytest

from demassim.assimilate.sensors import Flaw
from demassim.assimilate.warps import Shapes, Warps
from demassim.geostat.empirical import grid_covariance, pair_covariance, pair_covariances
from demassim.gridding.water import level_water, water_in_cells
from demassim.points import samples
from demassim.points.flight_lines import find_parts
from demassim.points.store import POINT, Points

pytestmark = pytest.mark.parametrize("seed", range(4))


def test_water_is_the_same_in_a_few_cells_as_in_the_whole_grid(seed):
    random = np.random.default_rng(seed)
    heights = np.where(random.random((60, 50)) < 0.1, 0.01, random.uniform(0, 0.00105, (60, 50)))
    heights[random.random(heights.shape) < 0.05] = np.nan
    whole = np.where(level_water(heights), heights, np.nan).ravel()
    assert 0.2 < np.isfinite(whole).mean() < 0.8
    for cells in np.split(random.permutation(heights.size), 300):
        np.testing.assert_array_equal(water_in_cells(heights, *np.divmod(cells, 50)), whole[cells])


@pytest.mark.parametrize("shares", [[1], [0, 0, 1], [0.9, 0, 0.099, 0.001]])
def test_each_file_is_thinned_by_its_own_crowding(seed, shares):
    random, records = np.random.default_rng(seed), np.zeros(20_000, POINT)
    records["column"], records["row"] = random.uniform(0, 256, (2, records.size))
    records["file"] = random.choice(len(shares), records.size, p=shares)
    records["time"] = np.arange(records.size)
    bits = records["column"].view(np.uint32) * np.uint32(0x9E3779B1)
    for more in (records["row"].view(np.uint32), np.uint32(0)):
        bits = (bits ^ (bits >> 15) ^ more) * np.uint32(0x85EBCA77)
    dice, crowding = (bits ^ (bits >> 16)) / 2**32, (np.bincount(records["file"]) / 300)[records["file"]]
    taken = np.flatnonzero(dice * crowding < 1)
    taken = taken[np.argsort(dice[taken])]
    chosen, *found = samples._chosen(np.split(records, [10, 7000]), 300)
    np.testing.assert_array_equal([chosen["time"], *found], [taken, dice[taken], crowding[taken]])


@pytest.mark.parametrize("is_line", [False, True])
def test_warps_are_read_from_their_tables_as_their_terms_give_them(seed, is_line):
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, [[3000], [100]], (2, 3000))
    line = random.integers(3, size=x.size).astype(np.uint16)
    points = Points(x, y, 0 * x, 0 * x, 100.0 * line + x / 60, line, 0 * line)
    index = find_parts(points, np.zeros(1, bool), np.zeros(1, int))
    shapes = Shapes.of(points, index.numbers(points), is_line, np.sin(x / 80), 200.0)
    terms = random.normal(size=shapes.first[-1]) * shapes.sigmas(Flaw(1, 1, 1, 1, 1, 1, 1, waves=1))
    assert shapes.cosines.all()
    expected = shapes.design(points, index.numbers(points)) @ terms
    assert Warps(index, shapes.tables(terms)).at(points) == pytest.approx(expected, abs=0.01)


def test_fields_that_share_pairs_have_the_covariances_that_they_have_alone(seed):
    x, y, *fields = np.random.default_rng(seed).uniform(0, 100, (4, 2000))
    for field, found in zip(fields, pair_covariances(x, y, fields, 2, 40), strict=True):
        np.testing.assert_array_equal(found.values, pair_covariance(x, y, field, 2, 40).values)


def test_a_whole_grids_covariance_is_its_mean_lagged_product(seed):
    grid = np.random.default_rng(seed).normal(size=(12, 17))
    products = [np.r_[(grid[k:] * grid[: 12 - k]).flat, (grid[:, k:] * grid[:, : 17 - k]).flat] for k in range(6)]
    assert grid_covariance([grid], (1, 1), 5).values == pytest.approx([each.mean() for each in products])
