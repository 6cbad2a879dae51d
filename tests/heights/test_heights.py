"""Every kind of heights, through the one interface."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from pyproj import CRS, Transformer
from scipy.interpolate import LinearNDInterpolator

from demassim.core.grid import Grid, Window
from demassim.geostat.tin import Tin
from demassim.heights.clouds import CloudHeights
from demassim.heights.lattice import Lattice
from demassim.heights.surfaces import GridHeights, Level, TinHeights, in_metres
from demassim.io.raster.rasters import open_raster
from demassim.io.reference.frames import BareFrame
from demassim.io.reference.units import METRE
from demassim.io.survey.surveys import open_survey
from tests.scenes import write_grid

WEST, SOUTH = 500_000, 6_000_000
FRAME = BareFrame(Path("site"), Grid(Affine(2, 0, WEST, 0, -2, SOUTH + 40), 20, 20), CRS("EPSG:25832"), METRE)


def plane(x, y, rise):
    return 7 + rise * (0.6 * (x - WEST) + 0.8 * (y - SOUTH))


def scattered(seed, count, low=0, high=40):
    return np.random.default_rng(seed).uniform(low, high, (2, count)) + np.c_[[WEST, SOUTH]]


@pytest.mark.parametrize("kind", ["grid", "cloud", "tin", "level"])
def test_each_kind_gives_a_plane_at_positions_and_on_cells(tmp_path, kind):
    rise, (x, y) = 0 if kind == "level" else 0.25, scattered(0, 2000)
    z, centres = plane(x, y, rise), FRAME.grid.centres(FRAME.grid.window)
    with open_raster(write_grid(tmp_path / "a.tif", plane(*centres, rise), transform=FRAME.grid.transform)) as raster:
        heights = {
            "grid": lambda: GridHeights(raster),
            "cloud": lambda: CloudHeights(lambda: [np.array([x, y, z])], FRAME, 10.0, tmp_path),
            "tin": lambda: TinHeights(Tin.of(*in_metres(FRAME, x, y), z, 10.0), FRAME),
            "level": lambda: Level(7.0),
        }[kind]()
        places = scattered(1, 20, 8, 32)
        spots = heights.at(*places)
        assert spots.height == pytest.approx(plane(*places, rise), abs=1e-4)
        assert spots.slope == pytest.approx(np.degrees(np.arctan(rise)), abs=1e-3)
        assert spots.covered.all()
        assert np.isnan(heights.at(np.array([WEST - 30.0]), np.array([SOUTH + 5.0])).height[0]) == (kind != "level")

        lattice, window = Lattice.of(FRAME, 0.5), Window(6, 4, 20, 30)
        gridded = heights.on(lattice)
        assert gridded.window.intersection(window) == window
        assert gridded.read(window).height == pytest.approx(plane(*lattice.grid.centres(window), rise), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("squeeze", [1, 20], ids=["scattered", "in scan lines"])
def test_the_points_near_a_position_give_the_whole_clouds_tin(tmp_path, seed, squeeze):
    (x, y), z = scattered(seed, 12_800), np.random.default_rng(seed + 5).normal(size=12_800)
    y = np.round(y) + (y - np.round(y)) / squeeze
    places = scattered(seed + 9, 100, 3, 37)
    cloud = CloudHeights(lambda: np.array_split(np.array([x, y, z]), 3, axis=1), FRAME, 5.0, tmp_path)
    truth = LinearNDInterpolator(np.c_[x - WEST, y - SOUTH], z)(places[0] - WEST, places[1] - SOUTH)
    assert cloud.at(*places).height == pytest.approx(truth, abs=1e-9)


def test_points_at_one_place_count_as_their_mean():
    tin = Tin.of(np.array([0.0, 0, 4, 0]), np.array([0.0, 0, 0, 4]), np.array([1.0, 3, 2, 2]), 10.0)
    assert tin.heights_at(np.array([1.0]), np.array([1.0])) == pytest.approx([2])


def test_a_survey_opens_by_itself_and_is_placed_afterwards(tmp_path):
    longitude, latitude = Transformer.from_crs(25832, 4258, always_xy=True).transform(WEST + 10, SOUTH + 20)
    (tmp_path / "a.csv").write_text(f"lon,lat,z\n{longitude:.10f},{latitude:.10f},100\n")
    survey = pickle.loads(pickle.dumps(open_survey(tmp_path / "a.csv", crs="EPSG:4258", z_unit="ft")))
    (placed,), (own,) = survey.placed_in(FRAME).heights(), survey.heights()
    assert np.r_[placed.x, placed.y, placed.z] == pytest.approx([WEST + 10, SOUTH + 20, 30.48], abs=1e-3)
    assert np.r_[own.x, own.y] == pytest.approx([longitude, latitude])
