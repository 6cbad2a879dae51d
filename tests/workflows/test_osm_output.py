from pathlib import Path

import numpy as np
import osmium
import pytest
from affine import Affine
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.core.errors import InputError
from demassim.io.osm.protobuf import encode_field, framed, read_frames
from tests.maps import Map, contents, heights_in, write_ground
from tests.scenes import write_grid
from tests.workflows.test_osm import assert_only_heights_were_added, slope

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def road():
    map_ = Map()
    map_.way(range(0, 1000, 5), highway="primary")
    map_.node(1500, name="a", ele="7")
    return map_


def test_a_block_that_heights_would_push_past_the_limit_is_written_so_that_osmium_reads_it():
    map_ = Map()
    for place in range(9000):
        map_.node(place / 10, name=str(place % 7))
    header, *blocks = read_frames(map_.write(Path("plain.pbf")))
    first = blocks[0].block().data.tobytes()
    # One block of two groups, filled to the brim by a field that readers skip.
    full = first + encode_field(2, blocks[0].block().strings(2)[0])
    full += encode_field(99, bytes(2**25 - len(full) - 100))
    Path("in.pbf").write_bytes(header.head + header.blob + framed(full) + blocks[1].head + blocks[1].blob)
    result = demassim.add_osm_heights("in.pbf", write_ground("dem.tif", slope), "out.pbf")
    assert result.tagged == 17_000
    assert_only_heights_were_added("in.pbf", "out.pbf")
    written = np.array([(node.id, float(node.tags["ele"])) for node in osmium.FileProcessor("out.pbf")])
    assert written[:, 1] == pytest.approx(slope((written[:, 0] - 1) / 10, 0), abs=0.06)


@pytest.mark.parametrize("options", ["", "pbf,pbf_dense_nodes=false"])
def test_blocks_of_unknown_types_pass_through(options):
    head = encode_field(1, b"Index") + encode_field(3, 5)
    foreign = len(head).to_bytes(4, "big") + head + b"\xff1234"
    frames = [frame.head + frame.blob for frame in read_frames(road().write(Path("plain.pbf"), options))]
    Path("in.pbf").write_bytes(foreign.join([*frames, b""]))
    demassim.add_osm_heights("plain.pbf", write_ground("dem.tif", slope), "expected.pbf")
    assert "('Index') were copied" in demassim.add_osm_heights("in.pbf", "dem.tif", "out.pbf").warnings[0]
    expected = [frame.head + frame.blob for frame in read_frames(Path("expected.pbf"))]
    assert Path("out.pbf").read_bytes() == foreign.join([*expected, b""])
    assert "were left out" in demassim.add_osm_heights("in.pbf", "dem.tif", "out.osm").warnings[0]
    assert contents("out.osm") == contents("expected.pbf")
    assert demassim.drape_network("in.pbf", "dem.tif", "out.gpkg").output.exists()


def level(path, height, crs="EPSG:4326", east=0.02):
    return write_grid(
        path, np.full((10, 10), height, float), transform=Affine((east + 0.01) / 10, 0, -0.01, 0, -0.002, 0.01), crs=crs
    )


@pytest.mark.parametrize("options", [[], ["--no-correct"], ["--method", "bayes"]])
def test_only_the_ellipsoidal_dem_is_brought_to_sea_level(options):
    dems = level("gnss.tif", 448, "EPSG:4979", east=0.004), level("land.tif", 400, "EPSG:4326+5773")
    command = ["osm", road().write("in.osm"), *dems, "-o", "out.osm", *options]
    refused = CliRunner().invoke(app, command)
    assert (refused.exit_code, Path("out.osm").exists()) == (1, False)
    assert "gnss.tif: its heights are above the ellipsoid" in refused.stderr
    result = CliRunner().invoke(app, [*command, "--geoid", level("geoid.tif", 48)])
    assert (result.exit_code, set(heights_in("out.osm").values())) == (0, {400, 7})
    assert "warning" not in result.stderr


def test_a_geoid_says_that_a_dem_with_no_datum_is_ellipsoidal():
    demassim.add_osm_heights(road().write("in.osm"), level("dem.tif", 448), "out.osm", geoid=level("geoid.tif", 48))
    assert set(heights_in("out.osm").values()) == {400, 7}


@pytest.mark.parametrize(
    ("crs", "geoid", "message"),
    [
        ("EPSG:4326+5773", {"height": 48}, "above sea level already"),
        ("EPSG:4979", {"height": 48, "east": 0.001}, "does not cover it"),
        ("EPSG:4979", {"height": 400}, "more than any geoid height"),
    ],
)
def test_a_geoid_that_cannot_serve_is_refused(crs, geoid, message):
    with pytest.raises(InputError, match=message):
        demassim.add_osm_heights(
            road().write("in.osm"), level("dem.tif", 448, crs), "out.osm", geoid=level("geoid.tif", **geoid)
        )
    assert not Path("out.osm").exists()


def test_a_job_finds_the_geoid_beside_its_file():
    Path("job").mkdir()
    level("job/model.tif", 448, "EPSG:4979"), level("job/geoid.tif", 48), road().write("job/map.osm")
    rows = [f"{0.001 * east},{0.001 * north},448\n" for east in range(8) for north in range(-4, 4)]
    Path("job/survey.csv").write_text("x,y,z\n" + "".join(rows))
    Path("job/job.yaml").write_text(
        "model: model.tif\noutput: current.tif\nsurveys: [{files: survey.csv, date: 2024-01-01, noise: 0.05}]\n"
        "osm: {map: map.osm, geoid: geoid.tif}\n"
    )
    result = CliRunner().invoke(app, ["batch", "job/job.yaml"])
    assert result.exit_code == 0, result.stderr
    assert set(heights_in("job/current.osm.pbf").values()) == {400, 7}
