import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import ezdxf
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import CRS
from scipy import ndimage
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.workflows import mesh
from tests.raster_forms import US_FOOT, save
from tests.scenes import centres, hills, write_grid

# GDAL warns so of the triangular 3DFACEs in any drawing.
pytestmark = [pytest.mark.usefixtures("in_an_empty_folder"), pytest.mark.filterwarnings("ignore:Non closed ring")]


def triangles(path):
    """[face, corner, xyz], by readers that are not ours."""
    if path.suffix == ".dxf":
        shapes = shapely.from_wkb(pyogrio.raw.read(path)[2])
        return shapely.get_coordinates(shapes, include_z=True).reshape(len(shapes), -1, 3)[:, :3]
    root = ElementTree.parse(path)
    points = {point.get("id"): np.array(point.text.split(), float)[[1, 0, 2]] for point in root.iterfind(".//{*}P")}
    return np.array([[points[name] for name in face.text.split()] for face in root.iterfind(".//{*}F")])


def errors(faces, dem, scale=1.0):
    """At the centres under each face, and how many cells those are."""
    with rasterio.open(dem) as file:
        heights = file.read(1).astype(float) * scale
        xy = np.stack(file.transform @ tuple(np.indices(heights.shape)[::-1] + 0.5), axis=-1).reshape(-1, 2)
    face, cell = shapely.STRtree(shapely.points(xy)).query(shapely.polygons(faces[..., :2]), "dwithin", 2e-6)
    normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
    assert (normals[:, 2] > 0).all()
    rise = -((xy[cell] - faces[face, 0, :2]) * normals[face, :2]).sum(axis=1) / normals[face, 2]
    return np.abs(faces[face, 0, 2] + rise - heights.ravel()[cell]), np.unique(cell).size


@pytest.mark.parametrize("seed", range(24))
def test_faces_keep_the_tolerance_and_cover_just_the_data_without_cracks(monkeypatch, seed):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(mesh, "_TILE_SIZE", (5, 16, 512)[seed % 3])
    east, north = centres(*random.integers(25, 50, 2))
    heights = 10 + 30 * ndimage.gaussian_filter(random.normal(size=east.shape), 4) + 2 * (east > 20)
    heights = heights.round() if seed % 5 == 0 else heights
    voids = [
        random.random(east.shape) < 0.3,
        ndimage.gaussian_filter(random.normal(size=east.shape), 2) > 0.08,
        (np.abs(east - 15) + np.abs(north - 12) < 8) | (east > 22) | (north < 3),
        random.random(east.shape) < 0.02,
    ][seed % 4]
    dem = write_grid("dem.tif", np.where(voids, np.nan, heights))
    result = demassim.mesh_model(dem, "out.dxf" if seed < 2 else "out.xml", tolerance=0.1)
    faces = triangles(result.output)
    missed, cells = errors(faces, dem)
    assert missed.max() <= 0.1  # NaN, over a void, fails too
    assert (result.faces, result.cells) == (len(faces), cells)
    assert bool(result.warnings) == (cells < np.count_nonzero(~voids))
    corners = np.lib.stride_tricks.sliding_window_view(~voids, (2, 2)).sum(axis=(2, 3))
    shapes = shapely.polygons(faces[..., :2])
    assert shapely.area(shapes).sum() == np.count_nonzero(corners == 4) + np.count_nonzero(corners == 3) / 2
    # An edge that only one face has must be on the outline.
    ends = np.sort((faces[..., 0] + 1j * faces[..., 1])[:, [[0, 1], [1, 2], [2, 0]]], axis=-1)
    edges, counts = np.unique(ends.reshape(-1, 2), axis=0, return_counts=True)
    assert np.abs(np.diff(edges[counts == 1])).sum() == pytest.approx(shapely.union_all(shapes).length)


def test_few_faces_are_used():
    east, north = centres(200, 200)
    plane = np.where((np.minimum(east, north) > 9) & (np.maximum(east, north) < 190), 0.1 * east, np.nan)
    assert demassim.mesh_model(write_grid("plane.tif", plane), "plane.xml", tolerance=0.01).faces < 20
    # On z = r² / 1000, a face misses by its circumradius² / 1000, and equilateral ones are best.
    bowl = write_grid("bowl.tif", ((east - 100) ** 2 + (north - 100) ** 2) / 1000)
    fewest = 199**2 / (0.75 * np.sqrt(3) * 0.05 * 1000)
    assert fewest < demassim.mesh_model(bowl, "bowl.xml", tolerance=0.05).faces < 2.2 * fewest


