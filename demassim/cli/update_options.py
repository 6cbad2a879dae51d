"""The flags of `update`, some of which other commands share. None stands for "not given"."""

from pathlib import Path
from typing import Annotated, Any

import typer

from demassim.core import choices


def _flag(group: str, metavar: str | None, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=group, show_default=False)


Crs = Annotated[
    str | None, _flag("Survey", "CRS", "The survey's coordinate system, if its own is missing or wrong.", "--crs")
]
ZUnit = Annotated[
    str | None, _flag("Survey", "m|cm|mm|ft|us-ft", "The unit of its heights, if its own is missing or wrong.")
]
Nodata = Annotated[float | None, _flag("Survey", "V", "A value that means 'no height', in the survey or the model.")]
AcceptBallpark = Annotated[
    bool | None,
    _flag(
        "Survey",
        None,
        "Go on even if two horizontal datums cannot be converted. Positions may be far off.",
        "--accept-ballpark",
    ),
]
Geoid = Annotated[
    Path | None, _flag("Survey", "GRID", "A geoid grid, to convert between ellipsoidal (GNSS) and sea-level heights.")
]
Columns = Annotated[
    str | None, _flag("Survey", "NAMES", "What a table's columns hold: in order (id,y,x,z) or by heading (z=Level).")
]
Classes = Annotated[
    str | None, _flag("Survey", "N,N", "The point classes to use. Default: the ground classes 2,8,11,40.")
]
Noise = Annotated[
    str | None,
    _flag(
        "Survey",
        "SIGMA|FIELD|RASTER",
        "A point's standard deviation, or the field or raster that holds it. Default: estimated.",
    ),
]
Surface = Annotated[
    choices.SurfaceKind | None, _flag("Survey", None, "dtm (default) is bare ground; dsm includes roofs and trees.")
]
Depths = Annotated[bool | None, _flag("Survey", None, "The survey's values are depths, positive down.", "--depths")]
WaterLevel = Annotated[float | None, _flag("Survey", "M", "The height from which depths are measured. Default: 0.")]

OldZUnit = Annotated[
    str | None, _flag("Old model", "m|cm|mm|ft|us-ft", "The unit of its heights, if its own is missing or wrong.")
]
OldSigma = Annotated[
    str | None, _flag("Old model", "SIGMA|RASTER", "The standard deviation of its heights. Default: estimated.")
]
Cmax = Annotated[
    float | None,
    _flag("Old model", "M", "How far smoothing may move it, to make the trend for interpolation. Default: 1."),
]

Sensor = Annotated[
    choices.SensorChoice | None,
    _flag("Registration", None, "What made the survey, and so which errors it can have. Default: told from the files."),
]
Trust = Annotated[
    choices.Trust | None,
    _flag(
        "Registration",
        None,
        "Whose heights to believe if survey and model differ all over. Default: the likelier, with a wider sigma.",
    ),
]
Control = Annotated[Path | None, _flag("Registration", "POINTS", "Points of known height, to correct the survey with.")]
Drift = Annotated[
    choices.DriftMode | None,
    _flag(
        "Registration",
        None,
        "Remove the survey's drift, tilt or dome: where the data show it (auto, the default), even against "
        "a poor model (drape), as one constant a line or file (offset), or never (off).",
    ),
]
DriftWavelength = Annotated[
    float | None, _flag("Registration", "M", "The shortest wave of drift to remove. Default: estimated.")
]
Stable = Annotated[
    Path | None,
    _flag("Registration", "MASK", "Ground known to be unchanged, as a raster or polygons. The survey is fitted to it."),
]
Unstable = Annotated[Path | None, _flag("Registration", "MASK", "Ground that may have changed; the rest is stable.")]
Align = Annotated[
    bool | None,
    _flag(
        "Registration",
        None,
        "Always or never remove a horizontal shift, and a drone's turn and scale. Default: if the shift is clear.",
        "--align/--no-align",
    ),
]

Method = Annotated[
    choices.Method | None, _flag("Interpolation", None, "How to interpolate. Default: ok, ordinary kriging.")
]
Neighbours = Annotated[
    int | None, _flag("Interpolation", "N", "How many points each cell uses, from 3 to 64. Default: 12.")
]
Covariance = Annotated[
    str | None,
    _flag(
        "Interpolation",
        "C0,LD",
        "Kriging's variance (m²), and the distance at which covariance halves. Default: fitted.",
    ),
]
Anisotropy = Annotated[
    str | None,
    _flag(
        "Interpolation",
        "auto|AZIMUTH,RATIO",
        "For ridged ground: points reach RATIO times as far along AZIMUTH. Default: none.",
    ),
]
Breaklines = Annotated[Path | None, _flag("Interpolation", "FILE", "Lines to keep sharp, such as the edge of a quay.")]
MaxGap = Annotated[
    float | None,
    _flag("Interpolation", "M", "The widest gap between points to fill. Default: 30, or 10 point spacings if more."),
]
Centreline = Annotated[
    Path | None,
    _flag(
        "Interpolation",
        "FILE",
        "Centrelines of rivers, so that a sounded bed follows the bends.",
        "--centreline",
        "--centerline",
    ),
]
Water = Annotated[Path | None, _flag("Interpolation", "FILE", "Outlines of lakes and ponds, to be made level.")]

Policy = Annotated[
    choices.Policy | None,
    _flag(
        "Merging",
        None,
        "What unchanged ground gets: a weighted mean (fuse, the default), the survey (replace) or the old "
        "height (changes-only). stable-only is for a survey older than the model, and ignores change.",
    ),
]
Seam = Annotated[
    choices.Seam | None,
    _flag(
        "Merging",
        None,
        "Where to smooth the step at the survey's edge: on the less certain side (auto, the default), "
        "inside (blend-new), outside (blend-old) or nowhere (step).",
    ),
]
SeamWidth = Annotated[float | None, _flag("Merging", "M", "How far to spread that step. Default: 10 cells.")]
Strict = Annotated[
    bool | None, _flag("Merging", None, "Refuse the survey if it fails any check, such as density.", "--strict")
]
Accept = Annotated[
    str | None, _flag("Merging", "CHECK,...", "Go on although these would refuse it: bias, relief, repeat, date.")
]

Output = Annotated[
    Path | None,
    _flag(
        "Output",
        "OUT.tif",
        "The result. A .vrt name writes only the tiles that change. Default: OLD's name with _updated.tif.",
        "--output",
        "-o",
    ),
]
Res = Annotated[float | None, _flag("Output", "M", "The result's cell size. Default: the old model's.")]
Extent = Annotated[
    choices.Extent | None,
    _flag("Output", None, "old (default) keeps the model's bounds; union grows them to hold the survey."),
]
Co = Annotated[
    list[str] | None, _flag("Output", "KEY=VALUE", "A GDAL option for writing the GeoTIFF (COG). May be repeated.")
]
Zones = Annotated[Path | None, _flag("Output", "POLYGONS", "Also give the volume of change in each polygon.")]
NoReport = Annotated[bool | None, _flag("Output", None, "Skip the HTML report.", "--no-report")]

Workers = Annotated[int | None, _flag("Running", "N", "How many tasks to run at once. Default: one for each core.")]
TileSize = Annotated[
    int | None,
    _flag("Running", "CELLS", "The side of the tiles worked on. Smaller ones need less memory. Default: 512."),
]
Scheduler = Annotated[str | None, _flag("Running", "local|ADDRESS", "Run on a Dask cluster. Default: threads.")]
Config = Annotated[Path | None, _flag("Running", "FILE", "Read these options from a YAML file. Flags override it.")]
