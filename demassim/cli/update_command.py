"""`update`."""

from pathlib import Path
from typing import Annotated

import typer

from demassim.cli import update_options as flags
from demassim.cli.console import Json, Overwrite, Quiet, Verbose, reporting
from demassim.cli.extra_arguments import heights_among
from demassim.io.survey.read_ahead import reading_ahead


def update(
    context: typer.Context,
    old: Annotated[
        Path,
        typer.Argument(help="The model to update: a raster, or a folder of tiles. It is not modified.", readable=False),
    ],
    new: Annotated[
        list[str], typer.Argument(help="The survey: point clouds, point tables or grids, or folders or globs of them.")
    ],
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
    old_sigma: flags.OldSigma = None,
    cmax: flags.Cmax = None,
    sensor: flags.Sensor = None,
    trust: flags.Trust = None,
    control: flags.Control = None,
    drift: flags.Drift = None,
    drift_wavelength: flags.DriftWavelength = None,
    stable: flags.Stable = None,
    unstable: flags.Unstable = None,
    align: flags.Align = None,
    method: flags.Method = None,
    neighbours: flags.Neighbours = None,
    covariance: flags.Covariance = None,
    anisotropy: flags.Anisotropy = None,
    breaklines: flags.Breaklines = None,
    max_gap: flags.MaxGap = None,
    centreline: flags.Centreline = None,
    water: flags.Water = None,
    policy: flags.Policy = None,
    seam: flags.Seam = None,
    seam_width: flags.SeamWidth = None,
    strict: flags.Strict = None,
    accept: flags.Accept = None,
    output: flags.Output = None,
    res: flags.Res = None,
    extent: flags.Extent = None,
    co: flags.Co = None,
    zones: flags.Zones = None,
    no_report: flags.NoReport = None,
    workers: flags.Workers = None,
    tile_size: flags.TileSize = None,
    scheduler: flags.Scheduler = None,
    config: flags.Config = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Update an elevation model with a new survey.

    Also writes each height's sigma (standard deviation), the change and a report. Lengths are in metres.
    """
    with reporting(json, quiet, verbose) as console, reading_ahead([] if scheduler else new):
        # The libraries load here, while another process decodes the survey.
        from demassim.workflows.options import given_settings, read_settings
        from demassim.workflows.update.command import update_model

        settings = read_settings(config) if config else None
        options = given_settings(context.params)
        surveys = heights_among(new, console)
        result = update_model(old, surveys, output, settings, overwrite=overwrite, progress=console, **options)
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])
