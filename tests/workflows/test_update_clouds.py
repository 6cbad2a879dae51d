"""Clouds as people really have them, through the whole update."""

import laspy
import numpy as np
import pytest
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct, WktCoordinateSystemVlr
from pyproj import CRS, Transformer

import demassim
from demassim import InputError
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.surveys import open_survey
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, scatter, write_grid, write_points

FOOT, US_FOOT = 0.3048, 1200 / 3937
EAST, NORTH = centres(60, 80)
OLD = hills(EAST, NORTH) + np.random.default_rng(1).normal(0, 0.2, EAST.shape)
X, Y, NOISE = (values.round(3) for values in scatter(80, 60))
Z = hills(X, Y) + 0.03 * NOISE


def update(folder, survey, old=OLD, model_crs=UTM, **options):
    model = write_grid(folder / "old.tif", old, crs=model_crs)
    options = {"drift": "off", "no_report": True, "overwrite": True} | options
    return demassim.update_model(model, survey, folder / "out.tif", **options)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    heights = read(update(folder, write_points(folder / "new.laz", X, Y, Z)).height)
    assert np.abs(heights - hills(EAST, NORTH)).max() < 0.1
    return heights


def assert_same(result, expected):
    assert np.quantile(np.abs(read(result.height) - expected), 0.99) <= 0.02


def in_crs(path, crs, z=Z, declared=None, scale=0.001):
    x, y = Transformer.from_crs(UTM, crs, always_xy=True).transform(X + WEST, Y + SOUTH)
    return write_points(path, x, y, z, origin=(0, 0), crs=declared or crs, scale=scale)


def with_geokeys(path, z, keys):
    header = laspy.LasHeader(point_format=1, version="1.2")
    header.scales, header.offsets = [0.001] * 3, [WEST, SOUTH, 0]
    directory = GeoKeyDirectoryVlr()
    directory.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
    directory.geo_keys_header.number_of_keys = len(keys)
    header.vlrs.append(directory)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z, cloud.classification = X + WEST, Y + SOUTH, z, np.full(X.size, 2)
    cloud.write(path)
    return path


def garbled_crs(path):
    cloud = laspy.read(write_points(path, X, Y, Z, crs=None))
    cloud.header.vlrs.append(WktCoordinateSystemVlr("PROJCS[nonsense"))
    cloud.write(path)
    return path


def zero_bounds(path):
    raw = bytearray(write_points(path, X, Y, Z).read_bytes())
    raw[179:227] = bytes(48)
    path.write_bytes(raw)
    return path


def three_files(path):
    for part in range(3):
        write_points(path.with_name(f"part{part}.laz"), X[part::3], Y[part::3], Z[part::3])
    return path.with_name("part*.laz")


