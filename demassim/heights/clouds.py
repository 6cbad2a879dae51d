"""A cloud or a table of points as a surface: the TIN of its points, made only where it is read."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.geostat.tin import LinedTin, Tin, segments_of
from demassim.ground import holes
from demassim.heights.lattice import Lattice, window_around
from demassim.heights.surfaces import TILE, Cells, Gridded, Spots, in_metres, read_by_tiles
from demassim.io.reference.frames import Frame
from demassim.points.blunders import find_blunders
from demassim.points.store import Records, Spill, SpillWriter

_POINT = np.dtype([("column", "f8"), ("row", "f8"), ("z", "f8"), ("spare", "?")])
_NEIGHBOURS = 16
_WIDE_SPACINGS, _WIDE_SPARSEST = 10.0, 2.0  # a gap is wide beyond so many usual spacings, and so many of the sparsest
_BRIDGED = 4.0  # times a wide gap
_FINEST, _LEAST_CELLS = 100, 360_000  # few points get up to 100 cells between them, so that their kinks are followed
_CORNER = math.radians(25)
_CACHED_TILES, _CACHED_FILLINGS = 128, 6
# Nearest points alone could all lie on one scan line, or on one side of a gap.
_SECTORS, _POINTS_A_SECTOR = 16, 12
_FAR_OFF = 1000  # times the points' usual distance from their middle
_STRAY_SHARE = 0.01
_ANY_CIRCLE = 1000  # times the longest side: so wide a circumcircle rules out no triangle that matters


class Density(NamedTuple):
    """In metres: the `spacing` of some points, the `cell` that suits them, and from what width a gap is `wide`."""

    spacing: float
    cell: float
    wide: float

    @property
    def max_gap(self) -> float:
        """The widest gap that is bridged, unless the user says otherwise."""
        return _BRIDGED * self.wide

    @classmethod
    def of(cls, east: FloatArray, north: FloatArray, count: int) -> "Density":
        """From at least three distinct points that lie together, out of `count`."""
        places = np.column_stack([east, north])
        apart = np.linalg.norm(places - np.median(places, axis=0), axis=1)
        places = places[apart <= _FAR_OFF * np.median(apart)]
        neighbours = min(_NEIGHBOURS, len(places) - 1)
        reach = KDTree(places, balanced_tree=False).query(places[:: len(places) // 2000 + 1], [neighbours + 1])[0]
        usual, sparsest = np.quantile(reach, [0.5, 0.99]) * math.sqrt(math.pi / neighbours)
        cell = usual * np.clip(math.sqrt(count / _LEAST_CELLS), 1 / _FINEST, 1)
        return cls(float(usual), float(cell), float(max(_WIDE_SPACINGS * usual, _WIDE_SPARSEST * sparsest)))


@dataclass(frozen=True)
class CloudHeights:
    """`batches` streams the points, as rows of x and y in the frame's CRS, and z. Each reading goes through it once.

    No gap wider than `max_gap` metres is bridged. At a position, that limits the sides of its triangle. On a lattice
    it limits the circumcircle, on which all tiles agree, and cells in gaps wider than `wide` are marked.

    Given the points' `spacing`, a lattice leaves out their blunders. `blunders` gathers those near the tiles that have
    been read, as x, y and z. At positions, all points count.

    Only a lattice uses the rest. `lines` are breaklines, as rows of x, y and z; where z is NaN, they take the points'.
    A fourth row of a batch marks spare points, which count where they fill a hole in the others, as a pile's top
    does. `taken` gathers how many did, by tile.
    """

    batches: Callable[[], Iterable[FloatArray]]
    frame: Frame
    max_gap: float
    scratch: Path
    wide: float = math.inf
    spacing: float | None = None
    blunders: set[tuple[float, float, float]] = field(default_factory=set)
    lines: list[FloatArray] = field(default_factory=list)
    taken: dict[Window, int] = field(default_factory=dict)

    def at(self, x: FloatArray, y: FloatArray) -> Spots:
        """Memory grows with the positions, not with the cloud."""
        nearby = _Nearby(in_metres(self.frame, x, y).T, self.max_gap)
        for batch in self.batches():
            placed = batch[:, np.isfinite(batch).all(axis=0) & ~batch[3:].any(axis=0)]
            nearby.add(in_metres(self.frame, placed[0], placed[1]).T, placed[2])
        heights, slopes = np.reshape([_at_origin(points, self.max_gap) for points in nearby.around], (-1, 2)).T
        return Spots(heights, slopes, self.frame.covers(x, y) | np.isfinite(heights))

    def on(self, lattice: Lattice, wanted: Window | None = None) -> Gridded:
        return _Stored(self, lattice, wanted)


class _Nearby:
    """The points `around` each of some places, as offsets from it. Positions are rows of (east, north) in metres."""

    def __init__(self, places: FloatArray, reach: float) -> None:
        self._places, self._reach = places, reach
        self._known = np.flatnonzero(np.isfinite(places).all(axis=1))
        self._tree = KDTree(places[self._known])
        self.around = [np.empty((0, 3))] * len(places)

    def add(self, positions: FloatArray, z: FloatArray) -> None:
        near = np.isfinite(self._tree.query(positions, distance_upper_bound=self._reach)[0])
        if not near.any():
            return
        points = np.column_stack([positions[near], z[near]])
        tree = KDTree(points[:, :2], balanced_tree=False)
        reached = np.isfinite(tree.query(self._places[self._known], distance_upper_bound=self._reach)[0])
        for number in self._known[reached]:
            place = self._places[number]
            found = points[tree.query_ball_point(place, self._reach)] - [*place, 0]
            self.around[number] = _nearest_by_sector(np.concatenate([self.around[number], found]))


def _nearest_by_sector(points: FloatArray) -> FloatArray:
    east, north, z = points.T
    sectors = np.floor(np.arctan2(north, east) / (2 * np.pi) * _SECTORS) % _SECTORS
    order = np.lexsort((z, np.hypot(east, north), sectors))
    ranks = np.arange(order.size) - np.searchsorted(sectors[order], sectors[order])
    return points[order[ranks < _POINTS_A_SECTOR]]


def _at_origin(points: FloatArray, longest_side: float) -> tuple[float, float]:
    """The height and the slope of the points' TIN."""
    tin = Tin.of(points[:, 0], points[:, 1], points[:, 2], _ANY_CIRCLE * longest_side)
    if tin is None or ((corners := tin.corners_at(np.zeros(1), np.zeros(1))).sides > longest_side).any():
        return np.nan, np.nan
    return corners.of(tin.z)[0], corners.slopes(tin.z)[0]


