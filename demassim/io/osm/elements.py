"""What is taken from a map: its nodes, its roads and waterways, and the relations that order those.

Nodes come in no geographic order, so they are grouped by area on disk, and each DEM tile is read once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.run import Run

# A way's flags. RIVER is a waterway whose direction is surely that of its flow.
HIGHWAY, RAILWAY, STRUCTURE, RAMP, WATERWAY, RIVER = (1 << bit for bit in range(6))
# PIER and INSIDE, which is underground or indoors, are structures whose ends need not come to the ground.
FERRY, CABLE, PIER, INSIDE = (1 << bit for bit in range(6, 10))
ROAD = HIGHWAY | RAILWAY
BOTH_WAYS, FORWARD, BACKWARD = range(3)
_SAMPLED_AT_ONCE = 250_000
_PARTS_OF_A_DEGREE = 4
_TYPES = {"ids": np.int64, "order": np.int32, "longitudes": np.float64, "latitudes": np.float64, "heights": np.float64}

Sampler = Callable[[FloatArray, FloatArray], FloatArray]


class Nodes(NamedTuple):
    ids: IntArray
    longitudes: FloatArray
    latitudes: FloatArray
    heights: FloatArray


class Ways(NamedTuple):
    """Ways of one kind of highway or railway have equal `classes`. Each has `counts` of the `nodes`, two or more."""

    ids: IntArray
    flags: IntArray
    classes: IntArray
    counts: IntArray
    nodes: IntArray


class Routes(NamedTuple):
    """Each route has `counts` of the `ways`, with their `roles`. `streams` are the ways of waterway relations.

    `supports` are the nodes that carry cables: pylons and stations. The nodes `with_ele` have `ele`, in metres.
    """

    counts: IntArray
    ways: IntArray
    roles: IntArray
    streams: IntArray
    supports: IntArray
    with_ele: IntArray
    ele: FloatArray


Record = TypeVar("Record", Nodes, Ways, Routes)


def joined(kind: type[Record], parts: Sequence[Record]) -> Record:
    empty = [np.empty(0, np.int64)] * len(kind._fields)
    return kind._make(np.concatenate(column) for column in zip(empty, *parts, strict=True))


def places_in(ordered: IntArray, ids: IntArray) -> IntArray:
    """Where each id is among the ordered ones, or -1."""
    if ordered.size == 0:
        return np.full(ids.size, -1)
    places = np.minimum(np.searchsorted(ordered, ids), ordered.size - 1)
    return np.where(ordered[places] == ids, places, -1)


class _Slice(NamedTuple):
    start: int
    size: int


class SortedNodes(NamedTuple):
    """Places sorted by area, with the order that undoes that; and each area with its number of nodes."""

    ids: IntArray
    order: IntArray
    longitudes: FloatArray
    latitudes: FloatArray
    areas: list[tuple[int, int]]

    @classmethod
    def of(cls, nodes: Nodes) -> "SortedNodes":
        areas = _areas_of(nodes.longitudes.astype(float, copy=False), nodes.latitudes.astype(float, copy=False))
        order = np.argsort(areas, kind="stable")
        firsts = np.flatnonzero(np.diff(areas[order], prepend=-1))
        sizes = zip(areas[order[firsts]].tolist(), np.diff(firsts, append=order.size).tolist(), strict=True)
        return cls(nodes.ids, order, nodes.longitudes[order], nodes.latitudes[order], list(sizes))


class NodeSpool:
    def __init__(self, folder: Path) -> None:
        self._files = {name: folder / f"nodes.{name}" for name in _TYPES}
        for file in self._files.values():
            file.write_bytes(b"")
        self.count = 0
        self._batches: list[_Slice] = []
        self._areas: dict[int, list[_Slice]] = defaultdict(list)

    def add(self, batch: SortedNodes) -> None:
        for name in ("ids", "order", "longitudes", "latitudes"):
            with self._files[name].open("ab") as file:
                file.write(getattr(batch, name).astype(_TYPES[name], copy=False).data)
        self._batches.append(_Slice(self.count, batch.ids.size))
        for area, size in batch.areas:
            self._areas[area].append(_Slice(self.count, size))
            self.count += size

    def sample(self, run: Run, sampler: Sampler) -> int:
        """Give every node its height. Returns how many got one."""
        tasks: list[list[_Slice]] = []
        size, degree = 0, None
        for area in sorted(self._areas):
            for part in self._areas[area]:
                if area // _PARTS_OF_A_DEGREE**2 != degree or size + part.size > _SAMPLED_AT_ONCE:
                    tasks.append([])
                    size, degree = 0, area // _PARTS_OF_A_DEGREE**2
                tasks[-1].append(part)
                size += part.size
        return sum(run.map("sample", self._sample, sampler, tasks))

    def batches(self, *wanted: str) -> Iterator[Nodes]:
        """In the order in which they were added. The fields that are not `wanted` are NaN."""
        for batch in self._batches:
            order = self._read("order", [batch])
            columns = {name: np.broadcast_to(np.nan, order.size) for name in Nodes._fields[1:]}
            for name in wanted:
                columns[name] = np.empty(order.size)
                columns[name][order] = self._read(name, [batch])
            yield Nodes(self._read("ids", [batch]), **columns)

    def _sample(self, sampler: Sampler, parts: list[_Slice]) -> int:
        heights, done = sampler(self._read("longitudes", parts), self._read("latitudes", parts)), 0
        with self._files["heights"].open("r+b") as file:
            for start, size in parts:
                file.seek(start * heights.itemsize)
                file.write(heights[done : done + size].data)
                done += size
        return int(np.isfinite(heights).sum())

    def _read(self, name: str, parts: list[_Slice]) -> NDArray[Any]:
        width = np.dtype(_TYPES[name]).itemsize
        pieces = []
        with self._files[name].open("rb") as file:
            for start, size in parts:
                file.seek(start * width)
                pieces.append(file.read(size * width))
        return np.frombuffer(b"".join(pieces), _TYPES[name])


@kernel
def _areas_of(longitudes: FloatArray, latitudes: FloatArray) -> IntArray:
    """Numbers in which the parts of one square degree follow each other. A node with no place is in area 0."""
    areas, parts = np.zeros(longitudes.size, np.int32), _PARTS_OF_A_DEGREE
    for node in range(areas.size):
        if not np.isnan(longitudes[node]):
            east, north = int((longitudes[node] + 180) * parts), int((latitudes[node] + 90) * parts)
            areas[node] = ((north // parts * 361 + east // parts) * parts + north % parts) * parts + east % parts
    return areas
