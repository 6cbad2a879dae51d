"""The report of `volume`, and its table for the terminal."""

from dataclasses import dataclass
from typing import Any

from demassim.core.version import __version__
from demassim.io.survey.provenance import Provenance
from demassim.report.as_json import plain
from demassim.volume.table import VolumeTable

_COLUMNS = {
    "area_m2": "Area, m²",
    "covered": "Covered",
    "cut_m3": "Cut, m³",
    "fill_m3": "Fill, m³",
    "net_m3": "Net, m³",
    "net_sigma_m3": "Sigma, m³",
    "net_t": "Net, t",
    "void_m2": "Voids, m²",
}
_SMALL = 1000.0  # m³: where no zone holds more, tenths are shown


@dataclass(frozen=True)
class VolumeInputs:
    """`base` is a path, a height in metres, "rim" or "plane". `cell_m` is the size of the cells measured on."""

    surface: str
    base: str | float
    zones: str | None
    density_t_m3: float | None
    cell_m: float

    @property
    def base_in_words(self) -> str:
        names = {"rim": "each zone’s own rim", "plane": "a plane fitted to each zone’s rim"}
        return names.get(self.base, self.base) if isinstance(self.base, str) else f"the height {self.base:g} m"


@dataclass(frozen=True)
class VolumeReport:
    provenance: Provenance
    inputs: VolumeInputs
    table: VolumeTable
    warnings: list[str]
    notes: list[str]

    def as_plain(self) -> dict[str, Any]:
        head = {"version": __version__, "provenance": self.provenance, "inputs": self.inputs}
        return plain(head | self.table.describe() | {"warnings": self.warnings, "notes": self.notes})

    def summary(self) -> list[str]:
        return [f"{self.inputs.surface} above {self.inputs.base_in_words}:", *volume_lines(self.table)]


def decimals_for(zones: list[dict[str, Any]]) -> int:
    return int(max(abs(zone["net_m3"] or 0) for zone in zones) < _SMALL)


def volume_lines(table: VolumeTable) -> list[str]:
    zones = table.rows()
    rows, places = zones + [{"name": "Total"} | table.total.row(table.density)] * (len(zones) > 1), decimals_for(zones)
    shown = [key for key in _COLUMNS if key in rows[0] and (key != "void_m2" or round(table.total.void_m2, places))]
    cells = [["Zone", *(_COLUMNS[key] for key in shown)]]
    cells += [[row["name"], *(_cell(key, row[key], places) for key in shown)] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return ["  ".join(["", name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]


def _cell(key: str, value: float | None, places: int) -> str:
    return "–" if value is None else format(value, ".0%" if key == "covered" else f"z,.{places}f")
