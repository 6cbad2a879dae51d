"""How a lattice is laid on the page: unmirrored, true to scale, north near the top, and with coordinates."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid, Window
from demassim.core.round_numbers import round_down, ticks
from demassim.heights.overview import Overview
from demassim.io.reference.crs import horizontal_unit

_MOST_STEPS = 4, 6  # the second, if the first gives one tick
_CORNER = 0.05  # the share of an edge, at each end, where a label would stick out
_LABEL = 0.18  # the room that one needs, as a share of the longer edge
_TURNED = 0.002


class Tick(NamedTuple):
    """Where a coordinate's line meets the labelled edge and the opposite one, as shares from the left or the top."""

    at: float
    opposite: float
    label: str


class Coordinates(NamedTuple):
    """`turned` says that the lines of x and y do not run along the edges, and `axes` which edge has which."""

    bottom: list[Tick]
    left: list[Tick]
    turned: bool
    axes: str
    unit: str | None


@dataclass(frozen=True)
class MapFrame:
    """`right` and `down` are the page's directions as (east, north); `pixel` and `size` are metres along them."""

    transposed: bool
    flips: tuple[int, int]
    right: FloatArray
    down: FloatArray
    pixel: tuple[float, float]
    size: tuple[float, float]
    coordinates: Coordinates | None = None

    @classmethod
    def of(cls, to_ground: FloatArray, pixel: tuple[float, float], shape: tuple[int, ...]) -> "MapFrame":
        """The columns of `to_ground` are the directions in which an array's column and row numbers grow."""
        right, down = to_ground.T
        size = pixel[0] * shape[1], pixel[1] * shape[0]
        transposed = bool(abs(right[1]) > abs(down[1]))
        if transposed:
            right, down, pixel, size = down, right, pixel[::-1], size[::-1]
        flip_down = 1 if down[1] < 0 else -1
        flip_right = 1 if flip_down * (right[0] * down[1] - right[1] * down[0]) < 0 else -1
        return cls(transposed, (flip_right, flip_down), right * flip_right, down * flip_down, pixel, size)

    @property
    def aspect(self) -> float:
        return self.size[0] / self.size[1]

    @property
    def north(self) -> float:
        """Degrees clockwise from the top of the page."""
        return math.degrees(math.atan2(self.right[1], -self.down[1]))

    @property
    def scale_bar(self) -> float:
        """A round length in metres that suits the map's width."""
        return round_down(0.4 * self.size[0])

    def upright(self, values: NDArray) -> NDArray:
        return (values.T if self.transposed else values)[:: self.flips[1], :: self.flips[0]]

    def place(self, x: float, y: float) -> tuple[float, float]:
        """Shares of the map's width and height, for metres along the array's columns and rows."""
        x, y = (y, x) if self.transposed else (x, y)
        across, down = 0.5 + (np.array([x, y]) / self.size - 0.5) * self.flips
        return float(across), float(down)


def with_coordinates(
    frame: MapFrame, grid: Grid, window: Window, crs: CRS | None, steps: tuple[int, int] = (1, 1)
) -> MapFrame:
    """The frame of a picture of every `steps`-th row and column of `window`, with ticks for the `map` macro."""
    height, width = (math.ceil(cells / step) * step for cells, step in zip(window.shape, steps, strict=True))
    rows, columns = np.mgrid[:2, :2].astype(float)
    x, y = grid.to_world(window.column + columns * width, window.row + rows * height)
    return replace(frame, coordinates=coordinates_between(frame.upright(x), frame.upright(y), frame.aspect, crs))


def coordinates_between(x: FloatArray, y: FloatArray, aspect: float, crs: CRS | None) -> Coordinates:
    """`x` and `y` are those of the map's corners as they lie on the page, in two rows of two."""
    corners, unit = {"x": x, "y": y}, horizontal_unit(crs).name if crs else None
    # Near a pole, north can be up while x is too.
    x_runs_across = abs(np.diff(x[1]) * np.diff(y[:, 0])) >= abs(np.diff(y[1]) * np.diff(x[:, 0]))
    below, beside = "xy" if x_runs_across else "yx"
    bottom = _along(corners[below][::-1], aspect, below if unit == "degree" else None)
    left = _along(corners[beside].T, 1 / aspect, beside if unit == "degree" else None)
    turned = any(abs(tick.opposite - tick.at) > _TURNED for tick in bottom + left)
    return Coordinates(bottom, left, turned, "" if unit == "degree" else f"{below} below, {beside} at left", unit)


def _along(edges: FloatArray, length: float, angle: str | None) -> list[Tick]:
    """`edges` has the values at the ends of the labelled edge, then those of the opposite one."""
    (start, end), (opposite, _) = edges.tolist()
    for most in _MOST_STEPS:
        found = [
            Tick((value - start) / (end - start), (value - opposite) / (end - start), _label(value, text, angle))
            for value, text in ticks(min(start, end), max(start, end), most)
        ]
        found = [tick for tick in found if _CORNER <= tick.at <= 1 - _CORNER]
        if len(found) > 1:
            break
    if len(found) < 2:
        return found
    apart = abs(found[1].at - found[0].at) * min(length, 1)
    spaced = found[:: math.ceil(_LABEL / apart)]
    return spaced if len(spaced) > 1 else [found[len(found) // 2]]


def _label(value: float, text: str, angle: str | None) -> str:
    if angle is None:
        return text
    value = (value + 180) % 360 - 180
    side = ("WE" if angle == "x" else "SN")[value > 0] * (round(value, 9) % 180 != 0)
    return f"{abs(value):.{len(text.partition('.')[2])}f}°{side}"


def frame_of(overview: Overview, grid: Grid, crs: CRS | None) -> MapFrame:
    """With coordinates. `grid` is the one that the overview's window is of."""
    frame = MapFrame.of(overview.to_ground / overview.cell, overview.pixel, overview.shape)
    return with_coordinates(frame, grid, overview.window, crs, overview.steps)
