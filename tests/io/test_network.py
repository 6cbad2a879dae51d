"""Models and clouds that are read from a server give the local results, or a clear error."""

import json
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from rasterio.warp import transform_bounds
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.io.files import remote
from tests.scenes import SOUTH, UTM, WEST, hills, read, scatter, write_features, write_grid, write_points
from tests.servers import serving, write_copc

SIDE, SECRET = 6000, "sig=s3cr3t"
SITE = {"extent": "survey", "no_report": True}


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("published"), np.random.default_rng(0)
    along = np.arange(0.5, SIDE, dtype=np.float32)
    heights = hills(along, along[::-1, None]) + 0.1 * random.standard_normal((SIDE, SIDE), np.float32)
    blocks = {"tiled": True, "blockxsize": 512, "blockysize": 512}
    write_grid(folder / "national.tif", heights, **blocks)
    write_grid(folder / "plain.tif", heights[-600:, :600])
    rasterio.shutil.copy(folder / "plain.tif", folder / "small.tif", driver="COG", blocksize=128)
    x, y, noise = scatter(200, 200, 0.5)
    write_points(folder / "site.laz", x + 60, y + 60, hills(x + 60, y + 60) + 0.03 * noise)
    items = []
    for number, (west, south) in enumerate([(300, 300), (0, 0), (300, 0), (0, 300)]):
        transform = Affine(1, 0, WEST + west, 0, -1, SOUTH + south + 300)
        tile = heights[SIDE - south - 300 :, west:][:300, :300]
        write_grid(folder / f"tile{number}.tif", tile, transform=transform)
        box = transform_bounds(UTM, 4326, WEST + west, SOUTH + south, WEST + west + 300, SOUTH + south + 300)
        assets = {key: {"href": f"../{name}.tif"} for key, name in (("dsm", "none"), ("dtm", f"tile{number}"))}
        items.append({"type": "Feature", "id": str(number), "bbox": box, "properties": {}, "assets": assets})
    (folder / "stac").mkdir()
    later = [{"rel": "next", "href": "later.json"}]
    for name, page in (("items", {"features": items[:1], "links": later}), ("later", {"features": items[1:]})):
        (folder / f"stac/{name}.json").write_text(json.dumps({"type": "FeatureCollection"} | page))
    return folder


