"""Templates as self-contained HTML pages, with every value escaped."""

from functools import cache
from pathlib import PurePath
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from demassim.report.map_images import BLANK, LEFT_OUT, data_url
from demassim.volume.units import decimals_for

_UNKNOWN = "–"


def render_page(template: str, **values: Any) -> str:
    page = _environment().get_template(template).render(values)
    # A file name that is not valid Unicode must not keep the page from being saved.
    return page.encode(errors="replace").decode()


def number(value: float | None, decimals: int = 0, unit: str = "", signed: bool = False) -> str:
    """With a true minus sign, and no sign on what rounds to zero."""
    if value is None:
        return _UNKNOWN
    sign = "+" if signed and round(value, decimals) else ""
    return f"{value:{sign}z,.{decimals}f}".replace("-", "−") + (f"\N{NO-BREAK SPACE}{unit}" if unit else "")


def percent(share: float | None, decimals: int = 0) -> str:
    return _UNKNOWN if share is None else f"{number(100 * share, decimals)}%"


def setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "not set"
    return "not set" if value is None else str(value)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("demassim.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,
    )
    environment.globals.update(BLANK=BLANK, LEFT_OUT=LEFT_OUT)
    environment.filters.update(
        number=number,
        percent=percent,
        setting=setting,
        decimals_for=decimals_for,
        data_url=data_url,
        file_name=lambda path: PurePath(path).name,
        label=lambda key: (key[:1].upper() + key[1:]).replace("_", " "),
        sentence=lambda text: text[:1].upper() + text[1:] + "." * (not text.endswith(".")),
    )
    return environment
