"""Voids and units that a file does not declare, or declares wrongly."""

import numpy as np
import pytest
import rasterio
from affine import Affine

import demassim
from demassim import InputError
from demassim.io.raster.rasters import open_raster
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, rms, scatter, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

SIZE = 80
EAST, NORTH = centres(SIZE, SIZE)
GROUND = hills(EAST, NORTH)
FLOWN = np.hypot(EAST - 40, NORTH - 40) < 30
X, Y, NOISE = scatter(SIZE, SIZE)


def update(old, new, **options):
    return demassim.update_model(old, new, "out.tif", **{"no_report": True, "overwrite": True} | options)


def whole(path, **options):
    with open_raster(path, **options) as raster:
        return raster.read(raster.grid.window)


def with_alpha(path, dtype, **profile):
    transform = Affine(1, 0, WEST, 0, -1, SOUTH + SIZE)
    layout = {"height": SIZE, "width": SIZE, "count": 2, "dtype": dtype, "crs": UTM, "transform": transform}
    with rasterio.open(path, "w", driver="GTiff", alpha="YES", **layout, **profile) as dataset:
        dataset.write(np.array([np.where(FLOWN, GROUND, 7), 255 * FLOWN]).astype(dtype))
    return path


@pytest.mark.parametrize("profile", [{}, {"nodata": 200}])
@pytest.mark.parametrize("dtype", ["float32", "float64", "int16", "int32", "uint16"])
def test_transparent_cells_are_voids_in_every_data_type_and_after_compression(dtype, profile):
    path = with_alpha("clipped.tif", dtype, **profile)
    demassim.compress_model(path, "clipped.dmz")
    for each in (path, "clipped.dmz"):
        np.testing.assert_array_equal(whole(each), np.where(FLOWN, GROUND.astype(dtype), np.nan))


def test_a_clipped_survey_changes_nothing():
    result = update(write_grid("old.tif", GROUND), with_alpha("clipped.tif", "float32"))
    assert np.abs(read(result.height) - GROUND).max() < 0.02


@pytest.mark.parametrize("filler", [0, -999])
def test_a_collar_round_a_survey_is_void(filler):
    result = update(write_grid("old.tif", GROUND), write_grid("drone.tif", np.where(FLOWN, GROUND, filler)))
    assert np.abs(read(result.height) - GROUND).max() < 0.02
    assert any(f"drone.tif: {filler} is not declared as nodata" in each for each in result.report["warnings"])


def test_a_collar_is_found_in_a_file_too_large_to_read_whole():
    east, north = centres(2200, 2200)
    flown = np.hypot(east - 1100, north - 1100) < 900
    path = write_grid("large.tif", np.where(flown, hills(east, north), 0), tiled=True)
    assert np.array_equal(np.isfinite(whole(path, nodata=0)), flown)


@pytest.mark.parametrize("nodata", [None, 0])
def test_the_sea_stays_at_zero(nodata):
    coast = np.maximum(GROUND - 31, 0)
    np.testing.assert_allclose(whole(write_grid("coast.tif", coast), nodata=nodata), coast, atol=1e-5)


def test_a_collar_in_the_model_is_named_and_the_flag_fills_it():
    old, new = write_grid("old.tif", np.where(FLOWN, GROUND, 0)), write_points("new.las", X, Y, hills(X, Y))
    with pytest.raises(InputError, match=r"old\.tif: it holds exact zeros(.|\n)*--nodata 0"):
        update(old, new)
    result = update(old, new, nodata=0)
    assert np.nanmax(np.abs(read(result.height) - GROUND)[2:-2, 2:-2]) < 0.05
    assert result.report["change"]["all"]["fill_m3"] < 20


