import numpy as np
import pytest

from demassim import estimate_drift
from demassim.points.flight_lines import find_parts
from demassim.points.store import Points
from tests.scenes import rms, scatter, trial


def test_knudsens_draping_experiment_ends_at_or_below_his_figure():
    errors = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        old = random.normal(0, np.sqrt(0.5), 1001)
        new = random.normal(0, np.sqrt(0.05), 1001) + np.abs(random.normal(0, 0.01, 1001)).cumsum()
        errors.append(rms(new - estimate_drift(100.0 * np.arange(1001), 0, new - old)))
    assert np.mean(errors) <= 0.24


@pytest.mark.slow
def test_a_long_strip_loses_its_drift_and_keeps_real_change(tmp_path):
    run = trial(tmp_path, "long-strip")
    assert run.report["drift"]["max_removed_m"] > 1
    strip = run.error[19:81]
    assert rms(strip) <= 0.06
    assert max(rms(strip[:, :125]), rms(strip[:, -125:])) <= 0.08
    assert abs(run.error[run.scene.changed].mean()) <= 0.04
    assert any("--drift off" in warning for warning in run.report["warnings"])


@pytest.mark.parametrize("time", ["true", "constant", "shuffled", "some zero"])
def test_any_gps_time_will_do(time):
    along, across, noise = scatter(3000, 60, 0.3)
    drift = 0.3 * np.sin(along / 400) + along / 4000
    seconds = {
        "true": along / 60,
        "constant": 0 * along,
        "shuffled": np.random.default_rng(1).permutation(along / 60),
        "some zero": np.where(noise > 2, 0, 3e8 + along / 60),
    }[time]
    found = estimate_drift(
        0.8 * along - 0.6 * across, 0.6 * along + 0.8 * across, drift + 0.1 * noise[::-1], time=seconds
    )
    assert rms(found - drift) < 0.015


def test_time_follows_a_line_round_a_bend():
    along, across, noise = scatter(4000, 60, 0.3)
    angle, radius, drift = along / 1000, 1000 + across, along / 4000
    found = estimate_drift(radius * np.cos(angle), radius * np.sin(angle), drift + 0.1 * noise, time=along / 60)
    assert rms(found - drift) < 0.015


def test_change_across_the_whole_width_is_bridged():
    along, across, noise = scatter(6000, 80, 0.2)
    drift, change = along / 5000 + 0.2 * np.sin(along / 700), 1.5 * (np.abs(along - 3000) < 300)
    assert rms(estimate_drift(along, across, drift + change + 0.15 * noise) - drift) < 0.02


def test_low_change_across_the_whole_width_is_told_from_wavy_drift_by_its_ends():
    along, across, noise = scatter(6000, 80, 0.2)
    drift, change = 0.4 * np.sin(along / 400), 0.7 * (np.abs(along - 2700) < 300)
    missed = estimate_drift(along, across, drift + change + 0.3 * noise) - drift
    assert abs(missed[change > 0].mean()) < 0.12


def test_noise_alone_is_not_draped():
    along, across, noise = scatter(1000, 100, 0.5)
    assert not estimate_drift(along, across, 0.2 * noise).any()


def test_lines_are_told_apart_by_source_id_or_by_a_gap_in_time():
    time = np.r_[np.linspace(0, 20, 5000), np.linspace(100, 120, 5000), np.linspace(0, 20, 5000)]
    source = np.repeat(np.array([4, 4, 9], "u2"), 5000)
    points = Points(time, time, time, time, time, source, 0 * source)
    assert (
        find_parts(points, np.zeros(1, bool), np.zeros(1, int)).numbers(points).tolist()
        == np.repeat([0, 1, 2], 5000).tolist()
    )
