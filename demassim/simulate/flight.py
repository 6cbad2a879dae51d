"""A lidar flight over a surface, strip by strip, in chunks of bounded size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.io.survey.points import PointChunk
from demassim.simulate.earthworks import Surface
from demassim.simulate.geometry import Axis
from demassim.simulate.randomness import random_stream
from demassim.simulate.returns import UNCLASSIFIED, Returns, pulse_returns
from demassim.simulate.scenario import Scenario, Strip

PULSES_PER_CHUNK = 200_000
_TAKE_OFF_TIME = 400_000_000.0  # adjusted standard GPS time, in May 2024
_TURN_SECONDS = 120.0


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
