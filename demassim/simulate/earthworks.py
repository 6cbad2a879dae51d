"""What people do to the ground: roads, embankments, pits, heaps, subsidence and walls."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from demassim.core.arrays import FloatArray
from demassim.simulate.geometry import Axis, Ground
from demassim.simulate.scenario import Bowl, Earthwork, Embankment, Heap, Pit, Road, Wall


@dataclass(frozen=True)
class Surface:
    """Gridded ground plus walls. The walls stay out of the grid, which would blur them over a cell."""

    ground: Ground
    walls: tuple[Wall, ...] = ()

    def with_earthworks(self, earthworks: Iterable[Earthwork]) -> "Surface":
        """A copy on which the earthworks are built, in their order."""
        ground = Ground(self.ground.layout, self.ground.heights.copy())
        walls = list(self.walls)
        for work in earthworks:
            match work:
                case Road():
                    _grade_road(ground, work)
                case Embankment():
                    crest = Axis(work.start, work.end)
                    _add_mound(ground, crest, work.width / 2 + work.side, work.side, work.height)
                case Pit():
                    floor = Axis(work.centre, work.stretch_to or work.centre)
                    _add_mound(ground, floor, work.radius, min(work.side, work.radius), -work.depth)
                case Heap():
                    _add_mound(ground, Axis(work.centre, work.centre), work.radius, work.radius, work.height)
                case Bowl():
                    _sink_bowl(ground, work)
                case Wall():
                    walls.append(work)
        return Surface(ground, tuple(walls))

    def at_centres(self) -> FloatArray:
        """The height of every cell."""
        return self._plus_walls(self.ground.heights, *self.ground.centres())

    def sample(self, east: FloatArray, north: FloatArray) -> FloatArray:
        """Heights anywhere; NaN beyond the grid."""
        return self._plus_walls(self.ground.sample(east, north), east, north)

    def _plus_walls(self, heights: FloatArray, east: FloatArray, north: FloatArray) -> FloatArray:
        for wall in self.walls:
            axis = Axis(wall.start, wall.end)
            along, left = axis.project(east, north)
            raised = left > 0
            if wall.width is not None:
                raised &= (left <= wall.width) & (along >= 0) & (along <= axis.length)
            heights = heights + wall.height * raised
        return heights


def _add_mound(ground: Ground, axis: Axis, reach: float, side: float, height: float) -> None:
    """Add `height` around the axis, tapering to nothing over the last `side` metres before `reach`."""
    heights, east, north = ground.near(axis, reach)
    heights += height * np.clip((reach - axis.distance(east, north)) / side, 0, 1)


def _sink_bowl(ground: Ground, bowl: Bowl) -> None:
    centre = Axis(bowl.centre, bowl.centre)
    heights, east, north = ground.near(centre, bowl.radius)
    heights -= bowl.depth * (1 + np.cos(np.pi * np.minimum(centre.distance(east, north) / bowl.radius, 1))) / 2


def _grade_road(ground: Ground, road: Road) -> None:
    """Knudsen (2011), section 3.2: average across the road, smooth along it, and copy the result back."""
    axis = Axis(road.start, road.end)
    stations, profile = _mean_profile(ground, axis, road.width)
    if not stations.size:
        return
    sigma = road.smoothing / ground.layout.cell
    taps = max(round(5 * sigma), 1)
    weights = np.exp(-0.5 * ((np.arange(taps) - (taps - 1) / 2) / sigma) ** 2)
    graded = correlate1d(profile, weights / weights.sum(), mode="nearest")

    heights, east, north = ground.near(axis, road.width / 2 + road.side)
    outside = axis.distance(east, north) - road.width / 2
    share = np.clip(1 - outside / road.side, 0, 1) if road.side else outside < 0
    heights += share * (np.interp(axis.project(east, north)[0], stations, graded) - heights)


def _mean_profile(ground: Ground, axis: Axis, width: float) -> tuple[FloatArray, FloatArray]:
    """Stations one cell apart along the part of the axis on the grid, and the mean height across each."""
    cell = ground.layout.cell
    stations = (np.arange(max(round(axis.length / cell), 1)) + 0.5) * cell
    lanes = max(round(width / cell), 1)
    left = (np.arange(lanes) - (lanes - 1) / 2) * cell
    heights = ground.sample(*axis.locate(stations[:, None], left[None, :]))
    on_grid = np.isfinite(heights).any(axis=1)
    return stations[on_grid], np.nanmean(heights[on_grid], axis=1)
