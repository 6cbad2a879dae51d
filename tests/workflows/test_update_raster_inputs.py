"""Rasters as people have them, from the input files to the updated model."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS, Geod

import demassim
from demassim.core.errors import InputError, OutputError
from demassim.io.raster.rasters import open_raster
from tests.raster_forms import US_FOOT, ground_positions, north_up, save, write_bag
from tests.scenes import SOUTH, WEST, centres, hills, read, scatter, write_grid, write_points

SIZE = 48
EAST, NORTH = centres(SIZE, SIZE)
FORMS = [
    *("plain", "point", "south-up", "rotated", "oblong", "degrees", "feet", "z-in-feet", "scaled"),
    *("ascii", "vrt", "netcdf", "bag", "zip", "folder"),
]
AS_SURVEYED = {"drift": "off", "policy": "replace"}


def plane(east, north):
    return 0.3 * east - 0.2 * north


def with_mound(east, north):
    return hills(east, north) + 0.8 * np.exp(-((east - 36) ** 2 + (north - 44) ** 2) / 50)


def raised_points(path, surface, rise, width=SIZE, **options):
    east, north, _ = scatter(width, SIZE)
    return write_points(path, east, north, surface(east, north) + rise, **options)


@pytest.fixture
def update(tmp_path):
    return lambda old, new, **options: demassim.update_model(
        old, new, **{"output": tmp_path / "out.tif", "no_report": True, "overwrite": True} | options
    )


def positions(path):
    with rasterio.open(path) as dataset:
        return ground_positions(dataset.transform, dataset.shape, dataset.crs.to_wkt())


@pytest.mark.parametrize("form", ["plain", "point", "south-up", "rotated", "oblong"])
@pytest.mark.slow
def test_points_on_a_tilted_plane_change_nothing(tmp_path, update, form):
    old = save(form, tmp_path / "old", plane, SIZE)
    east, north = positions(old)
    result = update(old, write_points(tmp_path / "new.las", east, north, plane(east, north)), **AS_SURVEYED)
    np.testing.assert_allclose(read(result.height), plane(east, north), atol=0.001)
    with rasterio.open(old) as before, rasterio.open(result.height) as after:
        assert after.transform.almost_equals(before.transform, 1e-8)
        assert after.tags()["AREA_OR_POINT"] == ("Point" if form == "point" else "Area")


@pytest.mark.parametrize(
    ("marker", "declared"),
    [
        *((marker, "nodata") for marker in (np.nan, -9999, -999999, -3.4e38)),
        (77, "mask"),
        *((marker, None) for marker in (-9999, -10000, -32768)),
    ],
)
@pytest.mark.slow
def test_voids_are_filled_under_the_survey_and_stay_voids_beyond_it(tmp_path, update, marker, declared):
    truth = plane(EAST, 45.75)  # from -9 m, through exactly 0, to 5 m
    truth[:, 30] = 0
    surveyed, beyond = np.s_[20:26, 6:12], np.s_[20:26, 40:44]
    stored = truth.copy()
    stored[surveyed] = stored[beyond] = marker
    old = write_grid(tmp_path / "old.tif", stored, nodata=marker if declared == "nodata" else None)
    if declared == "mask":
        with rasterio.open(old, "r+") as dataset:
            dataset.write_mask(stored != marker)
    result = update(old, raised_points(tmp_path / "new.las", lambda east, _: plane(east, 45.75), 0, width=24))
    truth[beyond] = np.nan
    np.testing.assert_allclose(read(result.height), truth, atol=0.005)
    assert result.report["cells"]["voids_filled"] == 36
    assert any("not declared as nodata" in warning for warning in result.report["warnings"]) == (declared is None)


def test_scaled_integers_are_masked_and_then_scaled(tmp_path, update):
    stored = np.round((hills(EAST, NORTH) - 20) * 100)
    stored[:4, -4:] = -32768
    old = write_grid(tmp_path / "old.tif", stored, dtype="int16", nodata=-32768)
    with rasterio.open(old, "r+") as dataset:
        dataset.scales, dataset.offsets = [0.01], [20]
    result = update(old, raised_points(tmp_path / "new.las", hills, 0, width=24))
    np.testing.assert_allclose(read(result.height), np.where(stored < 0, np.nan, hills(EAST, NORTH)), atol=0.02)
    with rasterio.open(result.height) as dataset:
        assert (dataset.scales, dataset.offsets) == ((1,), (0,))


def test_an_integer_model_gets_float_heights_without_terraces(tmp_path, update):
    old = write_grid(tmp_path / "old.tif", np.round(hills(EAST, NORTH)), dtype="int16")
    result = update(old, raised_points(tmp_path / "new.las", hills, 0.3), drift="off")
    assert np.quantile(np.abs(read(result.height) - hills(EAST, NORTH) - 0.3), 0.99) < 0.02


def test_a_compound_crs_is_whole_in_every_raster(tmp_path, update):
    crs = "EPSG:25832+7837"
    old = write_grid(tmp_path / "old.tif", hills(EAST, NORTH), crs=crs)
    result = update(old, raised_points(tmp_path / "new.las", hills, 0, crs=crs))
    for path in (result.height, result.sigma, result.change):
        with rasterio.open(path) as dataset:
            assert [part.to_epsg() for part in CRS(dataset.crs.to_wkt()).sub_crs_list] == [25832, 7837]


def test_distances_and_volumes_are_right_in_degrees_at_60_north(tmp_path, update):
    transform, size = Affine(2e-5, 0, 9, 0, -2e-5, 60), (60, 120)
    east, north = ground_positions(transform, size, "EPSG:4258")
    origin = WEST + east.min(), SOUTH + north.min()
    old = write_grid(
        tmp_path / "old.tif", plane(east - east.min(), north - north.min()), transform=transform, crs="EPSG:4258"
    )
    x, y, _ = scatter(130, 130, density=1)
    block = 2.0 * ((np.abs(x - 65) < 15) & (np.abs(y - 65) < 15))
    result = update(old, write_points(tmp_path / "new.las", x, y, plane(x, y) + block, origin=origin))
    assert result.report["change"]["fill_m3"] == pytest.approx(2 * 30 * 30, rel=0.05)
    geod, heights = Geod(ellps="GRS80"), read(result.height)
    across, down = geod.inv(9, 60, 9 + 2e-5, 60)[2], geod.inv(9, 60, 9, 60 - 2e-5)[2]
    assert np.median(np.diff(heights, axis=1)) / across == pytest.approx(0.3, abs=0.002)
    assert np.median(np.diff(heights, axis=0)) / down == pytest.approx(0.2, abs=0.002)
    assert demassim.inspect_file(old).report["cell_m"] == pytest.approx([across, down], rel=0.001)


def test_srtm_voids_get_no_weight_when_the_model_is_resampled(tmp_path, update):
    stored = np.full((SIZE, SIZE), 500)
    stored[10:20, 34:44] = -32768
    old = write_grid(tmp_path / "old.tif", stored, dtype="int16", nodata=-32768)
    heights = read(update(old, raised_points(tmp_path / "new.las", lambda e, _: 0 * e, 500, width=20), res=0.5).height)
    assert np.isnan(heights[22:38, 70:86]).all()
    np.testing.assert_allclose(heights[np.isfinite(heights)], 500, atol=0.002)
    assert np.isnan(heights).sum() <= 20 * 20


@pytest.mark.parametrize("coast", [30, SIZE])
def test_an_edge_that_both_share_is_no_seam(tmp_path, update, coast):
    old = write_grid(tmp_path / "old.tif", np.where(coast > EAST, hills(EAST, NORTH), np.nan), nodata=np.nan)
    result = update(old, raised_points(tmp_path / "new.las", hills, 0.5, width=coast), **AS_SURVEYED)
    rise = (read(result.height) - hills(EAST, NORTH))[:, :coast]
    assert np.quantile(np.abs(rise - 0.5), 0.99) < 0.02


# The two forms differ, so that a fault in reading one cannot cancel itself.
@pytest.mark.parametrize(("model", "survey"), list(zip(FORMS, FORMS[7:] + FORMS[:7], strict=True)))
@pytest.mark.slow
def test_every_form_of_model_and_of_survey_gives_the_same_heights(tmp_path, update, model, survey):
    old, new = save(model, tmp_path / "old", hills, 80), save(survey, tmp_path / "new", with_mound, 60, margin=10)
    height = update(old, new, **AS_SURVEYED).height
    error = read(height) * (US_FOOT if "feet" in model else 1) - with_mound(*positions(height))
    assert np.mean(np.abs(error) < 0.01) >= 0.99  # so any two forms agree within 0.02 m


@pytest.mark.parametrize("noise", [None, 0.2])
def test_the_uncertainty_of_a_bag_is_its_noise_unless_that_is_given(tmp_path, update, noise):
    old, uncertainty = write_grid(tmp_path / "old.tif", hills(EAST, NORTH)), np.where(EAST < 24, 0.05, 0.5)
    new = write_bag(tmp_path / "new.bag", hills(EAST, NORTH), uncertainty, north_up(SIZE))
    sigma = read(update(old, new, old_sigma=1, drift="off", noise=noise).sigma)
    np.testing.assert_allclose(sigma, (1 + (noise or uncertainty) ** -2) ** -0.5, rtol=0.05)


def test_no_output_replaces_a_tile_or_the_source_of_a_vrt(tmp_path, update):
    vrt, new = save("vrt", tmp_path / "old", hills, SIZE), raised_points(tmp_path / "new.las", hills, 0)
    for old in (vrt, vrt.parent):
        with pytest.raises(OutputError, match="inputs are never modified"):
            update(old, new, output=vrt.parent / "0_24.tif")


def test_an_updated_model_among_the_tiles_is_not_taken_for_one(tmp_path, update):
    old, new = save("folder", tmp_path / "old", hills, SIZE), raised_points(tmp_path / "new.las", hills, 0.5)
    update(old, new, output=old / "updated.tif", **AS_SURVEYED)
    with pytest.raises(InputError, match=r"updated\.tif give different heights"):
        update(old, new)


def test_the_beach_needs_no_flags(data, update):
    old, new = data / "pairs/beach/2018-06-01.tif", data / "pairs/beach/2019-05-16.tif"
    result = update(old, new)
    heights, before = read(result.height), read(old)
    assert np.nanmin(heights) > -5 and np.nanmax(heights) < 50
    assert np.isfinite(heights[before != -10000]).all()
    assert any("-10000 is not declared" in warning for warning in result.report["warnings"])
    with open_raster(old) as model, open_raster(new) as survey:
        surveyed = survey.read_onto(model.grid, model.crs, model.grid.window)
    assert np.nanmedian(np.abs(heights - surveyed)) < np.nanmedian(np.abs(before - surveyed))
