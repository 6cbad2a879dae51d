"""The adjustment of flight lines, for people who bring their own arrays."""

import math
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from demassim.assimilate.fit import NOTICEABLE, Evidence, fit_differences
from demassim.assimilate.overlaps import compare_parts, square_side
from demassim.assimilate.weighing import Known
from demassim.core.arrays import FloatArray, finite_columns
from demassim.core.choices import DriftMode, check_choice
from demassim.points.flight_lines import find_parts
from demassim.points.store import Points

_NEIGHBOURS = 16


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
    """Estimate the height error that builds up along a survey's flight lines, by comparison with an older model.

    Real change, such as a new embankment, is not taken for drift, so long as most of the ground is unchanged.

    Parameters
    ----------
    x, y : array_like
        The points' positions, in metres.
    differences : array_like
        The survey's height minus the old model's at each point, in metres.
    line : array_like, default 0
        The number of each point's flight line. By default all have the same.
    time : array_like, default 0.0
        Each point's GPS time, in seconds, if it is known.
    mode : str, default "auto"
        What to estimate. "auto" takes what the data show; "drape" always takes an offset and a ramp too; "offset" takes
        one constant for each line; "off" takes nothing.
    wavelength : float, optional
        The shortest drift to remove, in metres. By default it is estimated.

    Returns
    -------
    numpy.ndarray
        The height to take off each point, in metres, as a flat array. The model is taken to be right. It is all zero
        if no drift of over 5 mm is found.

    Raises
    ------
    InputError
        If the arrays are empty, differ in shape, or hold NaN or infinity.

    Examples
    --------
    >>> import demassim
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> x, y = random.uniform(0, 1000, 5000), random.uniform(0, 100, 5000)
    >>> ramp = 0.3 * x / 1000
    >>> drift = demassim.estimate_drift(x, y, ramp + random.normal(0, 0.03, 5000))
    >>> bool(abs(drift - ramp).max() < 0.02)
    True
    """
    check_choice("mode", mode, get_args(DriftMode))
    east, north, values, lines, times = finite_columns(x=x, y=y, differences=differences, line=line, time=time)
    sources = np.unique(lines, return_inverse=True)[1].astype(np.uint16)
    none, no = np.zeros(east.size), np.zeros(1, bool)
    points = Points(east - east[0], north - north[0], values, none, times, sources, none.astype(np.uint16))
    index, spacing = find_parts(points, no, np.zeros(1, int)), _spacing(points.x, points.y)
    overlaps = (
        compare_parts(points, none, index.numbers(points), square_side(spacing)) if index.start.size > 1 else None
    )
    evidence, known = Evidence(points, none, none == 0), Known(mode, "model", wavelength, model_sigma=0)
    drift = fit_differences(evidence, index, ["lidar"], known, 1.0, overlaps).warps.at(points)
    return drift * (np.abs(drift).max() > NOTICEABLE)


def _spacing(x: FloatArray, y: FloatArray) -> float:
    """The side of the square that a typical point has to itself."""
    places = np.c_[x, y]
    reach = KDTree(places).query(places[:: x.size // 1000 + 1], [min(_NEIGHBOURS + 1, x.size)])[0]
    return max(float(np.median(reach)) * math.sqrt(math.pi / _NEIGHBOURS), 0.01)
