"""Telling from two sets of heights of the same places that one is in another unit than was read, and which."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.robust import nmad
from demassim.io.reference.units import CENTIMETRE, DECIMETRE, FOOT, METRE, MILLIMETRE, US_FOOT, Unit

_UNITS = {
    METRE: ("metres", "m"),
    FOOT: ("feet", "us-ft or {flag} ft"),
    DECIMETRE: ("decimetres", "dm"),
    CENTIMETRE: ("centimetres", "cm"),
    MILLIMETRE: ("millimetres", "mm"),
}
_LEAST_MISFIT = 0.3  # m: below this, no unit is wrong enough to tell
_LEAST_POINTS = 20  # fewer can match the relief by chance
_BETTER = 0.4
_HIGHEST_FILL = 10.0  # m: land is seldom raised by more over the whole of a survey
_HIGHEST_OBJECT = 60.0  # m: a small file may hold nothing but a tree, a roof or a heap


@dataclass(frozen=True)
class Claim:
    """The `unit` in which a file's heights were read. `flag` is the option that sets it, and `given` if it was used."""

    path: Path
    unit: Unit
    declared: bool
    xy_unit: Unit
    flag: str
    given: bool = False

    def could_be(self, unit: Unit) -> bool:
        """The user's word settles a choice between metres and feet, which real change can mimic."""
        settled = self.given and abs(math.log(unit.metres / self.unit.metres)) < math.log(4)
        return not (unit.agrees_with(self.unit) or settled)

    def oddness_of(self, unit: Unit) -> float:
        """Labels are right more often than not, and heights are in feet mostly where x and y are."""
        return 1.5 * self.declared + 3 * self.given + (unit.is_foot != self.xy_unit.is_foot)


class _Suspect(NamedTuple):
    claim: Claim
    unit: Unit
    ratio: float  # of the new heights to the old, if this is the fault

    @property
    def fix(self) -> str:
        return f"{self.claim.flag} {_UNITS[self.unit][1].format(flag=self.claim.flag)}"


class WrongUnit(NamedTuple):
    """Unless it `is_sure`, earthworks could explain the heights too. `way_round` says how to insist, if one can."""

    cause: str
    fix: str
    way_round: str
    is_sure: bool


def find_wrong_unit(
    new: FloatArray,
    old: FloatArray,
    survey: Claim,
    model: Claim,
    *,
    others_fit: bool = False,
    model_noun: str = "model",
) -> WrongUnit | None:
    """`new` and `old` are in metres as they were read. `others_fit` says that the rest of a delivery fits the model."""
    suspects = [_Suspect(survey, unit, survey.unit.metres / unit.metres) for unit in _UNITS if survey.could_be(unit)]
    if not others_fit:
        suspects += [_Suspect(model, unit, unit.metres / model.unit.metres) for unit in _UNITS if model.could_be(unit)]
    signs = {suspect: _signs(new, old, suspect.ratio) for suspect in suspects}
    fitting = [suspect for suspect in suspects if any(signs[suspect])]
    if not fitting:
        return None
    ratio = min(fitting, key=lambda each: (-sum(signs[each]), nmad(new / each.ratio - old))).ratio
    alike = [suspect for suspect in fitting if math.isclose(suspect.ratio, ratio, rel_tol=1e-3)]
    likeliest, *others = sorted(alike, key=lambda each: each.claim.oddness_of(each.unit))

    by_level, by_relief = signs[likeliest]
    too_far = by_level and np.median(np.abs(new - old)) > (_HIGHEST_OBJECT if others_fit else _HIGHEST_FILL)
    is_sure = bool(too_far or (by_relief and (by_level or not others_fit)))
    confirming = " ".join(f"{each.claim.flag} {_flag_value(each.claim.unit)}" for each in (likeliest, *others))
    way_round = f" If the units are right as they were read, pass {confirming}." if 0.25 < ratio < 4 else ""
    return WrongUnit(_cause(likeliest, survey, model_noun), _fix(likeliest, others), way_round, is_sure)


def _flag_value(unit: Unit) -> str:
    return "us-ft" if unit == US_FOOT else "ft" if unit.is_foot else _UNITS.get(unit, ("", unit.name))[1]


def _signs(new: FloatArray, old: FloatArray, ratio: float) -> tuple[bool, bool]:
    """Level ground shows the unit by its height, and relief shows it whatever the datum."""
    as_is, scaled = new - old, new / ratio - old
    level, relief = float(np.median(np.abs(as_is))), nmad(as_is)
    matches = np.median(np.abs(scaled)) < _BETTER**2 * min(level, float(np.median(np.abs(old))))
    # Relief that already fits rules the other unit out.
    contradicted = nmad(scaled) > max(2 * relief, 0.1)
    by_relief = new.size > _LEAST_POINTS and relief > _LEAST_MISFIT and nmad(scaled) < _BETTER * min(relief, nmad(old))
    return bool(level > _LEAST_MISFIT and matches and not contradicted), bool(by_relief)


def _cause(suspect: _Suspect, survey: Claim, model_noun: str) -> str:
    claim = suspect.claim
    times, other = (
        (suspect.ratio, f"the {model_noun}'s") if claim is survey else (1 / suspect.ratio, f"those of {survey.path}")
    )
    shown = f"{times:,.0f}" if times > 9 else f"{times:.2f}" if times > 0.2 else f"{times:.2g}"
    read = next((names[0] for unit, names in _UNITS.items() if unit.agrees_with(claim.unit)), claim.unit.name)
    how = f"read as {read}{', as it is labelled' if claim.declared and not claim.given else ''}, "
    how = how if claim.unit != METRE else ""
    return f"{claim.path}: {how}its heights are {shown} times {other}, so they look like {_UNITS[suspect.unit][0]}"


def _fix(suspect: _Suspect, others: list[_Suspect]) -> str:
    instead = (f" If instead {each.claim.path} is in {_UNITS[each.unit][0]}, pass {each.fix}." for each in others)
    return f"Pass {suspect.fix}.{''.join(instead)}"
