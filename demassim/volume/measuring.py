"""The volume in one polygon, and its sigma."""

import math
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import shapely
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.core.run import map_on, stop_if_abandoned
from demassim.geostat.faces import area_of, part_above
from demassim.heights.lattice import Lattice, box_of, shares_in, window_around
from demassim.heights.surfaces import TILE, Cells, Gridded, Level, OnFaces, WithSigma
from demassim.surface.smoothing import erode
from demassim.volume import errors
from demassim.volume.rims import LEAST_RIM, Rim

_PIXELS = 320
Base = Gridded | Literal["rim", "plane"]
SURROUNDINGS = 1024  # cells, at most
_LEAST_SURROUNDINGS = 32
# A floor's mean error is at least the first times the unevenness of its rim, and at most the second times that near it.
_LEAST_OF_RIM, _MOST_OF_RIM = 0.3, 2.0
LEVEL_SIGMA = 0.02  # m: by which a whole RTK survey may be off, which no design can show
_HAIR = 1e-9  # m: so that ground just at the tolerance meets it
_WORST_USUAL = 0.3  # m, for cells of 1 m: above a level, more than this is taken for relief. It grows with their root.


class Picture:
    """Each pixel is a square of `cells` by `cells`.

    `values` are means, and NaN beside a void. The rest are sums: of the measured area in m², and of that times the
    stated sigma.
    """

    def __init__(self, window: Window) -> None:
        self.cells = cells = math.ceil(max(math.sqrt(window.height * window.width), max(window.shape) / 4) / _PIXELS)
        top, left = window.row // cells, window.column // cells
        shape = -(-window.end_row // cells) - top, -(-window.end_column // cells) - left
        self.window = Window(top * cells, left * cells, shape[0] * cells, shape[1] * cells)
        self._sums = np.zeros((4, *shape))
        self._totals, self._counts, self.areas, self.stated = self._sums

    def values(self, least_share: float = 1.0) -> FloatArray:
        return np.where(self._counts >= least_share * self.cells**2, self._totals / np.maximum(self._counts, 1), np.nan)

    def centres(self) -> tuple[FloatArray, FloatArray]:
        rows, columns = (np.indices(self.areas.shape) + 0.5) * self.cells
        return columns + self.window.column, rows + self.window.row

    def add(self, tile: Window, values: FloatArray, areas: FloatArray, sigmas: FloatArray) -> None:
        rows = (np.arange(tile.row, tile.end_row) - self.window.row) // self.cells
        columns = (np.arange(tile.column, tile.end_column) - self.window.column) // self.cells
        _add_to_pixels(values, areas, sigmas, rows, columns, self._sums)

    def placed(self, places: FloatArray, amounts: FloatArray) -> FloatArray:
        """Amounts at positions in cells, each shared between the four pixels around it."""
        result = np.zeros(self.areas.shape)
        position = (places[:, ::-1] - [self.window.row, self.window.column]) / self.cells - 0.5
        first = np.floor(position).astype(np.int64)
        for step in np.ndindex(2, 2):
            share = (1 - np.abs(first + step - position)).prod(axis=1)
            np.add.at(result, tuple(np.clip(first + step, 0, np.subtract(result.shape, 1)).T), amounts * share)
        return result


@bare_kernel
def _add_to_pixels(
    values: FloatArray, areas: FloatArray, sigmas: FloatArray, rows: IntArray, columns: IntArray, sums: FloatArray
) -> None:
    """`rows` and `columns` are the pixels' for each of the cells'."""
    for row in range(rows.size):
        total = count = area = stated = 0.0
        for column in range(columns.size):
            if not math.isnan(values[row, column]):
                total, count = total + values[row, column], count + 1
            area, stated = area + areas[row, column], stated + areas[row, column] * sigmas[row, column]
            if column + 1 == columns.size or columns[column + 1] != columns[column]:
                for layer, amount in enumerate((total, count, area, stated)):
                    sums[layer, rows[row], columns[column]] += amount
                total = count = area = stated = 0.0


@dataclass(frozen=True)
class Setting:
    """`zones` is a tree of all polygons, in cells. With `whole`, there is one, and it stands for all the overlap.

    A `tolerance` in metres makes the base a design. That has no errors, and fill is what lacks to reach it.
    """

    lattice: Lattice
    surface: Gridded
    base: Base
    zones: Any
    whole: bool = False
    spacing: float = 1.0  # in cells, between the surface's points
    tolerance: float | None = None
    readers: int = 1  # threads that read ahead for each polygon

    @property
    def sign(self) -> int:
        """Of fill, as a height above the base."""
        return 1 if self.tolerance is None else -1

    @property
    def both_err(self) -> bool:
        return self.other is not None and self.tolerance is None

    @property
    def other(self) -> Gridded | None:
        """The base, if it is a surface too."""
        return None if isinstance(self.base, Level | str) else self.base

    @property
    def window(self) -> Window:
        return self.surface.window.intersection((self.other or self.surface).window)


@dataclass
class Measure:
    """In m² and m³. `shore` is the count of the cells beside voids, and the sum of their depths of fill.

    `usual_difference` is that of unchanged ground, and `rim_known` the share of the rim that has heights.
    `within` is the area that meets a design. `flanks` has a `_flank` for the voids, and one for the surface's own
    bridged gaps, which cover `bridged_top`.
    """

    area: float = 0.0
    measured: float = 0.0
    bridged: float = 0.0
    bridged_top: float = 0.0
    cut: float = 0.0
    fill: float = 0.0
    within: float = 0.0
    doubt: float = 0.0
    shore: FloatArray = field(default_factory=lambda: np.zeros(2))
    flanks: FloatArray = field(default_factory=lambda: np.zeros((2, 2)))
    variance: float = 0.0
    shared_sigma: float = 0.0
    sigma_from: Literal["surroundings", "zone", "stated"] = "zone"
    usual_difference: float = 0.0
    rim_known: float = 1.0
    pairs: list[FloatArray] = field(default_factory=list)
    rim: Rim | None = None


def measure(setting: Setting, polygon: Any) -> Measure:
    lattice, own = setting.lattice, window_around(polygon)
    found = Measure(area=polygon.area * lattice.cell_area(own))
    if own.intersection(setting.window).is_empty:
        return found
    cell = math.sqrt(lattice.cell_area(own))
    margin = int(np.clip(2.5 * math.sqrt(polygon.area), _LEAST_SURROUNDINGS, SURROUNDINGS))
    window = own.grown(margin).intersection(setting.window)
    if isinstance(setting.base, str):
        rim = Rim(polygon, setting.surface, setting.spacing, cell, setting.base == "plane")
        found.rim_known = rim.known
        if rim.known < LEAST_RIM:
            return found
        found.rim = rim
    picture, found.area = Picture(window), shapely.difference(polygon, box_of(window)).area * lattice.cell_area(own)
    tiles = [tile for tile in window.tiles(TILE) if shapely.dwithin(polygon, box_of(tile), margin)]
    read = map_on(setting.readers, partial(_read, setting), tiles)
    for tile, (top, bottom) in zip(tiles, read, strict=True):
        stop_if_abandoned()
        _add_tile(setting, polygon, tile, top, bottom, picture, found)
    if setting.whole:
        found.area = found.measured
    if found.measured:
        _add_sigma(setting, picture, found, cell * picture.cells)
        _make_exact(setting, polygon, found, lattice.cell_area(own))
        found.variance += _unseen(setting, polygon, picture, found, cell) ** 2
    return found


def _unseen(setting: Setting, polygon: Any, picture: Picture, found: Measure, cell: float) -> float:
    """The volume that voids and bridged gaps may hide: the depth at their edges, and the slope there carried on."""
    void = max(found.area - found.measured, 0.0)
    if setting.other or setting.whole:
        # Two surfaces are compared where both reach, so only the holes in that are lacking.
        holes = ndimage.binary_fill_holes(picture.areas > 0) & (picture.areas == 0)
        columns, rows = (each[holes] for each in picture.centres())
        void = float(shapely.contains_xy(copy(polygon), columns, rows).sum()) * (cell * picture.cells) ** 2
    count, depths = found.shore
    volume = void * abs(depths) / max(count, 1)
    for area, (edge, steps) in zip((void, found.bridged_top), found.flanks, strict=True):
        if edge:
            # A cone on a round gap, whose radius in cells follows from its area and its edge.
            volume += area * (2 * area / cell**2 / edge) * (steps / edge) / 3
    return volume


def _flank(gap: BoolArray, steps: FloatArray, counted: BoolArray) -> tuple[int, float]:
    """The count of the cells round a gap, and the sum of their `steps`. Those next to it have no slope of their own."""
    next_to = ndimage.binary_dilation(gap)
    ring = ndimage.binary_dilation(next_to) & ~next_to & counted & np.isfinite(steps)
    return int(ring.sum()), float(steps[ring].sum())


def _make_exact(setting: Setting, polygon: Any, found: Measure, cell_area: float) -> None:
    """Between given faces, or those and a level, the volume is a sum of prisms. The cells still give its sigma."""
    top, base = (each.heights if isinstance(each, WithSigma) else each for each in (setting.surface, setting.base))
    if not isinstance(top, OnFaces) or not isinstance(base, OnFaces | Level):
        return
    faces = top.faces.corners if setting.whole else top.faces.within(polygon)
    totals, limit = np.zeros(4), (setting.tolerance or 0.0) + _HAIR
    for rising in base.faces.under(faces) if isinstance(base, OnFaces) else [faces - [0, 0, base.height]]:
        stop_if_abandoned()
        both = rising, rising * [1, 1, -1]
        area, beyond = area_of(rising), sum(part_above(each, limit)[0] for each in both)
        totals += area, *(part_above(each, 0)[1] for each in both[:: setting.sign]), area - beyond
    found.measured, found.fill, found.cut, found.within = (totals * cell_area).tolist()
    found.area = found.measured if setting.whole else polygon.area * cell_area


def _read(setting: Setting, tile: Window) -> tuple[Cells, Cells]:
    wide = tile.grown(1)
    top = setting.surface.read(wide)
    if setting.other is None or np.isnan(top.height).all():
        return top, Cells(np.zeros(wide.shape))
    return top, setting.other.read(wide)


def _add_tile(
    setting: Setting, polygon: Any, tile: Window, top: Cells, bottom: Cells, picture: Picture, found: Measure
) -> None:
    wide = tile.grown(1)
    core = tile.within(wide)
    shares = np.ones(wide.shape) if setting.whole else shares_in(polygon, wide)
    areas = np.zeros(wide.shape)
    np.multiply(shares[core], setting.lattice.areas(wide)[core], out=areas[core])
    found.area += float(areas.sum())
    if np.isnan(top.height).all():
        return
    if setting.tolerance is not None:
        bottom = Cells(bottom.height, bridged=bottom.bridged)
    heights = values = top.height - bottom.height
    # Data that were clipped to the same outline lack the cells that it only grazes.
    if (grazed := np.isnan(values) & (shares < 1)).any():
        heights = np.where(grazed, _mean_around(values), values)
    void = np.isnan(heights)
    areas[void] = 0
    above = heights - (setting.base.height if isinstance(setting.base, Level) else 0.0)
    if found.rim and areas.any():
        rows, columns = own = np.nonzero(areas)
        above[own] -= found.rim.floor_at(columns + wide.column + 0.5, rows + wide.row + 0.5, areas[own])
    above *= setting.sign

    measured, within, cut, fill = _totals(above, areas, (setting.tolerance or 0.0) + _HAIR)
    found.measured += measured
    found.within += within
    found.cut += cut
    found.fill += fill
    found.bridged += _integral(top.bridged | bottom.bridged, areas)
    found.bridged_top += _integral(top.bridged, areas)
    found.doubt += _integral(top.doubt - bottom.doubt, areas)
    gaps = void & (inside := shares > 0), inside & top.bridged
    if any(gap.any() for gap in gaps):
        beside_void = ndimage.binary_dilation(gaps[0]) & (areas > 0)
        found.shore += beside_void.sum(), above[beside_void].sum()
        steps = np.hypot(*np.gradient(heights))
        found.flanks += [_flank(gap, steps, areas > 0) for gap in gaps]
    if setting.other:
        pairs = np.array([top.height[::5, ::5].ravel(), bottom.height[::5, ::5].ravel()])
        found.pairs = [*found.pairs[-8:], pairs[:, np.isfinite(pairs).all(axis=0)]]
    if setting.both_err and (copied := values == 0)[:, 1:][copied[:, :-1]].any():
        # Where one surface is a copy of the other, as beyond an update, nothing shows of their errors.
        values = np.where(erode(copied), np.nan, values)
    sigma = np.broadcast_to(np.sqrt(np.nan_to_num(top.variance + bottom.variance)), wide.shape)
    picture.add(tile, values[core], areas[core], sigma[core])


@bare_kernel
def _totals(above: FloatArray, areas: FloatArray, tolerance: float) -> tuple[float, float, float, float]:
    """The area, the part of it that is within the tolerance, and the cut and the fill."""
    whole = within = cut = fill = 0.0
    for row in range(len(areas)):
        for column in range(areas.shape[1]):
            height, area = above[row, column], areas[row, column]
            if area:
                whole, within = whole + area, within + area * (abs(height) <= tolerance)
                cut, fill = cut + area * max(-height, 0.0), fill + area * max(height, 0.0)
    return whole, within, cut, fill


def _integral(values: Any, areas: FloatArray) -> float:
    return float((areas * values).sum()) if np.any(values) else 0.0


def _mean_around(values: FloatArray) -> FloatArray:
    sums, counts = (
        ndimage.uniform_filter(each, 3, mode="constant") for each in (np.nan_to_num(values), np.isfinite(values) * 1.0)
    )
    return np.where(counts > 0.05, sums / np.maximum(counts, 0.05), np.nan)


def _add_sigma(setting: Setting, picture: Picture, found: Measure, pixel: float) -> None:
    size, cells = math.sqrt(found.measured) / pixel, picture.cells
    values, weights, stated = picture.values(0.5 if setting.other else 1), picture.areas, picture.stated
    around = np.where(_in_zones(setting, picture), np.nan, values)
    is_seen = errors.is_enough(np.isfinite(around))
    if setting.both_err:
        mixture, found.usual_difference = (
            errors.from_differences(around, size) if is_seen else errors.from_changed_ground(values, pixel)
        )
    elif setting.tolerance is not None:
        # The ground around may differ from a design as it likes, so it shows no error.
        mixture, is_seen = errors.from_changed_ground(values, pixel)[0], False
    elif found.rim:
        mixture = errors.from_relief(around, size) if is_seen else errors.from_rim(found.rim.misfits, size, cells)
        rim = picture.placed(found.rim.places, found.rim.weights)
        weights, stated = weights - rim, stated - rim * stated.sum() / weights.sum()
    else:
        mixture = errors.from_relief(around if is_seen else values, size)
        mixture = mixture.at_most(0 if stated.any() else _WORST_USUAL**2 * pixel / cells)
    found.sigma_from = "surroundings" if is_seen else "zone"
    own, shared = mixture.of_sum(weights)
    if found.rim:
        # The rim tells whether the floor is like the ground further off, which may be banks and hillsides.
        rim_off, near_off = (each * found.measured for each in (found.rim.unevenness, found.rim.unevenness_around))
        own = float(np.clip(own, (_LEAST_OF_RIM * rim_off) ** 2, (_MOST_OF_RIM * max(rim_off, near_off)) ** 2))
        own += float(np.abs(found.rim.weights) @ found.rim.departures.doubt) ** 2
        # Its heights are those of single cells, and not the means of pixels.
        own += (errors.per_cell(mixture, cells) - mixture.variance) * float(np.square(found.rim.weights).sum())
    if setting.tolerance is not None and not isinstance(setting.surface, WithSigma):
        shared += (LEVEL_SIGMA * found.measured) ** 2
    if stated.any():
        shape = errors.usual_mixture(pixel, cells) if errors.is_negligible(mixture) or not is_seen else mixture
        by_statement = np.array(shape.of_sum(stated)) / errors.per_cell(shape, cells)
        if by_statement.sum() > own + shared:
            (own, shared), found.sigma_from = by_statement, "stated"
    # The doubt holds the points' noise as well, so it is not added to it.
    found.variance, found.shared_sigma = max(own, found.doubt**2 - shared), math.sqrt(shared)


def _in_zones(setting: Setting, picture: Picture) -> Any:
    covered, (columns, rows) = picture.areas > 0, picture.centres()
    for polygon in setting.zones.geometries.take(setting.zones.query(box_of(picture.window))):
        # This builds an index inside the polygon, and two threads that do so at once corrupt the heap.
        covered |= shapely.contains_xy(copy(polygon), columns, rows)
    return ndimage.binary_dilation(covered)
