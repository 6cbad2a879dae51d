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
    """Try demassim: simulate a model and a survey, and run an update."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.demo import demo

        result = demo(output, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary(), result.update.report["warnings"])


def synth(
    scenario: Annotated[str, Argument(help="A YAML file, or a built-in name such as demo, stockpiles or river.")],
    output: Folder,
    seed: Annotated[int | None, Option(metavar="N", help="The random seed. Default: the scenario's own.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Make practice data: an old model, the true ground, and lidar, drone or GNSS surveys."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.synth import synth

        result = synth(scenario, output, seed=seed, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary())
