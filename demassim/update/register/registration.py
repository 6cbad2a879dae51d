"""Stage two, first half: how the survey's points must be corrected before they are merged."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.update.checks.plausibility import check_files
from demassim.update.condense.half_cells import Condenser
from demassim.update.intake.samples import Sample, draw_sample, point_spacing
from demassim.update.intake.surveys import Intake
from demassim.update.predict.breaklines import NO_BREAKLINES, read_breaklines
from demassim.update.register.alignment import Alignment, estimate_alignment
from demassim.update.register.fitting import DriftFit, fit_drift
from demassim.update.register.stable_mask import open_stable_mask
from demassim.update.settings import UpdateSettings

_LEAST_STABLE_POINTS = 10
_BLUNDER_HEIGHT = {"dtm": 0.5, "dsm": 10.0}  # a surface has poles and chimneys


class Registration(NamedTuple):
    sample: Sample
    alignment: Alignment
    drift: DriftFit
    condenser: Condenser


def register(intake: Intake, settings: UpdateSettings, run: Run) -> Registration:
    site, spill = intake.site, intake.spill
    sample = draw_sample(spill, site, run.executor)
    run.warnings += check_files(sample, intake.surveys, site.model, unit_given=settings.z_unit is not None)
    spacing = point_spacing(spill, site, sample.points)
    sample, alignment, shift, drift = _shift_and_drift(intake, sample, spacing, settings, run)

    breaklines, dsm = NO_BREAKLINES, settings.surface == "dsm"
    if settings.breaklines is not None:
        surveyed = reduce(Window.union, map(spill.window, spill.counts)).grown(site.cells_in(math.hypot(*shift)) + 1)
        breaklines = read_breaklines(settings.breaklines, site, surveyed, site.merged_spacing(spacing), run.warnings)
    least_blunder = [math.inf if s.kind == "grid" else _BLUNDER_HEIGHT[settings.surface] for s in intake.surveys]
    stated = _stated_noise(sample, settings)
    condenser = Condenser(site, spacing, shift, drift.curves, stated, np.array(least_blunder), breaklines, dsm)
    return Registration(sample, alignment, drift, condenser)


def _shift_and_drift(
    intake: Intake, sample: Sample, spacing: float, settings: UpdateSettings, run: Run
) -> tuple[Sample, Alignment, tuple[float, float], DriftFit]:
    """The shift first, since it would pass for drift on slopes; then the drift of the shifted sample."""
    site, shift = intake.site, (0.0, 0.0)
    is_stable = open_stable_mask(settings.stable, site, run.warnings) if settings.stable else None
    declared = is_stable(sample.points.x, sample.points.y) & np.isfinite(sample.old) if is_stable else None
    if declared is not None and declared.sum() < _LEAST_STABLE_POINTS:
        raise InputError(
            f"{settings.stable}: it marks no stable ground where the survey and the old model overlap. "
            "Check its CRS, and that stable ground is inside its polygons or not zero."
        )
    anchors = sample.points.take(np.isfinite(sample.old) if declared is None else declared)
    sample_spacing = spacing * math.sqrt(intake.spill.total / sample.old.size)
    alignment = run.aside(lambda: estimate_alignment(anchors, site, sample_spacing, thorough=settings.align))
    if settings.align and (found := alignment().shift) is not None:
        shift = float(found[0]), float(found[1])
        sample = draw_sample(intake.spill, site, run.executor, shift)
        declared = is_stable(sample.points.x, sample.points.y) if is_stable else None
    drift = fit_drift(
        sample.points,
        sample.differences,
        mode=settings.drift,
        model_cell=site.model_cell,
        wavelength=settings.drift_wavelength,
        declared_stable=declared,
    )
    return sample, alignment(), shift, drift


def _stated_noise(sample: Sample, settings: UpdateSettings) -> float:
    """The sigma of points that carry none. Among points that do, they are taken to be of the worst."""
    if isinstance(settings.noise, float):
        return settings.noise
    stated = sample.points.noise[np.isfinite(sample.points.noise)]
    return float(np.quantile(stated, 0.95)) if stated.size else 0.0
