"""Interpolating between lines in the coordinates that suit each place: its river's, or else the map's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.update.tracks.channels import Channel
from demassim.update.tracks.kriging import Reach, between_lines
from demassim.update.tracks.relief import HEIGHT

_RIVER_EDGE = 0.75  # of its reach: from here outwards a river gives way to the map
_ROUNDING = 0.1  # m: of the crease where two beds cross


class Frame(NamedTuple):
    """`ratio` and `stretch` are as in `between_lines`, and `kriged` is kriging's share beside the TIN's.

    `unit` is the looseness at which the error is that of the held-out lines.
    """

    ratio: float
    stretch: float
    kriged: float = 0.0
    unit: float = 1.0


class Interpolated(NamedTuple):
    """Rows of values for every target, NaN where there are none."""

    linear: FloatArray
    kriged: FloatArray
    looseness: FloatArray

    def mixed(self, kriged: float) -> FloatArray:
        return self.linear + kriged * (self.kriged - self.linear)


@dataclass(frozen=True)
class Rivers:
    """Each bears on what lies within `width` of it. Where they meet, they share the points in a belt of `overlap`."""

    channels: list[Channel]
    width: float
    overlap: float

    def interpolate(
        self, places: FloatArray, values: FloatArray, targets: FloatArray, frame: Frame, reach: Reach
    ) -> tuple[Interpolated, FloatArray]:
        """Also each target's weight against the map's coordinates."""
        everything, count = np.r_[places, targets], len(places)
        placed = [each.coordinates(everything) for each in self.channels if each.comes_within(targets, self.width)]
        nearest = np.min([distance for _, distance in placed], axis=0, initial=np.inf)
        rows = np.zeros((len(placed), len(targets), 2 * values.shape[1] + 1))
        weights = np.zeros(rows.shape[:2])
        for river, (coordinates, distance) in enumerate(placed):
            near = (distance < self.width + reach.gap / 2) & (distance < nearest + self.overlap)
            own, wanted = np.flatnonzero(near[:count]), np.flatnonzero(distance[count:] < self.width)
            if own.size > 2 and wanted.size:
                found = between_lines(coordinates[own], values[own], coordinates[count + wanted], *frame[:2], reach)
                served = wanted[found.served]
                rows[river, served] = np.column_stack(found[1:])
                weights[river, served] = np.interp(distance[count + served] / self.width, [_RIVER_EDGE, 1], [1, 0])
        against_map = weights.max(axis=0, initial=0)
        # Where two rivers meet, each has cut its own bed, so the lower one is the bed.
        heights = np.where(weights > 0, rows[:, :, HEIGHT], 1e9)
        weights *= np.exp((heights.min(axis=0, initial=1e9) - heights) / _ROUNDING)
        total = np.where(against_map > 0, weights.sum(axis=0), np.nan)
        return _split(np.einsum("rn,rnc->nc", weights / total, rows)), against_map


def on_the_map(places: FloatArray, values: FloatArray, targets: FloatArray, frame: Frame, reach: Reach) -> Interpolated:
    found = between_lines(places, values, targets, frame.ratio, frame.stretch, reach)
    rows = np.full((len(targets), 2 * values.shape[1] + 1), np.nan)
    rows[found.served] = np.column_stack(found[1:])
    return _split(rows)


def _split(rows: FloatArray) -> Interpolated:
    linear, kriged = np.hsplit(rows[:, :-1], 2)
    return Interpolated(linear, kriged, rows[:, -1])
