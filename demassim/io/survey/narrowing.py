"""Reading only as much of a survey as lies near some ground."""

from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.clouds.copc import share_within
from demassim.io.reference.crs import horizontal_unit, reproject
from demassim.io.stac import listed_as

_DEGREE = 50_000.0  # m: less than most are, so that a margin errs on the wide side


def box_around(x: FloatArray, y: FloatArray, crs: CRS | None, wanted: CRS | None, margin: float) -> FloatArray:
    """Rows of the least and the greatest x and y in the `wanted` CRS, with a `margin` in metres."""
    places = np.transpose(reproject(x, y, crs, wanted))
    if not np.isfinite(places).all():
        return np.array([[-np.inf] * 2, [np.inf] * 2])
    margin /= _DEGREE if wanted and wanted.is_geographic else horizontal_unit(wanted).metres
    return np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])


def files_near(paths: list[Path], x: FloatArray, y: FloatArray, crs: CRS | None, margin: float) -> list[Path]:
    """Without those that a STAC says are far from the places."""

    def is_near(path: Path) -> bool:
        if crs is None or (asset := listed_as(path)) is None:
            return True
        return share_within(box_around(x, y, crs, asset.crs, margin), np.reshape(asset.box, (2, 2))) > 0

    if not (near := list(filter(is_near, paths))) and paths:
        raise InputError(f"{paths[0]}: neither it nor any other item lies on this ground. Check the search.")
    return near
