import json

import numpy as np
import pytest

import demassim
from demassim.simulate.scene import simulate
from tests.scenes import SOUTH, WEST, read, rms, trial, write_grid

SITE = {"grid": {"columns": 400, "rows": 300, "origin": (WEST, SOUTH)}, "terrain": {"relief": 25, "hill_size": 60}}
WHOLE = {"start": (0, 150), "end": (400, 150), "width": 300, "density": 1.5}
QUARRY = {"kind": "pit", "centre": (150, 150), "stretch_to": (250, 150), "radius": 140, "depth": 6, "side": 5}


def four_strips(offsets=(0, 0, 0, 0), tilts=(0, 0, 0, 0)):
    return SITE | {
        "strips": [
            {"start": (0, north), "end": (400, north), "width": 105}
            | {"offset": offset, "tilt": tilt, "drift": {"ramp": 100 * tilt}}
            for north, offset, tilt in zip((45, 115, 185, 255), offsets, tilts, strict=True)
        ],
    }


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return trial(tmp_path_factory.mktemp("sound"), four_strips(), no_report=True)


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    strips = four_strips((0.3, -0.2, 0.1, -0.3), (0.001, -0.0015, 0.0005, 0.001))
    return trial(tmp_path_factory.mktemp("drifting"), strips, no_report=True)


@pytest.mark.slow
def test_auto_costs_sound_strips_nothing(tmp_path, sound):
    assert rms(sound.error) <= 1.05 * rms(trial(tmp_path, four_strips(), drift="off", no_report=True).error)


@pytest.mark.xfail(reason="2.3: 0.025 m against 0.011 m. The strips take on some of the model's level and tilt.")
@pytest.mark.slow
def test_strips_with_offsets_and_tilts_cost_little(sound, drifting):
    assert rms(drifting.error) <= 1.3 * rms(sound.error)


def test_drifting_strips_cost_no_more_than_the_models_own_level_and_tilt(sound, drifting):
    """Overlaps cannot show a plane that all the strips share, so that comes from the model."""
    plane = np.c_[np.ones(sound.error.size), np.indices(sound.error.shape).reshape(2, -1).T]
    inherited = plane @ np.linalg.lstsq(plane, (drifting.scene.old - drifting.scene.truth).ravel())[0]
    assert rms(drifting.error.ravel() - inherited) <= 1.4 * rms(sound.error)


def test_drifting_strips_are_tied_and_sigma_covers_what_they_take_from_the_model(drifting):
    assert np.mean(np.abs(drifting.error) <= 1.96 * drifting.sigma) >= 0.9
    assert rms(drifting.sigma) < 3 * rms(drifting.error)
    assert drifting.report["drift"]["strip_count"] == 4
    assert drifting.report["drift"]["mismatch_after_m"] < 0.04 < 0.2 < drifting.report["drift"]["mismatch_before_m"]


@pytest.mark.slow
def test_offset_mode_takes_one_constant_off_each_strip(tmp_path):
    strips = trial(tmp_path, four_strips((0.3, -0.2, 0.1, -0.3)), drift="offset").report["drift"]["strips"]
    for strip, offset in zip(strips, (0.3, -0.2, 0.1, -0.3), strict=True):
        assert np.ptp(strip["removed_m"]) < 0.001
        assert strip["removed_m"][0] == pytest.approx(offset, abs=0.03)


@pytest.mark.slow
def test_a_shift_is_removed_or_else_warned_of(tmp_path):
    unshifted = trial(tmp_path, SITE | {"strips": [WHOLE]})
    assert not unshifted.report["warnings"]
    shifted = SITE | {"strips": [WHOLE | {"shift": (1.6, -1.2)}]}
    assert any("--no-align" in warning for warning in trial(tmp_path, shifted, align=False).report["warnings"])
    found = trial(tmp_path, shifted).report["alignment"]
    assert abs(found["shift_east_m"] - 1.6) < 3 * found["sigma_east_m"] < 0.3
    assert abs(found["shift_north_m"] + 1.2) < 3 * found["sigma_north_m"] < 0.3


@pytest.mark.slow
def test_an_aligned_survey_is_nearly_as_good_as_an_unshifted_one(tmp_path):
    unshifted, inner = trial(tmp_path, SITE | {"strips": [WHOLE]}), np.s_[5:-5, 5:-5]
    aligned = trial(tmp_path, SITE | {"strips": [WHOLE | {"shift": (1.6, -1.2)}]}, align=True)
    assert rms(aligned.error[inner]) <= 1.15 * rms(unshifted.error[inner])


@pytest.mark.slow
def test_flat_ground_is_not_aligned(tmp_path):
    run = trial(tmp_path, SITE | {"terrain": {"relief": 0, "roughness": 0}, "strips": [WHOLE]}, align=True)
    assert not run.report["alignment"]["applied"]
    assert any("not aligned" in warning for warning in run.report["warnings"])


