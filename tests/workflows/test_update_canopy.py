"""Unclassified photogrammetry, in which no point gets through the trees."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import demassim
from tests.scenes import centres, hills, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(240, 240)
X, Y, NOISE = scatter(240, 240, 3)


def crowns(x, y):
    """Domes some 7 m apart, 12 to 17 m tall."""
    random = np.random.default_rng(5)
    distance, tree = KDTree(random.uniform(0, 240, (1200, 2))).query(np.stack([x, y], axis=-1))
    return random.uniform(14, 17, 1200)[tree] - 0.15 * np.minimum(distance, 5) ** 2


def ripples(x, y):
    return 15 + 2 * np.sin(x / 2) * np.sin(y / 2)


def bank(x, y):
    return np.clip(14 - 0.7 * np.abs(y - 195), 0, 8)


def update(folder, above):
    old = write_grid(folder / "old.tif", hills(EAST, NORTH) + np.random.default_rng(1).normal(0, 0.1, EAST.shape))
    survey = write_points(folder / "drone.las", X, Y, hills(X, Y) + above + 0.03 * NOISE, classification=0)
    result = demassim.update_model(old, survey, folder / "new.tif", no_report=True, drift="off")
    return read(result.height) - hills(EAST, NORTH), " ".join(result.report["warnings"])


@pytest.mark.parametrize("top", [crowns, ripples])
@pytest.mark.parametrize(
    "wood", [lambda x, y: np.hypot(x - 120, y - 90) < 45, lambda x, y: (x < 130) & (y < 175)], ids=["round", "cut off"]
)
@pytest.mark.slow
def test_the_old_ground_stays_under_a_closed_wood_and_a_new_bank_beside_it_is_kept(tmp_path, top, wood):
    rise, warnings = update(tmp_path, np.where(wood(X, Y), top(X, Y), bank(X, Y)))
    assert rms(rise[wood(EAST, NORTH)]) < 0.2
    assert rms((rise - bank(EAST, NORTH))[NORTH > 180]) < 0.15
    assert "closed vegetation" in warnings


@pytest.mark.parametrize("lumps", [0, 0.15])
@pytest.mark.slow
def test_a_heap_as_tall_and_wide_as_a_wood_is_kept(tmp_path, lumps):
    def heap(x, y):
        smooth = np.clip(0.7 * (80 - np.hypot(x - 120, y - 120)), 0, 15)
        return smooth + lumps * (smooth > 0) * np.sin(x) * np.sin(y)

    rise, warnings = update(tmp_path, heap(X, Y))
    assert rise.sum() == pytest.approx(heap(EAST, NORTH).sum(), rel=0.02)
    assert "vegetation" not in warnings


@pytest.mark.slow
def test_a_wood_with_no_edge_in_sight_is_warned_of(tmp_path):
    assert "may be vegetation" in update(tmp_path, crowns(X, Y))[1]
