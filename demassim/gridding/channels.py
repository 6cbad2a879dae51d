"""Coordinates along and across rivers, from centrelines that are given, or drawn through the sections."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray
from demassim.points.tracks import Layout, line_numbers

_SMOOTHING = 0.3  # of the lines' spacing: a kink would fold the coordinates beside it
_STEPS = 16  # vertices of a channel in each such length
_SQUARELY = 0.6  # the least sine of the angle at which a channel crosses its sections


@dataclass(frozen=True)
class Channel:
    """Vertices `step` metres apart. The first and last `run_on` carry it straight on, to place what lies beyond."""

    vertices: FloatArray
    step: float
    run_on: int

    @staticmethod
    def through(vertices: FloatArray, layout: Layout) -> "Channel":
        step = _SMOOTHING * layout.spacing / _STEPS
        even, run_on = _resampled(vertices, step), int(layout.gap / step)
        last = min(_STEPS, len(even) - 1)
        outwards = np.arange(1, run_on + 1)[:, None] / last
        even = np.r_[
            even[0] + outwards[::-1] * (even[0] - even[last]), even, even[-1] + outwards * (even[-1] - even[-1 - last])
        ]
        once = ndimage.gaussian_filter1d(even, _STEPS, axis=0, mode="nearest")
        # Smoothing cuts the bends, and smoothing what it took off gives them back.
        smooth = once + ndimage.gaussian_filter1d(even - once, _STEPS, axis=0, mode="nearest")
        return Channel(smooth, step, run_on)

    def coordinates(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Rows of metres along and across; and each place's distance from the line as it was drawn."""
        nearest = KDTree(self.vertices).query(places)[1]
        heading = np.gradient(self.vertices, axis=0)[nearest]
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        offset = places - self.vertices[nearest]
        along = self.step * nearest + (offset * heading).sum(axis=1)
        across = offset[:, 0] * heading[:, 1] - offset[:, 1] * heading[:, 0]
        beyond = along - np.clip(along, self.step * self.run_on, self.step * (len(self.vertices) - 1 - self.run_on))
        return np.c_[along, across], np.hypot(across, beyond)

    def comes_within(self, places: FloatArray, reach: float) -> bool:
        inside = (self.vertices > places.min(axis=0) - reach) & (self.vertices < places.max(axis=0) + reach)
        return bool(inside.all(axis=1).any())


def through_sections(places: FloatArray, layout: Layout) -> list[FloatArray]:
    """Smooth lines through the middles of the sections that follow one another."""
    numbers = line_numbers(places, layout.spacing)
    order = np.argsort(numbers, kind="stable")
    sections = [own for own in np.split(places[order], np.flatnonzero(np.diff(numbers[order])) + 1) if len(own) > 2]
    if len(sections) < 3:
        return []
    middles, directions = np.array([_middle_and_direction(own) for own in sections]).transpose(1, 0, 2)
    pairs = KDTree(middles).query_pairs(layout.gap, output_type="ndarray")
    steps = middles[pairs[:, 1]] - middles[pairs[:, 0]]
    lengths = np.linalg.norm(steps, axis=1)
    cosines = np.einsum("nij,nj->ni", directions[pairs], steps) / lengths[:, None]
    square = (1 - cosines**2 > _SQUARELY**2).all(axis=1)
    links = minimum_spanning_tree(sparse.coo_array((lengths[square], pairs[square].T), (len(middles),) * 2))
    lines = whole_rivers([middles[list(pair)] for pair in zip(*links.nonzero(), strict=True)], 1e-6)
    lines = [line for line in lines if len(line) > 2]
    from scipy.interpolate import CubicSpline  # slow to load, and only rivers need it

    return [
        CubicSpline(lengths_along(line), line)(np.linspace(0, lengths_along(line)[-1], 8 * len(line))) for line in lines
    ]


def _middle_and_direction(section: FloatArray) -> tuple[FloatArray, FloatArray]:
    mean = section.mean(axis=0)
    direction = np.linalg.eigh(np.cov(section.T))[1][:, 1]
    along = (section - mean) @ direction
    return mean + direction * (along.min() + along.max()) / 2, direction


def whole_rivers(lines: list[FloatArray], tolerance: float) -> list[FloatArray]:
    """Where ends meet, the two that run straightest on are one river. End 2n is line n's first, and 2n + 1 its last."""
    if not lines:
        return []
    ends = np.array([line[end] for line in lines for end in (0, -1)])
    inwards = np.array([_resampled(line, lengths_along(line)[-1] / 4)[end] for line in lines for end in (1, -2)]) - ends
    inwards /= np.linalg.norm(inwards, axis=1, keepdims=True) + 1e-12
    meeting = KDTree(ends).query_pairs(tolerance)
    partner: dict[int, int | None] = defaultdict(lambda: None)
    for cosine, first, second in sorted((float(inwards[a] @ inwards[b]), a, b) for a, b in meeting):
        if cosine < 0 and partner[first] is None and partner[second] is None:
            partner[first], partner[second] = second, first
    rivers, done = [], set[int]()
    for start in itertools.chain((end for end in range(len(ends)) if partner[end] is None), range(len(ends))):
        pieces: list[FloatArray] = []
        end: int | None = start
        while end is not None and end // 2 not in done:
            done.add(end // 2)
            pieces.append(lines[end // 2][:: -1 if end % 2 else 1][bool(pieces) :])
            end = partner[end ^ 1]
        rivers += [np.concatenate(pieces)] if pieces else []
    return rivers


def lengths_along(line: FloatArray) -> FloatArray:
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]


def _resampled(line: FloatArray, step: float) -> FloatArray:
    lengths = lengths_along(line)
    even = np.linspace(0, lengths[-1], max(round(lengths[-1] / step), 1) + 1)
    return np.column_stack([np.interp(even, lengths, axis) for axis in line.T])
