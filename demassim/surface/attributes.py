"""What is derived from a surface, in ground distances: slope, aspect, curvature, shading, sight and volume."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.compiled import bare_kernel, kernel
from demassim.surface.interpolation import Surface

# Below this, a gradient is the rounding of the heights.
_LEVEL = 1e-9
EARTH_RADIUS = 6_371_008.8
_GRAZING_METRES = 1e-6
# Two Gauss points in each half of a cell integrate its cubics exactly.
_POINTS = (np.array([[0.25], [0.75]]) + np.array([-0.25, 0.25]) / 3**0.5).ravel()
_STRIP_CELLS = 2**16


def _strips(height: int, width: int) -> list[slice]:
    step = max(_STRIP_CELLS // width, 1)
    return [slice(first, first + step) for first in range(0, height, step)]


class Shape:
    """A surface at the pairings of some columns and rows. `to_cells` takes metres (east, north) to (column, row).

    Its `gradient` is the rise per metre towards the east and the north.
    """

    def __init__(self, surface: Surface, columns: FloatArray, rows: FloatArray, to_cells: FloatArray) -> None:
        # No cached_property: before Python 3.12 its lock would let only one thread compute at a time.
        self._derivative, self._to_cells = partial(surface.on_lattice, columns, rows), to_cells
        along, down, m = self._derivative((1, 0)), self._derivative((0, 1)), to_cells
        if m[..., 1, 0].any() or m[..., 0, 1].any():
            self.gradient = along * m[..., 0, 0] + down * m[..., 1, 0], along * m[..., 0, 1] + down * m[..., 1, 1]
        else:
            self.gradient = np.multiply(along, m[..., 0, 0], out=along), np.multiply(down, m[..., 1, 1], out=down)

    @classmethod
    def in_strips(cls, surface: Surface, columns: FloatArray, rows: FloatArray, to_cells: FloatArray) -> Iterator[Self]:
        """A few rows at a time, whose steps stay in the processor's cache. `to_cells` has axes for rows and columns."""
        for strip in _strips(rows.size, columns.size):
            yield cls(surface, columns, rows[strip], to_cells[strip] if len(to_cells) > 1 else to_cells)

    def _bends(self) -> list[FloatArray]:
        """The second derivatives: east-east, east-north and north-north."""
        (along, both, down), m = map(self._derivative, ((2, 0), (1, 1), (0, 2))), self._to_cells
        return [
            along * (m[..., 0, i] * m[..., 0, j])
            + both * (m[..., 0, i] * m[..., 1, j] + m[..., 1, i] * m[..., 0, j])
            + down * (m[..., 1, i] * m[..., 1, j])
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]

    @property
    def _steepness(self) -> FloatArray:
        return _lengths(*self.gradient)

    def slope(self) -> FloatArray:
        """Degrees from level."""
        angles = np.arctan(self._steepness)
        angles *= 180 / math.pi  # np.degrees is not vectorised
        return angles

    def aspect(self) -> FloatArray:
        """The way downhill, in degrees clockwise from north. Level ground has none."""
        degrees = np.degrees(np.arctan2(*self.gradient)) + 180
        degrees[degrees > 360 - 1e-4] = 0  # float32 would round these up to 360
        return np.where(self._steepness > _LEVEL, degrees, np.nan)

    def profile_curvature(self) -> FloatArray:
        """Of the line of steepest descent, in 1/m. Like the other two, it is positive where the ground is convex."""
        east, north = self.gradient
        return self._bend_towards(east, north) / (1 + self._steepness**2) ** 1.5

    def plan_curvature(self) -> FloatArray:
        """Of the contour."""
        east, north = self.gradient
        return self._bend_towards(-north, east) / np.maximum(self._steepness, _LEVEL)

    def total_curvature(self) -> FloatArray:
        """Minus the Laplacian."""
        east_east, _, north_north = self._bends()
        return -(east_east + north_north)

    def normals(self) -> FloatArray:
        """Unit vectors as three bands: east, north and up."""
        east, north = self.gradient
        return np.stack([-east, -north, np.ones_like(east)]) / np.sqrt(1 + self._steepness**2)

    def hillshade(self, azimuth: float, altitude: float) -> FloatArray:
        """From 1 to 255, under a sun at these angles in degrees."""
        around, up = math.radians(azimuth), math.radians(altitude)
        sun = math.cos(up) * math.sin(around), math.cos(up) * math.cos(around), math.sin(up)
        return _shaded(*self.gradient, *sun)

    def _bend_towards(self, east: FloatArray, north: FloatArray) -> FloatArray:
        (ee, en, nn), steepness = self._bends(), self._steepness
        bend = -(ee * east**2 + 2 * en * east * north + nn * north**2) / np.maximum(steepness, _LEVEL) ** 2
        return np.where(steepness <= _LEVEL, 0, bend)


@kernel
def _lengths(east: FloatArray, north: FloatArray) -> FloatArray:
    return np.sqrt(east * east + north * north)


@kernel
def _shaded(east: FloatArray, north: FloatArray, to_east: float, to_north: float, up: float) -> FloatArray:
    return 1 + 254 * np.maximum((up - east * to_east - north * to_north) / np.sqrt(1 + east**2 + north**2), 0.0)


@dataclass(frozen=True)
class Sight:
    """`visible` is 1, 0, or NaN where a void may hide the point. `ray` is the height of the line to the last target."""

    visible: FloatArray
    ray: FloatArray


def line_of_sight(distances: FloatArray, heights: FloatArray, eye: float, target: float, refraction: float) -> Sight:
    """From `eye` metres above the first point, to `target` metres above each other one."""
    if distances.size < 2:
        return Sight(1 + 0 * heights, heights + eye)
    drop = (1 - refraction) * distances**2 / (2 * EARTH_RADIUS)
    ground, far = (heights - drop - (heights[0] + eye))[1:], distances[1:]
    horizon = np.fmax.accumulate(np.r_[-np.inf, ground / far])[:-1]
    hidden = ground + target + _GRAZING_METRES < horizon * far
    unknown = np.logical_or.accumulate(np.isnan(ground))
    visible = np.r_[1 + 0 * heights[0], np.where(hidden, 0, np.where(unknown, np.nan, 1))]
    return Sight(visible, heights[0] + eye + (ground[-1] + target) * distances / distances[-1] + drop)


def cut_and_fill(differences: FloatArray, halo: int, areas: FloatArray) -> tuple[float, float]:
    """The volumes below and above zero, both positive, over the cells inside the halo, which have these areas."""
    surface = Surface(differences, "spline")
    rows, columns = (np.arange(halo, size - halo) for size in differences.shape)
    sums, shares = np.zeros((2, columns.size)), np.broadcast_to(areas, (rows.size, columns.size)) / _POINTS.size**2
    for strip, along in product(_strips(rows.size, columns.size), _POINTS):
        _add_by_sign(surface.on_lattice(columns + along, rows[strip, None] + _POINTS), shares[strip], *sums)
    return float(sums[0].sum()), float(sums[1].sum())


@bare_kernel
def _add_by_sign(values: FloatArray, weights: FloatArray, below: FloatArray, above: FloatArray) -> None:
    """Each row of `weights` serves several of `values`. Each column has its own sums, so that they are vectorised."""
    for row in range(len(values)):
        own, shares = values[row], weights[row * len(weights) // len(values)]
        for column in range(own.size):
            part = own[column] * shares[column]
            below[column] -= part if part < 0 else 0.0
            above[column] += part if part > 0 else 0.0
