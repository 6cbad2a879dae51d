from contextlib import ExitStack

import numpy as np
import pytest
import rasterio
from scipy import ndimage

from demassim.assimilate.alignment import estimate_alignment
from demassim.io.raster.rasters import open_raster
from demassim.points.site import Site
from demassim.points.store import Points
from tests.scenes import SOUTH, WEST, centres, read, rms, write_grid

SIDE, MIDDLE = 360, 180 + 180j


def rolling(seed, relief=1.0):
    """Heights at east + i north."""
    lengths = np.array([310, 190, 120, 75, 47, 29, 18])
    angles, phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, lengths.size))

    def ground(places):
        along = (places[..., None] * np.exp(1j * angles)).real
        return 100 + relief * np.sin(2 * np.pi * along / lengths + phases) @ lengths / 130

    return ground


def as_points(site, x, y, z, file=0):
    unknown, zeros = np.full(z.size, np.nan), np.zeros(z.size, np.uint16)
    return Points(*site.from_world(x, y), z, unknown, unknown, zeros, (zeros + file).astype(np.uint16))


@pytest.fixture
def site_on(tmp_path):
    """An old model that is good to 0.05 m, half of it in errors some 30 m wide."""
    with ExitStack() as stack:

        def opened(ground, seed):
            east, north = centres(SIDE, SIDE)
            fine, broad = np.random.default_rng(seed).normal(size=(2, SIDE, SIDE))
            broad = ndimage.gaussian_filter(broad, 8)
            old = ground(east + 1j * north) + 0.035 * (fine + broad / broad.std())
            return Site.of(stack.enter_context(open_raster(write_grid(tmp_path / "old.tif", old))))

        yield opened


def flight(site, ground, seed, shift=0j, turn=0.0, scale=1.0):
    """A domed and tilted 300 m grid with heaps, and where its cells truly lie in the site's frame."""
    east, north = centres(300, 300)
    stated = (east + 1j * north).ravel() + 30 + 30j
    true = MIDDLE + (stated - MIDDLE - shift) / (scale * np.exp(1j * np.radians(turn)))
    heaps = sum(np.maximum(4 - 0.25 * np.abs(true - top), 0) for top in (100 + 120j, 250 + 90j, 200 + 260j))
    warp = 0.5 * (1 - np.abs(stated - MIDDLE) ** 2 / 150**2) + 0.001 * stated.real
    z = ground(true) + heaps + warp + np.random.default_rng(seed + 100).normal(0, 0.03, true.size)
    points = as_points(site, stated.real + WEST, stated.imag + SOUTH, z)
    return points, np.array(site.from_world(true.real + WEST, true.imag + SOUTH))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_a_domed_grid_is_shifted_turned_and_scaled_back(site_on, seed):
    site = site_on(ground := rolling(seed), seed)
    points, true = flight(site, ground, seed, 1.2 - 0.9j, 0.3, 1.001)
    alignment = estimate_alignment(points, site, 1.0, thorough=True, similarity=True)
    found = alignment.describe(site, True)
    assert abs(found["turn_deg"] - 0.3) < 4 * found["turn_sigma_deg"] < 0.04
    assert abs(found["scale"] - 1.001) < 4 * found["scale_sigma"] < 0.0007
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx((1.2, -0.9), abs=0.05)
    x, y = alignment.moved(points.x, points.y)
    assert rms(ground(x + 1j * (SIDE - y)) - ground(true[0] + 1j * (SIDE - true[1]))) < 0.01
    assert alignment.reach(points.x, points.y) == pytest.approx(np.hypot(*true - points[:2]).max(), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("turn", [0, -0.2])
@pytest.mark.slow
def test_a_dome_is_not_taken_for_a_turn_or_a_scale(site_on, seed, turn):
    site = site_on(ground := rolling(seed), seed)
    alignment = estimate_alignment(flight(site, ground, seed, turn=turn)[0], site, 1.0, thorough=True, similarity=True)
    found = alignment.describe(site, True)
    assert found["turn_deg"] == pytest.approx(turn, rel=0.1)
    assert found["scale"] == 1
    assert not alignment.is_clear(site)


@pytest.mark.slow
def test_on_flat_ground_nothing_is_moved(site_on):
    site = site_on(ground := rolling(0, relief=0), 0)
    points = flight(site, ground, 0, 1.5, 0.3)[0]
    alignment = estimate_alignment(points, site, 1.0, thorough=True, similarity=True)
    assert "too flat" in alignment.declined
    assert np.array_equal(alignment.moved(points.x, points.y), points[:2])
    assert alignment.reach(points.x, points.y) == 0


def test_files_that_differ_in_level_are_not_shifted(site_on):
    site = site_on(ground := rolling(1), 1)
    east, north = np.random.default_rng(0).uniform(30, 330, (2, 40_000))
    places = east + 1j * north
    faces_west = ground(places + 1) > ground(places)
    points = as_points(site, east + WEST, north + SOUTH, ground(places) + 0.4 * faces_west, faces_west)
    assert np.hypot(*estimate_alignment(points, site, 1.5, thorough=False).shift) < 0.15


@pytest.mark.parametrize("thorough", [False, True])
def test_chillans_two_maps_lie_some_40_m_apart(data, thorough):
    with open_raster(data / "pairs/chillan/IGM_1954.tif") as model:
        site, later = Site.of(model), data / "pairs/chillan/LasTermas_2024.tif"
        z = read(later)
        rows, columns = np.nonzero(np.isfinite(z))
        with rasterio.open(later) as grid:
            points = as_points(site, *grid.transform @ (columns + 0.5, rows + 0.5), z[rows, columns])
        alignment = estimate_alignment(points, site, 30.0, thorough=thorough)
        before, after = (points.z - site.heights_at(*at) for at in (points[:2], alignment.moved(*points[:2])))
    assert 30 < np.hypot(*alignment.shift) < 50
    assert np.nanstd(after) < 0.9 * np.nanstd(before)