FEET = "+proj=tmerc +lon_0=9 +lat_0=54 +ellps=GRS80 +units={}"
FORMS = {
    "another zone": lambda path: in_crs(path, "EPSG:25833"),
    "degrees": lambda path: in_crs(path, "EPSG:4258", scale=1e-8),
    "international feet": lambda path: in_crs(path, FEET.format("ft"), Z / FOOT),
    "compound in US feet": lambda path: in_crs(path, UTM, Z / US_FOOT, declared=f"{UTM}+6360"),
    "feet by key 4099": lambda path: with_geokeys(path, Z / FOOT, {1024: 1, 3072: 25832, 4099: 9002}),
    "no CRS": lambda path: write_points(path, X, Y, Z, crs=None),
    "garbled CRS": garbled_crs,
    "zero bounds": zero_bounds,
    "shuffled files": three_files,
    "a stray point": lambda path: write_points(path, np.r_[X, 90_000], np.r_[Y, 0], np.r_[Z, 5]),
    "each point twice": lambda path: write_points(path, np.r_[X, X], np.r_[Y, Y], np.r_[Z + 0.01, Z - 0.01]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_of_a_survey_gives_the_same_heights(tmp_path, expected, form):
    result = update(tmp_path, FORMS[form](tmp_path / "new.las"))
    assert_same(result, expected)
    assert any("assumed" in warning for warning in result.report["warnings"]) == (
        form in ("no CRS", "garbled CRS", "international feet")
    )
    if form == "a stray point":
        assert result.report["points"]["dropped"] == {"outside": 1}


def test_both_units_are_printed(tmp_path):
    summary = update(tmp_path, FORMS["compound in US feet"](tmp_path / "new.las")).summary()
    assert "x and y in metre, z in US survey foot" in summary[0]


def test_the_size_of_the_coordinates_does_not_matter(tmp_path, expected):
    model = write_grid(tmp_path / "near.tif", OLD, transform=Affine(1, 0, 0, 0, -1, 60))
    survey = write_points(tmp_path / "near.las", X, Y, Z, origin=(0, 0))
    result = demassim.update_model(model, survey, tmp_path / "out.tif", drift="off", no_report=True)
    assert np.abs(read(result.height) - expected).max() < 1e-4


@pytest.mark.parametrize("level", [0, -30, 800])
def test_undeclared_feet_are_refused_naming_the_flag(tmp_path, expected, level):
    survey = write_points(tmp_path / "feet.laz", X, Y, (Z + level) / FOOT)
    good = write_points(tmp_path / "metres.laz", X, Y, Z + level)
    with pytest.raises(InputError, match=r"(?s)feet\.laz.*look like feet.*--z-unit"):
        update(tmp_path, [good, survey], OLD + level)
    assert_same(update(tmp_path, survey, OLD + level, z_unit="ft"), expected + level)


def test_a_model_in_undeclared_feet_is_named(tmp_path):
    with pytest.raises(InputError, match=r"old\.tif: its heights are 3\.28 times.*look like feet\.\nPass --old-z-unit"):
        update(tmp_path, write_points(tmp_path / "new.laz", X, Y, Z), OLD / FOOT)


def test_a_wrong_or_user_defined_crs_leads_to_the_flag(tmp_path, expected):
    wrong = write_points(tmp_path / "wrong.laz", X, Y, Z, crs="EPSG:25833")
    with pytest.raises(InputError, match=r"wrong\.laz.*does not overlap.*--crs"):
        update(tmp_path, wrong)
    assert_same(update(tmp_path, wrong, crs=UTM), expected)
    assert_same(update(tmp_path, with_geokeys(tmp_path / "own.las", Z, {1024: 1, 2048: 4258, 3072: 32767})), expected)


@pytest.mark.slow
def test_ellipsoidal_heights_are_converted_refused_or_warned_of(tmp_path, expected):
    longitude, latitude = Transformer.from_crs(UTM, "EPSG:4258", always_xy=True).transform(X + WEST, Y + SOUTH)
    z = Z + 40 + 200 * (longitude - 9)
    nodes = 40 + 200 * np.tile(np.linspace(-0.095, 0.095, 20), (20, 1))
    corner = Affine(0.01, 0, 8.9, 0, -0.01, latitude.max() + 0.1)
    geoid = write_grid(tmp_path / "geoid.tif", nodes, transform=corner, crs="EPSG:4258")
    declared = in_crs(tmp_path / "declared.laz", "EPSG:4937", z, scale=1e-8)
    silent = write_points(tmp_path / "silent.laz", X, Y, z)

    with pytest.raises(InputError, match=r"vertical datum.*--geoid"):
        update(tmp_path, declared, model_crs=f"{UTM}+5799")
    for survey in (declared, silent):
        assert_same(update(tmp_path, survey, model_crs=f"{UTM}+5799", geoid=geoid), expected)
    for drift in ("off", "auto"):
        assert any("vertical datums" in warning for warning in update(tmp_path, silent, drift=drift).report["warnings"])
    elsewhere = write_grid(tmp_path / "far.tif", nodes, transform=Affine(0.01, 0, 20, 0, -0.01, 40), crs="EPSG:4258")
    with pytest.raises(InputError, match="does not cover"):
        update(tmp_path, silent, geoid=elsewhere)


def test_proj_converts_between_datums_that_it_knows(tmp_path):
    # EPSG: a height above the Caspian Sea is 28 m more than one above the Baltic.
    model = write_grid(tmp_path / "old.tif", OLD, crs="EPSG:32639+5705", transform=Affine(1, 0, 4e5, 0, -1, 4.48e6))
    cloud = write_points(tmp_path / "new.las", X, Y, Z + 28, origin=(4e5, 4.48e6 - 60), crs="EPSG:32639+5611")
    result = demassim.update_model(model, cloud, tmp_path / "out.tif", drift="off", no_report=True)
    assert np.abs(read(result.height) - hills(EAST, NORTH)).max() < 0.1


def test_unusable_points_are_counted_by_reason_and_overlap_is_good(tmp_path, expected):
    kind = np.r_[np.zeros(X.size, int), np.arange(500) % 5 + 1]
    fields = {
        "classification": np.array([2, 7, 18, 9, 2, 2])[kind],
        "withheld": kind == 4,
        "synthetic": kind == 5,
        "overlap": kind == 0,
    }
    survey = write_points(tmp_path / "new.laz", np.r_[X, X[:500]], np.r_[Y, Y[:500]], np.r_[Z, Z[:500] + 0.4], **fields)
    result = update(tmp_path, survey)
    assert_same(result, expected)
    assert result.report["points"]["dropped"] == {"noise": 200, "other_class": 100, "withheld": 100, "synthetic": 100}


def test_water_never_becomes_ground(tmp_path):
    survey = write_points(tmp_path / "new.laz", X, Y, Z - 2 * (X > 40), classification=np.where(X > 40, 9, 1))
    result = update(tmp_path, survey)
    assert read(result.change)[:, :39].all()
    # The old heights stood 2 m above the water, so they are lowered to it. That is no cut.
    assert np.median(read(result.change)[:, 41:]) == pytest.approx(-2, abs=0.1)
    assert result.report["cells"]["surveyed"] <= 41 * len(EAST) and result.report["change"]["cut_m3"] == 0


def test_an_empty_tile_and_one_of_water_are_warned_of(tmp_path, expected):
    write_points(tmp_path / "land.laz", X, Y, Z)
    write_points(tmp_path / "water.laz", X, Y, Z, classification=9)
    write_points(tmp_path / "empty.laz", X[:0], Y[:0], Z[:0])
    result = update(tmp_path, tmp_path / "*.laz")
    assert_same(result, expected)
    assert [name in "".join(result.report["warnings"]) for name in ("land", "water", "empty")] == [False, True, True]
    with pytest.raises(InputError, match="no ground points"):
        update(tmp_path, [tmp_path / "water.laz", tmp_path / "empty.laz"])


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([10.5], [20.5]),
        ([10.5, 30.5], [20.5, 20.5]),
        ([10.5] * 50, [20.5] * 50),
        (np.arange(5.5, 70, 0.25), [20.5] * 258),
    ],
    ids=["one", "two", "one place", "a line"],
)
def test_a_few_or_collinear_points_update_their_own_cells(tmp_path, x, y):
    x, y = np.array(x), np.array(y)
    survey = write_points(tmp_path / "new.las", x, y, hills(x, y) + 0.5)
    result = update(tmp_path, survey, hills(EAST, NORTH), policy="replace", seam="step", no_report=False)
    change = read(result.change)
    assert change[39, x.astype(int)] == pytest.approx(0.5, abs=0.06)
    assert np.count_nonzero(change) == np.unique(x.astype(int)).size
    assert np.isfinite(read(result.sigma)).all()


