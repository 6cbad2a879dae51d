"""What a job makes from its model: the published copies, and the stages downstream."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from demassim.core.progress import Progress
from demassim.io.files.outputs import staged_outputs
from demassim.io.raster.dem_stack import DemStack
from demassim.jobs.digests import Digests
from demassim.jobs.history import Historian, State
from demassim.jobs.inputs import Inputs
from demassim.jobs.job import Job, Terrain
from demassim.jobs.keys import Request
from demassim.jobs.ledger import Product
from demassim.jobs.products import Recipe, Remarks
from demassim.jobs.sources import write_sources
from demassim.jobs.tile_sets import TileSets
from demassim.jobs.tiled_terrain import write_tiled_terrain
from demassim.jobs.volumes import volumes_by_date
from demassim.workflows.assess import assess_model
from demassim.workflows.compress import compress_model
from demassim.workflows.drape.command import drape_network
from demassim.workflows.naming import beside
from demassim.workflows.osm import add_osm_heights
from demassim.workflows.resample import resample_model
from demassim.workflows.running import running
from demassim.workflows.terrain.command import derive_terrain
from demassim.workflows.update.outputs import is_tiled, layer_of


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
        return [f"The first model, with {len(state.names)} of the surveys."], []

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
            return result.summary(), result.report["warnings"] if hasattr(result, "report") else result.warnings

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
        ("drape", job.drape, ["_roads.gpkg"], _drape),
        ("osm", job.osm, [".osm.pbf"], _osm),
        ("compress", job.compress, [".dmz"], compress_model),
    ]
    return stages + [
        Stage(name, record, list(map(named, ends)), command) for name, record, ends, command in others if record
    ]


def _assess(model: Path, output: Path, *, reference: Path, vegetated: Any = (), **options: Any) -> Any:
    # The report is published whatever its verdict; `fails_assessment` then reads that.
    options = {"residuals": False} | options | {"strict": False, "vegetated": ",".join(vegetated) or None}
    return assess_model(model, reference, output, **options)


def fails_assessment(job: Job, output: Path) -> bool:
    """Under `strict`. The verdict stands in later runs, which do not assess again."""
    if not (job.assess and job.assess.strict):
        return False
    return bool(json.loads(beside(output, "_assessment.json").read_bytes()).get("verdict") == "fail")


def _drape(model: Path, output: Path, *, network: Path, workers: int | None, dems: Any = (), **options: Any) -> Any:
    options.setdefault("sigma", model_files(model)[2])
    return drape_network(network, [model, *dems], output, **options)


def _osm(model: Path, output: Path, *, map: Path, dems: Any = (), **options: Any) -> Any:
    if options.get("method") == "bayes":
        options.setdefault("sigma", model_files(model)[2])
    return add_osm_heights(map, [model, *dems], output, **options)
