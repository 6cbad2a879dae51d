"""The quick ways of sampling and registering a survey, against the plain ones."""

import numpy as np
import pytest

from demassim.assimilate.terms import quadric
from demassim.assimilate.warps import PartWarp, Warps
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
    chosen, *found = samples._chosen(np.split(records, [10, 7000]), 300)
    np.testing.assert_array_equal([chosen["time"], *found], [taken, dice[taken], crowding[taken]])


@pytest.mark.parametrize("bend", [0, 1])
def test_warps_are_read_from_their_tables(seed, bend):
    random = np.random.default_rng(seed)
    x, y, time = random.uniform(-1, 1, (3, 300))
    line = random.integers(3, size=300).astype(np.uint16)
    points = Points(x, y, 0 * x, 0 * x, np.where(line == 1, np.nan, time), line, 0 * line)
    index = find_parts(points.take(line < 2), np.zeros(1, bool), np.zeros(1, int))
    tables = []
    for knots in (9, 4, 2):
        shapes = (1, 2, 4), (knots, 2), (knots,), (1, 2), (1, 6, 2), (1,)
        axes, curve, variance, tilt, bent, offset = (random.normal(size=shape) for shape in shapes)
        tables.append(
            PartWarp(axes, np.array([[[-0.5, -0.2], [0.5, 0.8]]]), curve, variance, tilt, bend * bent, offset)
        )
    height, shared = Warps.of(index, tables[:2], tables[2]).at(points)
    for number, table in enumerate(tables):
        own, knots = points.take(line == number), np.linspace(0, 1, len(table.curve))
        along = table.axes[0, 0] @ [own.x, own.y, np.nan_to_num(own.time), own.x**0]
        across = np.clip(table.axes[0, 1] @ [own.x, own.y, 0 * own.x, own.x**0], -1.2, 1.2)
        dome = quadric(own.x.clip(-0.5, 0.5), own.y.clip(-0.2, 0.8) - 0.3) @ table.quadric[0]
        removed, in_doubt = [np.interp(along, knots, each) for each in table.curve.T] + table.tilt.T * across + dome.T
        errors = np.c_[np.interp(along, knots, table.variance), in_doubt, table.offset * own.x**0]
        assert height[line == number] == pytest.approx(removed)
        assert shared[line == number] == pytest.approx(errors)


def test_fields_that_share_pairs_have_the_covariances_that_they_have_alone(seed):
    x, y, *fields = np.random.default_rng(seed).uniform(0, 100, (4, 2000))
    for field, found in zip(fields, pair_covariances(x, y, fields, 2, 40), strict=True):
        np.testing.assert_array_equal(found.values, pair_covariance(x, y, field, 2, 40).values)


def test_a_whole_grids_covariance_is_its_mean_lagged_product(seed):
    grid = np.random.default_rng(seed).normal(size=(12, 17))
    products = [np.r_[(grid[k:] * grid[: 12 - k]).flat, (grid[:, k:] * grid[:, : 17 - k]).flat] for k in range(6)]
    assert grid_covariance([grid], (1, 1), 5).values == pytest.approx([each.mean() for each in products])
