"""Dates as people write them. One that can be read in two ways is refused."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import Annotated, Any

from pydantic import BeforeValidator, WithJsonSchema

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(r"(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? *([ap]m)?$", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)


def parse_moment(value: Any) -> datetime:
    """With no time zone; a time that has one is taken to UTC."""
    text = " ".join(str(value).split())
    with suppress(ValueError):
        # fromisoformat takes any character for the T, and so would read 2026-04-11-12 as noon.
        moment = datetime.fromisoformat(text if re.fullmatch(r"(\d{8}|\d{4}-\d\d-\d\d)([T ].+)?", text) else "")
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    clock = _CLOCK.search(text)
    days = _readings(_WEEKDAY.sub("", text[: clock.start()] if clock else text))
    if len(days) > 1:
        raise ValueError(f"{text!r} is ambiguous. Write {' or '.join(map(str, sorted(days)))}")
    if not days:
        raise ValueError(f"{text!r} is not a date with a day, a month and a four-digit year. Write it like 2026-04-11")
    if clock is None:
        return datetime.combine(days.pop(), time())
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return datetime.combine(days.pop(), time(hour, int(clock[2]), int(clock[3] or 0)))


def _readings(text: str) -> set[date]:
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b", "", text.lower()))
    years = [index for index, part in enumerate(parts) if len(part) == 4 and part.isdecimal()]
    if len(parts) != 3 or years not in ([0], [2]):
        return set()
    year = int(parts.pop(years[0]))
    orders = [parts] if years == [0] and parts[1].isdecimal() else [parts, parts[::-1]]
    named, days = not all(part.isdecimal() for part in parts), set()
    for month, day in orders:
        numbers = [n for n, name in enumerate(_MONTHS, 1) if len(month) >= 3 and name.startswith(month)]
        with suppress(ValueError, IndexError, OverflowError):
            days.add(date(year, numbers[0] if named else int(month), int(day)))
    return days


def shown(moment: datetime) -> str:
    return moment.date().isoformat() if moment.time() == time() else moment.isoformat()


Moment = Annotated[
    datetime, BeforeValidator(parse_moment), WithJsonSchema({"type": ["string", "integer"], "examples": ["2026-04-11"]})
]
