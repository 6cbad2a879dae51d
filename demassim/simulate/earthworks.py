"""What is cut into the ground or laid on it: roads, embankments, pits, heaps, subsidence, walls and a river."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.ndimage import correlate1d

from demassim.core.arrays import BoolArray, FloatArray
from demassim.simulate.geometry import Axis, Ground
from demassim.simulate.scenario import Bowl, Earthwork, Embankment, Heap, Pit, River, Road, Wall
from demassim.simulate.terrain import random_stream

_VERTICES_PER_WAVE = 48
_BANK_WIDTH, _PING_SPACING = 8.0, 1.0  # metres
_BOAT_REACH = 0.9  # of the way from the middle to the shore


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


def centreline(river: River) -> shapely.LineString:
    axis = Axis(river.start, river.end)
    along = np.linspace(0, axis.length, math.ceil(_VERTICES_PER_WAVE * axis.length / river.wavelength) + 1)
    left = river.swing * np.sin(2 * np.pi * along / river.wavelength)
    return shapely.LineString(np.column_stack(axis.locate(along, left)))


def with_water(surface: Surface, river: River) -> tuple[Surface, BoolArray]:
    """The surface with level water between sloping banks, and which cells are water."""
    ground = surface.ground
    inland = np.clip((_from_the_middle(ground, river) - river.width / 2) / _BANK_WIDTH, 0, 1)
    heights = river.level + (ground.heights - river.level) * inland * (2 - inland)
    return Surface(Ground(ground.layout, heights), surface.walls), inland == 0


def with_bed(surface: Surface, river: River) -> Surface:
    """A parabolic channel, at its full depth in the bends and at 60% of that between them."""
    ground = surface.ground
    along, _ = Axis(river.start, river.end).project(*ground.centres())
    deepest = river.depth * (0.8 - 0.2 * np.cos(4 * np.pi * along / river.wavelength))
    across = np.minimum(_from_the_middle(ground, river) / (river.width / 2), 1)
    return Surface(Ground(ground.layout, ground.heights - deepest * (1 - across**2)), surface.walls)


def sound(surface: Surface, river: River, seed: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """East, north and depth below the water, section by section."""
    line = centreline(river)
    stations = np.arange(river.section_spacing / 2, line.length, river.section_spacing)
    middle, ahead = (
        shapely.get_coordinates(shapely.line_interpolate_point(line, stations + step)) @ np.array([1, 1j])
        for step in (0, 0.1)
    )
    pings = math.floor(_BOAT_REACH * river.width / 2 / _PING_SPACING)
    left = 1j * (ahead - middle) / np.abs(ahead - middle)
    places = (middle[:, None] + left[:, None] * np.arange(-pings, pings + 1) * _PING_SPACING).ravel()
    depth = river.level - surface.sample(places.real, places.imag)
    depth += river.noise * random_stream(seed, "echo sounder").standard_normal(depth.size)
    on_grid = np.isfinite(depth)
    return places.real[on_grid], places.imag[on_grid], depth[on_grid]


def _from_the_middle(ground: Ground, river: River) -> FloatArray:
    """Metres from each cell to the centreline."""
    line, (east, north) = centreline(river), ground.centres()
    # Row by row, since a point object for every cell would fill the memory.
    return np.array([shapely.distance(line, shapely.points(east[0], row)) for row in north[:, 0]])
