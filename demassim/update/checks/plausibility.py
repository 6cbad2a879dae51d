"""Faults that only the fit to the old model shows: the wrong sign or unit of height, and one file on another datum."""

import math

import numpy as np

from demassim.core.errors import InputError
from demassim.core.robust import nmad
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import horizontal_unit
from demassim.io.reference.wrong_units import Claim, find_wrong_unit
from demassim.io.survey.surveys import Survey
from demassim.points.samples import Sample
from demassim.points.site import Site
from demassim.update.checks.upside_down import Comparison, check_way_up, details_of
from demassim.update.drift_summary import DATUM_OFFSET, datum_warning
from demassim.update.settings import UpdateSettings

_HIGHEST_FILL = 10.0  # m: land that is won from the sea is seldom higher
_LEAST_POINTS = 20


def check_files(sample: Sample, surveys: list[Survey], site: Site, settings: UpdateSettings) -> list[str]:
    """Refuse a file that fits the model far better upside down or in another unit. Returns warnings for the rest."""
    compared = np.flatnonzero(np.isfinite(sample.old))
    compared = compared[np.argsort(sample.points.file[compared], kind="stable")]
    numbers, starts = np.unique(sample.points.file[compared], return_index=True)
    files = dict(zip(numbers.tolist(), np.split(compared, starts[1:]), strict=False))
    offsets = {number: float(np.median(sample.points.z[each] - sample.old[each])) for number, each in files.items()}
    fitting = {number: each.size for number, each in files.items() if abs(offsets[number]) < DATUM_OFFSET}
    warnings = []
    for number, members in files.items():
        others_fit = sum(fitting.values()) - fitting.get(number, 0) > members.size
        members = members[:: max(members.size // 5000, 1)]
        survey, new, old = surveys[number], sample.points.z[members], sample.old[members]
        comparison = Comparison.on(site, sample.points.x[members], sample.points.y[members], new, old)
        _check_models_zeros(comparison, survey, site.model, settings)
        warnings += check_way_up(survey, comparison, settings)
        # A bed says nothing of the unit by its ratio to the water above it.
        if not comparison.is_bed_under_water:
            warnings += _check_unit(comparison, survey, site.model, settings, others_fit)
    # An offset that all files share is reported with the drift.
    if len(offsets) < 2 or np.ptp(list(offsets.values())) < DATUM_OFFSET:
        return warnings
    return warnings + [
        datum_warning(str(surveys[n].path), offset, settings)
        for n, offset in offsets.items()
        if abs(offset) > DATUM_OFFSET
    ]


def _check_unit(
    comparison: Comparison, survey: Survey, model: Raster, settings: UpdateSettings, others_fit: bool
) -> list[str]:
    level, given, old_given = survey.water_level or 0.0, settings.z_unit is not None, settings.old_z_unit is not None
    found = find_wrong_unit(
        comparison.new - level,
        comparison.old - level,
        Claim(survey.path, survey.z_unit, survey.z_unit_declared, survey.xy_unit, "--z-unit", given),
        Claim(model.path, model.z_unit, model.z_unit_declared, horizontal_unit(model.crs), "--old-z-unit", old_given),
        others_fit=others_fit,
    )
    if found is None:
        return []
    # Great change can scale the ground's broad shape, but not every bump on it.
    new, old = details_of(comparison.x, comparison.y, comparison.new, comparison.old)
    if (
        new.size > _LEAST_POINTS
        and abs(math.log((nmad(new) + 1e-9) / (nmad(old) + 1e-9))) < math.log(1.8)
        and nmad(new - old) < nmad(old)
    ):
        return []
    if found.is_sure:
        raise InputError(f"{found.cause}.\n{found.fix}{found.way_round}")
    return [f"{found.cause}. Earthworks could do that too, so it was used as it was read. If wrongly: {found.fix}"]


def _check_models_zeros(comparison: Comparison, survey: Survey, model: Raster, settings: UpdateSettings) -> None:
    """Zeros behind a wall may be a harbour, until a survey finds high ground there."""
    on_zeros = comparison.new[comparison.old == 0]
    if not model.has_zero_collar or on_zeros.size < _LEAST_POINTS or settings.trust == "survey":
        return
    if (height := float(np.median(on_zeros))) > _HIGHEST_FILL:
        raise InputError(
            f"{model.path}: it holds exact zeros where {survey.path} finds ground at {height:.0f} m, so they look like "
            "voids.\nPass --nodata 0. If they are heights, pass --trust survey."
        )
