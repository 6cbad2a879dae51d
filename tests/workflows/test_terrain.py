import ezdxf
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Geod, Transformer

import demassim
from demassim.workflows import terrain
from tests.raster_forms import US_FOOT, save
from tests.scenes import SOUTH, UTM, WEST, centres, read, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
RISE = np.tan(np.radians(10))


def derived(dem, attribute, band=1, **options):
    return read(demassim.derive_terrain(dem, "out.tif", attribute, overwrite=True, **options).output, band)


@pytest.mark.parametrize("facing", [0, 90, 225])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_a_ten_degree_plane_at_sixty_north(facing, crs):
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(10, 60)
    size = 1 / 3600 if crs == "EPSG:4326" else 30
    transform = Affine(size, 0, x - 30 * size, 0, -size, y + 30 * size)
    places = Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *transform @ tuple(np.indices((60, 60))[::-1] + 0.5)
    )
    azimuth, _, distance = Geod(ellps="WGS84").inv(np.full((60, 60), 10), np.full((60, 60), 60), *places)
    write_grid("dem.tif", 500 - RISE * distance * np.cos(np.radians(azimuth - facing)), transform=transform, crs=crs)
    assert np.abs(derived("dem.tif", "slope") - 10).max() < 0.01
    assert np.abs((derived("dem.tif", "aspect") - facing + 180) % 360 - 180).max() < 0.05


@pytest.mark.parametrize("form", ["south-up", "rotated", "oblong", "feet", "z-in-feet"])
def test_the_form_of_the_grid_does_not_matter(tmp_path, form):
    dem = save(form, tmp_path / "form", lambda east, north: 20 - RISE * east, 30)
    assert derived(dem, "slope") == pytest.approx(10, abs=0.001)
    assert derived(dem, "aspect") == pytest.approx(90, abs=0.01)
    normal = [derived(dem, "normals", band).mean() for band in (1, 2, 3)]
    assert normal == pytest.approx([np.sin(np.radians(10)), 0, np.cos(np.radians(10))], abs=1e-5)
    assert derived(dem, "hillshade", azimuth=90, altitude=20) == pytest.approx(128, abs=0.5)


def test_a_spheres_curvatures_are_those_of_its_circles():
    transform = Affine.rotation(30, (WEST, SOUTH)) @ Affine(2, 0, WEST - 59.3, 0, -1, SOUTH + 40.2)
    x, y = transform @ tuple(np.indices((80, 60))[::-1] + 0.5)
    radius = np.hypot(x - WEST, y - SOUTH)
    height = np.sqrt(200**2 - radius**2)
    write_grid("dem.tif", height, transform=transform, dtype="float64")
    exact = {"profile-curvature": 1 / 200, "plan_curvature": 1 / radius, "curvature": 1 / height + 200**2 / height**3}
    for attribute, expected in exact.items():
        ratios = derived("dem.tif", attribute) / expected
        assert ratios[3:-3, 3:-3] == pytest.approx(1, rel=0.001)
        assert ratios == pytest.approx(1, rel=0.05)


def test_voids_stay_voids_and_level_ground_has_no_aspect():
    east, _ = centres(40, 600)
    heights = np.where(east < 300, 7.3, RISE * east)
    heights[10:15, 505:515] = -9999
    write_grid("dem.tif", heights, nodata=-9999)
    slope = derived("dem.tif", "slope")
    assert np.array_equal(np.isnan(slope), heights == -9999)
    assert np.nanmax(np.abs(slope[:, 302:] - 10)) < 0.001
    assert np.isnan(derived("dem.tif", "aspect")[:, :298]).all()
    with rasterio.open(demassim.derive_terrain("dem.tif", "shade.tif", "hillshade").output) as shade:
        assert (shade.dtypes[0], np.count_nonzero(shade.read(1) == 0)) == ("uint8", 50)


@pytest.mark.parametrize(("name", "held"), [("out.gpkg", 10**6), ("out.geojson", 10**6), ("out.gpkg", 100)])
def test_a_cones_contours_are_circles_across_tiles(monkeypatch, name, held):
    monkeypatch.setattr(terrain, "_CONTOUR_TILE_SIZE", 32)
    monkeypatch.setattr(terrain, "_VERTICES_HELD", held)
    east, north = centres(100, 100)
    write_grid("dem.tif", np.maximum(49 - np.hypot(east - 50, north - 50), 1) / US_FOOT, crs=UTM + "+6360")
    result = demassim.derive_terrain("dem.tif", name, "contours", interval=10)
    _, _, shapes, (feet, metres) = pyogrio.raw.read(result.output, layer="contours")
    lines = shapely.from_wkb(shapes)
    assert feet * US_FOOT == pytest.approx(metres)
    assert result.count == len(lines)
    assert shapely.is_closed(lines).all() == (len(lines) == 4) == (held > 100)
    for level in (10, 20, 30, 40):
        points = shapely.get_coordinates(lines[metres == level]) - [WEST + 50, SOUTH + 50]
        assert np.hypot(*points.T) == pytest.approx(49 - level, abs=0.02)
        assert shapely.length(lines[metres == level]).sum() == pytest.approx(2 * np.pi * (49 - level), rel=0.003)


