"""Reading the rows of a table, so that every line is a point, a known kind of filler, or an error.

pyarrow.csv reads each block that it can. It knows no grouped thousands, rows of unequal length, comments or footers,
so the lines around those are read one by one.
"""

import math
import re
import string
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from pyarrow import csv

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.tables.cells import (
    COMMENT_MARKS,
    SPACES,
    Notation,
    count_numbers,
    filled,
    is_blank,
    is_comment,
    is_number,
    is_void,
    is_whole,
    seconds,
    split,
)
from demassim.io.tables.headings import typical_sigma
from demassim.io.tables.layout import Layout
from demassim.io.tables.text import MAX_LINE_BYTES, Block, decoded, line_error, read_blocks, shown

MAX_LINE_LABELS = 65_535

Values = dict[str, FloatArray]
"""The columns of some rows, by role."""
_MEND = "Correct the line, or delete it."
_SMALLEST_BLOCK_BYTES = 1 << 15
_SUMMARY_ROW = re.compile(r'^[ \t"]*(?:total|sum|mean|average|min|max)"?:?(?:[,;|\t]| +[-\d])', re.I | re.M)

_MARKS = "|".join(map(re.escape, COMMENT_MARKS)).encode()
_COMMENT = re.compile(rb'\n(?:\xef\xbb\xbf)?[ \t"]*(?:' + _MARKS + rb")")
_TAIL_BYTES = 2048
_PLAIN_BYTES = f"{string.ascii_letters}{string.digits}_.,-\n".encode()
_ODD_MINUS = re.compile(rb"-(?!\d+\.?\d*[,\n])")


@dataclass(frozen=True)
class Schema:
    """A row has from `least_cells` to `width` cells, or more if it ends in a description."""

    separator: str
    first_line: int
    above: frozenset[str]
    stated_count: int | None
    positions: dict[str, int]
    notations: dict[int, Notation]
    width: int
    least_cells: int
    ends_in_text: bool
    time_is_text: bool

    @classmethod
    def of(cls, layout: Layout, positions: dict[str, int], notations: dict[int, Notation]) -> "Schema":
        width = max(layout.width, max(positions.values()) + 1)
        complete = [i for i, numeric in enumerate(layout.numeric) if numeric and _is_mostly_there(layout, i)]
        time = positions.get("time")
        whole_cells = [index for role, index in positions.items() if role != "status"]
        return cls(
            separator=layout.separator,
            first_line=layout.first_line,
            above=frozenset(line.strip() for _, line in layout.above),
            stated_count=layout.stated_count,
            positions=positions,
            notations=notations,
            width=width,
            least_cells=max(*complete, *(positions[role] for role in "xyz" if role in positions)) + 1,
            ends_in_text=width == layout.width and not layout.numeric[-1] and width - 1 not in whole_cells,
            time_is_text=time is not None and time < layout.width and not layout.numeric[time],
        )


def _is_mostly_there(layout: Layout, index: int) -> bool:
    return 2 * sum(index < len(cells) for _, cells in layout.sample) >= len(layout.sample)


