"""Finding how the survey's points must be corrected: first sideways, then in height."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from demassim.assimilate.alignment import TOO_FEW, UNMOVED, Alignment, Moves, estimate_alignment, search_reach
from demassim.assimilate.fit import Evidence, Fit, SensorFit, fit_differences
from demassim.assimilate.overlaps import compare_parts, draw_squares, square_side
from demassim.assimilate.relief import Relief, search_shift
from demassim.assimilate.warps import Corrections
from demassim.assimilate.weighing import Known
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import FROM_IMAGES, Sensor
from demassim.core.errors import InputError
from demassim.core.robust import nmad
from demassim.core.run import Run
from demassim.gridding.water import water_over
from demassim.points.cuts import parted
from demassim.points.flight_lines import find_parts
from demassim.points.samples import Sample, draw_sample
from demassim.points.site import Site
from demassim.points.store import Points
from demassim.points.strata import Strata
from demassim.update.control import Control, read_control
from demassim.update.intake.surveys import Intake
from demassim.update.sensors import SUBMERGED, recognise_sensors, whole_files
from demassim.update.settings import UpdateSettings
from demassim.update.stable_mask import StableMask, stable_mask_of
from demassim.update.stated_sigma import StatedSigma

_LEAST_STABLE_POINTS = 10
_SOME_GROUND = 0.1  # of a survey
_SHORE_CELLS = 1.5
_GOOD_FIT = 0.1  # m: a survey that fits so well is in its place
_OWN_MOVE_SIGMAS = 5.0  # a flight is moved apart from the rest only if it is so clearly misplaced


@dataclass(frozen=True)
class Registration:
    """`sample` has been moved, but still has its warps. `sensors` and `origin` have each file's.

    `is_moved` if the `alignment` was applied. `found_elsewhere` is a shift that fits far better, and was not.
    `misplacement` is the mean square of the shift that the survey may still have.
    """

    sample: Sample
    sensors: list[Sensor]
    origin: IntArray
    alignment: Alignment
    is_moved: bool
    found_elsewhere: FloatArray | None
    fit: Fit
    control: Control | None
    corrections: Corrections
    may_be_stable: StableMask | None
    misplacement: FloatArray

    @property
    def main(self) -> SensorFit:
        """The fit of the sensor that has the most points."""
        counts = np.bincount(self.sample.points.file, self.sample.weight, len(self.sensors))
        return max(self.fit.sensors.values(), key=lambda each: counts[np.array(self.sensors) == each.sensor].sum())


def register(
    intake: Intake,
    sample: Sample,
    strata: Strata,
    origin: IntArray,
    stated: StatedSigma,
    settings: UpdateSettings,
    run: Run,
) -> Registration:
    """Files of one `origin` were cut from one cloud or grid, and are moved and warped as one."""
    site, surveys = intake.site, intake.surveys
    sensors = [settings.sensor] * len(surveys) if settings.sensor != "auto" else None
    depths = _depths(sample, site, ~np.array(intake.several_returns))
    sensors = sensors or recognise_sensors(surveys, sample.points, depths, strata, intake.several_returns, origin)
    is_sonar = np.array(sensors) == "sonar"
    origin = parted(origin, np.unique(sensors, return_inverse=True)[1])
    pools = parted(origin, strata.of_file)
    sample = _without_water(sample.pooled(pools), site, is_sonar)
    mask = stable_mask_of(settings, site, run.warnings)
    allowed = allowed_in(sample, mask, settings)
    spacing = float(strata.spacing[strata.main] * np.sqrt(np.median(sample.weight)))

    def align(anchors: Points, start: FloatArray | None = None, thorough: bool = True) -> Alignment:
        similarity = thorough and all(sensors[file] in FROM_IMAGES for file in np.unique(anchors.file))
        anchors = anchors._replace(file=origin[anchors.file].astype(anchors.file.dtype))
        return estimate_alignment(anchors, site, spacing, start=start, thorough=thorough, similarity=similarity)

    # A shift would pass for a warp on slopes, so it goes first.
    run.progress.start("align", None)
    anchors = sample.points.take(allowed)
    alignment, elsewhere, is_moved = Alignment(declined=TOO_FEW), None, False
    if anchors.size:
        relief = Relief.of(anchors, sample.old[allowed], site.model_cell)
        alignment, elsewhere, is_moved = place_survey(align, anchors, relief, site, settings.align)
    moved, stable, moves = sample, allowed, UNMOVED
    is_moved &= site.mending is None  # the model was moved to the survey instead
    if is_moved:
        moves = _moves(
            alignment,
            lambda files: align(anchors.take(files[anchors.file])),
            sample,
            np.isin(sensors, FROM_IMAGES),
            origin,
        )
        moved = _without_water(draw_sample(intake.spill, site, run, moves).pooled(pools), site, is_sonar)
        stable = allowed_in(moved, mask, settings)

    index = find_parts(moved.points, whole_files(moved.points, sensors, origin), origin)
    overlaps = None
    if index.start.size > 1:
        # The lines of a stratum share its spacing between them, so its squares hold points of each.
        own = float(strata.spacing[strata.main])
        squares, old = draw_squares(intake.spill, site, own, moves, run)
        overlaps = compare_parts(squares, old, index.numbers(squares), square_side(own))
    control = None
    if settings.control is not None:
        control = read_control(intake, settings, float(strata.spacing.max()), moves, index, run.warnings)
    run.progress.start("adjust", None)
    known = Known(
        settings.drift, settings.trust, settings.drift_wavelength, mask is not None, *stated.under(site, anchors)
    )
    evidence = Evidence(moved.points, moved.old, stable)
    checked = control.checked if control else None
    fit = fit_differences(evidence, index, sensors, known, site.model_cell, overlaps, checked)
    # Where the user keeps the survey's place, or the model was moved to it, that place is the right one.
    misplacement = alignment.misplacement(is_moved, site.model_cell) * (
        settings.align is not False and not site.mending
    )
    corrections = Corrections(moves, fit.warps)
    return Registration(
        moved, sensors, origin, alignment, is_moved, elsewhere, fit, control, corrections, mask, misplacement
    )


def place_survey(
    align: Callable[[Points, FloatArray | None, bool], Alignment],
    anchors: Points,
    relief: Relief,
    site: Site,
    wanted: bool | None,
) -> tuple[Alignment, FloatArray | None, bool]:
    """The survey's alignment, any far better place that it is not taken to, and whether to apply the alignment."""
    alignment, elsewhere, ground = align(anchors, None, bool(wanted)), None, anchors
    if alignment.shift is None and _SOME_GROUND < relief.matching_share < 1 - _SOME_GROUND:
        # Graded ground fits any level place of the model, so only ground that has kept its shape is asked.
        kept = relief.matching(anchors)
        if (again := align(kept, None, bool(wanted))).shift is not None or alignment.loose is None:
            alignment, ground = again, kept
    if nmad(relief.differences) > _GOOD_FIT and (alignment.shift is None or relief.matching_share < 0.5):
        elsewhere = search_shift(anchors, relief, site)
    if wanted is not False and (elsewhere is not None or (alignment.is_clear(site) and not wanted)):
        alignment = align(ground if elsewhere is None else anchors, elsewhere, True)
    is_moved = bool(wanted)
    # Further off than this, the CRS is wrong or the ground merely looks alike, and the user must say which.
    if wanted is None and alignment.is_clear(site) and alignment.length <= search_reach(site) * site.cell_size:
        is_moved = relief.fits_better_at(site, *alignment.moved(relief.x, relief.y))
    return alignment, None if is_moved and alignment.shift is not None else elsewhere, is_moved


