"""A table of places, which need have no heights, with each row's cells kept as they are."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import parse_crs
from demassim.io.tables.columns import name_columns
from demassim.io.tables.layout import find_layout, find_notations
from demassim.io.tables.placed import PlacedTable, find_plan_order
from demassim.io.tables.rows import RowReader
from demassim.io.tables.schema import Schema

_ROWS_AT_ONCE = 100_000


class PositionTable(PlacedTable):
    def __init__(self, path: Path, model: Raster, *, crs: str | None, columns: str | None) -> None:
        layout = find_layout(path, least_numbers=2)
        known_crs = parse_crs(crs) if crs is not None else model.crs
        named = name_columns(path, layout, columns, None, known_crs is not None and known_crs.is_geographic, "xy")
        positions = {role: index for role, index in named.positions.items() if role in ("x", "y")}
        numeric = [index for index, is_numeric in enumerate(layout.numeric) if is_numeric]
        notations = find_notations(path, layout, list(positions.values()) or numeric)
        super().__init__(path, model, layout, named, crs, z_unit="m")
        if not positions:
            order = find_plan_order(path, layout, notations, self._metres_from_model)
            positions = dict(zip("xy", order, strict=True))
            self._warn_of_order(layout, notations, order)
        elif columns is None:
            self._check_axes(layout, notations, positions)
        self._schema = Schema.of(layout, positions, notations)
        roles = {index: role for role, index in positions.items()}
        given = layout.header + [""] * self._schema.width
        self.header = [given[index] or roles.get(index, f"column_{index + 1}") for index in range(self._schema.width)]

    def batches(self) -> Iterator[tuple[list[list[str]], FloatArray, FloatArray]]:
        """Rows of cells, and their x and y in the model's CRS."""
        rows = RowReader(self.path, self._schema, self._warn).read_with_cells(self.path)
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            x, y = (np.array([point[role] for _, point in batch]) for role in "xy")
            yield [self._tidied(cells, point) for cells, point in batch], *self._to_model(x, y)

    def _tidied(self, cells: list[str], point: dict[str, float]) -> list[str]:
        """As wide as the header, and with coordinates that a comma-separated file can hold as numbers."""
        schema = self._schema
        rest = [cell for cell in cells[schema.width - 1 :] if cell]
        cells = [*(cells + [""] * schema.width)[: schema.width - 1], schema.separator.join(rest)]
        for role, index in schema.positions.items():
            if not np.isnan(point[role]) and not cells[index].replace(".", "", 1).lstrip("-").isdigit():
                cells[index] = repr(point[role])
        return cells
