"""What each kind of way is like: how steep it is, and how far its builders left the ground."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.roads.settings import DrapeSettings


class WayKind(NamedTuple):
    """`mean_slope` and `error_scale` are the drape's. `osm` smooths over `reach` metres on each side."""

    mean_slope: float
    error_scale: float
    reach: float
    values: str  # of the tags highway and railway


_PAPER = DrapeSettings()
_GRADED = (
    "motorway motorway_link trunk trunk_link primary primary_link secondary secondary_link tertiary tertiary_link "
    "unclassified residential living_street service pedestrian busway cycleway road "
    "rail light_rail narrow_gauge subway tram"
)
KINDS = (
    # The paper and the thesis were made for these.
    WayKind(float(_PAPER.mean_slope), _PAPER.error_scale, 30, _GRADED),
    # A grade of 10% is usual, and at most a blade has taken off the bumps.
    WayKind(6, 0.03, 0, "track"),
    # These lie on the ground, and are as steep as people care to walk. Only a sigma lets them move.
    WayKind(10, 0, 0, "path footway bridleway"),
    # A stair rises 1 in 2.
    WayKind(27, 0, 0, "steps via_ferrata"),
    # As steep as a hillside, but graded.
    WayKind(20, _PAPER.error_scale, 30, "funicular"),
)
UNKNOWN = -1
_NUMBERS = {value: number for number, kind in enumerate(KINDS) for value in kind.values.split()}


def kinds_named(values: Iterable[object]) -> IntArray:
    """For each value of a tag or field, its place in KINDS, or UNKNOWN."""
    return np.array([_NUMBERS.get(str(value).strip().lower(), UNKNOWN) for value in values], np.int64)


def usual(name: str, way_kinds: IntArray) -> FloatArray:
    """A field of WayKind for each way. One of unknown kind is taken for a graded road."""
    return np.array([getattr(kind, name) for kind in KINDS], float)[np.maximum(way_kinds, 0)]
