"""The volumes of all zones, as a table, with what a user should know of them."""

import math
from dataclasses import asdict, dataclass, fields, replace
from itertools import chain
from typing import Any

import numpy as np
import rasterio.features
import shapely
from affine import Affine

from demassim.core.arrays import FloatArray
from demassim.core.run import Run, Threads
from demassim.heights.lattice import Lattice, box_of
from demassim.heights.surfaces import TILE, Gridded, Level
from demassim.io.vector.zones import Zone
from demassim.volume.measuring import Base, Measure, Setting, measure
from demassim.volume.rims import Rim
from demassim.volume.units import Units, in_units, quantity

_NAME_ZONES = "Name the ground to measure with --zones."
WHOLE = "whole overlap"
_NOTABLE = 0.001  # of a zone's area: less than this is not warned of
_OFFSET_SIGMAS, _LEAST_OFFSET = 3.0, 0.02  # m
_MOST_WARNINGS = 10


@dataclass(frozen=True)
class Figures:
    """Of one zone, or of all. `covered` is the share of its area with heights. Where that is 0, it has no volumes."""

    area_m2: float
    covered: float
    cut_m3: float | None
    fill_m3: float | None
    net_m3: float | None
    net_sigma_m3: float | None
    void_m2: float
    bridged_m2: float
    sigma_from: str | None
    within_tolerance: float | None = None

    def row(self, more: dict[str, float | None], is_design: bool) -> dict[str, Any]:
        """As plain data, with `more` after the volumes."""
        row = asdict(self)
        if not is_design:
            del row["within_tolerance"]
        last = {key: row.pop(key) for key in ("void_m2", "bridged_m2", "sigma_from")}
        return row | more | last


@dataclass(frozen=True)
class VolumeTable:
    """The zones in their file's order, each with its name. `more` has further columns for each, and for the total."""

    zones: list[tuple[str, Figures]]
    total: Figures
    more: list[dict[str, float | None]] | None = None
    is_design: bool = False
    units: Units = "metric"

    @classmethod
    def of_rows(cls, zones: list[dict[str, Any]], total: dict[str, Any]) -> "VolumeTable":
        """From what `describe` gave, without the tonnes."""
        *each, whole = (Figures(*(row[field.name] for field in fields(Figures)[:-1])) for row in [*zones, total])
        return cls([(zone["name"], figures) for zone, figures in zip(zones, each, strict=True)], whole)

    def rows(self) -> list[dict[str, Any]]:
        return [{"name": name} | self._row(figures, number) for number, (name, figures) in enumerate(self.zones)]

    def total_row(self) -> dict[str, Any]:
        return self._row(self.total, -1)

    def _row(self, figures: Figures, number: int) -> dict[str, Any]:
        """In US units, it has those figures as well as the metric ones."""
        row = figures.row(self.more[number] if self.more else {}, self.is_design)
        return row | in_units(row, self.units)

    def describe(self) -> dict[str, Any]:
        return {"zones": self.rows(), "total": self.total_row()}


