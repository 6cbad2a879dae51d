"""What every report says of itself: the day of the run, and the dates and vertical datums of its inputs."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import TypedDict

from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster
from demassim.io.reference.vertical_systems import vertical_datum_name
from demassim.io.survey.dates import Dated, date_of

Source = Raster | Survey


class SourceReport(TypedDict):
    role: str
    paths: list[str]
    first_date: str | None
    last_date: str | None
    date_basis: str | None
    vertical_datum: str | None
    datum_converted: bool


class Provenance(TypedDict):
    run_date: str
    sources: list[SourceReport]


def describe_provenance(
    sources: Mapping[str, Source | Sequence[Source] | None], job_dates: Mapping[str, date | None] | None = None
) -> Provenance:
    """A report's `provenance`, which the template `provenance.html` shows.

    `sources` gives the file or files of each role, as in `{"model": raster, "survey": clouds}`. Files of a role that
    agree in datum and in the kind of their date share an entry. `job_dates`, by role, overrule the files' own.
    """
    entries: list[SourceReport] = []
    for role, given in sources.items():
        stated = (job_dates or {}).get(role)
        groups: dict[tuple[str | None, str | None, bool], list[tuple[Source, Dated | None]]] = {}
        for source in [given] if isinstance(given, Raster | Survey) else given or []:
            dated = Dated(stated, stated, "job") if stated else date_of(source)
            groups.setdefault((dated.basis if dated else None, *_datum(source)), []).append((source, dated))
        for (basis, datum, converted), members in groups.items():
            days = [day.isoformat() for _, dated in members if dated for day in (dated.first, dated.last)]
            entries.append(
                {
                    "role": role,
                    "paths": [str(source.path) for source, _ in members],
                    "first_date": min(days, default=None),
                    "last_date": max(days, default=None),
                    "date_basis": basis,
                    "vertical_datum": datum,
                    "datum_converted": converted,
                }
            )
    return {"run_date": date.today().isoformat(), "sources": entries}


def _datum(source: Source) -> tuple[str | None, bool]:
    if isinstance(source, Raster):
        return vertical_datum_name(source.crs), False
    return vertical_datum_name(source.crs) if source.may_declare_datum else None, source.datum_converted
