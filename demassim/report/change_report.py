"""What `change` found, as plain data and in sentences."""

import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, TypedDict

import numpy as np

from demassim.assimilate.alignment import AlignmentReport
from demassim.change.adjustment import Series, of_others
from demassim.change.errors import Errors
from demassim.change.zones import ZoneChange
from demassim.core.arrays import FloatArray
from demassim.core.robust import nmad
from demassim.core.run import Run
from demassim.core.version import __version__
from demassim.points.site import Site
from demassim.update.settings import UpdateSettings

_COLUMNS = (
    "covered",
    "cut_m3",
    "fill_m3",
    "net_m3",
    "net_sigma_m3",
    "mean_change_m",
    "mean_change_sigma_m",
    "rate_m_per_year",
    "rate_sigma_m_per_year",
)
_LISTED = 12


class Spread(TypedDict):
    median_m: float
    nmad_m: float


class OnStableGround(TypedDict):
    """Differences before and after the adjustment. They are None where no stable ground was compared."""

    before: Spread | None
    after: Spread | None


class EpochReport(OnStableGround):
    """The differences are from the mean of the other epochs. `removed_m` is the mean height that was taken off."""

    path: str
    date: str | None
    alignment: AlignmentReport
    removed_m: float
    max_removed_m: float
    level_sigma_m: float


class StableGround(OnStableGround):
    """The differences are those of the last epoch from the first."""

    share: float


class ChangeReport(TypedDict):
    """`total` is of all the ground that two epochs saw."""

    version: str
    crs: str | None
    cell_m: float
    threshold: str | None
    epochs: list[EpochReport]
    stable: StableGround
    total: ZoneChange
    zones: list[ZoneChange]
    warnings: list[str]
    notes: list[str]
    timings: dict[str, float]


def describe_change(
    series: Series,
    errors: Errors,
    site: Site,
    total: ZoneChange,
    zones: list[ZoneChange],
    threshold: float | str | None,
    settings: UpdateSettings,
    run: Run,
) -> ChangeReport:
    before, after = (
        each[:, series.stable] - of_others(each[:, series.stable]) for each in (series.before, series.after)
    )
    epochs = []
    for number, epoch in enumerate(series.epochs):
        seen = np.isfinite(series.before[number])
        removed = epoch.correction.at(series.x[seen], series.y[seen])
        epochs.append(
            EpochReport(
                path=epoch.name,
                date=epoch.day.isoformat() if epoch.day else None,
                alignment=epoch.alignment.describe(site, True),
                removed_m=float(removed.mean()),
                max_removed_m=float(np.abs(removed).max()),
                level_sigma_m=math.exp(epoch.correction.variance.typical / 2),
                before=_spread(before[number]),
                after=_spread(after[number]),
            )
        )
    if not series.stable.any() and settings.trust == "auto" and not settings.control:
        run.warnings.append(
            "Too little ground is stable to level the epochs on, so their heights were taken as they are, and sigma "
            "allows for that. Mark any unchanged ground with --stable, or give --control."
        )
    if not errors.shown and any(epoch.sigma is None for epoch in series.epochs):
        run.warnings.append(
            "No stable ground shows the epochs' errors, so sigma is a guess. Pass --sigmas if you know them."
        )
    if unseen := [zone["name"] for zone in zones if not zone["covered"]]:
        names = ", ".join(unseen[:_LISTED]) + ", and others" * (len(unseen) > _LISTED)
        run.warnings.append(f"The first and the last epoch do not both cover these zones: {names}.")
    first, last = (_spread((each[-1] - each[0])[series.stable]) for each in (series.before, series.after))
    return ChangeReport(
        version=__version__,
        crs=site.model.crs.name if site.model.crs else None,
        cell_m=site.cell_size,
        threshold=None if threshold is None else f"{threshold}" if str(threshold).endswith("%") else f"{threshold} m",
        epochs=epochs,
        stable=StableGround(share=float(series.stable.mean()), before=first, after=last),
        total=total,
        zones=zones,
        warnings=list(dict.fromkeys(run.warnings)),
        notes=run.notes,
        timings=run.timings,
    )


