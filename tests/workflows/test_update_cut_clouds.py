"""A cloud that was cut into tiles gives the heights of the uncut one."""

import numpy as np
import pytest

import demassim
from tests.scenes import centres, hills, read, scatter, write_grid, write_points

SIDE = 300


def flown(x, y, noise):
    """Three lines with drifts of their own. Woods in the north-east thin the ground points, and roughen them."""
    line = np.clip((x + 12 * noise[::-1]) // 100, 0, 2).astype(int)
    woods = (x > 190) & (y > 160)
    errors = 0.1 * (line - 1) + 0.05 * np.sin(y / 90 + line) + np.where(woods, 0.09, 0.03) * noise
    return errors, {"point_source_id": line + 1, "gps_time": 500 * line + y / 50}, ~woods | (np.arange(x.size) % 6 == 0)


def domed(x, y, noise):
    return 0.2 + 0.6 * (np.square(x / SIDE - 0.5) + np.square(y / SIDE - 0.5)) + 0.03 * noise, {}, np.isfinite(x)


def untimed_lidar(x, y, noise):
    returns = np.where(x > 200, 2, 1)
    return 0.1 + x / 3000 + 0.03 * noise, {"return_number": returns, "number_of_returns": returns}, np.isfinite(x)


def updated(folder, name, x, y, errors, fields, members, **options):
    z = hills(x, y) + errors
    files = [
        write_points(folder / f"{name}{n:02}.laz", x[own], y[own], z[own], **{k: v[own] for k, v in fields.items()})
        for n, own in enumerate(members)
    ]
    return demassim.update_model(folder / "old.tif", files, folder / f"{name}.tif", no_report=True, **options)


def write_old(folder, seed):
    east, north = centres(SIDE, SIDE)
    waves = 0.03 * np.sin(east / 31 + seed) * np.sin(north / 27)
    write_grid(folder / "old.tif", hills(east, north) + waves + np.random.default_rng(seed).normal(0, 0.1, east.shape))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("survey", "options"),
    [(flown, {}), (domed, {}), (domed, {"align": True}), (untimed_lidar, {})],
)
@pytest.mark.slow
def test_tiles_give_the_heights_of_the_uncut_cloud(tmp_path, survey, options, seed):
    """The last column of tiles is a sliver, as long and thin as a flight line."""
    write_old(tmp_path, seed)
    x, y, noise = scatter(SIDE, SIDE, 3, seed)
    errors, fields, kept = survey(x, y, noise)
    tiles = [kept & (x // 95 == column) & (y // 80 == row) for column, row in np.ndindex(4, 4)]
    whole = updated(tmp_path, "whole", x, y, errors, fields, [kept], **options)
    cut = updated(tmp_path, "cut", x, y, errors, fields, tiles, **options)
    assert cut.report["drift"]["strip_count"] == whole.report["drift"]["strip_count"]
    assert np.abs(read(cut.height) - read(whole.height)).max() < 0.001


def test_tiles_that_repeat_each_others_rims_share_one_dome(tmp_path):
    write_old(tmp_path, 0)
    x, y, noise = scatter(SIDE, SIDE)
    tiles = [(np.abs(x - east) < 85) & (np.abs(y - north) < 85) for east in (75, 225) for north in (75, 225)]
    assert updated(tmp_path, "cut", x, y, *domed(x, y, noise)[:2], tiles).report["drift"]["strip_count"] == 1


@pytest.mark.parametrize("step", [lambda y: 0.15, lambda y: 0.4 * (y / SIDE - 0.5)], ids=["offset", "twist"])
@pytest.mark.slow
def test_flights_that_meet_in_a_step_keep_warps_of_their_own(tmp_path, step):
    write_old(tmp_path, 0)
    x, y, noise = scatter(SIDE, SIDE)
    result = updated(tmp_path, "two", x, y, step(y) * (x > 150) + 0.03 * noise, {}, [x > 150, x <= 150])
    assert result.report["drift"]["strip_count"] == 2
