"""Slope, aspect, curvature, normals and shading, from a surface's own derivatives in ground distances."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.surface.interpolation import Surface

# Below this, a gradient is the rounding of the heights.
_LEVEL = 1e-9


@dataclass(frozen=True)
class Shape:
    """A surface at the pairings of some columns and rows. `to_cells` takes metres (east, north) to (column, row)."""

    surface: Surface
    columns: FloatArray
    rows: FloatArray
    to_cells: FloatArray

    @cached_property
    def gradient(self) -> tuple[FloatArray, FloatArray]:
        """Rise per metre towards the east and the north."""
        along, down, m = self._derivative(1, 0), self._derivative(0, 1), self.to_cells
        return along * m[..., 0, 0] + down * m[..., 1, 0], along * m[..., 0, 1] + down * m[..., 1, 1]

    @cached_property
    def _bends(self) -> list[FloatArray]:
        """The second derivatives: east-east, east-north and north-north."""
        along, both, down, m = self._derivative(2, 0), self._derivative(1, 1), self._derivative(0, 2), self.to_cells
        return [
            along * (m[..., 0, i] * m[..., 0, j])
            + both * (m[..., 0, i] * m[..., 1, j] + m[..., 1, i] * m[..., 0, j])
            + down * (m[..., 1, i] * m[..., 1, j])
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]

    @cached_property
    def _steepness(self) -> FloatArray:
        east, north = self.gradient
        return np.sqrt(east * east + north * north)

    def slope(self) -> FloatArray:
        """Degrees from level."""
        return np.degrees(np.arctan(self._steepness))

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
        return -(self._bends[0] + self._bends[2])

    def normals(self) -> FloatArray:
        """Unit vectors as three bands: east, north and up."""
        east, north = self.gradient
        return np.stack([-east, -north, np.ones_like(east)]) / np.sqrt(1 + self._steepness**2)

    def hillshade(self, azimuth: float, altitude: float) -> FloatArray:
        """From 1 to 255, under a sun at these angles in degrees."""
        around, up = math.radians(azimuth), math.radians(altitude)
        east, north = self.gradient
        light = math.sin(up) - math.cos(up) * (east * math.sin(around) + north * math.cos(around))
        return 1 + 254 * np.maximum(light / np.sqrt(1 + self._steepness**2), 0)

    def _derivative(self, along: int, down: int) -> FloatArray:
        return self.surface.on_lattice(self.columns, self.rows, (along, down))

    def _bend_towards(self, east: FloatArray, north: FloatArray) -> FloatArray:
        ee, en, nn = self._bends
        bend = -(ee * east**2 + 2 * en * east * north + nn * north**2) / np.maximum(self._steepness, _LEVEL) ** 2
        return np.where(self._steepness <= _LEVEL, 0, bend)
