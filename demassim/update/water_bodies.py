"""Cells that are water: those in the polygons of `--water`, and what becomes of them. They are never fused."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import connected_groups
from demassim.core.grid import Window
from demassim.io.vector.water_polygons import WaterPolygon
from demassim.points.site import Site
from demassim.points.store import Records

_CLEARLY_ABOVE = 0.3  # m, and two sigmas: more than waves, weed or the model's error explain


@dataclass(frozen=True)
class WaterBodies:
    """`polygons` are in lattice cells, the largest first. `levels` and `sigmas` are metres; NaN leaves one alone."""

    polygons: list[WaterPolygon]
    bounds: FloatArray
    levels: FloatArray
    sigmas: FloatArray

    @classmethod
    def on(cls, site: Site, window: Window, polygons: list[WaterPolygon]) -> "WaterBodies":
        """Those of the polygons that reach into a window, with no levels yet."""
        outlines = shapely.transform(
            np.array([each.outline for each in polygons], object),
            lambda xy: np.column_stack(site.lattice.to_cells(*xy.T)),
        )
        inside = shapely.intersects(outlines, shapely.box(window.column, window.row, window.end_column, window.end_row))
        placed = [replace(polygons[number], outline=outlines[number]) for number in np.flatnonzero(inside)]
        placed = sorted(_joined(placed), key=lambda each: -each.outline.area)
        unknown = np.full(len(placed), np.nan)
        return cls(placed, np.reshape([each.outline.bounds for each in placed], (-1, 4)), unknown, unknown)

    @property
    def windows(self) -> list[Window]:
        corners = np.floor(self.bounds).astype(int).tolist()
        return [Window(top, left, bottom - top + 1, right - left + 1) for left, top, right, bottom in corners]

    def numbers(self, window: Window) -> IntArray:
        """The body that holds each cell's centre, or -1. Where two overlap, it is the smaller."""
        low, high = self.bounds[:, :2], self.bounds[:, 2:]
        near = ((high >= (window.column, window.row)) & (low <= (window.end_column, window.end_row))).all(axis=1)
        numbers = np.full(window.shape, -1, np.int32)
        if near.any():
            shapes = [(self.polygons[number].outline, number) for number in np.flatnonzero(near).tolist()]
            features.rasterize(shapes, out=numbers, transform=Affine.translation(window.column, window.row))
        return numbers

    def read(self, window: Window) -> tuple[FloatArray, FloatArray]:
        """The level of each cell and its sigma; NaN on land."""
        numbers = self.numbers(window)
        return np.append(self.levels, np.nan)[numbers], np.append(self.sigmas, np.nan)[numbers]


def overlapping(polygons: list[WaterPolygon]) -> list[tuple[int, int]]:
    """The pairs that share more than a cell. Less is a slip of the pen, as along a weir."""
    outlines = np.array([each.outline for each in polygons], object)
    first, second = shapely.STRtree(outlines).query(outlines, predicate="intersects")
    first, second = first[first < second], second[first < second]
    shared = shapely.area(shapely.intersection(outlines[first], outlines[second])) > 1
    return list(zip(first[shared].tolist(), second[shared].tolist(), strict=True))


def _joined(polygons: list[WaterPolygon]) -> list[WaterPolygon]:
    """Polygons that overlap are one water, unless they state heights."""
    plain = [each for each in polygons if not each.heights.any()]
    groups: dict[int, list[WaterPolygon]] = {}
    if plain:
        for polygon, number in zip(plain, connected_groups(len(plain), overlapping(plain)).tolist(), strict=True):
            groups.setdefault(number, []).append(polygon)
    joined = [replace(own[0], outline=shapely.union_all([each.outline for each in own])) for own in groups.values()]
    return joined + [each for each in polygons if each.heights.any()]


class WaterCounts(NamedTuple):
    """Cells. Those that were `stranded` stood clear of the water that the survey saw there, and were lowered to it."""

    kept: int = 0
    filled: int = 0
    levelled: int = 0
    stranded: int = 0


class WaterCells(NamedTuple):
    """`seen` are `WET` records from the survey. `level` and `sigma` are those of polygons, and NaN outside them."""

    seen: Records
    level: FloatArray
    sigma: FloatArray

    @property
    def wet(self) -> BoolArray:
        return np.isfinite(self.seen["level"]) | np.isfinite(self.level)

    def part(self, core: tuple[slice, slice]) -> "WaterCells":
        return WaterCells._make(field[core] for field in self)

    def settle(self, height: FloatArray, sigma: FloatArray, shared: FloatArray, survey_is_older: bool) -> WaterCounts:
        """Change a tile's results in place. In wet cells they still are the old model's."""
        levelled = np.isfinite(self.level)
        seen = np.isfinite(self.seen["level"]) & ~levelled
        filled, excess = seen & np.isnan(height), height - self.seen["level"]
        # Below the water an old height may be the bed. Above it, it is out of date.
        stranded = seen & (excess > _CLEARLY_ABOVE + 2 * np.sqrt(self.seen["variance"])) & (not survey_is_older)
        own, taken = self.seen[filled | stranded], filled | stranded
        height[taken], sigma[taken], shared[taken] = own["level"], np.sqrt(own["variance"]), np.sqrt(own["shared"])
        height[levelled] = self.level[levelled]
        sigma[levelled] = shared[levelled] = self.sigma[levelled]
        return WaterCounts._make(int(each.sum()) for each in (seen & ~taken, filled, levelled, stranded))
