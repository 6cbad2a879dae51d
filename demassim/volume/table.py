"""The volumes of all zones, as a table, with what a user should know of them."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import rasterio.features
import shapely
from affine import Affine

from demassim.core.run import Run, Threads
from demassim.heights.lattice import Lattice, box_of
from demassim.heights.surfaces import TILE, Gridded
from demassim.io.vector.zones import Zone
from demassim.volume.measuring import Base, Measure, Setting, measure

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

    def row(self, density: float | None) -> dict[str, Any]:
        """As plain data. A `density` in t/m³ adds tonnes after the volumes."""
        row = asdict(self)
        last = {key: row.pop(key) for key in ("void_m2", "bridged_m2", "sigma_from")}
        if density is not None:
            for key, volume in (("net_t", self.net_m3), ("net_sigma_t", self.net_sigma_m3)):
                row[key] = None if volume is None else density * volume
        return row | last


@dataclass(frozen=True)
class VolumeTable:
    """The zones in their file's order, each with its name. `density` is in t/m³."""

    zones: list[tuple[str, Figures]]
    total: Figures
    density: float | None = None

    @classmethod
    def of_rows(cls, zones: list[dict[str, Any]], total: dict[str, Any]) -> "VolumeTable":
        """From what `describe` gave, without the tonnes."""
        *each, whole = (Figures(*(row[field.name] for field in fields(Figures))) for row in [*zones, total])
        return cls([(zone["name"], figures) for zone, figures in zip(zones, each, strict=True)], whole)

    def rows(self) -> list[dict[str, Any]]:
        return [{"name": name} | figures.row(self.density) for name, figures in self.zones]

    def describe(self) -> dict[str, Any]:
        return {"zones": self.rows(), "total": self.total.row(self.density)}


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

    def table(self, density: float | None = None) -> VolumeTable:
        figures = [_figures([found for _, found in own]) for own in self.parts]
        return VolumeTable(list(zip(self.names, figures, strict=True)), _figures(self.measures), density)

    def warnings(self, source: str) -> list[str]:
        said = [
            f"{source}: {name} {remark}"
            for name, own in zip(self.names, self.parts, strict=True)
            for remark in _remarks([found for _, found in own])
        ]
        if len(said) > _MOST_WARNINGS:
            more = len(said) - _MOST_WARNINGS
            said[_MOST_WARNINGS:] = [f"{source}: {more} more warnings like these. The table gives each zone's voids."]
        return said + [f"{source}: {remark}" for remark in self._of_level()]

    def _of_level(self) -> list[str]:
        measured = [found for found in self.measures if found.measured]
        volume = sum(found.usual_difference * found.measured for found in measured)
        offset = volume / max(sum(found.measured for found in measured), 1e-30)
        chance = _OFFSET_SIGMAS * math.sqrt(sum(found.variance for found in measured))
        if abs(volume) <= chance or abs(offset) < _LEAST_OFFSET:
            return []
        if all(found.sigma_from != "zone" for found in measured):
            return [
                f"outside the zones, it lies {offset:+.2f} m from the base. That is {volume:+,.0f} m³ of the net "
                "volume, and sigma covers it. If that ground has not changed, check the two vertical datums."
            ]
        return [
            f"its commonest difference from the base is {offset:+.2f} m. If that is an error of level and no change, "
            f"it is {volume:+,.0f} m³ of the net volume, which sigma does not cover."
        ]


def measure_zones(
    lattice: Lattice, surface: Gridded, base: Base, zones: list[Zone] | None, run: Run, spacing: float = 1.0
) -> Volumes:
    """Without `zones`, all the ground that has heights is one."""
    if zones is not None:
        outlines = [list(lattice.in_cells(zone.outline).geoms) for zone in zones]
    elif isinstance(base, str):
        outlines = [_footprints(surface)]
    else:
        outlines = [[box_of(Setting(lattice, surface, base, None).window.grown(1))]]
    polygons = [polygon for own in outlines for polygon in own]
    whole = zones is None and len(polygons) == 1
    setting = Setting(lattice, surface, base, shapely.STRtree(polygons), whole, spacing)
    # The surfaces keep tiles in memory, so this stays off any cluster.
    local = run if isinstance(run.executor, Threads) else replace(run, executor=Threads())
    found = iter(list(local.map("measure", measure, setting, polygons)))
    parts = [[(polygon, next(found)) for polygon in own] for own in outlines]
    return Volumes(setting, [WHOLE] if zones is None else [zone.name for zone in zones], parts)


def _footprints(surface: Gridded) -> list[Any]:
    """The outer outlines of the ground that has heights, without the steps of its cells."""
    pieces = []
    for tile in surface.window.tiles(TILE):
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
    return Figures(area, covered, cut, fill, fill - cut, sigma, void, bridged, largest.sigma_from)


def _remarks(parts: list[Measure]) -> list[str]:
    figures = _figures(parts)
    area, void, bridged = figures.area_m2, figures.void_m2, figures.bridged_m2
    rim = min((found.rim_known for found in parts), default=1.0)
    if parts and figures.net_m3 is None:
        why = f"has heights on only {rim:.0%} of its rim" if 0 < rim < 1 else "lies outside the data"
        return [f"{why}, so it has no volume."]
    remarks = []
    if void > _NOTABLE * area:
        count, total = np.sum([found.shore for found in parts], axis=0)
        guess = f" At the height of their edges, they would add about {void * total / count:+,.0f} m³." if count else ""
        share = f"only {figures.covered:.1%} of it is covered"
        remarks.append(f"has voids of {void:,.0f} m², which are left out: {share}.{guess}")
    if bridged > 10 * _NOTABLE * area:
        remarks.append(f"has wide gaps between points on {bridged:,.0f} m², which flat triangles bridge.")
    if rim < 0.95:
        remarks.append(f"has heights on only {rim:.0%} of its rim, and its floor rests on those.")
    return remarks
