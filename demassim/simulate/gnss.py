"""A survey on foot: sparse, accurate points on the ground itself."""

from collections.abc import Iterator

import numpy as np
import shapely

from demassim.core.arrays import FloatArray
from demassim.io.survey.points import PointChunk
from demassim.simulate.footprint import Footprint
from demassim.simulate.geometry import inside_outline
from demassim.simulate.randomness import random_stream
from demassim.simulate.returns import outside_holes
from demassim.simulate.scenario import GnssSurvey
from demassim.simulate.scene import Scene


def walk(scene: Scene, survey: GnssSurvey, number: int) -> Iterator[PointChunk]:
    """The survey's points, row by row and then round its edge. Each `number` has its own places and noise."""
    west, south = scene.scenario.grid.origin
    pacing, receiver = (random_stream(scene.seed, purpose, number) for purpose in ("pacing", "receiver"))
    for east, north in _stations(Footprint.of(survey, scene.scenario.grid), survey, pacing):
        z = scene.surface.sample(east, north) + survey.offset + survey.noise * receiver.standard_normal(east.size)
        reached = np.isfinite(z) & outside_holes(scene.scenario, east, north)
        yield PointChunk.of_ground(west + east[reached], south + north[reached], z[reached])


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
