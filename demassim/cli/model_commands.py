"""Commands that work on one file."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from demassim.cli.console import Json, Overwrite, Quiet, Verbose, reporting
from demassim.cli.update_options import Workers


def filter_(
    dem: Annotated[Path, Argument(help="The elevation model.", readable=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="TREND.tif", help="Anomalies go beside it.")],
    cmax: Annotated[float, Option(metavar="M", help="How far the trend may lie from the model.")] = 1.0,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Split a model into a smooth trend (BCF) and its anomalies."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.filter import filter_model

        result = filter_model(dem, output, cmax=cmax, workers=workers, overwrite=overwrite, progress=console)
        wrote = f"Wrote {result.trend} and {result.anomalies}. The anomalies' RMS is {result.rms_anomaly_m:.3f} m."
        console.finish(asdict(result), [wrote], result.warnings)
