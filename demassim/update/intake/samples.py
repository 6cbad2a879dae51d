"""Bounded, repeatable samples of a spilled survey, for the few things that are fitted to all of it."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.executors import Executor
from demassim.core.grid import Window
from demassim.geostat.mesh import triangulate
from demassim.update.intake.points import Points, joined, read_bucket, unpack
from demassim.update.intake.spill import Bucket, Spill
from demassim.update.site import Site

SAMPLE_SIZE = 120_000
_SPACING_PLACES = 8
_SPACING_POINTS = 500


@dataclass(frozen=True)
class Sample:
    """Points spread over the whole survey, with the old model's height under each (NaN in voids)."""

    points: Points
    old: FloatArray

    @property
    def differences(self) -> FloatArray:
        return self.points.z - self.old


def draw_sample(spill: Spill, site: Site, executor: Executor, shift: tuple[float, float] = (0, 0)) -> Sample:
    """A sample of the survey as it lies once `shift` is taken off its positions."""
    parts = list(executor.map(_sample_buckets, (spill, site, shift), spill.batches()))
    return Sample(joined([part.points for part in parts]), np.concatenate([part.old for part in parts]))


def _sample_buckets(shared: tuple[Spill, Site, tuple[float, float]], buckets: list[Bucket]) -> Sample:
    spill, site, shift = shared
    parts, old = [], []
    for bucket in buckets:
        records = spill.read([bucket])
        random = np.random.default_rng([abs(number) for number in bucket])
        count = int(records.size * SAMPLE_SIZE / spill.total + random.random())
        if count < records.size:
            records = records[np.sort(random.choice(records.size, count, replace=False, shuffle=False))]
        points = unpack(records, spill, bucket, site)
        parts.append(points._replace(x=points.x - shift[0], y=points.y - shift[1]))
        old.append(site.heights_at(parts[-1].x, parts[-1].y))
    return Sample(joined(parts), np.concatenate(old))


def choose_windows(points: Points, site: Site, side: int, count: int) -> list[Window]:
    """Up to `count` separate squares of `side` cells, spread over the survey as its points are."""
    rows, columns = points.y // (side * site.cell[1]), points.x // (side * site.cell[0])
    keys = np.sort(rows.astype(np.int64) * 2**32 + (columns.astype(np.int64) + 2**31))
    # Golden-ratio steps do not fall into step with the rows of the lattice.
    places = (0.5 + 0.6180339887 * np.arange(4 * count)) % 1
    chosen = list(dict.fromkeys(keys[(places * keys.size).astype(int)].tolist()))[:count]
    return [Window((key >> 32) * side, (key % 2**32 - 2**31) * side, side, side) for key in sorted(chosen)]


def read_window(spill: Spill, site: Site, window: Window, limit: int = 200_000) -> Points:
    """The points in a window, evenly thinned to about `limit`."""
    buckets = spill.buckets_in(window)
    parts = [unpack(spill.read([]), spill, (0, 0), site)]
    for bucket in buckets:
        points = read_bucket(spill, bucket, site)
        inside = np.flatnonzero(site.within(window, points.x, points.y))
        parts.append(points.take(inside))
        if sum(part.size for part in parts) > 20 * limit:
            break
    points = joined(parts)
    return points.take(slice(None, None, math.ceil(max(points.size, 1) / limit)))


def point_spacing(spill: Spill, site: Site, points: Points) -> float:
    """The side of the square of ground that a typical point has to itself, not counting gaps."""
    spacings = []
    for place in ((np.arange(_SPACING_PLACES) + 0.5) / _SPACING_PLACES * points.size).astype(int).tolist():
        x, y = _points_near(spill, site, points.x[place], points.y[place])
        distinct = np.unique(x + 1j * y)
        mesh = triangulate(distinct.real, distinct.imag, max(float(np.ptp(x) + np.ptp(y)), site.cell_size))
        corners = mesh.corners[(mesh.corners < mesh.observed).all(axis=1) & mesh.bridged]
        if len(corners):
            east, north = (axis[corners[:, 1:]] - axis[corners[:, :1]] for axis in (mesh.x, mesh.y))
            doubled_areas = east[:, 0] * north[:, 1] - east[:, 1] * north[:, 0]
            spacings.append(math.sqrt(np.minimum(doubled_areas, np.quantile(doubled_areas, 0.95)).mean()))
    return float(np.median(spacings)) if spacings else site.cell_size


def _points_near(spill: Spill, site: Site, x: float, y: float) -> tuple[FloatArray, FloatArray]:
    keys = np.array(list(spill.counts))
    centre = np.array([y / site.cell[1], x / site.cell[0]]) / spill.bucket_cells - 0.5
    parts: list[Points] = []
    for row, column in keys[np.argsort(np.square(keys - centre).sum(axis=1), kind="stable")].tolist():
        parts.append(read_bucket(spill, (row, column), site))
        if sum(part.size for part in parts) >= _SPACING_POINTS:
            break
    near = joined(parts)
    distances = np.maximum(np.abs(near.x - x), np.abs(near.y - y))
    closest = np.argpartition(distances, min(_SPACING_POINTS, near.size) - 1)[:_SPACING_POINTS]
    return near.x[closest], near.y[closest]
