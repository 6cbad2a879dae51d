"""A survey stays in the model when a file that its options name is lost."""

from pathlib import Path

import numpy as np
import pytest
import shapely

from demassim.core.errors import DemassimError
from tests.jobs.test_running_again import PEGS, run, statuses
from tests.scenes import SOUTH, WEST, write_features, write_grid

FILES = {
    "stable": "site.shp",
    "unstable": "pond.gpkg",
    "water": "pond.gpkg",
    "breaklines": "roads.gpkg",
    "control": "checkpoints.csv",
    "old_sigma": "sigma.tif",
}


def survey(option, files="spring.laz"):
    return f"{{files: {files}, name: spring, date: 2026-04-01, {option}: {FILES[option]}}}"


@pytest.fixture(autouse=True)
def named_files(agency):
    write_features("site.shp", [shapely.box(WEST, SOUTH, WEST + 100, SOUTH + 100)])
    write_features("pond.gpkg", [shapely.box(WEST + 80, SOUTH + 80, WEST + 90, SOUTH + 90)])
    write_grid("sigma.tif", np.full((100, 100), 0.15))


def assert_stops(*surveys, naming):
    before = Path("results/current.tif").read_bytes()
    with pytest.raises(DemassimError, match=rf"(?s){naming}.*spring is in the model"):
        run(*surveys)
    assert Path("results/current.tif").read_bytes() == before


@pytest.mark.parametrize("option", FILES)
@pytest.mark.slow
def test_a_missing_file_stops_the_job_until_it_is_back(option):
    assert statuses(run(PEGS, survey(option))) == ["applied"] * 2
    aside = Path(FILES[option]).rename("aside")
    assert_stops(PEGS, survey(option), naming=FILES[option])
    aside.rename(FILES[option])
    assert run(PEGS, survey(option)).done == ()


@pytest.mark.slow
def test_so_does_a_missing_part_of_it_even_if_the_survey_has_moved():
    run(PEGS, survey("stable"))
    Path("site.shx").unlink()
    assert_stops(PEGS, survey("stable"), naming="site.shp")
    Path("spring.laz").rename("moved.laz")
    assert_stops(PEGS, survey("stable", "moved.laz"), naming="site.shp")
