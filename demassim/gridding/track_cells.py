"""Cells from a stratum of lines: what is interpolated, and how heights come back from it."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.gridding.track_kriging import (
    DEPTH,
    DRY,
    HEIGHT,
    MESH_RATIO,
    RISE,
    USUAL_DEPTH,
    Frame,
    Interpolated,
    Reach,
    Rivers,
    on_the_map,
)
from demassim.gridding.water import SHORE_MARGIN, shore_distance, water_at
from demassim.points.site import Site
from demassim.points.store import Records, Spill
from demassim.points.tracks import Layout

_WIDTHS = np.geomspace(0.02, 1.5, 30)  # of the soundings' greatest distance from the shore
_POWERS = (1.0, 1.5, 2.0, 3.0)
_FRINGE = 0.2  # of the lines' spacing: a bend whose radius is that spacing bulges by an eighth
_SHORE_CELLS = 64  # further out, the shore says nothing of the depth


class Under(NamedTuple):
    """The old model at some places, and their distance from the shore, which is zero unless they lie on water."""

    model: FloatArray
    shore: FloatArray


class Profile(NamedTuple):
    """The usual bed: it reaches `depth` at `width` from the shore, straight at a `power` of 1 and hollow above it."""

    depth: float = 0.0
    width: float = 1.0
    power: float = 1.0

    @staticmethod
    def fitted(shore: FloatArray, depth: FloatArray) -> "Profile":
        def scaled(width: float, power: float) -> Profile:
            shape = Profile(1.0, width, power).at(shore)
            return Profile(max(float(shape @ depth / (shape @ shape)), 0.0), width, power)

        if shore.size == 0:
            return Profile()
        shapes = itertools.product((shore.max() * _WIDTHS).tolist(), _POWERS)
        return min(itertools.starmap(scaled, shapes), key=lambda each: np.square(each.at(shore) - depth).sum())

    def at(self, shore: FloatArray) -> FloatArray:
        return self.depth * (1 - np.maximum(1 - shore / self.width, 0) ** self.power)


@dataclass(frozen=True)
class Relief:
    """Further from the shore than the soundings were, the bed `deepens` by a share of what its `profile` suggests.

    Land is the old model plus the lines' rise above it, which `fades` with the looseness. With `fades` None, it is
    the lines' own heights.
    """

    profile: Profile = field(default_factory=Profile)
    deepens: float = 0.0
    fades: float | None = 0.0

    @staticmethod
    def of(height: FloatArray, under: Under) -> "Relief":
        wet = under.shore > 0
        return Relief(Profile.fitted(under.shore[wet], (under.model - height)[wet]))

    def values(self, height: FloatArray, under: Under) -> FloatArray:
        """A sounding says nothing of the land, nor a point on land of the depth."""
        rise, wet = height - under.model, under.shore > 0
        dry = ~wet & np.isfinite(rise)
        return np.c_[np.where(wet, -rise, 0), self.profile.at(under.shore), np.where(dry, rise, 0), height, dry]

    def heights(self, values: FloatArray, looseness: FloatArray, under: Under) -> FloatArray:
        usual, of_lines = self.profile.at(under.shore), np.maximum(values[:, USUAL_DEPTH], 0)
        # Nearer the shore than the soundings were, the bed rises to meet it.
        depth = values[:, DEPTH] * np.minimum((usual + 1e-6) / (of_lines + 1e-6), 1)
        depth += self.deepens * np.maximum(usual - of_lines, 0)
        land = values[:, HEIGHT]
        if self.fades is not None:
            land = np.where(
                np.isnan(under.model), land, under.model + values[:, RISE] * np.exp(-self.fades * looseness)
            )
        return np.where(under.shore > 0, under.model - depth, land)

    def share_of_error(self, looseness: FloatArray, under: Under) -> FloatArray:
        """Of that at the held-out lines. Where the rise has faded, the error is the old model's, and grows no more."""
        if not self.fades:
            return looseness
        faded = np.expm1(-2 * self.fades * looseness) / np.expm1(-2 * self.fades)
        return np.where((under.shore > 0) | np.isnan(under.model), looseness, faded)


