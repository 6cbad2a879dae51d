"""What a job makes from its model: the published copies, the volumes by date, and the other stages."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from demassim.core.dates import shown
from demassim.core.progress import Progress
from demassim.io.files.outputs import staged_outputs
from demassim.io.raster.dem_stack import DemStack
from demassim.io.raster.rasters import open_raster
from demassim.io.vector.zones import read_zones
from demassim.jobs.history import Historian, State
from demassim.jobs.inputs import Inputs, Request
from demassim.jobs.job import Defaults, Job, Terrain, with_keys
from demassim.jobs.ledger import Digests, Product
from demassim.jobs.products import Recipe, Remarks, TileSets, style_model
from demassim.jobs.series import change_in_job, series_endings
from demassim.jobs.sources import write_sources
from demassim.jobs.tiled_products import write_tiled_terrain
from demassim.jobs.tiled_state import TiledState
from demassim.report.as_json import as_json
from demassim.volume.table import share_of
from demassim.workflows.assess import assess_model
from demassim.workflows.compress import compress_model
from demassim.workflows.drape.command import drape_network
from demassim.workflows.naming import beside
from demassim.workflows.osm import add_osm_heights
from demassim.workflows.resample import resample_model
from demassim.workflows.running import running
from demassim.workflows.terrain import derive_terrain
from demassim.workflows.update.outlines import COVERAGE_FILE, areas_covered
from demassim.workflows.update.outputs import is_tiled, layer_of
from demassim.workflows.volume.command import measure_volume, write_table

_OF_A_VOLUME = ("cut_m3", "fill_m3", "net_m3", "net_sigma_m3", "net_t", "net_sigma_t", "sigma_from")
_WHOLE = 0.999  # of a zone: a survey that covers less is warned of


def model_files(output: Path) -> list[Path]:
    return [output, *(layer_of(output, layer) for layer in ("_source", "_sigma", "_shared"))]


def model_recipe(name: str, state: State, output: Path, historian: Historian, progress: Progress) -> Recipe:
    """Copies, not links, so that editing one cannot spoil the history. The first model has no sigma."""
    outputs = model_files(output)[: 3 + historian.has_shared_sigma(state) if state.before else 2]

    def copy() -> Remarks:
        historian.restore(state)
        with staged_outputs(outputs) as staged:
            if state.before:
                for source, target in zip(model_files(state.height), outputs, strict=False):
                    shutil.copyfile(source, staged.path(target))
            else:
                resample_model(state.height, staged.path(output), like=state.height, progress=progress)
                with running(None, staged.scratch, progress) as run:
                    write_sources(run, staged.path(outputs[1]), staged.path(output), None, None, [])
            style_model(staged, outputs)
        return Remarks([f"The first model, with {len(state.names)} of the surveys."])

    return Recipe(name, state.key, outputs, copy)


@dataclass(frozen=True)
class Stage:
    """`command(model, output, **options)` writes `outputs`."""

    name: str
    record: BaseModel
    outputs: list[Path]
    command: Callable[..., Any]

    def recipe(
        self,
        key: str,
        model: Path,
        digests: Digests,
        inputs: Inputs,
        earlier: Product | None,
        workers: int | None,
        progress: Progress,
    ) -> Recipe:
        """`key` stands for all that the model holds."""
        options = inputs.options(self.record)
        settings, hashes, essence = inputs.described(options)
        if options.get("dems"):
            options["dems"] = [inputs.pattern(each) for each in options["dems"]]
            with DemStack(options["dems"], None) as stack:
                others = inputs.hashes(stack.files)
            hashes, essence["dems"] = hashes | others, list(others.values())

        sets = TileSets(self.outputs[:1], digests) if is_tiled(self.outputs[0]) else None

        def make() -> Remarks:
            if sets and isinstance(self.record, Terrain):
                return write_tiled_terrain(model, sets, self.record, digests, workers, progress)
            result = self.command(model, self.outputs[0], workers=workers, overwrite=True, progress=progress, **options)
            if isinstance(result, Remarks):
                return result
            return Remarks(
                result.summary(), result.report["warnings"] if hasattr(result, "report") else result.warnings
            )

        request = Request((key,), essence, type(self.record))
        key = request.key_among({earlier.key: earlier} if earlier and earlier.key else {})
        return Recipe(self.name, key, self.outputs, make, settings, hashes, request.choices(), sets)


def stages_of(job: Job, output: Path, history: Callable[[], tuple[Historian, State]]) -> list[Stage]:
    named = partial(beside, output)
    endings = [".vrt", "_tiles.json"] if is_tiled(output) else [".tif"]
    stages = [
        Stage(name, each, [named(f"_{name}{end}") for end in ends], derive_terrain)
        for each in job.terrain
        for name in [each.usual_name]
        for ends in [[".gpkg"] if name == "contours" else endings]
    ]
    assessed = ["_assessment.html", "_assessment.json"]
    assessed += ["_assessment_residuals.csv"] if job.assess and job.assess.residuals else []
    others: list[tuple[str, BaseModel | None, list[str], Callable[..., Any]]] = [
        ("assess", job.assess, assessed, _assess),
        ("volume", job.volume, ["_volumes.csv", "_volumes.json"], partial(volumes_by_date, history, job.defaults)),
        ("change", job.change, series_endings(job), partial(change_in_job, history, job)),
        ("drape", job.drape, ["_roads.gpkg"], _drape),
        ("osm", job.osm, [".osm.pbf"], _osm),
        ("compress", job.compress, [".dmz"], compress_model),
    ]
    return stages + [
        Stage(name, record, list(map(named, ends)), command) for name, record, ends, command in others if record
    ]


def _assess(model: Path, output: Path, *, reference: Path, vegetated: Any = (), **options: Any) -> Remarks:
    # The report is published whatever its verdict, which then stands in the runs that do not assess again.
    options = {"residuals": False} | options | {"strict": False, "vegetated": ",".join(vegetated) or None}
    result = assess_model(model, reference, output, **options)
    return Remarks(result.summary(), result.report["warnings"], verdict=result.report.get("verdict"))


def _drape(model: Path, output: Path, *, network: Path, workers: int | None, dems: Any = (), **options: Any) -> Any:
    options.setdefault("sigma", model_files(model)[2])
    return drape_network(network, [model, *dems], output, **options)


def _osm(model: Path, output: Path, *, map: Path, dems: Any = (), **options: Any) -> Any:
    if options.get("method") == "bayes":
        options.setdefault("sigma", model_files(model)[2])
    return add_osm_heights(map, [model, *dems], output, **options)


def volumes_by_date(
    history: Callable[[], tuple[Historian, State]], defaults: Defaults, model: Path, output: Path, **options: Any
) -> Remarks:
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
            warnings += [with_keys(each).replace(str(height), state.survey.label) for each in result.report["warnings"]]
            zones = _as_surveyed(result.zones, _folder_of(state, step) / COVERAGE_FILE, height, options)
            warnings += _unseen(zones, state.survey.label)
            for number, zone in enumerate(zones):
                net, earlier = zone["net_m3"], before.get(number)
                since = None if net is None or earlier is None else net - earlier
                survey = {"step": step, "date": shown(state.survey.date), "survey": state.survey.name}
                rows.append(survey | zone | {"since_previous_m3": since})
                before[number] = earlier if net is None else net
        write_table(staged.path(output), rows)
        text = as_json({"zones": rows})
        staged.path(beside(output, ".json")).write_text(text, encoding="utf-8")
    return Remarks([_last_volume(rows)], list(dict.fromkeys(warnings)), zones=json.loads(text)["zones"])


def _last_volume(rows: list[dict[str, Any]]) -> str:
    last = [row for row in rows if row["step"] == rows[-1]["step"]]
    nets, date = [row["net_m3"] for row in last if row["net_m3"] is not None], last[0]["date"]
    if not nets:
        return f"The survey of {date} covers no zone."
    return f"On {date}, the net volume in {len(nets)} zone{'s' * (len(nets) > 1)} is {sum(nets):+z,.0f} m³."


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
