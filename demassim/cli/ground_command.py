"""The command that classifies the ground in a cloud."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from demassim.cli.console import Json, Overwrite, Quiet, Verbose, reporting
from demassim.cli.update_options import Workers


def ground(
    cloud: Annotated[Path, Argument(help="A LAS, LAZ or COPC file.", readable=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.laz", help="The classified copy: .las or .laz.")],
    crs: Annotated[
        str | None,
        Option("--crs", metavar="CRS", help="The cloud's coordinate system, if its own is missing or wrong."),
    ] = None,
    z_unit: Annotated[
        str | None, Option(metavar="m|ft|us-ft", help="The unit of its heights, if its own is missing or wrong.")
    ] = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Find the ground in a point cloud, and write a copy that has it in class 2."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.ground import classify_ground

        result = classify_ground(
            cloud, output, crs=crs, z_unit=z_unit, workers=workers, overwrite=overwrite, progress=console
        )
        console.finish(asdict(result), result.summary(), result.warnings)
