"""A lidar flight over a surface, in chunks of bounded size, and what comes back from each pulse."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.io.point_files import PointChunk
from demassim.simulate.earthworks import Surface
from demassim.simulate.geometry import Axis, inside_outline
from demassim.simulate.scenario import Blunders, Scenario, Strip
from demassim.simulate.terrain import random_stream

UNCLASSIFIED, GROUND, LOW_VEGETATION = 1, 2, 3
_VEGETATION_CLASS_LIMITS = (0.5, 2.0)  # metres above ground, between classes 3, 4 and 5
PULSES_PER_CHUNK = 200_000
_TAKE_OFF_TIME = 400_000_000.0  # adjusted standard GPS time, in May 2024
_TURN_SECONDS = 120.0


@dataclass(frozen=True)
class Returns:
    """Echoes in the order of their arrival. `pulse` is the index of the pulse behind each."""

    pulse: IntArray
    height: FloatArray
    classes: NDArray[np.uint8]
    is_last: BoolArray


def pulse_returns(
    scenario: Scenario, east: FloatArray, north: FloatArray, ground: FloatArray, random: np.random.Generator
) -> Returns:
    """The echoes of pulses that would measure the heights `ground` if nothing were in their way."""
    foliage, hits_ground = _foliage(scenario, east, north, random)
    echoes = np.isfinite(ground) & outside_holes(scenario, east, north)
    hits_ground &= echoes

    # Two slots for each pulse, foliage before ground; the filled ones are the echoes.
    slots = np.flatnonzero(np.column_stack([(foliage > 0) & echoes, hits_ground]))
    pulse, is_ground = slots >> 1, (slots & 1).astype(bool)
    height, classes = ground[pulse], np.full(pulse.size, GROUND, np.uint8)
    above = foliage[pulse[~is_ground]]
    height[~is_ground] += above
    classes[~is_ground] = LOW_VEGETATION + np.digitize(above, _VEGETATION_CLASS_LIMITS)
    _add_blunders(height, is_ground, scenario.blunders, random)
    return Returns(pulse, height, classes, is_last=is_ground | ~hits_ground[pulse])


def outside_holes(scenario: Scenario, east: FloatArray, north: FloatArray) -> BoolArray:
    """Which positions lie in no gap and no lake."""
    outside = np.ones(east.size, bool)
    for hole in (*scenario.gaps, *scenario.lakes):
        outside[inside_outline(hole, east, north)] = False
    return outside


def _foliage(
    scenario: Scenario, east: FloatArray, north: FloatArray, random: np.random.Generator
) -> tuple[FloatArray, BoolArray]:
    """How far above ground each pulse meets foliage (zero in the open), and whether it gets through."""
    foliage, gets_through = np.zeros(east.size), np.ones(east.size, bool)
    for stand in scenario.vegetation:
        inside = inside_outline(stand, east, north)
        share = random.uniform(0.01, 1, inside.size)
        in_crown = random.random(inside.size) < 0.8  # the rest meet trunks and undergrowth
        foliage[inside] = stand.height * np.where(in_crown, 1 - 0.4 * share, share**1.5)
        gets_through[inside] &= random.random(inside.size) < stand.penetration
    return foliage, gets_through


def _add_blunders(height: FloatArray, is_ground: BoolArray, blunders: Blunders, random: np.random.Generator) -> None:
    if blunders.share:
        wrong = np.flatnonzero(is_ground & (random.random(height.size) < blunders.share))
        sign = random.choice([-1, 1], wrong.size)
        height[wrong] += sign * blunders.size * random.uniform(0.5, 1, wrong.size)


@dataclass(frozen=True)
class FlightLine:
    """A strip as flown: its settings, with the defaults filled in and the random walk drawn."""

    strip: Strip
    source: int
    start_time: float
    walk: FloatArray

    @property
    def axis(self) -> Axis:
        return Axis(self.strip.start, self.strip.end)

    @property
    def pulse_count(self) -> int:
        return round(self.strip.density * self.strip.width * self.axis.length)

    @property
    def chunk_count(self) -> int:
        return math.ceil(self.pulse_count / PULSES_PER_CHUNK)

    def height_error(self, along: FloatArray) -> FloatArray:
        """Offset plus drift on the centre line, `along` metres from the start."""
        drift = self.strip.drift
        error = self.strip.offset + drift.ramp / self.axis.length * along
        if drift.wave:
            error = error + drift.wave * np.sin(2 * np.pi / drift.wavelength * along)
        if drift.walk:
            error = error + np.interp(along, np.arange(self.walk.size) * drift.walk_step, self.walk)
        return error


def plan_flight(scenario: Scenario, seed: int) -> tuple[FlightLine, ...]:
    """The scenario's strips, numbered from 1 and flown one after another unless they say otherwise."""
    lines = []
    clock = _TAKE_OFF_TIME
    for number, strip in enumerate(scenario.strips, start=1):
        length = math.dist(strip.start, strip.end)
        step_count = math.ceil(length / strip.drift.walk_step)
        steps = random_stream(seed, "walk", number).normal(0, strip.drift.walk, step_count)
        walk = np.concatenate([[0.0], np.cumsum(np.abs(steps))])
        start_time = clock if strip.start_time is None else strip.start_time
        lines.append(FlightLine(strip, number if strip.source is None else strip.source, start_time, walk))
        clock = start_time + length / strip.speed + _TURN_SECONDS
    return tuple(lines)


def fly(scenario: Scenario, surface: Surface, seed: int) -> Iterator[PointChunk]:
    """The survey's points in flight order. Pulses that fall beyond the grid are lost."""
    for number, line in enumerate(plan_flight(scenario, seed), start=1):
        scanner, targets = random_stream(seed, "scanner", number), random_stream(seed, "targets", number)
        for along, left in _scan(line, scanner):
            east, north = line.axis.locate(along, left)
            error = line.height_error(along) + line.strip.tilt * left
            error += line.strip.noise * scanner.standard_normal(along.size)
            returns = pulse_returns(scenario, east, north, surface.sample(east, north) + error, targets)
            if returns.pulse.size:
                yield _record(scenario, line, returns, east, north, along)


def _scan(line: FlightLine, random: np.random.Generator) -> Iterator[tuple[FloatArray, FloatArray]]:
    """(along, left) of uniformly scattered pulses, one stretch of the strip at a time."""
    for first in range(0, line.pulse_count, PULSES_PER_CHUNK):
        count = min(PULSES_PER_CHUNK, line.pulse_count - first)
        along = (first + count * np.sort(random.random(count))) * (line.axis.length / line.pulse_count)
        yield along, (random.random(count) - 0.5) * line.strip.width


def _record(
    scenario: Scenario,
    line: FlightLine,
    returns: Returns,
    east: FloatArray,
    north: FloatArray,
    along: FloatArray,
) -> PointChunk:
    """The returns as the contractor delivers them."""
    pulse, count = returns.pulse, returns.pulse.size
    origin, shift = scenario.grid.origin, line.strip.shift
    return PointChunk(
        x=east[pulse] + (origin[0] + shift[0]),
        y=north[pulse] + (origin[1] + shift[1]),
        z=returns.height,
        classification=returns.classes if scenario.classified else np.full(count, UNCLASSIFIED, np.uint8),
        withheld=np.zeros(count, bool),
        synthetic=np.zeros(count, bool),
        last_return=returns.is_last,
        source=np.full(count, line.source, np.uint16),
        time=line.start_time + along[pulse] / line.strip.speed if scenario.gps_time else np.zeros(count),
        noise=None,
    )
