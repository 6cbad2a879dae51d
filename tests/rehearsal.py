"""Runs every command to see which kernels it calls. `python -m tests.rehearsal` rewrites the list of kernels."""

import json
import os
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
from numba import from_dtype, types
from numba.core.dispatcher import Dispatcher
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.workflows.compile.listing import LIST, Entry, as_type

SURVEY = {
    "grid": {"columns": 120, "rows": 100, "cell": 1},
    "terrain": {"relief": 10, "hill_size": 60},
    "lakes": [{"centre": [90, 30], "radius": 10}],
    "changes": [{"kind": "heap", "centre": [40, 80], "radius": 14, "height": 4}],
    "blunders": {"share": 0.002},
    "strips": [
        {"start": [0, north], "end": [120, north], "width": 40, "density": density, "offset": 0.1}
        for north, density in ((30, 1), (60, 6))
    ],
}
BEYOND_THE_MANUAL = [
    *(f"resample current.tif -o x.tif --res 0.7 --method {name}" for name in ("akima", "idw", "plane-up", "bilinear")),
    "compress current.tif -o x.dmz --precision 0.01",
    "decompress x.dmz -o x.tif",
    "update old.tif lidar.laz -o x.tif --surface dsm",
    "update old.tif lidar.laz -o x.tif",
    "update old.tif autumn/0.laz -o x.tif --seam blend-old",
    "sample current.tif pegs.csv -o x.csv --method biquintic",
    "drape roads.gpkg current.tif -o x.gpkg --position-error 0",
    "osm valley.osm.pbf valley.tif -o x.osm.pbf",
]


@contextmanager
def first_calls():
    """Gathers each kernel that Python calls with types that this process has neither compiled nor loaded."""
    calls, original = [], Dispatcher._compile_for_args

    def record(kernel, *arguments):
        name = f"{kernel.py_func.__module__}:{kernel.py_func.__name__}"
        calls.append((name, [written(kernel.typeof_pyval(each)) for each in arguments]))
        return original(kernel, *arguments)

    with patch.object(Dispatcher, "_compile_for_args", record):
        yield calls


def written(kind):
    if isinstance(kind, types.BaseNamedTuple):
        text = {f"{kind.instance_class.__module__}:{kind.instance_class.__name__}": list(map(written, kind))}
    elif isinstance(kind, types.BaseTuple):
        text = list(map(written, kind))
    elif isinstance(kind, types.Array):
        text = f"{written(kind.dtype)} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    elif isinstance(kind, types.Record):
        text = min(name for name, value in constants() if isinstance(value, np.dtype) and from_dtype(value) == kind)
    else:
        text = "boolean" if kind == types.boolean else str(kind)
    assert as_type(text) == kind, kind
    return text


def constants():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("demassim.")]
    return [(f"{module.__name__}:{name}", value) for module in modules for name, value in vars(module).items()]


def reached(function):
    """The function, and those that are compiled into it."""
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    inner = [getattr(each, "py_func", each) for each in called]
    return {function}.union(*(reached(each) for each in inner if hasattr(each, "__globals__") and each is not function))


def ordinary_update(scene):
    demassim.update_model(scene / "old.tif", scene / "lidar.laz", scene / "new.tif", overwrite=True)


def simulate(folder):
    demassim.synth(demassim.Scenario.model_validate(SURVEY), folder)
    return folder


def rarer_inputs():
    """A river and a lift; and heights in centimetres, with a void and a few that are finer."""
    from tests.maps import Map, write_ground

    valley = Map()
    valley.way(range(0, 1000, 50), waterway="river")
    valley.node(500, 100, aerialway="pylon")
    valley.way([(0, 100), (500, 100), (900, 100)], aerialway="gondola")
    valley.write(Path("valley.osm.pbf"))
    write_ground(Path("valley.tif"), lambda east, north: 100 - east / 50 + 5 * np.sin(east / 70))
    heights = np.random.default_rng(0).normal(300, 1, (200, 200)).round(2).astype(np.float32)
    heights[:5], heights[50, :5] = np.nan, heights[50, :5] + 0.003
    demassim.decompress_array(demassim.compress_array(heights))


def other_commands(folder):
    from tests.agency import write_examples
    from tests.test_manual import PAGES, commands_of

    manual = [words for page in PAGES for words in commands_of(page)]
    with chdir(write_examples(folder)):
        rarer_inputs()
        for words in [*manual, *map(str.split, BEYOND_THE_MANUAL)]:
            if words[0] not in ("batch", "compile", "demo"):
                result = CliRunner().invoke(app, [*words, "--overwrite"])
                assert result.exit_code == 0, (words, result.stderr)


def rehearse(folder):
    with patch("demassim.workflows.running.compile_if_first_run"):
        with first_calls() as update:
            ordinary_update(simulate(folder / "scene"))
        with first_calls() as other:
            other_commands(folder)
    calls = {
        json.dumps(call): Entry(group, *call)
        for group, calls in (("other", other), ("update", update))
        for call in calls
    }
    return sorted(calls.values(), key=lambda entry: (-size(entry), json.dumps(entry)))


def size(entry):
    return sum(len(each.__code__.co_code) for each in reached(entry.kernel.py_func))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["DEMASSIM_CACHE"] = str(Path(scratch, "cache"))
        LIST.write_text("".join(json.dumps(entry) + "\n" for entry in rehearse(Path(scratch))))
