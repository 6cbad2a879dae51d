"""What tables with and without heights share: where their x and y lie, and in which CRS."""

import math
import re
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.crs import WGS84
from demassim.io.raster.rasters import Raster
from demassim.io.survey.base import Declared, PointFile
from demassim.io.tables.cells import SPACES, Notation, count_numbers, is_comment, is_whole
from demassim.io.tables.columns import Columns
from demassim.io.tables.headings import read_heading, unit_in
from demassim.io.tables.layout import Layout
from demassim.io.tables.order import NEAR_METRES, Order, sampled
from demassim.io.tables.text import shown
from demassim.io.units import Unit


class PlacedTable(PointFile):
    def __init__(
        self, path: Path, model: Raster | None, layout: Layout, named: Columns, crs: str | None, z_unit: str | None
    ) -> None:
        xy_unit = None if named.geographic else unit_of(layout, named.positions.get("x"))
        wgs84 = WGS84 if named.geographic and crs is None else None
        declared = Declared(wgs84, xy_unit, unit_of(layout, named.positions.get("z")), depths=named.depths or None)
        super().__init__(path, model, declared, crs, z_unit)
        for sentence in named.warnings:
            self._warn(sentence)
        if wgs84:
            self._warn("its longitudes and latitudes were taken as WGS 84. If that is wrong, pass --crs.")
        self._warn_of_skipped_numbers(layout)
        self._check_position_units(named.geographic, xy_unit)

    def _warn_of_order(self, layout: Layout, notations: dict[int, Notation], order: Order) -> None:
        x, y = (sampled(layout, notations, index) for index in order[:2])
        if order != tuple(range(layout.width)) or self._metres_from_model(y, x) == 0:
            roles = ",".join(dict(zip(order, "xyz", strict=False)).get(index, "_") for index in range(max(order) + 1))
            self._warn(f"it has no header, so its columns were taken as {roles}. If that is wrong, pass --columns.")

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
        column, row = grid.to_cells(*self._model.project(x, y, self.crs))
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


def unit_of(layout: Layout, index: int | None) -> Unit | None:
    if index is None:
        return None
    in_header = read_heading(layout.header[index]).unit if index < len(layout.header) else None
    # Between spaces, a row of units has no way to leave out the id.
    if layout.separator == SPACES and layout.units and len(layout.units) != layout.width:
        units = {unit_in(cell) for cell in layout.units}
        return in_header or (units.pop() if len(units) == 1 else None)
    return in_header or (unit_in(layout.units[index]) if index < len(layout.units) else None)
