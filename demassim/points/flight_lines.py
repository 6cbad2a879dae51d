"""Dividing a survey into parts, which are flight lines or whole files, and finding the direction of each line."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, runs_of
from demassim.core.compiled import kernel
from demassim.points.store import Points

SOURCE_IDS = 2**16
_TURN_SECONDS = 5.0  # no aircraft turns faster
_MAX_LINES_PER_SOURCE = 2000  # with more gaps than this, the times are not those of a flight
_LEAST_ELONGATION = 1.5  # a rounder patch of points has no direction of its own
_CURVE_STEPS = 32  # pieces in which a bent line is measured


class PartIndex(NamedTuple):
    """A point's key is its source id or, in a `whole` file, SOURCE_IDS plus the number of the file's `origin`.

    Parts `first[key]` up to `first[key + 1]` share a key. Each begins at its `start` time.
    """

    whole: BoolArray
    origin: IntArray
    first: IntArray
    start: FloatArray

    def numbers(self, points: Points) -> IntArray:
        """Each point's part; -1 for a key that the index has not seen."""
        return _part_numbers(self, points.source, points.file, points.time)

    def key_of(self, part: int) -> int:
        return int(np.searchsorted(self.first, part, side="right") - 1)


def find_parts(points: Points, whole: BoolArray, origin: IntArray) -> PartIndex:
    """Outside the `whole` files, a line is a run of one source id without a gap in GPS time."""
    keys = np.where(whole[points.file], SOURCE_IDS + origin[points.file], points.source)
    counts, starts = np.zeros(SOURCE_IDS + whole.size + 1, np.int64), []
    order = np.argsort(keys, kind="stable")
    firsts = runs_of(keys[order])[0]
    codes = keys[order[firsts]]
    for code, members in zip(codes.tolist(), np.split(order, firsts[1:]), strict=True):
        times = np.unique(points.time[members][np.isfinite(points.time[members])] if code < SOURCE_IDS else [])
        times = times[times != 0]  # it is not set, and marks no line of its own
        gaps = np.diff(times)
        turns = np.flatnonzero(gaps > max(_TURN_SECONDS, 100 * np.median(gaps))).tolist() if gaps.size else []
        if len(turns) > _MAX_LINES_PER_SOURCE:
            turns = []
        starts += [-np.inf, *(times[turn] + gaps[turn] / 2 for turn in turns)]
        counts[code + 1] = 1 + len(turns)
    return PartIndex(whole, origin.astype(np.int64), np.cumsum(counts), np.array(starts, dtype=np.float64))


@kernel
def _part_numbers(index: PartIndex, source: IntArray, file: IntArray, time: FloatArray) -> IntArray:
    whole, origin, first, start = index
    parts = np.empty(source.size, np.int32)
    for point in range(source.size):
        key = SOURCE_IDS + origin[file[point]] if whole[file[point]] else np.int64(source[point])
        part, end = first[key], first[key + 1]
        while part + 1 < end and start[part + 1] <= time[point]:
            part += 1
        parts[point] = part if part < end else -1
    return parts


def track_axes(x: FloatArray, y: FloatArray, time: FloatArray) -> tuple[FloatArray, bool]:
    """Two rows that take (x, y, time) to metres along and across the line of these points, and whether it has a track.

    Time gives the direction of flight, and follows a line that bends. Where it is constant, missing or
    unrelated to position, the principal axis stands in, if the line is long enough to have one.
    """
    positions = np.column_stack([x - x.mean(), y - y.mean()])
    spreads, directions = np.linalg.eigh(positions.T @ positions)
    direction, has_track = directions[:, 1], bool(spreads[1] > _LEAST_ELONGATION**2 * spreads[0])
    if x.size >= 8 and np.isfinite(time).all() and np.sum(time == 0) < 2 and time.var() > 1e-9:
        elapsed = time - time.mean()
        gradient = np.linalg.lstsq(positions, elapsed, rcond=1e-6)[0]
        if (elapsed - positions @ gradient).var() < 0.02 * elapsed.var():
            flown = gradient / np.hypot(*gradient)
            # Times that merely number the rows of a long, thin file run across it.
            if np.ptp(positions @ flown) > np.ptp(positions @ direction) / 3:
                direction, has_track = flown, True
        elif (length := _bent_length(positions, elapsed)) is not None:
            return np.array([[0, 0, length / np.ptp(time)], [0, 0, 0]]), True
        direction = direction * (1 if gradient @ direction >= 0 else -1)
    return np.array([[*direction, 0], [-direction[1], direction[0], 0]]), has_track


def _bent_length(positions: FloatArray, time: FloatArray) -> float | None:
    """The length of the path, if position follows time."""
    steps = np.array_split(positions[np.argsort(time)], min(_CURVE_STEPS, len(time) // 4))
    path = np.array([step.mean(axis=0) for step in steps])
    scatter = np.mean([step.var(axis=0).sum() for step in steps])
    if scatter > 0.2 * positions.var(axis=0).sum():
        return None
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())
