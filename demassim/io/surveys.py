"""Opening a survey of any kind."""

import os
from pathlib import Path

from demassim.io.clouds import CloudSurvey
from demassim.io.grid_surveys import GridSurvey
from demassim.io.paths import CLOUD_SUFFIXES, expand_paths, first_bytes
from demassim.io.rasters import Raster
from demassim.io.survey_base import Survey

__all__ = ["Survey", "expand_paths", "open_survey"]


def open_survey(
    path: str | os.PathLike[str],
    model: Raster | None,
    *,
    crs: str | None = None,
    z_unit: str | None = None,
    noise: str | None = None,
) -> Survey:
    """Open a cloud or a grid, whose points will come in the CRS of `model` (None: their own).

    `crs` and `z_unit` override what the file declares. `noise` names a point field of a cloud, or a raster
    for a grid, that holds standard deviations in the unit of the heights.
    """
    path = Path(path)
    if first_bytes(path, 4) == b"LASF" or path.suffix.lower() in CLOUD_SUFFIXES:
        return CloudSurvey(path, model, crs=crs, z_unit=z_unit, noise=noise)
    return GridSurvey(path, model, crs=crs, z_unit=z_unit, noise=noise)
