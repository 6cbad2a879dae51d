"""Where an outline leaves the floor: over a machine, a wall, a neighbouring heap or the heap itself.

Profiles run outwards from the rim. The yard is the lowest plane that the rim meets and that carries on beyond it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import rms, robust_rms

_TRIALS, _PROFILES = 400, 128
_LEAST_TOLERANCE, _LEAST_RISE = 0.05, 0.25  # m
_LEAST_SUPPORT = 0.06  # of the profiles
_STEEP, _WALL = 0.25, 1.0  # slopes: a floor's own swell is gentler than the first, and no heap stands at the second
_NEAR_STEPS, _LEAST_WALL = 6, 0.15  # a wall stands this near, along this share of a stretch: a full bay hides the rest
_LOW = 0.25  # of a stretch's greatest rise
# The share of a stretch's rise that is in doubt: if a wall hides what is behind it, and if it may be a bank or a heap.
_BEHIND_A_WALL, _UNDECIDED = 0.1, 0.6


class Departures(NamedTuple):
    """For each place on a rim, in metres: how far it `rises` where it leaves the yard, and the floor's `doubt`.

    The floor passes under the places that are `bridged`. `level` is the yard's mean height along the rim.
    """

    rises: FloatArray
    bridged: BoolArray
    doubt: FloatArray
    level: float


def departures(places: FloatArray, heights: FloatArray) -> Departures:
    """Each row is a profile that starts on the rim. `places` are complex, in metres."""
    count = len(heights)
    rises, bridged, doubt = np.zeros(count), np.zeros(count, bool), np.zeros(count)
    rim, lag = heights[:, 0], max(count // 48, 1)
    noise = robust_rms(np.roll(rim, lag) + np.roll(rim, -lag) - 2 * rim) / 6**0.5
    tolerance = max(3 * noise, _LEAST_TOLERANCE)
    yard = _yard(places - places[:, 0].mean(), heights, tolerance)
    if yard is None:
        return Departures(rises, bridged, doubt, 0.0)
    above = heights - yard
    off, on_yard = above[:, 0], np.abs(above) <= tolerance
    across = (np.abs(np.diff(above)) - tolerance) / np.abs(np.diff(places))
    is_steep = across[:, 0] > _STEEP
    for shift in (-lag, lag):
        apart = np.abs(places[:, 0] - np.roll(places[:, 0], shift))
        is_steep |= np.abs(off - np.roll(off, shift)) - tolerance > _STEEP * apart
    stretches, number = ndimage.label(~on_yard[:, 0])
    if stretches[0] and stretches[-1]:
        stretches[stretches == stretches[-1]] = stretches[0]
    for own in (stretches == each for each in range(1, number + 1)):
        peak = np.abs(off[own]).max(initial=0)
        if peak < max(_LEAST_RISE, 2 * tolerance) or not is_steep[own].any():
            continue
        own &= is_steep | (np.abs(off) > _LOW * peak)
        # Terrain carries on outwards. What stands on the yard comes down to it again, or ends at a wall.
        ends, walled = on_yard[own].any(axis=1), (across[own, :_NEAR_STEPS] > _WALL).any(axis=1)
        is_object = on_yard[:, 0].any() and (ends.mean() > 0.5 or walled.mean() > _LEAST_WALL)
        rises[own], bridged[own] = off[own], is_object
        doubt[own] = np.abs(off[own]) * np.select(
            [ends & is_object, walled & is_object], [0, _BEHIND_A_WALL], _UNDECIDED
        )
    if bridged.any():
        doubt[bridged] += rms(off[rises == 0])
    return Departures(rises, bridged, doubt, float(yard[:, 0].mean()))


def _yard(places: FloatArray, heights: FloatArray, tolerance: float) -> FloatArray | None:
    """Its height at each place, unless no plane holds enough of the ground."""
    every = np.stack([np.ones(places.shape), places.real, places.imag], axis=-1)
    step = len(heights) // _PROFILES + 1
    terms, z = every[::step], heights[::step]
    known = np.isfinite(z)
    nearness = known / np.sqrt(np.arange(1, z.shape[1] + 1))
    nearness /= nearness.sum()
    # Planes through a point and two of the same side, since the yard may show on one side only; and level ones.
    random, pool = np.random.default_rng(0), np.flatnonzero(known)
    spread = random.choice([pool.size // 10, pool.size // 2], (_TRIALS, 1)) * random.uniform(-1, 1, (_TRIALS, 3))
    picks = pool[(random.integers(pool.size, size=(_TRIALS, 1)) + spread.astype(int)) % pool.size]
    tilted = (np.linalg.pinv(terms.reshape(-1, 3)[picks]) @ z.ravel()[picks, None])[..., 0]
    planes = np.r_[tilted, z[:, :1] * [1, 0, 0]]
    above = z - np.moveaxis(terms @ planes.T, -1, 0)
    on = np.abs(above) <= tolerance
    support = ((on * nearness).sum(axis=2) * np.where(on[..., 0], 1, 0.2)).sum(axis=1)
    # A heap's top or flank is a plane too, but it leaves much of the rim beneath it, or is steep.
    beneath = (above[..., 0] < -3 * tolerance).mean(axis=1)
    scores = support - 2 * beneath - np.minimum(2 * np.hypot(*planes[:, 1:].T), 0.25)
    if support.max() < _LEAST_SUPPORT:
        return None
    plane = planes[np.argmax(np.where(support < _LEAST_SUPPORT, -np.inf, scores))]
    for _ in range(3):
        held = np.abs(heights - every @ plane) <= tolerance
        plane = plane + np.linalg.lstsq(every[held], (heights - every @ plane)[held], rcond=1e-3)[0]
    return every @ plane
