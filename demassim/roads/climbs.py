"""What links climb, and Cooper's measures of how wrong that is."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.robust import rms
from demassim.io.reference.ground_scale import ground_lengths
from demassim.roads.lines import Lines


@dataclass(frozen=True)
class Climbs:
    """By link, in metres and as rise over run. All but `length` are NaN where a vertex has no height."""

    length: FloatArray
    ascent: FloatArray
    descent: FloatArray
    steepest: FloatArray

    @property
    def total(self) -> FloatArray:
        return self.ascent + self.descent


def climbs_of(lines: Lines, heights: FloatArray, crs: CRS | None, links: IntArray, count: int) -> Climbs:
    """`links` says which of `count` links each line is a part of."""
    starts = lines.segments()
    lengths = ground_lengths(crs, lines.x[starts], lines.y[starts], lines.x[starts + 1], lines.y[starts + 1])
    rises, owners = heights[starts + 1] - heights[starts], links[lines.line[starts]]
    length, ascent, descent = (np.bincount(owners, each, count) for each in (lengths, rises.clip(0), (-rises).clip(0)))
    steepest = np.zeros(count)
    np.fmax.at(steepest, owners[lengths > 0], np.abs(rises[lengths > 0]) / lengths[lengths > 0])
    no_line: FloatArray = np.where(np.bincount(owners, minlength=count) > 0, 0, np.nan)
    return Climbs(no_line + length, no_line + ascent, no_line + descent, steepest + no_line + 0 * ascent)


class Misses(TypedDict):
    rmse_m: float
    rmse_per_length: float
    mean_absolute_m: float
    lowest_m: float
    highest_m: float


class Regression(Misses):
    """True climb as `intercept_m` plus `slope` times the found one, and what that still misses."""

    intercept_m: float
    slope: float
    slope_sigma: float


class ClimbErrors(Misses):
    regression: Regression | None


class Comparison(TypedDict):
    """The errors of the plain drape and of the Bayesian one, on the `links` that match a surveyed line."""

    links: int
    plain: ClimbErrors
    bayes: ClimbErrors


def climb_errors(true: FloatArray, found: FloatArray, lengths: FloatArray) -> ClimbErrors:
    """Errors are true minus found, so the lowest is the most overstated link. The regression is the paper's (18)."""
    design = np.c_[np.ones(found.size), found]
    regression: Regression | None = None
    if found.size > 2 and np.ptp(found) > 1e-9:
        solver = np.linalg.pinv(design)
        intercept, slope = solver @ true
        residuals, leverages = true - intercept - slope * found, np.einsum("ij,ji->i", design, solver)
        # HC3, since longer links have larger errors.
        slope_sigma = np.linalg.norm(solver[1] * residuals / np.maximum(1 - leverages, 1e-9))
        misses = _measures(residuals, lengths)
        regression = {"intercept_m": intercept, "slope": slope, "slope_sigma": float(slope_sigma), **misses}
    return {**_measures(true - found, lengths), "regression": regression}


def _measures(errors: FloatArray, lengths: FloatArray) -> Misses:
    return {
        "rmse_m": rms(errors),
        "rmse_per_length": rms(errors) / lengths.mean(),
        "mean_absolute_m": np.abs(errors).mean(),
        "lowest_m": errors.min(),
        "highest_m": errors.max(),
    }
