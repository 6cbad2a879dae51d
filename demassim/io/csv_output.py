"""CSV files in which text stays text when a spreadsheet opens them."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from demassim.core.arrays import FloatArray

_FORMULA = re.compile(r"[\s\ufeff]*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet that splits at semicolons or tabs starts a cell after each, whatever the quotes.
_INNER_FORMULA = re.compile(r"(?<=[;\t\n\r])(?=[ \"]*[=+\-@])")


class CsvWriter:
    def __init__(self, writer: Any) -> None:
        self._writer = writer

    def write(self, rows: Iterable[Sequence[Any]]) -> None:
        self._writer.writerows(map(inert, row) for row in rows)


@contextmanager
def csv_file(path: Path, header: Sequence[str]) -> Iterator[CsvWriter]:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = CsvWriter(csv.writer(file))
        writer.write([header])
        yield writer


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
