from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.interpolate import RegularGridInterpolator

from demassim.core.errors import SettingsError
from demassim.simulate.flight import PULSES_PER_CHUNK
from demassim.simulate.scenario import Scenario
from demassim.simulate.scene import simulate
from tests.scenes import true_heights

STRIP = {"start": (0, 100), "end": (200, 100), "width": 100, "density": 2, "noise": 0}
DISC = {"centre": (100, 100), "radius": 30}


def scene_with(strip=None, seed=0, **settings):
    settings.setdefault("strips", [STRIP | (strip or {})])
    return simulate(Scenario(**settings), seed)


def survey(scene):
    """All points at once, with their local positions and their height above the true ground."""
    chunks = list(scene.points())
    names = [field.name for field in fields(chunks[0]) if np.ndim(getattr(chunks[0], field.name))]
    points = SimpleNamespace(**{name: np.concatenate([getattr(c, name) for c in chunks]) for name in names})
    points.east, points.north = points.x - 694_000, points.y - 6_218_000
    points.error = points.z - true_heights(scene, points)
    return points


def test_points_are_bilinear_between_the_true_cell_centres():
    scene = scene_with(changes=[DISC | {"kind": "pit"}], grid={"columns": 150, "rows": 110, "cell": 1.6})
    x, y = scene.grid.centres(scene.grid.window)
    bilinear = RegularGridInterpolator((y[:, 0], x[0]), scene.truth, bounds_error=False)
    points = survey(scene)
    assert np.nanmax(np.abs(points.z - bilinear((points.y, points.x)))) < 1e-6


def test_the_old_model_has_its_bias_sigma_and_correlation_length():
    error_model = {"sigma": 0.2, "bias": 0.5, "correlation_length": 3}
    scene = scene_with(old_model=error_model, grid={"columns": 500, "rows": 500})
    error = scene.old - scene.truth
    assert (error.mean(), error.std()) == pytest.approx((0.5, 0.2), abs=0.01)
    assert np.corrcoef(error[3:].ravel(), error[:-3].ravel())[0, 1] == pytest.approx(0.5, abs=0.03)


def test_the_old_model_holds_the_features_but_not_the_changes():
    heap = {"kind": "heap", "centre": (30, 30), "radius": 10}
    scene = scene_with(old_model={"sigma": 0}, features=[heap], changes=[DISC | {"kind": "pit"}])
    assert np.array_equal(scene.changed, scene.old != scene.truth)
    assert scene.changed.sum() == pytest.approx(np.pi * 30**2, rel=0.01)


def test_a_strip_has_its_density_width_and_noise():
    points = survey(scene_with({"noise": 0.08}))
    counts, *_ = np.histogram2d(points.east, points.north, bins=4, range=[(0, 200), (50, 150)])
    assert counts.sum() == points.x.size == 40_000
    assert counts == pytest.approx(2500, rel=0.08)
    assert points.error.std() == pytest.approx(0.08, rel=0.02)


def test_offset_tilt_ramp_and_wave_add_up():
    drift = {"ramp": 1, "wave": 0.2, "wavelength": 80}
    points = survey(scene_with({"offset": 0.3, "tilt": 0.002, "drift": drift}))
    wave = 0.2 * np.sin(2 * np.pi * points.east / 80)
    assert np.allclose(points.error, 0.3 + 0.002 * (points.north - 100) + points.east / 200 + wave)


def test_the_random_walk_climbs_eight_metres_in_a_thousand_steps():
    points = survey(scene_with({"drift": {"walk": 0.01, "walk_step": 0.2}}))
    assert np.diff(points.error).min() > -1e-6
    assert points.error[-1] == pytest.approx(1000 * 0.01 * np.sqrt(2 / np.pi), rel=0.07)


def test_strip_errors_leave_the_pulses_and_their_noise_alone():
    plain = survey(scene_with({"noise": 0.1}))
    moved = survey(scene_with({"noise": 0.1, "shift": (2, -1), "offset": 0.25}))
    for axis, change in {"x": 2, "y": -1, "z": 0.25}.items():
        assert np.allclose(getattr(moved, axis) - getattr(plain, axis), change)


def test_strips_are_flown_in_turn_in_bounded_chunks():
    scene = scene_with(strips=[STRIP | {"density": 12}, STRIP | {"start": (200, 90), "end": (0, 90)}])
    assert max(chunk.x.size for chunk in scene.points()) <= PULSES_PER_CHUNK
    points = survey(scene)
    assert np.bincount(points.source).tolist() == [0, 240_000, 40_000]
    assert np.diff(points.time).min() >= 0
    second = points.source == 2
    assert np.allclose(np.diff(points.east[second]), -60 * np.diff(points.time[second]), atol=1e-4)


def test_pulses_beyond_the_grid_are_lost():
    assert survey(scene_with({"end": (400, 100)})).x.size == pytest.approx(40_000, rel=0.02)


def test_vegetation_stands_above_the_ground_and_thins_its_returns():
    points = survey(scene_with(vegetation=[DISC | {"height": 12, "penetration": 0.25}]))
    is_ground = points.classification == 2
    under_trees = np.hypot(points.east - 100, points.north - 100) < 20
    assert (is_ground & under_trees).sum() == pytest.approx(0.25 * 2 * np.pi * 20**2, rel=0.12)
    assert points.last_return.sum() == 40_000 and points.last_return[is_ground].all()
    for code, (low, high) in {3: (0, 0.5), 4: (0.5, 2), 5: (2, 12)}.items():
        above = points.error[points.classification == code]
        assert low < above.min() and above.max() <= high


@pytest.mark.parametrize("hole", ["gaps", "lakes"])
def test_gaps_and_lakes_return_nothing(hole):
    points = survey(scene_with(**{hole: [DISC]}))
    assert np.hypot(points.east - 100, points.north - 100).min() > 0.7 * 30
    assert 40_000 - points.x.size == pytest.approx(2 * np.pi * 30**2, rel=0.06)


def test_blunders_have_their_share_and_size():
    size = np.abs(survey(scene_with(blunders={"share": 0.02, "size": 8})).error)
    blunders = size[size > 1e-6]
    assert blunders.size == pytest.approx(800, rel=0.12)
    assert blunders.min() >= 4 and blunders.max() <= 8


def test_a_bare_delivery_has_no_classes_times_or_sources():
    points = survey(scene_with({"source": 0}, vegetation=[DISC], classified=False, gps_time=False))
    assert (points.classification == 1).all() and not points.time.any() and not points.source.any()


def test_the_same_seed_gives_the_same_survey():
    scene = scene_with({"noise": 0.1}, seed=4)
    assert np.array_equal(survey(scene).z, survey(scene).z)
    assert np.array_equal(survey(scene).z, survey(scene_with({"noise": 0.1}, seed=4)).z)
    assert not np.array_equal(survey(scene).x, survey(scene_with({"noise": 0.1}, seed=5)).x)


def test_a_negative_seed_is_refused():
    with pytest.raises(SettingsError, match="seed"):
        scene_with(seed=-1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"strips": []}, "at least one strip"),
        ({"strip": {"end": (0, 100)}}, "same position"),
        ({"strip": {"noise": float("nan")}}, "finite"),
        ({"grid": {"crs": "EPSG:4326"}}, "not a projected CRS in metres"),
        ({"grid": {"crs": "nowhere"}}, "not a known CRS"),
        ({"grid": {"rows": 10**6}}, "more than 100,000,000 cells"),
        ({"trees": []}, "Extra inputs"),
    ],
)
def test_senseless_scenarios_are_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        scene_with(**settings)