def _depths(sample: Sample, site: Site, files: BoolArray) -> FloatArray:
    """How far each point of some files lies under the old model's level water, or zero. It is negative above it."""
    depths, low = (
        np.zeros(sample.old.size),
        np.flatnonzero((np.abs(sample.differences) > SUBMERGED) & files[sample.points.file]),
    )
    depths[low] = np.nan_to_num(water_over(site, sample.points.x[low], sample.points.y[low]) - sample.points.z[low])
    return depths


def _without_water(sample: Sample, site: Site, is_sonar: BoolArray) -> Sample:
    """A water surface says nothing of the soundings under it, and nor do the cells that it shares with the shore."""
    own, old = np.flatnonzero(is_sonar[sample.points.file]), sample.old.copy()
    for step in _SHORE_CELLS * site.model_cell * np.array([0, 1, 1j, -1, -1j]):
        x, y = sample.points.x[own] + step.real, sample.points.y[own] + step.imag
        old[own[np.isfinite(water_over(site, x, y))]] = np.nan
    return replace(sample, old=old)


def allowed_in(sample: Sample, mask: StableMask | None, settings: UpdateSettings) -> BoolArray:
    """The sample's points that lie on the old model, and on ground that may be stable."""
    allowed = np.isfinite(sample.old)
    if mask is None:
        return allowed
    allowed &= mask(sample.points.x, sample.points.y)
    if allowed.sum() < _LEAST_STABLE_POINTS:
        cause = "it marks no stable ground" if settings.stable else "it leaves no stable ground"
        raise InputError(
            f"{settings.stable or settings.unstable}: {cause} where the survey and the old model overlap. "
            "Check its CRS, and that the ground that it marks is inside its polygons or not zero."
        )
    return allowed


def _moves(
    together: Alignment, align: Callable[[BoolArray], Alignment], sample: Sample, is_photo: BoolArray, origin: IntArray
) -> Moves:
    """One move for all files, but its own for a flight that is clearly placed otherwise."""
    points, alignments, of_file = sample.points, [together], np.zeros(is_photo.size, np.int64)
    for first in np.unique(origin[is_photo]) if origin.any() else ():
        own = align(files := origin == first)
        if own.covariance is not None:
            x, y = points.x[files[points.file]], points.y[files[points.file]]
            apart = np.hypot(*np.subtract(own.moved(x, y), together.moved(x, y))).mean()
            if together.shift is None or apart > _OWN_MOVE_SIGMAS * math.sqrt(np.trace(own.covariance)):
                of_file[files] = len(alignments)
                alignments.append(own)
    moved = Moves(alignments, of_file, 0.0)(points)
    # The sample may lack the outermost points, which a turn moves furthest.
    return Moves(alignments, of_file, 1.5 * float(np.hypot(moved.x - points.x, moved.y - points.y).max()))
