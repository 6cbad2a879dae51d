"""Following a page of the manual as its reader would."""

import json
import re
import shlex
from pathlib import Path

from typer.testing import CliRunner

from demassim.cli import app

DOCS = Path(__file__).parent.parent / "docs"
GUIDES = {page.stem: page for page in [DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md"))]}


def follow(name):
    """Run a page in the current folder, and return the JSON of each command.

    A YAML block is saved under the name in its first line, which is a comment.
    """
    results = []
    for kind, text in re.findall(r"```(\w*)\n(.*?)```", GUIDES[name].read_text(encoding="utf-8"), re.DOTALL):
        if kind == "yaml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text, encoding="utf-8")
            continue
        for line in text.splitlines():
            program, *words = shlex.split(line)
            assert program == "demassim", line
            result = CliRunner().invoke(app, [*words, "--json"])
            assert result.exit_code == 0, (line, result.stderr)
            results.append(json.loads(result.stdout))
    return results
