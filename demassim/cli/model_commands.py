"""Commands that work on one file."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from demassim.cli import update_options as flags
from demassim.cli.console import REJECTED, Json, Overwrite, Quiet, Verbose, reporting


def filter_(
    dem: Annotated[Path, Argument(help="The elevation model.", readable=False)],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="TREND.tif",
            help="The smooth trend. The rest goes beside it, in TREND_anomalies.tif.",
        ),
    ],
    cmax: Annotated[float, Option(metavar="M", help="How far smoothing may move a height.")] = 1.0,
    workers: flags.Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Split a model into a smooth trend and the small bumps on it (anomalies)."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.filter import filter_model

        result = filter_model(dem, output, cmax=cmax, workers=workers, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def inspect(
    context: Context,
    file: Annotated[str, Argument(help="A cloud, point table or grid; with --against also a folder or glob.")],
    against: Annotated[
        Path | None, Option(metavar="OLD", help="Check the survey against this model, as an update would.")
    ] = None,
    crs: flags.Crs = None,
    z_unit: flags.ZUnit = None,
    nodata: flags.Nodata = None,
    geoid: flags.Geoid = None,
    accept_ballpark: flags.AcceptBallpark = None,
    columns: flags.Columns = None,
    classes: flags.Classes = None,
    noise: flags.Noise = None,
    surface: flags.Surface = None,
    depths: flags.Depths = None,
    water_level: flags.WaterLevel = None,
    old_z_unit: flags.OldZUnit = None,
    cmax: flags.Cmax = None,
    sensor: flags.Sensor = None,
    trust: flags.Trust = None,
    control: flags.Control = None,
    stable: flags.Stable = None,
    unstable: flags.Unstable = None,
    align: flags.Align = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 3 if the survey fails a check.")] = False,
    workers: flags.Workers = None,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Show what a file holds, or check a survey against a model. Writes nothing."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.inspect.command import inspect_file
        from demassim.workflows.options import given_settings

        result = inspect_file(file, against, progress=console, **given_settings(context.params))
        console.finish(result.report, result.summary(), result.report["warnings"], result.report.get("notes", ()))
        if strict and against and result.report["acceptance"]["refused"]:
            raise Exit(REJECTED)
