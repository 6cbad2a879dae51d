"""All that the readers of rows need to know of a table, and what they return."""

import zlib
from dataclasses import dataclass
from pathlib import Path

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.tables.cells import Notation, is_whole
from demassim.io.tables.layout import Layout

MAX_LINE_LABELS = 65_535

Values = dict[str, FloatArray]
"""The columns of some rows, by role."""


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
