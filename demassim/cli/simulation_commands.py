"""`demo` and `synth`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from demassim.cli.console import Json, Overwrite, Quiet, Verbose, reporting

Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")]


def demo(
    output: Folder = Path("demo"),
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Simulate a survey, update a model with it, and say where the report is."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.demo import demo

        result = demo(output, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary(), result.update.report["warnings"])


def synth(
    scenario: Annotated[str, Argument(help="A YAML file, or a built-in name such as demo, stockpiles or river.")],
    output: Folder,
    seed: Annotated[int | None, Option(metavar="N", help="Replaces the scenario's own seed.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Write a simulated old.tif and truth.tif, with lidar, drone or GNSS surveys."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.synth import synth

        result = synth(scenario, output, seed=seed, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary())
