"""The flags of `update`, some of which other commands share. None stands for "not given"."""

from pathlib import Path
from typing import Annotated, Any

import typer

from demassim.update import choices


def _flag(group: str, metavar: str | None, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=group, show_default=False)


Crs = Annotated[str | None, _flag("Survey", "CRS", "The survey's CRS, if its own is missing or wrong.", "--crs")]
ZUnit = Annotated[str | None, _flag("Survey", "m|cm|mm|ft|us-ft", "The unit of its heights, likewise.")]
Nodata = Annotated[float | None, _flag("Survey", "V", "A stored value that marks voids, in it or in the model.")]
AcceptBallpark = Annotated[
    bool | None,
    _flag("Survey", None, "Go on when no shift is known between two horizontal datums.", "--accept-ballpark"),
]
Geoid = Annotated[Path | None, _flag("Survey", "GRID", "Geoid heights, to convert ellipsoidal heights with.")]
Columns = Annotated[str | None, _flag("Survey", "NAMES", "A table's columns, as in id,y,x,z or z=Level.")]
Classes = Annotated[str | None, _flag("Survey", "N,N", "The point classes to use. Default: 2,8,11,40, ground.")]
Noise = Annotated[str | None, _flag("Survey", "SIGMA|FIELD|RASTER", "The sigma of a point. Default: estimated.")]
Surface = Annotated[choices.SurfaceKind | None, _flag("Survey", None, "Bare ground (default), or top returns.")]
Depths = Annotated[bool | None, _flag("Survey", None, "Its values are depths, positive down.", "--depths")]
WaterLevel = Annotated[float | None, _flag("Survey", "M", "The height from which depths are measured. Default: 0.")]

OldZUnit = Annotated[
    str | None, _flag("Old model", "m|cm|mm|ft|us-ft", "The unit of its heights, if its own is missing or wrong.")
]
OldSigma = Annotated[str | None, _flag("Old model", "SIGMA|RASTER", "The sigma of its heights. Default: estimated.")]
Cmax = Annotated[float | None, _flag("Old model", "M", "How far the trend may lie from it. Default: 1.")]

Sensor = Annotated[
    choices.SensorChoice | None, _flag("Registration", None, "What made the survey. Default: recognised.")
]
Trust = Annotated[
    choices.Trust | None,
    _flag("Registration", None, "Whose level is right. Default: the likelier, with the doubt in sigma."),
]
Control = Annotated[Path | None, _flag("Registration", "POINTS", "Surveyed points that fix the survey's level.")]
Drift = Annotated[
    choices.DriftMode | None,
    _flag("Registration", None, "auto (default) drapes onto a model that is fit for it; drape forces that."),
]
DriftWavelength = Annotated[
    float | None, _flag("Registration", "M", "The shortest drift to remove. Default: estimated.")
]
Stable = Annotated[Path | None, _flag("Registration", "MASK", "Unchanged ground, as a raster or polygons.")]
Unstable = Annotated[Path | None, _flag("Registration", "MASK", "Ground that may have changed; the rest is stable.")]
Align = Annotated[
    bool | None,
    _flag("Registration", None, "Remove a horizontal shift, and a drone survey's turn and scale.", "--align"),
]

Method = Annotated[choices.Method | None, _flag("Interpolation", None, "Default: ok, ordinary kriging.")]
Neighbours = Annotated[int | None, _flag("Interpolation", "N", "Observations for each cell. Default: 12.")]
Covariance = Annotated[str | None, _flag("Interpolation", "C0,LD", "A Hirvonen model. Default: fitted.")]
Anisotropy = Annotated[
    str | None, _flag("Interpolation", "auto|AZIMUTH,RATIO", "The grain of the ground. Default: none.")
]
Breaklines = Annotated[Path | None, _flag("Interpolation", "FILE", "Lines not to interpolate across.")]
MaxGap = Annotated[
    float | None,
    _flag("Interpolation", "M", "Wider gaps keep old heights. Default: 30, or 10 point spacings."),
]
Centreline = Annotated[
    Path | None,
    _flag("Interpolation", "FILE", "Rivers to interpolate soundings along.", "--centreline", "--centerline"),
]
Water = Annotated[Path | None, _flag("Interpolation", "FILE", "Polygons of standing water, to be made level.")]

Policy = Annotated[choices.Policy | None, _flag("Merging", None, "Default: fuse, by variances.")]
Seam = Annotated[choices.Seam | None, _flag("Merging", None, "Default: auto, on the less certain side.")]
SeamWidth = Annotated[float | None, _flag("Merging", "M", "Default: 10 cells.")]
Strict = Annotated[
    bool | None,
    _flag("Merging", None, "If the survey fails a check, write only the report; exit 3.", "--strict"),
]

Output = Annotated[
    Path | None,
    _flag(
        "Output",
        "OUT.tif",
        "Default: OLD's stem + _updated.tif. OUT.vrt writes only the tiles that change.",
        "--output",
        "-o",
    ),
]
Res = Annotated[float | None, _flag("Output", "M", "The result's cell size. Default: the old model's.")]
Extent = Annotated[choices.Extent | None, _flag("Output", None, "union grows the model to hold the survey.")]
Co = Annotated[list[str] | None, _flag("Output", "KEY=VALUE", "A GDAL COG creation option; repeatable.")]
Zones = Annotated[Path | None, _flag("Output", "POLYGONS", "Also give the volume of change in each of these.")]
NoReport = Annotated[bool | None, _flag("Output", None, "Skip the HTML report.", "--no-report")]

Workers = Annotated[int | None, _flag("Running", "N", "Default: one for each core.")]
TileSize = Annotated[int | None, _flag("Running", "CELLS", "Default: 512.")]
Scheduler = Annotated[str | None, _flag("Running", "local|ADDRESS", "Run on a Dask cluster. Default: threads.")]
Config = Annotated[Path | None, _flag("Running", "FILE", "Options in YAML. Flags override them.")]
