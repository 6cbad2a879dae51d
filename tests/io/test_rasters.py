import pickle
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from affine import Affine
from pyproj import CRS, Geod, Transformer

from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.rasters import open_raster

US_FOOT = 1200 / 3937
CORNER = Affine.translation(500_000, 6_000_000)


def whole(path, **options):
    with open_raster(path, **options) as raster:
        return raster.read(raster.grid.window), raster


def plane(x, y):
    return 50 + 0.2 * (x - 500_000) - 0.1 * (y - 6_000_000)


def plane_on(transform, shape):
    rows, columns = np.indices(shape) + 0.5
    return plane(*(transform @ (columns, rows)))


@pytest.mark.parametrize("nodata", [np.nan, -9999, -999999, -3.4e38])
def test_declared_voids_are_nan_and_low_ground_is_valid(make_raster, nodata):
    values, raster = whole(make_raster(np.float32([[0, -5, nodata]]), nodata=nodata))
    np.testing.assert_array_equal(values, [[0, -5, np.nan]])
    assert raster.warnings == []


def test_a_mask_band_and_nodata_both_count(make_raster):
    values, _ = whole(make_raster(np.float32([[1, 2, 3]]), nodata=3, mask=np.array([[False, True, True]])))
    np.testing.assert_array_equal(values, [[np.nan, 2, np.nan]])


@pytest.mark.parametrize("marker", [-9999, -10000, -32768, 9999, -3.4e38])
def test_undeclared_voids_are_found_with_one_warning(make_raster, marker):
    values, raster = whole(make_raster(np.float32([[4, marker, marker, marker]])))
    raster.read(Window(0, 1, 1, 2))
    np.testing.assert_array_equal(values, [[4, np.nan, np.nan, np.nan]])
    assert len(raster.warnings) == 1 and "dem.tif" in raster.warnings[0]


def test_a_trench_may_pass_through_minus_9999(make_raster):
    depths = np.int16([[-9900, -9960, -9999, -10040, -10100]])
    values, raster = whole(make_raster(depths))
    np.testing.assert_array_equal(values, depths)
    assert raster.read(Window(0, 2, 1, 1)) == -9999
    assert raster.warnings == []


def test_a_void_in_deep_water_is_still_a_void(make_raster):
    assert np.isnan(whole(make_raster(np.int16([[-9700, -9999, -9800]])))[0][0, 1])


def test_a_summit_of_9999_feet_is_a_height(make_raster):
    assert whole(make_raster(np.int16([[9900, 9999]]), units="ft"))[0][0, 1] == pytest.approx(3047.6952)


def test_integers_are_masked_and_then_scaled(make_raster):
    values, raster = whole(make_raster(np.int16([[25, -1, -32768]]), nodata=-1, scales=0.1, offsets=100))
    np.testing.assert_allclose(values, [[102.5, np.nan, np.nan]])
    assert raster.output_dtype == np.float32


def test_a_mask_is_read_as_it_is(make_raster):
    values, raster = whole(make_raster(np.int16([[1, -9999]]), crs="EPSG:2264"), heights=False)
    assert values.tolist() == [[1, -9999]] and raster.warnings == []


@pytest.mark.parametrize(
    ("header", "override", "metres", "warned"),
    [
        ({"crs": "EPSG:32119+6360"}, None, US_FOOT, False),
        ({"crs": "EPSG:2264+5703"}, None, 1, False),
        ({"crs": "EPSG:32119+6360", "geotiff_version": "1.0"}, None, US_FOOT, False),
        ({"units": "ft"}, None, 0.3048, False),
        ({"crs": "EPSG:32119+5703", "units": "ft"}, None, 0.3048, True),
        ({"crs": "EPSG:2264"}, None, US_FOOT, True),
        ({"crs": "EPSG:2264"}, "m", 1, False),
    ],
)
def test_heights_become_metres(make_raster, header, override, metres, warned):
    values, raster = whole(make_raster(np.float32([[1000]]), **header), z_unit=override)
    assert values[0, 0] == pytest.approx(1000 * metres, abs=1e-9)
    assert raster.read_stored(raster.grid.window) == 1000
    assert bool(raster.warnings) == warned


