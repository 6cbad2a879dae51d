"""Stretches of a line that begin and end with a step, which drift never makes.

Change across most of a line's width leaves no stable ground beside it, and a supple curve can climb onto it.
Its ends give it away.
"""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import nmad
from demassim.update.register.patches import Patches

_STATION = 8.0  # m
_LEAST_STATIONS = 30
_SIGMAS = 4.5
_LEAST_STEP = 0.2
_LONGEST_RAMP = 200.0
_LONGEST_STRETCH = 2000.0


def stepped_patches(patches: Patches, stable: BoolArray) -> BoolArray:
    """The patches in such stretches, judged by those that were taken as `stable`."""
    stepped, length = np.zeros(stable.size, bool), max(_STATION, patches.side)
    for line in np.flatnonzero(patches.length > _LEAST_STATIONS * length):
        own = np.flatnonzero(patches.line == line)
        metres, used = patches.along[own] * patches.length[line], stable[patches.patch[own]]
        station = (metres[used] / length).astype(np.int64)
        counts = np.bincount(station)
        filled = np.flatnonzero(counts > 0.2 * np.median(counts[counts > 0])) if used.any() else station
        if filled.size >= _LEAST_STATIONS:
            profile = np.bincount(station, patches.difference[own][used])[filled] / counts[filled]
            for start, end in _stretches(_steps((filled + 0.5) * length, profile), patches.length[line]):
                stepped[patches.patch[own[(metres >= start) & (metres <= end)]]] = True
    return stepped


def _steps(places: FloatArray, profile: FloatArray) -> list[tuple[float, float, float]]:
    """(from, to, height) of each step, in order. Sharp ones are looked for first, then ramps."""
    steps: list[tuple[float, float, float]] = []
    pairs = (profile[1:] + profile[:-1]) / 2
    for span in (3, 8):
        rises, starts, ends = pairs[span:] - pairs[:-span], places[: -span - 1], places[span + 1 :]
        rises = (rises - np.median(rises)) * (ends - starts < _LONGEST_RAMP + span * np.median(np.diff(places)))
        large = np.flatnonzero(np.abs(rises) > max(_SIGMAS * nmad(rises), _LEAST_STEP))
        for k in large[np.argsort(-np.abs(rises[large]))].tolist():
            if not any(starts[k] < end and start < ends[k] and rise * rises[k] > 0 for start, end, rise in steps):
                steps.append((float(starts[k]), float(ends[k]), float(rises[k])))
    return sorted(steps)


def _stretches(steps: list[tuple[float, float, float]], length: float) -> list[tuple[float, float]]:
    """From a step to the next that undoes it, or to a nearby end of the line."""
    stretches, longest = [], min(_LONGEST_STRETCH, 0.45 * length)
    while steps:
        (start, end, rise), steps = steps[0], steps[1:]
        undoing = [step for step in steps if 0.5 < -step[2] / rise < 2 and step[0] - end < longest]
        if undoing:
            stretches.append((start, undoing[0][1]))
            steps = [step for step in steps if step[0] > undoing[0][0]]
        elif abs(rise) > 2 * _LEAST_STEP and min(end, length - start) < longest / 2:
            stretches.append((0.0, end) if end < length - start else (start, length))
    return stretches
