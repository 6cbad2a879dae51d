"""A table of places, with heights or without: which columns put its points on the model, and in which CRS."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.notices import Notice
from demassim.io.csv_output import as_lines
from demassim.io.point_files import Declared, PointFile
from demassim.io.reference.crs import WGS84, parse_crs
from demassim.io.reference.frames import Frame
from demassim.io.reference.units import Unit
from demassim.io.tables.cells import Notation, count_numbers, is_comment, is_whole, spelled
from demassim.io.tables.columns import Columns, name_columns
from demassim.io.tables.layout import Layout, find_layout, find_notations, unit_of
from demassim.io.tables.rows import RowReader, Schema
from demassim.io.tables.text import shown

Order = tuple[int, ...]
Distance = Callable[[FloatArray, FloatArray], float]
"""From x and y to the metres between the model and the nearest of the points."""

# The first rows of a large survey may all lie beside the model.
NEAR_METRES = 10_000.0
_ROWS_AT_ONCE = 1_500_000


class PlacedTable(PointFile):
    def __init__(
        self, path: Path, model: Frame | None, layout: Layout, named: Columns, crs: str | None, z_unit: str | None
    ) -> None:
        xy_unit = None if named.geographic else unit_of(layout, named.positions.get("x"))
        own = wgs84 = WGS84 if named.geographic and crs is None else None
        if named.geographic and named.ellipsoidal and len((flat := wgs84 or parse_crs(crs or "")).axis_info) == 2:
            # With the third axis, the heights are converted to the model's datum, or refused.
            own, crs = flat.to_3d(), None
        declared = Declared(own, xy_unit, unit_of(layout, named.positions.get("z")), depths=named.depths or None)
        super().__init__(path, model, declared, crs, z_unit)
        for sentence in named.warnings:
            self._warn(sentence)
        if wgs84:
            self._warn(
                Notice(
                    "assumed-crs", "its longitudes and latitudes were taken as WGS 84. If that is wrong, {pass --crs}."
                )
            )
        self._warn_of_skipped_numbers(layout)
        self._check_position_units(named.geographic, xy_unit)

    def _warn_of_order(self, layout: Layout, notations: dict[int, Notation], order: Order) -> None:
        x, y = (sampled(layout, notations, index) for index in order[:2])
        if order != tuple(range(layout.width)) or self._metres_from_model(y, x) == 0:
            roles = ",".join(dict(zip(order, "xyz", strict=False)).get(index, "_") for index in range(max(order) + 1))
            self._warn(
                Notice(
                    "assumed-columns",
                    "it has no header, so its columns were taken as {roles}. If that is wrong, {pass --columns}.",
                    roles=roles,
                )
            )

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
                Notice(
                    "other-xy-unit",
                    "the unit of its x and y is the {stated}, but that of {crs} is the {xy_unit}. Pass the table's own "
                    "CRS with {--crs}.",
                    self.path,
                    stated=stated.name if stated else "degree",
                    crs=self.crs.name,
                    xy_unit=self.xy_unit.name,
                )
            )


def find_order(path: Path, layout: Layout, notations: dict[int, Notation], distance: Distance) -> Order:
    """The positions of x, y and z."""
    starts = [i for i in range(layout.width - 2) if all(layout.numeric[i : i + 3])]
    if not starts:
        raise _unknown(path, "no three columns of numbers stand side by side")
    first = starts[0]
    whole = [all(map(is_whole, layout.column(index))) for index in range(first, first + 4)]
    if layout.separator == "," and first + 1 in starts and whole[1] and whole[3] and _has_no_marks(layout):
        raise _unknown(path, "its commas may be separators or decimal marks")
    may_be_id = first + 1 in starts and whole[0]
    orders: list[Order] = [(s + a, s + 1 - a, s + 2) for s in starts[: 1 + may_be_id] for a in (0, 1)]
    fitting = _on_the_model(orders, layout, notations, distance)
    if len(fitting) == 1:
        return fitting[0]

    ids = layout.column(first)
    has_id = first > 0 or (may_be_id and 2 * len(set(ids)) > len(ids))
    if not has_id and (not fitting or orders[0] in fitting):
        return orders[0]
    outcome = "several orders put it on the model" if fitting else "no model under its points tells their order"
    raise _unknown(path, f"its first column may be an id, and {outcome}")


def find_plan_order(path: Path, layout: Layout, notations: dict[int, Notation], distance: Distance) -> Order:
    """The positions of x and y, in a table that need have no z."""
    starts = [i for i in range(layout.width - 1) if all(layout.numeric[i : i + 2])]
    if not starts:
        raise _unknown(path, "no two columns of numbers stand side by side")
    may_be_id = starts[0] + 1 in starts and all(map(is_whole, layout.column(starts[0])))
    if may_be_id and layout.separator == "," and layout.width > 3 and _has_no_marks(layout):
        raise _unknown(path, "its commas may be separators or decimal marks")
    orders: list[Order] = [(s + a, s + 1 - a) for s in starts[: 1 + may_be_id] for a in (0, 1)]
    fitting = _on_the_model(orders, layout, notations, distance)
    if len(fitting) == 1:
        return fitting[0]
    if may_be_id and fitting:
        raise _unknown(path, "its first column may be an id, and several orders put it on the model")
    return orders[0]


def _on_the_model(
    orders: list[Order], layout: Layout, notations: dict[int, Notation], distance: Distance
) -> list[Order]:
    distances = [distance(*(sampled(layout, notations, index) for index in order[:2])) for order in orders]
    fitting = [order for order, metres in zip(orders, distances, strict=True) if metres == 0]
    return fitting or [order for order, metres in zip(orders, distances, strict=True) if metres < NEAR_METRES]


def sampled(layout: Layout, notations: dict[int, Notation], index: int) -> FloatArray:
    """A column of the sample, with NaN where it has no number."""
    decimal = notations[index].decimal
    return np.array(
        [spelled(cells[index], decimal) if index < len(cells) else None for _, cells in layout.sample], float
    )


def _has_no_marks(layout: Layout) -> bool:
    numbers = (cell for index, numeric in enumerate(layout.numeric) if numeric for cell in layout.column(index))
    return not any("." in cell or "," in cell for cell in numbers)


def _unknown(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: it has no header, and {cause}. "
        "Name the columns, like --columns id,x,y,z (easting first), id,y,x,z (northing first) or x,y,z."
    )


class PositionTable(PlacedTable):
    def __init__(self, path: Path, model: Frame, *, crs: str | None, columns: str | None) -> None:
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

    def batches(self) -> Iterator[tuple[list[str], FloatArray, FloatArray]]:
        """Rows as lines of CSV, and their x and y in the model's CRS. Each batch may need all of the model."""
        lines, places = list[str](), []
        for rows, values in RowReader(self.path, self._schema, self._warn).read_with_cells(self.path, or_lines=True):
            points = ({"x": x, "y": y} for x, y in zip(values["x"].tolist(), values["y"].tolist(), strict=True))
            lines += rows if isinstance(rows[0], str) else as_lines(map(self._tidied, rows, points))
            places.append([values["x"], values["y"]])
            if len(lines) >= _ROWS_AT_ONCE:
                yield lines, *self._to_model(*np.hstack(places))
                lines, places = [], []
        if lines:
            yield lines, *self._to_model(*np.hstack(places))

    def _tidied(self, cells: list[str], point: dict[str, float]) -> list[str]:
        """As wide as the header, and with coordinates that a comma-separated file can hold as numbers."""
        schema = self._schema
        rest = [cell for cell in cells[schema.width - 1 :] if cell]
        cells = [*(cells + [""] * schema.width)[: schema.width - 1], schema.separator.join(rest)]
        for role, index in schema.positions.items():
            if not np.isnan(point[role]) and not cells[index].replace(".", "", 1).lstrip("-").isdigit():
                cells[index] = repr(point[role])
        return cells