@pytest.mark.parametrize("layout", [{}, {"bigtiff": "YES"}, {"endianness": "BIG"}])
def test_a_unit_key_overrides_a_metric_vertical_crs(make_raster, layout):
    path = make_raster(np.float32([[1000]]), crs="EPSG:32119+5703", geotiff_version="1.0", **layout)
    entry = ">4H" if "endianness" in layout else "<4H"
    metres, feet = (struct.pack(entry, 4099, 0, 1, unit) for unit in (9001, 9003))
    assert metres in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(metres, feet))
    values, raster = whole(path)
    assert values[0, 0] == pytest.approx(1000 * US_FOOT)
    assert raster.crs.axis_info[2].unit_name == "US survey foot" and raster.warnings == []
    copy = path.with_name("copy.tif")
    with RasterWriter(copy, raster.grid, raster.crs, dtype="float32", nodata=None) as writer:
        writer.write(raster.grid.window, raster.read_stored(raster.grid.window))
    copied, reopened = whole(copy)
    assert copied == values and "1988" in reopened.crs.sub_crs_list[1].datum.name


def test_windows_may_overhang(make_raster):
    raster = open_raster(make_raster(np.float32([[1, 2]])))
    np.testing.assert_array_equal(raster.read(Window(-1, 1, 2, 2)), [[np.nan, np.nan], [2, np.nan]])
    assert np.isnan(raster.read(Window(9, 9, 2, 3))).all()
    assert raster.read(Window(0, 0, 0, 0)).shape == (0, 0)


@pytest.mark.parametrize("registration", ["Area", "Point"])
@pytest.mark.parametrize("cells", [Affine.scale(2, -2), Affine.scale(2, 3), Affine.rotation(30) @ Affine.scale(1, -2)])
def test_a_plane_is_sampled_exactly(make_raster, cells, registration):
    transform = CORNER @ cells
    path = make_raster(plane_on(transform, (8, 1100)), transform=transform, tags={"AREA_OR_POINT": registration})
    raster = open_raster(path)
    x, y = transform @ (np.linspace(0.5, 1099.5, 4000), np.linspace(0.5, 7.5, 4000))
    np.testing.assert_allclose(raster.sample(x, y, None), plane(x, y), atol=1e-6)
    degrees = Transformer.from_crs(25832, 4258, always_xy=True).transform(x, y)
    np.testing.assert_allclose(raster.sample(*degrees, CRS(4258)), plane(x, y), atol=1e-5)
    assert raster.tags["AREA_OR_POINT"] == registration


def test_voids_get_no_weight_and_outside_is_missing(make_raster):
    raster = open_raster(make_raster(np.int16([[10, -32768, -32768]]), nodata=-32768))
    heights = raster.sample(500_000 + np.array([0.9, 2.0, -0.1, np.nan, np.inf]), 5_999_999.5, None)
    np.testing.assert_allclose(heights, [10, np.nan, np.nan, np.nan, np.nan])


def test_longitudes_wrap(make_raster):
    raster = open_raster(make_raster(np.float32([[7]]), crs="EPSG:4326", transform=Affine(1, 0, 200, 0, -1, 20)))
    assert raster.sample([-159.5], [19.5], None) == 7


def test_another_grid_gets_the_same_values_however_it_is_cut(make_raster):
    raster = open_raster(make_raster(plane_on(CORNER @ Affine.scale(1, -1), (40, 40))))
    grid = Grid(CORNER @ Affine(0.7, 0, 3.3, 0, -0.7, -2.1), 30, 30)
    values = raster.read_onto(grid, raster.crs, grid.window)
    np.testing.assert_allclose(values, plane_on(grid.transform, (30, 30)), atol=1e-8)
    for tile in grid.window.tiles(7):
        np.testing.assert_array_equal(raster.read_onto(grid, raster.crs, tile), values[tile.within(grid.window)])


