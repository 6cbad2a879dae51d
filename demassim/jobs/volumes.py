"""A job's `volume` stage: the same zones after each survey."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.io.atomic import staged_outputs
from demassim.jobs.dates import shown
from demassim.jobs.history import Historian, State
from demassim.jobs.job import Defaults
from demassim.report.as_json import as_json
from demassim.workflows.naming import beside
from demassim.workflows.volume.command import measure_volume
from demassim.workflows.volume.outputs import write_table


@dataclass(frozen=True)
class VolumesByDate:
    rows: list[dict[str, Any]]
    warnings: list[str]

    def summary(self) -> list[str]:
        last = [row for row in self.rows if row["step"] == self.rows[-1]["step"]]
        net = sum(row["net_m3"] or 0 for row in last)
        return [f"On {last[0]['date']}, the net volume in {len(last)} zone{'s' * (len(last) > 1)} is {net:+z,.0f} m³."]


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
            for number, zone in enumerate(result.zones):
                net, earlier = zone["net_m3"], before.get(number)
                since = None if net is None or earlier is None else net - earlier
                survey = {"step": step, "date": shown(state.survey.date), "survey": state.survey.name}
                rows.append(survey | zone | {"since_previous_m3": since})
                before[number] = net
        write_table(staged.path(output), rows)
        staged.path(beside(output, ".json")).write_text(as_json({"zones": rows}), encoding="utf-8")
    return VolumesByDate(rows, list(dict.fromkeys(warnings)))
