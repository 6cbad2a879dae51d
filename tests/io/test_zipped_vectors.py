"""A zip serves wherever the vector file in it would."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import demassim
from demassim.core.errors import InputError
from demassim.io.raster.rasters import open_raster
from demassim.io.vector.water_polygons import read_water_polygons
from tests.scenes import SOUTH, UTM, WEST, centres, read, scatter, write_features, write_grid, write_points

PEGS = [shapely.Point(WEST + east, SOUTH + 20, 30 + east / 10 - 0.25) for east in range(5, 40, 5)]
LINES = [shapely.LineString([(WEST + 5, SOUTH + 20), (WEST + 35, SOUTH + 20)])]
WEST_HALF = [shapely.box(WEST, SOUTH, WEST + 20, SOUTH + 40)]


@pytest.fixture(autouse=True)
def ramp(in_an_empty_folder):
    write_grid("old.tif", 30 + centres(40, 40)[0] / 10)


def zipped(shapes, name="data.zip", inside=("part.shp",), **fields):
    with zipfile.ZipFile(name, "w") as archive:
        for member in map(Path, inside):
            write_features(member.name, shapes, **fields)
            for file in Path().glob(f"{member.stem}.*"):
                archive.write(file, member.with_name(file.name))
                archive.writestr(f"__MACOSX/{member.parent}/._{file.name}", "")
                file.unlink()
        archive.writestr("metadata.json", "{}")
    return name


@pytest.mark.parametrize(
    ("name", "inside"),
    [
        ("pegs.zip", "part.shp"),
        ("PEGS.ZIP", "export/2026/part.shp"),
        ("new!pegs.shp.zip", "part.shp"),
        ("pegs.shz", "part.shp"),
        ("pegs.zip", "export/part.gpkg"),
    ],
)
def test_checkpoints(name, inside):
    demassim.sample_model("old.tif", zipped(PEGS, name, [inside]), "heights.csv")
    heights = np.genfromtxt("heights.csv", delimiter=",", names=True)["height_m"]
    assert heights == pytest.approx([peg.z + 0.25 for peg in PEGS], abs=1e-3)
    assert demassim.assess_model("old.tif", name).report["vertical"]["rmse_m"] == pytest.approx(0.25, abs=1e-3)


def test_a_zipped_grid_with_its_outline_is_a_grid():
    with zipfile.ZipFile(zipped(WEST_HALF), "a") as archive:
        archive.write(write_grid("other.tif", read("old.tif") - 0.5))
    assert demassim.assess_model("old.tif", "data.zip").report["vertical"]["rmse_m"] == pytest.approx(0.5, abs=1e-3)


def test_lines():
    demassim.profile_model("old.tif", zipped(LINES), "profile.csv")
    heights = np.genfromtxt("profile.csv", delimiter=",", names=True)["height_m"]
    assert heights[[0, -1]] == pytest.approx([30.5, 33.5], abs=1e-3)
    demassim.drape_network("data.zip", "old.tif", "draped.gpkg", error_scale=0)
    demassim.profile_model("old.tif", "draped.gpkg", "again.csv")
    assert np.genfromtxt("again.csv", delimiter=",", names=True)["height_m"][-1] == pytest.approx(33.5, abs=1e-3)


@pytest.mark.parametrize(
    ("option", "shapes"), [("stable", WEST_HALF), ("water", WEST_HALF), ("breaklines", LINES), ("control", PEGS)]
)
@pytest.mark.slow
def test_the_files_of_an_update(option, shapes):
    x, y, noise = scatter(40, 40)
    write_points("new.las", x, y, 30 + x / 10 + 0.2 + 0.3 * (x > 20) + 0.3 * (y > 20) + 0.02 * noise)
    files = {"zipped.tif": zipped(shapes), "plain.tif": write_features("plain.shp", shapes), "without.tif": None}
    for output, file in files.items():
        demassim.update_model("old.tif", "new.las", output, no_report=True, **{option: file})
    np.testing.assert_array_equal(read("zipped.tif"), read("plain.tif"))
    assert np.abs(read("zipped.tif") - read("without.tif")).max() > 0.01


def test_an_archive_that_is_ambiguous_or_cut_short_is_refused():
    with pytest.raises(InputError, match=r"data\.zip: it holds several data sets \(a/part\.shp, b/part\.shp\)"):
        demassim.assess_model("old.tif", zipped(PEGS, inside=["a/part.shp", "b/part.shp"]))
    Path("data.zip").write_bytes(Path("data.zip").read_bytes()[:500])
    with pytest.raises(InputError, match=r"data\.zip: it is damaged or cut short"):
        demassim.assess_model("old.tif", "data.zip")


def test_the_heights_of_zipped_geojson_are_not_taken_for_ellipsoidal():
    write_grid("old.tif", read("old.tif"), crs="EPSG:25832+7837")
    to_degrees = Transformer.from_crs(UTM, 4326, always_xy=True).transform
    lake = shapely.force_3d(shapely.transform(WEST_HALF, lambda xy: np.column_stack(to_degrees(*xy.T))), 29.5)
    with open_raster(Path("old.tif")) as model:
        (polygon,) = read_water_polygons(Path(zipped(lake, inside=["lake.geojson"], crs="EPSG:4979")), model, [])
    assert polygon.heights == pytest.approx([29.5] * 5)
