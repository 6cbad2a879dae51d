import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from demassim.cli import app
from demassim.cli.description import COMMON
from tests.scenes import centres, hills, scatter, write_grid, write_points


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def events_of(result):
    return [json.loads(line) for line in result.stderr.splitlines()]


@pytest.fixture
def site(in_an_empty_folder):
    x, y, noise = scatter(40, 40)
    write_grid("old.tif", hills(*centres(40, 40)))
    write_points("new.laz", x, y, hills(x, y) + 0.5 + 0.02 * noise)


def test_the_description_has_each_options_type_choices_and_rarity():
    commands = json.loads(run("--describe").stdout)["commands"]
    found = {(name, each["name"]): each for name, command in commands.items() for each in command["parameters"]}
    for key, expected in {
        ("update", "new"): {"flag": None, "type": "path", "many": True, "required": True, "rare": False},
        ("update", "align"): {"flag": "--align", "negation": "--no-align", "type": "flag", "rare": True},
        ("update", "neighbours"): {"type": "integer", "many": False, "required": False},
        ("update", "policy"): {"choices": ["fuse", "replace", "changes-only", "stable-only"], "rare": False},
        ("volume", "units"): {"choices": ["metric", "us"], "default": "metric"},
        ("volume", "base"): {"choices": [], "type": "text"},
        ("mesh", "tolerance"): {"type": "number", "required": True, "rare": False},
    }.items():
        assert {name: found[key][name] for name in expected} == expected
    assert {"slope", "contours"} < set(found["terrain", "attribute"]["choices"])
    assert {(command, name) for command, names in COMMON.items() for name in names} < set(found)


def test_events_hold_the_progress_and_all_that_a_plain_run_says(site):
    result = run("--events update old.tif new.laz --json")
    events, plain = events_of(result), run("update old.tif new.laz --overwrite")

    def texts(kind):
        return [event["text"] for event in events if event["event"] == kind]

    assert texts("stage") and {"event": "progress", "percent": 100} in events
    assert texts("warning") == json.loads(result.stdout)["warnings"] != []
    assert texts("summary") == plain.stdout.splitlines()
    assert "warning: " in plain.stderr


def test_an_error_is_an_event_with_its_code(site):
    result = run("--events terrain old.tif -o old.tif --attribute slope")
    last = events_of(result)[-1]
    assert (result.exit_code, last["event"], last["code"]) == (1, "error", "output-is-input")


def test_a_stop_file_ends_a_run_and_leaves_nothing(site, tmp_path):
    line = "-m demassim --events --stop-file stop update old.tif new.laz --res 0.05 -o out/new.tif"
    with subprocess.Popen([sys.executable, *line.split()], stderr=subprocess.PIPE) as child:
        for _ in child.stderr:
            if (tmp_path / "out").exists():
                (tmp_path / "stop").touch()
    assert child.returncode == 130
    assert not (tmp_path / "out").exists()