def test_nodata_names_any_value_of_a_grid_or_a_table():
    old = write_grid("old.tif", GROUND)
    np.savetxt("new.xyz", np.c_[X + WEST, Y + SOUTH, np.where(X < 30, 28.5, hills(X, Y))], fmt="%.3f")
    for new in ("new.xyz", write_grid("new.tif", np.where(FLOWN, GROUND, 28.5))):
        assert np.abs(read(update(old, new, nodata=28.5).height) - GROUND).max() < 0.05


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(("unit", "factor"), [("cm", 100), ("mm", 1000)])
@pytest.mark.slow
def test_a_survey_in_small_units_is_refused_naming_factor_and_flag(unit, factor, strict):
    old, new = write_grid("old.tif", GROUND), write_grid("new.tif", np.round(factor * GROUND), dtype="int32")
    with pytest.raises(InputError, match=rf"new\.tif: its heights are {factor:,} times(.|\n)*--z-unit {unit}"):
        update(old, new, strict=strict)
    assert rms(read(update(old, new, z_unit=unit).height) - GROUND) < 0.005


def test_a_model_in_millimetres_is_named_and_stays_in_them():
    old = write_grid("old.tif", np.round(1000 * GROUND), dtype="int32")
    new = write_points("new.las", X, Y, hills(X, Y))
    with pytest.raises(InputError, match=r"old\.tif: its heights are 1,000 times(.|\n)*--old-z-unit mm"):
        update(old, new)
    height = update(old, new, old_z_unit="mm").height
    assert rms(read(height) - 1000 * GROUND) < 5
    assert rms(whole(height) - GROUND) < 0.005


def test_a_wrong_label_on_the_model_is_blamed_and_mended():
    old = write_grid("old.tif", GROUND)
    with rasterio.open(old, "r+") as dataset:
        dataset.units = ["US survey foot"]
    heap = 2 * np.clip(1 - np.hypot(X - 40, Y - 40) / 20, 0, 1)
    new = write_points("new.las", X, Y, hills(X, Y) + heap + 0.03 * NOISE, crs=f"{UTM}+5799")
    with pytest.raises(InputError, match=r"^old\.tif: read as feet, as it is labelled(.|\n)*--old-z-unit m"):
        update(old, new)
    result = update(old, new, old_z_unit="m")
    assert result.report["change"]["all"]["net_m3"] == pytest.approx(np.pi * 20**2 * 2 / 3, rel=0.02)
    assert rms((whole(result.height) - GROUND)[~FLOWN]) < 0.03


def test_low_ground_that_was_filled_is_not_feet():
    old = write_grid("old.tif", 1 + 0.03 * np.random.default_rng(0).normal(size=GROUND.shape))
    result = update(old, write_points("new.las", X, Y, 3.1 + 0.03 * NOISE), trust="survey")
    assert np.median(read(result.height)) == pytest.approx(3.1, abs=0.02)


def test_one_small_file_on_a_heap_does_not_stop_a_delivery():
    heap = np.hypot(X - 40, Y - 40) < 5
    z = np.where(heap, 3.28 * 6, 6) + 0.03 * NOISE
    files = [write_points(name, X[at], Y[at], z[at]) for name, at in (("a.las", ~heap), ("b.las", heap))]
    result = update(write_grid("old.tif", np.full(GROUND.shape, 6.0)), files)
    assert np.median(read(result.height)) == pytest.approx(6, abs=0.02)


def test_a_geotiff_whose_cells_have_no_height_scale_is_read_as_stored(tmp_path):
    path = write_grid(tmp_path / "cad.tif", GROUND, crs=f"{UTM}+5799")
    for tag, as_cad in (([1.0, 1, 1], [1.0, 1, 0]), ([WEST, SOUTH + SIZE, 0], [WEST, SOUTH + SIZE, 12])):
        path.write_bytes(path.read_bytes().replace(np.array(tag).tobytes(), np.array(as_cad).tobytes()))
    with rasterio.open(path) as dataset:
        assert dataset.scales == (0,)
    demassim.compress_model(path, "cad.dmz")
    demassim.decompress_model("cad.dmz", "back.tif")
    for each in (path, "cad.dmz", "back.tif"):
        np.testing.assert_allclose(whole(each), GROUND, atol=1e-5)