def _spread(differences: FloatArray) -> Spread | None:
    known = differences[np.isfinite(differences)]
    return Spread(median_m=float(np.median(known)), nmad_m=nmad(known)) if known.size else None


def zone_rows(zones: list[ZoneChange]) -> list[list[Any]]:
    """The heading, and for each zone a row over the whole series and one for each interval."""

    def row(name: str, first: str, last: str, found: Mapping[str, Any]) -> list[Any]:
        clear = found["thresholded"] or {}
        values = *(found[key] for key in _COLUMNS), clear.get("cut_m3"), clear.get("fill_m3")
        return [name, first, last, *(value and float(f"{value:.7g}") for value in values)]

    rows: list[list[Any]] = [["name", "first", "last", *_COLUMNS, "thresholded_cut_m3", "thresholded_fill_m3"]]
    for zone in zones:
        intervals = zone["intervals"]
        rows.append(row(zone["name"], intervals[0]["first"], intervals[-1]["last"], zone))
        rows += [row(zone["name"], each["first"], each["last"], each) for each in intervals if intervals[1:]]
    return rows


def summarise_change(report: ChangeReport) -> list[str]:
    epochs, intervals, stable = report["epochs"], report["total"]["intervals"], report["stable"]
    span = f"from {intervals[0]['first']} to {intervals[-1]['last']}"
    lines = [f"Compared {len(epochs)} epochs, {span}, on cells of {report['cell_m']:.3g} m."]
    lines += filter(None, map(_corrections, epochs))
    if (before := stable["before"]) and (after := stable["after"]):
        lines.append(
            f"On stable ground ({stable['share']:.0%}), last minus first was {before['median_m']:+z.2f} m with an "
            f"NMAD of {before['nmad_m']:.2f} m, and is now {after['median_m']:+z.2f} m with {after['nmad_m']:.2f} m."
        )
    seen = [zone for zone in report["zones"] if zone["covered"] or zone["rate_m_per_year"] is not None]
    lines += [_zone(zone, report["threshold"]) for zone in seen[:_LISTED]]
    lines += [f"The report has {len(seen) - _LISTED:,} more zones."] * (len(seen) > _LISTED)
    return [*lines, _zone(report["total"], report["threshold"])]


def _corrections(epoch: EpochReport) -> str:
    east, north, done = epoch["alignment"]["shift_east_m"], epoch["alignment"]["shift_north_m"], []
    if east is not None and north is not None:
        done.append(f"a shift of {east:+.2f} m east and {north:+.2f} m north")
    if epoch["max_removed_m"] >= 0.005:
        done.append(f"{epoch['removed_m']:+z.2f} m of height on average, {epoch['max_removed_m']:.2f} m at most")
    return f"  {PurePath(epoch['path']).name}: removed {', and '.join(done)}." if done else ""


def _zone(zone: ZoneChange, threshold: str | None) -> str:
    parts = []
    if zone["net_m3"] is not None:
        net = f"net {zone['net_m3']:+z,.0f} ± {zone['net_sigma_m3']:,.0f} m³"
        parts.append(f"cut {zone['cut_m3']:,.0f} m³, fill {zone['fill_m3']:,.0f} m³, {net}")
    if zone["rate_m_per_year"] is not None:
        parts.append(f"{zone['rate_m_per_year']:+z.3f} ± {zone['rate_sigma_m_per_year']:.3f} m a year")
    if clear := zone["thresholded"]:
        parts.append(f"beyond {threshold}, cut {clear['cut_m3']:,.0f} m³ and fill {clear['fill_m3']:,.0f} m³")
    if 0 < zone["covered"] < 0.995:
        parts.append(f"{zone['covered']:.0%} seen" + ", and the rest filled by height" * bool(zone["filled"]))
    return f"{zone['name']}: {'; '.join(parts) or 'see the intervals in the report'}."
