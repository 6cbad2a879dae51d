"""The level of each polygon of `--water`: its own, that of its water points, or that of its shore."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.robust import nmad, rms
from demassim.core.run import Run
from demassim.gridding.estimates import Estimates
from demassim.io.clouds.classes import WATER_SURFACES
from demassim.io.vector.water_polygons import WaterPolygon
from demassim.points.site import Site
from demassim.update.water_bodies import WaterBodies, overlapping
from demassim.update.water_surface import LEAST_LEVEL_SIGMA, WaterSurface

_BLOCK = 256  # cells; fixed, so that the levels do not depend on the tile size
_CELLS_PER_SAMPLE = 100_000  # a body of more cells than this has its water points thinned
_ENOUGH_POINTS = 5  # fewer may be strays
_LOWEST_SHORE = 0.02  # this share of the shore may be outlets and blunders
_SHORE_SIGMA = 0.25  # m: the shore shows only how high the water can be, not how far below that it is
_UNEVEN = 0.15  # m: waves and noise scatter less, and a river's fall more
_FAR_OFF = 1.0  # m: more than a lake commonly rises or falls between two surveys
_FOOT = 0.3048


class _Evidence(NamedTuple):
    """What some cells show of one body. `old` holds the model's lowest and highest there, NaN if it has voids."""

    area: float
    is_surveyed: bool
    old: FloatArray
    water: FloatArray
    shared_variance: float
    surveyed_shore: FloatArray
    old_shore: FloatArray


class _Level(NamedTuple):
    source: str
    height: float
    sigma: float


_UNKNOWN = _Level("none", math.nan, math.nan)


@dataclass(frozen=True)
class _Search:
    site: Site
    window: Window
    bodies: WaterBodies
    estimates: Estimates
    surface: WaterSurface


class BodyReport(TypedDict):
    name: str
    x: float
    y: float
    area_m2: float
    level_m: float
    sigma_m: float
    source: str


def level_bodies(
    path: Path, polygons: list[WaterPolygon], window: Window, estimates: Estimates, surface: WaterSurface, run: Run
) -> tuple[WaterBodies, list[BodyReport]]:
    """The bodies within the result's `window` with their levels, and the report's list of them."""
    site = surface.site
    bodies = WaterBodies.on(site, window, polygons)
    found: dict[int, list[_Evidence]] = defaultdict(list)
    search = _Search(site, window, bodies, estimates, surface)
    for block in run.map("level water", _search_block, search, _blocks(bodies, window)):
        for number, evidence in block.items():
            found[number].append(evidence)
    wholes = {number: _together(parts) for number, parts in sorted(found.items())}
    wholes = {number: whole for number, whole in wholes.items() if whole.area}
    if not wholes:
        raise InputError(f"{path}: none of its polygons holds a cell of {site.model.path}. Check its CRS.")
    if len(wholes) < len(polygons):
        run.notes.append(
            f"{path}: {len(polygons) - len(wholes):,} of its {len(polygons):,} polygons lie off the model, hold no "
            "cell's centre, or were joined to one that they overlap."
        )

    has_heights = any(each.heights.any() for each in polygons)
    levels, listed = np.full((2, len(bodies.polygons)), np.nan), []
    for number, whole in wholes.items():
        polygon = bodies.polygons[number]
        level = _choose(f"{path}: {polygon.name}", polygon, whole, has_heights, run)
        if level.source != "model":
            levels[:, number] = level.height, level.sigma
        x, y = site.lattice.transform @ polygon.outline.point_on_surface().coords[0]
        listed.append(
            BodyReport(
                name=polygon.name,
                x=x,
                y=y,
                area_m2=whole.area,
                level_m=level.height,
                sigma_m=level.sigma,
                source=level.source,
            )
        )
    run.warnings += [
        f"{path}: {bodies.polygons[large].name} and {bodies.polygons[small].name} overlap at different levels, and "
        "the smaller was put on top. If that is wrong, cut one out of the other."
        for large, small in overlapping(bodies.polygons)
        if abs(levels[0, large] - levels[0, small]) > LEAST_LEVEL_SIGMA
    ]
    return replace(bodies, levels=levels[0], sigmas=levels[1]), listed


def _blocks(bodies: WaterBodies, window: Window) -> list[Window]:
    boxes = (
        Window(top, left, bottom - top, right - left).grown(2).intersection(window)
        for left, top, right, bottom in np.floor(bodies.bounds).astype(int).tolist()
    )
    blocks = sorted({block for box in boxes for block in box.blocks(_BLOCK)})
    return [Window(row * _BLOCK, column * _BLOCK, _BLOCK, _BLOCK).intersection(window) for row, column in blocks]


