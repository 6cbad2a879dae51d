"""Lines along which the ground breaks, as short segments in the site's frame."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.points.site import Site
from demassim.surface.smoothing import dilate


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
