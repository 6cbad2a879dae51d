"""From a line to its cells, and from a cell to the number that it spells."""

import csv
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, time

SPACES = " "
COMMENT_MARKS = ("#", "//", "%", "!")
VOID_WORDS = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nodata", "no data", "-", "--", "*"))

_QUOTED_OR_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t]+)')
_SPREADSHEET_ERROR = re.compile(r'#(?:N/A|NV|[A-Z/0]+[!?]|#+(?="?[,;\t]"?-?\d))')
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’\u00a0\u202f\u2009])(?:\d\d\d?(?P=group))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


@dataclass(frozen=True)
class Notation:
    """How a column writes numbers.

    Only if it is `grouped` may 1,234 among decimal points be thousands, and only if it is `spaced` may 1 234.
    """

    decimal: str
    grouped: bool
    spaced: bool

    def number(self, cell: str) -> float:
        """NaN for a void. Raises ValueError, with the rest of a sentence about the cell."""
        value = spelled(cell, self.decimal)
        if value is None:
            if is_void(cell):
                return math.nan
            mark = "point" if self.decimal == "." else "comma"
            raise ValueError(f"lacks the decimal {mark} of the other numbers" if is_number(cell) else "is not a number")
        if not self.spaced and " " in cell:
            raise ValueError("may be one number or two")
        if not self.grouped and self.decimal not in cell and reads_either_way(cell):
            raise ValueError(f"may hold decimals or thousands, as the file's decimal mark is {self.decimal!r}")
        return value


def split(line: str, separator: str) -> list[str]:
    """The cells, without quotes or padding."""
    if separator == SPACES:
        return [(quoted or word).strip() for quoted, word in _QUOTED_OR_WORD.findall(line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    return [cell.strip() for cell in cells or line.split(separator)]


def count_numbers(line: str, separator: str) -> int:
    """How many numbers a line holds behind any comment mark or stray quote."""
    return sum(map(is_number, split(line.lstrip(" \t#/%!").replace('"', ""), separator)))


def filled(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators make."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_comment(line: str) -> bool:
    line = line.lstrip(' \t"')
    return line.startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(line)


def is_blank(line: str) -> bool:
    """True also for a spreadsheet's empty row, and for a rule of dashes."""
    return not line.strip(' \t,;|"-=_+\x0c\x1a\u00a0')


def is_void(cell: str) -> bool:
    return cell.lower() in VOID_WORDS


def is_number(cell: str) -> bool:
    return spelled(cell, ".") is not None or spelled(cell, ",") is not None


def is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit()


def reads_either_way(cell: str) -> bool:
    return _EITHER_WAY.fullmatch(cell.replace("−", "-")) is not None


def is_grouped(cell: str, decimal: str) -> bool:
    """Whether the cell has a thousands separator that can be nothing else."""
    match = _SPELLINGS[decimal].fullmatch(cell)
    return match is not None and match["group"] in (".", ",") and not reads_either_way(cell)


def spelled(cell: str, decimal: str) -> float | None:
    cell = cell.replace("−", "-")
    match = _SPELLINGS[decimal].fullmatch(cell)
    if match is None:
        return None
    return float(cell.replace(match["group"] or "", "").replace(decimal, "."))


def seconds(cell: str) -> float:
    """An ISO 8601 moment as seconds since 1970, or a time of day as seconds since midnight."""
    if is_void(cell):
        return math.nan
    try:
        if re.match(r"\d\d?:", cell):
            clock = time.fromisoformat(cell if cell[2:3] == ":" else "0" + cell)
            return clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6
        moment = datetime.fromisoformat(cell)
    except ValueError:
        raise ValueError("is not a time such as 2026-04-11T09:30:05 or 09:30:05") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
