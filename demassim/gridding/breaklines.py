"""Lines along which the ground breaks, as short segments in the site's frame."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.gridding.channels import lengths_along
from demassim.points.site import Site
from demassim.surface.smoothing import dilate

_SNAP = 1e-4  # m
_BESIDE = 0.002  # m between a line and its marks
ON_THE_LINE = 0.02  # m: a drawing rounds its coordinates
_WALL = 0.1  # m between the heights of two lines that run together


@dataclass(frozen=True)
class Breaklines:
    """`segments` is (n, 2 ends, 2 coordinates). They meet only at their ends.

    No cell sees across a line. So where one has heights, `marks` give them just beside it on either side, in rows of
    x, y and z.
    """

    segments: FloatArray
    marks: FloatArray = field(default_factory=lambda: np.empty((0, 3)))

    @classmethod
    def of(cls, lines: list[FloatArray], shots: FloatArray, ground: FloatArray, step: float) -> "Breaklines":
        """All are rows of x, y and z. A line without heights takes those of the `shots` that it was drawn through.

        `ground` samples the survey. Segments are at most `step` metres long.
        """
        shapes = np.array([shapely.linestrings(line[:, :2]) for line in lines])
        # The union cuts the lines where they cross, and drops what is drawn twice.
        noded = shapely.segmentize(shapely.get_parts(shapely.union_all(shapes, grid_size=_SNAP)), step)
        xy, line = shapely.get_coordinates(noded, return_index=True)
        segments = np.stack([xy[:-1], xy[1:]], axis=1)[line[:-1] == line[1:]]
        shot, owner = shapely.STRtree(shapes).query(shapely.points(shots[:, :2]), "dwithin", ON_THE_LINE)
        profiles = [_profile(*each, shots[shot[owner == n]]) for n, each in enumerate(zip(lines, shapes, strict=True))]
        return cls(segments, _marks(shapes, profiles, ground, step))

    def has_height_at(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Which positions lie at a mark, and so would be predicted from their own copy."""
        if not len(self.marks):
            return np.zeros(x.size, bool)
        return KDTree(self.marks[:, :2]).query(np.c_[x, y], distance_upper_bound=2 * ON_THE_LINE)[0] < np.inf

    def touching(self, site: Site, window: Window) -> FloatArray:
        low = np.array([window.column, window.row]) * site.cell
        high = np.array([window.end_column, window.end_row]) * site.cell
        first, second = self.segments[:, 0], self.segments[:, 1]
        overlaps = (np.maximum(first, second) >= low) & (np.minimum(first, second) <= high)
        return self.segments[overlaps[:, 0] & overlaps[:, 1]]

    def crossed_cells(self, site: Site, window: Window, parts: int = 1) -> BoolArray:
        """The window's cells, each cut into `parts` by `parts`, that a line crosses or passes next to."""
        wide = window.grown(1)
        crossed = np.zeros((wide.height * parts, wide.width * parts), bool)
        segments = self.touching(site, wide) / site.cell * parts
        steps = segments[:, 1] - segments[:, 0]
        counts = np.ceil(2 * np.abs(steps).max(axis=1, initial=0)).astype(np.int64) + 2
        owner = np.repeat(np.arange(len(segments)), counts)
        share = (np.arange(owner.size) - (np.cumsum(counts) - counts)[owner]) / (counts - 1)[owner]
        places = np.floor(segments[owner, 0] + share[:, None] * steps[owner]).astype(np.int64)
        column, row = (places - np.array([wide.column, wide.row]) * parts).T
        inside = (row >= 0) & (row < crossed.shape[0]) & (column >= 0) & (column < crossed.shape[1])
        crossed[row[inside], column[inside]] = True
        return dilate(crossed)[parts:-parts, parts:-parts]


NO_BREAKLINES = Breaklines(np.empty((0, 2, 2)))


def _profile(line: FloatArray, shape: shapely.LineString, shots: FloatArray) -> FloatArray:
    """Rows of distance along a line and height, where it has them."""
    known = np.isfinite(line[:, 2])
    if known.any():
        return np.c_[lengths_along(line[:, :2]), line[:, 2]][known]
    along = shapely.line_locate_point(shape, shapely.points(shots[:, :2]))
    profile = np.c_[along, shots[:, 2]][np.argsort(along)]
    return np.r_[profile, profile[:1] + np.array([shape.length, 0])] if shape.is_closed else profile


def _marks(shapes: NDArray[Any], profiles: list[FloatArray], ground: FloatArray, step: float) -> FloatArray:
    parts = [np.empty((0, 6))]
    for number, (shape, profile) in enumerate(zip(shapes, profiles, strict=True)):
        if len(profile) > 1:
            knots = np.c_[profile[:, 0], 0 * profile[:, 0]]
            along = np.unique(shapely.get_coordinates(shapely.segmentize(shapely.linestrings(knots), step))[:, 0])
            along = along[along < shape.length - _BESIDE] if shape.is_closed else along
            behind, here, ahead = (
                shapely.get_coordinates(shapely.line_interpolate_point(shape, _on(shape, along + offset))) @ [1, 1j]
                for offset in (-_BESIDE, 0, _BESIDE)
            )
            for across in (1j, -1j):
                side = across * (ahead - behind) / (np.abs(ahead - behind) + 1e-12)
                place, heights = here + _BESIDE * side, np.interp(along, *profile.T)
                parts.append(np.c_[place.real, place.imag, heights, side.real, side.imag, 0 * along + number])
    marks = np.concatenate(parts)
    # Where the top and the foot of a wall are drawn as one line in plan, each belongs to the side that is at its level.
    kept, places = np.ones(len(marks), bool), shapely.points(marks[:, :2])
    mark, other = shapely.STRtree(shapes).query(places, "dwithin", 3 * _BESIDE)
    tree = KDTree(ground[:, :2])
    for own, line in zip(mark[marks[mark, 5] != other], other[marks[mark, 5] != other], strict=True):
        if len(profiles[line]):
            rival = np.interp(shapely.line_locate_point(shapes[line], places[own]), *profiles[line].T)
            near = ground[np.ravel(tree.query(marks[own, :2] + step * marks[own, 3:5], min(8, len(ground)))[1])]
            beside = near[(near[:, :2] - marks[own, :2]) @ marks[own, 3:5] > ON_THE_LINE, 2]
            if abs(rival - marks[own, 2]) > _WALL and beside.size:
                kept[own] &= abs(marks[own, 2] - beside[0]) < abs(rival - beside[0])
    marks = marks[kept, :3]
    return marks[np.unique(marks[:, :2].round(4), axis=0, return_index=True)[1]]


def _on(shape: shapely.LineString, along: FloatArray) -> FloatArray:
    return along % shape.length if shape.is_closed else np.clip(along, 0, shape.length)
