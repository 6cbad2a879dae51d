"""Where a DEM misleads about the ground under a way: beside the sea, and under a track that wanders."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import components
from demassim.io.raster.dem_stack import DemStack
from demassim.io.reference.ground_scale import ground_lengths
from demassim.roads.lines import Lines
from demassim.roads.structures import between_anchors
from demassim.surface.bilinear import sample_bilinear

# Low land is noisy about zero, and leaving out its low cells would raise it.
_SEA_BED_METRES = -2.0
# A receiver's error lasts for some tens of metres of a walk.
_WANDER_METRES = 25.0
# Errors that neighbours share do not average out, and the mean course has taken up a part of them.
_SIGMA_PER_WANDER = 3.0


def ashore(
    dems: DemStack, x: FloatArray, y: FloatArray, ground: FloatArray, owners: IntArray, tails: IntArray, heads: IntArray
) -> FloatArray:
    """`ground`, with no weight for the sea bed along these segments. `owners` are the DEMs that gave it.

    A stretch that mostly has no higher cell around it is on land below sea level, and stays there.
    """
    land, used = ground.copy(), np.bincount(np.r_[tails, heads], minlength=x.size) > 0
    for number in np.unique(owners[used & (owners >= 0)]):
        own = np.flatnonzero(used & (owners == number))
        land[own] += _rise_to_land(dems, number, x[own], y[own], ground[own])
    wet = np.isfinite(ground) & (land != ground)
    if not wet.any():
        return ground
    inner, sunk = wet[tails] & wet[heads], wet & np.isnan(land)
    stretches = components(tails[inner], heads[inner], x.size)
    shore = wet & (2 * np.bincount(stretches, sunk) < np.bincount(stretches))[stretches]
    near = (shore & sunk)[tails] | (shore & sunk)[heads]
    tails, heads = tails[near], heads[near]
    lengths = ground_lengths(dems.crs, x[tails], y[tails], x[heads], y[heads])
    return np.where(shore, between_anchors(land, sunk, tails, heads, lengths, ends_anchor=False)[0], ground)


def _rise_to_land(dems: DemStack, number: int, x: FloatArray, y: FloatArray, ground: FloatArray) -> FloatArray:
    """NaN among four cells of sea bed."""
    raster = dems.raster(number)
    cells = raster.grid.to_cells(*raster.project(x, y, dems.crs))
    stored = raster.evaluate(*cells, sample_bilinear, 1)
    # The stack may have taken off a geoid.
    bed = _SEA_BED_METRES + np.median(stored - ground)
    return raster.evaluate(*cells, lambda z, u, v: sample_bilinear(np.where(z < bed, np.nan, z), u, v), 1) - stored


def wander_sigmas(lines: Lines, recorded: BoolArray, dems: DemStack, position_error: float) -> FloatArray:
    """For each vertex of the `recorded` lines, the error in height from straying about the line's mean course.

    It is nil on a straight line and on level ground, so real climbs stay.
    """
    own, sigmas = np.flatnonzero(recorded[lines.line]), np.zeros(lines.x.size)
    x, y, line = lines.x[own], lines.y[own], lines.line[own]
    along = np.r_[0, np.cumsum(ground_lengths(dems.crs, x[:-1], y[:-1], x[1:], y[1:]))]
    start, end = along[np.searchsorted(line, line)], along[np.searchsorted(line, line, "right") - 1]
    shares, reach = np.linspace(-1, 1, 11), np.minimum(np.minimum(along - start, end - along), _WANDER_METRES)
    east, north = (
        sum(np.interp(along + share * reach, along, axis) - axis for share in shares) / shares.size for axis in (x, y)
    )
    # What is beyond the position error is a real bend.
    part = np.minimum(position_error / np.maximum(ground_lengths(dems.crs, x, y, x + east, y + north), 1e-9), 1)
    squares = np.nan_to_num(dems.sample(x + part * east, y + part * north)[0] - dems.sample(x, y)[0]) ** 2
    around = (np.interp(np.clip(along + 2 * share * _WANDER_METRES, start, end), along, squares) for share in shares)
    sigmas[own] = _SIGMA_PER_WANDER * np.sqrt(sum(around) / shares.size)
    return sigmas
