"""Opening a survey of any kind."""

import os
from pathlib import Path

from demassim.io.paths import CLOUD_SUFFIXES, expand_paths, first_bytes, is_table
from demassim.io.raster.rasters import Raster
from demassim.io.survey.base import Survey
from demassim.io.survey.clouds import CloudSurvey
from demassim.io.survey.grid_surveys import GridSurvey
from demassim.io.tables.survey import TableSurvey

__all__ = ["Survey", "expand_paths", "open_survey"]


def open_survey(
    path: str | os.PathLike[str],
    model: Raster | None,
    *,
    crs: str | None = None,
    z_unit: str | None = None,
    noise: str | None = None,
    columns: str | None = None,
) -> Survey:
    """Open a cloud, a table or a grid, whose points will come in the CRS of `model` (None: their own).

    `crs` and `z_unit` override what the file declares. `noise` names a point field of a cloud, a column of a
    table, or a raster for a grid, that holds standard deviations in the unit of the heights. `columns` gives the
    roles of a table's columns, by position (`id,y,x,z`) or by heading (`x=Easting,y=Northing,z=Level`).
    """
    path = Path(path)
    if path.is_dir():
        return GridSurvey(path, model, crs=crs, z_unit=z_unit, noise=noise)
    if first_bytes(path, 4) == b"LASF" or path.suffix.lower() in CLOUD_SUFFIXES:
        return CloudSurvey(path, model, crs=crs, z_unit=z_unit, noise=noise)
    if is_table(path):
        return TableSurvey(path, model, crs=crs, z_unit=z_unit, noise=noise, columns=columns)
    return GridSurvey(path, model, crs=crs, z_unit=z_unit, noise=noise)
