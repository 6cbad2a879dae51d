"""Checkpoints one by one: their residuals by name and by group, and the likely blunders among them."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np
from scipy.special import stdtrit

from demassim.assess.accuracy import ErrorBatch, HeightErrors
from demassim.assess.findings import Group, Residual, Vertical
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import SettingsError
from demassim.core.robust import nmad

_FALSE_ALARMS = 0.01  # the share of sets with normal errors in which a point is marked
_NMAD_EFFICIENCY = 0.37  # it is as certain as a standard deviation from this share of the points
_LEAST_BLUNDER, _LEAST_POINTS = 0.1, 4
_TOLERANCES_A_BLUNDER = 3  # ASPRS, edition 2, section 7.2
_VEGETATION = re.compile(
    r"\b(vva|veg|vegetat\w*|(rain)?forest\w*|wood(s|ed|y|lands?)?|trees?|timber|canopy|conifer\w*|deciduous|evergreen"
    r"|jungle|orchards?|plantations?|vineyards?|brush\w*|bush(es|land)?|s[ch]rub\w*|thickets?|undergrowth|chaparral"
    r"|crop(s|lands?)?|corn|maize|mangroves?|swamp\w*|marsh(es|land)?|wetlands?|reeds?"
    r"|(tall|high)?weeds?|(tall|high|long|saw) ?grass\w*)\b"
)
# An open forest is still a forest.
_NEGATION = re.compile(r"\b(no|non|not|un|without|free|nva|bare|open(?= (terrain|ground|land|area|field|low)|$))\b")


@dataclass(frozen=True)
class Residuals:
    """Every checkpoint that was read. x and y are in the model's CRS, and heights are metres, or NaN."""

    names: list[str]
    groups: list[str] | None
    vegetated: BoolArray
    x: FloatArray
    y: FloatArray
    z: FloatArray
    model: FloatArray
    slopes: FloatArray
    covered: BoolArray
    tolerance: float | None

    @cached_property
    def differences(self) -> FloatArray:
        return self.model - self.z

    @cached_property
    def used(self) -> BoolArray:
        return np.isfinite(self.differences)

    @cached_property
    def beyond_tolerance(self) -> BoolArray:
        """ASPRS's blunders. The tolerance is for open ground, and a shared bias is no excuse."""
        return ~self.vegetated & (np.abs(self.differences) > _TOLERANCES_A_BLUNDER * (self.tolerance or np.inf))

    @cached_property
    def blunders(self) -> BoolArray:
        """Errors are larger under vegetation, so those points are held only against each other."""
        marked = np.zeros(self.z.size, bool)
        for members in (self.used & self.vegetated, self.used & ~self.vegetated):
            marked[members] = likely_blunders(self.differences[members])
        return marked | self.beyond_tolerance

    def statistics(self, among: BoolArray) -> Vertical | None:
        errors, members = HeightErrors(), among & self.used
        errors.add(ErrorBatch.of(self.differences[members], self.slopes[members]))
        return errors.statistics() if errors.count else None

    def by_group(self) -> list[Group]:
        groups, found = np.array(self.groups or []), []
        for name in dict.fromkeys(self.groups or []):
            if figures := self.statistics(members := groups == name):
                found.append(Group(**vars(figures), name=name, vegetated=bool(self.vegetated[members][0])))
        return found

    def listed(self) -> list[Residual]:
        status = np.select([self.used, ~self.covered, np.isnan(self.z)], ["used", "outside", "no height"], "on a void")
        columns = self.x, self.y, self.z, self.model, self.differences, status, self.vegetated, self.blunders
        rows = zip(
            self.names, self.groups or repeat(None, self.z.size), *(each.tolist() for each in columns), strict=True
        )
        return [Residual(*row) for row in rows]


def likely_blunders(differences: FloatArray) -> BoolArray:
    """Those too far from the median for normal errors. A bias that all of them share marks none."""
    if differences.size < _LEAST_POINTS:
        return np.zeros(differences.size, bool)
    spreads = stdtrit(_NMAD_EFFICIENCY * differences.size, 1 - _FALSE_ALARMS / 2 / differences.size)
    return np.abs(differences - np.median(differences)) > max(spreads * nmad(differences), _LEAST_BLUNDER)


def _words(name: str) -> str:
    """Also those of "TallWeeds" and "VVA1"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def vegetated_among(groups: list[str], named: str | None) -> BoolArray:
    """`named` lists the vegetated groups, between commas. Without it, their names tell."""
    known = {group.casefold(): group for group in groups}
    if named is None:
        words = {group: _words(name) for group, name in known.items()}
        chosen = {group for group in known if _VEGETATION.search(words[group]) and not _NEGATION.search(words[group])}
    else:
        wanted = [named] if named.casefold() in known else [] if named.lower() == "none" else named.split(",")
        chosen = {name.strip().casefold() for name in wanted}
        if unknown := sorted(chosen - known.keys()):
            raise SettingsError(
                f"--vegetated cannot be {unknown[0]!r}: give none, or some of {', '.join(list(known.values())[:30])}."
            )
    return np.array([group.casefold() in chosen for group in groups])
