"""The shapes in which a survey's parts can be warped, and the correction of any point once they are fitted.

A part is a flight line or a whole file. It has coordinates u (along) and v (across), from -1 to 1. Its warp is a sum of
terms: a level, two tilts, three bends, and cosines along u. One more term, the first, is a level that all parts share.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from demassim.assimilate.alignment import Moves
from demassim.assimilate.sensors import Flaw
from demassim.core.arrays import BoolArray, FloatArray, IntArray, offsets, owners, ranges
from demassim.core.compiled import bare_kernel
from demassim.points.flight_lines import PartIndex, track_axes
from demassim.points.store import Points, members_of

SHORTEST_WAVELENGTH = 200.0  # m: anything shorter is not drift
_MOST_COSINES, _MOST_UNKNOWNS = 96, 3000  # of one part, and of all: they bound the fit's time and memory
_PAST_THE_EDGE = 1.2  # of a part's half-width: no warp is carried further
_STEEPEST = 0.01  # of a file's length: a heap that was flown to its toe is no dome
_KNOTS = 512  # at which a part's cosines are tabulated
_QUADRIC = 6


def quadric(u: FloatArray, v: FloatArray) -> FloatArray:
    """Columns of a level, two tilts, a dome and two saddles. Turning the axes keeps the size of each kind."""
    return np.column_stack([1 + 0 * u, u, v, u * u + v * v - 2 / 3, u * u - v * v, 2 * u * v])


@dataclass(frozen=True)
class Shapes:
    """For each part: `axes` take (x, y, time, 1) to u and v; its `length` in metres; and its number of `cosines`.

    `wave` is the number of half-waves along a file in which its differences from the model are strongest.
    """

    axes: FloatArray
    length: FloatArray
    is_line: BoolArray
    cosines: IntArray
    wave: FloatArray

    @classmethod
    def of(cls, points: Points, part: IntArray, is_line: bool, differences: FloatArray, wavelength: float) -> Self:
        """`part` numbers the points' parts from 0, and `wavelength` is the shortest that is wanted."""
        axes, lengths, waves, has_track = [], [], [], []
        for members in members_of(part, 0):
            members = members[:: members.size // 1000 + 1]
            own = points.take(members)
            rows, follows = track_axes(own.x, own.y, own.time)
            frequency = 0j if is_line else _strongest_wave(own.x, own.y, differences[members], wavelength)
            if frequency or not is_line:
                heading = frequency / abs(frequency) if frequency else 1
                rows = np.array([[heading.real, heading.imag, 0], [-heading.imag, heading.real, 0]])
            metres = rows @ np.stack([own.x, own.y, np.nan_to_num(own.time)])
            spans = np.maximum(np.ptp(metres, axis=1), 1.0)
            scale = 2 / (spans if is_line else np.array([spans[0], spans.max()]))
            axes.append(np.c_[rows, -(metres.min(axis=1) + metres.max(axis=1)) / 2] * scale[:, None])
            lengths.append(spans[0])
            waves.append(2 * spans[0] * abs(frequency))
            has_track.append(follows)
        length, wave = np.array(lengths), np.array(waves)
        wanted = np.where(has_track, 2 * length / wavelength + 1, 0) if is_line else np.where(wave > 0, wave + 5, 0)
        most = min(_MOST_COSINES, _MOST_UNKNOWNS // length.size)
        return cls(np.array(axes), length, np.full(length.size, is_line), np.minimum(wanted, most).astype(int), wave)

    @property
    def first(self) -> IntArray:
        """The column at which each part's terms begin, and then the number of columns."""
        return 1 + offsets(_QUADRIC + self.cosines)

    def design(self, points: Points, part: IntArray) -> sparse.csr_array:
        """The matrix from the terms to the warp at some points."""
        places = np.stack([points.x, points.y, np.nan_to_num(points.time), np.ones(points.size)])
        u, v = np.clip(np.einsum("nij,jn->in", self.axes[part], places), -_PAST_THE_EDGE, _PAST_THE_EDGE)
        counts, rows = self.cosines[part], np.arange(points.size)
        bends = quadric(u, v)[:, : 3 if self.is_line.all() else _QUADRIC]
        wave_row, wave = owners(counts), ranges(np.zeros(points.size, int), counts)
        values = np.r_[np.ones(points.size), bends.ravel(), _cosine(wave, u[wave_row])]
        columns = (
            (self.first[part, None] + np.arange(bends.shape[1])).ravel(),
            self.first[part[wave_row]] + _QUADRIC + wave,
        )
        layout = np.r_[rows, np.repeat(rows, bends.shape[1]), wave_row], np.r_[0 * rows, *columns]
        return sparse.csr_array((values, layout), (points.size, self.first[-1]))

    def sigmas(self, flaw: Flaw) -> FloatArray:
        """The prior of every term."""
        found = [np.array([flaw.common])]
        for is_line, length, count, wave in zip(self.is_line, self.length, self.cosines, self.wave, strict=True):
            half_waves = np.arange(count) + 2.0
            if is_line:
                # The spectrum of a smooth random curve. A long line's drift reaches further, as its positioning's does.
                share = max(flaw.reach / length, 1 / 16)
                cosines = flaw.drift * np.sqrt(4 * share) / (1 + (np.pi * half_waves * share) ** 2)
                found += [np.array([flaw.offset, flaw.ramp, flaw.tilt, 0, 0, 0]), cosines]
            else:
                tilt, dome = np.minimum([flaw.tilt, flaw.dome], _STEEPEST * length)
                bends = np.array([flaw.offset, tilt, tilt, dome, dome / 3, dome / 3])
                found += [bends, flaw.waves / np.hypot(1, half_waves - wave)]
        return np.concatenate(found)

    def tables(self, terms: FloatArray) -> "Tables":
        knots, first = np.linspace(-1, 1, _KNOTS), self.first
        quadrics = terms[first[:-1, None] + np.arange(_QUADRIC)] + terms[0] * np.eye(_QUADRIC)[0]
        curves = [
            terms[start + _QUADRIC : start + _QUADRIC + count] @ _cosine(np.arange(count)[:, None], knots)
            for start, count in zip(first, self.cosines, strict=False)
        ]
        return Tables(self.axes, quadrics, np.array(curves))


def _cosine(number: IntArray, u: FloatArray) -> FloatArray:
    """From two half-waves up: the tilt stands for one."""
    return np.cos((number + 2) * np.pi * (np.clip(u, -1, 1) + 1) / 2)


def _strongest_wave(x: FloatArray, y: FloatArray, differences: FloatArray, shortest: float) -> complex:
    """Its frequency along x and y, in waves a metre. Zero if a file is too small to hold several."""
    known, span = np.isfinite(differences), max(np.ptp(x), np.ptp(y))
    if span < 4 * shortest or not known.any():
        return 0j
    steps = np.arange(-(count := min(round(3 * span / shortest), 120)), count + 1) / (3 * span)
    values = differences[known] - np.median(differences[known])
    values = np.clip(values, *np.quantile(values, [0.05, 0.95]))
    along, down = (np.exp(2j * np.pi * np.outer(steps, axis[known] - axis.min())) for axis in (x, y))
    frequencies = steps[:, None] + 1j * steps
    power = np.abs(along * values @ down.T) * (np.abs(frequencies) > 2 / span) * (frequencies.real >= 0)
    return complex(frequencies.flat[power.argmax()])


class Tables(NamedTuple):
    """For each part its `axes`, the factors of its quadric, and its cosines' sum at even steps along it."""

    axes: FloatArray
    quadric: FloatArray
    curve: FloatArray

    @classmethod
    def level(cls, count: int, height: float = 0.0) -> "Tables":
        return cls(
            np.zeros((count, 2, 4)), np.tile(height * np.eye(_QUADRIC)[0], (count, 1)), np.zeros((count, _KNOTS))
        )


class Warps(NamedTuple):
    """The tables have a row for each part in the index, and a last one for points of no known part."""

    parts: PartIndex
    tables: Tables

    def at(self, points: Points) -> FloatArray:
        """The height to take off each point."""
        height = np.empty(points.size)
        _evaluate(self.tables, self.parts.numbers(points), points.x, points.y, points.time, height)
        return height


@dataclass(frozen=True)
class Corrections:
    """All that is done to a survey's points before they are gridded."""

    moves: Moves
    warps: Warps

    def applied(self, points: Points) -> Points:
        points = self.moves(points)
        return points._replace(z=points.z - self.warps.at(points))


@bare_kernel
def _evaluate(
    tables: Tables, parts: IntArray, x: FloatArray, y: FloatArray, time: FloatArray, height: FloatArray
) -> None:
    """Unsigned indices need no test for wrapping round."""
    axes, bends, curve = tables
    for point in range(x.size):
        part = np.uint64(parts[point] if parts[point] >= 0 else len(bends) - 1)
        moment = time[point] if math.isfinite(time[point]) else 0.0
        u = axes[part, 0, 0] * x[point] + axes[part, 0, 1] * y[point] + axes[part, 0, 2] * moment + axes[part, 0, 3]
        v = axes[part, 1, 0] * x[point] + axes[part, 1, 1] * y[point] + axes[part, 1, 3]
        u, v = min(max(u, -_PAST_THE_EDGE), _PAST_THE_EDGE), min(max(v, -_PAST_THE_EDGE), _PAST_THE_EDGE)
        place = min(max(u + 1, 0.0), 2 - 1e-9) * (_KNOTS - 1) / 2
        knot = np.uint64(place)
        total = curve[part, knot] + (place - knot) * (curve[part, knot + np.uint64(1)] - curve[part, knot])
        total += bends[part, 0] + bends[part, 1] * u + bends[part, 2] * v + bends[part, 3] * (u * u + v * v - 2 / 3)
        height[point] = total + bends[part, 4] * (u * u - v * v) + bends[part, 5] * 2 * u * v
