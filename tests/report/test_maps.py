import numpy as np
import pytest
from affine import Affine

from demassim.core.grid import Window
from demassim.io.raster.rasters import open_raster
from demassim.points.site import Site
from demassim.report.map_images import BLANK, OUTLINE
from demassim.report.maps import Maps
from demassim.report.update_maps import draw_maps
from demassim.update.merging import MergedTile
from tests.scenes import SOUTH, WEST, write_grid

LAYOUTS = {
    "north-up": (Affine.scale(1, -1), (200, 200), 0),
    "south-up": (Affine.scale(1, 1), (200, 200), 0),
    "east to west": (Affine.scale(-1, -1), (200, 200), 0),
    "oblong cells": (Affine.scale(1, -2), (100, 200), 0),
    "quarter turn": (Affine.rotation(90) @ Affine.scale(2, -1), (200, 100), 0),
    "rotated": (Affine.rotation(30) @ Affine.scale(1, -1), (200, 200), 30),
    "rotated far": (Affine.rotation(160) @ Affine.scale(1, 1), (200, 200), -20),
}


def site_of(folder, axes=LAYOUTS["north-up"][0], shape=(4, 4)):
    transform = Affine.translation(WEST, SOUTH) @ axes @ Affine.translation(-shape[1] / 2, -shape[0] / 2)
    with open_raster(write_grid(folder / "old.tif", np.ones(shape), transform=transform)) as model:
        return Site.of(model)


def tile_of(window, height):
    flat = np.zeros(window.shape)
    surveyed = np.ones(window.shape, bool)
    return MergedTile(window, flat, flat + 1, height, flat + 0.1, flat, np.sign(height), surveyed, ~surveyed)


def colours(image):
    return np.asarray(image.convert("RGB")).astype(int)


def is_colour(image, colour):
    return (colours(image) == list(bytes.fromhex(colour[1:]))).all(axis=2)


@pytest.mark.parametrize("tile_size", [97, 512])
def test_tiles_add_up_to_every_nth_cell_of_the_window(tmp_path, tile_size):
    whole, window = Window(-50, -70, 1700, 2200), Window(-13, 41, 1501, 2003)
    heights = np.random.default_rng(0).random(whole.shape, np.float32)
    maps = Maps(site_of(tmp_path), window)
    for tile in whole.tiles(tile_size):
        maps.add(tile_of(tile, heights[tile.within(whole)]))
    np.testing.assert_array_equal(maps.height, heights[window.within(whole)][::3, ::3])


def test_a_huge_window_makes_a_small_picture_and_a_strip_keeps_its_width(tmp_path):
    site = site_of(tmp_path)
    assert Maps(site, Window(0, 0, 700_000, 700_000)).height.shape == (700, 700)
    assert Maps(site, Window(0, 0, 500, 21_000)).height.shape == (50, 2100)


@pytest.mark.parametrize(("axes", "shape", "north"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_heap_shows_where_the_north_arrow_says_and_is_lit_from_the_north_west(tmp_path, axes, shape, north):
    site = site_of(tmp_path, axes, shape)
    x, y = site.grid.centres(site.grid.window)
    maps = Maps(site, site.grid.window)
    maps.add(tile_of(site.grid.window, np.maximum(10 - np.hypot(x - WEST - 20, y - SOUTH - 50) / 2, 0)))
    drawn = draw_maps(maps, [{"x": WEST + 20, "y": SOUTH + 50}])

    def on_page(east, northward):
        sine, cosine = np.sin(np.radians(north)), np.cos(np.radians(north))
        return 0.5 + (east * cosine + northward * sine) / 200, 0.5 + (east * sine - northward * cosine) / 200

    def shade(*position):
        return drawn.after.getpixel(tuple((np.array(on_page(*position)) * drawn.after.size).astype(int).tolist()))

    assert drawn.frame.north == pytest.approx(north, abs=0.1)
    assert drawn.frame.size == pytest.approx((200, 200), rel=0.01)
    assert drawn.markers[0] == pytest.approx(on_page(20, 50), abs=0.005)
    rows, columns = np.nonzero(is_colour(drawn.change, OUTLINE))
    assert np.divide([columns.mean(), rows.mean()], drawn.change.size) == pytest.approx(on_page(20, 50), abs=0.01)
    assert shade(13, 57) > shade(-50, -50) > shade(27, 43)
    assert shade(27, 57) == pytest.approx(shade(13, 43), abs=12)


def test_cut_is_red_fill_is_blue_and_ground_without_a_tile_is_blank(tmp_path):
    maps = Maps(site_of(tmp_path), Window(0, 0, 10, 30))
    maps.add(tile_of(Window(0, 0, 10, 20), np.repeat([[-2.0, 2.0]], 10, 0).repeat(10, 1)))
    change = draw_maps(maps, []).change
    cut, fill = colours(change)[150, [150, 450]]
    assert cut[0] > 2 * cut[2] and fill[2] > 2 * fill[0]
    assert is_colour(change, BLANK)[:, 610:].all()


@pytest.mark.filterwarnings("error")
def test_a_single_void_cell_can_be_drawn(tmp_path):
    assert is_colour(draw_maps(Maps(site_of(tmp_path), Window(0, 0, 1, 1)), []).sigma, BLANK).all()
