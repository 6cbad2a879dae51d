"""Drone photogrammetry: the top surface, misplaced and warped as one piece."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.io.survey.points import PointChunk
from demassim.simulate.footprint import Footprint
from demassim.simulate.randomness import random_stream
from demassim.simulate.returns import UNCLASSIFIED, Returns, pulse_returns
from demassim.simulate.scenario import DroneFlight
from demassim.simulate.scene import Scene


def drone_grid(scene: Scene, flight: DroneFlight, number: int) -> Iterator[tuple[Window, FloatArray]]:
    """Bands of the grid of the flight's footprint, with NaN where it saw nothing."""
    for window, _, _, seen in _photograph(scene, flight, number, jitter=0):
        heights = np.full(window.shape, np.nan)
        heights.flat[seen.pulse] = seen.height
        yield window, heights


def drone_cloud(scene: Scene, flight: DroneFlight, number: int) -> Iterator[PointChunk]:
    """The flight's points, with single returns, and with no source id or time."""
    west, south = scene.scenario.grid.origin
    for _, east, north, seen in _photograph(scene, flight, number, jitter=0.5):
        points = PointChunk.of_ground(west + east[seen.pulse], south + north[seen.pulse], seen.height)
        classes = seen.classes if scene.scenario.classified else np.full_like(seen.classes, UNCLASSIFIED)
        yield replace(points, classification=classes, time=np.zeros(len(points)))


def _photograph(
    scene: Scene, flight: DroneFlight, number: int, jitter: float
) -> Iterator[tuple[Window, FloatArray, FloatArray, Returns]]:
    """Positions as they are delivered, and what is seen at each."""
    footprint = Footprint.of(flight, scene.scenario.grid)
    camera, targets = (random_stream(scene.seed, purpose, number) for purpose in ("camera", "drone targets"))
    for window, east, north in footprint.bands(jitter, camera):
        place = east + 1j * north - footprint.middle
        true = footprint.middle + (place - complex(*flight.shift)) / cmath.rect(flight.scale, math.radians(flight.turn))
        error = flight.offset + flight.tilt[0] * place.real + flight.tilt[1] * place.imag
        error += flight.dome * (1 - (np.abs(place) / footprint.half_diagonal) ** 2)
        error += flight.noise * camera.standard_normal(east.size)
        ground = np.where(footprint.contains(east, north), scene.surface.sample(true.real, true.imag) + error, np.nan)
        yield window, east, north, _topmost(pulse_returns(scene.scenario, true.real, true.imag, ground, targets))


def _topmost(returns: Returns) -> Returns:
    first = np.diff(returns.pulse, prepend=-1) > 0
    return Returns(returns.pulse[first], returns.height[first], returns.classes[first], np.ones(first.sum(), bool))
