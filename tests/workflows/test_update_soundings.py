"""Soundings into a land model: sections, tracks, centrelines, and the shore."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely
from scipy import ndimage

import demassim
from benchmarks.jobs import JOBS, NoDataError, rivers, run
from benchmarks.jobs.deliveries import write_table
from demassim.report.summary import summarise_update
from tests.scenes import SOUTH, WEST, centres, read, rms, write_features, write_grid


@pytest.fixture(scope="module")
def score(tmp_path_factory):
    @cache
    def scored(name, seed=0):
        try:
            return run(JOBS[f"river/{name}"](tmp_path_factory.mktemp("river"), seed))
        except NoDataError as error:
            pytest.skip(str(error))

    return scored


@pytest.mark.parametrize(("name", "seed"), [("sections-25m", 0), ("sections-50m", 0), ("sections-50m", 1)])
@pytest.mark.slow
def test_sections_give_a_bed_and_leave_the_land_alone(score, name, seed):
    bed, land = score(name, seed).whole, score(name, seed).regions["land"]
    assert bed.rmse <= 1.05 * bed.plain["paste"]
    assert bed.within > 0.88 and bed.sigma < 3 * bed.rmse
    assert land.rmse <= 1.2 * land.plain["leave"]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_a_centreline_carries_sections_round_the_bends(score, seed):
    assert score("sections-50m-centreline", seed).whole.rmse <= 0.11


@pytest.mark.slow
def test_there_is_no_comb_and_no_step_at_the_shore(score):
    found = score("sections-50m")
    error, wet = found.height - found.job.truth, found.job.scored
    shore = wet & ndimage.binary_dilation(found.job.truth > rivers.LEVEL)
    assert rms(error[shore]) < 0.1
    assert rms((error - ndimage.uniform_filter(error, 5))[ndimage.binary_erosion(wet, iterations=3)]) < 0.02


def test_the_summary_speaks_of_lines_and_of_soundings(score):
    report = score("sections-50m").report
    assert report["points"]["line_spacing_m"] == pytest.approx(50, rel=0.15)
    assert report["inputs"]["surveys"][0]["sensor"] == "sonar" and not report["drift"]["applied"]
    assert "held-out points in whole lines" in " ".join(summarise_update(report))


def test_a_pond_gets_its_floor_and_the_next_one_does_not(score):
    found = score("pond")
    assert found.regions["floor"].rmse <= 0.05
    assert (found.height[55:65, 115:125] == rivers.LEVEL).all()


@pytest.mark.parametrize("name", ["junction", "junction-centrelines", "tracks", "zigzag"])
@pytest.mark.slow
def test_other_layouts_are_not_much_worse_than_a_tin(score, name):
    assert score(name).whole.ratio <= 1.15


@pytest.mark.parametrize(("name", "most"), [("real-bend", 0.38), ("real-bend-thalweg", 0.30)])
@pytest.mark.slow
def test_a_real_bend_and_its_printed_cross_validation(score, name, most):
    figures = score(name).figures
    assert figures["whole bed m"] <= most
    assert 0.5 <= figures["cross-validation m"] / figures["whole bed m"] <= 2


def test_dense_soundings_keep_their_depth_and_their_volume(tmp_path):
    def bed(north):
        across = np.abs(north - 100)
        return np.where(across < 15, 97 + 3 * (across / 15) ** 2, 100 + (across - 15) / 20)

    random, north = np.random.default_rng(0), centres(200, 200)[1]
    old = write_grid(tmp_path / "old.tif", np.where(bed(north) < 100, 100, random.normal(bed(north), 0.05)))
    x, y = random.uniform(0, 200, 5000), 100 + 15 * (2 / 3) ** 0.5 * random.uniform(-1, 1, 5000)
    table = write_table(tmp_path / "soundings.csv", WEST + x, SOUTH + y, random.normal(bed(y), 0.03))
    result = demassim.update_model(old, table, tmp_path / "out.tif", no_report=True)
    assert read(result.height)[99:101].mean() == pytest.approx(97, abs=0.02)
    sounded = 200 * 2 * 15 * (2 / 3) ** 0.5 * (3 - 2 / 3)
    assert result.report["change"]["cut_m3"] == pytest.approx(sounded, rel=0.03)


@pytest.fixture
def reach(tmp_path):
    river = rivers.River(0, length=400)
    return river, rivers.sounded(tmp_path, [river], [river.sections(40)], (320, 240), centrelines=True)


@pytest.mark.slow
def test_tiles_leave_no_trace_between_sections(reach):
    whole = run(reach[1]).height
    assert run(reach[1], tile_size=64).height == pytest.approx(whole, abs=0.001)


@pytest.mark.slow
def test_a_centreline_may_be_a_table_or_lines_in_pieces_and_in_either_direction(reach, tmp_path):
    (river, job), expected = reach, run(reach[1]).height
    line = river.line[::40] + np.array([WEST, SOUTH])
    np.savetxt(tmp_path / "line.csv", line, "%.3f", ";", header="East;North", comments="")
    pieces = write_features(
        tmp_path / "pieces.geojson", [shapely.LineString(line[:20]), shapely.LineString(line[:18:-1])]
    )
    for path in (tmp_path / "line.csv", pieces):
        assert rms(run(replace(job, options={"centreline": path})).height - expected) < 0.005


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        (shapely.Point(WEST + 50, SOUTH + 50), "holds no line"),
        (shapely.LineString([(WEST + 9000, SOUTH), (WEST + 9500, SOUTH)]), "comes near the survey"),
    ],
)
def test_a_useless_centreline_is_refused_and_nothing_is_written(reach, tmp_path, shape, cause):
    with pytest.raises(demassim.InputError, match=f"bad.gpkg.*{cause}"):
        run(reach[1], centreline=write_features(tmp_path / "bad.gpkg", [shape]))
    assert not (tmp_path / "out.tif").exists()
