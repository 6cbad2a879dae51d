"""Draping for people who bring their own arrays."""

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray, finite_columns
from demassim.update.choices import DriftMode
from demassim.update.intake.points import Points
from demassim.update.register.fitting import fit_drift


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
    none = np.zeros(east.size)
    points = Points(east - east[0], north - north[0], values, none, times, sources, none.astype(np.uint16))
    curves = fit_drift(points, values, mode=mode, wavelength=wavelength).curves
    return none if curves is None else curves.at(points)[0]
