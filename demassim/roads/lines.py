"""Polylines as flat arrays, and the vertices that a drape adds to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray, IntArray, ranges
from demassim.core.compiled import kernel
from demassim.core.grid import Grid
from demassim.io.reference.crs import longitudes_near

# At a shared vertex the higher kind wins.
DECOUPLED, ORDINARY, FIXED = range(3)
ADDED = -1


@dataclass(frozen=True)
class Lines:
    """For each vertex, in order: its place, its line, and its node. Vertices of one node share one height.

    `z` counts on fixed lines only. A vertex that was not in the input has the node ADDED.
    """

    x: FloatArray
    y: FloatArray
    z: FloatArray
    line: IntArray
    node: IntArray
    kinds: IntArray  # of each line
    way_kinds: IntArray | None = None  # of each line: its place in kinds.KINDS
    recorded: BoolArray | None = None  # of each line: whether it is a receiver's track

    def segments(self) -> IntArray:
        """The vertex at which each segment starts."""
        return np.flatnonzero(self.line[1:] == self.line[:-1])

    def along(self, starts: IntArray, shares: FloatArray, crs: CRS | None = None) -> tuple[FloatArray, FloatArray]:
        x, y = (axis[starts] + shares * (axis[starts + 1] - axis[starts]) for axis in (self.x, self.y))
        if crs is not None and crs.is_geographic:
            first, last = self.x[starts], self.x[starts + 1]
            steps = longitudes_near(last - first, 0, crs)
            # A segment across the antimeridian goes the short way.
            x = np.where(steps == last - first, x, longitudes_near(first + shares * steps, 0, crs))
        return x, y

    def with_vertices(self, starts: IntArray, shares: FloatArray, crs: CRS | None = None) -> "Lines":
        """With a vertex at each of these shares of a segment, which must be in order."""
        x, y = self.along(starts, shares, crs)
        added: dict[str, Any] = {"x": x, "y": y, "z": np.nan, "line": self.line[starts], "node": ADDED}
        return replace(self, **{name: np.insert(getattr(self, name), starts + 1, new) for name, new in added.items()})


def nodes_by_place(x: FloatArray, y: FloatArray) -> IntArray:
    """Equal numbers for equal places."""
    return np.unique(x + 1j * y, return_inverse=True, equal_nan=False)[1]


def crossings(grid: Grid, x: FloatArray, y: FloatArray, starts: IntArray) -> tuple[IntArray, FloatArray]:
    """Where segments cross the lines through a grid's cell centres: each one's start, and the share of the way."""
    found = []
    for cells, size in zip(grid.to_cells(x, y), (grid.width, grid.height), strict=True):
        start, end = cells[starts] - 0.5, cells[starts + 1] - 0.5
        first, last = np.ceil(np.minimum(start, end)).clip(0, size), np.floor(np.maximum(start, end)).clip(-1, size - 1)
        counts = np.where(np.isfinite(start + end) & (start != end), np.maximum(last - first + 1, 0), 0).astype(
            np.int64
        )
        which = np.repeat(np.arange(starts.size), counts)
        crossed = ranges(np.nan_to_num(first).astype(np.int64), counts)
        found.append((starts[which], (crossed - start[which]) / (end - start)[which]))
    return np.concatenate([part[0] for part in found]), np.concatenate([part[1] for part in found])


@kernel
def well_apart(starts: IntArray, shares: FloatArray, margins: FloatArray) -> BoolArray:
    """Which of the ordered crossings lie further than their margin, a share too, from the vertices on both sides."""
    kept, previous = np.zeros(starts.size, np.bool_), 0.0
    for index in range(starts.size):
        if index and starts[index] != starts[index - 1]:
            previous = 0.0
        if shares[index] - previous > margins[index] and 1 - shares[index] > margins[index]:
            kept[index], previous = True, shares[index]
    return kept
