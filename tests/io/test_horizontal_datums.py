"""No position is moved between datums without a shift, and directions hold whichever way the axes point."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Transformer

from demassim.core.errors import InputError
from demassim.jobs.run import run_job
from demassim.workflows.assess import assess_model
from demassim.workflows.drape.command import drape_network
from demassim.workflows.inspect.command import inspect_file
from demassim.workflows.osm import add_osm_heights
from demassim.workflows.profile import profile_model
from demassim.workflows.resample import resample_model
from demassim.workflows.sample import sample_model
from demassim.workflows.terrain import derive_terrain
from demassim.workflows.update.command import update_model

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

GROUND = (100 + np.add.outer(np.sin(np.arange(60) / 9), np.arange(60) / 20)).astype("float32")
MELBOURNE = Affine(5, 0, 324_000, 0, -5, 5_815_000)
COMMANDS = {
    "sample": lambda **o: sample_model("agd66.tif", "points.csv", "out.csv", crs="EPSG:7855", **o).warnings,
    "sample vectors": lambda **o: sample_model("agd66.tif", "point.geojson", "out.csv", **o).warnings,
    "profile": lambda **o: profile_model("agd66.tif", "line.geojson", "out.csv", **o).warnings,
    "resample": lambda **o: resample_model("agd66.tif", "out.tif", like="gda2020.tif", **o).warnings,
    "assess grid": lambda **o: assess_model("agd66.tif", "gda2020.tif", **o).report["warnings"],
    "assess points": lambda **o: assess_model("agd66.tif", "points.csv", crs="EPSG:7855", **o).report["warnings"],
    "drape": lambda **o: drape_network("line.geojson", "agd66.tif", "out.gpkg", **o).warnings,
    "inspect": lambda **o: inspect_file("gda2020.tif", "agd66.tif", **o).report["warnings"],
    "update": lambda **o: update_model("agd66.tif", "gda2020.tif", "out.tif", no_report=True, **o).report["warnings"],
    "mask": lambda **o: update_model("agd66.tif", "new.tif", "out.tif", stable="gda2020.tif", **o).report["warnings"],
}


@pytest.fixture
def melbourne(make_raster, in_an_empty_folder):
    make_raster(GROUND, "agd66.tif", crs="EPSG:20255", transform=MELBOURNE)
    for name, code in (("gda2020.tif", 7855), ("new.tif", 20255)):
        noise = np.random.default_rng(0).normal(0, 0.02, (30, 30))
        make_raster(GROUND[:30, :30] + noise, name, crs=f"EPSG:{code}", transform=MELBOURNE)
    line = [[324_050, 5_814_900], [324_150, 5_814_850]]
    Path("points.csv").write_text("x,y,z\n" + "".join(f"{x},{y},100\n" for x, y in line))
    for name, kind, places in (("line", "LineString", line), ("point", "Point", line[0])):
        feature = {"type": "Feature", "properties": {}, "geometry": {"type": kind, "coordinates": places}}
        crs = {"type": "name", "properties": {"name": "EPSG:7855"}}
        Path(f"{name}.geojson").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))


@pytest.mark.usefixtures("melbourne")
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_a_ballpark_transformation_is_refused_unless_accepted(command):
    to_gda94, to_gda2020 = (
        Transformer.from_crs(*pair, allow_ballpark=False) for pair in ((20255, 28355), (28355, 7855))
    )
    unshifted = Transformer.from_crs(20255, 7855).transform(MELBOURNE.c, MELBOURNE.f)
    missed = math.dist(unshifted, to_gda2020.transform(*to_gda94.transform(MELBOURNE.c, MELBOURNE.f)))
    with pytest.raises(InputError, match=f"about {round(missed, -1):.0f} m off.*--accept-ballpark"):
        COMMANDS[command]()
    assert not list(Path().glob("out*"))
    assert sum("no shift was applied" in warning for warning in COMMANDS[command](accept_ballpark=True)) == 1


@pytest.mark.usefixtures("melbourne")
def test_a_job_can_accept_a_ballpark_transformation():
    job = {"model": "agd66.tif", "output": "out.tif", "surveys": [{"files": "gda2020.tif", "date": "2020-01-01"}]}
    Path("job.yaml").write_text(json.dumps(job))
    assert "set `accept_ballpark`" in str(run_job("job.yaml"))
    assert not Path("out.tif").exists()
    accepted = {"accept_ballpark": True}
    more = {"assess": {"reference": "gda2020.tif"} | accepted, "drape": {"network": "line.geojson"} | accepted}
    Path("job.yaml").write_text(json.dumps(job | {"defaults": accepted} | more))
    run_job("job.yaml")
    assert Path("out_assessment.json").exists()
    assert Path("out_roads.gpkg").exists()


def sampled(make_raster, model_crs, crs, longitude, latitude, cell):
    """The warnings on a point in `crs`, in the middle of a model."""
    (east, north), (x, y) = (
        Transformer.from_crs(4326, each, always_xy=True).transform(longitude, latitude) for each in (model_crs, crs)
    )
    model = make_raster(GROUND, crs=model_crs, transform=Affine(cell, 0, east - 30 * cell, 0, -cell, north + 30 * cell))
    Path("points.csv").write_text(f"x,y\n{x},{y}\n")
    result = sample_model(model, "points.csv", "out.csv", crs=crs, overwrite=True)
    assert result.sampled == 1
    return result.warnings


@pytest.mark.parametrize(
    "pair",
    [
        ("EPSG:25832", "EPSG:4326", 9, 55),
        ("EPSG:26917", "EPSG:4326", -80, 35),
        ("EPSG:26917", "EPSG:6346", -80, 35),
        ("EPSG:26917", "EPSG:2958", -80, 44),
        ("EPSG:4547", "EPSG:4326", 114, 30),
        ("EPSG:27700", "EPSG:4326", -1, 52),
        ("EPSG:28355", "EPSG:7855", 145, -37),
        ("EPSG:25832", "+proj=utm +zone=32 +ellps=GRS80", 9, 55),
    ],
)
def test_ordinary_pairs_pass_in_silence(make_raster, pair):
    assert sampled(make_raster, *pair, cell=5) == ()


def test_a_shift_that_is_coarser_than_a_cell_is_warned_of(make_raster):
    assert sampled(make_raster, "EPSG:25832", "EPSG:4326", 9, 55, cell=1) == ()
    (warning,) = sampled(make_raster, "EPSG:25832", "EPSG:4326", 9, 55, cell=0.5)
    assert "only good to 1 m" in warning


def test_a_transformation_is_judged_where_the_points_lie(make_raster):
    """ED50 has shifts for Europe, and none for the far side of the Earth."""
    model = make_raster(GROUND, crs="EPSG:4326", transform=Affine(6, 0, -180, 0, -3, 90))
    Path("europe.csv").write_text("x,y\n9,55\n")
    Path("pacific.csv").write_text("x,y\n-150,-20\n")
    assert sample_model(model, "europe.csv", "out.csv", crs="EPSG:4230").warnings == ()
    with pytest.raises(InputError, match="--accept-ballpark"):
        sample_model(model, "pacific.csv", "other.csv", crs="EPSG:4230")


def test_a_map_is_not_laid_on_a_datum_without_a_shift(make_raster):
    model = make_raster(GROUND, crs="+proj=longlat +ellps=bessel", transform=Affine(0.001, 0, 9, 0, -0.001, 55))
    Path("map.osm").write_text('<osm version="0.6"><node id="1" version="1" lat="54.98" lon="9.02"/></osm>')
    with pytest.raises(InputError, match="--accept-ballpark"):
        add_osm_heights("map.osm", model, "out.osm")
    (warning,) = add_osm_heights("map.osm", model, "out.osm", accept_ballpark=True).warnings
    assert "no shift was applied" in warning


@pytest.mark.parametrize(
    ("code", "longitude", "latitude"), [(2053, 29, -26), (5513, 24.83, 49), (5514, 24.83, 49), (31467, 9, 50)]
)
def test_aspect_and_shade_hold_whichever_way_the_axes_point(make_raster, code, longitude, latitude):
    """On each central meridian, a slope that falls to the azimuth 60°."""
    to_map = Transformer.from_crs(4326, code, always_xy=True)
    x, y = to_map.transform(longitude, latitude)
    transform = Affine(5, 0, x - 50, 0, -5, y + 50)
    places = to_map.transform(*(transform @ np.meshgrid(np.arange(20) + 0.5, np.arange(20) + 0.5)), direction="INVERSE")
    local = f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84"
    east, north = Transformer.from_crs(4326, local, always_xy=True).transform(*places)
    heights = 500 - east * np.sin(np.radians(60)) - north * np.cos(np.radians(60))
    model = make_raster(heights, crs=f"EPSG:{code}", transform=transform)
    derive_terrain(model, "aspect.tif", "aspect")
    derive_terrain(model, "shade.tif", "hillshade", azimuth=60)
    with rasterio.open("aspect.tif") as aspect, rasterio.open("shade.tif") as shade:
        assert aspect.read(1)[10, 10] == pytest.approx(60, abs=0.1)
        assert shade.read(1)[10, 10] == 255