class LineNumbers:
    """Numbers for the labels of survey lines. A label's number depends on its text, so files agree on it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._numbers = {"": 0}
        self._taken: set[int] = set()

    def number(self, label: str) -> int:
        if label not in self._numbers:
            if len(self._numbers) > MAX_LINE_LABELS:
                raise InputError(
                    f"{self._path}: it has over {MAX_LINE_LABELS:,} line labels. Leave their column out with --columns."
                )
            number = (int(label) if is_whole(label) and len(label) < 10 else zlib.crc32(label.encode())) % 2**16
            while number in self._taken:
                # An odd step visits every number, and a long one leaves runs of numbered lines quickly.
                number = (number + 40_503) % 2**16
            self._taken.add(number)
            self._numbers[label] = number
        return self._numbers[label]


class RowReader:
    """One pass over a table."""

    def __init__(self, path: Path, schema: Schema, warn: Callable[[str], None]) -> None:
        self._path, self._schema, self._warn = path, schema, warn
        self._lines = LineNumbers(path)
        self._stated_count = schema.stated_count
        self._open_quote = re.compile(rf'(?:^|{re.escape(schema.separator)}) *"(?:[^"]|"")*\Z')
        self._closed_quotes = re.compile(rf'(^|{re.escape(schema.separator)}) *"(?:[^"]|"")*"(?!")')
        # A quoted cell that runs on to the next line, and text that is a footer unless a point follows.
        self._unfinished: tuple[int, str] | None = None
        self._footer: tuple[int, str] | None = None
        self._commented_out: int | None = None
        self._unplaced, self._first_unplaced = 0, 0

    def read(self, location: Path) -> Iterator[Values]:
        count = 0
        for block in read_blocks(self._path, location):
            parts = list(self._read_block(block.from_line(self._schema.first_line)))
            if parts:
                values = {role: np.concatenate([part[role] for part in parts]) for role in parts[0]}
                count += values["z"].size
                yield values
        self._finish(count)

    def read_with_cells(self, location: Path, *, or_lines: bool = False) -> Iterator[tuple[list[Any], Values]]:
        """Each block's rows and their numbers. Rows come as lists of cells, `or_lines` where they are plain CSV."""
        count, schema = 0, self._schema
        for whole in read_blocks(self._path, location):
            block = whole.from_line(schema.first_line)
            rows: list[Any] = []
            may_be_plain = or_lines and not (self._unfinished or self._footer) and _is_plain(block.data, schema)
            if may_be_plain and (values := _read_regular(block.data, schema, self._lines)):
                rows = block.data.decode().splitlines()
            elif found := list(self._rows(block)):
                rows = [cells for cells, _ in found]
                values = {role: np.array([point[role] for _, point in found], float) for role in schema.positions}
            if rows and values:
                count += len(rows)
                yield rows, values
        self._finish(count)

    def _rows(self, block: Block) -> Iterator[tuple[list[str], dict[str, float]]]:
        return (row for number, line in block.lines() if (row := self._read_line(number, line)))

    def _read_block(self, block: Block) -> Iterator[Values]:
        if not block.data:
            return
        if not (self._unfinished or self._footer) and (values := _read_regular(block.data, self._schema, self._lines)):
            yield values
            return
        # Halving keeps the slow way to the surroundings of an odd line.
        middle = block.data.rfind(b"\n", 0, len(block.data) // 2) + 1
        if middle > _SMALLEST_BLOCK_BYTES:
            yield from self._read_block(Block(block.first_line, block.data[:middle]))
            yield from self._read_block(
                Block(block.first_line + block.data.count(b"\n", 0, middle), block.data[middle:])
            )
        elif points := [list(point.values()) for _, point in self._rows(block)]:
            yield dict(zip(self._schema.positions, np.array(points, float).T, strict=True))

    def _read_line(self, number: int, line: str) -> tuple[list[str], dict[str, float]] | None:
        if self._unfinished:
            if count_numbers(line, self._schema.separator) >= 3 or len(self._unfinished[1]) > MAX_LINE_BYTES:
                raise self._unclosed(*self._unfinished)
            number, line = self._unfinished[0], f"{self._unfinished[1]} {line}"
            self._unfinished = None
        if is_blank(line):
            return None
        if is_comment(line):
            if not self._commented_out and count_numbers(line, self._schema.separator) >= 3:
                self._commented_out = number
            return None
        if (
            '"' in line
            and self._schema.separator != SPACES
            and self._open_quote.search(self._closed_quotes.sub(r"\1_", line))
        ):
            self._unfinished = number, line
            return None
        cells = split(line, self._schema.separator)
        if self._stated_count is not None and len(filled(cells)) == 1 and is_whole(cells[0]) and len(cells[0]) < 19:
            # Each scan of a PTS file begins with its own count.
            self._stated_count += int(cells[0])
            return None
        if line.strip() in self._schema.above:
            return None
        place = [cells[index] for role in "xy" if (index := self._schema.positions[role]) < len(cells)]
        is_unplaced = len(place) == 2 and all(map(is_void, place)) and not _SUMMARY_ROW.match(line)
        if is_unplaced:
            self._note_unplaced(number)
            # Its other cells may hold anything, such as the words "no fix".
            is_text = self._is_remark(line, cells, place) and not any(map(is_number, cells))
            return None if is_text else (cells, self._nowhere())
        if self._is_remark(line, cells, place):
            self._footer = self._footer or (number, line)
            return None
        if self._footer:
            raise line_error(self._path, self._footer[0], f"{shown(self._footer[1])} is not a point", _MEND)
        return cells, self._point(number, line, cells)

    def _nowhere(self) -> dict[str, float]:
        return {role: 0 if role == "line" else math.nan for role in self._schema.positions}

    def _note_unplaced(self, number: int) -> None:
        self._unplaced, self._first_unplaced = self._unplaced + 1, self._first_unplaced or number

    def _is_remark(self, line: str, cells: list[str], wanted: list[str]) -> bool:
        if _SUMMARY_ROW.match(line):
            return True
        if len(wanted) == 2 and all(cell[:1].isdigit() or cell[:1] == "-" or cell.lower() == "nan" for cell in wanted):
            return False
        words = [cell for cell in cells if re.match(r"[^\W\d]", cell)]
        return bool(words) and sum(map(is_number, cells)) < 2 and not any(cell[:1].isdigit() for cell in wanted[:1])

    def _point(self, number: int, line: str, cells: list[str]) -> dict[str, float]:
        schema = self._schema
        surplus = any(cells[schema.width :]) and not (schema.ends_in_text and not is_number(cells[schema.width - 1]))
        if surplus or len(cells) < schema.least_cells:
            cause = f"{shown(line)} does not have the {schema.width} values of a row"
            fix = (
                "If its commas are decimal marks, export it with semicolons."
                if surplus and schema.separator == ","
                else _MEND
            )
            raise line_error(self._path, number, cause, fix)
        point = {}
        for role, index in schema.positions.items():
            cell = cells[index] if index < len(cells) else ""
            try:
                point[role] = self._value(role, index, cell)
            except ValueError as error:
                raise line_error(self._path, number, f"its {role}, {shown(cell)}, {error}", _MEND) from None
        if math.isnan(point["x"] + point["y"]):
            self._note_unplaced(number)
            return self._nowhere()
        return point

    def _value(self, role: str, index: int, cell: str) -> float:
        if role == "line":
            return self._lines.number(cell)
        if role == "status":
            return typical_sigma(cell)
        if role == "time" and self._schema.time_is_text and not is_number(cell):
            return seconds(cell)
        value = self._schema.notations[index].number(cell)
        if math.isinf(value) and role != "z":
            raise ValueError("is too large")
        if role == "class" and not (math.isnan(value) or (value.is_integer() and 0 <= value <= 255)):
            raise ValueError("is not a whole number from 0 to 255")
        return value

    def _unclosed(self, number: int, line: str) -> InputError:
        return line_error(self._path, number, f"{shown(line)} opens a quote that is not closed", _MEND)

    def _finish(self, count: int) -> None:
        if self._unfinished:
            raise self._unclosed(*self._unfinished)
        if self._stated_count is not None and count < self._stated_count:
            raise InputError(
                f"{self._path}: it announces {self._stated_count:,} points but holds {count:,}. "
                "Copy it again or, if it is whole, delete the line with that number."
            )
        if self._stated_count is not None and count > self._stated_count:
            self._warn(f"it announces {self._stated_count:,} points but holds {count:,}; all were read.")
        if self._footer:
            self._warn(f"from line {self._footer[0]} ({shown(self._footer[1])}) on, it was taken as a footer.")
        if self._unplaced:
            rows = "1 row has" if self._unplaced == 1 else f"{self._unplaced:,} rows have"
            self._warn(f"{rows} no position and could not be used, the first on line {self._first_unplaced}.")
        if self._commented_out:
            self._warn(f"rows marked as comments were left out, the first on line {self._commented_out}.")


def _is_plain(data: bytes, schema: Schema) -> bool:
    """Whether it has commas between whole rows of numbers and bare words, none of which could start a formula."""
    return (
        schema.separator == ","
        and not data.translate(None, _PLAIN_BYTES)
        and data.count(b",") == (schema.width - 1) * data.count(b"\n") > 0
        and not _ODD_MINUS.search(data)
    )


def _read_regular(data: bytes, schema: Schema, lines: LineNumbers) -> Values | None:
    """None if the block needs reading line by line, which alone decides what is an error."""
    if schema.separator == SPACES:
        data = _single_spaced(data)
    if any(mark[0].encode() in data for mark in COMMENT_MARKS) and _COMMENT.search(b"\n" + data):
        return None
    if data.count(b'"') % 2 or _SUMMARY_ROW.search(decoded(data[-_TAIL_BYTES:])):
        return None
    try:
        table = _parse(data, schema)
        if table is None:
            return None
        values = {role: _column(table[str(index)], role, schema, lines) for role, index in schema.positions.items()}
    except ValueError:  # ArrowInvalid is one
        return None
    if not np.isfinite(values["x"] + values["y"]).all() or any(np.isinf(v).any() for v in values.values()):
        return None
    return values if "class" not in values or np.isin(values["class"], np.arange(256)).all() else None


def _parse(data: bytes, schema: Schema) -> pyarrow.Table | None:
    first = split(decoded(data[: data.find(b"\n")]), schema.separator)
    if len(first) < max(schema.least_cells, max(schema.positions.values()) + 1):
        return None
    types = {
        str(index): pyarrow.binary() if _is_text(role, schema) else pyarrow.float64()
        for role, index in schema.positions.items()
    }
    # Arrow then insists that the cells after trailing separators are empty.
    types |= {str(index): pyarrow.null() for index in range(schema.width, len(first))}
    table = csv.read_csv(
        pyarrow.BufferReader(data),
        csv.ReadOptions(column_names=[str(i) for i in range(len(first))], use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(delimiter=schema.separator, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[""],
            decimal_point=schema.notations[schema.positions.get("z", schema.positions["x"])].decimal,
        ),
    )
    # A stray quote joins lines, and would swallow their points.
    return table if table.num_rows == data.count(b"\n") else None


def _is_text(role: str, schema: Schema) -> bool:
    return role in ("line", "status") or (role == "time" and schema.time_is_text)


def _column(column: pyarrow.ChunkedArray, role: str, schema: Schema, lines: LineNumbers) -> np.ndarray:
    if not _is_text(role, schema):
        return column.to_numpy()
    coded = column.combine_chunks().dictionary_encode()
    convert = lines.number if role == "line" else typical_sigma if role == "status" else seconds
    distinct = np.array([convert(decoded(label).strip()) for label in coded.dictionary.to_pylist()], float)
    return distinct[coded.indices.to_numpy()]


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    if b"  " in data:
        characters = np.frombuffer(data, np.uint8)
        spaces = characters == ord(" ")
        data = characters[~(spaces & np.roll(spaces, 1))].tobytes()
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")
