"""A job's `volume` stage: the same zones after each survey."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.io.files.outputs import staged_outputs
from demassim.io.raster.rasters import open_raster
from demassim.io.vector.zones import read_zones
from demassim.jobs.dates import shown
from demassim.jobs.history import Historian, State
from demassim.jobs.job import Defaults
from demassim.jobs.tiled_state import TiledState
from demassim.report.as_json import as_json
from demassim.volume.table import share_of
from demassim.workflows.naming import beside
from demassim.workflows.update.coverage import COVERAGE_FILE, areas_covered
from demassim.workflows.volume.command import measure_volume, write_table

_OF_A_VOLUME = ("cut_m3", "fill_m3", "net_m3", "net_sigma_m3", "net_t", "net_sigma_t", "sigma_from")
_WHOLE = 0.999  # of a zone: a survey that covers less is warned of


@dataclass(frozen=True)
class VolumesByDate:
    rows: list[dict[str, Any]]
    warnings: list[str]

    def summary(self) -> list[str]:
        last = [row for row in self.rows if row["step"] == self.rows[-1]["step"]]
        nets, date = [row["net_m3"] for row in last if row["net_m3"] is not None], last[0]["date"]
        if not nets:
            return [f"The survey of {date} covers no zone."]
        return [f"On {date}, the net volume in {len(nets)} zone{'s' * (len(nets) > 1)} is {sum(nets):+z,.0f} m³."]


def stored_rows(output: Path) -> list[dict[str, Any]]:
    """What the stage wrote beside a job's model."""
    return json.loads(beside(output, "_volumes.json").read_text(encoding="utf-8"))["zones"]


def volumes_by_date(
    history: Callable[[], tuple[Historian, State]], defaults: Defaults, model: Path, output: Path, **options: Any
) -> VolumesByDate:
    """`history` gives the last state."""
    historian, state = history()
    states = [state]
    while states[0].before:
        states.insert(0, states[0].before)
    if options.setdefault("base", "model") == "model":
        options |= {"base": states[0].height, "base_z_unit": defaults.old_z_unit}
    options |= {"z_unit": defaults.old_z_unit, "nodata": defaults.nodata, "accept_ballpark": defaults.accept_ballpark}
    rows, warnings, before = [], [], dict[int, float | None]()
    with staged_outputs([output, beside(output, ".json")]) as staged:
        for step, state in enumerate(states[1:], 1):
            assert state.survey is not None
            height = historian.model_of(state, staged.scratch)
            result = measure_volume(height, **options)
            warnings += [each.replace(str(height), state.survey.label) for each in result.report["warnings"]]
            zones = _as_surveyed(result.zones, _folder_of(state, step) / COVERAGE_FILE, height, options)
            warnings += _unseen(zones, state.survey.label)
            for number, zone in enumerate(zones):
                net, earlier = zone["net_m3"], before.get(number)
                since = None if net is None or earlier is None else net - earlier
                survey = {"step": step, "date": shown(state.survey.date), "survey": state.survey.name}
                rows.append(survey | zone | {"since_previous_m3": since})
                before[number] = earlier if net is None else net
        write_table(staged.path(output), rows)
        staged.path(beside(output, ".json")).write_text(as_json({"zones": rows}), encoding="utf-8")
    return VolumesByDate(rows, list(dict.fromkeys(warnings)))


def _folder_of(state: State, step: int) -> Path:
    if isinstance(state, TiledState):
        return next(tile.folder for tile in state.tiles if tile.numbers[-1] == step)
    return state.height.parent


def _as_surveyed(
    rows: list[dict[str, Any]], coverage: Path, height: Path, options: dict[str, Any]
) -> list[dict[str, Any]]:
    """The model has heights where this survey saw nothing, and they are no evidence that nothing changed."""
    if not coverage.exists():  # steps of the first release
        return [row | {"covered": None} for row in rows]
    with open_raster(height) as model:
        model.accept_ballpark = options["accept_ballpark"]
        zones = read_zones(Path(options["zones"]), model, [], options.get("layer"))
    shares = map(share_of, areas_covered(coverage, zones), (zone.outline.area for zone in zones))
    return [
        row | {"covered": min(share, row["covered"])} | {key: None for key in _OF_A_VOLUME if key in row and not share}
        for row, share in zip(rows, shares, strict=True)
    ]


def _unseen(rows: list[dict[str, Any]], survey: str) -> list[str]:
    """A zone that a survey leaves alone is usual in a job, and its row shows it."""
    return [
        f"{survey}: it covers only {row['covered']:.1%} of {row['name']}. The rest counts with its earlier heights."
        for row in rows
        if 0 < (row["covered"] or 0) < _WHOLE
    ]
