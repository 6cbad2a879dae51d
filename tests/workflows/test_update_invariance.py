"""What must not matter to an update: the points' order, the model's extent, the datum's zero, and a turn."""

import numpy as np
import pytest
from affine import Affine
from scipy import ndimage

import demassim
from benchmarks.jobs.deliveries import write_table
from tests.scenes import SOUTH, WEST, centres, hills, read, write_grid, write_points

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.parametrize(("seed", "kind"), [(0, "lidar"), (1, "lidar"), (2, "photo"), (3, "gnss"), (4, "gnss")]),
]

SIDE = 200


def scene(seed, kind):
    """A model, and points on its middle 90 m that show an offset, a heap, and a hole on the heap's flank."""
    random = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), 4)
    old = hills(*centres(SIDE, SIDE)) + random.normal(0, 0.04, smooth.shape) + 0.06 * smooth / smooth.std()
    x, y = random.uniform(55, 145, (2, 500 if kind == "gnss" else 12_000)).round(3)
    z = hills(x, y) + np.maximum(3 - np.hypot(x - 90, y - 105) / 7, 0) + random.normal(0.04, 0.03, x.size)
    # Steps of 1/1024 m are kept exactly by single precision, 3,000 m higher too.
    return np.rint(old * 1024) / 1024, np.array([x, y, z.round(3)])[:, np.hypot(x - 100, y - 100) > 7]


def updated(old, points, kind, corner=(0, SIDE)):
    write_grid("old.tif", old, transform=Affine(1, 0, WEST + corner[0], 0, -1, SOUTH + corner[1]))
    x, y, z = points
    survey = write_table("new.csv", x + WEST, y + SOUTH, z) if kind == "gnss" else write_points("new.las", x, y, z)
    result = demassim.update_model("old.tif", survey, "out.tif", sensor=kind, no_report=True, overwrite=True)
    return read(result.height), read(result.sigma)


def test_the_order_of_the_points(seed, kind):
    old, points = scene(seed, kind)
    shuffled = np.random.default_rng(seed).permutation(points, axis=1)
    np.testing.assert_allclose(updated(old, shuffled, kind), updated(old, points, kind), atol=0.001, rtol=0)


def test_cropping_the_model(seed, kind):
    old, points = scene(seed, kind)
    cropped = updated(old[7:-3, 13:], points, kind, (13, SIDE - 7))[0]
    np.testing.assert_allclose(cropped, updated(old, points, kind)[0][7:-3, 13:], atol=0.005, rtol=0)


def test_adding_3000_m_to_both(seed, kind):
    old, points = scene(seed, kind)
    raised = updated(old + 3000, points + np.array([[0], [0], [3000]]), kind)[0]
    np.testing.assert_allclose(raised - 3000, updated(old, points, kind)[0], atol=0.005, rtol=0)


def test_a_quarter_turn(seed, kind):
    old, (x, y, z) = scene(seed, kind)
    height, sigma = updated(old, (x, y, z), kind)
    turned = updated(np.rot90(old), (SIDE - y, x, z), kind)[0]
    moved = np.abs(np.rot90(turned, -1) - height) / sigma
    # A point on the very edge of a cell falls into the other one.
    assert np.sum(moved > 0.5) <= 1 and moved.max() < 2