@dataclass(frozen=True)
class Volumes:
    """`parts` has the polygons of each zone, in cells, each with its measure."""

    setting: Setting
    names: list[str]
    parts: list[list[tuple[Any, Measure]]]

    @property
    def measures(self) -> list[Measure]:
        return [found for own in self.parts for _, found in own]

    @property
    def outlines(self) -> list[list[Any]]:
        return [[polygon for polygon, _ in own] for own in self.parts]

    def table(
        self, densities: list[float] | None = None, units: Units = "metric", opening: dict[str, Any] | None = None
    ) -> VolumeTable:
        """`densities` are each zone's, in t/m³. `opening` is the report of an earlier survey of the same zones."""
        parts = [[found for _, found in own] for own in self.parts]
        figures, total = list(map(_figures, parts)), _figures(self.measures)
        more: list[dict[str, float | None]] = [{} for _ in range(len(parts) + 1)]
        if densities:
            weighed = [
                [_weighed(found, density) for found in own] for own, density in zip(parts, densities, strict=True)
            ]
            for row, own, density in zip(more, [*weighed, list(chain(*weighed))], [*densities, None], strict=True):
                tonnes = _figures(own)
                row |= {"density_tm3": density, "net_t": tonnes.net_m3, "net_sigma_t": tonnes.net_sigma_m3}
        if opening:
            for row, now, then in zip(more, [*figures, total], [*opening["zones"], opening["total"]], strict=True):
                row |= _since(then, asdict(now) | row)
            # A pile that only one survey saw has neither come nor gone.
            if any(
                (then["net_m3"] is None) != (now.net_m3 is None)
                for now, then in zip(figures, opening["zones"], strict=True)
            ):
                more[-1] |= {key: None for key in more[-1] if key.startswith("change")}
        zones, is_design = list(zip(self.names, figures, strict=True)), self.setting.tolerance is not None
        return VolumeTable(zones, total, more, is_design, units)

    def depths(self, columns: FloatArray, rows: FloatArray, rises: FloatArray) -> FloatArray:
        """Of fill, and NaN outside the zones. `rises` are the surface's heights, less the base's if that is one."""
        setting, depths = self.setting, np.full(rises.shape, np.nan)
        level, parts = setting.base.height if isinstance(setting.base, Level) else 0.0, list(chain(*self.parts))
        for number in sorted(setting.zones.query(shapely.box(columns.min(), rows.min(), columns.max(), rows.max()))):
            polygon, found = parts[number]
            inside = shapely.contains_xy(polygon, columns, rows) & bool(found.measured)
            if inside.any():
                floor = found.rim.floor_at(columns[inside], rows[inside]) if found.rim else level
                depths[inside] = setting.sign * (rises[inside] - floor)
        return depths

    def warnings(self, source: str, units: Units = "metric") -> list[str]:
        said = [
            f"{source}: {name} {remark}"
            for name, own in zip(self.names, self.parts, strict=True)
            for remark in _remarks([found for _, found in own], units)
        ]
        if len(said) > _MOST_WARNINGS:
            more = len(said) - _MOST_WARNINGS
            said[_MOST_WARNINGS:] = [f"{source}: {more} more warnings like these. The table gives each zone's voids."]
        return said + [f"{source}: {remark}" for remark in self._of_level(units)]

    def _of_level(self, units: Units) -> list[str]:
        measured = [found for found in self.measures if found.measured]
        volume = sum(found.usual_difference * found.measured for found in measured)
        offset = volume / max(sum(found.measured for found in measured), 1e-30)
        chance = _OFFSET_SIGMAS * math.sqrt(sum(found.variance for found in measured))
        if abs(volume) <= chance or abs(offset) < _LEAST_OFFSET:
            return []
        height, amount = quantity(offset, "m", units, "+.2f"), quantity(volume, "m3", units, "+,.0f")
        if all(found.sigma_from != "zone" for found in measured):
            return [
                f"outside the zones, it lies {height} from the base. That is {amount} of the net "
                "volume, and sigma covers it. If that ground has not changed, check the two vertical datums."
            ]
        return [
            f"its commonest difference from the base is {height}. If that is an error of level and no change, "
            f"it is {amount} of the net volume, which sigma does not cover."
        ]


def measure_zones(
    lattice: Lattice,
    surface: Gridded,
    base: Base,
    zones: list[Zone] | None,
    run: Run,
    spacing: float = 1.0,
    tolerance: float | None = None,
) -> Volumes:
    """Without `zones`, all the ground that has heights is one."""
    if zones is not None:
        outlines = [list(lattice.in_cells(zone.outline).geoms) for zone in zones]
    elif isinstance(base, str):
        outlines = [_footprints(surface)]
    else:
        outlines = [
            [box_of(Setting(lattice, surface, base, None).window.workable("the surface", _NAME_ZONES).grown(1))]
        ]
    polygons = [polygon for own in outlines for polygon in own]
    whole = zones is None and len(polygons) == 1
    # The surfaces keep tiles in memory, so this stays off any cluster.
    local = run if isinstance(run.executor, Threads) else replace(run, executor=Threads())
    readers = local.executor.workers // max(len(polygons), 1)
    setting = Setting(lattice, surface, base, shapely.STRtree(polygons), whole, spacing, tolerance, readers)
    found = iter(list(local.map("measure", measure, setting, polygons)))
    parts = [[(polygon, next(found)) for polygon in own] for own in outlines]
    return Volumes(setting, [WHOLE] if zones is None else [zone.name for zone in zones], parts)


