from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio

from demassim.core.errors import InputError, OutputError
from demassim.simulate.flight import plan_flight
from demassim.simulate.scene import simulate
from demassim.workflows.synth import load_scenario, synth
from tests.scenes import true_heights

REPOSITORY = Path(__file__).parents[2]
SMALL = """
grid: {columns: 60, rows: 40, cell: 2, crs: 32633, origin: [500000, 6000000]}
changes: [{kind: heap, centre: [60, 40], radius: 10}]
strips: [{start: [0, 40], end: [120, 40], width: 30, source: 7}]
"""


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "small.yaml"
    path.write_text(SMALL)
    return path


def test_the_files_hold_the_scene(small, tmp_path):
    result = synth(small, tmp_path / "new" / "folder", seed=3)
    scene = simulate(load_scenario(small), 3)
    assert {path.name for path in result.old.parent.iterdir()} == {"old.tif", "lidar.laz", "truth.tif"}
    for path, heights in ((result.old, scene.old), (result.truth, scene.truth)):
        with rasterio.open(path) as raster:
            assert raster.crs.to_epsg() == 32633
            assert tuple(raster.bounds) == (500_000, 6_000_000, 500_120, 6_000_080)
            assert np.array_equal(raster.read(1), heights.astype(np.float32))

    cloud, (points,) = laspy.read(result.lidar), scene.points()
    assert len(cloud) == result.point_count == 120 * 30 * 2
    assert cloud.header.parse_crs().to_epsg() == 32633
    assert np.abs(cloud.xyz - np.column_stack([points.x, points.y, points.z])).max() <= 0.001
    assert np.array_equal(cloud.gps_time, points.time)
    assert set(cloud.point_source_id) == {7} and set(cloud.classification) == {2}


def test_existing_files_are_kept_unless_overwriting(small, tmp_path):
    truth = synth(small, tmp_path).truth
    first = truth.read_bytes()
    with pytest.raises(OutputError):
        synth(small, tmp_path, seed=1)
    assert truth.read_bytes() == first
    synth(small, tmp_path, seed=1, overwrite=True)
    assert truth.read_bytes() != first


def test_a_flight_that_misses_the_grid_writes_nothing(small, tmp_path):
    small.write_text("strips: [{start: [694000, 6218000], end: [694100, 6218000]}]")
    with pytest.raises(InputError, match="south-west corner"):
        synth(small, tmp_path)
    assert list(tmp_path.iterdir()) == [small]


def test_an_unknown_name_lists_the_built_in_scenarios(tmp_path):
    with pytest.raises(
        InputError, match="block, checkpoints, corridor, delivery, demo, drone, glacier, gnss, long-strip"
    ):
        synth("coridor", tmp_path)


def test_a_folder_does_not_hide_a_built_in_scenario(tmp_path, monkeypatch):
    (tmp_path / "demo").mkdir()
    monkeypatch.chdir(tmp_path)
    assert load_scenario("demo").grid.columns == 500


def test_the_corridor_is_the_site_of_the_paper():
    scene = simulate(load_scenario("corridor"))
    x, y = scene.grid.centres(scene.grid.window)
    assert [x.min(), x.max(), y.min(), y.max()] == pytest.approx([694e3, 695e3, 6218e3, 6219e3], abs=1e-6)
    assert (scene.truth.min(), scene.truth.max()) == pytest.approx((10.4, 35.3), abs=0.7)
    assert (np.flatnonzero(scene.changed.any(axis=1)) + 1).tolist() == [523, 524, 525, 526, 527]
    (points,) = scene.points()
    assert points.x.size == 200_000
    assert (points.y.min(), points.y.max()) == pytest.approx((6_218_110, 6_218_210), abs=0.01)
    assert np.var(points.z - true_heights(scene, points)) == pytest.approx(0.05, rel=0.02)


def test_the_long_strip_drifts_by_over_a_metre():
    (line,) = plan_flight(load_scenario("long-strip"), seed=0)
    assert np.ptp(line.height_error(np.linspace(0, 8000, 81))) > 1


def test_the_block_has_six_million_pulses_in_four_strips():
    assert [line.pulse_count for line in plan_flight(load_scenario("block"), seed=0)] == [1_500_000] * 4


def test_the_manual_s_example_is_a_valid_scenario(tmp_path):
    page = (REPOSITORY / "docs" / "simulation.md").read_text(encoding="utf-8")
    example = tmp_path / "example.yaml"
    example.write_text(page.split("```yaml")[1].split("```")[0], encoding="utf-8")
    assert next(simulate(load_scenario(example)).points()).x.size
