"""Survey minus model, averaged for each flight line over small squares of ground."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.robust import MAD_TO_SIGMA
from demassim.update.intake.points import Points
from demassim.update.register.lines import track_axes

_POINTS_PER_PATCH = 10
_LEAST_SIGMA = 0.005  # m: however many points agree, lines are not tied more tightly


@dataclass(frozen=True)
class Patches:
    """One entry for each line that saw a patch, sorted by patch.

    `axes[line]` takes (x, y, time, 1) to `along`, from 0 to 1 over the line's `length`, and to `across`,
    from -1 to 1. `variance` is that of the mean `difference`.
    """

    side: float
    patch: IntArray
    line: IntArray
    x: FloatArray
    y: FloatArray
    along: FloatArray
    across: FloatArray
    difference: FloatArray
    variance: FloatArray
    axes: FloatArray
    length: FloatArray
    has_track: BoolArray
    patch_of_point: IntArray


def average_patches(points: Points, differences: FloatArray, lines: IntArray, line_count: int) -> Patches:
    side, square = _squares(points.x, points.y)
    order = np.argsort(differences)
    order = order[np.argsort((square * line_count + lines)[order], kind="stable")]
    keys, starts, counts = np.unique((square * line_count + lines)[order], return_index=True, return_counts=True)
    entry = np.repeat(np.arange(keys.size), counts)
    values = differences[order]
    departures = np.abs(values - values[starts + counts // 2][entry])
    typical = MAD_TO_SIGMA * np.quantile(departures, 0.55)
    kept = departures <= max(5 * typical, 0.1)
    counts = np.bincount(entry, kept)

    def mean(field: FloatArray) -> FloatArray:
        return np.bincount(entry, np.where(kept, field, 0)) / counts

    difference, x, y, time = (
        mean(values),
        mean(points.x[order]),
        mean(points.y[order]),
        mean(points.time[order]),
    )
    scatter = np.maximum(mean(np.square(values - difference[entry])), typical**2)
    time_variance = mean(np.square(points.time[order] - time[entry]))
    line = keys % line_count

    axes, length = np.zeros((line_count, 2, 4)), np.zeros(line_count)
    has_track = np.zeros(line_count, bool)
    coordinates = np.zeros((2, keys.size))
    for number in np.unique(line):
        own = np.flatnonzero(line == number)
        rows, has_track[number] = track_axes(x[own], y[own], time[own], time_variance[own])
        metres = rows @ np.stack([x[own], y[own], np.nan_to_num(time[own])])
        spans = np.ptp(metres, axis=1) + side
        scale = np.array([1, 2]) / spans
        offset = np.array([0.5, 0]) - scale * (metres.min(axis=1) + metres.max(axis=1)) / 2
        axes[number], length[number] = np.column_stack([rows * scale[:, None], offset]), spans[0]
        coordinates[:, own] = metres * scale[:, None] + offset[:, None]
    patch = np.unique(keys // line_count, return_inverse=True)[1]
    variance = scatter / counts + _LEAST_SIGMA**2
    owner = np.empty(order.size, np.int64)
    owner[order] = patch[entry]
    along, across = coordinates
    return Patches(side, patch, line, x, y, along, across, difference, variance, axes, length, has_track, owner)


def _squares(x: FloatArray, y: FloatArray) -> tuple[float, IntArray]:
    """The side of squares that hold enough points on average, and each point's square."""
    east, north = x - x.min(), y - y.min()
    wanted = min(_POINTS_PER_PATCH, max(x.size / 40, 1))
    side = max(float(np.sqrt(east.max() * north.max() / x.size)) / 4, 0.25)
    while True:
        square = (north // side).astype(np.int64) * int(east.max() // side + 1) + (east // side).astype(np.int64)
        held = x.size / (1 + np.count_nonzero(np.diff(np.sort(square))))
        if held >= wanted:
            return side, square
        side *= max(1.1 * np.sqrt(wanted / held), 1.2)
