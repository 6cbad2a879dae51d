import numpy as np
import pytest
from pyproj import CRS

from demassim.core.errors import InputError
from demassim.io.reference.crs import horizontal_transformer, parse_crs, reproject
from demassim.io.reference.units import parse_z_unit


@pytest.mark.parametrize(
    ("spellings", "metres"),
    [
        (["m", "Meters", "metre"], 1),
        (["ft", "feet", "international foot"], 0.3048),
        (["us-ft", "ftUS", "US survey feet", "Foot_US"], 0.3048006096012192),
    ],
)
def test_units_are_known_by_their_usual_spellings(spellings, metres):
    assert [parse_z_unit(text).metres for text in spellings] == pytest.approx([metres] * len(spellings), 1e-12)


@pytest.mark.parametrize("text", ["yards", "m/s", "m2", ""])
def test_other_units_are_refused(text):
    with pytest.raises(InputError, match="us-ft"):
        parse_z_unit(text)


@pytest.mark.parametrize("text", ["EPSG:0", "utm please", "EPSG:5703", "EPSG:4978"])
def test_a_crs_must_place_x_and_y(text):
    with pytest.raises(InputError, match="CRS"):
        parse_crs(text)


def test_equivalent_systems_need_no_transformation():
    assert horizontal_transformer(CRS("EPSG:25832+5799"), CRS(CRS(25832).to_wkt("WKT1_GDAL"))) is None


def test_longitude_comes_first_and_failures_are_nan():
    x, y = reproject(np.array([9.0, 9.0]), np.array([0.0, 123.0]), CRS(4326), CRS(32632))
    np.testing.assert_allclose([x, y], [[500_000, np.nan], [0, np.nan]], atol=1e-6)