@pytest.fixture
def server(published, in_an_empty_folder, monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(published) as server:
        yield server


def slopes(name, output="slope.tif"):
    demassim.derive_terrain(name, output, "slope", overwrite=True, workers=1)
    return read(output)


def assert_same(one, other):
    np.testing.assert_array_equal(read(one), read(other))


def test_a_site_fetches_little_of_a_national_model(server, published):
    local = demassim.update_model(published / "national.tif", published / "site.laz", "local.tif", **SITE)
    told = demassim.Progress()
    told.fetched = (totals := []).append
    far = demassim.update_model(
        f"{server.url}/national.tif", f"{server.url}/site.laz", "far.tif", progress=told, **SITE
    )
    assert max(totals) == pytest.approx(server.sent, rel=0.1)
    assert_same(local.height, far.height)
    assert_same(local.sigma, far.sigma)
    assert 200 < min(read(far.height).shape) <= max(read(far.height).shape) < 300
    assert server.sent < 0.05 * (published / "national.tif").stat().st_size


def test_a_result_that_is_cut_to_the_survey_holds_all_that_changed(server, published):
    whole = demassim.update_model(published / "small.tif", published / "site.laz", "whole.tif", no_report=True)
    cut = demassim.update_model(published / "small.tif", published / "site.laz", "cut.tif", extent="survey")
    expected = read(published / "small.tif")
    with rasterio.open(whole.height) as outer, rasterio.open(cut.height) as inner:
        expected[outer.window(*inner.bounds).round_offsets().round_lengths().toslices()] = read(cut.height)
    np.testing.assert_allclose(expected, read(whole.height), atol=1e-4)


def test_a_site_fetches_little_of_a_copc_file(server, published):
    x, y, noise = scatter(2400, 2400, 0.2)
    plain = write_points("plain.las", x, y, hills(x, y) + 0.03 * noise)
    cloud = write_copc(published / "lidar.copc.laz", plain, level=5)
    site = write_features("site.gpkg", [shapely.box(WEST + 900, SOUTH + 900, WEST + 1100, SOUTH + 1100)])
    for name, source in (("plain", plain), ("local", cloud), ("far", f"{server.url}/lidar.copc.laz")):
        demassim.grid_survey(source, f"{name}.tif", boundary=site, res=2, no_report=True)
    assert_same("local.tif", "far.tif")
    assert np.abs(read("far.tif") - read("plain.tif")).max() < 0.02
    assert server.sent < 0.05 * cloud.stat().st_size


def test_a_stac_opens_only_the_tiles_under_the_job(server, published):
    road = write_features("road.gpkg", [shapely.LineString([(WEST + 50, SOUTH + 50), (WEST + 500, SOUTH + 80)])])
    far = demassim.drape_network(road, f"{server.url}/stac/items.json", "far.geojson")
    local = demassim.drape_network(road, published / "small.tif", "local.geojson")
    assert far.ascent_m == pytest.approx(local.ascent_m, abs=1e-6)
    assert "tile3.tif" not in server.asked
    with pytest.raises(demassim.InputError, match=r"none\.tif: the server answered 404"):
        slopes(f"{server.url}/stac/items.json#dsm")


def test_a_stac_of_clouds_is_a_survey(server, published):
    box = transform_bounds(UTM, 4326, WEST + 60, SOUTH + 60, WEST + 260, SOUTH + 260)
    items = [
        {"type": "Feature", "bbox": place, "properties": {}, "assets": {"data": {"href": name}}}
        for name, place in (("site.laz", box), ("unopened.laz", [0, 0, 1, 1]))
    ]
    (published / "clouds.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    for name, survey in (("far", f"{server.url}/clouds.json"), ("local", published / "site.laz")):
        demassim.update_model(published / "small.tif", survey, f"{name}.tif", **SITE)
    assert_same("far.tif", "local.tif")


@pytest.mark.parametrize(
    "line",
    [
        "inspect URL/small.tif",
        "inspect URL/site.laz --against URL/small.tif",
        "update URL/small.tif URL/site.laz -o a.tif --old-sigma URL/small.tif",
        "ground URL/site.laz -o a.laz",
        "resample URL/small.tif --res 5 -o a.tif",
        "assess URL/site.laz points.csv -o a.html",
        "sample URL/small.tif points.csv -o a.csv",
        "volume URL/site.laz URL/small.tif -o a.html",
        "change URL/small.tif URL/tile1.tif -o a.tif",
        "compress URL/small.tif",
        "batch job.yaml",
    ],
)
def test_no_command_shows_a_secret(server, line):
    server.token = SECRET
    x, y, _ = scatter(150, 150, 0.002)
    np.savetxt("points.csv", np.c_[x + WEST + 80, y + SOUTH + 80, hills(x + 80, y + 80)], "%.3f", ",")
    survey = f"{{files: '{server.url}/site.laz?{SECRET}', date: 2026}}"
    Path("job.yaml").write_text(f"model: {server.url}/small.tif?{SECRET}\noutput: a.tif\nsurveys: [{survey}]")
    words = [f"{word.replace('URL', server.url)}?{SECRET}" if "URL" in word else word for word in line.split()]
    result = CliRunner().invoke(app, [*words, "--json", "-v"])
    assert result.exit_code == 0, result.stderr
    written = [path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.name != "job.yaml"]
    assert not any(b"s3cr3t" in each for each in (*written, result.output.encode()))
    assert "http:/1" not in result.output


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (403, "403 Forbidden"),
        (404, "404 Not Found"),
        (503, "503"),
        ("drop", "broke off"),
        ("whole", "ignores requests"),
    ],
)
@pytest.mark.parametrize("name", ["small.tif", "site.laz"])
def test_a_server_that_fails_is_named(server, name, fault, message):
    server.fault = lambda *_: fault
    result = CliRunner().invoke(app, ["grid", f"{server.url}/{name}?{SECRET}", "-o", "a.tif", "-v"])
    assert result.exit_code == 1
    assert f"error: {server.url}/{name}: " in result.stderr
    assert message in result.stderr
    assert "s3cr3t" not in result.output
    assert not list(Path().iterdir())


@pytest.mark.parametrize("fault", [503, "drop", 403])
def test_whichever_request_fails_the_result_is_right_or_absent(server, published, fault):
    true = slopes(published / "small.tif")
    slopes(f"{server.url}/small.tif")
    for failing in range(1, len(server.asked) + 1):
        server.asked, server.fault = [], lambda _, number, failing=failing: fault if number == failing else None
        if fault != 403 or failing > 1:
            np.testing.assert_array_equal(slopes(f"{server.url}/small.tif"), true)
        server.asked, server.fault = [], lambda _, number, failing=failing: fault if number >= failing else None
        with pytest.raises(demassim.InputError, match=r"small\.tif"):
            slopes(f"{server.url}/small.tif", "absent.tif")
    assert sorted(os.listdir()) == ["slope.tif"]  # noqa: PTH208


