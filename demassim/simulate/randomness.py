"""Seeded random numbers and correlated random fields."""

import math
import zlib

import numpy as np
from scipy import sparse

from demassim.core.arrays import FloatArray
from demassim.simulate.scenario import GridLayout

_KERNEL_REACH = 4  # sigmas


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