@pytest.mark.parametrize(("interval", "feet"), [(None, 1), ("2ft", 2), ("0.5 us-ft", 0.5)])
def test_a_model_in_feet_has_contours_at_round_feet(interval, feet):
    east, north = centres(100, 100)
    write_grid("dem.tif", 800.1 + 0.16 * east + 0.06 * north, crs="EPSG:2277+6360")
    result = demassim.derive_terrain("dem.tif", "out.gpkg", "contours", interval=interval)
    levels = np.sort(pyogrio.raw.read(result.output, layer="contours")[3][0])
    assert set(levels % feet) == {0} and set(np.diff(levels)) == {feet}
    assert f"{feet} ft apart" in result.summary()[0]
    plain = demassim.derive_terrain("dem.tif", "plain.gpkg", "contours", interval="2")
    assert (plain.interval_m, plain.interval_ft) == (2, None)


@pytest.mark.parametrize(("crs", "scale", "code"), [("EPSG:2277+6360", 1, 21), (UTM + "+6360", US_FOOT, 6)])
def test_contours_in_dxf_are_3d_lines_on_two_layers(crs, scale, code):
    east, north = centres(60, 60)
    write_grid("dem.tif", np.maximum(24 - np.hypot(east - 30, north - 30), 1), crs=crs)
    demassim.derive_terrain("dem.tif", "out.dxf", "contours", interval="2ft")
    _, _, shapes, (layers,) = pyogrio.raw.read("out.dxf", columns=["Layer"])
    lines = shapely.from_wkb(shapes)
    assert shapely.is_closed(lines).all()
    for level, line, layer in zip(range(2, 24, 2), lines, layers, strict=True):
        x, y, z = shapely.get_coordinates(line, include_z=True).T
        assert z == pytest.approx(level * scale, abs=1e-6)
        assert np.hypot(x - WEST - 30, y - SOUTH - 30) == pytest.approx(24 - level, abs=0.07)
        assert layer == ("CONTOUR-MINOR" if level % 10 else "CONTOUR-MAJOR")
    assert ezdxf.readfile("out.dxf").units == code


@pytest.mark.parametrize("seed", range(3))
def test_lone_cells_leave_no_specks(monkeypatch, seed):
    monkeypatch.setattr(terrain, "_CONTOUR_TILE_SIZE", 16)
    heights = np.where(centres(60, 60)[0] < 50, 0.9, 1.5)
    heights[3:-3:3, 4:45:3] += np.random.default_rng(seed).random((18, 14))
    heights[0, 0] = 1.5
    assert demassim.derive_terrain(write_grid("dem.tif", heights), "out.gpkg", "contours", interval=1).count == 1


def test_too_many_contours_for_dxf_are_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(terrain, "MOST_IN_DXF", 100)
    with pytest.raises(demassim.SettingsError, match=r"over 100 vertices.*Widen --interval"):
        demassim.derive_terrain(write_grid("dem.tif", centres(30, 30)[0]), "out.dxf", "contours")
    assert len(list(tmp_path.iterdir())) == 1


def test_level_ground_has_an_empty_layer_of_contours():
    result = demassim.derive_terrain(write_grid("dem.tif", np.full((9, 9), 3.5)), "out.gpkg", "contours")
    assert pyogrio.read_info(result.output, layer="contours")["features"] == result.count == 0
    assert not ezdxf.readfile(demassim.derive_terrain("dem.tif", "out.dxf", "contours").output).query("POLYLINE")


@pytest.mark.parametrize(
    ("dem", "output", "attribute", "options", "message"),
    [
        ("dem.tif", "out.tif", "contours", {}, r"\.gpkg"),
        ("dem.tif", "out.gpkg", "contours", {"interval": 1e-6}, "too many"),
        ("dem.tif", "out.gpkg", "contours", {"interval": "1 furlong"}, "as in 1ft"),
        ("dem.tif", "out.gpkg", "contours", {"interval": "-1ft"}, "above zero"),
        ("dem.tif", "out.tif", "steepness", {}, "slope"),
        ("dem.tif", "out.tif", "slope", {"method": "nearest"}, "spline"),
        ("void.tif", "out.tif", "slope", {}, "every cell is a void"),
        ("void.tif", "out.gpkg", "contours", {}, "every cell is a void"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(tmp_path, dem, output, attribute, options, message):
    write_grid("dem.tif", centres(9, 9)[0])
    write_grid("void.tif", np.full((9, 9), np.nan))
    with pytest.raises(demassim.DemassimError, match=message):
        demassim.derive_terrain(dem, output, attribute, **options)
    assert len(list(tmp_path.iterdir())) == 2
