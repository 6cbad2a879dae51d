"""The unknowns of an adjustment: the warps that each part's sensor allows, and the old model's broad error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from demassim.assimilate.normals import Entries, factorise
from demassim.assimilate.patches import Frames, Places
from demassim.core.arrays import BoolArray, FloatArray, IntArray, offsets, owners

Prior = Mapping[str, float]
"""The size of each kind of term that is in use: a sigma in metres, or for `curve` one over a wavelength.

The kinds are `common`, an offset of all parts; a line's `offset`, `ramp`, `tilt` and `curve`; a file's `file_offset`,
`file_tilt` and `dome`, and the `common_tilt` and `common_dome` of several files; and the model's `level` and
`broad` error, whose `reach` is in nodes.
"""

FREE = 100.0  # m: the prior sigma of a term that the data alone decide
SHORTEST_WAVELENGTH = 200.0  # m: anything shorter is not drift
COMMON_TERMS = ("common", "common_tilt", "common_dome")
_KNOTS_PER_WAVE = 8
_LEAST_SPANS = 8
_FIXED = 1e-6  # m: the sigma of a term that is held at zero beside others of its kind


def quadric(east: FloatArray, north: FloatArray) -> FloatArray:
    """Columns of a level, two tilts and three bends. Turning the axes keeps the size of each kind."""
    return np.column_stack([1 + 0 * east, east, north, east**2 - 1 / 3, math.sqrt(2) * east * north, north**2 - 1 / 3])


class WarpTerms:
    """Six common columns; six for each part; then the inner knots of each line's curve, which is zero at its ends."""

    def __init__(
        self, frames: Frames, is_line: BoolArray, is_photo: BoolArray, side: float, wavelength: float | None
    ) -> None:
        self.frames, self.is_line, self.is_photo = frames, is_line, is_photo
        step = max(min(wavelength or math.inf, SHORTEST_WAVELENGTH) / _KNOTS_PER_WAVE, side)
        self.spans = np.maximum(np.rint(frames.length / step), _LEAST_SPANS).astype(np.int64)
        self._curved = is_line & frames.has_track
        self._first_knot = 6 + 6 * is_line.size + offsets((self.spans - 1) * self._curved)
        self.size = int(self._first_knot[-1])
        lines, files = (6 + 6 * np.flatnonzero(which)[:, None] for which in (is_line, is_photo))
        kinds = {
            "common": [0],
            "common_tilt": [1, 2] if files.size > 1 else [],
            "common_dome": [3, 4, 5] if files.size > 1 else [],
            "offset": lines,
            "ramp": lines + 1,
            "tilt": lines + 2,
            "file_offset": files if is_line.size > 1 else [],
            "file_tilt": files + np.array([1, 2]),
            "dome": files + np.array([3, 4, 5]),
            "curve": np.arange(self._first_knot[0], self.size),
        }
        self.columns = {name: np.ravel(own).astype(np.int64) for name, own in kinds.items() if np.size(own)}
        self._bending = _Shape(_bending(self.spans[self._curved], frames.length[self._curved]))

    def design(self, places: Places) -> sparse.csr_array:
        """The matrix from the unknowns to the warp at some places."""
        part, x, y, along, across = places
        bounds, rows = self.frames.bounds, np.arange(part.size)
        whole = np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])
        common = _quadric_within(whole[None], x, y)
        common[~self.is_photo[part], 1:] = 0
        on_line = np.column_stack([1 + 0 * x, 2 * along - 1, across, np.zeros((x.size, 3))])
        own = np.where(self.is_line[part, None], on_line, _quadric_within(bounds[part], x, y))
        spans = self.spans[part]
        knot = np.clip(np.floor(along * spans), 0, spans - 1).astype(np.int64)
        share, curved = along * spans - knot, self._curved[part]
        curve = np.column_stack([(1 - share) * (knot > 0), share * (knot < spans - 1)]) * curved[:, None]
        knots = np.clip((self._first_knot[part] + knot)[:, None] + np.array([-1, 0]), 0, self.size - 1)
        columns = np.column_stack([np.tile(np.arange(6), (x.size, 1)), 6 + 6 * part[:, None] + np.arange(6), knots])
        values = np.column_stack([common, own, curve])
        used = values != 0
        rows = np.broadcast_to(rows[:, None], used.shape)
        return sparse.csr_array((values[used], (rows[used], columns[used])), shape=(x.size, self.size))

    def roots(self, prior: Prior, density: float) -> list["Root"]:
        """`density` is the data's weight for each metre of line, which turns a wavelength into a stiffness."""
        stiffness = density / (2 * math.pi * prior["curve"]) ** 4 if prior.get("curve") else math.inf
        # The curve is zero at both ends only by convention, so the ends get as much freedom as its middle.
        swing = (self._curved * self.frames.length**3 / (48 * stiffness))[self.is_line]
        roots = []
        for name, columns in self.columns.items():
            variance = prior.get(name, 0.0) ** 2 + (swing if name in ("offset", "ramp") else np.zeros(columns.size))
            if name == "curve" and prior.get(name):
                spans, length = self.spans[self._curved], self.frames.length[self._curved]
                log_determinant = (spans - 1) @ np.log(stiffness * (spans / length) ** 3) + 2 * np.log(spans).sum()
                roots.append(Root(columns, math.sqrt(stiffness), self._bending, float(log_determinant)))
            elif variance.any():
                roots.append(Root.independent(columns, np.maximum(variance, _FIXED**2)))
        return roots


