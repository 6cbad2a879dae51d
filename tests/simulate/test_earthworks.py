from math import pi

import numpy as np
import pytest

from demassim.simulate.earthworks import Surface
from demassim.simulate.geometry import Ground
from demassim.simulate.scenario import Embankment, GridLayout, Heap, Pit, Road, Wall

FLAT = Surface(Ground(GridLayout(columns=400, rows=300, cell=0.5), np.zeros((300, 400))))


def frustum(bottom, top, height):
    return pi * height * (bottom**2 + bottom * top + top**2) / 3


@pytest.mark.parametrize(
    ("work", "volume"),
    [
        (Heap(centre=(90, 70), radius=15, height=3), frustum(15, 0, 3)),
        (Pit(centre=(90, 70), radius=30, depth=6, side=10), -frustum(30, 20, 6)),
        (Pit(centre=(60, 70), stretch_to=(120, 70), radius=30, side=10), -frustum(30, 20, 3) - 60 * 50 * 3),
        (Embankment(start=(40, 30), end=(120, 90), width=8, side=4), 100 * 12 * 2 + frustum(8, 4, 2)),
        (Wall(start=(40, 30), end=(120, 90), width=10, height=2), 100 * 10 * 2),
        (Wall(start=(0, 100), end=(1, 100), height=2), 200 * 50 * 2),
    ],
)
def test_volumes_match_their_formulas(work, volume):
    assert FLAT.with_earthworks([work]).at_centres().sum() * 0.5**2 == pytest.approx(volume, rel=0.005)


def test_a_wall_is_sharp_between_cell_centres():
    surface = FLAT.with_earthworks([Wall(start=(0, 50.1), end=(200, 50.1), height=2)])
    assert surface.sample(np.array([70.0, 70.0]), np.array([50.099, 50.101])).tolist() == [0, 2]


def test_earthworks_beyond_the_grid_change_nothing():
    works = [Heap(centre=(-50, 0), radius=5), Road(start=(0, 900), end=(100, 900))]
    assert not FLAT.with_earthworks(works).at_centres().any()


def test_the_road_is_the_smoothed_mean_of_five_rows():
    heights = np.random.default_rng(0).normal(size=(626, 626))
    before = Surface(Ground(GridLayout(columns=626, rows=626, cell=1.6), heights))
    after = before.with_earthworks([Road(start=(0, 162.4), end=(1001.6, 162.4))]).at_centres()

    gaussian = np.exp(-((0.1 * (np.arange(50) - 24.5)) ** 2) / 2)
    profile = np.convolve(heights[522:527].mean(axis=0), gaussian / gaussian.sum(), mode="same")
    assert np.flatnonzero((after != heights).any(axis=1)).tolist() == [522, 523, 524, 525, 526]
    assert np.allclose(after[522:527, 25:-25], profile[25:-25])
