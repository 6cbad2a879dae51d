import re
from pathlib import Path

import pytest
import typer

import demassim
from demassim.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(example, {})
    assert "0.4185" in capsys.readouterr().out
    assert (tmp_path / "current_report.html").exists()


def test_every_setting_has_a_flag_and_a_row_in_the_manual():
    flags = {flag for option in typer.main.get_command(app).commands["update"].params for flag in option.opts}
    page = (ROOT / "docs/commands.md").read_text()
    for name in demassim.UpdateSettings.model_fields:
        flag = "--" + name.replace("_", "-")
        assert flag in flags
        assert f"`{flag}" in page


def test_every_public_name_loads():
    assert [name for name in demassim.__all__ if not hasattr(demassim, name)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
