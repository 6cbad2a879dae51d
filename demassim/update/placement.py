"""The two checks that a survey is where, and as high as, it should be. Each failure names the likely cause."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from demassim.assimilate.relief import LEAST_POINTS, Relief, search_shift
from demassim.assimilate.sensors import TRAITS
from demassim.core.arrays import BoolArray, IntArray
from demassim.core.robust import main_population, nmad
from demassim.io.reference.units import FOOT
from demassim.points.site import Site
from demassim.points.store import Points, members_of
from demassim.update.pipeline import Study
from demassim.update.settings import UpdateSettings

LARGEST_OFFSET = 1.0  # m: no sound survey lies further from a good model, and no model of fine cells errs by more
_ERROR_PER_CELL = 0.15  # global models of 30 m err by up to some 5 m
_EVEN = 0.3  # m of scatter, for cells of 1 m: a difference that varies less is the same all over
_TALLEST_POLE, _HIGHEST_FILL, _HIGHEST_GEOID = 4.0, 10.0, 110.0  # m
_SOME_GROUND = 0.05  # a smaller share meets the model by chance, where the difference passes through zero
_SMALL_SITE = 40.0  # m across
_MOST_SEARCHED_FILES = 8


class Comparison(NamedTuple):
    """The corrected points of some files, and their relief beside the model's: corrected, and as `delivered`."""

    files: BoolArray
    points: Points
    relief: Relief
    delivered: Relief


def compare_files(study: Study) -> Iterator[Comparison]:
    """The whole survey, and then each file that was not cut from another."""
    sample, origin, cell = study.registration.sample, study.registration.origin, study.intake.site.model_cell
    # A ground survey is not corrected by metres: that is a blunder, for its surveyor to mend.
    is_flown = np.array([TRAITS[sensor].is_flown for sensor in study.registration.sensors])[sample.points.file]
    points = sample.points._replace(z=sample.points.z - is_flown * study.registration.fit.warps.at(sample.points))
    groups: list[tuple[BoolArray, IntArray]] = [(np.ones(origin.size, bool), np.arange(points.size))]
    if np.ptp(origin):
        groups += [(origin == first, own) for first, own in enumerate(members_of(origin[points.file], 0)) if own.size]
    for files, members in groups:
        compared = members[np.isfinite(sample.old[members])]
        # The few soundings that fall in shore cells are no ground to compare.
        if compared.size > (members.size / 2 if _are(study, files, "sonar") else 0):
            own, old = points.take(compared), sample.old[compared]
            yield Comparison(files, own, Relief.of(own, old, cell), Relief.of(sample.points.take(compared), old, cell))


def unexplained_offset(study: Study, comparisons: list[Comparison], settings: UpdateSettings) -> str | None:
    """Why the corrected survey, or one of its files, lies at a wrong level. None if that is no longer in question."""
    if settings.trust != "auto" or settings.control is not None or settings.drift == "off":
        return None
    for files, _, relief, delivered in comparisons:
        offset, scatter = main_population(relief.differences)
        if abs(offset) < max(LARGEST_OFFSET, 3 * scatter):
            continue
        meets = max(each.meeting_share(abs(offset) / 4) for each in (relief, delivered)) > _SOME_GROUND
        if meets or relief.looks_like_earthworks:
            continue
        matches = relief.x.size >= LEAST_POINTS and relief.matches_broadly
        is_even = scatter < _EVEN * math.sqrt(study.intake.site.model_cell)
        # Without matching relief, one file may be of a pit within the rest, and soundings of a bed under the model.
        may_be_change = not (files.all() or _are(study, files, "gnss")) or (_are(study, files, "sonar") and offset < 0)
        if matches or (not may_be_change and (is_even or (files.all() and abs(offset) > _HIGHEST_FILL))):
            return (
                f"{_subject(study, files)} lies {abs(offset):.2f} m {'above' if offset > 0 else 'below'} the model, "
                f"and meets it nowhere. {_cause_of(offset, relief, study, files)} If the ground or the datum has "
                "really moved, pass --trust survey; to take the offset off, pass --trust model."
            )
    return None