def test_aligned_and_nearest_reads_do_not_blend(make_raster):
    raster = open_raster(make_raster(np.float32([[1, 2, np.nan], [4, 5, 6]])))
    moved, finer = Grid(CORNER @ Affine(1, 0, 1, 0, -1, 0), 2, 2), Grid(CORNER @ Affine.scale(0.5, -2), 1, 4)
    np.testing.assert_array_equal(raster.read_onto(moved, None, moved.window), [[2, np.nan], [5, 6]])
    assert raster.read_onto(finer, None, finer.window, nearest=True).tolist() == [[4, 4, 5, 5]]


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (4326, Affine(0.001, 0, 10, 0, -0.001, 60)),
        (3857, Affine(10, 0, 1e6, 0, -10, 8.4e6)),
        (3413, Affine(10, 0, 1e5, 0, -10, 2e5) @ Affine.rotation(20)),
        (3035, Affine(10, 0, 1.5e6, 0, 10, 1e6)),
    ],
)
def test_ground_distances_and_areas_are_geodesic(make_raster, crs, transform):
    raster = open_raster(make_raster(np.zeros((50, 50)), crs=f"EPSG:{crs}", transform=transform))
    to_degrees, ellipsoid = Transformer.from_crs(crs, 4326, always_xy=True), Geod(ellps="WGS84")
    corners = [to_degrees.transform(*(transform @ at)) for at in [(40, 40), (41, 40), (41, 41), (40, 41)]]
    for step, corner in zip([(1, 0), (1, 1), (0, 1)], corners[1:], strict=True):
        distance = ellipsoid.inv(*corners[0], *corner)[2]
        assert np.linalg.norm(raster.ground_matrix(40.5, 40.5) @ step) == pytest.approx(distance, rel=1e-4)
    area = abs(ellipsoid.polygon_area_perimeter(*zip(*corners, strict=True))[0])
    assert np.broadcast_to(raster.cell_areas(Window(30, 35, 15, 9)), (15, 9))[10, 5] == pytest.approx(area, 1e-4)


def test_a_national_grid_has_a_scale_of_one(make_raster):
    raster = open_raster(make_raster(np.zeros((2, 2)), crs="EPSG:2264", transform=Affine(3, 0, 2e6, 0, 3, 7e5)))
    np.testing.assert_allclose(raster.ground_matrix(0, 0), 3 * US_FOOT * np.eye(2), rtol=1e-12)
    assert raster.cell_areas(raster.grid.window) == pytest.approx(9 * US_FOOT**2)


def test_a_pickled_raster_serves_many_threads(make_raster):
    heights = np.random.default_rng(0).random((200, 200))
    _, opened = whole(make_raster(heights, compress="deflate"))
    with pickle.loads(pickle.dumps(opened)) as raster, ThreadPoolExecutor(4) as pool:
        tiles = list(raster.grid.window.tiles(20))
        for tile, values in zip(tiles, pool.map(raster.read, tiles), strict=True):
            np.testing.assert_array_equal(values, heights[tile.within(raster.grid.window)])


def test_what_is_no_model_is_refused_with_its_cause(make_raster, make_cloud, tmp_path, capfd):
    (tmp_path / "notes.tif").write_text("not a raster")
    cut = make_raster(np.ones((100, 100)), "cut.tif")
    cut.write_bytes(cut.read_bytes()[:20_000])
    causes = {
        tmp_path / "missing.tif": "no such file",
        tmp_path / "notes.tif": "cannot be opened",
        cut: "cut short",
        make_cloud(): "point cloud",
        make_raster(np.zeros((3, 2, 2), np.uint8), "photo.tif"): "colour image",
        make_raster(np.zeros((2, 2)), "bare.tif", crs=None, transform=None): "no georeferencing",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=f"{path.name}.*{cause}"):
            whole(path)
    assert capfd.readouterr().err == ""
