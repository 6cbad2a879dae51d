import json
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine

import demassim
from demassim.core.errors import InputError
from tests.scenes import SOUTH, WEST, write_features, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
ROAD = shapely.LineString([(WEST + 1, SOUTH + 5), (WEST + 9, SOUTH + 5)])
LEVEL = np.full((10, 10), 100.0)
PACIFIC = {"transform": Affine(0.001, 0, 179.995, 0, -0.001, 0.005), "crs": "EPSG:4326"}


def draped(lines, dem, **options):
    result = demassim.drape_network(lines, dem, "out.gpkg", overwrite=True, **options)
    return result, shapely.get_coordinates(shapely.from_wkb(pyogrio.raw.read("out.gpkg")[2]), include_z=True)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_lines_that_take_a_crs_in_feet_get_feet():
    _, xyz = draped(write_features("a.gpkg", [ROAD], None), write_grid("dem.tif", LEVEL, crs="EPSG:2264+6360"))
    assert xyz[:, 2] == pytest.approx(100)


def test_a_segment_across_the_antimeridian_climbs_its_hill():
    dem = write_grid("dem.tif", LEVEL + 50 * (np.arange(10) == 5), **PACIFIC)
    lines = write_features("a.gpkg", [shapely.LineString([(179.997, 0), (-179.997, 0)])], "EPSG:4326")
    result, xyz = draped(lines, dem, error_scale=0)
    assert result.ascent_m == pytest.approx(50, abs=0.01)
    assert np.abs(xyz[:, 0]) == pytest.approx(179.9985, abs=0.0016)


def test_a_void_between_vertices_is_reported():
    dem = write_grid("dem.tif", np.where(np.abs(np.arange(10) - 5) < 2, np.nan, LEVEL))
    assert "1 of its segments cross voids" in draped(write_features("a.gpkg", [ROAD]), dem)[0].warnings[0]


def test_geojson_with_z_and_names_that_differ_in_case():
    geometry = {"type": "LineString", "coordinates": [[179.997, 0, 0], [179.998, 0, 0]]}
    Path("a.geojson").write_text(json.dumps({"type": "Feature", "geometry": geometry, "properties": {"N": 1, "n": 2}}))
    result, _ = draped("a.geojson", write_grid("dem.tif", LEVEL, **PACIFIC))
    assert list(pyogrio.read_info("out.gpkg")["fields"][:2]) == ["N", "n_2"]
    assert "ellipsoidal" in result.warnings[0]
    assert pyogrio.read_info("out.gpkg")["crs"] == "EPSG:4326"


def test_ellipsoidal_heights_do_not_pass_for_others():
    above_ellipsoid = write_grid("gnss.tif", LEVEL, **PACIFIC | {"crs": "EPSG:4979"})
    above_sea = write_grid("sea.tif", LEVEL, **PACIFIC | {"crs": "EPSG:4326+5773"})
    Path("a.gpx").write_text('<gpx><rte><rtept lat="0" lon="179.997"/><rtept lat="0" lon="179.998"/></rte></gpx>')
    for dems, output, cause in (
        ([above_ellipsoid], "b.gpx", "sea level"),
        ([above_sea, above_ellipsoid], "b.gpkg", "steps"),
    ):
        with pytest.raises(demassim.InputError, match=cause):
            demassim.drape_network("a.gpx", dems, output)
        assert not Path(output).exists()


def test_a_shapefile_in_an_undeclared_encoding():
    write_features("a.shp", [ROAD], name=["Aero"])
    Path("a.cpg").unlink()
    Path("a.dbf").write_bytes(Path("a.dbf").read_bytes().replace(b"Aero", "Ærøs".encode("cp1252")))
    demassim.profile_model(write_grid("dem.tif", LEVEL), "a.shp", "out.csv")
    assert "Ærøs" in Path("out.csv").read_text(encoding="utf-8")


def test_deleted_elements_and_maps_without_nodes_are_reported():
    dem = write_grid("dem.tif", LEVEL, **PACIFIC)
    Path("a.osm").write_text("<osm version='0.6'><node id='1' action='delete' lat='0' lon='179.997'/></osm>")
    assert "marked as deleted" in demassim.add_osm_heights("a.osm", dem, "b.osm", correct=False).warnings[0]
    Path("a.osm").write_text("<osm version='0.6'/>")
    with pytest.raises(InputError, match="holds no nodes"):
        demassim.add_osm_heights("a.osm", dem, "c.osm")


def test_fixed_lines_that_disagree_are_reported():
    lines = write_features("a.gpkg", [shapely.force_3d(ROAD, z) for z in (100, 101)], fixed=[1, 1])
    assert "disagree in height at 2" in draped(lines, write_grid("dem.tif", LEVEL), fixed="fixed")[0].warnings[0]


def test_a_map_takes_no_crs():
    Path("a.osm").write_text("<osm version='0.6'/>")
    with pytest.raises(demassim.DemassimError, match="Leave out --crs"):
        draped("a.osm", write_grid("dem.tif", LEVEL), crs="EPSG:25832")
