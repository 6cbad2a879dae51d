"""Plane geometry in a scenario's own coordinates: metres east and north of the grid's origin."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.simulate.scenario import Disc, GridLayout, Position
from demassim.surface.bilinear import sample_bilinear


@dataclass(frozen=True)
class Axis:
    """Coordinates along a segment from its start, and across it towards its left."""

    start: Position
    end: Position

    @property
    def length(self) -> float:
        return math.dist(self.start, self.end)

    @property
    def direction(self) -> Position:
        if self.length == 0:
            return 1, 0
        return (self.end[0] - self.start[0]) / self.length, (self.end[1] - self.start[1]) / self.length

    def project(self, east: FloatArray, north: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(along, left) of positions."""
        cosine, sine = self.direction
        x, y = east - self.start[0], north - self.start[1]
        return x * cosine + y * sine, y * cosine - x * sine

    def locate(self, along: FloatArray, left: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(east, north) of positions."""
        cosine, sine = self.direction
        return self.start[0] + along * cosine - left * sine, self.start[1] + along * sine + left * cosine

    def distance(self, east: FloatArray, north: FloatArray) -> FloatArray:
        """Distance to the nearest point of the segment."""
        along, left = self.project(east, north)
        return np.hypot(along - np.clip(along, 0, self.length), left)


@dataclass(frozen=True)
class Ground:
    """Heights at cell centres, north row first. Builders change them in place."""

    layout: GridLayout
    heights: FloatArray

    def centres(self) -> tuple[FloatArray, FloatArray]:
        """A row of eastings and a column of northings, which broadcast to the grid."""
        layout = self.layout
        east = (np.arange(layout.columns) + 0.5) * layout.cell
        north = (np.arange(layout.rows)[::-1] + 0.5) * layout.cell
        return east[None, :], north[:, None]

    def near(self, axis: Axis, reach: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A view of the heights in the segment's bounding box plus `reach`, with their centres."""
        east, north = self.centres()
        columns = _span(east[0], axis.start[0], axis.end[0], reach)
        rows = _span(north[:, 0], axis.start[1], axis.end[1], reach)
        return self.heights[rows, columns], east[:, columns], north[rows]

    def sample(self, east: FloatArray, north: FloatArray) -> FloatArray:
        """Bilinear heights; NaN beyond the grid."""
        layout = self.layout
        return sample_bilinear(self.heights, east / layout.cell, layout.rows - north / layout.cell)


def beyond_outline(disc: Disc, east: FloatArray, north: FloatArray) -> FloatArray:
    """Metres outside a lobed outline of mean radius `disc.radius`, from 0.7 to 1.3 of it; negative inside."""
    x, y = east - disc.centre[0], north - disc.centre[1]
    angle = np.arctan2(y, x) + sum(disc.centre)  # the position turns it, so that no two look alike
    lobes = 0.16 * np.sin(2 * angle) + 0.09 * np.sin(3 * angle + 1) + 0.05 * np.sin(5 * angle + 2)
    return np.hypot(x, y) - disc.radius * (1 + lobes)


def inside_outline(disc: Disc, east: FloatArray, north: FloatArray) -> IntArray:
    """Indices of the positions inside the disc's lobed outline."""
    reach = outline_reach(disc)
    near = np.flatnonzero((np.abs(east - disc.centre[0]) < reach) & (np.abs(north - disc.centre[1]) < reach))
    return near[beyond_outline(disc, east[near], north[near]) < 0]


def outline_reach(disc: Disc) -> float:
    """No part of the lobed outline is further than this from the centre."""
    return 1.3 * disc.radius


def _span(centres: FloatArray, first: float, second: float, reach: float) -> slice:
    inside = np.flatnonzero((centres >= min(first, second) - reach) & (centres <= max(first, second) + reach))
    return slice(inside[0], inside[-1] + 1) if inside.size else slice(0, 0)
