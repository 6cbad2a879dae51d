"""The floor under a zone, from the heights along its outline."""

import math
from typing import Any

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray
from demassim.core.robust import MAD_TO_SIGMA, rms
from demassim.geostat.tin import Tin
from demassim.heights.surfaces import Gridded, heights_at
from demassim.volume.yards import departures

_FEWEST, _MOST = 32, 4000  # points on a rim, which are otherwise a cell apart
LEAST_RIM = 0.5  # the share that must have heights, or there is no floor
_CLEAR = 1.5  # spacings: from this far off, nothing beyond the outline bears on a height
_STRETCHES = 6  # of a rim, each of which may lie on a kink or not
_KINK_SIGMAS = 3.0
_STEPS, _NEAR_STEPS, _FARTHEST = 24, 3, 512  # of a profile, which is as long as the zone is wide, up to so many cells
_SECTORS = 16


class Rim:
    """Holes in the polygon are no part of it, since they mostly lie on the heap. `known` is the share with a height.

    The floor is a plane through it, plus, unless it is to be `plane`, triangles through what the plane misses.
    The surface's own cells or points lie `spacing` cells apart, and a `cell` is so many metres wide.

    In metres, `unevenness` is how far stretches of the rim lie off that plane, and `unevenness_around` the same for the
    ground just outside.
    """

    def __init__(self, polygon: Any, surface: Gridded, spacing: float, cell: float, plane: bool) -> None:
        ring = polygon.exterior
        count = int(np.clip(math.ceil(ring.length), _FEWEST, _MOST))
        places = shapely.get_coordinates(
            shapely.line_interpolate_point(ring, np.arange(count) / count, normalized=True)
        )
        heights = _heights_on(places, surface, spacing)
        found = np.isfinite(heights)
        self.known, self.places, self.heights = float(found.mean()), places[found], heights[found]
        self._middle = places.mean(axis=0)
        if self.known < LEAST_RIM:
            return
        outwards = _normals(places)[found] * (-1 if ring.is_ccw else 1)
        step = max(min(math.sqrt(polygon.area), _FARTHEST) / _STEPS, spacing)
        probes = (self.places @ [1, 1j])[:, None] + outwards[:, None] * step * np.arange(_STEPS + 1)
        beyond = heights_at(surface, probes.real[:, 1:], probes.imag[:, 1:])
        self.departures = left = departures(probes * cell, np.c_[self.heights, beyond])
        self.heights = self.heights - left.rises * left.bridged
        self._fit = np.linalg.pinv(self._terms(*self.places.T))
        self.misfits = self.heights - self._terms(*self.places.T) @ (self._fit @ self.heights)
        near = probes[:, 1 : _NEAR_STEPS + 1].ravel()
        around = beyond[:, :_NEAR_STEPS].ravel() - self._terms(near.real, near.imag) @ (self._fit @ self.heights)
        around = around[np.isfinite(around) & ~left.bridged.repeat(_NEAR_STEPS)]
        self.unevenness = rms(_by_sector(self.misfits))
        self.unevenness_around = _least_of(_by_sector(around)) if around.size else math.inf
        self._moments, self._weights = np.zeros(3), np.zeros(self.heights.size)
        self._distinct = np.unique((self.places @ [1, 1j]).round(6), return_index=True)[1]
        own = self.places[self._distinct] - self._middle
        misfits = self.misfits[self._distinct]
        self._tin = None if plane or len(own) < 3 else Tin(own[:, 0], own[:, 1], misfits, 10 * ring.length)
        self._nearest = KDTree(own)

    @property
    def weights(self) -> FloatArray:
        """The area in m² for which each of its heights has answered so far."""
        return self._weights + (self._moments - self._weights @ self._terms(*self.places.T)) @ self._fit

    def floor_at(self, column: FloatArray, row: FloatArray, areas: FloatArray | None = None) -> FloatArray:
        """The `areas` count towards `weights`."""
        terms, areas = self._terms(column, row), 0 * column if areas is None else areas
        self._moments += areas @ terms
        floor = terms @ (self._fit @ self.heights)
        if self._tin is None:
            return floor
        corners = self._tin.corners_at(terms[:, 1], terms[:, 2])
        points, weights = np.zeros((column.size, 3), np.int64), np.full((column.size, 3), 1 / 3)
        points[corners.inside], weights[corners.inside] = corners.points, corners.weights
        points[~corners.inside] = self._nearest.query(terms[~corners.inside, 1:])[1][:, None]
        points = self._distinct[points]
        self._weights += np.bincount(points.ravel(), (weights * areas[:, None]).ravel(), self.heights.size)
        return floor + (self.misfits[points] * weights).sum(axis=1)

    def _terms(self, column: FloatArray, row: FloatArray) -> FloatArray:
        return np.column_stack([np.ones(column.size), column - self._middle[0], row - self._middle[1]])


def _by_sector(values: FloatArray) -> FloatArray:
    return np.array([each.mean() for each in np.array_split(values, min(_SECTORS, values.size))])


def _least_of(misfits: FloatArray) -> float:
    """A domed floor falls away on every side. Banks may stand on most."""
    return MAD_TO_SIGMA * float(np.quantile(np.abs(misfits), 1 / 3))


def _normals(places: FloatArray) -> FloatArray:
    """To the left of a ring, as complex numbers."""
    along = (np.roll(places, -1, axis=0) - np.roll(places, 1, axis=0)) @ [1, 1j]
    return 1j * np.exp(1j * np.angle(along))


def _heights_on(places: FloatArray, surface: Gridded, spacing: float) -> FloatArray:
    """Cells round off the kink at a heap's toe, and would lift the whole floor.

    So the slopes on both sides are continued to the outline. Where both miss it alike, they are believed.
    """
    steps = np.array([0, -spacing, spacing, -1, 1]) * _CLEAR * _normals(places)[:, None]
    probes = (places @ [1, 1j])[:, None] + np.array([steps, 2 * steps])
    near, far = heights_at(surface, probes.real, probes.imag)
    on, *sides = (2 * near - far).T
    misses, kink = np.array(sides[:2]) - on, np.zeros(on.size)
    for width in (on.size, max(on.size // _STRETCHES, _FEWEST // 2)):
        count, total, squares = (
            ndimage.uniform_filter1d(np.nan_to_num(each), width, mode="wrap") * width
            for each in (1 + 0 * misses, misses, np.square(misses))
        )
        count = np.maximum(count, 1)
        means = total / count
        chance = _KINK_SIGMAS * np.sqrt(np.abs(squares / count - np.square(means)) / count)
        is_clear = (np.abs(means) > chance).all(axis=0) & (means.prod(axis=0) > 0) & (count > width / 3).all(axis=0)
        kink = np.where(is_clear, np.sign(means[0]) * np.abs(means).min(axis=0), kink)
    # At the edge of the data there is only one side.
    return np.where(np.isnan(on), np.fmax(sides[2], sides[3]), on + kink)