def _search_block(search: _Search, block: Window) -> dict[int, _Evidence]:
    site, around = search.site, search.bodies.numbers(block.grown(1))
    numbers = around[1:-1, 1:-1]
    old, new = site.heights(block), search.estimates.read(block)["height"]
    areas = np.broadcast_to(site.cell_areas(block), block.shape)
    water = search.surface.points_in(block, WATER_SURFACES)
    column, row = (each.astype(np.intp) for each in site.cells_within(block, water.x, water.y))
    afloat = numbers[np.minimum(row, block.height - 1), np.minimum(column, block.width - 1)]
    found = {}
    for number in np.unique(around[around >= 0]).tolist():
        inside, shore = numbers == number, _beside(around, number) & (numbers < 0)
        step = int(search.bodies.polygons[number].outline.area // _CELLS_PER_SAMPLE) + 1
        own = water.take(np.flatnonzero(afloat == number)[::step])
        found[number] = _Evidence(
            float(areas[inside].sum()),
            bool(np.isfinite(new[inside | shore]).any()),
            np.array([old[inside].min(), old[inside].max()]) if inside.any() else np.empty(0),
            own.z,
            own.z.size * search.surface.level_variance,
            new[shore & np.isfinite(new)],
            old[shore & np.isnan(new) & np.isfinite(old)],
        )
    return found


def _beside(around: IntArray, number: int) -> Any:
    own = around == number
    return own[:-2, 1:-1] | own[2:, 1:-1] | own[1:-1, :-2] | own[1:-1, 2:]


def _together(parts: list[_Evidence]) -> _Evidence:
    fields = zip(*parts, strict=True)
    return _Evidence._make(np.concatenate(each) if np.ndim(each[0]) else sum(each) for each in fields)


def _choose(subject: str, polygon: WaterPolygon, evidence: _Evidence, file_has_heights: bool, run: Run) -> _Level:
    shown = _shown_level(evidence)
    level = shown
    if polygon.heights.size:
        height = float(np.median(polygon.heights))
        level = _Level("polygon", height, max(rms(polygon.heights - height), LEAST_LEVEL_SIGMA))
    if polygon.at_zero:
        # Zero is the sea's level, but also what a flat drawing holds.
        is_sea = abs(shown.height) < _FAR_OFF and (file_has_heights or shown.source != "points")
        level = level if is_sea else shown
    if level.source == "none":
        run.warnings.append(f"{subject} has no height, water points or shore, so it was left as it is. Give it a z.")
    elif level.source == "polygon" and abs(level.height - shown.height) > _FAR_OFF:
        _question(subject, level, shown, run)
    spread = nmad(evidence.water) if level.source == "points" else level.sigma
    if level.source in ("polygon", "points") and spread > _UNEVEN:
        run.warnings.append(
            f"{subject} was made level, but its {'water points' if level.source == 'points' else 'own heights'} vary "
            f"by {spread:.2f} m. If it is a river, leave it out of the file."
        )
    elif level.source == "shore" and level.sigma > _FAR_OFF:
        run.warnings.append(
            f"{subject} was made level with its lowest shore, but half of the shore is over {level.sigma:.1f} m "
            "higher. Check its outline, or give it a z."
        )
    return level


def _shown_level(evidence: _Evidence) -> _Level:
    if evidence.water.size >= _ENOUGH_POINTS:
        scatter = max(nmad(evidence.water), LEAST_LEVEL_SIGMA)
        sigma = math.sqrt(scatter**2 + evidence.shared_variance / evidence.water.size)
        return _Level("points", float(np.median(evidence.water)), sigma)
    # A survey elsewhere must not undo a level that an earlier one measured.
    if not evidence.is_surveyed and np.ptp(evidence.old) < LEAST_LEVEL_SIGMA:
        return _Level("model", float(evidence.old.mean()), math.nan)
    shore = np.r_[evidence.surveyed_shore, evidence.old_shore]
    if shore.size == 0:
        return _UNKNOWN
    height = float(np.quantile(shore, _LOWEST_SHORE, method="lower")) - LEAST_LEVEL_SIGMA
    return _Level("shore", height, max(float(np.median(shore)) - height, _SHORE_SIGMA))


def _question(subject: str, own: _Level, shown: _Level, run: Run) -> None:
    witness = {"points": "its water points lie", "shore": "its shore lies", "model": "the model has it"}[shown.source]
    facts = f"{subject} has a height of {own.height:.2f} m, but {witness} at {shown.height:.2f} m"
    in_other_unit = min(abs(own.height * factor - shown.height) for factor in (_FOOT, 1 / _FOOT))
    if in_other_unit < _FAR_OFF and abs(own.height - shown.height) > _FAR_OFF / _FOOT:
        raise InputError(f"{facts}, so feet and metres look mixed up. Give the file a vertical CRS, or convert its z.")
    run.warnings.append(f"{facts}. Its own height was used; if that is wrong, save the file without z.")
