"""`--water`: polygons of standing water become level."""

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import demassim
from tests.scenes import SOUTH, UTM, WEST, centres, read, scatter, write_features, write_grid, write_points

EAST, NORTH = centres(100, 160)
REACH = np.hypot(EAST - 50, NORTH - 50)
LAKE = (REACH < 19.5) & (REACH > 5.5)


def ground(east, north):
    """A lake at 50 m with an island, in a bowl."""
    reach = np.hypot(east - 50, north - 50)
    return 50 + 0.1 * np.maximum(reach - 20, 0) + 0.3 * np.maximum(5 - reach, 0)


def disc(east, north, radius):
    return shapely.Point(WEST + east, SOUTH + north).buffer(radius)


OUTLINE = disc(50, 50, 20).difference(disc(50, 50, 5))


def update(folder, shapes, seed=0, *, water=False, crs=UTM, old=None, names=None, **options):
    east, north, noise = scatter(100, 100, 1.5, seed)
    wet = ground(east, north) == 50
    kept, z = ~wet | water, ground(east, north) + 0.02 * noise
    survey = write_points(folder / "a.las", east[kept], north[kept], z[kept], classification=np.where(wet, 9, 2)[kept])
    old = ground(EAST, NORTH) + np.random.default_rng(seed).normal(0, 0.1, EAST.shape) if old is None else old
    polygons = write_features(folder / "lakes.gpkg", shapes, crs, **{"name": names} if names else {})
    options = {"water": polygons, "no_report": True, "workers": 1, "overwrite": True} | options
    result = demassim.update_model(write_grid(folder / "old.tif", old), survey, folder / "out.tif", **options)
    return read(result.height), result


@pytest.mark.parametrize(
    ("seed", "z", "water", "source", "lowest", "highest"),
    [
        (0, 49.75, True, "polygon", 49.75, 49.75),
        (1, None, True, "points", 49.99, 50.01),
        (2, 0, True, "points", 49.99, 50.01),
        (3, None, False, "shore", 49.9, 50.0),
        (4, -9999, False, "shore", 49.9, 50.0),
    ],
)
@pytest.mark.slow
def test_a_lake_is_level_and_its_island_stays(tmp_path, seed, z, water, source, lowest, highest):
    height, result = update(tmp_path, [OUTLINE if z is None else shapely.force_3d(OUTLINE, z)], seed, water=water)
    (body,) = result.report["water"]["bodies"]
    assert lowest <= height[LAKE].min() == height[LAKE].max() <= highest
    assert (body["source"], body["level_m"]) == (source, pytest.approx(height[LAKE][0]))
    assert body["area_m2"] == pytest.approx(np.pi * (20**2 - 5**2), rel=0.02)
    assert np.abs(height - ground(EAST, NORTH))[REACH < 4].max() < 0.2
    assert result.report["change"]["areas"] == 0 and not result.report["warnings"]


def test_another_crs_with_heights_in_feet(tmp_path):
    to_degrees = Transformer.from_crs(UTM, "EPSG:4258", always_xy=True)
    outline = shapely.transform(OUTLINE, lambda xy: np.column_stack(to_degrees.transform(*xy.T)))
    height, _ = update(tmp_path, [shapely.force_3d(outline, 164)], crs="EPSG:4258+8228")
    assert height[LAKE] == pytest.approx(164 * 0.3048)


def test_parts_get_their_own_levels_even_beyond_the_survey(tmp_path):
    old = ground(EAST, NORTH)
    old[np.hypot(EAST - 140, NORTH - 20) < 9] = 57.0
    old[LAKE] = np.nan
    parts = shapely.MultiPolygon([OUTLINE, disc(130, 70, 4), disc(140, 20, 8), disc(900, 0, 5)])
    height, result = update(tmp_path, [parts], old=old, tile_size=48)
    assert np.ptp(height[LAKE]) == 0 and height[50, 40] == pytest.approx(50, abs=0.1)
    lowest_shore = 50 + 0.1 * (np.hypot(80, 20) - 4.5 - 20)
    assert height[28:32, 128:132] == pytest.approx(lowest_shore, abs=0.1)
    assert height[80, 140] == 57
    assert [body["source"] for body in result.report["water"]["bodies"]] == ["shore", "model", "shore"]


def test_overlapping_halves_are_one_lake_and_a_bow_tie_is_mended(tmp_path):
    halves = [OUTLINE.intersection(disc(east, 50, 1002)) for east in (-950, 1050)]
    bow_tie = shapely.Polygon(np.add([(110, 10), (130, 30), (130, 10), (110, 30)], (WEST, SOUTH)))
    height, result = update(tmp_path, [*halves, bow_tie])
    assert np.ptp(height[LAKE]) == np.ptp(height[78:82, 111:115]) == np.ptp(height[78:82, 125:129]) == 0
    assert len(result.report["water"]["bodies"]) == 3


def test_heights_that_cannot_all_be_right_are_questioned(tmp_path):
    height, result = update(
        tmp_path, [shapely.force_3d(disc(50, 38, 3), 53), shapely.force_3d(OUTLINE, 50)], water=True
    )
    assert (height[62, 50], height[38, 50]) == (53, 50)
    warnings = " ".join(result.report["warnings"])
    assert "overlap at different levels" in warnings and "has a height of 53.00 m" in warnings


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (disc(900, 0, 5), "none of its polygons"),
        (OUTLINE.exterior.interpolate(0), "no polygons"),
        (shapely.force_3d(OUTLINE, 164), "feet and metres"),
    ],
)
def test_a_useless_file_is_refused(tmp_path, shape, message):
    with pytest.raises(demassim.InputError, match=f"lakes.gpkg.*{message}"):
        update(tmp_path, [shape])


def test_the_levels_are_listed_and_a_name_stays_text(tmp_path):
    _, result = update(tmp_path, [shapely.force_3d(OUTLINE, 49.75)], names=["<b>Mill</b> pond"], no_report=False)
    assert "Level water: <b>Mill</b> pond at 49.75 m, from its own height." in result.summary()
    assert "<td>&lt;b&gt;Mill&lt;/b&gt; pond<td>49.75" in result.report_html.read_text()
