"""The units in which volumes are reported. A figure's key ends in its unit."""

from typing import Any, Literal, NamedTuple

from demassim.io.reference.units import FOOT

Units = Literal["metric", "us"]
_SMALL = 1000.0  # m³: where no zone holds more, tenths are shown


class Shown(NamedTuple):
    """The `ending` of a key, the `symbol` for people, and the `size` in the metric unit."""

    ending: str
    symbol: str
    size: float = 1.0


SHOWN = {
    "metric": {
        "m": Shown("m", "m"),
        "m2": Shown("m2", "m²"),
        "m3": Shown("m3", "m³"),
        "t": Shown("t", "t"),
        "tm3": Shown("tm3", "t/m³"),
    },
    "us": {
        "m": Shown("ft", "ft", FOOT.metres),
        "m2": Shown("ft2", "ft²", FOOT.metres**2),
        "m3": Shown("yd3", "yd³", 27 * FOOT.metres**3),
        "t": Shown("ton", "tons", 0.90718474),
        "tm3": Shown("tonyd3", "tons/yd³", 0.90718474 / (27 * FOOT.metres**3)),
    },
}


def in_units(row: dict[str, Any], units: Units) -> dict[str, Any]:
    """The metric figures of a row in these units. What has no unit stays, and what is in others goes."""
    found, others = {}, [each.ending for each in SHOWN["us"].values()]
    for key, value in row.items():
        name, _, ending = key.rpartition("_")
        if shown := SHOWN[units].get(ending):
            found[f"{name}_{shown.ending}"] = None if value is None else value / shown.size
        elif ending not in others:
            found[key] = value
    return found


def quantity(value: float, metric: str, units: Units, form: str = ",.0f") -> str:
    shown = SHOWN[units][metric]
    return f"{value / shown.size:{form}} {shown.symbol}"


def decimals_for(zones: list[dict[str, Any]]) -> int:
    return int(max(abs(zone["net_m3"] or 0) for zone in zones) < _SMALL)
