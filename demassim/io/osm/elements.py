"""What is taken from a map: its nodes, its roads and waterways, and the relations that order those."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from demassim.core.arrays import FloatArray, IntArray

# A way's flags. RIVER is a waterway whose direction is surely that of its flow.
HIGHWAY, RAILWAY, STRUCTURE, RAMP, WATERWAY, RIVER = (1 << bit for bit in range(6))
FERRY, CABLE = 1 << 6, 1 << 7
ROAD = HIGHWAY | RAILWAY
BOTH_WAYS, FORWARD, BACKWARD = range(3)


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

    `supports` are the nodes that carry cables: pylons and stations.
    """

    counts: IntArray
    ways: IntArray
    roles: IntArray
    streams: IntArray
    supports: IntArray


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
