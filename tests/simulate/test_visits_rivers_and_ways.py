from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from demassim.core.errors import SettingsError
from demassim.simulate.scenario import Scenario
from demassim.workflows.synth import synth
from tests.scenes import read

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
FLAT = {"grid": {"columns": 50, "rows": 40}, "terrain": {"relief": 0, "roughness": 0}}


def test_visits_build_on_each_other_and_share_no_noise():
    visit = {"changes": [{"kind": "heap", "centre": (25, 20), "radius": 12}], "drones": [{"spacing": 1}]}
    synth(Scenario(**FLAT, visits=[visit | {"name": name} for name in "ab"]), ".")
    volumes = [np.sum(read(f"{name}truth.tif") - 10) for name in ("a_", "b_", "")]
    assert volumes == pytest.approx(np.pi * 12**2 * np.array([1, 2, 2]), rel=0.01)
    noises = [(read(f"{name}_drone_1.tif") - read(f"{name}_truth.tif")).ravel() for name in "ab"]
    assert np.std(noises, axis=1) == pytest.approx(0.03, rel=0.1)
    assert abs(np.corrcoef(noises)[0, 1]) < 0.1


@pytest.mark.parametrize("names", [["a", "a"], ["../a"]])
def test_a_visit_needs_a_plain_name_of_its_own(names):
    with pytest.raises(ValidationError, match="name"):
        Scenario(visits=[{"name": name} for name in names])


def test_tiles_and_coarse_cells_hold_the_old_model_up_to_a_ragged_edge():
    result = synth(Scenario(**FLAT, old_model={"tile_cells": 32, "coarse_cells": 15}, gnss=[{}]), ".")
    old, coarse = read("old.tif"), read("coarse.tif")
    assert np.array_equal(np.block([[read(f"tiles/r{row}_c{column}.tif") for column in "12"] for row in "12"]), old)
    assert [coarse[0, 0], coarse[2, 3]] == pytest.approx([old[:15, :15].mean(), old[30:, 45:].mean()])
    assert result.extras == (Path("tiles"), Path("coarse.tif"))


def test_soundings_of_a_straight_river_lie_on_a_parabola():
    river = {"start": (0, 20), "end": (50, 20), "swing": 0, "wavelength": 100, "section_spacing": 50, "noise": 0}
    synth(Scenario(**FLAT, river=river), ".")
    _, north, depth = np.loadtxt("soundings.csv", delimiter=",", skiprows=1).T
    assert depth == pytest.approx(3 * (1 - ((north - 6_218_020) / 12) ** 2), abs=0.01)
    assert np.all(read("old.tif")[8:32] == 9)


def test_a_way_that_leaves_the_grid_writes_nothing():
    with pytest.raises(SettingsError, match="'Lane' leaves the grid"):
        synth(Scenario(**FLAT, ways=[{"name": "Lane", "start": (5, 5), "end": (90, 5)}]), ".")
    assert not list(Path().iterdir())
