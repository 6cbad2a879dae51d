import pickle
import struct
from dataclasses import replace

import laspy
import numpy as np
import pytest
from pyproj import CRS, Transformer

from demassim.core.errors import InputError, OutputError
from demassim.io.clouds.writing import write_cloud
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.surveys import open_survey

US_FOOT = 1200 / 3937
UTM = {1024: 1, 3072: 25832}


@pytest.fixture
def model(make_raster):
    return open_raster(make_raster(np.zeros((10, 10))))


def read(path, model=None, **options):
    survey = pickle.loads(pickle.dumps(open_survey(path, model, **options)))
    (points,) = survey.chunks()
    return points, survey


def patch(path, position, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, position, *values)
    path.write_bytes(content)
    return path


def test_a_point_without_a_source_has_its_files(make_cloud):
    path = patch(make_cloud(point_source_id=[0, 5, 0]), 4, "<H", 40_000)
    assert read(path)[0].source.tolist() == [40_000, 5, 40_000]


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("point_format", range(11))
def test_every_point_format_gives_the_same_points(make_cloud, suffix, point_format):
    timed = point_format not in (0, 2)
    path = make_cloud(
        f"a.{suffix}",
        version="1.2" if point_format < 4 else "1.3" if point_format < 6 else "1.4",
        point_format=point_format,
        z=[-1.5, 0, 2.25],
        classification=[2, 7, 18],
        withheld=[0, 1, 0],
        synthetic=[0, 0, 1],
        key_point=[1, 0, 0],
        return_number=[1, 2, 5],
        number_of_returns=[1, 3, 5],
        point_source_id=[4, 5, 65535],
        **({"gps_time": [1e9, 2.5, 3]} if timed else {}),
    )
    points, survey = read(path)
    assert (survey.kind, survey.count) == ("cloud", 3)
    assert points.x.tolist() == [500_001, 500_002, 500_003] and points.z.tolist() == [-1.5, 0, 2.25]
    assert points.classification.tolist() == [2, 7, 18] and points.source.tolist() == [4, 5, 65535]
    assert points.withheld.tolist() == [0, 1, 0] and points.synthetic.tolist() == [0, 0, 1]
    assert points.last_return.tolist() == [1, 0, 1]
    np.testing.assert_array_equal(points.time, [1e9, 2.5, 3] if timed else [np.nan] * 3)


def test_the_selector_sees_every_point_once(make_cloud):
    seen = []

    def ground(classification, withheld, synthetic):
        seen.append(classification.tolist())
        return classification == 2

    survey = open_survey(make_cloud("a.laz", x=np.arange(5.0), classification=[2, 1, 1, 1, 2]), None)
    assert [chunk.x.tolist() for chunk in survey.chunks(2, ground)] == [[0], [4]]
    assert seen == [[2, 1], [1, 1], [2]]


@pytest.mark.parametrize(
    ("header", "options", "metres", "declared"),
    [
        ({"keys": UTM | {4099: 9003}}, {}, US_FOOT, True),
        ({"keys": UTM | {4096: 6360}}, {}, US_FOOT, True),
        ({"keys": UTM | {4096: 5703, 4099: 9002}}, {}, 0.3048, True),
        ({"keys": {3072: 2264, 4099: 9001}}, {}, 1, True),
        ({"keys": {3072: 2264}}, {}, US_FOOT, False),
        ({"keys": {3076: 9002}}, {}, 0.3048, False),
        ({"keys": {3072: 2264}}, {"crs": "EPSG:32119"}, 1, False),
        ({"keys": {3072: 2264}}, {"crs": "EPSG:32119", "z_unit": "us-ft"}, US_FOOT, True),
        ({"keys": UTM | {4099: 9003}}, {"crs": "EPSG:32119"}, US_FOOT, True),
        ({"wkt": CRS("EPSG:2264+6360").to_wkt("WKT1_GDAL")}, {}, US_FOOT, True),
        ({"wkt": CRS("EPSG:32119+8228").to_wkt()}, {}, 0.3048, True),
        ({"wkt": CRS(25832).to_wkt(), "keys": {4099: 9002}}, {}, 0.3048, True),
        ({"wkt": 'COMPD_CS[PROJCS[,VERT_CS["a",UNIT["Foot_US",1]]'}, {}, US_FOOT, True),
    ],
)
def test_heights_become_metres(make_cloud, header, options, metres, declared):
    points, survey = read(make_cloud(z=1000.0, **header), **options)
    assert points.z == pytest.approx([1000 * metres] * 3, abs=1e-9)
    assert survey.z_unit_declared == declared
    assert any("--z-unit" in warning for warning in survey.warnings) == (metres != 1 and not declared)


def test_a_unit_key_overrides_the_unit_of_a_projection(make_cloud, model):
    points, _ = read(make_cloud(x=[500_000 / 0.3048], y=6e6 / 0.3048, keys=UTM | {3076: 9002}), model)
    assert (points.x[0], points.y[0]) == pytest.approx((500_000, 6e6), abs=0.001)


def test_a_user_defined_projection_is_read(make_cloud, model):
    # Transverse Mercator on the model's meridian, but with a false easting of 200 km.
    keys = {1024: 1, 2048: 4258, 3072: 32767, 3074: 32767, 3075: 1, 3076: 9001}
    keys |= {3080: 9.0, 3081: 0.0, 3082: 200_000.0, 3083: 0.0, 3092: 0.9996}
    points, survey = read(make_cloud(x=[200_004.0], keys=keys), model)
    assert (points.x[0], points.y[0]) == pytest.approx((500_004, 5_999_995), abs=1e-4)
    assert survey.warnings == []


