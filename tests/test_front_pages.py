"""The README and CONTRIBUTING lie outside the site, so `make docs` does not check their links."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_lead_to_files_and_headings_that_exist(name):
    links = re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / name).read_text("utf-8"))
    assert links
    assert [file for file, _ in links if not (ROOT / file).exists()] == []
    assert [
        (file, anchor) for file, anchor in links if anchor and anchor not in anchors_of(ROOT / (file or name))
    ] == []
