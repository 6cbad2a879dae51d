"""Volumes as a table for the terminal."""

from typing import Any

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


def base_in_words(base: Any) -> str:
    names = {"rim": "each zone’s own rim", "plane": "a plane fitted to each zone’s rim"}
    return f"the height {base:g} m" if isinstance(base, float) else names.get(base, base)


def decimals_for(zones: list[dict[str, Any]]) -> int:
    return int(max(abs(zone["net_m3"] or 0) for zone in zones) < _SMALL)


def summarise_volumes(report: dict[str, Any]) -> list[str]:
    inputs = report["inputs"]
    return [f"{inputs['surface']} above {base_in_words(inputs['base'])}:", *volume_lines(report)]


def volume_lines(volumes: dict[str, Any]) -> list[str]:
    zones, places = volumes["zones"], decimals_for(volumes["zones"])
    rows = zones + [{"name": "Total"} | volumes["total"]] * (len(zones) > 1)
    shown = [key for key in _COLUMNS if key in rows[0] and (key != "void_m2" or round(rows[-1][key], places))]
    cells = [["Zone", *(_COLUMNS[key] for key in shown)]]
    cells += [[row["name"], *(_cell(key, row[key], places) for key in shown)] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return ["  ".join(["", name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]


def _cell(key: str, value: float | None, places: int) -> str:
    return "–" if value is None else format(value, ".0%" if key == "covered" else f"z,.{places}f")
