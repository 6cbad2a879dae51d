"""Depths that were read as heights, heights that were read as depths, and depths from the wrong level.

A pit in a hill mirrors the model too, and a pad may stand as far above zero as the bed lay below. So a file is
refused only where no earthwork or true sounding explains it. Weaker signs give a warning.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.robust import nmad
from demassim.gridding.water import WATER_HALO, water_in_cells
from demassim.io.reference.units import FOOT
from demassim.io.survey.surveys import Survey
from demassim.points.site import Site
from demassim.update.drift_summary import DATUM_OFFSET
from demassim.update.settings import UpdateSettings

_LEAST_MISFIT = 0.3  # m: a survey that fits this well is the right way up
_LEAST_POINTS = 20  # fewer can mirror the relief by chance
_BETTER = 0.5  # of the misfit as read; for two surfaces of equal relief, a correlation of -0.6
_FAR = 4.0  # times: one length dwarfs another
_HIGHEST_FILL = 10.0  # m: land is seldom raised by more over the whole of a survey
_DEEPEST_SHALLOWS = 20.0  # m: few surveys of a lake or river come nowhere nearer its surface
_LEAST_WET_SHARE = 0.25  # the cells along a narrow river's banks are not level
_ENDS = (0.02, 0.98)  # the quantiles that stand for the extremes, so that blunders do not


@dataclass(frozen=True)
class Comparison:
    """One file's heights as they were read, and the model's, in metres.

    `water` is the height of the model's level surface, if much of the file lies on one.
    """

    x: FloatArray
    y: FloatArray
    new: FloatArray
    old: FloatArray
    water: float | None

    @classmethod
    def on(cls, site: Site, x: FloatArray, y: FloatArray, new: FloatArray, old: FloatArray) -> Self:
        cells = site.model.grid.to_cells(*site.to_world(x, y))
        levels = site.model.evaluate(*cells, _water_levels, WATER_HALO)
        wet = np.isfinite(levels) & site.shows_water
        return cls(x, y, new, old, float(np.median(levels[wet])) if wet.mean() >= _LEAST_WET_SHARE else None)

    @property
    def is_bed_under_water(self) -> bool:
        return self.water is not None and 0 < self.water - float(np.median(self.new)) < _DEEPEST_SHALLOWS


class _Finding(NamedTuple):
    cause: str
    fix: str
    is_sure: bool


def check_way_up(survey: Survey, comparison: Comparison, settings: UpdateSettings) -> list[str]:
    """Refuse a file whose values surely grow the other way, unless the survey is trusted. Returns warnings."""
    looks = (_by_level, _by_relief, _by_water, _by_offset)
    findings = [finding for look in looks if (finding := look(survey, comparison))]
    if not findings:
        return negative_depth_warnings(survey, comparison.new)
    cause, fix, is_sure = max(findings, key=lambda finding: finding.is_sure)
    if is_sure and settings.trust != "survey":
        raise InputError(f"{survey.path}: {cause}.\n{fix} If it is right as it was read, pass --trust survey.")
    return [f"{survey.path}: {cause}. It was used as it was read. {fix}"]


def negative_depth_warnings(survey: Survey, heights: FloatArray) -> list[str]:
    """Only a warning, since a beach that dries has negative depths on a chart."""
    if not _has_negative_depths(survey, heights):
        return []
    return [f"{survey.path}: its depths are negative, so it was put above the water. {_how_to_turn(survey)}"]


def _has_negative_depths(survey: Survey, heights: FloatArray) -> bool:
    return bool(survey.gives_depths and heights.size and np.quantile(heights, _ENDS[0]) > (survey.water_level or 0))


def _by_offset(survey: Survey, comparison: Comparison) -> _Finding | None:
    """Depths with no level, far from the bed that the model shows."""
    offset = float(np.median(comparison.old - comparison.new))
    has_level = survey.water_level is not None or comparison.water is not None
    if not survey.gives_depths or has_level or abs(offset) <= DATUM_OFFSET:
        return None
    return _Finding(
        f"measured from zero, its depths lie {abs(offset):.2f} m from the model's bed",
        f"Give the water's height with --water-level: about {offset:.2f} would fit.",
        abs(offset) > max(_DEEPEST_SHALLOWS, _FAR * float(np.median(np.abs(comparison.new)))),
    )


def _by_level(survey: Survey, comparison: Comparison) -> _Finding | None:
    """With the other sign and nothing else, its values are the model's heights."""
    new, old = comparison.new, comparison.old
    turned = (survey.water_level or 0.0) - new
    misfit, turned_misfit = (float(np.median(np.abs(heights - old))) for heights in (new, turned))
    if misfit < _LEAST_MISFIT or _FAR * turned_misfit > misfit or comparison.is_bed_under_water:
        return None
    # Relief that fits as it is shows a difference of datums.
    if nmad(new - old) < _BETTER * nmad(turned - old):
        return None
    if not survey.gives_depths and np.median(new) < 0:
        return None  # no depths: a pit, dug to below zero
    is_flat_alike = nmad(turned - old) < max(_LEAST_MISFIT, nmad(old)) or comparison.water is not None
    # Sand that shifts about height zero can mirror itself roughly.
    mirrors = _mirrors(new, old, _BETTER if misfit > DATUM_OFFSET else 1 / _FAR)
    is_sure = mirrors or (misfit > _HIGHEST_FILL and (is_flat_alike or survey.gives_depths))
    cause = (
        f"it looks upside down: it lies {misfit:.2f} m from the model, but {turned_misfit:.2f} m with the other sign"
    )
    return _Finding(cause, _how_to_turn(survey), is_sure) if is_sure or is_flat_alike else None


