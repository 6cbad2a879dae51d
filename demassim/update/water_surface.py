"""The cells that a survey saw only as a water surface. The ground must not be bridged over them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from skimage import measure

from demassim.assimilate.warps import Corrections
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.robust import MAD_TO_SIGMA
from demassim.geostat.mesh import locate, triangulate
from demassim.gridding.estimates import WET
from demassim.io.clouds.classes import WATER, class_table
from demassim.points.site import Site
from demassim.points.store import Bucket, Records, Spill, unpack
from demassim.points.strata import Strata
from demassim.surface.smoothing import dilate
from demassim.update.intake.surveys import Intake

LEAST_LEVEL_SIGMA = 0.02  # m: ripples, and returns from just under the surface
_GAP_SPACINGS = 2.0  # random points leave hardly any empty circle of a larger radius
_SAME_HEIGHT = 0.1  # m: ground within this of the water is neither a bank nor a bed
_NEIGHBOURS = 8


class WaterPoints(NamedTuple):
    """Corrected as the ground points were. Those of class 9 are `opaque`: their laser does not reach the bed."""

    x: FloatArray
    y: FloatArray
    z: FloatArray
    opaque: BoolArray

    def take(self, which: BoolArray | IntArray) -> "WaterPoints":
        return WaterPoints._make(field[which] for field in self)


@dataclass(frozen=True)
class WaterSurface:
    """The points of `classes` keep the ground from being bridged. The spill also holds those that are used as data.

    `spacing` and `max_gap` are in metres for each stratum, and `saw_water` says whether its files hold any.
    """

    site: Site
    spill: Spill
    classes: tuple[int, ...]
    corrections: Corrections
    level_variance: float
    spacing: FloatArray
    max_gap: FloatArray
    saw_water: BoolArray

    @classmethod
    def of(
        cls, intake: Intake, strata: Strata, corrections: Corrections, level_variance: float, max_gap: FloatArray
    ) -> "WaterSurface":
        saw_water = np.isin(np.arange(strata.spacing.size), strata.of_file[intake.have_water])
        return cls(
            intake.site,
            intake.water,
            intake.water_classes,
            corrections,
            level_variance,
            strata.spacing,
            max_gap,
            saw_water,
        )

    @property
    def reach(self) -> float:
        """How far in metres a water point bears on a cell."""
        return float(self.max_gap[self.saw_water].max(initial=0))

    def points_in(self, window: Window, classes: tuple[int, ...]) -> WaterPoints:
        """At most one for each half-cell, so that memory follows the window and not the survey's density."""
        buckets = self.spill.buckets_in(window.grown(self.site.cells_in(self.corrections.moves.reach)))
        parts = [self._thinned(bucket, classes) for bucket in buckets]
        none = WaterPoints(np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))
        points = WaterPoints._make(map(np.concatenate, zip(none, *parts, strict=True)))
        return points.take(self.site.within(window, points.x, points.y))

    def _thinned(self, bucket: Bucket, classes: tuple[int, ...]) -> WaterPoints:
        records = self.spill.read([bucket])
        records = records[class_table(classes)[records["classification"]]]
        half_cells = np.floor(2 * records["row"]) * 2 * self.spill.bucket_cells + np.floor(2 * records["column"])
        order = np.lexsort((records["z"], half_cells))
        _, first, counts = np.unique(half_cells[order], return_index=True, return_counts=True)
        # The median; of two, the upper and the lower by turns.
        records = records[order[first + (counts - np.arange(counts.size) % 2) // 2]]
        points = self.corrections.applied(unpack(records, self.spill, bucket, self.site))
        # Points on a lattice would have no one triangulation that all tiles agree on.
        nudge = 1e-6 * self.site.cell_size * np.sin(np.outer([12.9898, 78.233], points.x * 3.7 + points.y**2))
        x, y = points.x + nudge[0], points.y + nudge[1]
        return WaterPoints(x, y, points.z, records["classification"] == WATER)


def find_water(surface: WaterSurface, observations: Spill, tile: Window, estimate: FloatArray) -> Records | None:
    """The `WET` cells of a tile, given the heights that were kriged from the ground. None if no water is near.

    A void that may or may not be water has no level, but a `doubt`: the variance to add to its kriged height.
    """
    site, reach = surface.site, surface.site.cells_in(surface.reach)
    # Water goes on for half the reach, a triangle spans it, and a corner's spacing looks half of it further.
    wide, halo = tile.grown(reach // 2), tile.grown(2 * reach + 1)
    water = surface.points_in(halo, surface.classes)
    if water.x.size == 0:
        return None
    buckets = observations.buckets_in(halo.grown(site.cells_in(surface.corrections.moves.reach)))
    ground = observations.read(buckets)
    ground = ground[site.within(halo, ground["x"], ground["y"])]
    # Where the laser saw dry ground too, a water point hides nothing.
    beside = _nearest(ground["x"], ground["y"], water.x, water.y, 1, site.cell_size / 2)[1][:, 0]
    water = water.take(np.append(ground["z"], -np.inf)[beside] < water.z - _SAME_HEIGHT)
    if water.x.size == 0:
        return None
    shore = _Shore(surface, water, ground)

    in_gap, afloat = (each.reshape(wide.shape) for each in shore.gaps(wide))
    # Calm water returns few pulses, so the water may go on through a gap in which none was seen.
    joined = afloat & in_gap
    for _ in range(reach // 2):
        joined = dilate(joined) & in_gap
    core, pools = tile.within(wide), measure.label(in_gap, connectivity=1)
    column, row = (np.floor(axis).astype(np.intp) for axis in site.cells_within(wide, water.x, water.y))
    of_points = np.pad(pools, 1)[np.clip(row + 1, 0, wide.height + 1), np.clip(column + 1, 0, wide.width + 1)]
    near = np.flatnonzero((afloat | joined)[core])
    in_gap, afloat = in_gap[core].ravel()[near], afloat[core].ravel()[near]
    x, y = (axis[near] for axis in site.centres(tile))
    old, kriged = site.heights(tile).ravel()[near], estimate.ravel()[near]

    seen = shore.seen_from(x, y, pools[core].ravel()[near], of_points)
    above, below = kriged > seen.level + _SAME_HEIGHT, kriged < seen.level - _SAME_HEIGHT
    on_point = _cells_holding(site, tile, shore.ground["x"], shore.ground["y"]).ravel()[near]
    nearer = seen.to_water < seen.to_ground
    open_water = in_gap & afloat & (~on_point | nearer & ~seen.is_bed)
    # Between close ground points, a few water points on the ground's own level are puddles or mistakes.
    ditch = ~in_gap & nearer & (above | seen.is_pool & ~seen.is_bed & ~on_point)
    unseen = in_gap & ~afloat & ~on_point
    wet = open_water | ditch | unseen & (np.abs(old - seen.level) < np.abs(old - kriged))
    wet &= np.isfinite(seen.level) & ~(below & seen.is_sounded)

    cells = np.full((tile.height * tile.width, WET.itemsize), 255, np.uint8).view(WET)[:, 0]
    for name, values in (("level", seen.level), ("variance", seen.variance), ("shared", seen.shared)):
        cells[name][near[wet]] = values[wet]
    doubtful = unseen & np.isnan(old) & above
    cells["doubt"][near[doubtful]] = np.square((kriged - seen.level)[doubtful] / 2)
    return cells.reshape(tile.shape)


class _Seen(NamedTuple):
    """The water around some cells.

    A cell `is_bed` if its nearest ground point is under water, and `is_sounded` if one of another survey nearby is.
    """

    level: FloatArray
    variance: FloatArray
    shared: FloatArray
    to_water: FloatArray
    to_ground: FloatArray
    is_bed: BoolArray
    is_pool: BoolArray
    is_sounded: BoolArray


class _Shore:
    """The water points and the ground observations around a tile."""

    def __init__(self, surface: WaterSurface, water: WaterPoints, ground: Records) -> None:
        self.surface, self.water, self.ground, self.reach = surface, water, ground, surface.reach
        nearest = _nearest(water.x, water.y, ground["x"], ground["y"], 1, self.reach / 4)[1][:, 0]
        self.submerged = ground["z"] < np.append(water.z, -np.inf)[nearest] - _SAME_HEIGHT

    def gaps(self, window: Window) -> tuple[BoolArray, BoolArray]:
        """The cells that lie in a gap in the ground, and those that have a water point for a natural neighbour."""
        site, water, ground = self.surface.site, self.water, self.ground
        x, y = site.centres(window)
        widths = np.minimum(2 * _GAP_SPACINGS * self._spacings(), self.reach)
        corners, diameters = _triangles_at(ground["x"].copy(), ground["y"].copy(), x, y, self.reach)
        in_gap = diameters > np.append(widths, 0)[corners].max(axis=1)
        corners = _triangles_at(np.r_[ground["x"], water.x], np.r_[ground["y"], water.y], x, y, self.reach)[0]
        return in_gap, (corners >= ground.size).any(axis=1) | _cells_holding(site, window, water.x, water.y).ravel()

    def _spacings(self) -> FloatArray:
        """A bed thins out with depth, so its points are judged by their own spacing, and not by the land's."""
        spacings = np.maximum(self.surface.spacing, self.surface.site.cell_size / 2)[self.ground["stratum"]]
        x, y = self.ground["x"][self.submerged], self.ground["y"][self.submerged]
        own = _nearest(x, y, x, y, _NEIGHBOURS + 1, self.reach / 4)[0][:, -1] * math.sqrt(math.pi / _NEIGHBOURS)
        spacings[self.submerged] = np.maximum(spacings[self.submerged], np.where(np.isfinite(own), own, 0))
        return spacings

    def seen_from(self, x: FloatArray, y: FloatArray, pools: IntArray, of_points: IntArray) -> _Seen:
        """Cells and water points lie in numbered gaps of the ground, or in none (0). Each has a level of its own."""
        water, ground, surface, within = self.water, self.ground, self.surface, 1.5 * self.reach
        distances, near = _nearest(water.x, water.y, x, y, _NEIGHBOURS, within)
        others = np.append(of_points, 0)[near]
        is_own = (others == pools[:, None]) & (others > 0)
        is_own |= ~is_own.any(axis=1, keepdims=True) & (others * pools[:, None] == 0)
        heights = np.where(is_own, np.append(water.z, np.nan)[near], np.nan)
        level = _medians(heights)
        scatter = np.maximum(MAD_TO_SIGMA * _medians(np.abs(heights - level[:, None])), LEAST_LEVEL_SIGMA)
        to_banks, banks = _nearest(ground["x"], ground["y"], x, y, 1, within)
        to_ground, bank = to_banks[:, 0], banks[:, 0]
        is_bed = np.append(self.submerged, False)[bank]
        # Between the last water point and the first ground point, the cell may be either.
        to_water = distances[:, 0]
        dry_share = 1 / (1 + np.minimum(to_ground, 1e9) / (to_water + 1e-9))
        rise = np.fmax(np.append(ground["z"], np.nan)[bank] - level, 0)
        shared = np.full(x.size, surface.level_variance)
        variance = np.square(scatter) + np.square(dry_share * rise) + shared

        spacing = surface.site.merged_spacing(float(surface.spacing[surface.saw_water].min()))
        is_pool = np.append(water.opaque, False)[near[:, 0]] & (distances[:, -1] < _NEIGHBOURS * spacing)
        soundings = ground[self.submerged & ~surface.saw_water[ground["stratum"]]]
        to_sounding = _nearest(soundings["x"], soundings["y"], x, y, 1, within)[0][:, 0]
        return _Seen(level, variance, shared, to_water, to_ground, is_bed, is_pool, np.isfinite(to_sounding))


def _nearest(
    x: FloatArray, y: FloatArray, from_x: FloatArray, from_y: FloatArray, count: int, reach: float
) -> tuple[FloatArray, IntArray]:
    """Rows of distances and numbers. Beyond `reach` they are infinite, and one past the last."""
    from scipy.spatial import KDTree  # a dry survey needs none of it

    tree = KDTree(np.c_[x, y], balanced_tree=False)
    return tree.query(np.c_[from_x, from_y], list(range(1, count + 1)), distance_upper_bound=reach)


def _triangles_at(
    x: FloatArray, y: FloatArray, at_x: FloatArray, at_y: FloatArray, widest: float
) -> tuple[IntArray, FloatArray]:
    """The corners of the triangle at each position and its circumcircle's diameter: -1 and infinite if too wide."""
    corners, diameters = np.full((at_x.size, 3), -1, np.int32), np.full(at_x.size, np.inf)
    if x.size >= 3:
        mesh = triangulate(x, y, widest)
        triangles = locate(mesh, at_x, at_y)
        inside = triangles >= 0
        corners[inside] = mesh.corners[triangles[inside]]
        a, b, c = (x[corners[inside]] + 1j * y[corners[inside]]).T
        diameters[inside] = np.abs((a - b) * (b - c) * (c - a)) / (np.abs(((b - a) * (c - a).conj()).imag) + 1e-30)
    return corners, diameters


def _cells_holding(site: Site, window: Window, x: FloatArray, y: FloatArray) -> BoolArray:
    column, row = np.floor(x / site.cell[0]) - window.column, np.floor(y / site.cell[1]) - window.row
    inside = (column >= 0) & (column < window.width) & (row >= 0) & (row < window.height)
    held = np.zeros(window.shape, bool)
    held[row[inside].astype(np.intp), column[inside].astype(np.intp)] = True
    return held


def _medians(rows: FloatArray) -> FloatArray:
    """As `nanmedian` along rows, but quiet about empty ones."""
    ordered, counts, each = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1), np.arange(len(rows))
    return (ordered[each, (counts - 1) // 2] + ordered[each, counts // 2]) / 2
