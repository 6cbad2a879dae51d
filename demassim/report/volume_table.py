"""The report of `volume`, and its table for the terminal."""

from dataclasses import dataclass
from typing import Any

from demassim.core.version import __version__
from demassim.io.survey.provenance import Provenance
from demassim.report.as_json import plain
from demassim.volume.table import VolumeTable
from demassim.volume.units import SHOWN, Shown, Units, decimals_for, quantity

_COLUMNS = {
    "area_m2": "Area",
    "covered": "Covered",
    "cut_m3": "Cut",
    "fill_m3": "Fill",
    "net_m3": "Net",
    "net_sigma_m3": "Sigma",
    "density_tm3": "Density",
    "net_t": "Net",
    "within_tolerance": "On grade",
    "void_m2": "Voids",
}
_STOCK = {
    "opening_m3": "Opening",
    "change_m3": "Change",
    "change_sigma_m3": "Sigma",
    "net_m3": "Closing",
    "net_sigma_m3": "Sigma",
    "density_tm3": "Density",
    "opening_t": "Opening",
    "change_t": "Change",
    "net_t": "Closing",
}


@dataclass(frozen=True)
class VolumeInputs:
    """`base` is a path, a height in metres, "rim" or "plane". `cell_m` is the size of the cells measured on.

    There is a `tolerance_m` if the base is a design.
    """

    surface: str
    base: str | float
    zones: str | None
    density_t_m3: float | None
    cell_m: float
    units: Units = "metric"
    tolerance_m: float | None = None

    @property
    def base_in_words(self) -> str:
        names = {"rim": "each zone’s own rim", "plane": "a plane fitted to each zone’s rim"}
        if isinstance(self.base, str):
            return names.get(self.base, self.base)
        return f"the height {quantity(self.base, 'm', self.units, '.8g')}"

    @property
    def design_in_words(self) -> str | None:
        if self.tolerance_m is None:
            return None
        return (
            "Cut is ground above the design, still to be dug, and fill is what lacks below it. "
            f"On grade is within {quantity(self.tolerance_m, 'm', self.units, 'g')} of it."
        )


@dataclass(frozen=True)
class Sheet:
    """What heads the page. `opening` is the path of the earlier survey."""

    title: str | None
    site: str | None
    date: str | None
    crs: str | None
    opening: str | None


@dataclass(frozen=True)
class VolumeReport:
    provenance: Provenance
    sheet: Sheet
    inputs: VolumeInputs
    table: VolumeTable
    warnings: list[str]
    notes: list[str]
    dropped: dict[str, int]

    def as_plain(self) -> dict[str, Any]:
        head = {"version": __version__, "provenance": self.provenance, "sheet": self.sheet, "inputs": self.inputs}
        return plain(
            head | self.table.describe() | {"dropped": self.dropped, "warnings": self.warnings, "notes": self.notes}
        )

    def summary(self) -> list[str]:
        design = self.inputs.design_in_words
        title = f"{self.inputs.surface} {'against' if design else 'above'} {self.inputs.base_in_words}:"
        heading = " · ".join(filter(None, [self.sheet.title, self.sheet.site]))
        return [*filter(None, [heading]), title, *volume_lines(self.table), *filter(None, [design])]


def volume_cells(table: VolumeTable) -> list[list[str]]:
    """With the headings first. Given an opening stock, these are the columns of a stock sheet."""
    zones = table.rows()
    rows, places = zones + [{"name": "Total"} | table.total_row()] * (len(zones) > 1), decimals_for(zones)
    headings = _STOCK if "opening_m3" in rows[0] else _COLUMNS
    shown = [key for key in headings if key in rows[0] and (key != "void_m2" or round(table.total.void_m2, places))]
    units = [SHOWN[table.units].get(key.rpartition("_")[2]) for key in shown]
    columns = list(zip(shown, units, strict=True))
    cells = [["Zone", *(headings[key] + (f", {unit.symbol}" if unit else "") for key, unit in columns)]]
    return cells + [
        [row["name"], *(_cell(row[key], unit, 2 if key == "density_tm3" else places) for key, unit in columns)]
        for row in rows
    ]


def volume_lines(table: VolumeTable) -> list[str]:
    cells = volume_cells(table)
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return ["  ".join(["", name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]


def _cell(value: float | None, unit: Shown | None, places: int) -> str:
    """What has no unit is a share."""
    return "–" if value is None else f"{value / unit.size:z,.{places}f}" if unit else f"{value:.0%}"
