"""A TIN whose faces are given, as an array of (faces, 3 corners, x y z): its heights in cells, and exact volumes."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window

_SLACK = 1e-7  # cells, so that no centre falls between two faces
_AT_ONCE, _PROBES = 5000, 20_000


class Faces:
    """Upright faces, which cover no ground, are left out, and the rest are made anticlockwise."""

    def __init__(self, corners: FloatArray) -> None:
        areas = _signed_areas(corners)
        kept = np.abs(areas) > 1e-9 * np.ptp(corners[..., :2], axis=1).max(axis=1) ** 2
        self.corners = np.where((areas < 0)[:, None, None], corners[:, ::-1], corners)[kept]
        self.areas = np.abs(areas[kept])
        self.low, self.high = self.corners[..., :2].min(axis=1), self.corners[..., :2].max(axis=1)

    @cached_property
    def _tree(self) -> Any:
        return shapely.STRtree(shapely.box(*self.low.T, *self.high.T))

    @property
    def window(self) -> Window:
        """The cells around it, where x is the column and y the row."""
        (left, top), (right, bottom) = np.floor(self.low.min(axis=0)), np.ceil(self.high.max(axis=0))
        return Window(int(top), int(left), int(bottom - top), int(right - left))

    def overlapped(self) -> float:
        """About what share of its area lies over or under another of its faces."""
        own = np.arange(0, len(self.corners), len(self.corners) // _PROBES + 1)
        # Off the middle, through which the edges of a second, regular TIN would run.
        probes = np.array([0.29, 0.34, 0.37]) @ self.corners[own, :, :2]
        probe, face = self._tree.query(shapely.points(probes))
        inside = (_weights(self.corners[face], probes[probe, None])[:, 0] > 1e-6).all(axis=1) & (face != own[probe])
        return float(self.areas[own[np.unique(probe[inside])]].sum() / self.areas[own].sum())

    def heights_in(self, window: Window) -> FloatArray:
        """At the centres of cells, where x is the column and y the row. NaN off the faces."""
        first = np.array([window.column + 0.5, window.row + 0.5, 0])
        near = ((self.high >= first[:2]) & (self.low <= first[:2] + window.shape[::-1])).all(axis=1)
        corners, heights = self.corners[near] - first, np.full(window.shape, np.nan)
        face, row = _whole_numbers(corners[..., 1].min(axis=1), corners[..., 1].max(axis=1), window.height)
        start, step = corners[face], np.roll(corners[face], -1, axis=1) - corners[face]
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = start[..., 0] + (row[:, None] - start[..., 1]) * step[..., 0] / step[..., 1]
        # Going anticlockwise, falling edges bound a face on the left, and rising ones on the right.
        left = np.where(step[..., 1] < -_SLACK, crossings, start[..., 0].min(axis=1)[:, None]).max(axis=1)
        right = np.where(step[..., 1] > _SLACK, crossings, start[..., 0].max(axis=1)[:, None]).min(axis=1)
        run, column = _whole_numbers(left, right, window.width)
        face, row = face[run], row[run]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        slopes, origin = (-normals[:, :2] / normals[:, 2:])[face], corners[face, 0]
        heights[row, column] = origin[:, 2] + ((np.c_[column, row] - origin[:, :2]) * slopes).sum(axis=1)
        return heights

    def within(self, polygon: Any) -> FloatArray:
        """Its faces, cut to a polygon."""
        near = self.corners[self._tree.query(polygon)]
        shapes = shapely.polygons(near[..., :2])
        crossed = np.zeros(len(near), bool)
        crossed[shapely.STRtree(shapes).query(polygon.boundary, "intersects")] = True
        inside = np.zeros(len(near), bool)
        inside[shapely.STRtree(shapely.centroid(shapes)).query(polygon, "contains")] = True
        parts = shapely.constrained_delaunay_triangles(shapely.intersection(shapes[crossed], polygon))
        parts, owners = shapely.get_parts(parts, return_index=True)
        places, whole = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3], near[crossed][owners]
        return np.concatenate([near[inside & ~crossed], np.dstack([places, _weights(whole, places) @ whole[..., 2:]])])

    def under(self, others: FloatArray) -> Iterator[FloatArray]:
        """The ground that it shares with other faces, as faces whose z is their height above it."""
        for start in range(0, len(others), _AT_ONCE):
            some = others[start : start + _AT_ONCE]
            theirs, own = self._tree.query(shapely.polygons(some[..., :2]))
            for first in range(0, own.size, 20 * _AT_ONCE):
                pieces, below = some[theirs[first:][: 20 * _AT_ONCE]], self.corners[own[first:][: 20 * _AT_ONCE]]
                weights = _weights(below, pieces[..., :2])
                pieces = np.dstack([pieces[..., :2], pieces[..., 2:] - weights @ below[..., 2:], weights])
                for edge in (3, 4, 5):
                    pieces = _clipped(pieces, pieces[..., edge])
                yield pieces[..., :3]


def area_of(faces: FloatArray) -> float:
    return float(np.abs(_signed_areas(faces)).sum())


def part_above(faces: FloatArray, level: float) -> tuple[float, float]:
    """The area of the faces that lies above a level, and the volume between the two."""
    pieces = _clipped(faces, faces[..., 2] - level)
    areas = np.abs(_signed_areas(pieces))
    return float(areas.sum()), float(areas @ (pieces[..., 2].mean(axis=1) - level))


def _clipped(faces: FloatArray, values: FloatArray) -> FloatArray:
    """The parts of the faces where `values`, which are linear in each, are over 0."""
    counts = (values > 0).sum(axis=1)
    parts = [faces[counts == 3]]
    for count in (1, 2):
        own, signs = faces[counts == count], values[counts == count]
        # The corner that is alone on its side comes first.
        order = (((signs > 0) == (count == 1)).argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(own, order[..., None], 1).transpose(1, 0, 2)
        at_a, at_b, at_c = np.take_along_axis(signs, order, 1).T[..., None]
        ab, ac = a + (b - a) * at_a / (at_a - at_b), a + (c - a) * at_a / (at_a - at_c)
        parts += [np.stack(each, 1) for each in ([(a, ab, ac)] if count == 1 else [(ab, b, c), (ab, c, ac)])]
    return np.concatenate(parts)


def _signed_areas(faces: FloatArray) -> FloatArray:
    u, v = faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0]
    return (u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) / 2


def _weights(faces: FloatArray, places: FloatArray) -> FloatArray:
    """Barycentric, as (faces, places of each, 3)."""
    east, north = (faces[:, None, :, axis] - places[:, :, None, axis] for axis in (0, 1))
    areas = np.roll(east, -1, 2) * np.roll(north, 1, 2) - np.roll(east, 1, 2) * np.roll(north, -1, 2)
    return areas / (2 * _signed_areas(faces))[:, None, None]


def _whole_numbers(low: FloatArray, high: FloatArray, size: int) -> tuple[IntArray, IntArray]:
    """Those from 0 and under `size` in each of some ranges: the range's number, and theirs."""
    first = np.ceil(np.clip(low - _SLACK, 0, size)).astype(np.int64)
    counts = np.maximum(np.floor(np.clip(high + _SLACK, -1, size - 1)).astype(np.int64) + 1 - first, 0)
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) - (np.cumsum(counts) - counts - first)[owners]
