"""Dates as people write them."""

import re
from datetime import UTC, datetime, time
from typing import Any

from dateutil import parser

# dateutil takes 2026-04-11-12 for noon, and GMT+2 for a zone west of Greenwich.
_MISREAD_DATE = re.compile(r"^(\d+\D){3}(?<![ T])\d+$|(GMT|UTC)[+-]")


def parse_moment(value: Any) -> datetime:
    """A date as people write it, perhaps with a time, which is taken to UTC if it has a zone.

    One that can be read in two ways is refused. A bare year stands for its middle.
    """
    text = " ".join(str(value).split())
    if re.fullmatch(r"(1[6-9]|20)\d\d", text):
        return datetime(int(text), 7, 1)
    begins_with_year = re.match(r"\D*\d{4}", text)
    readings = {_reading(text, day_first) for day_first in (False, not begins_with_year)}
    moments = sorted(moment for moment in readings if moment)
    if len(moments) > 1:
        raise ValueError(f"{text!r} is ambiguous. Write {' or '.join(map(shown, moments))}")
    if not moments:
        raise ValueError(f"{text!r} is not a date with a day, a month and a four-digit year. Write it like 2026-04-11")
    return moments[0]


def _reading(text: str, day_first: bool) -> datetime | None:
    try:
        # dateutil fills in what is missing, so only a whole date reads the same over two defaults.
        moment, again = (
            parser.parse(text, dayfirst=day_first, default=default, tzinfos=_zone_offset)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 28))
        )
        if moment != again or f"{moment.year:04}" not in text or _MISREAD_DATE.search(text):
            return None
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, ArithmeticError):
        return None


def _zone_offset(name: str | None, seconds: int | None) -> Any:
    if name and seconds is None:
        raise ValueError(f"{name} may be one of several time zones")
    return seconds


def shown(moment: datetime) -> str:
    return moment.date().isoformat() if moment.time() == time() else moment.isoformat()
