"""How densely a delivery covers the ground, and how well its flight lines agree where they overlap."""

from typing import NamedTuple

import numpy as np

from demassim.assess.delivery import Delivery
from demassim.assess.findings import Cloud, Overlap
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.robust import rms
from demassim.heights.overview import Overview
from demassim.io.point_files import PointChunk
from demassim.points.flight_lines import find_parts
from demassim.points.store import Points

_LEAST_POINTS = 6
# A line that only clips a patch would be extrapolated to its middle. In variances of its points' positions:
_FARTHEST_MIDDLE = 0.5
# Over a ditch or a kerb, a plane depends on where the points fell. In a line's median scatter, and in metres:
_ROUGHEST, _LEAST_SCATTER = 1.5, 0.01
_STEEPEST = np.tan(np.radians(20))  # beyond this, an error of position passes for one of height


class CloudLayers(NamedTuple):
    """Ground points per m², and metres between the highest line and the lowest."""

    density: FloatArray
    steps: FloatArray


class Coverage:
    """Each line gets a plane in a small patch in the middle of each of the map's cells, and is compared there."""

    def __init__(self, delivery: Delivery) -> None:
        self._delivery, self._shape = delivery, delivery.grid.window.shape
        self._cells = self._shape[0] * self._shape[1]
        self._counts, self._heights = np.zeros((2, self._cells))
        self._keys, self._sums = np.empty(0, np.int64), np.empty((0, 10))
        x, y, source, time = delivery.sample_points.T
        sample = Points(x, y, x * np.nan, x * np.nan, time, source.astype(np.int64), np.zeros(x.size, np.int64))
        parts = find_parts(sample, np.zeros(1, bool), np.zeros(1, np.int64))
        # For each point source id, the GPS times at which a further line begins.
        keys = np.unique(sample.source).tolist()
        self._turns = {key: parts.start[parts.first[key] + 1 : parts.first[key + 1]] for key in keys}
        self._names = [
            f"{key}.{run + 1}" if turns.size else str(key)
            for key, turns in self._turns.items()
            for run in range(turns.size + 1)
        ]

    def add(self, chunk: PointChunk) -> None:
        column, row = self._delivery.grid.to_cells(chunk.x, chunk.y)
        inside = (column >= 0) & (column < self._shape[1]) & (row >= 0) & (row < self._shape[0])
        column, row, z = column[inside], row[inside], chunk.z[inside]
        cells = row.astype(np.int64) * self._shape[1] + column.astype(np.int64)
        self._counts += np.bincount(cells, minlength=self._cells)
        self._heights += np.bincount(cells, z, self._cells)
        if len(self._names) < 2:
            return
        u, v = ((axis % 1 - 0.5) * self._delivery.map_cell for axis in (column, row))
        lines = self._lines(chunk.source[inside], chunk.time[inside])
        kept = (np.maximum(np.abs(u), np.abs(v)) <= self._delivery.patch / 2) & (lines >= 0)
        u, v, z = u[kept], v[kept], z[kept]
        terms = np.column_stack([np.ones(z.size), u, v, z, u * u, u * v, v * v, u * z, v * z, z * z])
        keys = np.r_[self._keys, cells[kept] * len(self._names) + lines[kept]]
        self._keys, places = np.unique(keys, return_inverse=True)
        self._sums = np.column_stack([np.bincount(places, term) for term in np.concatenate([self._sums, terms]).T])

    def relief(self) -> Overview:
        window = self._delivery.grid.window
        overview = Overview(window, np.diag([1.0, -1.0]) * self._delivery.map_cell)
        heights = (self._heights / np.where(self._counts, self._counts, np.nan)).reshape(self._shape)
        overview.add(window, heights, heights * np.nan)
        return overview

    def findings(self, max_gap: float) -> tuple[Cloud, CloudLayers]:
        density = np.where(self._counts, self._counts / self._delivery.map_cell**2, np.nan)
        levels = _levels(self._sums, self._keys % len(self._names))
        cells, lines = np.divmod(self._keys[np.isfinite(levels)], len(self._names))
        levels = levels[np.isfinite(levels)]
        first, second = _pairs_in_one_cell(cells)
        steps, widest = levels[second] - levels[first], np.full(self._cells, np.nan)
        np.fmax.at(widest, cells[first], np.abs(steps))
        pairs = lines[first] * len(self._names) + lines[second]
        overlaps = []
        for pair in np.unique(pairs):
            names, own = [self._names[line] for line in divmod(pair, len(self._names))], steps[pairs == pair]
            overlaps.append(Overlap(names, own.size, float(np.median(own)), rms(own)))
        found = Cloud(
            files=len(self._delivery.files),
            ground_points=self._delivery.count,
            density_per_m2=float(np.nanmedian(density)),
            map_cell_m=self._delivery.map_cell,
            lines=len(self._names),
            line_rms_m=rms(steps) if steps.size else None,
            overlaps=overlaps,
            max_gap_m=max_gap,
        )
        return found, CloudLayers(density.reshape(self._shape), widest.reshape(self._shape))

    def _lines(self, source: IntArray, time: FloatArray) -> IntArray:
        """-1 for a source too rare to be in the sample."""
        lines, first = np.full(source.size, -1), 0
        present = set(np.unique(source).tolist())
        for each, turns in self._turns.items():
            if each in present:
                lines[source == each] = first + np.searchsorted(turns, time[source == each])
            first += len(turns) + 1
        return lines


def _levels(sums: FloatArray, lines: IntArray) -> FloatArray:
    """The height of each plane in the middle of its patch, or NaN if it says little about that."""
    u, v, z, uu, uv, vv, uz, vz, zz = sums[:, 1:].T / sums[:, 0]
    uu, uv, vv, uz, vz = uu - u * u, uv - u * v, vv - v * v, uz - u * z, vz - v * z
    determinant = np.where(uu * vv - uv**2 > 0.01 * (uu + vv) ** 2, uu * vv - uv**2, np.nan)
    along_u, along_v = (uz * vv - vz * uv) / determinant, (vz * uu - uz * uv) / determinant
    off_middle = (vv * u * u - 2 * uv * u * v + uu * v * v) / determinant
    sound = (sums[:, 0] >= _LEAST_POINTS) & (off_middle < _FARTHEST_MIDDLE) & (np.hypot(along_u, along_v) < _STEEPEST)
    scatter = np.sqrt(np.maximum(zz - z * z - along_u * uz - along_v * vz, 0))
    for line in np.unique(lines[sound]):
        own = sound & (lines == line)
        sound[own] = scatter[own] <= max(_ROUGHEST * np.median(scatter[own]), _LEAST_SCATTER)
    return np.where(sound, z - along_u * u - along_v * v, np.nan)


def _pairs_in_one_cell(cells: IntArray) -> tuple[IntArray, IntArray]:
    """`cells` is sorted."""
    firsts, seconds = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for apart in range(1, int(np.bincount(cells).max(initial=0))):
        firsts.append(np.flatnonzero(cells[apart:] == cells[:-apart]))
        seconds.append(firsts[-1] + apart)
    return np.concatenate(firsts), np.concatenate(seconds)
