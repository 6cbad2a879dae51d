"""Sizing and solving a block's warps: from overlaps and control points alone, and then with the old model too."""

import math
from typing import NamedTuple

import numpy as np

from demassim.assimilate.account import weigh_stability
from demassim.assimilate.normals import Normals
from demassim.assimilate.stable_ground import StableGround
from demassim.assimilate.system import System
from demassim.assimilate.terms import COMMON_TERMS, FREE, SHORTEST_WAVELENGTH, Prior
from demassim.core.arrays import FloatArray
from demassim.core.choices import DriftMode

# Where the search for each size starts: about what a faulty survey has.
_USUAL = {"curve": 1 / 700, "offset": 0.1, "ramp": 1.0, "tilt": 0.03, "file_offset": 0.3, "file_tilt": 0.3, "dome": 0.3}
_USUAL_COMMON = 0.3
_GENEROUS = 3.0  # m: a prior sigma that lets a term take whatever it can explain


class Terms(NamedTuple):
    """The sizes to start from, and the terms that the data may resize or leave out."""

    start: Prior
    free: list[str]


class Fit(NamedTuple):
    prior: Prior
    normals: Normals
    unknowns: FloatArray


def allowed_terms(system: System, mode: DriftMode, wavelength: float | None) -> Terms:
    start = {name: size for name, size in _USUAL.items() if name in system.terms.columns}
    if system.terms.is_line.size == 1:
        start.pop("offset", None)
    if "curve" in start:
        start["curve"] = min(start["curve"], 1 / (8 * system.patches.side))
    if mode == "offset":
        return Terms({name: FREE for name in start if name.endswith("offset")}, [])
    fixed = {}
    if mode == "drape":
        fixed = {name: _GENEROUS for name in start if name in ("offset", "ramp", "file_offset", "file_tilt")}
    if wavelength and "curve" in start:
        fixed |= {"curve": 1 / wavelength, "ramp": _GENEROUS}
    return Terms(start | fixed, [name for name in start if name not in fixed])


def fit_without_model(system: System, terms: Terms) -> Fit:
    unknowns = np.zeros(system.size)
    normals = system.normals(*system.without_model(unknowns))
    if system.ties.values.size + system.control.values.size == 0:
        return Fit({}, normals, unknowns)
    start = {**terms.start, "common": FREE} if system.control.values.size else terms.start
    for _ in range(2):
        normals = system.normals(*system.without_model(system.solve(normals, start)))
    prior = system.best_prior(normals, start, terms.free)
    return Fit(prior, normals, system.solve(normals, prior))


def fit_with_model(system: System, terms: Terms, alone: Prior, ground: StableGround, free_level: bool) -> Fit:
    """The model's broad error is sized first, by what no warp could explain. A `free_level` needs no evidence."""
    common = [name for name in COMMON_TERMS if name in system.terms.columns and (terms.free or name == "common")]
    start = {name: alone.get(name) or size for name, size in terms.start.items()} | dict.fromkeys(common, _USUAL_COMMON)
    start |= {"common": FREE} if free_level else {}
    free, fine = [*common[free_level:], *terms.free], float(np.median(ground.sigma))

    def penalty(prior: Prior) -> float:
        """A model's broad error is seldom much larger than its fine error, or reaches much further."""
        return 2 * math.log1p((prior["broad"] / fine) ** 2) + math.log(prior["reach"] / 2) ** 2

    generous = {name: 2 / SHORTEST_WAVELENGTH if name == "curve" else max(10 * start[name], _GENEROUS) for name in free}
    level = FREE if system.control.values.size else ground.unseen_change
    prior: Prior = {**start, **generous, "level": level, "broad": fine / 2, "reach": 2.0}
    stable, unknowns = ground.stability.probability, ground.unknowns
    weight = ground.weight / ground.stability.spread**2
    for _ in range(2):
        normals = system.normals((system.anchors, stable * weight), *system.without_model(unknowns))
        prior = system.best_prior(normals, prior, ["broad", "reach"], penalty)
        unknowns = system.solve(normals, prior)
        stable = weigh_stability(system.anchors.residuals(unknowns) / ground.sigma, system.patches.allowed).probability
    prior = system.best_prior(normals, {**prior, **start}, free)
    return Fit(prior, normals, system.solve(normals, prior))