def _halved(line: FloatArray) -> FloatArray:
    """Without every other vertex of its curves, to show what chords miss. Its corners stay."""
    steps = np.diff(line[:, 0] + 1j * line[:, 1])
    kept = np.ones(len(line), bool)
    kept[1:-1:2] = (np.abs(np.angle(steps[1:] * steps[:-1].conj())) > _CORNER)[::2]
    return line[kept]


class _Stored:
    """A cloud in the point store, triangulated tile by tile. Points far beyond `wanted` are not kept."""

    def __init__(self, cloud: CloudHeights, lattice: Lattice, wanted: Window | None) -> None:
        self._wide, self._max_gap, self._cloud, self._grid = cloud.wide, cloud.max_gap, cloud, lattice.grid
        self._cell = np.linalg.norm(lattice.to_ground(wanted or lattice.grid.window), axis=0)
        self._halo = math.ceil(self._max_gap / self._cell.min())
        writer, reach, windows = SpillWriter(cloud.scratch), wanted and wanted.grown(self._halo), []
        self._hole_cell: float | None = None
        held = Counter[complex]()
        for x, y, z, *marks in cloud.batches():
            column, row = lattice.grid.to_cells(x, y)
            kept = np.isfinite(column + row + z)
            if reach:
                kept &= (
                    (column > reach.column) & (column < reach.end_column) & (row > reach.row) & (row < reach.end_row)
                )
            if not kept.any():
                continue
            windows.append(
                window_around(shapely.box(*(end(axis[kept]) for end in (np.min, np.max) for axis in (column, row))))
            )
            spare = marks[0][kept] > 0 if marks else np.zeros(kept.sum(), bool)
            if self._hole_cell is None and spare.any():
                self._hole_cell = holes.cell_for(holes.square_counts(*(np.c_[column, row][kept] * self._cell).T))
            points = np.rec.fromarrays([column[kept], row[kept], z[kept], spare], dtype=_POINT).view(np.ndarray)
            keys = np.floor(points["row"] / TILE) + 1j * np.floor(points["column"] / TILE)
            buckets, owners, counts = np.unique(keys, return_inverse=True, return_counts=True)
            held.update(dict(zip(buckets.tolist(), counts.tolist(), strict=True)))
            places = np.column_stack([buckets.real, buckets.imag]).astype(np.int64)
            writer.append(points[np.argsort(owners, kind="stable")], places, counts)
        self._spill = Spill([writer.finish()], _POINT, TILE)
        if held and cloud.spacing and wanted is None:
            windows = [reduce(Window.union, windows).intersection(self._without_strays(held))]
        lines = [np.column_stack([*lattice.grid.to_cells(*line[:, :2].T), line[:, 2]]) for line in cloud.lines]
        in_full, longest = [line * [*self._cell, 1] for line in lines], min(self._wide, self._max_gap) / 2
        self._segments, self._chords = (segments_of(each, longest) for each in (in_full, list(map(_halved, in_full))))
        windows += [window_around(shapely.multipoints(line[:, :2])) for line in lines if windows]
        self._filling = lru_cache(_CACHED_FILLINGS)(self._filled)
        self.window = reduce(Window.union, windows) if windows else Window(0, 0, 0, 0)
        self._tile = lru_cache(_CACHED_TILES)(self._triangulated)

    def _without_strays(self, held: Counter[complex]) -> Window:
        """A few points that lie further from the rest than those are wide are blunders, and must not size the work."""
        places, counts = np.array([[int(key.real), int(key.imag)] for key in held]), np.array(list(held.values()))
        tiles, tree = [Window(row * TILE, column * TILE, TILE, TILE) for row, column in places.tolist()], KDTree(places)
        groups = connected_components(tree.sparse_distance_matrix(tree, self._halo / TILE + 1, p=np.inf))[1]
        sizes = np.bincount(groups, counts)[groups]
        is_main = sizes >= min(max(_STRAY_SHARE * counts.sum(), 3), sizes.max())
        main = reduce(Window.union, (tile for tile, own in zip(tiles, is_main, strict=True) if own))
        near, kept = main.grown(max(main.shape)), main
        for tile in tiles:
            if tile.intersection(near).is_empty:
                lost = self._spill.read(self._spill.buckets_in(tile))
                self._cloud.blunders.update(
                    zip(*self._grid.to_world(lost["column"], lost["row"]), lost["z"], strict=True)
                )
            else:
                kept = kept.union(tile)
        return kept.grown(1)

    def read(self, window: Window) -> Cells:
        layers = read_by_tiles(window, self.window, self._tile, [np.nan, 0, 0])
        return Cells(layers[0], 0.0, layers[1], layers[2] > 0)

    def _triangulated(self, tile: Window) -> FloatArray | None:
        near = tile.grown(self._halo)
        points = self._spill.read(self._spill.buckets_in(near.intersection(self.window)))
        column, row = points["column"] - tile.column, points["row"] - tile.row
        beyond = np.maximum(np.abs(column - TILE / 2), np.abs(row - TILE / 2)) - TILE / 2
        used = ~points["spare"]
        asked = ~used & (beyond <= self._halo)
        if self._hole_cell and asked.any():
            used[asked] = self._on_ground(points[asked], self._hole_cell)
            self._cloud.taken[tile] = int((used & asked & (beyond <= 0)).sum())
        kept = np.flatnonzero(used & (beyond <= self._halo))
        x, y, z = column[kept] * self._cell[0], row[kept] * self._cell[1], points["z"][kept]
        if self._cloud.spacing and z.size:
            wrong = find_blunders(x, y, z, self._cloud.spacing)
            # Those further out have no say in this tile, and may lack their neighbours.
            lost = points[kept[wrong & (beyond[kept] <= self._halo / _BRIDGED)]]
            self._cloud.blunders.update(zip(*self._grid.to_world(lost["column"], lost["row"]), lost["z"], strict=True))
            x, y, z = x[~wrong], y[~wrong], z[~wrong]
        plain = Tin.of(x, y, z, self._max_gap)
        segments = self._near(self._segments, tile, plain)
        if plain:
            x, y, z = plain.x, plain.y, plain.z
        tin = LinedTin(x, y, z, self._max_gap, segments) if segments.size else plain
        if tin is None:
            return None
        down, across = (np.indices(tile.shape).reshape(2, -1) + 0.5) * self._cell[::-1, None]
        corners = tin.corners_at(across, down)
        layers = np.zeros((3, down.size))
        layers[0], layers[2, corners.inside] = corners.of(tin.z), tin.widths(corners) > self._wide
        half = np.random.default_rng(0).random(z.size) < 0.5
        if half.sum() >= 3:
            fewer = x[half], y[half], z[half], self._max_gap
            chords = self._near(self._chords, tile, plain)
            coarse = LinedTin(*fewer, chords) if chords.size else Tin(*fewer)
            layers[1] = np.nan_to_num(layers[0] - coarse.heights_at(across, down))
        return layers.reshape(3, *tile.shape)

    def _near(self, segments: FloatArray, tile: Window, points: Tin | None) -> FloatArray:
        """In metres from the tile's corner."""
        ends = segments - [tile.column * self._cell[0], tile.row * self._cell[1], 0]
        ends = ends[(np.abs(ends[..., :2] / self._cell - TILE / 2) <= TILE / 2 + self._halo).all(axis=2).any(axis=1)]
        if points and (flat := np.isnan(ends[..., 2])).any():
            ends[flat, 2] = points.heights_at(*ends[flat, :2].T)
        return ends[np.isfinite(ends).all(axis=(1, 2))]

    def _on_ground(self, spare: Records, cell: float) -> BoolArray:
        """A hole is judged in a tile of its own, which is wide enough to show all its rim."""
        batch, held = self._batch(spare), np.zeros(spare.size, bool)
        for place in np.unique(batch.v // (holes.TILE * cell) + 1j * (batch.u // (holes.TILE * cell))):
            if filling := self._filling((int(place.real), int(place.imag)), cell):
                held |= filling.holds(batch)
        return held

    def _filled(self, tile: tuple[int, int], cell: float) -> holes.Filling | None:
        rows, columns = np.multiply(holes.with_halo(tile).ranges, cell) / self._cell[::-1, None]
        near = window_around(shapely.box(columns[0], rows[0], columns[1], rows[1])).intersection(self.window)

        def batches(spare: bool) -> Iterable[holes.Batch]:
            for bucket in self._spill.buckets_in(near):
                points = self._spill.read([bucket])
                yield self._batch(points[points["spare"] == spare])

        return holes.fill_tile(tile, cell, batches(False), batches(True))

    def _batch(self, points: Records) -> holes.Batch:
        return holes.Batch(points["column"] * self._cell[0], points["row"] * self._cell[1], points["z"].copy())