@dataclass(frozen=True)
class _Shape:
    """A root that every size of a term shares."""

    matrix: sparse.sparray

    @cached_property
    def square(self) -> Entries:
        square = sparse.coo_array(self.matrix.T @ self.matrix)
        return Entries(square.row, square.col, square.data)


@dataclass(frozen=True)
class Root:
    """The prior of some columns: its precision is the square of `matrix`, and has this log determinant.

    That is one `scale` times a `shape`, or else a diagonal of scales.
    """

    columns: IntArray
    scale: FloatArray | float
    shape: _Shape | None
    log_determinant: float

    @staticmethod
    def independent(columns: IntArray, variance: FloatArray) -> "Root":
        return Root(columns, variance**-0.5, None, -float(np.log(variance).sum()))

    @property
    def matrix(self) -> sparse.sparray:
        return self.scale * self.shape.matrix if self.shape else sparse.diags_array(self.scale)


def precision_of(roots: list[Root]) -> Entries:
    """That of their columns, end to end. Hundreds are tried, so no sparse matrix is built for it."""
    blocks, first = [], 0
    for root in roots:
        diagonal = np.arange(root.columns.size)
        row, column, value = root.shape.square if root.shape else (diagonal, diagonal, 1.0)
        blocks.append((row + first, column + first, np.square(root.scale) * value))
        first += root.columns.size
    return Entries._make(map(np.concatenate, zip(*blocks, strict=True)))


class BroadField:
    """The model's level, then its broad error at the nodes of a lattice, which is bilinear between them."""

    def __init__(self, x: FloatArray, y: FloatArray, spacing: float, first_column: int) -> None:
        (column, right), (row, down) = np.divmod((x - x.min()) / spacing, 1), np.divmod((y - y.min()) / spacing, 1)
        width = int(column.max()) + 3
        corners = (row * width + column).astype(np.int64)[:, None] + np.array([0, 1, width, width + 1])
        weights = np.column_stack([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right])
        nodes, numbers = np.unique(corners, return_inverse=True)
        layout = weights.ravel(), numbers.ravel(), 4 * np.arange(x.size + 1)
        self.design = sparse.hstack([np.ones((x.size, 1)), sparse.csr_array(layout)], "csr")
        self._columns = first_column + np.arange(1 + nodes.size)
        linked = np.flatnonzero(np.isin(np.r_[nodes + 1, nodes + width], nodes))
        ends = linked % nodes.size, np.searchsorted(nodes, np.r_[nodes + 1, nodes + width][linked])
        identity = sparse.eye_array(nodes.size, format="csr")
        steps = identity[ends[0]] - identity[ends[1]]
        laplacian, middle = steps.T @ steps, 1.0 * (np.arange(nodes.size) == nodes.size // 2)

        @cache
        def unit_root(reach: float) -> tuple[_Shape, float]:
            """That of a Matérn field of unit variance."""
            root = laplacian + identity / reach**2
            factor, log_determinant = factorise(root)
            sigma = float(np.linalg.norm(factor.solve(middle)))
            return _Shape(sigma * root), 2 * (log_determinant + nodes.size * math.log(sigma))

        self._unit_root = unit_root

    def roots(self, prior: Prior) -> list[Root]:
        roots = [Root.independent(self._columns[:1], np.array([prior["level"] ** 2]))] if prior.get("level") else []
        if sigma := prior.get("broad"):
            nodes, (shape, log_determinant) = self._columns[1:], self._unit_root(prior["reach"])
            roots.append(Root(nodes, 1 / sigma, shape, log_determinant - 2 * nodes.size * math.log(sigma)))
        return roots


def _quadric_within(bounds: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
    centre, radius = bounds.mean(axis=1), np.ptp(bounds, axis=1).max(axis=1) / 2
    return quadric((x - centre[:, 0]) / radius, (y - centre[:, 1]) / radius)


def _bending(spans: IntArray, length: FloatArray) -> sparse.sparray:
    """Second differences of the inner knots, scaled so that their squares sum to the integral of curvature squared."""
    line = owners(spans - 1)
    if line.size == 0:
        return sparse.csr_array((0, 0))
    scale = ((spans / length) ** 1.5)[line]
    beside = scale[1:] * (line[1:] == line[:-1])
    return sparse.diags_array([beside, -2 * scale, beside], offsets=[-1, 0, 1], format="csr")
