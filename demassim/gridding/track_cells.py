"""Cells from a stratum of lines: what is interpolated, and how heights come back from it."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.geostat.error_mixture import ErrorMixture
from demassim.gridding.track_kriging import (
    DEPTH,
    DRY,
    GRADED,
    HEIGHT,
    MESH_RATIO,
    RISE,
    ROUGH,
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
from demassim.points.tracks import Layout, averaged

_WIDTHS = np.geomspace(0.02, 1.5, 30)  # of the soundings' greatest distance from the shore
_POWERS = (1.0, 1.5, 2.0, 3.0)
_FRINGE = 0.2  # of the lines' spacing: a bend whose radius is that spacing bulges by an eighth
_STRETCHES, _NEAR = 6, 32  # to a spacing; and so many of them reach the lines on both sides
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

    Land is the old model plus the lines' rise above it. Where the lines show that the model's relief is gone, or was
    never true, it is left out between them too, if `graded`. The error grows with the scatter nearby, beyond the
    `least_rough` variance in m². The model's `error` is seen along the lines. A looseness of 1 lies `held_at`
    metres from them.
    """

    profile: Profile = field(default_factory=Profile)
    deepens: float = 0.0
    graded: float = 0.0
    least_rough: float = 1.0
    error: ErrorMixture | None = None
    held_at: float = 1.0

    @staticmethod
    def of(height: FloatArray, under: Under) -> "Relief":
        wet = under.shore > 0
        return Relief(Profile.fitted(under.shore[wet], (under.model - height)[wet]))

    def values(self, places: FloatArray, height: FloatArray, under: Under, spacing: float) -> FloatArray:
        """A sounding says nothing of the land, nor a point on land of the depth."""
        rise, wet = height - under.model, under.shore > 0
        dry = ~wet & np.isfinite(rise)
        own = np.where(wet, -rise, 0), self.profile.at(under.shore), np.where(dry, rise, 0), height, dry
        local = np.zeros((height.size, 2))
        for kind in filter(np.any, (wet, dry, ~wet & ~dry)):
            local[kind] = _graded_and_rough(places[kind], height[kind], np.nan_to_num(under.model[kind]), spacing)
        return np.column_stack([*own, local])

    def heights(self, values: FloatArray, under: Under) -> FloatArray:
        usual, of_lines = self.profile.at(under.shore), np.maximum(values[:, USUAL_DEPTH], 0)
        # Nearer the shore than the soundings were, the bed rises to meet it.
        depth = values[:, DEPTH] * np.minimum((usual + 1e-6) / (of_lines + 1e-6), 1)
        depth += self.deepens * np.maximum(usual - of_lines, 0)
        # Beside water, the lines' own heights would drag the land down to the bed.
        graded = self._graded_share(values) * np.clip(10 * values[:, DRY] - 9, 0, 1)
        land = under.model + values[:, RISE]
        land = np.where(np.isnan(land), values[:, HEIGHT], land + graded * (values[:, HEIGHT] - land))
        return np.where(under.shore > 0, under.model - depth, land)

    def share_of_error(self, values: FloatArray, looseness: FloatArray) -> FloatArray:
        if self.error:
            # The model's fine error is whole a few cells from a line, as far as its relief is kept.
            apart = (1 - self.error.correlation(looseness * self.held_at)) / (
                1 - self.error.correlation(np.array([self.held_at])) + 1e-9
            )
            kept = np.clip(values[:, DRY], 0, 1) * (1 - self._graded_share(values))
            looseness = looseness + np.square(kept) * np.maximum(apart - looseness, 0)
        return looseness * (1 + np.maximum(values[:, ROUGH], 0) / self.least_rough)

    def _graded_share(self, values: FloatArray) -> FloatArray:
        return np.clip(self.graded * values[:, GRADED], 0, 1)


def _graded_and_rough(places: FloatArray, height: FloatArray, model: FloatArray, spacing: float) -> FloatArray:
    """Around each place, about a plane: the share of the model's relief that the lines lack, and the variance left."""
    means = averaged(places, np.c_[places, np.ones(height.size), model, height - model], spacing / _STRETCHES)
    tree = KDTree(means[:, :2])
    distance, near = tree.query(means[:, :2], [*range(1, min(_NEAR, len(means)) + 1)])
    weights = np.exp(-np.square(distance / spacing) / 2)
    rows = means[near] - means[:, None] * [1, 1, 0, 1, 1]
    sums = np.swapaxes(rows * weights[..., None], 1, 2) @ rows / weights.sum(axis=1)[:, None, None]
    planes = np.linalg.solve(sums[:, :3, :3] + 1e-6 * np.eye(3), sums[:, :3, 3:])
    (relief, both), (_, rise) = np.moveaxis(sums[:, 3:, 3:] - sums[:, 3:, :3] @ planes, 0, 2)
    graded = np.clip(-both / (relief + 1e-8), 0, 1)
    return np.c_[graded, rise + 2 * graded * both + graded**2 * relief][tree.query(places)[1]]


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
        wanted = np.flatnonzero(self._within_reach(places, (shore > 0) & site.shows_water, wide)[core])
        under = Under(old[core].ravel()[wanted], shore[core].ravel()[wanted] * self.soundings)
        values = self.relief.values(places, records["z"].astype(np.float64), self.under(places), self.spacing)
        found, looseness = self.interpolate(places, values, np.column_stack(site.centres(tile))[wanted])
        wet, void = under.shore > 0, np.isnan(under.model)
        # Soundings leave the land beside them alone.
        covered = wet | void | (found[:, DRY] > 0.5) | (not self.soundings)
        if self.on_map.error:
            covered &= ~void  # such lines lie too far apart to show relief that the model lacks
        height[wanted] = np.where(covered, self.relief.heights(found, under), np.nan)
        held_out = np.where(wet, self.bed, np.where(void, max(self.bed, self.land), self.land))
        variance[wanted] = held_out * self.relief.share_of_error(found, looseness)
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
