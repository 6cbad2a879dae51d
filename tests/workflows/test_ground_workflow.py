import json

import laspy
import numpy as np
import pytest
import typer
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS
from typer.testing import CliRunner

from demassim.cli.file_commands import ground
from demassim.core.errors import InputError, OutputError
from demassim.workflows.ground import classify_ground


def write_village(path, point_format=6, crs="EPSG:25832", origin=(5e5, 6e6), units=(1, 1, 1)):
    """A meadow with a house, all wrongly in class 2; `units` are metres. Returns which points are the roof."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 80, (2, 8000))
    roof = (abs(x - 40) < 10) & (abs(y - 40) < 10)
    header = laspy.LasHeader(point_format=point_format)
    header.scales, header.offsets = 0.001 / np.array(units), [*origin, 0]
    header.add_crs(CRS(crs))
    header.add_extra_dim(laspy.ExtraBytesParams("echo", "f4"))
    header.vlrs.append(laspy.VLR("someone", 1, "a note", b"kept"))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = origin[0] + x / units[0], origin[1] + y / units[1]
    cloud.z = (0.05 * x + 6 * roof + random.normal(0, 0.03, x.size)) / units[2]
    cloud.classification, cloud.key_point = np.full(x.size, 2), np.arange(x.size) % 2
    cloud.intensity, cloud.echo = np.arange(x.size), random.random(x.size)
    if point_format >= 6:
        cloud.evlrs = VLRList([laspy.VLR("someone", 2, "a long note", b"kept too")])
    cloud.write(path)
    return roof


def assert_only_classes_differ(before, after):
    for name in set(before.point_format.dimension_names) - {"classification"}:
        assert np.array_equal(before[name], after[name], equal_nan=True), name
    assert before.header.parse_crs() == after.header.parse_crs()


@pytest.mark.parametrize("point_format", [1, 3, 6, 8])
@pytest.mark.parametrize(("source", "target"), [("in.las", "out.laz"), ("in.laz", "out.las"), ("in.laz", "out.laz")])
def test_only_the_classes_change(tmp_path, point_format, source, target):
    roof = write_village(tmp_path / source, point_format)
    result = classify_ground(tmp_path / source, tmp_path / target)
    after = laspy.read(result.output)
    assert np.array_equal(after.classification, np.where(roof, 1, 2))
    assert (result.points, result.ground_points) == (roof.size, (~roof).sum())
    assert_only_classes_differ(laspy.read(tmp_path / source), after)
    assert after.header.are_points_compressed == target.endswith("z")
    notes = [record.record_data for record in [*after.vlrs, *(after.evlrs or [])] if record.user_id == "someone"]
    assert notes == [b"kept", b"kept too"][: 1 + (point_format >= 6)]


@pytest.mark.parametrize(
    ("crs", "origin", "units"),
    [("EPSG:2992", (6e5, 8e5), (0.3048,) * 3), ("EPSG:4326", (10, 60), (55_800, 111_400, 1))],
)
def test_feet_and_degrees_are_measured_in_metres(tmp_path, crs, origin, units):
    roof = write_village(tmp_path / "in.las", 6, crs, origin, units)
    classify_ground(tmp_path / "in.las", tmp_path / "out.las")
    assert np.array_equal(laspy.read(tmp_path / "out.las").classification, np.where(roof, 1, 2))


@pytest.mark.parametrize("point_format", [1, 6])
def test_water_noise_flagged_points_and_buildings_keep_their_class(tmp_path, point_format):
    roof = write_village(tmp_path / "in.las", point_format)
    cloud, meadow = laspy.read(tmp_path / "in.las"), np.flatnonzero(~roof)
    classes = np.where(roof, 6, 0)
    classes[meadow[:3]] = 7, 9, 18
    cloud.classification = classes
    cloud.withheld[meadow[3:4]], cloud.synthetic[meadow[4:5]] = [1], [1]
    cloud.X[meadow[5]] += 90_000_000
    cloud.write(tmp_path / "in.las")
    classify_ground(tmp_path / "in.las", tmp_path / "out.las")
    classes[meadow[5:]] = 2
    assert np.array_equal(laspy.read(tmp_path / "out.las").classification, classes)


def test_an_empty_cloud_is_copied_with_a_warning(tmp_path):
    laspy.LasData(laspy.LasHeader(point_format=6)).write(tmp_path / "in.las")
    result = classify_ground(tmp_path / "in.las", tmp_path / "out.laz")
    assert len(laspy.read(result.output)) == 0
    assert "no ground" in result.warnings[-1]


def test_refusals_leave_nothing_behind(tmp_path):
    source = tmp_path / "in.laz"
    write_village(source)
    for name in "in.laz", "out.tif", "out.copc.laz":
        with pytest.raises(OutputError, match=name):
            classify_ground(source, tmp_path / name, overwrite=True)
    source.write_bytes(source.read_bytes()[:-5000])
    with pytest.raises(InputError, match="cut short"):
        classify_ground(source, tmp_path / "out.laz")
    assert list(tmp_path.iterdir()) == [source]


def test_the_command_prints_its_counts(tmp_path):
    roof = write_village(tmp_path / "in.las")
    app = typer.Typer()
    app.command()(ground)
    result = CliRunner().invoke(app, [str(tmp_path / "in.las"), "-o", str(tmp_path / "out.laz"), "--json"])
    assert json.loads(result.stdout)["ground_points"] == (~roof).sum()


def test_a_real_town_agrees_with_its_producer(data, tmp_path):
    source = data / "clouds/urban_tiles/77055_627755.laz"
    before, after = laspy.read(source), laspy.read(classify_ground(source, tmp_path / "out.laz").output)
    assert_only_classes_differ(before, after)
    assert np.mean((before.classification == 2) != (after.classification == 2)) < 0.03
