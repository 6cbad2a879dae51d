"""Where the rows of a table begin, what stands above them, and how they write their cells and numbers."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from pathlib import Path

from demassim.core.errors import InputError
from demassim.io.reference.units import Unit
from demassim.io.tables.cells import (
    SPACES,
    Notation,
    filled,
    is_blank,
    is_comment,
    is_grouped,
    is_number,
    is_void,
    is_whole,
    reads_either_way,
    spelled,
    split,
)
from demassim.io.tables.headings import read_heading, unit_in
from demassim.io.tables.text import line_error, read_blocks

MAX_COLUMNS = 1024
SAMPLE_LINES = 1000
_SAMPLE_BLOCKS = 2

# A comma may be a decimal mark among any of the others, so it comes last.
_SEPARATORS = ("\t", ";", "|", SPACES, ",")
_DIRECTIVE = re.compile(r'[#" ]*(sep|decimal)=(.)[",;\s]*', re.IGNORECASE)
_GRID_KEYWORD = re.compile(r"\s*(?:(?:ncols|nrows|[xy]ll(?:corner|center)|cellsize)\s+[-+\d]|north:|DSAA\s*$)", re.I)
_BEGINS_AS_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_DIGITS = re.compile(r"\d+(?:\.\d+)?")
_POSITION_ROLES = ("x", "y", "z", "lon", "lat", "depth")

Line = tuple[int, str]
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """`header` and `units` are empty if there are none. `sample` holds the first rows, by line number."""

    separator: str
    decimal: str | None
    above: list[Line]
    header: list[str]
    units: list[str]
    stated_count: int | None
    sample: list[Row]
    numeric: list[bool]
    bytes_per_row: float

    @property
    def first_line(self) -> int:
        return self.sample[0][0]

    @property
    def width(self) -> int:
        return len(self.numeric)

    def column(self, index: int) -> list[str]:
        """The sampled cells that are not voids."""
        return [cells[index] for _, cells in self.sample if index < len(cells) and not is_void(cells[index])]


def is_text_grid(path: Path) -> bool:
    """Whether it begins like an ESRI, GRASS or Surfer grid."""
    lines = (line for _, line in _first_lines(path) if line.strip())
    return _GRID_KEYWORD.match(next(lines, "")) is not None


def holds_rows(path: Path) -> bool:
    """Whether it looks like a table of points, even a broken one, and not like prose."""
    lines = [line for _, line in _content(_first_lines(path))]
    later = lines[len(lines) // 2 :]
    if any(2 * _count_rows(later, separator) > len(later) for separator in _SEPARATORS):
        return True
    headed = any(_names_coordinates(split(line, separator)) for line in lines[:20] for separator in _SEPARATORS)
    return headed and 2 * sum(len(_DIGITS.findall(line)) >= 3 and line[0].isdigit() for line in later) >= len(later)


def find_layout(path: Path, least_numbers: int = 3) -> Layout:
    """A row holds at least `least_numbers` numbers: three, or two in a table without heights."""
    lines = _first_lines(path)
    content = _content(lines)
    directives = {m[1].lower(): m[2] for _, line in lines[:20] if (m := _DIRECTIVE.fullmatch(line))}
    stated = directives.get("sep")
    separator = stated if stated in _SEPARATORS else _choose_separator([line for _, line in content], least_numbers)
    rows = [(number, split(line, separator)) for number, line in content]
    typical = [row for row in rows if _is_row(row[1], separator, least_numbers)]
    if not typical:
        wanted = "x, y and z" if least_numbers == 3 else "x and y"
        raise InputError(
            f"{path}: no row with numbers for {wanted} was found in its first {SAMPLE_LINES:,} lines. "
            "Check that it is a table of points, with plain numbers between commas, semicolons, tabs or spaces."
        )
    for number, cells in typical:
        if len(filled(cells)) > MAX_COLUMNS:
            raise line_error(path, number, f"it has over {MAX_COLUMNS:,} columns", "Export fewer of them.")

    numeric = _numeric_columns([cells for _, cells in typical], 0, least_numbers)
    first = _first_row(rows, numeric, separator)
    above = [(number, line) for number, line in lines if number < first and not is_blank(line)]
    header, units = _header_and_units(above, separator, len(numeric))
    sample = [row for row in rows if row[0] == first or (row[0] > first and sum(map(is_number, row[1])) >= 2)]
    numeric = _numeric_columns([cells for _, cells in sample], len(header), least_numbers)
    stated_count = next((int(cells[0]) for number, cells in rows[::-1] if number < first and _is_count(cells)), None)
    size = sum(len(line) + 1 for number, line in lines if number >= first) / len(sample)
    decimal = directives["decimal"] if directives.get("decimal") in (".", ",") else None
    return Layout(separator, decimal, above, header, units, stated_count, sample, numeric, size)


def _first_lines(path: Path) -> list[Line]:
    blocks = islice(read_blocks(path, path), _SAMPLE_BLOCKS)
    return list(islice(chain.from_iterable(block.lines() for block in blocks), SAMPLE_LINES))


def _content(lines: list[Line]) -> list[Line]:
    return [(number, line) for number, line in lines if not is_blank(line) and not is_comment(line)]


def _is_row(cells: list[str], separator: str, least: int = 3) -> bool:
    if separator == SPACES and any(cell[-1:] in (",", ";", "|") for cell in cells[:3]):
        return False
    numbers = len(list(islice(filter(is_number, cells), 3)))
    return numbers >= least or (numbers == 2 and any(map(is_void, cells)))


def _count_rows(lines: list[str], separator: str, least: int = 3) -> int:
    return sum(_is_row(split(line, separator), separator, least) for line in lines)


def _choose_separator(lines: list[str], least: int) -> str:
    counts = {separator: _count_rows(lines, separator, least) for separator in _SEPARATORS}
    best = next(separator for separator, count in counts.items() if count >= 0.8 * max(counts.values()))
    if best == "\t":
        # Tabs that line columns up come in runs of any length, and then mark no empty cells.
        rows = [line for line in lines if _is_row(split(line, SPACES), SPACES, least)]
        by_tabs, by_runs = ({len(filled(split(line, separator))) for line in rows} for separator in ("\t", SPACES))
        if len(by_tabs) > 1 and len(by_runs) == 1 and len(rows) >= counts["\t"]:
            return SPACES
    return best


def _numeric_columns(rows: list[list[str]], named: int, least: int) -> list[bool]:
    """For each column of the usual row, whether most of its values are numbers."""
    widths = Counter(len(filled(cells)) for cells in rows if _is_row(filled(cells), "", least))
    width = named or max(widths, key=widths.__getitem__, default=3)
    columns = [[cells[i] for cells in rows if i < len(cells) and not is_void(cells[i])] for i in range(width)]
    numeric = [2 * sum(map(is_number, cells)) >= len(cells) > 0 for cells in columns]
    # A description that most rows leave out is still a column.
    rest = [cells[width] for cells in rows if len(cells) > width and cells[width]]
    return [*numeric, False] if not named and not all(map(is_number, rest)) else numeric


def _first_row(rows: list[Row], numeric: list[bool], separator: str) -> int:
    """A broken first row must count as a row, so that it is refused and not passed over as a title."""

    def is_data(cells: list[str]) -> bool:
        found = [is_number(cell) for cell, wanted in zip(cells, numeric, strict=False) if wanted and cell]
        return sum(found) >= 2 and (separator != SPACES or found.count(False) <= 1 or _is_row(cells[:4], ""))

    # A data frame without names numbers its columns.
    if len(rows) > 1 and [cell for cell in rows[0][1] if cell] == [str(i) for i in range(sum(map(bool, rows[0][1])))]:
        rows = rows[1:] if not all(map(is_whole, rows[1][1])) else rows
    leading = takewhile(lambda row: not all(map(is_number, filter(None, row[1]))) or not is_data(row[1]), rows)
    named = next((i for i, (_, cells) in enumerate(leading) if _names_coordinates(cells)), None)
    if named is not None and sum(is_data(cells) for _, cells in rows[:named]) <= len(rows[named:]) // 2:
        below = (row for row in rows[named + 1 :] if any(map(_BEGINS_AS_NUMBER.match, row[1])))
        return next((number for number, cells in below if not _is_count(cells)), rows[-1][0])
    return next((number for number, cells in rows if is_data(cells)), rows[0][0])


def _is_count(cells: list[str]) -> bool:
    return len(filled(cells)) == 1 and is_whole(cells[0]) and len(cells[0]) < 19


def _names_coordinates(cells: list[str]) -> bool:
    roles = {read_heading(cell).role for cell in cells[:MAX_COLUMNS]}
    return roles >= {"x", "y"} or roles >= {"lon", "lat"}


def _header_and_units(above: list[Line], separator: str, width: int) -> tuple[list[str], list[str]]:
    candidates = [(line, _headings(line, separator)) for _, line in above]
    candidates = [
        (line, cells) for line, cells in candidates if _names_coordinates(cells) or not any(map(is_number, cells))
    ]
    for index in reversed(range(len(candidates))):
        line, cells = candidates[index]
        # Prose may mention x and y, but seldom has a word for each column.
        fits = len(cells) == width or (len(cells) >= 3 and not is_comment(line) and separator != SPACES)
        if _names_coordinates(cells) and fits:
            return cells, next((c for _, c in candidates[index + 1 :] if _are_units(c)), [])
    plain = [cells for line, cells in candidates if not is_comment(line) and len(cells) >= min(width, 3)]
    units = plain.pop() if plain and _are_units(plain[-1]) else []
    if plain and separator == SPACES:
        is_header = len(plain[-1]) == width or any(read_heading(cell).role in _POSITION_ROLES for cell in plain[-1])
        return plain[-1] if is_header else [], units
    return plain[-1] if plain else [], units


def _are_units(cells: list[str]) -> bool:
    short = all(len(cell.split()) <= 3 and read_heading(cell).role not in _POSITION_ROLES for cell in cells)
    return len(cells) >= 3 and short and any(map(unit_in, cells))


def _headings(line: str, separator: str) -> list[str]:
    line = re.sub(r"^\s*(?:#+|//|%|!) *(?![,;|\t])", "", line)
    if separator != SPACES:
        return filled(split(line, separator))
    if "\t" in line.strip() or "," in line:
        return [cell.strip(' "') for cell in re.split(r"[\t,]+", line.strip()) if cell.strip()]
    # A unit in brackets belongs to the word before it, unless the row has nothing else.
    pattern = r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]'
    return [cell.strip('"') for cell in re.findall(pattern, line)]


def unit_of(layout: Layout, index: int | None) -> Unit | None:
    if index is None:
        return None
    in_header = read_heading(layout.header[index]).unit if index < len(layout.header) else None
    # Between spaces, a row of units has no way to leave out the id.
    if layout.separator == SPACES and layout.units and len(layout.units) != layout.width:
        units = {unit_in(cell) for cell in layout.units}
        return in_header or (units.pop() if len(units) == 1 else None)
    return in_header or (unit_in(layout.units[index]) if index < len(layout.units) else None)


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
