"""Surveys that cover an area: drone photogrammetry of the top surface, and GNSS on foot."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Grid, Window
from demassim.io.point_files import PointChunk
from demassim.simulate.flight import UNCLASSIFIED, Returns, outside_holes, pulse_returns
from demassim.simulate.geometry import inside_outline
from demassim.simulate.scenario import DroneFlight, GnssSurvey, GridLayout, Position
from demassim.simulate.scene import Scene
from demassim.simulate.terrain import random_stream

_CELLS_PER_BAND = 200_000


@dataclass(frozen=True)
class Footprint:
    """`box` is the west, south, east and north of the outline, cut to the scene's grid."""

    outline: shapely.Polygon
    box: tuple[float, float, float, float]
    spacing: float
    origin: Position

    @classmethod
    def of(cls, survey: DroneFlight | GnssSurvey, layout: GridLayout) -> "Footprint":
        extent = layout.columns * layout.cell, layout.rows * layout.cell
        outline = shapely.Polygon(survey.outline) if survey.outline else shapely.box(0, 0, *extent)
        shapely.prepare(outline)
        west, south, east, north = np.clip(outline.bounds, 0, extent * 2).tolist()
        return cls(outline, (west, south, east, north), survey.spacing, layout.origin)

    @property
    def middle(self) -> complex:
        """East and north, as the real and the imaginary part."""
        west, south, east, north = self.box
        return complex(west + east, south + north) / 2

    @property
    def half_diagonal(self) -> float:
        return math.dist(self.box[:2], self.box[2:]) / 2 or self.spacing

    @property
    def grid(self) -> Grid:
        """The lattice in map coordinates. It covers the box, and is centred on it."""
        rows, columns = self._shape
        west = self.origin[0] + self.middle.real - columns * self.spacing / 2
        north = self.origin[1] + self.middle.imag + rows * self.spacing / 2
        return Grid(Affine(self.spacing, 0, west, 0, -self.spacing, north), rows, columns)

    def bands(self, jitter: float, random: np.random.Generator) -> Iterator[tuple[Window, FloatArray, FloatArray]]:
        """Some rows at a time, with an east and a north for each cell, up to `jitter` spacings from its centre."""
        rows, columns = self._shape
        step = math.ceil(_CELLS_PER_BAND / columns)
        for first in range(0, rows, step):
            last = min(first + step, rows)
            cells = np.mgrid[first:last, :columns].reshape(2, -1) + 0.5
            row, column = cells + random.uniform(-jitter, jitter, cells.shape)
            east = self.middle.real + (column - columns / 2) * self.spacing
            north = self.middle.imag - (row - rows / 2) * self.spacing
            yield Window(first, 0, last - first, columns), east, north

    def contains(self, east: FloatArray, north: FloatArray) -> BoolArray:
        return shapely.contains_xy(self.outline, east, north)

    @property
    def _shape(self) -> tuple[int, int]:
        west, south, east, north = self.box
        rows, columns = (max(math.ceil(round(side / self.spacing, 6)), 1) for side in (north - south, east - west))
        return rows, columns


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


def walk(scene: Scene, survey: GnssSurvey, number: int) -> Iterator[PointChunk]:
    """The survey's points, row by row and then round its edge. Each `number` has its own places and noise."""
    west, south = scene.scenario.grid.origin
    pacing, receiver = (random_stream(scene.seed, purpose, number) for purpose in ("pacing", "receiver"))
    for east, north in _stations(Footprint.of(survey, scene.scenario.grid), survey, pacing):
        z = scene.surface.sample(east, north) + survey.offset + survey.noise * receiver.standard_normal(east.size)
        reached = np.isfinite(z) & outside_holes(scene.scenario, east, north)
        yield PointChunk.of_ground(west + east[reached], south + north[reached], z[reached])


def passes(scene: Scene) -> Iterator[PointChunk]:
    """The points of each beam of the scenario's altimetry tracks."""
    (west, south), laser = scene.scenario.grid.origin, random_stream(scene.seed, "laser")
    for track in scene.scenario.tracks:
        start, step = complex(*track.start), complex(*track.end) - complex(*track.start)
        for beam in sorted({-track.pair / 2, track.pair / 2}):
            place = start + (np.arange(0, abs(step), track.spacing) + 1j * beam) * step / abs(step)
            z = scene.surface.sample(place.real, place.imag) + track.noise * laser.standard_normal(place.size)
            seen = np.isfinite(z) & outside_holes(scene.scenario, place.real, place.imag)
            yield PointChunk.of_ground(west + place.real[seen], south + place.imag[seen], z[seen])


def checkpoints_with_cover(scene: Scene, survey: GnssSurvey) -> Iterator[tuple[PointChunk, list[str]]]:
    """Points that share no noise with the scene's other surveys, each of them "open" or "forest"."""
    west, south = scene.scenario.grid.origin
    for points in walk(scene, survey, len(scene.scenario.gnss) + 1):
        wooded = np.zeros(len(points), bool)
        for stand in scene.scenario.vegetation:
            wooded[inside_outline(stand, points.x - west, points.y - south)] = True
        yield points, np.where(wooded, "forest", "open").tolist()


def _stations(
    footprint: Footprint, survey: GnssSurvey, random: np.random.Generator
) -> Iterator[tuple[FloatArray, FloatArray]]:
    for _, east, north in footprint.bands(survey.jitter, random):
        inside = footprint.contains(east, north)
        yield east[inside], north[inside]
    if survey.edge:
        east, north = shapely.get_coordinates(footprint.outline.exterior.segmentize(survey.spacing))[:-1].T
        yield east, north
