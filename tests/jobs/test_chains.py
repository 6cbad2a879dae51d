"""What one survey's sigma means to the next."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import demassim
from tests.jobs.test_running_again import run
from tests.scenes import assert_sigma_fits, centres, hills, read, rms, scatter, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

EAST, NORTH = centres(80, 160)
TRUTH = hills(EAST, NORTH)
ERROR = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=TRUTH.shape), 1)
ERROR /= ERROR.std()


def survey(number, west, east, noise, offset=0.0):
    x, y, draws = scatter(east - west, 80, 1, number)
    write_points(Path(f"{number}.las"), x + west, y, hills(x + west, y) + offset + noise * draws, gps_time=x / 60)
    return f"{{files: {number}.las, date: 202{number}-01-01}}"


def as_the_release_stored_it(ledger):
    """It did not write the shared part of sigma."""
    for shared in Path("results").rglob("*_shared.tif"):
        shared.unlink()

    def without_shared(entries):
        return {key: value for key, value in entries.items() if not key.endswith("_shared.tif")}

    ledger.write_text(json.dumps(json.loads(ledger.read_text(), object_hook=without_shared)))


@pytest.mark.parametrize("released", [False, True], ids=["today", "after a released step"])
@pytest.mark.slow
def test_a_sigma_guessed_for_unseen_ground_does_not_bind_a_later_survey(released):
    write_grid("old.tif", TRUTH + np.where(EAST < 80, 0.02, 0.4) * ERROR)
    first, second, east = survey(1, 0, 60, 0.03), survey(2, 100, 160, 0.15), EAST > 102
    result = run(first)
    assert read("results/current_sigma.tif")[east].max() < 0.1
    if released:
        as_the_release_stored_it(result.ledger)
    assert run(first, second).done == ("2022-01-01 2", "model")

    alone = demassim.update_model("old.tif", "2.las", "alone.tif", no_report=True, workers=1)
    error, sigma = (read("results/current.tif") - TRUTH)[east], read("results/current_sigma.tif")[east]
    assert rms(error) <= 1.02 * rms((read(alone.height) - TRUTH)[east])
    assert_sigma_fits(error, sigma)


@pytest.mark.slow
def test_doubt_about_the_level_passes_on_so_that_later_surveys_can_mend_it():
    write_grid("old.tif", TRUTH - 0.3 + 0.05 * ERROR)
    surveys = [survey(number, 0, 160, 0.05, 0) for number in (1, 2, 3)]
    run(surveys[0])
    assert np.mean(read("results/current.tif") - TRUTH) < -0.2  # the first line was draped onto the model's false level
    assert np.nanmedian(read("results/current_shared.tif")) > 0.06
    run(*surveys)
    error, sigma = read("results/current.tif") - TRUTH, read("results/current_sigma.tif")
    assert np.mean(np.abs(error) < 1.96 * sigma) > 0.85
    assert rms(sigma) < 0.25  # wide, since three surveys might share the offset; but less than that offset