@pytest.mark.parametrize("stalled", [1, 3])
def test_a_stalled_reply_is_asked_for_again(server, published, monkeypatch, stalled):
    monkeypatch.setattr(remote, "PATIENCE", 1)
    server.fault = lambda _, number: "stall" if number == stalled else None
    np.testing.assert_array_equal(slopes(f"{server.url}/small.tif"), slopes(published / "small.tif"))


@pytest.mark.parametrize("name", ["small.tif", "site.laz"])
def test_a_file_that_changes_midway_is_refused_and_then_read_anew(server, published, name):
    server.fault = lambda _, number: os.utime(published / name) if number == 3 else None
    with pytest.raises(demassim.InputError, match="changed on the server"):
        demassim.inspect_file(f"{server.url}/{name}")
    assert demassim.inspect_file(f"{server.url}/{name}").report


def test_a_job_knows_a_file_without_fetching_it(server, published):
    survey = f"{{files: '{server.url}/site.laz', date: 2026, no_report: true, extent: survey}}"
    Path("job.yaml").write_text(f"model: {server.url}/national.tif\noutput: a.tif\nsurveys: [{survey}]")
    assert not demassim.run_job("job.yaml").errors
    assert max(read("a.tif").shape) < 300
    for changed in (None, "site.laz", "national.tif"):
        made, server.sent = Path("a.tif").stat().st_mtime_ns, 0
        steps = set(Path("a_steps").iterdir())
        if changed:
            os.utime(published / changed)
        assert not demassim.run_job("job.yaml").errors
        assert (steps != set(Path("a_steps").iterdir())) == bool(changed)
        assert changed or (server.sent < 200_000 and Path("a.tif").stat().st_mtime_ns == made)


@pytest.mark.parametrize(
    "text", ["surveys: [{files: URL, date: 2026}]", "surveys: URL", "modle: URL", "surveys: ['URL']", "URL"]
)
def test_a_faulty_job_shows_no_secret(in_an_empty_folder, text):
    Path("job.yaml").write_text(text.replace("URL", f"https://me:s3cr3t@example.invalid/a.laz?{SECRET}"))
    result = CliRunner().invoke(app, ["batch", "job.yaml", "-v"])
    assert "error: job.yaml" in result.stderr
    assert "s3cr3t" not in result.output


def test_a_job_cuts_its_model_only_once(server):
    surveys = "[{files: a.laz, date: 2025}, {files: b.laz, date: 2026}]"
    Path("job.yaml").write_text(f"model: m.tif\noutput: a.tif\ndefaults: {{extent: survey}}\nsurveys: {surveys}")
    with pytest.raises(demassim.SettingsError, match="first survey alone"):
        demassim.run_job("job.yaml")


def test_a_local_file_needs_consent_to_reach_a_server(server, published):
    rasterio.shutil.copy(published / "small.tif", "far.vrt", driver="VRT")
    text = Path("far.vrt").read_text().replace(str(published), f"/vsicurl/{server.url}")
    Path("far.vrt").write_text(text)
    line = ["terrain", "far.vrt", "--attribute", "slope", "-o", "a.tif"]
    assert "--allow-network" in CliRunner().invoke(app, line).stderr
    assert not server.asked
    assert CliRunner().invoke(app, ["--allow-network", *line]).exit_code == 0
    np.testing.assert_array_equal(read("a.tif"), slopes(published / "small.tif"))
    shutil.copy("far.vrt", published / "far.vrt")
    with pytest.raises(demassim.InputError, match="only GeoTIFF"):
        slopes(f"{server.url}/far.vrt")


def test_s3(server, published, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    store = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    store.start()
    keys = {"ACCESS_KEY_ID": "name", "SECRET_ACCESS_KEY": "s3cr3t", "EC2_METADATA_DISABLED": "true"}
    endpoint = {"ENDPOINT_URL": f"http://127.0.0.1:{store.get_host_and_port()[1]}", "DEFAULT_REGION": "us-east-1"}
    for name, value in (keys | endpoint).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    try:
        client = boto3.client("s3")
        client.create_bucket(Bucket="heights")
        for name in ("small.tif", "site.laz"):
            client.upload_file(str(published / name), "heights", f"a b/{name}")
        demassim.update_model("s3://heights/a b/small.tif", "s3://heights/a b/site.laz", "far.tif", **SITE)
        monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "yes")
        with pytest.raises(demassim.InputError, match="403"):
            slopes("s3://heights/a b/small.tif")
    finally:
        store.stop()
    demassim.update_model(published / "small.tif", published / "site.laz", "local.tif", **SITE)
    assert_same("far.tif", "local.tif")
    assert "X-Amz" not in Path("far_report.json").read_text()