def _by_relief(survey: Survey, comparison: Comparison) -> _Finding | None:
    """It has hollows where the model has rises, at whatever level."""
    new, old = comparison.new, comparison.old
    scale = min((1.0, FOOT.metres), key=lambda scale: nmad(scale * new + old))
    if nmad(new - old) < _LEAST_MISFIT or not _mirrors(scale * new, old):
        return None
    low, high = np.quantile(new - old, _ENDS)
    # Earthworks only cut or only fill, and come to nothing at their rim.
    has_rim = _FAR * min(abs(low), abs(high)) < high - low
    gap, nearer_zero = abs(low + high) / 2, min(abs(np.median(new)), abs(np.median(old)))
    is_far_off = gap > max(_HIGHEST_FILL, high - low, nearer_zero)
    new_detail, old_detail = details_of(comparison.x, comparison.y, scale * new, old)
    is_sure = not has_rim and (is_far_off or _mirrors(new_detail, old_detail))
    fix = _how_to_turn(survey, float(np.median(scale * new + old)))
    if not survey.gives_depths and np.median(new) < 0 < np.median(old):
        fix = "If the model holds depths, negate it first: a model must hold heights."
    elif scale != 1 and is_sure:
        fix += " They also look like feet: pass --z-unit ft."
    return _Finding("it looks upside down: it has hollows where the model has rises", fix, bool(is_sure))


def _by_water(survey: Survey, comparison: Comparison) -> _Finding | None:
    """The model shows no bed, only the water's surface, and soundings belong a little below that."""
    water, (low, high) = comparison.water, np.quantile(comparison.new, _ENDS)
    if water is None:
        return None
    surface = f"the model's level surface at {water:.2f} m"
    if _has_negative_depths(survey, comparison.new) and np.median(comparison.new) > water + _LEAST_MISFIT:
        cause = f"it looks upside down: its depths are negative, which puts it above {surface}"
        return _Finding(cause, _how_to_turn(survey), True)
    if survey.water_level is not None:
        return None
    clearance, deepest = water - high, max(abs(low), abs(high))
    is_sure = bool(clearance > max(_DEEPEST_SHALLOWS, _FAR * deepest))
    if survey.gives_depths:
        fix = f"If they were measured from that surface, pass --water-level {water:.2f}."
        cause = f"its depths were measured from zero, but they lie at {surface}"
        return _Finding(cause, fix, is_sure) if abs(water) > DATUM_OFFSET else None
    if high < _LEAST_MISFIT and clearance > max(DATUM_OFFSET, deepest):
        cause = f"its values, {low:.2f} to {high:.2f} m, are like negative depths below {surface}"
        return _Finding(cause, f"If they were measured from that surface, pass --water-level {water:.2f}.", is_sure)
    are_positive = low > -_LEAST_MISFIT
    if are_positive and clearance > max(DATUM_OFFSET, deepest):
        cause = f"it looks upside down: its values, {low:.2f} to {high:.2f} m, are like depths below {surface}"
        return _Finding(cause, _how_to_turn(survey, water), is_sure)
    if are_positive and np.median(comparison.new) - water > max(_LEAST_MISFIT, abs(water)):
        return _Finding(f"it may be upside down, since it stands above {surface}", _how_to_turn(survey, water), False)
    return None


def _how_to_turn(survey: Survey, level: float = 0.0) -> str:
    if not survey.gives_depths:
        flags = "--depths" + (f" --water-level {level:.2f}" if abs(level) > _LEAST_MISFIT else "")
        return f"If its values are depths, positive down, pass {flags}."
    negative = " If they are depths that are stored as negative numbers, do that but give --water-level."
    if not survey.declares_depths:
        return (
            "If its values are heights, leave out --depths"
            + " and --water-level" * (survey.water_level is not None)
            + "."
            + negative
        )
    if survey.kind == "table":
        return (
            "If its values are heights, name their column with --columns z=NAME, without --depths or a depth CRS."
            + negative
        )
    return "If its values are heights, give its horizontal CRS alone with --crs, without --depths." + negative


def _mirrors(new: FloatArray, old: FloatArray, share: float = _BETTER) -> bool:
    return new.size > _LEAST_POINTS and nmad(new + old) < share * nmad(new - old)


def details_of(x: FloatArray, y: FloatArray, *surfaces: FloatArray) -> list[FloatArray]:
    """Each without its broad shape, a cubic. Digging can reverse that shape, but not every bump on it."""
    u, v = ((axis - axis.mean()) / max(np.ptp(x), np.ptp(y), 1.0) for axis in (x, y))
    terms = np.column_stack([u**i * v**j for i in range(4) for j in range(4 - i)])
    return [heights - terms @ np.linalg.lstsq(terms, heights, rcond=None)[0] for heights in surfaces]


def _water_levels(heights: FloatArray, column: FloatArray, row: FloatArray) -> FloatArray:
    cells = np.minimum(row.astype(int), heights.shape[0] - 1), np.minimum(column.astype(int), heights.shape[1] - 1)
    return water_in_cells(heights, *cells)
