import csv
from pathlib import Path

import numpy as np
import pytest
import shapely
from affine import Affine
from pyproj import Geod, Transformer

import demassim
from tests.scenes import SOUTH, WEST, centres, hills, write_features, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
LONGITUDE, LATITUDE = Transformer.from_crs(25832, 4326, always_xy=True).transform(WEST + 10.25, SOUTH + 20.5)


@pytest.fixture
def dem():
    heights = hills(*centres(60, 80))
    heights[:10, 40:50] = np.nan
    return write_grid("dem.tif", heights)


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(path, name):
    return np.array([float(row[name] or "nan") for row in rows(path)])


def line(*points):
    return shapely.LineString(np.add(points, [WEST, SOUTH]))


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n500010.25,6000020.5\n",
        "500010.25 6000020.5\n",
        "6000020.5,500010.25\n",
        "7,500010.25,6000020.5\n",
        "500010.25\t6000020.5\t31.2\n",
        "\ufeffPegs\r\nName;Northing;Easting;Depth\r\n\r\nP1;6000020,5;500010,25;2\r\n",
        f'lat,lon,note\n{LATITUDE},{LONGITUDE},"a, b"\n',
    ],
)
def test_a_table_needs_no_heights(dem, text):
    Path("points.csv").write_text(text, encoding="utf-8")
    assert column(demassim.sample_model(dem, "points.csv", "out.csv").output, "height_m") == pytest.approx(
        [hills(10.25, 20.5)], abs=1e-4
    )


def test_points_outside_and_on_voids_are_empty_and_counted(dem):
    Path("points.csv").write_text(
        "id,x,y,height_m\n007,500010,6000020,1\nb,499999.9,6000020,2\nc,500040.1,6000055,3\nd,500039.9,6000055,4\n"
    )
    result = demassim.sample_model(dem, "points.csv", "out.csv")
    assert (result.points, result.sampled, result.outside, result.on_voids) == (4, 2, 1, 1)
    assert [(row["id"], row["height_m"], row["height_m_2"] == "") for row in rows("out.csv")] == [
        ("007", "1", False),
        ("b", "2", True),
        ("c", "3", True),
        ("d", "4", False),
    ]
    assert "1 lie outside the model and 1 on voids" in result.warnings[-1]


def test_no_text_becomes_a_formula(dem):
    texts = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =cmd|'x'!A0", "\t=1", "a;=1", "-12.5", "høj"]
    safe = ["'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "' =cmd|'x'!A0", "'\t'=1", "a;'=1", "-12.5", "høj"]
    write_features("points.gpkg", [shapely.Point(WEST + 5, SOUTH + 5)] * len(texts), **{"=name": texts})
    write_features("lines.gpkg", [line((5, 5), (5.1, 5))] * len(texts), **{"=name": texts})
    assert [row["'=name"] for row in rows(demassim.sample_model(dem, "points.gpkg", "a.csv").output)] == safe
    assert [row["'=name"] for row in rows(demassim.profile_model(dem, "lines.gpkg", "b.csv").output)][::2] == safe


def test_vector_points_are_reprojected_and_all_get_a_row(dem):
    write_features("points.geojson", [shapely.Point(LONGITUDE, LATITUDE), None], crs="EPSG:4326", name=["a", "b"])
    result = demassim.sample_model(dem, "points.geojson", "out.csv")
    assert column(result.output, "height_m") == pytest.approx([hills(10.25, 20.5), np.nan], abs=1e-4, nan_ok=True)


def test_a_profile_follows_its_vertices_and_leaves_gaps(dem):
    write_features("lines.gpkg", [line((5, 5), (35, 45), (35, 55.2), (90.3, 55.2))], name=["<script>"])
    result = demassim.profile_model(dem, "lines.gpkg", "out.csv", step=2)
    distance, x, y, height = (column("out.csv", name) for name in ("distance_m", "x", "y", "height_m"))
    assert {0, 50, 60.2, 115.5, 114} <= set(distance)
    missing = (x > WEST + 80) | ((x >= WEST + 40) & (x < WEST + 50))
    np.testing.assert_allclose(height, np.where(missing, np.nan, hills(x - WEST, y - SOUTH)), atol=2e-4)
    assert (result.outside, result.on_voids) == (6, 5)
    assert result.lines[0]["ascent_m"] is None
    assert "<svg" in result.plot.read_text()


def test_a_profile_in_degrees_is_a_geodesic_in_metres():
    write_grid("dem.tif", np.zeros((100, 100)), transform=Affine(0.02, 0, 9, 0, -0.02, 61), crs="EPSG:4326")
    write_features("lines.gpkg", [shapely.LineString([(9.1, 60), (10.9, 60)])], crs="EPSG:4326")
    result = demassim.profile_model("dem.tif", "lines.gpkg", "out.csv")
    assert result.lines[0]["length_m"] == pytest.approx(Geod(ellps="WGS84").inv(9.1, 60, 10.9, 60)[2])
    assert column("out.csv", "y").max() == pytest.approx(
        np.degrees(np.arctan(3**0.5 / np.cos(np.radians(0.9)))), abs=2e-5
    )


@pytest.mark.parametrize(("refraction", "eye", "target"), [(0, 10, 0), (0.13, 10, 0), (0.25, 2, 5)])
def test_the_seas_horizon_is_where_geometry_puts_it(refraction, eye, target):
    write_grid("dem.tif", np.zeros((3, 400)), cell=50)
    write_features("lines.gpkg", [line((0, 75), (20_000, 75))])
    options = {"refraction": refraction, "eye_height": eye, "target_height": target}
    result = demassim.profile_model("dem.tif", "lines.gpkg", "out.csv", sight=True, **options)
    horizon = (2 * 6_371_000 / (1 - refraction)) ** 0.5 * (eye**0.5 + target**0.5)
    assert column("out.csv", "distance_m")[column("out.csv", "visible") == 1].max() == pytest.approx(horizon, abs=30)
    assert result.lines[0]["end_visible"] is False


def test_a_wall_hides_and_a_void_leaves_it_open():
    heights = np.zeros((3, 100))
    heights[0, 20], heights[1, 20] = 1, np.nan
    write_grid("dem.tif", heights)
    write_features("lines.gpkg", [line((0.5, north), (99.5, north)) for north in (2.5, 1.5, 0.5)])
    result = demassim.profile_model("dem.tif", "lines.gpkg", "out.csv", sight=True, eye_height=2, method="bilinear")
    assert [each["end_visible"] for each in result.lines] == [True, None, True]
    distance, visible = (column("out.csv", name)[column("out.csv", "line") == 1] for name in ("distance_m", "visible"))
    assert distance[visible == 0][[0, -1]] == pytest.approx([20.5, 39.5], abs=0.5)


def test_a_file_without_lines_is_refused(tmp_path, dem):
    write_features("points.gpkg", [shapely.Point(0, 0)])
    with pytest.raises(demassim.InputError, match="no lines"):
        demassim.profile_model(dem, "points.gpkg", "out.csv")
    assert len(list(tmp_path.iterdir())) == 2
