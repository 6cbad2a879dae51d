"""The adjustment of flight lines, for people who bring their own arrays."""

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray, finite_columns
from demassim.core.progress import Progress
from demassim.update.choices import DriftMode
from demassim.update.intake.points import Points
from demassim.update.register.adjustment import Evidence, adjust
from demassim.update.register.blocks import Rules
from demassim.update.register.lines import find_parts


def estimate_drift(
    x: ArrayLike,
    y: ArrayLike,
    differences: ArrayLike,
    *,
    line: ArrayLike = 0,
    time: ArrayLike = 0.0,
    mode: DriftMode = "auto",
    wavelength: float | None = None,
) -> FloatArray:
    """The height to take off each point, from `differences`: the survey minus the old model, in metres.

    `line` labels the flight lines. The result is zero where `mode="auto"` finds no drift or no stable ground.
    """
    east, north, values, lines, times = finite_columns(x=x, y=y, differences=differences, line=line, time=time)
    sources = np.unique(lines, return_inverse=True)[1].astype(np.uint16)
    none, no = np.zeros(east.size), np.zeros(1, bool)
    points = Points(east - east[0], north - north[0], values, none, times, sources, none.astype(np.uint16))
    # The model's heights are not known here, so the caller's word is taken that this is the same ground.
    evidence, rules = Evidence(points, none, none == 0), Rules(mode, wavelength=wavelength, same_ground=True)
    return adjust(evidence, find_parts(points, no, np.zeros(1, int)), ["lidar"], no, rules, Progress()).warps.at(
        points
    )[0]
