from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import CRS

import demassim
from demassim.io.vector.vectors import write_layer
from tests.scenes import SOUTH, WEST, write_features, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
RAMP = np.tile(np.arange(10.0), (10, 1))
PEG = shapely.Point(WEST + 4.5, SOUTH + 5)


def test_geojson_contours_warn_of_a_crs_with_no_code():
    dem = write_grid("dem.tif", RAMP, crs="+proj=tmerc +lon_0=11.3 +ellps=GRS80")
    assert ".gpkg" in demassim.derive_terrain(dem, "out.geojson", "contours").warnings[0]


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["Site",UNIT["metre",1]]', "+proj=tmerc +lon_0=11.3 +ellps=GRS80"])
def test_geojson_contours_with_no_code_do_not_open_as_wgs84(crs):
    demassim.derive_terrain(write_grid("dem.tif", RAMP, crs=crs), "out.geojson", "contours")
    write_layer(Path("out.geojson"), "contours", "LineString", [PEG.buffer(1).exterior], {}, crs and CRS(crs))
    found = CRS(pyogrio.read_info("out.geojson")["crs"])
    assert found.equals(crs) if crs else found.is_engineering


def test_a_height_field_may_be_named_in_any_case():
    pegs = write_features("pegs.gpkg", [PEG], Level=[3.0])
    report = demassim.assess_model(write_grid("dem.tif", RAMP), pegs, columns="z=level").report
    assert report["vertical"]["bias_m"] == pytest.approx(1)


def test_sample_reports_features_that_are_no_points():
    pegs = write_features("pegs.gpkg", [PEG, shapely.Point()])
    assert "no points" in demassim.sample_model(write_grid("dem.tif", RAMP), pegs, "out.csv").warnings[0]


def test_a_warning_about_both_grids_comes_once():
    dem = write_grid("dem.tif", RAMP, crs=None)
    assert len(demassim.assess_model(dem, dem).report["warnings"]) == 1
