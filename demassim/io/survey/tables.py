"""A point table as a survey."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.notices import Notice
from demassim.io.placed_tables import PlacedTable, find_order
from demassim.io.point_files import GROUND_CLASS, PointChunk, Selector, Survey, days_of, noise_in_metres
from demassim.io.raster.voids import HUGE, void_markers
from demassim.io.reference.crs import measures_depth, parse_crs
from demassim.io.reference.frames import Frame
from demassim.io.tables.cells import Notation
from demassim.io.tables.columns import find_codes, name_columns
from demassim.io.tables.headings import read_heading
from demassim.io.tables.layout import Layout, find_layout, find_notations, unit_of
from demassim.io.tables.rows import RowReader, Schema, Values
from demassim.io.tables.text import shown

_TABLE_MARKERS = (-999.0, -999.25, -999.9, -999.99, -999.999, -9999.9, -9999.99, -9999.999, -99999.99, -99999.999)
# In the file's unit: how near a marker other heights must come for it to be a height too.
_LEVEL_STEP = 3.0
_OTHER_UNITS = re.compile(r"\b(?:km|kilomet\w+|yd|yards?|inch(?:es)?|fm|fathoms?)\b|^in *$", re.IGNORECASE)
_FEET = re.compile(r"(?<![a-z])(?:feet|foot|ft|usft|ftus)(?![a-z])", re.IGNORECASE)


class TableSurvey(PlacedTable, Survey):
    """`count` is estimated from the size of the file."""

    kind = "table"

    def __init__(
        self,
        path: Path,
        model: Frame | None,
        *,
        crs: str | None,
        z_unit: str | None,
        noise: str | None,
        columns: str | None,
        depths: bool = False,
    ) -> None:
        self._location = path.absolute()
        self.layout = layout = find_layout(path)
        known_crs = parse_crs(crs) if crs is not None else model.crs if model else None
        depths = depths or (crs is not None and measures_depth(known_crs))
        in_degrees = known_crs is not None and known_crs.is_geographic
        named = name_columns(path, layout, columns, noise, in_degrees, depths=depths)
        positions = named.positions
        numbers = [index for role, index in positions.items() if role not in ("line", "status")]
        if "z" not in positions:
            numbers = [index for index, numeric in enumerate(layout.numeric) if numeric]
        notations = find_notations(path, layout, numbers)

        super().__init__(path, model, layout, named, crs, z_unit)
        if "z" not in positions:
            positions = self._settle_order(layout, notations)
            if not depths:
                self._check_depth_hints(layout)
        elif columns is None:
            self._check_axes(layout, notations, positions)
        self._check_unit_hints(layout, positions["z"])

        self.called_depth = any(read_heading(name).role == "depth" for name in layout.header[positions["z"] :][:1])
        self._schema = Schema.of(layout, positions, notations)
        self._code_column = find_codes(path, layout, columns, positions)
        # Unnamed numbers are more often intensities, so they are codes only to a user who says so.
        self._may_be_codes = not (layout.header or "code" in (columns or "")) and any(
            layout.numeric[self._code_column or 0 :][:1]
        )
        # A time that is a number may be on any clock.
        self.days_seen = None if self._schema.time_is_text else set()
        self._sigma_unit = unit_of(layout, positions.get("sigma")) or self.z_unit
        self.count = max(len(layout.sample), round(path.stat().st_size / layout.bytes_per_row))

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        days, staying = set[float](), self._by_code()
        for values in RowReader(self.path, self._schema, self._warn).read(self._location):
            if self.days_seen is None:
                days |= days_of(values["time"])
            stay = staying(values["z"].size)
            values = {role: column[stay] for role, column in values.items()}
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
        if self.days_seen is None:
            self.days_seen = days

    @property
    def used_columns(self) -> set[int]:
        return set(self._schema.positions.values())

    def rows(self) -> Iterator[list[str]]:
        """The cells of each point, as text."""
        blocks = RowReader(self.path, self._schema, self._warn).read_with_cells(self._location)
        return (cells for rows, _ in blocks for cells in rows)

    def codes(self) -> Iterator[str] | None:
        if (column := self._code_column) is None or (self._may_be_codes and not self.excluded_codes):
            return None
        # The last column may hold the separator, as in a code of two words between spaces.
        end = column + 1 if column + 1 < len(self.layout.header) or self.layout.separator.strip() else None
        return (" ".join(" ".join(cells[column:end]).split()) for cells in self.rows())

    def _convert(self, values: Values) -> PointChunk:
        size = values["z"].size
        x, y = self._to_model(values["x"], values["y"])
        return PointChunk(
            x=x,
            y=y,
            z=self._as_heights(values["z"] * self.z_unit.metres),
            classification=values["class"].astype(np.uint8),
            withheld=np.zeros(size, dtype=bool),
            synthetic=np.zeros(size, dtype=bool),
            last_return=np.ones(size, dtype=bool),
            source=values.get("line", np.zeros(size)).astype(np.uint16),
            time=values.get("time", np.full(size, np.nan)),
            noise=self._noise(values),
        )

    def _noise(self, values: Values) -> FloatArray | None:
        stated = noise_in_metres(values["sigma"], self._sigma_unit.metres) if "sigma" in values else None
        if "status" not in values:
            return stated
        typical = noise_in_metres(values["status"], 1.0)
        # A receiver writes 0 where it has no estimate.
        return typical if stated is None else np.where(stated > 0, stated, typical)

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
        return voids if self.nodata is None else voids | (z == self.nodata)

    def _settle_order(self, layout: Layout, notations: dict[int, Notation]) -> dict[str, int]:
        order = find_order(self.path, layout, notations, self._metres_from_model)
        self._warn_of_order(layout, notations, order)
        return dict(zip("xyz", order, strict=True))

    def _check_depth_hints(self, layout: Layout) -> None:
        if hint := next((line for _, line in layout.above if "depth" in line.lower()), None):
            self._warn(
                Notice(
                    "assumed-heights",
                    "it says {hint}, but z was taken as height. For depths, {pass --depths}, or {--columns} like "
                    "x,y,depth.",
                    hint=shown(hint),
                )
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
                Notice(
                    "assumed-unit",
                    "it says {hint}, but the {unit} was taken as the unit of heights. If that is wrong, "
                    "{pass --z-unit}.",
                    hint=shown(hint),
                    unit=self.z_unit.name,
                )
            )
