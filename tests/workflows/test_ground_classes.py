"""Which classes are ground, and what is said of those that look like it."""

import laspy
import numpy as np
import pytest

import demassim
from tests.scenes import centres, hills, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(100, 100)
ROAD = (np.abs(EAST - 50) < 5) & (np.abs(NORTH - 50) < 45)


def update(folder, seed, inside, rise=1.5, *, outside=2, share=None, old_format=False, rough=0.0, **options):
    """A strip 14 m wide, or a `share` of all points, is in the class `inside` and stands `rise` above the ground."""
    (east, north, noise), random = scatter(100, 100, seed=seed), np.random.default_rng(seed + 5)
    chosen = np.abs(east - 50) < 7 if share is None else random.random(east.size) < share
    z = hills(east, north) + 0.02 * noise + chosen * (rise + rough * random.random(east.size))
    survey = write_points(folder / "a.las", east, north, z, classification=np.where(chosen, inside, outside))
    if old_format:
        laspy.convert(laspy.read(survey), point_format_id=1).write(survey)
    old = write_grid(folder / "old.tif", hills(EAST, NORTH) + random.normal(0, 0.1, EAST.shape))
    result = demassim.update_model(old, survey, folder / "out.tif", no_report=True, workers=1, **options)
    advice = [warning for warning in result.report["warnings"] if "lie on the ground" in warning]
    return read(result.height) - hills(EAST, NORTH), advice


@pytest.mark.parametrize(
    ("code", "rise", "options"),
    [(11, 1.5, {}), (40, -2, {}), (8, 1.5, {"old_format": True}), (11, 4, {"outside": 1}), (40, -2, {"outside": 1})],
)
@pytest.mark.slow
def test_roads_beds_and_key_points_are_ground(tmp_path, code, rise, options):
    raised, advice = update(tmp_path, code, code, rise, **options)
    assert rms(raised[ROAD] - rise) < 0.05 and not advice
    assert rms(raised[np.abs(EAST - 50) > 10]) < 0.05


@pytest.mark.parametrize(
    ("code", "rise", "options"),
    [
        (11, 1.5, {"old_format": True}),
        (11, 1.5, {"classes": "2"}),
        (10, -3, {}),
        (20, 0, {"share": 0.3}),
        (3, 0, {"share": 0.3}),
    ],
)
@pytest.mark.slow
def test_a_class_on_the_ground_that_was_left_out_is_named(tmp_path, code, rise, options):
    raised, (advice,) = update(tmp_path, code, code, rise, **options)
    assert advice.endswith(f"--classes {min(code, 2)},{max(code, 2)}.")
    assert rms(raised[ROAD]) < 0.2


@pytest.mark.parametrize(
    ("code", "rise", "options"),
    [
        (3, 0.03, {"share": 0.3, "rough": 0.1}),
        (20, 0.3, {"rough": 1.5}),
        (1, 1, {}),
        (6, 3, {}),
        (23, 3, {}),
        (21, 1, {}),
        (22, 0, {}),
        (17, 0.5, {}),
        (9, 0, {}),
    ],
)
@pytest.mark.slow
def test_plants_roofs_bridges_and_water_are_not_taken_for_ground(tmp_path, code, rise, options):
    assert update(tmp_path, code, code, rise, **options)[1] == []


def test_ground_leaves_water_and_bed_alone(tmp_path):
    east, north, noise = scatter(60, 60)
    classes = np.where(east < 30, 1, np.resize([9, 40, 41, 42, 43, 44, 45], east.size))
    cloud = write_points(tmp_path / "a.las", east, north, 50 + 0.02 * noise, classification=classes)
    found = laspy.read(demassim.classify_ground(cloud, tmp_path / "b.las").output).classification
    assert (found == classes)[east >= 30].all() and np.mean(found[east < 30] == 2) > 0.99


def test_checkpoints_on_a_road_count(tmp_path):
    east, north, _ = scatter(100, 100, 0.01)
    cloud = write_points(
        tmp_path / "a.las", east, north, hills(east, north), classification=np.resize([2, 11, 5, 9], 100)
    )
    report = demassim.assess_model(write_grid(tmp_path / "old.tif", hills(EAST, NORTH)), cloud).report
    assert report["checkpoints"]["read"] == 50
