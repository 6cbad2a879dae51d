"""Lines along which the ground breaks, as short segments in the site's frame."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.vector.vectors import read_geometries
from demassim.surface.smoothing import dilate
from demassim.update.site import Site

_SNAP = 1e-4  # m


@dataclass(frozen=True)
class Breaklines:
    """`segments` is (n, 2 ends, 2 coordinates). They meet only at their ends."""

    segments: FloatArray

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


def read_breaklines(path: Path, site: Site, surveyed: Window, step: float, notes: list[str]) -> Breaklines:
    """The lines and polygon outlines of a vector file within a window, in pieces of at most `step` metres."""
    shapes = read_geometries(path, site.model, notes)
    dimensions = shapely.get_dimensions(shapes)
    lines = np.concatenate([shapes[dimensions == 1], shapely.boundary(shapes[dimensions == 2])])
    if lines.size == 0:
        raise InputError(f"{path}: it holds no lines or polygons. Give --breaklines a file that does.")
    lines = shapely.transform(lines, lambda xy: np.column_stack(site.from_world(*xy.T)))
    bounds = np.array([surveyed.column, surveyed.row, surveyed.end_column, surveyed.end_row]) * (site.cell * 2)
    # The union cuts the lines where they cross, and drops what is drawn twice.
    noded = shapely.union_all(shapely.clip_by_rect(lines, *bounds), grid_size=_SNAP)
    xy, line = shapely.get_coordinates(shapely.segmentize(shapely.get_parts(noded), step), return_index=True)
    segments = np.stack([xy[:-1], xy[1:]], axis=1)[line[:-1] == line[1:]]
    if len(segments) == 0:
        raise InputError(f"{path}: none of its lines lies near the survey. Check its CRS.")
    return Breaklines(segments)
