"""Line of sight along a straight profile, over a curved Earth."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray

EARTH_RADIUS = 6_371_008.8
_GRAZING_METRES = 1e-6


@dataclass(frozen=True)
class Sight:
    """`visible` is 1, 0, or NaN where a void may hide the point. `ray` is the height of the line to the last target."""

    visible: FloatArray
    ray: FloatArray


def line_of_sight(distances: FloatArray, heights: FloatArray, eye: float, target: float, refraction: float) -> Sight:
    """From `eye` metres above the first point, to `target` metres above each other one."""
    if distances.size < 2:
        return Sight(1 + 0 * heights, heights + eye)
    drop = (1 - refraction) * distances**2 / (2 * EARTH_RADIUS)
    ground, far = (heights - drop - (heights[0] + eye))[1:], distances[1:]
    horizon = np.fmax.accumulate(np.r_[-np.inf, ground / far])[:-1]
    hidden = ground + target + _GRAZING_METRES < horizon * far
    unknown = np.logical_or.accumulate(np.isnan(ground))
    visible = np.r_[1 + 0 * heights[0], np.where(hidden, 0, np.where(unknown, np.nan, 1))]
    return Sight(visible, heights[0] + eye + (ground[-1] + target) * distances / distances[-1] + drop)
