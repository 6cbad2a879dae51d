"""A map's nodes on disk, grouped by area. Nodes come in no geographic order, and yet each DEM tile is read once."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray
from demassim.core.run import Run
from demassim.io.osm.elements import Nodes, joined

_BATCH = 400_000
_PARTS_OF_A_DEGREE = 4
_TYPES = {"ids": np.int64, "order": np.int32, "longitudes": np.float64, "latitudes": np.float64, "heights": np.float64}

Sampler = Callable[[FloatArray, FloatArray], FloatArray]


class _Slice(NamedTuple):
    start: int
    size: int


class NodeSpool:
    """Each batch is stored sorted by area, with the order that undoes that."""

    def __init__(self, folder: Path) -> None:
        self._files = {name: folder / f"nodes.{name}" for name in _TYPES}
        for file in self._files.values():
            file.write_bytes(b"")
        self.count = 0
        self._waiting: list[Nodes] = []
        self._batches: list[_Slice] = []
        self._areas: dict[int, list[_Slice]] = defaultdict(list)

    def add(self, nodes: Nodes) -> None:
        self._waiting.append(nodes)
        if sum(part.ids.size for part in self._waiting) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        nodes, self._waiting = joined(Nodes, self._waiting), []
        areas = _areas_of(nodes.longitudes, nodes.latitudes)
        order = np.argsort(areas, kind="stable")
        for name, values in (("ids", nodes.ids), ("order", order)):
            self._write(name, values)
        for name in ("longitudes", "latitudes", "heights"):
            self._write(name, getattr(nodes, name)[order])
        firsts = np.flatnonzero(np.diff(areas[order], prepend=-1))
        for first, size in zip(firsts.tolist(), np.diff(firsts, append=order.size).tolist(), strict=True):
            self._areas[int(areas[order[first]])].append(_Slice(self.count + first, size))
        self._batches.append(_Slice(self.count, order.size))
        self.count += order.size

    def sample(self, run: Run, sampler: Sampler) -> int:
        """Give every node its height. Returns how many got one."""
        tasks: list[list[_Slice]] = []
        size, degree = 0, None
        for area in sorted(self._areas):
            for part in self._areas[area]:
                if area // _PARTS_OF_A_DEGREE**2 != degree or size + part.size > _BATCH:
                    tasks.append([])
                    size, degree = 0, area // _PARTS_OF_A_DEGREE**2
                tasks[-1].append(part)
                size += part.size
        return sum(run.map("sample", self._sample, sampler, tasks))

    def batches(self, *, with_places: bool = True) -> Iterator[Nodes]:
        """In the order in which they were added."""
        for batch in self._batches:
            order, columns = self._read("order", [batch]), {}
            for name in ("longitudes", "latitudes", "heights"):
                columns[name] = np.empty(order.size)
                if with_places or name == "heights":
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

    def _write(self, name: str, values: NDArray[Any]) -> None:
        with self._files[name].open("ab") as file:
            file.write(values.astype(_TYPES[name], copy=False).data)

    def _read(self, name: str, parts: list[_Slice]) -> NDArray[Any]:
        width = np.dtype(_TYPES[name]).itemsize
        pieces = []
        with self._files[name].open("rb") as file:
            for start, size in parts:
                file.seek(start * width)
                pieces.append(file.read(size * width))
        return np.frombuffer(b"".join(pieces), _TYPES[name])


def _areas_of(longitudes: FloatArray, latitudes: FloatArray) -> NDArray[np.int32]:
    """Numbers in which the parts of one square degree follow each other."""
    (east, along), (north, up) = (
        np.divmod(np.nan_to_num((angles + shift) * _PARTS_OF_A_DEGREE).astype(np.int32), _PARTS_OF_A_DEGREE)
        for angles, shift in ((longitudes, 180), (latitudes, 90))
    )
    return ((north * 361 + east) * _PARTS_OF_A_DEGREE + up) * _PARTS_OF_A_DEGREE + along