def unexplained_relief(study: Study, comparisons: list[Comparison], settings: UpdateSettings) -> str | None:
    """Why the survey, or one of its files, does not seem to be of the ground that it lies on."""
    site, searched = study.intake.site, 0
    for files, points, relief, delivered in comparisons:
        if relief.x.size < LEAST_POINTS:
            continue
        subject, shift = _subject(study, files), study.registration.found_elsewhere if files.all() else None
        if relief.fits_far_better_at(site, *site.from_world(*site.to_world(relief.x, relief.y)[::-1])):
            is_table = study.intake.surveys[int(files.argmax())].kind == "table"
            fix = "Name its columns with --columns, easting as x, as in --columns y,x,z." if is_table else "Swap them."
            return f"{subject} fits the model far better with x and y swapped. {fix}"
        if not files.all() and relief.matching_share < 0.5 and (searched := searched + 1) <= _MOST_SEARCHED_FILES:
            shift = search_shift(points, relief, site)
        if shift is not None and settings.align is not False and not settings.accept_ballpark:
            east, north = site.to_ground @ shift
            return (
                f"{subject} seems out of place: it fits the model far better if it is moved by {-east:+z.0f} m east "
                f"and {-north:+z.0f} m north. Check its CRS and datum, and give the right ones with --crs."
                + (settings.advice(align="if they are right, --align moves it") if files.all() else "")
            )
        if (
            files.all()
            and settings.trust != "survey"
            and all(_is_other_ground(each, site) for each in (relief, delivered))
        ):
            if _are(study, files, "sonar") and np.quantile(relief.differences, 0.9) < LARGEST_OFFSET:
                continue
            return (
                f"{subject} does not show the model's ground: the two differ by ±{nmad(relief.differences):.1f} m, and "
                "agree neither on any part nor at the rim. Check that it is of this place, and its --crs and --z-unit. "
                "If all of the ground has changed, pass --trust survey."
            )
    return None


def _is_other_ground(relief: Relief, site: Site) -> bool:
    spread, new, old = nmad(relief.differences), nmad(relief.bumps(relief.new)), nmad(relief.bumps(relief.old))
    # A level model may be water, and a level survey graded ground. Neither has relief to compare.
    if spread < max(LARGEST_OFFSET, _ERROR_PER_CELL * site.model_cell) or nmad(relief.old) < 0.01 or new < old / 10:
        return False
    # Nor does a plain on which something was dug or heaped, or a site so small that it can all have been.
    if old < new / 5 or math.hypot(np.ptp(relief.x), np.ptp(relief.y)) < _SMALL_SITE:
        return False
    meets = relief.meeting_share(math.hypot(new, old) / 10) > _SOME_GROUND
    agrees = meets or relief.matches_broadly or relief.matching_share > 0.5
    return not (agrees or relief.looks_like_earthworks or relief.is_partly_graded)


def _cause_of(offset: float, relief: Relief, study: Study, files: BoolArray) -> str:
    new, old = float(np.median(relief.new)), float(np.median(relief.old))
    for scale, unit, flag in ((FOOT.metres, "feet", "ft"), (1 / FOOT.metres, "metres", "m")):
        if abs(new * scale - old) < abs(offset) * min(scale, 1) / 10:
            return f"Its heights would fit in {unit}: pass --z-unit {flag}."
    if _are(study, files, "sonar"):
        return "Check the level from which its depths were measured, and give it with --water-level."
    if abs(offset) < _TALLEST_POLE and _are(study, files, "gnss"):
        return "A pole or antenna height that was left in, or taken off twice, would do that: correct the file."
    if abs(offset) < _HIGHEST_GEOID:
        return "Its vertical datum may differ, as heights above the ellipsoid do: convert them with --geoid."
    return "Check its place and its unit, and give them with --crs and --z-unit."


def _are(study: Study, files: BoolArray, sensor: str) -> bool:
    return any(study.registration.sensors[file] == sensor for file in np.flatnonzero(files))


def _subject(study: Study, files: BoolArray) -> str:
    return "The survey" if files.all() else study.intake.name_of(files)
