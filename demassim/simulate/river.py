"""A winding river: level water in the old model, a bed in the truth, and cross-sections from a boat."""

import math

import numpy as np
import shapely

from demassim.core.arrays import BoolArray, FloatArray
from demassim.simulate.earthworks import Surface
from demassim.simulate.geometry import Axis, Ground
from demassim.simulate.randomness import random_stream
from demassim.simulate.shapes import River

_VERTICES_PER_WAVE = 48
_BANK_WIDTH, _PING_SPACING = 8.0, 1.0  # metres
_BOAT_REACH = 0.9  # of the way from the middle to the shore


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
