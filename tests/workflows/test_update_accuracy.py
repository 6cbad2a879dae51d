import numpy as np
import pytest

import demassim
from tests.held_out import rmse_over_tin
from tests.scenes import read, rms, trial


@pytest.mark.slow
def test_the_corridor_beats_a_tin_and_knows_its_error(tmp_path):
    run = trial(tmp_path, "corridor")
    tin = run.tin_error()
    strip = np.isfinite(tin)
    road = strip & run.scene.changed
    assert rms(run.error[strip]) <= 0.70 * rms(tin[strip])
    assert rms(run.error[road]) <= 1.05 * rms(tin[road])
    within = np.abs(run.error) <= 1.96 * run.sigma
    assert 0.92 <= within[strip].mean() <= 0.99
    assert 0.92 <= within[~strip].mean() <= 0.98
    assert run.report["points"]["noise_m"] == pytest.approx(np.sqrt(0.05), rel=0.08)
    assert run.report["cells"]["old_sigma_m"] == pytest.approx(0.15, rel=0.15)


@pytest.mark.slow
def test_real_clouds_beat_a_tin_at_held_out_points(data, tmp_path):
    clouds = ["pairs/ign/lidar.laz", "clouds/westport_forest.laz", "pairs/fortbragg/points_2004.laz"]
    ratios = [rmse_over_tin([data / cloud], tmp_path) for cloud in clouds]
    assert np.mean(ratios) <= 0.95
    assert max(ratios) <= 1


@pytest.mark.parametrize(
    ("old", "new", "offset"),
    [
        ("ign/model_5m.tif", "ign/lidar.laz", 0.038),
        ("fortbragg/elevation_2016.tif", "fortbragg/points_2004.laz", -0.113),
        ("fortbragg/elevation_2004.tif", "fortbragg/elevation_2016.tif", 0.112),
    ],
)
@pytest.mark.slow
def test_real_pairs_need_no_options(data, tmp_path, old, new, offset):
    result = demassim.update_model(data / "pairs" / old, data / "pairs" / new, tmp_path / "out.tif")
    assert result.report["drift"]["offset_m"] == pytest.approx(offset, abs=0.02)
    # An offset no larger than the scatter may be the fault of either, so it is no change, and sigma covers both levels.
    sigma = np.nanmedian(read(result.sigma))
    assert abs(offset) / 1.96 < sigma < 0.15
    assert np.nanmean(read(result.change, 2) != 0) < 0.1
