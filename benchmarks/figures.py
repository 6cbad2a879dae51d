"""Printing a benchmark's table. Under --publish, its figures also replace those in the manual."""

import sys
from pathlib import Path

MANUAL = Path(__file__).parents[1] / "docs"


def words():
    """The benchmark's own arguments."""
    return [word for word in sys.argv[1:] if word != "--publish"]


def publish(name, headings, rows):
    """The first heading names the column by which the manual's rows are found."""
    print(_line(headings), _line(["---"] * len(headings)), sep="\n")
    figures = {}
    for row in rows:
        print(_line(row), flush=True)
        figures[row[0]] = dict(zip(headings, row, strict=True))
    if "--publish" in sys.argv:
        marker = f"<!-- figures: {name} -->\n\n"
        (page,) = (page for page in MANUAL.rglob("*.md") if marker in page.read_text("utf-8"))
        before, _, rest = page.read_text("utf-8").partition(marker)
        table, gap, after = rest.partition("\n\n")
        page.write_text(before + marker + with_figures(table, headings, figures) + gap + after, "utf-8")


def with_figures(table, headings, figures):
    """The table keeps its other columns, and the rows that were not measured."""
    top, rule, *lines = table.split("\n")
    columns = _cells(top)
    if lacking := set(headings) - set(columns):
        raise ValueError(f"the manual's table has no column {lacking.pop()!r}")
    for number, line in enumerate(filter(None, lines)):
        row = dict(zip(columns, _cells(line), strict=True))
        lines[number] = _line((row | figures.get(row[headings[0]], {})).values())
    return "\n".join([top, rule, *lines])


def _cells(line):
    return [cell.strip() for cell in line.strip().strip("|").split("|")]


def _line(cells):
    return f"| {' | '.join(cells)} |"
