"""The styles that QGIS opens the outputs with."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import demassim
from demassim.core.errors import InputError
from demassim.io.files.outputs import staged_outputs
from demassim.io.inputs import companions_among, expand_paths
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.rasters import open_raster
from demassim.workflows.styles import style_raster
from tests.scenes import centres, hills, scatter, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def legend(path):
    return [(float(item.get("value")), item.get("label")) for item in ElementTree.parse(path).iter("item")]


def style_in(path):
    with closing(sqlite3.connect(path)) as base:
        [(layer, text)] = base.execute("SELECT f_table_name, styleQML FROM layer_styles WHERE useAsDefault")
    return layer, [rule.get("label") for rule in ElementTree.fromstring(text).iter("rule")]


def styles():
    return {path.stem for path in Path().glob("*.qml")}


def resample(rise=0, **options):
    write_grid("old.tif", hills(*centres(40, 80)) + rise)
    demassim.resample_model("old.tif", "out.tif", res=2, workers=1, **options)


def write_mound():
    x, y, noise = scatter(80, 40, 4)
    write_grid("old.tif", hills(*centres(40, 80)) + np.random.default_rng(1).normal(0, 0.05, (40, 80)))
    return write_points("new.las", x, y, hills(x, y) + 1.5 * (np.hypot(x - 40, y - 20) < 6) + 0.02 * noise)


@pytest.mark.parametrize("output", ["out.tif", "out.vrt"])
@pytest.mark.slow
def test_an_update_styles_all_its_layers(output):
    demassim.update_model("old.tif", write_mound(), output, no_report=True, workers=1)
    assert styles() == {"out", "out_sigma", "out_shared", "out_change"}
    *edges, _ = (value for value, _ in legend("out_change.qml"))
    assert edges == [-edge for edge in reversed(edges)] and edges[-1] == 1
    assert [legend("out_change.qml")[end][1] for end in (0, -1)] == ["below −1 m (cut)", "above +1 m (fill)"]
    assert style_in("out_change.gpkg") == ("change", ["cut", "fill", "not ground"])


@pytest.mark.parametrize("output", ["out.tif", "out.vrt"])
@pytest.mark.slow
def test_a_job_keeps_the_users_style_and_redoes_nothing_for_it(output):
    job = "{{model: old.tif, output: {}, defaults: {{workers: 1}}, surveys: [{{files: {}, date: {}}}]}}"
    Path("job.yaml").write_text(job.format(output, survey := write_mound(), "2026-01-01"))
    Path("out.qml").write_text("mine")
    assert demassim.run_job("job.yaml").errors == []
    assert styles() == {"out", "out_sigma", "out_shared"}
    Path("out_sigma.qml").write_text("edited")
    Path("out_shared.qml").unlink()
    assert demassim.run_job("job.yaml").done == ()
    Path("job.yaml").write_text(job.format(output, survey, "2026-01-02"))
    assert "model" in demassim.run_job("job.yaml").done
    assert [Path(name).read_text() for name in ("out.qml", "out_sigma.qml")] == ["mine", "edited"]
    assert legend("out_shared.qml")


@pytest.mark.slow
def test_a_series_and_a_volume_are_styled():
    x, y = centres(100, 100)
    for number, noise in enumerate(np.random.default_rng(0).normal(0, 0.02, (3, 100, 100))):
        write_grid(f"{number}.tif", hills(x, y) + noise + 1.2 * number * (np.hypot(x - 50, y - 50) < 10))
    result = demassim.measure_change("0.tif", ["1.tif", "2.tif"], "s.tif", dates="2023,2024,2025", aligned=True)
    demassim.measure_volume("2.tif", "0.tif", output="v.tif")
    demassim.measure_volume("2.tif", "0.tif", output="zones.gpkg", units="us")
    assert styles() == {"v", *(path.stem for path in result.rasters.values())}
    assert [legend(name)[-1][1] for name in ("s_rate.qml", "v.qml")] == ["above +1 m/yr", "above +2 m (fill)"]
    assert style_in("zones.gpkg")[0] == "volumes"


def test_contours_are_styled():
    write_grid("old.tif", hills(*centres(40, 80)))
    demassim.derive_terrain("old.tif", "out.gpkg", "contours", interval=0.5, workers=1)
    assert style_in("out.gpkg") == ("contours", ["every 2.5 m", "every 0.5 m"])


def test_an_unedited_style_follows_its_raster():
    resample()
    low = legend("out.qml")[0][0]
    Path("out.qml").write_bytes(Path("out.qml").read_bytes().replace(b"\n", b"\r\n"))
    Path("out.tif").unlink()
    resample(100)
    assert legend("out.qml")[0][0] == pytest.approx(low + 100)
    demassim.derive_terrain("old.tif", "out.tif", "slope", overwrite=True, workers=1)
    assert not styles()


def test_an_edited_style_stays():
    resample()
    Path("out.qml").write_bytes(edited := Path("out.qml").read_bytes().replace(b'alpha="255"', b'alpha="99"'))
    resample(100, overwrite=True)
    demassim.derive_terrain("old.tif", "out.tif", "slope", overwrite=True, workers=1)
    assert Path("out.qml").read_bytes() == edited


def test_a_failed_run_leaves_the_style_alone():
    resample()
    before = Path("out.qml").read_bytes()
    with pytest.raises(InputError), staged_outputs([out := Path("out.tif")]) as staged:
        shutil.copyfile(out, staged.path(out))
        style_raster(staged, out, "sigma")
        raise InputError("late")
    assert Path("out.qml").read_bytes() == before


@pytest.mark.parametrize("look", ["heights", "sigma", "change"])
@pytest.mark.parametrize("value", [np.nan, 0, 7])
def test_a_void_or_level_raster_has_a_legend_that_rises(look, value):
    with open_raster(write_grid("old.tif", np.ones((600, 600)))) as like, staged_outputs([out := Path("o.tif")]) as s:
        options = {"dtype": "f4", "nodata": -9999, "creation_options": {"OVERVIEWS": "NONE"}}
        with RasterWriter(s.path(out), like.grid, like.crs, **options) as writer:
            writer.write(like.grid.window, np.full((600, 600), value, float))
        style_raster(s, out, look)
    assert (np.diff([value for value, _ in legend("o.qml")]) > 0).all()


def test_folders_and_globs_skip_styles():
    resample()
    Path("old.tif").unlink()
    assert expand_paths(["."]) == expand_paths(["out*"]) == [Path("out.tif")]
    assert companions_among([Path("out.qml"), Path("out.tif")]) == [Path("out.qml")]
    for name in (".", "out.*"):
        with open_raster(name) as model:
            assert [file.name for file in model.files if file.is_file()] == ["out.tif"]