def test_a_lake_keeps_its_old_heights_and_sigma(tmp_path):
    x, y, noise = scatter(280, 280, 0.5)
    shore = np.hypot(x - 140, y - 140) > 100
    east, north = centres(280, 280)
    survey = write_points(tmp_path / "new.laz", x[shore], y[shore], (hills(x, y) + 0.1 + 0.03 * noise)[shore])
    result, lake = update(tmp_path, survey, hills(east, north), old_sigma=0.3), np.hypot(east - 140, north - 140) < 98
    assert not read(result.change)[lake].any()
    assert read(result.sigma)[lake] == pytest.approx(0.3, rel=0.1)


@settings(max_examples=20)
@given(
    st.sampled_from(["m", "ft", "us-ft"]),
    st.sampled_from([(5703, 1.0), (8228, FOOT), (6360, US_FOOT)]),
    st.floats(5, 13),
    st.floats(-400, 5000),
)
@pytest.mark.slow
def test_any_units_and_meridian_give_back_the_same_metres(tmp_path_factory, xy_unit, vertical, meridian, level):
    folder = tmp_path_factory.mktemp("units")
    horizontal = CRS(f"+proj=tmerc +lon_0={meridian} +lat_0=54 +ellps=GRS80 +units={xy_unit}")
    declared = f'COMPOUNDCRS["both",{horizontal.to_wkt()},{CRS(vertical[0]).to_wkt()}]'
    cloud = in_crs(folder / "new.las", horizontal, (Z + level) / vertical[1], declared)
    with open_raster(write_grid(folder / "old.tif", OLD)) as model:
        (chunk,) = open_survey(cloud, model).chunks()
    assert np.abs([chunk.x - WEST - X, chunk.y - SOUTH - Y, chunk.z - level - Z]).max() < 0.001


@pytest.mark.slow
def test_raleigh_is_refused_and_then_works_with_the_flags(data, tmp_path):
    files = data / "pairs/raleigh/ned_30m.tif", data / "pairs/raleigh/lidar.laz", tmp_path / "out.tif"
    with pytest.raises(InputError, match=r"--crs.*--z-unit"):
        demassim.update_model(*files)
    result = demassim.update_model(*files, crs="EPSG:32119", z_unit="us-ft")
    assert result.report["drift"]["offset_m"] == pytest.approx(0.35, abs=0.35)
    assert result.report["drift"]["max_removed_m"] < 0.1


@pytest.mark.parametrize("raw_first", [True, False])
def test_a_cloud_that_starts_unclassified_but_has_ground_uses_only_that(tmp_path, expected, monkeypatch, raw_first):
    monkeypatch.setattr("demassim.io.clouds.reading._PROBE_POINTS", 100)
    order = slice(None, None, 1 if raw_first else -1)
    x, y, z, classes = (np.r_[a, b][order] for a, b in ((X, X), (Y, Y), (Z + 0.1, Z), (0 * X + 1, 0 * X + 2)))
    assert_same(
        update(tmp_path, write_points(tmp_path / "new.las", x, y, z, classification=classes.astype("u1"))), expected
    )
