"""Opening a survey's files as the settings say."""

from collections.abc import Iterable
from pathlib import Path

from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.clouds.reading import CloudSurvey
from demassim.io.raster.rasters import Raster
from demassim.io.survey.narrowing import box_around, files_near
from demassim.io.survey.surveys import Survey, below_level, holds_negative_depths, name_of, open_survey
from demassim.update.settings import DEFAULT_MAX_GAP, UpdateSettings


def open_as_set(
    paths: Iterable[Path],
    model: Raster | None,
    settings: UpdateSettings,
    near: tuple[FloatArray, FloatArray, CRS | None] | None = None,
) -> list[Survey]:
    """Where it can, only the part by the model, or `near`, is read."""
    if model is not None:
        model.accept_ballpark = settings.accept_ballpark
        if settings.extent != "union":
            x, y = model.grid.to_world(*model.grid.probes(9))
            near = x.ravel(), y.ravel(), model.crs
    if near:
        paths = files_near(list(paths), *near, _margin_of(settings))
    surveys = [
        open_survey(
            path,
            model,
            crs=settings.crs,
            z_unit=settings.z_unit,
            noise=settings.noise if isinstance(settings.noise, str) else None,
            columns=settings.columns,
            depths=settings.depths,
            water_level=settings.water_level,
            nodata=settings.nodata,
            exclude_codes=settings.exclude_codes or (),
            name=settings.surface_name,
        )
        for path in paths
    ]
    if settings.water_level is not None and surveys and not any(survey.gives_depths for survey in surveys):
        if all(holds_negative_depths(survey, model, settings.water_level) for survey in surveys):
            return [below_level(survey, settings.water_level) for survey in surveys]
        raise InputError(
            f"{name_of(surveys)}: --water-level is the height from which depths are measured, but it declares no "
            "depths. Add --depths if its values are positive down; otherwise leave out --water-level. "
            "Negative depths need a column that is headed depth, or a model that shows the bed or the water."
        )
    for survey in surveys:
        survey.adopt_model_datum(settings.geoid)
        if near and isinstance(survey, CloudSurvey):
            survey.keep_to(box_around(*near, survey.crs, _margin_of(settings)))
    return surveys


def _margin_of(settings: UpdateSettings) -> float:
    """The metres beyond a model within which points inform its border."""
    return 2 * (settings.max_gap or DEFAULT_MAX_GAP) + 5
