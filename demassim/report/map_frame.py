"""How a lattice is laid on the page: unmirrored, true to scale, and with north as near the top as its axes allow."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray
from demassim.report.round_numbers import round_down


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
