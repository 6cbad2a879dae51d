"""A model's heights against checkpoints."""

import math
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.geostat.accuracy import HeightErrors
from demassim.io.raster.rasters import Raster
from demassim.io.survey.base import Survey
from demassim.io.survey.classes import class_table, ground_classes
from demassim.io.survey.clouds import CloudSurvey
from demassim.io.survey.points import Selector
from demassim.workflows.sample import without_heights

# ASPRS's least number for a statement of accuracy.
_ENOUGH_CHECKPOINTS = 30


def against_checkpoints(
    run: Run, model: Raster, points: Survey, method: str, sigma: float | None
) -> tuple[dict[str, Any], FloatArray]:
    """The report's findings, and a sample of the errors."""
    select: Selector | None = _ground_of(points, run) if isinstance(points, CloudSurvey) else None
    errors, count, outside, no_height, variances = HeightErrors(), 0, 0, 0, np.zeros(2)
    with run.stage("checkpoints"):
        for chunk in points.heights(select=select):
            differences = model.interpolate(chunk.x, chunk.y, method) - chunk.z
            used, covered = np.isfinite(differences), model.covers(chunk.x, chunk.y)
            errors.add(differences[used], model.slopes(chunk.x[used], chunk.y[used]))
            count, outside = count + len(chunk), outside + int((~covered).sum())
            no_height += int((covered & ~np.isfinite(chunk.z)).sum())
            if chunk.noise is not None:
                variances += np.nansum(np.square(chunk.noise[used], dtype=float)), np.isfinite(chunk.noise[used]).sum()
    if count == 0:
        raise InputError(
            f"{points.path}: it has no ground points (class 2), or only withheld ones. "
            "Classify it with `demassim ground`, or clear that flag."
        )
    if errors.count == 0:
        raise InputError(
            f"{points.path}: none of its heights lies on the model's. Check its CRS and axes, or pass --crs."
        )
    on_voids = count - errors.count - outside - no_height
    run.warnings += [*points.warnings, *without_heights(points.path, "points", count, outside, on_voids)]
    run.notes += points.depth_notes
    if no_height:
        run.warnings.append(f"{points.path}: {no_height:,} of its points have no height, and were left out.")
    if errors.count < _ENOUGH_CHECKPOINTS:
        run.notes.append(
            f"only {errors.count} checkpoints were used. With fewer than {_ENOUGH_CHECKPOINTS}, these figures are too "
            "uncertain for a statement of accuracy."
        )
    if sigma is None and variances[1]:
        sigma = math.sqrt(variances[0] / variances[1])
    if sigma is None:
        run.notes.append("the checkpoints' own error is not known. Give it with --checkpoint-sigma, or a sigma column.")
    vertical = errors.statistics()
    combined = None if sigma is None else math.hypot(vertical["rmse_m"], sigma)
    vertical |= {"checkpoint_sigma_m": sigma, "rmse_with_checkpoint_error_m": combined}
    counts = {"read": count, "used": errors.count, "outside": outside, "on_voids": on_voids, "no_height": no_height}
    return {"checkpoints": counts, "vertical": vertical, "volume": None, "horizontal": None}, errors.sample


def _ground_of(cloud: CloudSurvey, run: Run) -> Selector:
    is_ground = class_table(ground_classes(cloud))
    has_fill = not cloud.is_only_synthetic(ground_classes(cloud))
    if not has_fill:
        run.warnings.append(f"{cloud.path}: its ground points are all flagged synthetic, and were taken as measured.")
    return lambda classes, withheld, synthetic: is_ground[classes] & ~withheld & ~(synthetic & has_fill)
