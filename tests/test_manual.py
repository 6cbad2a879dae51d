import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from tests.agency import write_examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands
OTHER_FLAGS = {"--help", "--huge"}  # the last is a benchmark's


def blocks(page, language):
    return [text for kind, text in re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.DOTALL) if kind == language]


def commands_of(page):
    """Those that need a cluster are tested with one elsewhere."""
    lines = [line for block in blocks(page, "") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"demassim (?!.*--scheduler)", line)]


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    return write_examples(tmp_path_factory.mktemp("manual"))


@pytest.mark.parametrize("page", [page for page in PAGES if commands_of(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_commands_run(prepared, tmp_path, monkeypatch, page):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))
    for job in blocks(page, "yaml"):
        Path("job.yaml").write_text(job)
    for words in commands_of(page):
        result = CliRunner().invoke(app, [*words, "--overwrite"])
        assert result.exit_code == 0, (words, result.stderr)


@pytest.mark.slow
def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for example in (example for page in PAGES for example in blocks(page, "python")):
        exec(example, {})
    assert "0.4185" in capsys.readouterr().out
    assert (tmp_path / "current_report.html").exists()


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_the_common_flags_and_every_flag_has_help_and_is_in_the_manual(name):
    options = [each for each in COMMANDS[name].params if each.opts[0].startswith("-")]
    manual = "".join(page.read_text() for page in PAGES)
    assert {"--json", "--quiet", "--verbose"} <= {each.opts[0] for each in options}
    assert f"`demassim {name}" in (ROOT / "docs/commands.md").read_text()
    for option in options:
        assert option.help, option.opts
        assert any(re.search(rf"{flag}\b", manual) for flag in option.opts + option.secondary_opts), option.opts


def test_the_architecture_page_lists_the_layers_that_the_linter_holds():
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    opening = (ROOT / "docs/architecture.md").read_text().partition("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", opening, re.MULTILINE) == layers
    assert sorted(layers) == sorted(path.parent.name for path in ROOT.glob("demassim/*/__init__.py"))


def test_every_setting_has_a_flag_and_a_row_in_the_manual():
    flags = {flag for option in COMMANDS["update"].params for flag in option.opts}
    page = (ROOT / "docs/update.md").read_text()
    for name in demassim.UpdateSettings.model_fields:
        flag = "--" + name.replace("_", "-")
        assert flag in flags
        assert f"`{flag}" in page


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("docs/guides/*.md"))], ids=lambda page: page.name)
def test_every_flag_and_python_name_that_the_manual_shows_exists(page):
    text = page.read_text()
    commands = [typer.main.get_command(app), *COMMANDS.values()]
    flags = {flag for command in commands for each in command.params for flag in each.opts + each.secondary_opts}
    assert set(re.findall(r"`(--[a-z][a-z-]*)", text)) - flags - OTHER_FLAGS == set()
    assert {name for name in re.findall(r"\bdemassim\.(\w+)\(", text) if name not in demassim.__all__} == set()


def test_every_choice_that_the_manual_shows_for_an_update_is_taken():
    rows = re.findall(r"`--([a-z-]+) ([a-z-]+(?:\\\|[a-z-]+)+)`", (ROOT / "docs/update.md").read_text())
    assert len(rows) > 5
    for flag, choices in rows:
        for choice in choices.split("\\|"):
            demassim.UpdateSettings(**{flag.replace("-", "_"): choice})


@pytest.mark.parametrize(
    ("page", "heading", "line"),
    [
        ("update.md", "| Key of the JSON report |", "update old.tif lidar.laz -o keys.tif"),
        ("assessment.md", "| Key | Holds |", "assess current.tif checkpoints.csv"),
    ],
)
@pytest.mark.slow
def test_the_json_has_the_keys_that_the_manual_shows(prepared, tmp_path, monkeypatch, page, heading, line):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))
    table = (ROOT / "docs" / page).read_text().partition(heading)[2].partition("\n\n")[0]
    shown = {key for row in table.splitlines()[2:] for key in re.findall(r"`(\w+)`", row.split("|")[1])}
    report = json.loads(CliRunner().invoke(app, [*line.split(), "--json"]).stdout)
    assert len(shown) > 5 and shown - set(report) == set()


def test_every_public_name_loads_and_is_in_the_manual():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in demassim.__all__ if not hasattr(demassim, name) or name not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
