"""Where a DEM misleads about the ground under a way: beside the sea, and under a track that wanders."""

from functools import partial

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import components
from demassim.io.raster.dem_stack import DemStack
from demassim.io.reference.ground_scale import ground_lengths
from demassim.roads.lines import Lines
from demassim.roads.structures import between_anchors
from demassim.surface.bilinear import sample_bilinear

# Models of the land alone go this low, on foreshores and by their noise.
_SEA_BED_METRES = -4.0
# A receiver's error lasts for some tens of metres of a walk.
_WANDER_METRES = 25.0
# Errors that neighbours share do not average out, and the mean course has taken up a part of them.
_SIGMA_PER_WANDER = 3.0


def ashore(
    dems: DemStack, x: FloatArray, y: FloatArray, ground: FloatArray, owners: IntArray, tails: IntArray, heads: IntArray
) -> FloatArray:
    """`ground`, with the shore in place of the sea bed along these segments. `owners` are the DEMs that gave it.

    A stretch that mostly has no higher cell around it is on land below sea level, and stays there.
    """
    used = np.bincount(np.r_[tails, heads], minlength=x.size) > 0
    rises = _rises_to_land(dems, x, y, ground, np.where(used, owners, -1))
    wet, sunk = rises != 0, np.isnan(rises)
    if not wet.any():
        return ground
    tails, heads = (ends[wet[tails] | wet[heads]] for ends in (tails, heads))
    inner = wet[tails] & wet[heads]
    stretches = components(tails[inner], heads[inner], x.size)
    # Nodes may be far apart, so the ground between them has a say.
    shares = np.linspace(0, 1, 9)[:, None]
    between = [(axis[tails] + shares * (axis[heads] - axis[tails])).ravel() for axis in (x, y)]
    along = _rises_to_land(dems, between[0], between[1], *dems.sample(*between)).reshape(shares.size, -1)
    votes = np.where(np.isnan(along), -1, along != 0).sum(axis=0)
    shore = wet & (np.bincount(stretches[np.where(wet[tails], tails, heads)], votes, x.size) > 0)[stretches]
    lengths = ground_lengths(dems.crs, x[tails], y[tails], x[heads], y[heads])
    return np.where(shore, between_anchors(ground + rises, sunk, tails, heads, lengths, ends_anchor=False)[0], ground)


def _rises_to_land(dems: DemStack, x: FloatArray, y: FloatArray, ground: FloatArray, owners: IntArray) -> FloatArray:
    rises = np.zeros(x.size)
    for number in np.unique(owners[owners >= 0]):
        own, raster = owners == number, dems.raster(number)
        cells = raster.grid.to_cells(*raster.project(x[own], y[own], dems.crs))
        sea_level = 0.0
        if dems.takes_off_a_geoid:
            sea_level = float(np.median(raster.evaluate(*cells, sample_bilinear, 1) - ground[own]))
        rises[own] = raster.evaluate(*cells, partial(_rise_in_block, sea_level), 2)
    return rises


def _rise_in_block(sea_level: float, heights: FloatArray, columns: FloatArray, rows: FloatArray) -> FloatArray:
    """From giving the sea bed the height of the shore. NaN among four cells of sea bed."""
    is_bed = heights < sea_level + _SEA_BED_METRES
    if not is_bed.any():
        return np.zeros(columns.size)
    dry = np.where(is_bed, np.nan, heights)
    land, blend = (sample_bilinear(each, columns, rows) for each in (dry, heights))
    of_bed = sample_bilinear(is_bed + 0 * heights, columns, rows)
    down, along = (
        (np.floor(cells - 0.5).astype(np.int64) + np.arange(-1, 3)[:, None]).clip(0, size - 1)
        for cells, size in zip((rows, columns), heights.shape, strict=True)
    )
    around = dry[down[:, None], along].reshape(16, -1)
    # Level land is level to its edge, but a hillside goes on down to the water.
    fall, above_sea = np.fmax.reduce(around) - np.fmin.reduce(around), np.maximum(land - sea_level, 0)
    # Where the bed only carries on that slope, the blend is right down to the water.
    drop = np.where(
        land - blend < 2 * of_bed * fall, np.minimum(land - blend, above_sea), of_bed * np.minimum(fall, above_sea)
    )
    return np.where(of_bed > 0, land - drop - blend, 0)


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
