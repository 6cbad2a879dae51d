"""CSV files in which text stays text when a spreadsheet opens them."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TextIO

import numpy as np

from demassim.core.arrays import FloatArray

_ROWS_AT_ONCE = 50_000
_FORMULA = re.compile(r"[\s\ufeff]*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet that splits at semicolons or tabs starts a cell after each, whatever the quotes.
_INNER_FORMULA = re.compile(r"(?<=[;\t\n\r])(?=[ \"]*[=+\-@])")


class CsvWriter:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, rows: Iterable[Sequence[Any]]) -> None:
        csv.writer(self._file).writerows(map(inert, row) for row in rows)

    def write_numbers(self, before: list[str], columns: Sequence[tuple[FloatArray, int]], after: str = "") -> None:
        """Rows of a line from `before`, each column to so many places, and the cells `after`. Both are `as_lines`."""
        form = "%s" + "".join(f",%.{places}f" for _, places in columns) + after.replace("%", "%%") + "\r\n"
        for start in range(0, len(before), _ROWS_AT_ONCE):
            own = [(values[start : start + _ROWS_AT_ONCE], places) for values, places in columns]
            # No zero gets a sign.
            cells = [np.where(np.abs(values) < 0.5 / 10**places, 0, values).tolist() for values, places in own]
            leading = before[start : start + _ROWS_AT_ONCE]
            lines = list(map(form.__mod__, zip(leading, *cells, strict=True)))
            for row in np.flatnonzero(np.isnan([values for values, _ in own]).any(axis=0)).tolist():
                spelled = (decimals(values[row : row + 1], places)[0] for values, places in own)
                lines[row] = f"{leading[row]},{','.join(spelled)}{after}\r\n"
            self._file.write("".join(lines))


@contextmanager
def csv_file(path: Path, header: Sequence[str]) -> Iterator[CsvWriter]:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = CsvWriter(file)
        writer.write([header])
        yield writer


def as_lines(rows: Iterable[Sequence[Any]]) -> list[str]:
    """Each row as a file would hold it, without its end."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append)).writerows(map(inert, row) for row in rows)
    return [line[:-2] for line in lines]


def inert(value: Any) -> str:
    """The value as text, with an apostrophe before whatever could start a formula."""
    text = "" if value is None else str(value)
    if _NUMBER.fullmatch(text):
        return text
    return "'" * bool(_FORMULA.match(text)) + _INNER_FORMULA.sub("'", text)


def decimals(values: FloatArray, places: int) -> list[str]:
    """Empty for NaN."""
    return ["" if math.isnan(value) else f"{value:z.{places}f}" for value in values.tolist()]


def unused_name(name: str, taken: Iterable[str]) -> str:
    """`name`, numbered if a column of the user's has it already."""
    lowered = {other.lower() for other in taken}
    numbered = (name if number == 1 else f"{name}_{number}" for number in range(1, len(lowered) + 2))
    return next(candidate for candidate in numbered if candidate.lower() not in lowered)
