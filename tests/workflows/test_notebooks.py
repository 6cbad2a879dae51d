"""Data in memory as arguments, and results as Datasets and in notebooks."""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine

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


def sampled(model, x, y):
    result = demassim.sample_model(model, [[x, y]], "at.csv", overwrite=True)
    return pd.read_csv("at.csv").iloc[0, -1], " ".join(result.warnings)


def test_a_grid_of_depths_means_what_its_file_means(old):
    place, height = (WEST + 15.5, SOUTH + 10.5), hills(15.5, 10.5)
    assert sampled(old.assign_attrs(positive="down"), *place)[0] == pytest.approx(-height, abs=1e-3)
    assert "called depths" in sampled(old.rename("depth"), *place)[1]


@pytest.mark.parametrize("kind", ["float64", "float32"])
@pytest.mark.parametrize(("north", "east"), [("lat", "lon"), ("latitude", "longitude"), ("y", "x")])
def test_axes_in_degrees_are_wgs84_even_if_they_were_rounded(kind, north, east):
    steps = np.arange(100) / 3600
    axes = {
        north: (north, (36 + steps).astype(kind), {"units": "degrees_north"}),
        east: (east, (138 + steps).astype(kind), {"units": "degrees_east"}),
    }
    grid = xr.DataArray(500 + 3.09 * np.indices((100, 100))[0], axes, (north, east))
    result = demassim.derive_terrain(grid, "slope.tif", "slope")
    assert np.nanmedian(read("slope.tif")) == pytest.approx(5.72, abs=0.01)
    assert "WGS 84 was assumed" in result.warnings[0]
    with pytest.raises(InputError, match="not evenly spaced"):
        demassim.derive_terrain(grid.drop_isel({east: 50}), "gap.tif", "slope")


def test_axes_in_kilometres_are_converted(old):
    grid = old.assign_coords({axis: (axis, old[axis].data / 1000, {"units": "km"}) for axis in "xy"})
    assert sampled(grid, WEST + 15.5, SOUTH + 10.5)[0] == pytest.approx(hills(15.5, 10.5), abs=1e-3)


@pytest.mark.parametrize("rows", [slice(8, 30), slice(30, 4, -2)])
def test_a_rotated_grid_keeps_its_place_when_it_is_cut(old, rows):
    turned = Affine.translation(WEST, SOUTH) @ Affine.rotation(30) @ Affine.scale(2, -2)
    with rasterio.open("old.tif", "r+") as dataset:
        dataset.transform = turned
    with rioxarray.open_rasterio("old.tif") as array:
        cut = array.isel(x=slice(5, 35, 3), y=rows).transpose("x", "band", "y")
        assert sampled(cut, *(turned @ (14.5, 20.5)))[0] == pytest.approx(old[0, 20, 14].item(), abs=1e-3)


ZONE = shapely.Point(WEST + 20, SOUTH + 24).buffer(14)


@pytest.mark.parametrize("form", ["one", "list", "geojson", "frame"])
def test_zones_and_sigmas_may_be_in_memory(old, form):
    zones = {"one": ZONE, "list": [ZONE], "geojson": shapely.geometry.mapping(ZONE)}.get(form)
    if form == "frame":
        geopandas = pytest.importorskip("geopandas")
        zones = geopandas.GeoDataFrame(geometry=[ZONE], index=pd.Index(["A"], name="name"), crs=old.rio.crs).to_crs(
            4258
        )
    new, sigma = old + heap(EAST, NORTH), xr.full_like(old, 0.2)
    files = {"zones": write_features("z.gpkg", [ZONE]), "sigma": write_grid("s.tif", 0 * EAST + 0.2)}
    (zone,) = demassim.measure_volume(new, old, zones=zones, sigma=sigma).zones
    (expected,) = demassim.measure_volume(new, old, **files).zones
    assert zone["net_m3"] == pytest.approx(2 * np.pi * 20, rel=0.01)
    numbers = {name: value for name, value in expected.items() if isinstance(value, float)}
    assert {name: zone[name] for name in numbers} == pytest.approx(numbers, rel=1e-4, abs=1e-3)
    assert (zone["name"], zone["sigma_from"]) == ("A" if form == "frame" else expected["name"], expected["sigma_from"])


def test_change_takes_zones_a_mask_and_sigmas_from_memory(old):
    new = old + heap(EAST, NORTH) + 0.3
    sigmas = [0.05, xr.full_like(old, 0.05)]
    result = demassim.measure_change(old, new, "c.tif", zones=ZONE, stable=new - old < 0.301, sigmas=sigmas)
    assert result.zones[0]["net_m3"] == pytest.approx(2 * np.pi * 20, rel=0.03)


def test_control_in_memory_keeps_its_names(old):
    east, north = np.array([[5, 35, 5, 35, 500], [5, 5, 35, 35, 5]], float)
    control = pd.DataFrame({"Point": list("ABCDE"), "x": east + WEST, "y": north + SOUTH, "z": hills(east, north)})
    options = {"control": control, "old_sigma": xr.full_like(old, 0.5), "unstable": ZONE}
    result = demassim.update_model(old, POINTS + np.array([0, 0, 0.2]), "new.tif", **options)
    residuals = result.report["control"]["residuals"]
    assert [each["name"] for each in residuals] == list("ABCDE")
    assert residuals[0]["before_m"] == pytest.approx(0.2, abs=0.05)
    assert any("not used (E)" in warning for warning in result.report["warnings"])
    assert "<td>D" in result.report_html.read_text(encoding="utf-8")
