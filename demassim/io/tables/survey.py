"""A point table as a survey."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.io.crs import parse_crs
from demassim.io.points import GROUND_CLASS, PointChunk, Selector, noise_in_metres
from demassim.io.rasters import Raster
from demassim.io.survey_base import Declared, Survey
from demassim.io.tables.cells import SPACES, Notation, count_numbers, is_comment, is_whole
from demassim.io.tables.columns import name_columns
from demassim.io.tables.headings import read_heading, unit_in
from demassim.io.tables.layout import Layout, find_layout
from demassim.io.tables.notation import find_notations
from demassim.io.tables.order import NEAR_METRES, find_order, sampled
from demassim.io.tables.schema import Schema, Values
from demassim.io.tables.text import shown
from demassim.io.units import Unit
from demassim.io.voids import HUGE, void_markers

_TABLE_MARKERS = (-999.0, -999.25, -999.9, -999.99, -999.999, -9999.9, -9999.99, -9999.999, -99999.99, -99999.999)
# In the file's unit: how near a marker other heights must come for it to be a height too.
_LEVEL_STEP = 3.0
_OTHER_UNITS = re.compile(r"\b(?:km|kilomet\w+|yd|yards?|inch(?:es)?|fm|fathoms?)\b|^in *$", re.IGNORECASE)
_FEET = re.compile(r"(?<![a-z])(?:feet|foot|ft|usft|ftus)(?![a-z])", re.IGNORECASE)


class TableSurvey(Survey):
    """`count` is estimated from the size of the file."""

    kind = "table"

    def __init__(
        self,
        path: Path,
        model: Raster | None,
        *,
        crs: str | None,
        z_unit: str | None,
        noise: str | None,
        columns: str | None,
    ) -> None:
        self._location = path.absolute()
        layout = find_layout(path)
        known_crs = parse_crs(crs) if crs is not None else model.crs if model else None
        named = name_columns(path, layout, columns, noise, known_crs is not None and known_crs.is_geographic)
        positions = named.positions
        numbers = [index for role, index in positions.items() if role != "line"]
        if "z" not in positions:
            numbers = [index for index, numeric in enumerate(layout.numeric) if numeric]
        notations = find_notations(path, layout, numbers)

        xy_unit = None if named.geographic else _unit_of(layout, positions.get("x"))
        wgs84 = CRS.from_epsg(4326) if named.geographic and crs is None else None
        super().__init__(path, model, Declared(wgs84, xy_unit, _unit_of(layout, positions.get("z"))), crs, z_unit)
        for sentence in named.warnings:
            self._warn(sentence)
        if wgs84:
            self._warn("its longitudes and latitudes were taken as WGS 84. If that is wrong, pass --crs.")
        if "z" not in positions:
            positions = self._settle_order(layout, notations)
        elif columns is None:
            self._check_axes(layout, notations, positions)
        self._warn_of_skipped_numbers(layout)
        self._check_position_units(named.geographic, xy_unit)
        self._check_unit_hints(layout, positions["z"])

        self._schema = Schema.of(layout, positions, notations)
        self._sign = -1.0 if named.depths else 1.0
        self._sigma_unit = _unit_of(layout, positions.get("sigma")) or self.z_unit
        self.count = max(len(layout.sample), round(path.stat().st_size / layout.bytes_per_row))

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        from demassim.io.tables.rows import RowReader  # Arrow is slow to import

        for values in RowReader(self.path, self._schema, self._warn).read(self._location):
            values["z"] = np.where(self._voids(values["z"]), np.nan, values["z"])
            values["class"] = np.nan_to_num(values.get("class", np.full(values["z"].size, GROUND_CLASS)))
            for start in range(0, values["z"].size, size):
                part = {role: column[start : start + size] for role, column in values.items()}
                if select is not None:
                    unflagged = np.zeros(part["z"].size, dtype=bool)
                    kept = select(part["class"].astype(np.uint8), unflagged, unflagged)
                    part = {role: column[kept] for role, column in part.items()}
                if part["z"].size:
                    yield self._convert(part)

    def _convert(self, values: Values) -> PointChunk:
        size = values["z"].size
        x, y = self._to_model(values["x"], values["y"])
        return PointChunk(
            x=x,
            y=y,
            z=values["z"] * (self._sign * self.z_unit.metres),
            classification=values["class"].astype(np.uint8),
            withheld=np.zeros(size, dtype=bool),
            synthetic=np.zeros(size, dtype=bool),
            last_return=np.ones(size, dtype=bool),
            source=values.get("line", np.zeros(size)).astype(np.uint16),
            time=values.get("time", np.full(size, np.nan)),
            noise=noise_in_metres(values["sigma"], self._sigma_unit.metres) if "sigma" in values else None,
        )

    def _voids(self, z: FloatArray) -> BoolArray:
        voids = np.abs(z) >= HUGE
        if voids.any():
            self._warn(f"heights beyond {HUGE:g} were taken as voids.")
        suspect = np.isin(z, [*void_markers(z.dtype, self.z_unit.metres, 0.0), *_TABLE_MARKERS])
        for marker in np.unique(z[suspect]):
            # A sea floor may pass through -999 m.
            if not (np.abs(z[~suspect] - marker) <= _LEVEL_STEP).any():
                voids |= z == marker
                self._warn(f"heights of {marker:.10g} were taken as voids.")
        return voids

    def _settle_order(self, layout: Layout, notations: dict[int, Notation]) -> dict[str, int]:
        order = find_order(self.path, layout, notations, self._metres_from_model)
        x, y = (sampled(layout, notations, index) for index in order[:2])
        if order != (0, 1, 2) or layout.width > 3 or self._metres_from_model(y, x) == 0:
            roles = ",".join(dict(zip(order, "xyz", strict=True)).get(index, "_") for index in range(order[2] + 1))
            self._warn(f"it has no header, so its columns were taken as {roles}. If that is wrong, pass --columns.")
        if hint := next((line for _, line in layout.above if "depth" in line.lower()), None):
            self._warn(f"it says {shown(hint)}, but z was taken as height. For depths, pass --columns like x,y,depth.")
        return dict(zip("xyz", order, strict=True))

    def _check_axes(self, layout: Layout, notations: dict[int, Notation], positions: dict[str, int]) -> None:
        """In the surveying of many countries, X points north."""
        x, y = (sampled(layout, notations, positions[role]) for role in "xy")
        if self._metres_from_model(x, y) > NEAR_METRES and self._metres_from_model(y, x) == 0:
            first, second = (layout.header[positions[role]] for role in "xy")
            raise InputError(
                f"{self.path}: it lies on the model only with {first!r} as the northing and {second!r} as the "
                f"easting. If they are, pass --columns 'x={second},y={first}'."
            )

    def _warn_of_skipped_numbers(self, layout: Layout) -> None:
        for number, line in layout.above:
            # Without a header, nothing marks the end of the title, and it might be a mangled row.
            doubtful = not (layout.header or is_comment(line) or is_whole(line.strip())) and re.search(r"\d", line)
            if doubtful or count_numbers(line, layout.separator) >= 3:
                self._warn(f"line {number} ({shown(line)}) was taken as a title or comment, not as a point.")
                return

    def _metres_from_model(self, x: FloatArray, y: FloatArray) -> float:
        if self._model is None:
            return math.inf
        grid = self._model.grid
        column, row = grid.to_cells(*self._to_model(x, y))
        beyond = np.array([column - np.clip(column, 0, grid.width), row - np.clip(row, 0, grid.height)])
        metres = np.hypot(*self._model.ground_matrix(grid.width / 2, grid.height / 2) @ beyond)
        return float(np.fmin.reduce(metres, initial=math.inf))

    def _check_position_units(self, geographic: bool, stated: Unit | None) -> None:
        if self.crs is None:
            return
        if (geographic and not self.crs.is_geographic) or (stated and not stated.agrees_with(self.xy_unit)):
            raise InputError(
                f"{self.path}: the unit of its x and y is the {stated.name if stated else 'degree'}, but that of "
                f"{self.crs.name} is the {self.xy_unit.name}. Pass the table's own CRS with --crs."
            )

    def _check_unit_hints(self, layout: Layout, z: int) -> None:
        if self.z_unit_declared:
            return
        remark = read_heading(layout.header[z]).remark if z < len(layout.header) else ""
        if unit := _OTHER_UNITS.search(" ".join([remark, *layout.units[z : z + 1]])):
            raise InputError(f"{self.path}: its heights are in {unit[0]!r}. Convert them to metres or feet.")
        hints = [line for _, line in layout.above if _FEET.search(line) and not self.z_unit.is_foot]
        if hint := remark or next(iter(hints), ""):
            self._warn(
                f"it says {shown(hint)}, but the {self.z_unit.name} was taken as the unit of heights. "
                "If that is wrong, pass --z-unit."
            )


def _unit_of(layout: Layout, index: int | None) -> Unit | None:
    if index is None:
        return None
    in_header = read_heading(layout.header[index]).unit if index < len(layout.header) else None
    # Between spaces, a row of units has no way to leave out the id.
    if layout.separator == SPACES and layout.units and len(layout.units) != layout.width:
        units = {unit_in(cell) for cell in layout.units}
        return in_header or (units.pop() if len(units) == 1 else None)
    return in_header or (unit_in(layout.units[index]) if index < len(layout.units) else None)