def _footprints(surface: Gridded) -> list[Any]:
    """The outer outlines of the ground that has heights, without the steps of its cells."""
    pieces = []
    for tile in surface.window.workable("the surface", _NAME_ZONES).tiles(TILE):
        known = np.isfinite(surface.read(tile).height)
        corner = Affine.translation(tile.column, tile.row)
        shapes = rasterio.features.shapes(known.astype(np.uint8), known, transform=corner) if known.any() else ()
        pieces += [shapely.geometry.shape(shape) for shape, _ in shapes]
    filled = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shapely.union_all(pieces)))) if pieces else []
    # Shrunk and grown again, an outline loses its crumbs as well.
    smoothed = shapely.union_all(filled).buffer(-2, join_style="mitre").simplify(1).buffer(2, join_style="mitre")
    return [part for part in shapely.get_parts(smoothed) if part.area]


def share_of(part: float, area: float) -> float:
    """Rounded, so that a zone which only touches the data has none of it."""
    return round(min(part / area, 1.0), 8) if area else 0.0


def _figures(parts: list[Measure]) -> Figures:
    area, measured, bridged, cut, fill, variance, shared = (
        float(sum(getattr(found, name) for found in parts))
        for name in ("area", "measured", "bridged", "cut", "fill", "variance", "shared_sigma")
    )
    covered, void = share_of(measured, area), round(max(area - measured, 0.0), 6)
    if not covered:
        return Figures(area, covered, None, None, None, None, void, bridged, None)
    sigma, largest = math.sqrt(variance + shared**2), max(parts, key=lambda found: found.measured)
    within = share_of(sum(found.within for found in parts), measured)
    return Figures(area, covered, cut, fill, fill - cut, sigma, void, bridged, largest.sigma_from, within)


def _weighed(found: Measure, density: float) -> Measure:
    """With tonnes in the place of m³."""
    scaled = {name: density * getattr(found, name) for name in ("cut", "fill", "shared_sigma")}
    return replace(found, **scaled, variance=density**2 * found.variance)


def _since(opening: dict[str, Any], closing: dict[str, Any]) -> dict[str, float | None]:
    found = {}
    for unit in ("m3", "t")[: 1 + ("net_t" in closing)]:
        (then, now), sigmas = ([row[f"{key}_{unit}"] for row in (opening, closing)] for key in ("net", "net_sigma"))
        both = then is not None and now is not None
        found[f"opening_{unit}"], found[f"opening_sigma_{unit}"] = then, sigmas[0]
        found[f"change_{unit}"] = now - then if both else None
        found[f"change_sigma_{unit}"] = math.hypot(*sigmas) if both else None
    return found


def _of_rim(rim: Rim, units: Units) -> list[str]:
    left, remarks = rim.departures, []
    level = quantity(left.level, "m", units, ".2f")
    outcomes = {
        "The floor was carried on beneath that part, and all that stands inside the outline counts": left.bridged,
        "That may be a bank or more of the heap. The floor follows it, and sigma covers the doubt": (left.rises != 0)
        & ~left.bridged,
    }
    for outcome, own in outcomes.items():
        if own.any():
            rise = quantity(max(left.rises[own], key=abs), "m", units, "+.1f")
            remarks.append(
                f"has {own.mean():.0%} of its outline off the floor, by up to {rise}. {outcome}. "
                f"The floor around lies at about {level}; to set one yourself, give --base HEIGHT."
            )
    return remarks


def _remarks(parts: list[Measure], units: Units) -> list[str]:
    figures = _figures(parts)
    area, void, bridged = figures.area_m2, figures.void_m2, figures.bridged_m2
    rim = min((found.rim_known for found in parts), default=1.0)
    if parts and figures.net_m3 is None:
        why = f"has heights on only {rim:.0%} of its rim" if 0 < rim < 1 else "lies outside the data"
        return [f"{why}, so it has no volume."]
    remarks = [remark for found in parts if found.rim for remark in _of_rim(found.rim, units)]
    if void > _NOTABLE * area:
        count, total = np.sum([found.shore for found in parts], axis=0)
        amount = quantity(void * total / max(count, 1), "m3", units, "+,.0f")
        guess = f" At the height of their edges, they would add about {amount}." if count else ""
        share = f"only {figures.covered:.1%} of it is covered"
        remarks.append(f"has voids of {quantity(void, 'm2', units)}, which are left out: {share}.{guess}")
    if bridged > 10 * _NOTABLE * area:
        remarks.append(
            f"has wide gaps between points on {quantity(bridged, 'm2', units)}, which flat triangles bridge."
        )
    if rim < 0.95:
        remarks.append(f"has heights on only {rim:.0%} of its rim, and its floor rests on those.")
    return remarks