@pytest.mark.parametrize("name", ["out.xml", "out.dxf"])
@pytest.mark.parametrize("form", ["south-up", "rotated", "oblong", "feet", "z-in-feet"])
def test_the_form_of_the_grid_does_not_matter(tmp_path, form, name):
    dem = save(form, tmp_path / "form", hills, 30)
    result = demassim.mesh_model(dem, name, tolerance=0.02)
    missed, cells = errors(triangles(result.output), dem, US_FOOT if form == "z-in-feet" else 1)
    assert 0.015 < missed.max() * (US_FOOT if form == "feet" else 1) <= 0.02
    assert cells == result.cells
    assert any("converted" in warning for warning in result.warnings) == (form == "z-in-feet")


@pytest.mark.parametrize(
    ("crs", "unit", "code"),
    [("EPSG:25832", "meter", 6), ("EPSG:2222", "foot", 2), ("EPSG:2277+6360", "USSurveyFoot", 21)],
)
def test_the_files_state_their_unit_and_landxml_its_crs(crs, unit, code):
    dem = write_grid("dem.tif", centres(5, 7)[0], crs=crs)
    root = ElementTree.parse(demassim.mesh_model(dem, "Å & 'b'.xml", tolerance=1).output)
    assert root.find("{*}Units")[0].get("linearUnit") == unit
    system = root.find("{*}CoordinateSystem").attrib
    assert int(system["epsgCode"]) == CRS(system["ogcWktCode"]).to_epsg() == int(crs[5:].split("+")[0])
    assert ("verticalDatum" in system) == ("+" in crs)
    assert root.find(".//{*}Surface").get("name") == "Å & 'b'"
    areas = [float(root.find(".//{*}Definition").get(f"area{kind}Surf")) for kind in ("2D", "3D")]
    assert areas == pytest.approx([24, 24 * np.sqrt(2)])
    drawing = ezdxf.readfile(demassim.mesh_model(dem, "out.dxf", tolerance=1).output)
    assert (drawing.units, len(drawing.query("3DFACE")), drawing.audit().has_errors) == (code, 2, False)


def test_the_command_tells_of_a_large_file(monkeypatch):
    monkeypatch.setattr(mesh, "_MANY_FACES", 10)
    write_grid("dem.tif", hills(*centres(30, 30)))
    result = CliRunner().invoke(app, ["mesh", "dem.tif", "-o", "out.xml", "--tolerance", "0.01", "--json"])
    assert "widen the tolerance" in json.loads(result.stdout)["warnings"][0]


def test_ezdxf_is_imported_only_for_a_dxf():
    program = "import sys, demassim.workflows.mesh, demassim.workflows.terrain; sys.exit('ezdxf' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("dem", "output", "tolerance", "message"),
    [
        ("dem.tif", "out.tif", 1, r"\.xml or \.dxf"),
        ("dem.tif", "out.xml", 0, "above zero"),
        ("dem.tif", "out.xml", 1e-9, "over 100 faces.*Widen --tolerance"),
        ("degrees.tif", "out.xml", 1, "degree.*Reproject"),
        ("void.tif", "out.dxf", 1, "every cell is a void"),
        ("row.tif", "out.xml", 1, "no three neighbouring"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(monkeypatch, dem, output, tolerance, message):
    monkeypatch.setattr(mesh, "_MOST_FACES", 100)
    heights = np.random.default_rng(0).random((20, 20))
    write_grid("dem.tif", heights)
    write_grid("degrees.tif", heights, transform=Affine(0.001, 0, 9, 0, -0.001, 54), crs="EPSG:4326")
    write_grid("void.tif", heights * np.nan)
    write_grid("row.tif", heights[:1])
    with pytest.raises(demassim.DemassimError, match=message):
        demassim.mesh_model(dem, output, tolerance=tolerance)
    assert len(list(Path().iterdir())) == 4
