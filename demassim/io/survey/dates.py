"""When a file's heights were measured, as far as the file tells."""

import re
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

from demassim.io.clouds.reading import CloudSurvey
from demassim.io.clouds.writing import CREATION_DATE
from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster
from demassim.io.survey.grids import GridSurvey

_GPS_EPOCH, _UNIX_EPOCH = date(1980, 1, 6), date(1970, 1, 1)
# The days on which seconds of the week fall if they are taken as absolute, with room for a flight over Saturday night.
_WEEK_DAYS = date(2011, 9, 14), date(2011, 9, 22)
_ACQUIRED = ("acquisitiondatetime", "acquisition_date", "survey_date", "time_coverage_start", "time_coverage_end")
_WRITTEN = ("tifftag_datetime", "date_created", "bag_datetime")


class Dated(NamedTuple):
    """`basis` says what kind of date it is.

    Days of measuring are `gps_time`, `unmarked_gps_time` (too large for seconds of the week, which the header says
    it is), `time_column`, `acquisition_tag` and `job`. `file_created` is only the day on which the file was written.
    """

    first: date
    last: date
    basis: str


def date_of(source: Raster | Survey) -> Dated | None:
    """None if the file states no date. A file of points that has not been read to its end is read for this."""
    if isinstance(source, CloudSurvey):
        return _of_cloud(source)
    raster = source.raster if isinstance(source, GridSurvey) else source
    return _of_tags(raster.tags) if isinstance(raster, Raster) else _of_table(raster)


def _of_table(table: Survey) -> Dated | None:
    """A time of day alone falls on day zero."""
    days = _dates(table.days(), _UNIX_EPOCH, date.today())
    return Dated(min(days), max(days), "time_column") if days else None


def _dates(days: set[float], epoch: date, latest: date) -> list[date]:
    """Those that can be true, with a day to spare for time zones."""
    return [epoch + timedelta(day) for day in days if 0 < day <= (latest - epoch).days + 1]


def _of_cloud(cloud: CloudSurvey) -> Dated | None:
    created = cloud.creation_date
    if created is not None and (created == CREATION_DATE or not _is_possible(created)):
        created = None
    # Many writers lose the header's mark. Without it, a time later than the file is on some other clock.
    latest = date.today() if cloud.marks_time_absolute or created is None else created
    days = [day for day in _dates(cloud.days(), _GPS_EPOCH, latest) if not _WEEK_DAYS[0] <= day <= _WEEK_DAYS[1]]
    if days:
        return Dated(min(days), max(days), "gps_time" if cloud.marks_time_absolute else "unmarked_gps_time")
    return Dated(created, created, "file_created") if created else None


def _of_tags(tags: dict[str, str]) -> Dated | None:
    if "DEMASSIM_SURVEYS" in tags:
        return None  # an updated model keeps the tags of the old one
    # GDAL puts NC_GLOBAL# before the attributes of a NetCDF file.
    named = {name.rpartition("#")[2].lower(): text for name, text in tags.items()}
    for names, basis in ((_ACQUIRED, "acquisition_tag"), (_WRITTEN, "file_created")):
        if days := [day for name in names if (day := _day_in(named.get(name, "")))]:
            return Dated(min(days), max(days), basis)
    return None


def _day_in(text: str) -> date | None:
    """Only with the year first, since the order of day and month is otherwise in doubt."""
    if match := re.match(r"\s*(\d{4})[-:/]?(\d\d)[-:/]?(\d\d)", text):
        with suppress(ValueError):
            day = date(*map(int, match.groups()))
            return day if day <= date.today() + timedelta(1) else None
    return None


def _is_possible(created: date) -> bool:
    return _GPS_EPOCH < created <= date.today() + timedelta(1)
