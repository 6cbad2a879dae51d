"""Whether a table writes decimal points or decimal commas."""

from collections import Counter
from pathlib import Path

from demassim.io.tables.cells import SPACES, Notation, is_grouped, reads_either_way, spelled
from demassim.io.tables.layout import Layout
from demassim.io.tables.text import line_error


def find_notations(path: Path, layout: Layout, indices: list[int]) -> dict[int, Notation]:
    """The notation of each of these columns. They share one decimal mark."""
    columns = {index: layout.column(index) for index in indices}
    decimal = layout.decimal or _decimal_mark(path, layout, columns)
    grouped = {index for index, cells in columns.items() if any(is_grouped(cell, decimal) for cell in cells)}
    if grouped or layout.decimal:
        grouped |= {index for index, cells in columns.items() if not any(decimal in cell for cell in cells)}
    # Files that mix tabs and spaces put two numbers in one cell, but seldom in two columns.
    spaced = layout.separator != "\t" or sum(any(" " in cell for cell in cells) for cells in columns.values()) > 1
    return {index: Notation(decimal, index in grouped, spaced) for index in indices}


def _decimal_mark(path: Path, layout: Layout, columns: dict[int, list[str]]) -> str:
    votes = Counter[str]()
    for cell in (cell for cells in columns.values() for cell in cells):
        marks = [mark for mark in ".," if spelled(cell, mark) is not None]
        if len(marks) == 1:
            votes.update(marks)
    if votes:
        return votes.most_common(1)[0][0]
    for number, cells in layout.sample:
        for cell in (cells[index] for index in columns if index < len(cells)):
            # Programs that separate by commas or spaces do not group thousands with points.
            if reads_either_way(cell) and ("," in cell or layout.separator not in (",", SPACES)):
                cause = f"{cell!r} may hold decimals or thousands, and no other number tells which"
                raise line_error(path, number, cause, "Add a first line that says decimal=. or decimal=, to the file.")
    return "."
