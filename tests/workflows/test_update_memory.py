"""What an update takes up from an earlier result."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import demassim
from tests.jobs.test_running_again import run, statuses
from tests.scenes import SOUTH, WEST, centres, hills, read, rms, scatter, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
either_kind = pytest.mark.parametrize("kind", ["tif", "vrt"])

EAST, NORTH = centres(100, 160)
TRUTH = hills(EAST, NORTH)
FAR = EAST > 140


def old_model(seed=0, error=0.05):
    return write_grid("old.tif", TRUTH + np.random.default_rng(1000 + seed).normal(0, error, TRUTH.shape))


def pad(east, north):
    return 3 * np.clip((18 - np.hypot(east - 40, north - 50)) / 6, 0, 1)


def points(seed, west=10, width=60, change=None):
    x, y, draws = scatter(width, 80, 1, seed)
    x, y = (x + west).round(3), (y + 10).round(3)
    return x, y, (hills(x, y) + 0.03 * draws + (change(x, y) if change else 0)).round(3)


def cloud(name, xyz, year=None):
    seconds = (year - 1980.02) * 365.25 * 86400 - 1e9 + 1e7 if year else 0
    return write_points(Path(name), *xyz, gps_time=seconds + xyz[0] / 60)


def table(name, x, y, z):
    np.savetxt(name, np.c_[x + WEST, y + SOUTH, z], fmt="%.3f", delimiter=",", header="x,y,z", comments="")
    return name


def update(old, new, output, **options):
    return demassim.update_model(old, new, output, no_report=True, workers=1, overwrite=True, **options)


def refusal(old, new, **options):
    with pytest.raises(demassim.SurveyRejectedError) as raised:
        update(old, new, "refused.tif", **options)
    assert not Path("refused.tif").exists()
    return raised.value.report["acceptance"]["refused"], str(raised.value)


def share_within(result, cells):
    return np.mean((np.abs(read(result.height) - TRUTH) <= 1.96 * read(result.sigma))[cells])


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 12], ids=["same ground", "moving on"])
@pytest.mark.parametrize(("seed", "kinds"), [(0, "tif " * 5), (1, "vrt " * 5), (2, "tif vrt vrt tif vrt")])
def test_sigma_stays_honest_through_five_updates(seed, kinds, step):
    model = old_model(seed)
    for number, kind in enumerate(kinds.split()):
        survey = cloud(f"{number}.las", points(10 * seed + number, 10 + step * number))
        result = update(model, survey, f"after{number}.{kind}")
        model = result.height
    inside = (EAST > 10) & (70 + 4 * step > EAST) & (np.abs(NORTH - 50) < 40)
    # These surveys lack the usual small offset, for which sigma allows.
    assert share_within(result, inside) >= 0.9
    assert rms(read(result.sigma)[inside]) < 3 * rms((read(result.height) - TRUTH)[inside])
    assert 0.9 <= share_within(result, ~inside) <= 0.99


@pytest.mark.slow
def test_sparse_surveys_do_not_wear_down_the_sigma_of_detail_that_they_all_miss():
    shares = []
    for seed in range(6):
        model = old_model(seed)
        for number in range(5):
            result = update(model, table("pegs.csv", *np.array(points(10 * seed + number))[:, :300]), f"{number}.tif")
            model = result.height
        shares.append(share_within(result, (EAST > 10) & (EAST < 70) & (np.abs(NORTH - 50) < 40)))
    assert 0.9 <= np.mean(shares) <= 0.995


def test_a_precise_survey_brings_down_the_sigma_that_a_rough_one_left():
    x, y, z = points(1)
    first = update(old_model(error=0.3), cloud("a.las", (x, y, np.random.default_rng(0).normal(z, 0.3))), "a.tif")
    second, inside = update(first.height, cloud("b.las", points(2)), "b.tif", trust="survey"), np.s_[20:80, 20:60]
    assert rms(read(second.sigma)[inside]) < 2 * rms((read(second.height) - TRUTH)[inside])


@either_kind
@pytest.mark.parametrize("fault", ["missing", "foreign"])
def test_without_its_own_sigma_a_result_is_not_taken_for_better_than_it_is(kind, fault):
    first = update(old_model(error=0.2), cloud("a.las", points(1)), f"a.{kind}")
    first.sigma.unlink()
    if fault == "foreign":
        shutil.copy(update("old.tif", "a.las", f"other.{kind}", old_sigma=0.01).sigma, first.sigma)
    second = update(first.height, cloud("b.las", points(2)), f"b.{kind}")
    assert any(first.sigma.name in warning for warning in second.report["warnings"])
    assert np.median(read(second.sigma)[FAR]) == pytest.approx(0.2, rel=0.2)


def test_a_sigma_beside_a_model_that_is_no_result_is_not_taken_up():
    write_grid("old_sigma.tif", np.full(TRUTH.shape, 0.001))
    assert 0.9 < share_within(update(old_model(), cloud("a.las", points(1)), "a.tif"), FAR) < 0.99


@either_kind
def test_a_stated_sigma_passes_on_and_its_folder_does_not(kind):
    stated = write_grid(Path("stated.tif").absolute(), np.full(TRUTH.shape, 0.07))
    first = update(old_model(), cloud(Path("a.las").absolute(), points(1)), f"a.{kind}", old_sigma=stated)
    second = update(first.height, cloud("b.las", points(2)), f"b.{kind}")
    assert read(second.sigma)[FAR] == pytest.approx(0.07)
    for path in (first.height, first.sigma, second.height):
        with rasterio.open(path) as dataset:
            assert str(Path.cwd()) not in str(dataset.tags())


@pytest.mark.slow
@either_kind
def test_a_survey_is_known_by_its_points(kind):
    xyz = np.array(points(1))
    first = update(old_model(), [cloud("a.las", xyz), cloud("east.las", points(2, 80, 40))], f"a.{kind}")
    model = update(first.height, cloud("b.las", points(3)), f"b.{kind}").height
    shuffled = np.random.default_rng(0).permutation(xyz, axis=1)
    for again in (
        cloud("shuffled.laz", shuffled),
        table("table.csv", *shuffled),
        cloud("clipped.las", xyz[:, xyz[1] < 50]),
        cloud("merged.las", np.hstack([xyz, points(4, 80, 40)])),
        [cloud("new.las", points(5)), "east.las"],
    ):
        refused, message = refusal(model, again)
        assert refused == ["repeat"]
        assert "--accept repeat" in message
    assert "east.las" in message
    update(model, "a.las", "c.tif", accept=["repeat"])
    update(model, cloud("a.las", points(6)), "c.tif")


def test_the_same_pegs_measured_again_are_a_new_survey():
    x, y, z = (each[:60] for each in points(1))
    first = update(old_model(), table("a.csv", x, y, z.round(2)), "a.tif")
    again = z + np.random.default_rng(0).normal(0, 0.01, z.size)
    again[:6] = z[:6]  # benchmarks, copied from the first list
    update(first.height, table("b.csv", x, y, again.round(2)), "b.tif")


@either_kind
def test_an_older_survey_does_not_undo_a_newer_one(kind):
    first = update(old_model(), cloud("2025.las", points(1, change=pad), 2025), f"a.{kind}")
    model = update(first.height, cloud("beside.las", points(2, 70), 2019), f"b.{kind}").height
    refused, message = refusal(model, cloud("2021.las", points(3), 2021))
    assert refused == ["date"]
    assert "2025.las" in message
    assert "--policy stable-only" in message
    kept = update(model, "2021.las", "c.tif", policy="stable-only")
    assert (read(kept.height) - TRUTH)[pad(EAST, NORTH) == 3] == pytest.approx(3, abs=0.2)
    update(model, cloud("later_there.las", points(4, 70), 2021), "c.tif")
    update(model, cloud("undated.las", points(5, change=pad)), "c.tif")


def test_an_older_survey_may_lie_in_the_corner_that_a_newer_one_left_out():
    newer, older = np.array(points(1, width=120)), np.array(points(2, width=120))
    newer, older = newer[:, (newer[0] < 50) | (newer[1] < 40)], older[:, (older[0] > 50) & (older[1] > 40)]
    update(update(old_model(), cloud("a.las", newer, 2025), "a.tif").height, cloud("b.las", older, 2021), "b.tif")


@either_kind
def test_a_job_and_an_update_take_up_each_others_results(kind):
    first = update(old_model(), cloud("a.las", points(1), 2022), "a.tif")
    surveys = [f"{{files: {cloud('b.las', points(2))}, date: {year}-01-01}}" for year in (2021, 2023)]
    assert statuses(run(surveys[0], model=first.height, output=f"early/now.{kind}")) == ["rejected"]
    job = run(surveys[1], model=first.height, output=f"results/now.{kind}")
    assert [refusal(job.output, name)[0] for name in ("a.las", "b.las")] == [["repeat", "date"], ["repeat"]]
    last = update(job.output, cloud("c.las", points(3)), "c.tif")
    assert not any("sigma" in warning for warning in last.report["warnings"])
    assert np.array_equal(read(last.sigma)[FAR], read(first.sigma)[FAR])
