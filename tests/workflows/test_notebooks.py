"""Data in memory as arguments, and results as Datasets and in notebooks."""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rioxarray
import shapely
import xarray as xr

import demassim
from demassim import InputError, OutputError, SettingsError
from tests.scenes import SOUTH, WEST, centres, hills, read, scatter, write_features, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

SIZE = 40
EAST, NORTH = centres(SIZE, SIZE)
X, Y, _ = scatter(SIZE, SIZE)


def heap(east, north):
    return 2 * np.exp(-((east - 20) ** 2 + (north - 24) ** 2) / 20)


POINTS = np.c_[X + WEST, Y + SOUTH, hills(X, Y) + heap(X, Y)]


@pytest.fixture
def old():
    with rioxarray.open_rasterio(write_grid("old.tif", hills(EAST, NORTH), nodata=-9999)) as array:
        return array.load()


@pytest.mark.parametrize(
    "survey",
    [
        POINTS,
        pd.DataFrame(POINTS[:, ::-1], columns=["Elevation", "Northing", "Easting"]),
        [POINTS[::2], pa.table(dict(zip("xyz", POINTS[1::2].T.copy(), strict=True)))],
    ],
    ids=["array", "frame", "list"],
)
@pytest.mark.slow
def test_an_update_from_memory_opens_as_a_dataset(old, survey):
    result = demassim.update_model(old, survey, "new.tif", no_report=True)
    grids = result.to_xarray()
    assert set(grids) == {"height", "sigma", "change", "significant"} and grids.rio.crs == old.rio.crs
    np.testing.assert_allclose(grids.x, old.x)
    np.testing.assert_allclose(grids.change[2:-2, 2:-2], heap(EAST, NORTH)[2:-2, 2:-2], atol=0.05)
    assert result.report["inputs"]["model"]["path"] == "old (in memory).tif"


def test_a_grid_is_placed_by_its_coordinates_however_it_was_cut_or_turned(old):
    cut = old.isel(x=slice(5, 35, 2), y=slice(None, None, -1)).transpose("x", "band", "y")
    demassim.sample_model(cut, [[WEST + 15.5, SOUTH + 10.5]], "at.csv")
    assert pd.read_csv("at.csv").iloc[0, -1] == pytest.approx(hills(15.5, 10.5), abs=1e-3)


def test_values_are_not_rounded_to_the_type_of_the_file_that_they_came_from():
    with rioxarray.open_rasterio(write_grid("whole.tif", 0 * EAST + 7, dtype="int16", nodata=-1), masked=True) as array:
        raised = array.copy(data=array.to_numpy() + 0.25)
    assert demassim.measure_volume(raised, 7.0).to_xarray().net_m3.item() == pytest.approx(0.25 * SIZE**2)


def test_units_scales_and_voids_are_kept(old):
    stored = (old * 100 / 0.3048).round().astype("int32").assign_attrs(scale_factor=0.01, units="ft", _FillValue=-1)
    stored[0, :5] = -1
    (zone,) = demassim.measure_volume(stored.rio.write_crs(old.rio.crs), old).zones
    assert zone["area_m2"] == (SIZE - 5) * SIZE and abs(zone["net_m3"]) < 0.5


def test_checkpoints_keep_their_names(old):
    names = pd.Index([f"P{number}" for number in range(20)], name="name")
    checks = pd.DataFrame(np.c_[X + WEST, Y + SOUTH, hills(X, Y) - 0.1][:20], names, ["x", "y", "z"])
    residuals = demassim.assess_model(old, checks).to_xarray()
    assert residuals.difference_m.sel(checkpoint="P7").item() == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (np.zeros((9, 9)), r"dem \(in memory\): an array of shape \(9, 9\)"),
        (xr.DataArray(np.zeros((9, 9)), dims=("y", "x")), "no x and y coordinates"),
        (xr.DataArray(np.zeros((2, 3)), {"y": [0, 1], "x": [0, 1, 5]}), "x coordinates are not evenly spaced"),
        (xr.DataArray(np.zeros((2, 3, 3)), dims=("time", "y", "x")), "Select one grid"),
    ],
)
def test_a_grid_with_no_place_is_refused(model, message):
    with pytest.raises(InputError, match=f"^.*{message}"):
        demassim.filter_model(model, "trend.tif")


def test_no_output_depends_on_a_temporary_file(old):
    with pytest.raises(SettingsError, match="Pass `output`"):
        demassim.compress_model(old)
    with pytest.raises(OutputError, match="VRT"):
        demassim.update_model(old, POINTS, "new.vrt")


def test_every_band_of_a_terrain_raster_opens(old):
    normals = demassim.derive_terrain(old, "normal.tif", "normal").to_xarray()
    np.testing.assert_allclose(normals.up, read("normal.tif", 3))
    np.testing.assert_allclose(normals.east**2 + normals.north**2 + normals.up**2, 1, atol=1e-5)


def test_a_notebook_shows_the_summary_as_text_and_the_maps(old):
    zones = write_features("z.gpkg", [shapely.Point(WEST + 20, SOUTH + 24).buffer(12)], name=["<script>"])
    page = demassim.update_model(old, POINTS, "new.tif", zones=zones, no_report=True)._repr_html_()
    assert page.count("<img") == 3 and "Acceptance check" in page
    assert "&lt;script&gt;" in page and "<script>" not in page


def test_without_the_extra_its_install_command_is_given(old, monkeypatch):
    result = demassim.resample_model("old.tif", "coarse.tif", res=2)
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    with pytest.raises(SettingsError, match=r"demassim\[xarray\]"):
        result.to_xarray()


def test_a_geodataframe_brings_its_crs(old):
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame({"x": POINTS[:, 0]}, geometry=shapely.points(POINTS), crs=old.rio.crs).to_crs(4258)
    (zone,) = demassim.measure_volume(frame, old).zones
    assert zone["net_m3"] == pytest.approx(2 * np.pi * 20, rel=0.03)
    change = demassim.update_model(old, frame, "new.tif", no_report=True).to_xarray().change
    assert change.max() == pytest.approx(2, abs=0.1)