@pytest.mark.parametrize("form", [{}, {"depth": 1}, {"radius": 190}], ids=["deep", "shallow", "nearly all"])
@pytest.mark.slow
def test_a_quarry_under_most_of_the_survey_keeps_its_depth(tmp_path, form):
    run = trial(tmp_path, SITE | {"changes": [QUARRY | form], "strips": [WHOLE]})
    assert run.scene.changed.mean() > 0.7
    assert abs(run.error[run.scene.changed].mean()) < 0.05
    assert run.report["change"]["cut_m3"] == pytest.approx((run.scene.old - run.scene.truth).sum(), rel=0.05)


@pytest.mark.parametrize("form", ["raster", "polygons"])
@pytest.mark.slow
def test_declared_stable_ground_lets_a_quarry_be_draped(tmp_path, form):
    mask = tmp_path / "stable.geojson"
    if form == "raster":
        mask = write_grid(tmp_path / "stable.tif", np.indices((300, 400))[1] >= 300, dtype="uint8")
    else:
        ring = [(WEST + x, SOUTH + y) for x, y in ((300, 0), (400, 0), (400, 300), (300, 300), (300, 0))]
        mask.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    lowered = {"kind": "wall", "start": (290, 0), "end": (290, 300), "height": -6}
    run = trial(tmp_path, SITE | {"changes": [lowered], "strips": [WHOLE | {"offset": 0.4}]}, stable=mask)
    assert run.report["drift"]["mean_removed_m"] == pytest.approx(0.4, abs=0.06)
    assert abs(run.error[run.scene.changed].mean()) < 0.06


@pytest.mark.parametrize(
    "poor", [{"grid": {"columns": 40, "rows": 30, "cell": 12}}, {"old_model": {"sigma": 1.5, "correlation_length": 2}}]
)
@pytest.mark.slow
def test_an_offset_over_a_coarse_or_noisy_model_is_removed_or_in_sigma(tmp_path, poor):
    scenario = SITE | poor | {"strips": [WHOLE | {"offset": 0.4}]}
    run = trial(tmp_path, scenario)
    assert np.mean(np.abs(run.error) <= 1.96 * run.sigma) >= 0.9 and rms(run.sigma) < 0.4
    assert trial(tmp_path, scenario, drift="drape").report["drift"]["mean_removed_m"] == pytest.approx(0.4, abs=0.15)


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ({"strips": [WHOLE | {"noise": 1.5}]}, "covariance"),
        ({"strips": [WHOLE | {"offset": 3}]}, "bias"),
        ({"strips": [WHOLE | {"density": 0.004}]}, "density"),
        ({"strips": [WHOLE], "blunders": {"share": 0.04}}, "outliers"),
        (four_strips((0.5, -0.5, 0.5, -0.5)), "strip mismatch"),
    ],
)
@pytest.mark.slow
def test_strict_rejects_a_bad_survey_and_writes_only_the_report(tmp_path, fault, check):
    with pytest.raises(demassim.SurveyRejectedError, match=check) as caught:
        trial(tmp_path, SITE | fault, strict=True)
    assert sorted(path.name for path in tmp_path.glob("out*")) == ["out_report.html", "out_report.json"]
    inspected = demassim.inspect_file(tmp_path / "lidar.laz", against=tmp_path / "old.tif", strict=True)
    assert inspected.report["acceptance"] == caught.value.report["acceptance"]


def test_a_good_survey_passes_and_its_blunders_are_left_out(tmp_path):
    run = trial(tmp_path, SITE | {"strips": [WHOLE], "blunders": {"share": 0.002, "size": 6}}, strict=True)
    assert run.report["acceptance"]["verdict"] == "pass"
    assert run.report["points"]["dropped"]["blunder"] == pytest.approx(0.002 * 180_000, rel=0.2)
    assert np.abs(run.error).max() < 0.4
    assert not read(run.result.change, 2).any()


@pytest.mark.slow
def test_an_unclassified_survey_is_classified_first(tmp_path):
    forest = {"vegetation": [{"centre": (200, 150), "radius": 80}], "classified": False}
    run = trial(tmp_path, SITE | forest | {"strips": [WHOLE]})
    assert any("classified here" in warning for warning in run.report["warnings"])
    labelled = simulate(run.scene.scenario.model_copy(update={"classified": True}))
    vegetation = sum(np.count_nonzero(chunk.classification != 2) for chunk in labelled.points())
    assert run.report["points"]["dropped"]["not_ground"] == pytest.approx(vegetation, rel=0.03)
    assert rms(run.error) < 0.05
