"""Sparse shots with the lines of tops and toes, as a site surveyor takes them."""

from pathlib import Path

import numpy as np
import pytest
import shapely

import demassim
from benchmarks.jobs.deliveries import write_table
from benchmarks.jobs.plain import survey_points
from tests.scenes import SOUTH, UTM, WEST, centres, read, rms, tin_grid, write_features, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
EAST, NORTH = centres(200, 200, 0.5)


def from_middle(x, y):
    return np.maximum(np.abs(x - 50.1), np.abs(y - 50.1))


def site(height, top, toe):
    """A square pad, or a pit, on a slope. Its face is exactly the plane between its two lines."""
    return lambda x, y: 100 + 0.01 * x + height * np.clip((toe - from_middle(x, y)) / max(toe - top, 1e-9), 0, 1)


def surveyed(height, top, toe, seed, with_heights=True, shot_lines=True):
    random, ground = np.random.default_rng(seed), site(height, top, toe)
    spots = np.mgrid[2:100:8, 2:100:8].reshape(2, -1).T + random.uniform(-1, 1, (169, 2))
    spots = spots[(from_middle(*spots.T) < top - 1) | (from_middle(*spots.T) > toe + 1)]
    lines = []
    for half, rise in ((top, height), (toe, 0)):
        ring = shapely.get_coordinates(shapely.segmentize(shapely.box(-half, -half, half, half), 10)) + 50.1
        lines.append(np.c_[ring, 100 + 0.01 * ring[:, 0] + rise].round(3))
    shots = np.vstack(
        [np.c_[spots, random.normal(ground(*spots.T), 0.015)], *[line[:-1] for line in lines if shot_lines]]
    )
    shapes = [shapely.linestrings((line + np.array([WEST, SOUTH, 0]))[:, : 2 + with_heights]) for line in lines]
    table = write_table(Path("topo.csv"), shots[:, 0] + WEST, shots[:, 1] + SOUTH, shots[:, 2])
    return table, {"breaklines": write_features("lines.gpkg", shapes), "crs": UTM, "no_report": True}


def run(command, table, options):
    old = write_grid("old.tif", np.random.default_rng(9).normal(100 + 0.01 * EAST, 0.03), 0.5)
    if command == "grid":
        return demassim.grid_survey(table, "out.tif", like=old, **options)
    return demassim.update_model(old, table, "out.tif", **options)


@pytest.mark.parametrize("command", ["grid", "update"])
@pytest.mark.parametrize(
    ("height", "top", "toe", "drawn"),
    [(-6, 20, 29, {}), (2, 15, 18, {"with_heights": False}), (1, 22, 23, {"shot_lines": False})],
    ids=["pit", "lines without heights", "lines without shots"],
)
def test_a_face_is_the_plane_between_its_lines(command, height, top, toe, drawn):
    table, options = surveyed(height, top, toe, abs(height), **drawn)
    result = run(command, table, options)
    x, y, z = survey_points(surveyed(height, top, toe, abs(height))[0])
    tin = tin_grid(2 * (x - WEST), 200 - 2 * (y - SOUTH), z, EAST.shape) - site(height, top, toe)(EAST, NORTH)
    error, inside = read(result.height) - site(height, top, toe)(EAST, NORTH), from_middle(EAST, NORTH)
    face = (inside > top) & (inside < toe)
    assert rms(error[face]) < rms(tin[face]) + 0.01 and rms(error[~face & (inside < 45)]) < 0.02
    volume = height * 4 * (top**2 + top * toe + toe**2) / 3
    assert abs(error[inside < 45].sum() / 4) < 0.01 * abs(volume)
    assert np.mean((np.abs(error) < 1.96 * read(result.sigma))[inside < 45]) > 0.9


@pytest.mark.parametrize("command", ["grid", "update"])
@pytest.mark.parametrize("thickness", [0.05, 0.001, 0])
def test_two_lines_close_together_make_a_wall(command, thickness):
    result = run(command, *surveyed(3, 20, 20 + thickness, 0, shot_lines=False))
    error = read(result.height) - site(3, 20, 20 + thickness)(EAST, NORTH)
    assert np.abs(error[from_middle(EAST, NORTH) < 45]).max() < 0.15
