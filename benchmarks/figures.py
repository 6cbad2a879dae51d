"""Printing a benchmark's table. Under --publish, it also replaces the one in the manual."""

import re
import sys
from pathlib import Path

MANUAL = Path(__file__).parents[1] / "docs"


def words():
    """The benchmark's own arguments."""
    return [word for word in sys.argv[1:] if word != "--publish"]


def publish(name, headings, rows, is_whole=True):
    """The manual holds it between `<!-- table: NAME -->` and `<!-- end -->`. A part of a run is only printed."""
    lines = []
    for row in rows:
        if not lines:
            # Figures are set to the right.
            rule = ["---:" if re.match(r"[-+−]?\d", cell) else "---" for cell in row]
            lines = [f"| {' | '.join(headings)} |", f"|{'|'.join(rule)}|"]
            print(*lines, sep="\n")
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    if is_whole and "--publish" in sys.argv:
        start = f"<!-- table: {name} -->"
        (page,) = (page for page in MANUAL.rglob("*.md") if start in page.read_text(encoding="utf-8"))
        before, _, rest = page.read_text(encoding="utf-8").partition(start)
        table = "\n".join(lines)
        page.write_text(f"{before}{start}\n\n{table}\n\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")
