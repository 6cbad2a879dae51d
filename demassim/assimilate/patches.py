"""Survey minus model, averaged for each part of the survey over small squares of ground."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, runs_of
from demassim.core.robust import robust_rms
from demassim.points.flight_lines import track_axes
from demassim.points.store import Points

_LEAST_POINTS = 10  # in a patch, on average, so that its mean is robust
_USUAL_PATCHES = 4000  # more would only be slower, until they are as wide as this:
_WIDEST = 40.0  # m: an overlap between lines may be no wider
_LEAST_SIGMA = 0.005  # m: however many points agree, parts are not tied more tightly
_OUTLIER_SIGMAS = 5.0


class Places(NamedTuple):
    """Positions on parts. `along` runs from 0 to 1 over a part's length, and `across` from -1 to 1."""

    part: IntArray
    x: FloatArray
    y: FloatArray
    along: FloatArray
    across: FloatArray


@dataclass(frozen=True)
class Frames:
    """For each part: `axes` take (x, y, time, 1) to along and across, and `bounds` are its least and greatest x, y."""

    axes: FloatArray
    length: FloatArray
    has_track: BoolArray
    bounds: FloatArray

    def places(self, part: IntArray, x: FloatArray, y: FloatArray, time: FloatArray) -> Places:
        along, across = np.einsum("nij,jn->in", self.axes[part], [x, y, np.nan_to_num(time), np.ones(x.size)])
        return Places(part, x, y, np.clip(along, 0, 1), across)

    def located(self, part: IntArray, along: FloatArray, across: FloatArray) -> Places:
        """The reverse. On a line that only time can follow, x and y mean nothing."""
        axes = self.axes[part]
        x, y = np.einsum("nij,nj->in", np.linalg.pinv(axes[:, :, :2]), np.c_[along, across] - axes[:, :, 3])
        return Places(part, x, y, along, across)


@dataclass(frozen=True)
class Patches:
    """One entry for each part that saw a patch, sorted by patch. `variance` is that of the mean `difference`.

    Each patch has a `square` (row, column) on a lattice of `side` metres, and may be `allowed` to be stable ground.
    """

    side: float
    frames: Frames
    patch: IntArray
    places: Places
    difference: FloatArray
    variance: FloatArray
    square: IntArray
    allowed: BoolArray
    patch_of_point: IntArray


def average_patches(points: Points, differences: FloatArray, parts: IntArray, allowed: BoolArray) -> Patches:
    """`parts` are numbered from 0, and all occur. Points that are `allowed` to be stable get patches of their own."""
    side, row, column = _squares(points.x, points.y)
    part_count, width = int(parts.max()) + 1, int(column.max()) + 1
    keys = ((row * width + column) * 2 + allowed) * part_count + parts
    order = np.argsort(differences)
    order = order[np.argsort(keys[order], kind="stable")]
    starts, counts = runs_of(keys[order])
    keys = keys[order[starts]]
    entry, values = np.repeat(np.arange(keys.size), counts), differences[order]
    departures = values - ((values[starts + counts // 2] + values[starts + (counts - 1) // 2]) / 2)[entry]
    typical = robust_rms(departures[counts[entry] > 1]) if counts.max() > 1 else 0.0
    nearest = np.minimum.reduceat(np.abs(departures), starts)[entry]
    kept = np.abs(departures) <= np.maximum(_OUTLIER_SIGMAS * (typical + _LEAST_SIGMA), 2 * nearest)
    counts = np.add.reduceat(kept, starts, dtype=np.float64)

    def mean(field: FloatArray) -> FloatArray:
        return np.add.reduceat(np.where(kept, field, 0), starts, dtype=np.float64) / counts

    difference, x, y, time = (mean(field) for field in (values, points.x[order], points.y[order], points.time[order]))
    variance = np.maximum(mean(np.square(values - difference[entry])), typical**2) / counts + _LEAST_SIGMA**2
    part = keys % part_count
    frames = _frames(part, x, y, time, mean(np.square(points.time[order] - time[entry])), side)
    patch_keys, patch = np.unique(keys // part_count, return_inverse=True)
    owner = np.empty(order.size, np.int64)
    owner[order] = patch[entry]
    square = np.column_stack(np.divmod(patch_keys // 2, width))
    places = frames.places(part, x, y, time)
    return Patches(side, frames, patch, places, difference, variance, square, patch_keys % 2 == 1, owner)


def _frames(
    part: IntArray, x: FloatArray, y: FloatArray, time: FloatArray, time_variance: FloatArray, side: float
) -> Frames:
    axes, lengths, tracks, bounds = [], [], [], []
    for own in np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1]):
        rows, has_track = track_axes(x[own], y[own], time[own], time_variance[own])
        metres = rows @ np.stack([x[own], y[own], np.nan_to_num(time[own])])
        spans = np.ptp(metres, axis=1) + side
        scale = np.array([1, 2]) / spans
        offset = np.array([0.5, 0]) - scale * (metres.min(axis=1) + metres.max(axis=1)) / 2
        axes.append(np.column_stack([rows * scale[:, None], offset]))
        lengths.append(spans[0])
        tracks.append(has_track)
        bounds.append([[x[own].min() - side, y[own].min() - side], [x[own].max() + side, y[own].max() + side]])
    return Frames(np.array(axes), np.array(lengths), np.array(tracks), np.array(bounds))


def _squares(x: FloatArray, y: FloatArray) -> tuple[float, IntArray, IntArray]:
    """The side of squares that hold enough points on average, and each point's row and column."""
    east, north = x - x.min(), y - y.min()
    least = min(_LEAST_POINTS, max(x.size / 40, 1))
    side = max(float(np.sqrt(east.max() * north.max() / x.size)) / 4, 0.25)
    while True:
        row, column = (north / side).astype(np.int64), (east / side).astype(np.int64)
        held = x.size / (1 + np.count_nonzero(np.diff(np.sort(row * (column.max() + 1) + column))))
        short = max(least / held, min(x.size / _USUAL_PATCHES / held, (_WIDEST / side) ** 2))
        if short <= 1:
            return side, row, column
        side *= max(1.05 * np.sqrt(short), 1.1)