@dataclass(frozen=True)
class Lines:
    """How a stratum of lines is interpolated. Only `soundings` know water from land.

    The variances in m² are those of held-out lines on the `bed` and on `land`.
    """

    site: Site
    stratum: int
    soundings: bool
    spacing: float
    reach: Reach
    relief: Relief
    on_map: Frame
    rivers: Rivers | None = None
    along: Frame | None = None
    bed: float = 0.0
    land: float = 0.0

    @staticmethod
    def unfitted(site: Site, stratum: int, soundings: bool, layout: Layout) -> "Lines":
        reach = Reach(layout.gap, _FRINGE * layout.spacing)
        return Lines(site, stratum, soundings, layout.spacing, reach, Relief(), Frame(1.0, layout.spacing / 2))

    @property
    def shore_reach(self) -> float:
        return min(self.reach.gap / 2, _SHORE_CELLS * self.site.cell_size)

    def read(self, spill: Spill, windows: list[Window]) -> Records:
        buckets = sorted({bucket for window in windows for bucket in spill.buckets_in(window)})
        parts = (records[records["stratum"] == self.stratum] for records in map(spill.read, ([b] for b in buckets)))
        return np.concatenate([np.empty(0, spill.dtype), *parts], dtype=spill.dtype)

    def under(self, places: FloatArray) -> Under:
        model, shore = water_at(self.site, places[:, 0], places[:, 1], self.shore_reach)
        return Under(model, shore * self.soundings)

    def estimate(self, spill: Spill, tile: Window) -> tuple[Records, FloatArray, FloatArray]:
        """The observations that were used, and each cell's height and variance: NaN where it is not covered."""
        site, (height, variance) = self.site, np.full((2, tile.height * tile.width), np.nan)
        halo = tile.grown(site.cells_in((MESH_RATIO + 1 if self.along else 3) * self.reach.gap))
        records = self.read(spill, [halo])
        places = np.c_[records["x"], records["y"]]
        wide = tile.grown(site.cells_in(self.reach.gap) + SHORE_MARGIN)
        if records.size < 3 or not site.within(wide, *places.T).any():
            return records, height, variance

        old, core = site.heights(wide), tile.within(wide)
        shore = shore_distance(old, site.cell, self.shore_reach)
        wanted = np.flatnonzero(self._within_reach(places, shore > 0, wide)[core])
        under = Under(old[core].ravel()[wanted], shore[core].ravel()[wanted] * self.soundings)
        values = self.relief.values(records["z"].astype(np.float64), self.under(places))
        found, looseness = self.interpolate(places, values, np.column_stack(site.centres(tile))[wanted])
        wet, void = under.shore > 0, np.isnan(under.model)
        # Soundings leave the land beside them alone.
        covered = wet | void | (found[:, DRY] > 0.5) | (not self.soundings)
        height[wanted] = np.where(covered, self.relief.heights(found, looseness, under), np.nan)
        held_out = np.where(wet, self.bed, np.where(void, max(self.bed, self.land), self.land))
        variance[wanted] = held_out * self.relief.share_of_error(looseness, under)
        return records, height, variance

    def _within_reach(self, places: FloatArray, water: BoolArray, window: Window) -> BoolArray:
        """The cells near a point, but for water on which none lies: the next pond has a bed of its own."""
        inside = self.site.within(window, *places.T)
        column, row = (axis.astype(np.intp) for axis in self.site.cells_within(window, *places[inside].T))
        holds = np.zeros(window.shape, bool)
        holds[np.minimum(row, window.height - 1), np.minimum(column, window.width - 1)] = True
        bodies = ndimage.label(water, np.ones((3, 3)))[0]
        near = ndimage.maximum_filter(holds, 2 * self.site.cells_in(self.reach.gap / 2 + self.reach.fringe) + 1)
        return near & (~water | np.isin(bodies, bodies[holds]))

    def interpolate(self, places: FloatArray, values: FloatArray, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Rows of values, and the looseness in units of the held-out lines'."""

        def rows(found: Interpolated, frame: Frame) -> FloatArray:
            return np.c_[found.mixed(frame.kriged), found.looseness / frame.unit]

        # The fringe is for the bends that straight sides cut off. Land has no such shape to follow.
        reach = self.reach if self.soundings else self.reach._replace(fringe=self.site.cell_size)
        result = rows(on_the_map(places, values, targets, self.on_map, reach), self.on_map)
        if self.rivers and self.along and len(targets):
            found, weight = self.rivers.interpolate(places, values, targets, self.along, reach)
            along = rows(found, self.along)
            both = result + weight[:, None] * (along - result)
            result = np.where(np.isnan(along), result, np.where(np.isnan(result), along, both))
        return result[:, :-1], result[:, -1]
