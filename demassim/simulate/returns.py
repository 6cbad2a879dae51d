"""What comes back from each pulse: ground, foliage, a blunder or nothing."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.simulate.geometry import inside_outline
from demassim.simulate.scenario import Blunders, Scenario

UNCLASSIFIED, GROUND, LOW_VEGETATION = 1, 2, 3
_VEGETATION_CLASS_LIMITS = (0.5, 2.0)  # metres above ground, between classes 3, 4 and 5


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
