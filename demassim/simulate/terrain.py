"""Seeded random fields, and the natural-looking ground made of them: hills, bumps, field boundaries and lakes."""

import math
import zlib

import numpy as np
from scipy import sparse

from demassim.core.arrays import FloatArray
from demassim.simulate.geometry import Axis, Ground, beyond_outline, outline_reach
from demassim.simulate.scenario import Disc, GridLayout, Scenario, Terrain

_KERNEL_REACH = 4  # sigmas
# (correlation length over the hill size, amplitude) of the hills' finer octaves.
_HILL_OCTAVES = ((1 / 2, 0.35), (1 / 4, 0.13), (1 / 8, 0.035))
_VALLEY_DEPTH = 0.6
_BUMP_LENGTHS = (16.0, 8.0, 4.0, 2.0, 1.0)  # metres
_DITCH_DEPTH, _BANK_HEIGHT, _BOUNDARY_SIGMA = 0.7, 0.6, 1.6  # metres


def random_stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """A generator of its own for each purpose, so that one setting never reshuffles the rest of a scene."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), number])


def gaussian_field(layout: GridLayout, half_length: float, random: np.random.Generator) -> FloatArray:
    """A field of unit variance whose correlation at d metres is 2 ** -(d / half_length)²."""
    kernel_sigma = half_length / layout.cell / (2 * math.sqrt(math.log(2)))
    if kernel_sigma < 0.25:  # neighbouring cells would correlate by under 2%
        return random.standard_normal((layout.rows, layout.columns))
    # Noise on a lattice as coarse as the kernel: long waves cost no padding, and nothing wraps around.
    down, across = _smoother(layout.rows, kernel_sigma), _smoother(layout.columns, kernel_sigma)
    noise = random.standard_normal((across.shape[1], down.shape[1]))
    return down @ np.ascontiguousarray((across @ noise).T)


def _smoother(cells: int, kernel_sigma: float) -> sparse.csr_array:
    """Gaussian weights from lattice nodes, `kernel_sigma` cells apart, to cells. Rows have unit norm."""
    position = np.arange(cells)[:, None] / kernel_sigma + _KERNEL_REACH
    nodes = np.rint(position).astype(np.int64) + np.arange(-_KERNEL_REACH, _KERNEL_REACH + 1)
    weights = np.exp(-0.5 * (nodes - position) ** 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return sparse.csr_array((weights.ravel(), nodes.ravel(), np.arange(cells + 1) * nodes.shape[1]))


def natural_ground(scenario: Scenario, seed: int) -> Ground:
    """The site before anything was built on it."""
    layout, terrain = scenario.grid, scenario.terrain
    ground = Ground(layout, np.full((layout.rows, layout.columns), float(terrain.base)))
    if terrain.relief:
        ground.heights[:] += _hills(layout, terrain, random_stream(seed, "hills"))
    if terrain.roughness:
        ground.heights[:] += terrain.roughness * _bumps(layout, random_stream(seed, "bumps"))
    _add_boundaries(ground, terrain.ditches_per_km2, -_DITCH_DEPTH, random_stream(seed, "ditches"))
    _add_boundaries(ground, terrain.banks_per_km2, _BANK_HEIGHT, random_stream(seed, "banks"))
    for lake in scenario.lakes:
        _flood(ground, lake)
    return ground


def _hills(layout: GridLayout, terrain: Terrain, random: np.random.Generator) -> FloatArray:
    """Heights from zero to the relief."""
    hills = gaussian_field(layout, terrain.hill_size, random)
    # Folding a field at zero turns its zero contours into winding valleys.
    hills += _VALLEY_DEPTH * np.hypot(gaussian_field(layout, 0.8 * terrain.hill_size, random), 0.15)
    for share, amplitude in _HILL_OCTAVES:
        hills += amplitude * gaussian_field(layout, share * terrain.hill_size, random)
    hills -= hills.min()
    return hills * (terrain.relief / (hills.max() or 1))


def _bumps(layout: GridLayout, random: np.random.Generator) -> FloatArray:
    """Small relief of unit variance, equally steep at every scale, in rougher and smoother patches."""
    bumps = np.zeros((layout.rows, layout.columns))
    for length in _BUMP_LENGTHS:
        bumps += length / math.hypot(*_BUMP_LENGTHS) * gaussian_field(layout, length, random)
    patchiness = 0.35
    return bumps * np.exp(patchiness * gaussian_field(layout, 60, random) - patchiness**2)


def _add_boundaries(ground: Ground, per_km2: float, height: float, random: np.random.Generator) -> None:
    """Straight ditches or banks in two directions, as between fields."""
    extent = np.array([ground.layout.columns, ground.layout.rows]) * ground.layout.cell
    for _ in range(round(per_km2 * extent.prod() / 1e6)):
        east, north = random.random(2) * extent
        bearing = 0.3 + random.integers(2) * math.pi / 2 + random.normal(0, 0.05)
        half_length = random.uniform(40, 130)
        x, y = half_length * math.cos(bearing), half_length * math.sin(bearing)
        axis = Axis((east - x, north - y), (east + x, north + y))
        heights, *centres = ground.near(axis, 4 * _BOUNDARY_SIGMA)
        profile = np.exp(-0.5 * (axis.distance(*centres) / _BOUNDARY_SIGMA) ** 2)
        heights += random.uniform(0.6, 1.2) * height * profile


def _flood(ground: Ground, lake: Disc) -> None:
    """Level the lake at its lowest ground, and ease the land down to it over one radius."""
    shore = lake.radius
    heights, east, north = ground.near(Axis(lake.centre, lake.centre), outline_reach(lake) + shore)
    inland = np.clip(beyond_outline(lake, east, north) / shore, 0, 1)
    if (inland == 0).any():
        level = heights[inland == 0].min()
        heights[:] = level + (heights - level) * inland * (2 - inland)
