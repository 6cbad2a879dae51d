"""Opening a survey of any kind."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from demassim.io.cad.reading import is_cad, read_drawing
from demassim.io.clouds.reading import CloudSurvey
from demassim.io.files.addresses import is_remote
from demassim.io.files.paths import CLOUD_SUFFIXES, first_bytes
from demassim.io.files.remote import remote_at
from demassim.io.inputs import is_table
from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster
from demassim.io.reference.frames import Frame
from demassim.io.reference.units import Unit
from demassim.io.stac import assets_of, is_stac
from demassim.io.survey.faces import FaceSurvey
from demassim.io.survey.grids import GridSurvey
from demassim.io.survey.tables import TableSurvey
from demassim.io.survey.vectors import VectorSurvey, is_vector_survey
from demassim.io.vector.features import cad_features, read_features

_COMPARED_POINTS = 1000  # of each chunk


def is_cloud(path: Path) -> bool:
    if is_remote(path):
        return assets_of(path)[0].is_cloud if is_stac(path) else remote_at(path).start.startswith(b"LASF")
    return not path.is_dir() and (first_bytes(path, 4) == b"LASF" or path.suffix.lower() in CLOUD_SUFFIXES)


def below_level(survey: Survey, water_level: float) -> Survey:
    """The survey, with its values measured upwards from `water_level`, in whichever frame it is placed."""
    survey.read_from_level(water_level)
    survey.open_in = partial(_below_level_in, survey.open_in, water_level)
    return survey


def _below_level_in(open_in: Callable[[Frame], Survey], water_level: float, frame: Frame) -> Survey:
    return below_level(open_in(frame), water_level)


def holds_negative_depths(survey: Survey, model: Raster | None, water_level: float) -> bool:
    """Heights below sea level are negative too, so the file must call them depths, or the model must fit them so."""
    negative = nearer = 0.0
    for chunk in survey.chunks():
        negative -= np.nansum(np.sign(chunk.z))
        if model is not None:
            some = slice(None, None, len(chunk) // _COMPARED_POINTS + 1)
            misfit = chunk.z[some] - model.sample(chunk.x[some], chunk.y[some])
            nearer += np.nansum(np.sign(np.abs(misfit) - np.abs(misfit + water_level)))
    return bool(negative > 0 and (survey.called_depth or nearer > 0))


def open_survey(
    path: str | os.PathLike[str],
    frame: Frame | None = None,
    *,
    crs: str | None = None,
    z_unit: str | None = None,
    noise: str | None = None,
    columns: str | None = None,
    depths: bool = False,
    water_level: float | None = None,
    nodata: float | None = None,
    exclude_codes: tuple[str, ...] = (),
    name: str | None = None,
    name_flag: str = "--surface-name",
    xy_unit: Unit | None = None,
) -> Survey:
    """Open a cloud, table, grid, vector or CAD file. `Survey.placed_in` then brings it into a frame.

    Given a `frame`, it is opened in that at once. Only so can a frame tell the order of a table's unnamed columns.

    `crs` and `z_unit` override what the file declares. `noise` names a point field of a cloud, a column of a
    table, or a raster for a grid, that holds standard deviations in the unit of the heights. `columns` gives the
    roles of a table's columns, by position (`id,y,x,z`) or by heading (`x=Easting,y=Northing,z=Level`).

    Points always come as heights. With `depths`, or if the file declares depths, they are `water_level` (metres,
    0 by default) minus its values. `water_level` does nothing to a file of heights. `nodata` is a stored value that
    marks voids in a grid or a table.

    Points whose field codes match one of `exclude_codes` are left out. `name` chooses a CAD file's surface or a vector
    file's layer, and errors call it `name_flag`. `xy_unit` overrules the header of a DXF file, which is often wrong.
    """
    path = Path(path)
    survey: Survey
    if is_cloud(path):
        survey = CloudSurvey(path, frame, crs=crs, z_unit=z_unit, noise=noise)
    elif is_remote(path):
        survey = GridSurvey(path, frame, crs=crs, z_unit=z_unit, noise=noise)
    elif is_cad(path):
        drawing = read_drawing(path)
        if xy_unit and path.suffix.lower() == ".dxf":
            drawing = replace(drawing, unit=xy_unit, warnings=())
        layers = drawing.choose(("faces", "points"), name, name_flag)
        if any(layer.faces for layer in layers.values()):
            survey = FaceSurvey(drawing, layers, frame, crs, z_unit)
        else:
            survey = VectorSurvey(cad_features(drawing, layers, "Point"), frame, crs, z_unit, None, noise)
    elif is_vector_survey(path):
        survey = VectorSurvey(read_features(path, "Point", name, name_flag), frame, crs, z_unit, columns, noise)
    elif not path.is_dir() and is_table(path):
        survey = TableSurvey(path, frame, crs=crs, z_unit=z_unit, noise=noise, columns=columns, depths=depths)
    else:
        survey = GridSurvey(path, frame, crs=crs, z_unit=z_unit, noise=noise)
    survey.take_as_void(nodata)
    survey.excluded_codes = exclude_codes
    if depths or survey.gives_depths:
        survey.read_as_depths(water_level)
    survey.open_in = partial(
        open_survey,
        path,
        crs=crs,
        z_unit=z_unit,
        noise=noise,
        columns=columns,
        depths=depths,
        water_level=water_level,
        nodata=nodata,
        exclude_codes=exclude_codes,
        name=name,
        name_flag=name_flag,
        xy_unit=xy_unit,
    )
    return survey


def name_of(surveys: list[Survey]) -> str:
    return f"{surveys[0].path}" + (f" and {len(surveys) - 1} more" if len(surveys) > 1 else "")
