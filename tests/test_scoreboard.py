"""The scoreboard's own measures, on scenes whose answers are known."""

import numpy as np
import pytest

from benchmarks.jobs import JOBS, run
from benchmarks.jobs.deliveries import write_table
from benchmarks.jobs.plain import by_hand, transform_of
from tests.scenes import SOUTH, WEST, centres, write_grid


def test_pasting_loses_the_model_s_detail_and_adding_keeps_it(tmp_path):
    east, north = centres(20, 30, cell=2)
    old, rise = np.random.default_rng(0).normal(size=east.shape), 0.01 * east + 0.02 * north
    corners = [2, 2, 17, 17], [3, 26, 3, 26]
    old[corners] = 0
    table = write_table(tmp_path / "corners.csv", WEST + east[corners], SOUTH + north[corners], rise[corners])
    grids, hull = by_hand(old, transform_of(write_grid(tmp_path / "old.tif", old, 2)), [table])
    assert hull[3:17, 4:26].all() and hull.sum() <= 16 * 24
    assert grids["paste"] == pytest.approx(np.where(hull, rise, old))
    assert grids["add"] == pytest.approx(old + hull * rise)


def test_the_heap_is_a_cone_on_a_model_of_the_stated_error(tmp_path):
    score = run(JOBS["heap/cloud"](tmp_path, 0))
    assert (score.volumes.true, score.volumes.plain) == pytest.approx([np.pi * 15**2 * 6 / 3] * 2, rel=0.01)
    assert score.regions["beyond"].plain["leave"] == pytest.approx(0.04, rel=0.05)
    assert score.whole.plain["leave"] == pytest.approx(6 / 6**0.5, rel=0.02)
