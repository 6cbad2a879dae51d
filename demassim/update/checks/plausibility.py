"""Faults that only the fit to the old model shows: the wrong sign or unit of height, and one file on another datum."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.robust import nmad
from demassim.io.raster.rasters import Raster
from demassim.io.survey.surveys import Survey
from demassim.update.checks.upside_down import Comparison, check_way_up
from demassim.update.intake.samples import Sample
from demassim.update.register.summary import DATUM_OFFSET, datum_warning
from demassim.update.settings import UpdateSettings
from demassim.update.site import Site

_FOOT = 0.3048
_LEAST_MISFIT = 0.3  # m: below this, no unit is wrong enough to tell
_BETTER = 0.4


def check_files(sample: Sample, surveys: list[Survey], site: Site, settings: UpdateSettings) -> list[str]:
    """Refuse a file that fits the model far better upside down or in another unit. Returns warnings for the rest."""
    compared = np.flatnonzero(np.isfinite(sample.old))
    compared = compared[np.argsort(sample.points.file[compared], kind="stable")]
    numbers, starts = np.unique(sample.points.file[compared], return_index=True)
    offsets, warnings = {}, []
    for number, members in zip(numbers.tolist(), np.split(compared, starts[1:]), strict=False):
        members = members[:: max(members.size // 5000, 1)]
        survey, new, old = surveys[number], sample.points.z[members], sample.old[members]
        comparison = Comparison.on(site, sample.points.x[members], sample.points.y[members], new, old)
        warnings += check_way_up(survey, comparison, settings)
        # A bed says nothing of the unit by its ratio to the water above it.
        if settings.z_unit is None and not comparison.is_bed_under_water:
            level = survey.water_level or 0.0
            _check_unit(new - level, old - level, survey, site.model)
        offsets[number] = float(np.median(new - old))
    # An offset that all files share is reported with the drift.
    if len(offsets) < 2 or np.ptp(list(offsets.values())) < DATUM_OFFSET:
        return warnings
    return warnings + [
        datum_warning(str(surveys[n].path), offset, settings)
        for n, offset in offsets.items()
        if abs(offset) > DATUM_OFFSET
    ]


def _check_unit(new: FloatArray, old: FloatArray, survey: Survey, model: Raster) -> None:
    if _fits_better(new, old, _FOOT):
        cause = "its heights are 3.28 times the model's"
        if not survey.z_unit.is_foot:
            raise InputError(
                f"{survey.path}: {cause}, so they look like feet.\n"
                "Pass --z-unit us-ft or --z-unit ft; or --z-unit m if they really are metres."
            )
        _blame_model(survey, model, cause, "metres", "metre")
    if _fits_better(new, old, 1 / _FOOT):
        cause = "its heights are 0.30 times the model's"
        if survey.z_unit.is_foot:
            raise InputError(f"{survey.path}: read as feet, {cause}, so they look like metres.\nPass --z-unit m.")
        _blame_model(survey, model, cause, "feet", "foot")


def _blame_model(survey: Survey, model: Raster, cause: str, likely: str, unit: str) -> None:
    raise InputError(
        f"{survey.path}: {cause}, so {model.path} looks as if it is in {likely}.\n"
        f"Declare that, as with rio edit-info --units {unit}; or confirm the survey's unit with --z-unit."
    )


def _fits_better(new: FloatArray, old: FloatArray, factor: float) -> bool:
    """Level ground shows the unit by its height, and relief shows it whatever the datum."""
    as_is, scaled = new - old, factor * new - old
    level, relief = float(np.median(np.abs(as_is))), nmad(as_is)
    by_level = level > _LEAST_MISFIT and np.median(np.abs(scaled)) < _BETTER**2 * level
    by_relief = new.size > 20 and relief > _LEAST_MISFIT and nmad(scaled) < _BETTER * min(relief, nmad(old))
    # Relief that already fits rules the other unit out.
    contradicted = nmad(scaled) > max(2 * relief, 0.1)
    return bool(by_relief or (by_level and not contradicted))
