"""Fitted warps, as tables that give the correction of any point."""

import math
from typing import NamedTuple

import numpy as np

from demassim.assimilate.blocks import BlockFit
from demassim.assimilate.terms import WarpTerms, quadric
from demassim.core.arrays import FloatArray, IntArray, offsets, owners
from demassim.core.compiled import bare_kernel, bare_part
from demassim.points.flight_lines import PartIndex
from demassim.points.store import Points

_PAST_THE_EDGE = 1.2  # of a line's half-width: its tilt is not carried further


class PartWarp(NamedTuple):
    """A curve along the part, a tilt across it, and a quadric in metres from the middle of `bounds`.

    Each has a column for the height that is removed, and one for the height in doubt. `variance` is at the knots.
    """

    axes: FloatArray
    bounds: FloatArray
    curve: FloatArray
    variance: FloatArray
    tilt: FloatArray
    quadric: FloatArray
    offset: FloatArray


UNWARPED = PartWarp._make(np.zeros(shape) for shape in [(1, 2, 4), (1, 2, 2), (2, 2), (2,), (1, 2), (1, 6, 2), (1,)])


def tabulate(terms: WarpTerms, fit: BlockFit) -> list[PartWarp]:
    frames, parts = terms.frames, np.arange(terms.spans.size)
    unknowns, draws = np.column_stack([fit.removed, fit.in_doubt])[: terms.size], fit.draws[: terms.size]
    part = owners(terms.spans + 1)
    along = np.concatenate([np.linspace(0, 1, spans + 1) for spans in terms.spans])
    # At this distance from the centre a tilt has its mean square.
    left, right = (
        terms.design(frames.located(part, along, np.full(part.size, side / math.sqrt(3)))) for side in (-1, 1)
    )
    variance = (np.square(left @ draws) + np.square(right @ draws)).mean(axis=1) / 2
    curve, tilt = (right + left) @ unknowns / 2, (right - left) @ unknowns * math.sqrt(3) / 2
    first, tables = offsets(terms.spans + 1), []
    for number in parts.tolist():
        knots, own, bent = slice(first[number], first[number + 1]), slice(number, number + 1), np.zeros((6, 2))
        if not terms.is_line[number]:
            x, y = (
                axis.ravel()
                for axis in np.meshgrid(*np.linspace(frames.bounds[number, 0], frames.bounds[number, 1], 3).T)
            )
            heights = terms.design(frames.places(np.full(x.size, number), x, y, 0 * x)) @ unknowns
            bent = np.linalg.lstsq(quadric(x - x.mean(), y - y.mean()), heights, rcond=0)[0]
            curve[knots], tilt[knots] = 0, 0
        shape = curve[knots], variance[knots], tilt[knots][:1], bent[None]
        tables.append(PartWarp(frames.axes[own], frames.bounds[own], *shape, np.array([fit.offset])))
    return tables


class Warps(NamedTuple):
    """The tables of all parts, end to end, and one for points of no known part. Part k's knots start at `first[k]`."""

    parts: PartIndex
    first: IntArray
    tables: PartWarp

    @staticmethod
    def of(index: PartIndex, parts: list[PartWarp], of_others: PartWarp) -> "Warps":
        columns = zip(*parts, of_others, strict=True)
        first = offsets(np.array([len(part.curve) for part in (*parts, of_others)]))
        return Warps(index, first, PartWarp._make(map(np.concatenate, columns)))

    def at(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """The height to take off each point; and columns of its variance, the height in doubt, and the offset left."""
        height, shared, parts = np.empty(points.size), np.empty((points.size, 3)), self.parts.numbers(points)
        any_bent = bool(self.tables.quadric.any())  # flight lines never are
        _evaluate(self.first, self.tables, any_bent, parts, points.x, points.y, points.time, height, shared)
        return height, shared


@bare_kernel
def _evaluate(
    first: IntArray,
    tables: PartWarp,
    any_bent: bool,
    parts: IntArray,
    x: FloatArray,
    y: FloatArray,
    time: FloatArray,
    height: FloatArray,
    shared: FloatArray,
) -> None:
    """Unsigned indices need no test for wrapping round."""
    axes, bounds, curve, variance, tilt, _, offset = tables
    for point in range(x.size):
        part = np.uint64(parts[point] if parts[point] >= 0 else offset.size - 1)
        moment = time[point] if math.isfinite(time[point]) else 0.0
        along = axes[part, 0, 0] * x[point] + axes[part, 0, 1] * y[point] + axes[part, 0, 2] * moment
        across = axes[part, 1, 0] * x[point] + axes[part, 1, 1] * y[point] + axes[part, 1, 3]
        across = min(max(across, -_PAST_THE_EDGE), _PAST_THE_EDGE)
        spans = first[part + np.uint64(1)] - first[part] - 1
        place = min(max(along + axes[part, 0, 3], 0.0), 1.0) * spans
        span = min(int(place), spans - 1)
        share, knot, after = place - span, np.uint64(first[part] + span), np.uint64(first[part] + span + 1)
        removed = curve[knot, 0] + share * (curve[after, 0] - curve[knot, 0]) + tilt[part, 0] * across
        in_doubt = curve[knot, 1] + share * (curve[after, 1] - curve[knot, 1]) + tilt[part, 1] * across
        if any_bent:
            # Beyond the ground on which it was fitted, a dome is not carried further.
            west, south, east, north = bounds[part, 0, 0], bounds[part, 0, 1], bounds[part, 1, 0], bounds[part, 1, 1]
            u = min(max(x[point], west), east) - (west + east) / 2
            v = min(max(y[point], south), north) - (south + north) / 2
            removed += _quadric_at(tables.quadric, part, 0, u, v)
            in_doubt += _quadric_at(tables.quadric, part, 1, u, v)
        height[point], shared[point, 1], shared[point, 2] = removed, in_doubt, offset[part]
        shared[point, 0] = variance[knot] + share * (variance[after] - variance[knot])


@bare_part
def _quadric_at(bent: FloatArray, part: np.uint64, k: int, u: float, v: float) -> float:
    plane = bent[part, 0, k] + bent[part, 1, k] * u + bent[part, 2, k] * v
    bends = bent[part, 3, k] * (u * u - 1 / 3) + bent[part, 5, k] * (v * v - 1 / 3)
    return plane + bends + bent[part, 4, k] * math.sqrt(2) * u * v
