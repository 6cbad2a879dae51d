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
        *findings, where = result.update.summary()
        sentences = [
            f"Simulated {result.scene.old} and {result.scene.lidar}.",
            *findings,
            f"Against {result.scene.truth}, the RMSE of the updated cells fell from {result.old_rmse_m:.3f} m "
            f"to {result.updated_rmse_m:.3f} m.",
            where,
        ]
        console.finish(asdict(result), sentences, result.update.report["warnings"])


def synth(
    scenario: Annotated[str, Argument(help="A YAML file, or demo, corridor, long-strip or block.")],
    output: Folder,
    seed: Annotated[int | None, Option(metavar="N", help="Replaces the scenario's own seed.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Write a simulated old.tif, lidar.laz and truth.tif."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.synth import synth

        result = synth(scenario, output, seed=seed, overwrite=overwrite, progress=console)
        wrote = f"Wrote {result.old}, {result.truth} and {result.lidar} ({result.point_count:,} points)."
        console.finish(asdict(result), [wrote])