@pytest.mark.parametrize(
    "header",
    [{}, {"wkt": "PROJCS[oops"}, {"keys": {1024: 1, 2048: 4258, 3072: 32767}}, {"keys": {3072: 1234}}],
)
def test_without_a_usable_crs_the_models_is_assumed(make_cloud, model, header, capfd):
    points, survey = read(make_cloud(**header), model)
    assert points.x[0] == 500_001
    assert len(survey.warnings) == 1 and "cloud.las" in survey.warnings[0] and "--crs" in survey.warnings[0]
    assert capfd.readouterr().err == ""


def test_points_are_reprojected_and_failures_are_not_finite(make_cloud, model):
    points, _ = read(make_cloud(x=[9.0, 9.0], y=[54.0, 95.0], keys={1024: 2, 2048: 4258}), model)
    assert (points.x[0], points.y[0]) == pytest.approx(Transformer.from_crs(4258, 25832).transform(54, 9))
    assert not np.isfinite(points.x[1])


def test_map_coordinates_under_a_geographic_header_are_refused(make_cloud, model):
    with pytest.raises(InputError, match="--crs"):
        read(make_cloud(keys={1024: 2, 2048: 4258}), model)


def test_different_vertical_datums_are_pointed_out(make_cloud, make_raster):
    model = open_raster(make_raster(np.zeros((2, 2)), crs="EPSG:25832+5799"))
    other, same = (read(make_cloud(keys=UTM | keys), model)[1] for keys in ({4096: 5703}, {4096: 5799, 4099: 9002}))
    other.adopt_model_datum(None)
    same.adopt_model_datum(None)
    assert "PROJ has no grid" in other.warnings[0]
    assert same.warnings == []


def test_header_bounds_do_not_matter(make_cloud):
    assert read(patch(make_cloud(), 179, "<6d", *[0] * 6))[0].x.tolist() == [500_001, 500_002, 500_003]


def test_noise_comes_from_a_scaled_extra_field(make_cloud):
    field = laspy.ExtraBytesParams("Sigma", "u2", scales=[0.01], offsets=[0], no_data=[999])
    path = make_cloud("a.laz", version="1.4", point_format=6, extra=[field], Sigma=[0.5, 1, 9.99])
    np.testing.assert_allclose(read(path, noise="sigma", z_unit="ft")[0].noise, [0.1524, 0.3048, np.nan], 1e-6)
    with pytest.raises(InputError, match="Sigma"):
        read(path, noise="error")


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_file_cut_anywhere_is_refused_on_opening(make_cloud, name, capfd):
    path = make_cloud(name, x=np.random.default_rng(0).random(200), keys=UTM)
    content = path.read_bytes()
    for length in [*range(0, len(content), 37), len(content) - 5]:
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=name):
            open_survey(path, None)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize(("position", "claim"), [(107, 4_000_000_000), (107, 0), (100, 4_000_000_000)])
def test_impossible_counts_are_refused_on_opening(make_cloud, name, position, claim):
    with pytest.raises(InputError, match=name):
        open_survey(patch(make_cloud(name), position, "<I", claim), None)


def test_points_are_not_invented_past_the_end_of_a_laz_chunk(make_cloud):
    with pytest.raises(InputError, match="damaged"):
        read(patch(make_cloud("a.laz", x=np.random.default_rng(0).random(200)), 107, "<I", 300))


def test_points_that_the_header_leaves_out_are_mentioned(make_cloud):
    assert "more than the 2 points" in read(patch(make_cloud(keys=UTM), 107, "<I", 2))[1].warnings[0]


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_an_empty_cloud_has_no_chunks(tmp_path, name):
    write_cloud(tmp_path / name, [], None)
    assert list(open_survey(tmp_path / name, None).chunks()) == []


@pytest.mark.parametrize(("crs", "z"), [("EPSG:25832", 30.48), ("EPSG:25832+8228", 100)])
def test_a_written_cloud_holds_the_points_whatever_the_chunks(make_cloud, tmp_path, crs, z):
    fields = {"classification": [2, 5, 7], "withheld": [0, 1, 0], "gps_time": [1, 2, 3]}
    survey = open_survey(make_cloud(z=30.48, **fields), None)
    for size in (1, 3):
        write_cloud(tmp_path / f"{size}.laz", survey.chunks(size), CRS(crs))
    assert (tmp_path / "1.laz").read_bytes() == (tmp_path / "3.laz").read_bytes()
    cloud = laspy.read(tmp_path / "1.laz")
    assert (cloud.header.version, cloud.point_format.id, cloud.header.parse_crs()) == ("1.4", 6, CRS(crs))
    np.testing.assert_allclose(cloud.xyz, [[500_001 + i, 5_999_995, z] for i in range(3)], rtol=0, atol=1e-6)
    assert {name: np.asarray(cloud[name]).tolist() for name in fields} == fields


def test_coordinates_never_overflow_silently(make_cloud, tmp_path):
    points = replace(read(make_cloud())[0], x=np.array([0, 1, 1e7]))
    with pytest.raises(OutputError, match="too far apart"):
        write_cloud(tmp_path / "a.laz", [points], None)
    assert not (tmp_path / "a.laz").exists()
