import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS

import demassim
from benchmarks.thinning import errors_after_thinning
from demassim.io.raster.rasters import open_raster
from tests.raster_forms import US_FOOT, ground_positions, north_up, save
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def plane(east, north):
    return 100 + 0.3 * east - 0.2 * north


@pytest.mark.parametrize("res", [0.25, 0.7, 1, 1.1, 2, 2.5, 20])
def test_a_plane_stays_where_it_is_at_any_cell_size(res):
    output = demassim.resample_model(write_grid("dem.tif", plane(*centres(140, 140))), "out.tif", res=res).output
    with rasterio.open(output) as out:
        assert out.transform.almost_equals(Affine(res, 0, WEST, 0, -res, SOUTH + 140))
        np.testing.assert_allclose(out.read(1), plane(*ground_positions(out.transform, out.shape)), atol=1e-4)


def test_coarser_cells_are_means_not_aliases():
    heights = np.random.default_rng(0).normal(size=(1260, 1260))
    heights[:3, :2] = heights[0, 3] = np.nan
    result = demassim.resample_model(write_grid("dem.tif", heights, dtype="float64"), "out.tif", res=3)
    expected = np.nanmean(heights.reshape(420, 3, 420, 3), axis=(1, 3))
    expected[0, 0] = np.nan
    np.testing.assert_allclose(read(result.output), expected, atol=1e-7)
    assert (result.averaged, result.void_cells) == (True, 1)
    assert read(demassim.resample_model("dem.tif", "one.tif", res=1260).output) == pytest.approx(np.nanmean(heights))


def test_tiles_leave_no_trace():
    heights = np.random.default_rng(0).normal(size=(40, 1100)).astype("f4")
    heights[10:20, 505:520] = np.nan
    out = read(demassim.resample_model(write_grid("dem.tif", heights), "out.tif", res=0.5).output)
    whole = demassim.Surface(heights).on_lattice(np.arange(0.25, 1100, 0.5), np.arange(0.25, 40, 0.5))
    np.testing.assert_allclose(out, whole, atol=1e-5)


@pytest.mark.parametrize("form", ["south-up", "rotated", "oblong", "degrees", "feet", "point", "folder"])
def test_like_takes_any_grid_in_either_direction(tmp_path, form):
    other, plain = save(form, tmp_path / "form", hills, 40, margin=30), write_grid("dem.tif", hills(*centres(100, 100)))
    for source, like in ((plain, other), (other, plain)):
        out = open_raster(demassim.resample_model(source, "out.tif", like=like, overwrite=True).output)
        heights = out.read(out.grid.window)
        assert out.grid.transform.almost_equals(open_raster(like).grid.transform, 1e-9)
        assert 1500 < np.isfinite(heights).sum() < 3300
        assert np.nanmax(np.abs(heights - hills(*ground_positions(out.grid.transform, heights.shape, out.crs)))) < 0.001


def test_heights_keep_their_unit_and_datum_in_another_crs():
    write_grid("dem.tif", np.full((50, 50), 100.0), crs=UTM + "+6360")
    write_grid("like.tif", np.zeros((9, 9)), transform=Affine(2e-5, 0, 9.0001, 0, -2e-5, 54.1484), crs="EPSG:4258+5799")
    result = demassim.resample_model("dem.tif", "out.tif", like="like.tif")
    out = open_raster(result.output)
    assert out.crs == CRS("EPSG:4258+6360")
    assert out.read(out.grid.window) == pytest.approx(100 * US_FOOT)
    assert "not converted" in result.warnings[0]


def test_auto_prefers_a_high_order_on_hills_and_not_on_walls():
    east, north = centres(120, 120)
    smooth = demassim.resample_model(write_grid("a.tif", hills(east, north)), "a2.tif", res=0.5, method="auto")
    walls = np.random.default_rng(0).normal(size=(10, 10)).repeat(12, 0).repeat(12, 1)
    assert smooth.method in ("bspline", "biquintic", "cubic")
    assert demassim.resample_model(write_grid("b.tif", walls), "b2.tif", res=0.5, method="auto").method == "nearest"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either --res"),
        ({"res": 1, "like": "dem.tif"}, "either --res"),
        ({"res": 0.00003}, "in metres"),
        ({"res": float("nan")}, "above zero"),
        ({"res": 1, "method": "lanczos"}, "bspline"),
        ({"like": "far.tif"}, "overlaps"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(tmp_path, options, message):
    write_grid("dem.tif", hills(*centres(20, 20)))
    write_grid("far.tif", np.zeros((5, 5)), transform=north_up(5, 900.5))
    with pytest.raises(demassim.DemassimError, match=message):
        demassim.resample_model("dem.tif", "out.tif", **options)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_the_default_beats_gdals_best_on_thinned_real_models(data):
    found = [errors_after_thinning(dem, ["bspline"]) for dem in sorted((data / "dems").iterdir())]
    ratios = [each["bspline"] / min(value for name, value in each.items() if "GDAL" in name) for each in found]
    assert np.mean(ratios) < 1


def test_a_small_model_under_a_wide_grid_is_sampled_only_where_it_lies():
    dem = write_grid("small.tif", np.full((200, 200), 7.0))
    wide = write_grid("wide.tif", np.zeros((1000, 1000)), 100)
    assert demassim.resample_model(dem, "out.tif", like=wide).void_cells == 1000 * 1000 - 4
    world = write_grid("world.tif", np.zeros((180, 360)), transform=Affine(1, 0, -180, 0, -1, 90), crs="EPSG:4326")
    with pytest.raises(demassim.InputError, match="half a cell"):
        demassim.resample_model(dem, "none.tif", like=world)
