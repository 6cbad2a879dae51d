"""Commands that treat a model as a surface."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from demassim.cli.console import Json, Overwrite, Quiet, Verbose, arguments_of, reporting
from demassim.cli.update_options import Workers
from demassim.surface.choices import ATTRIBUTES, DEFAULT_METHOD, METHODS, SMOOTH_METHODS

Dem = Annotated[Path, Argument(help="The elevation model.", readable=False)]
Method = Annotated[str, Option(metavar="NAME", help="The interpolator; `resample --help` lists them.")]
Table = Annotated[Path, Option("--output", "-o", metavar="OUT.csv", help="The table to write.")]
Crs = Annotated[
    str | None, Option("--crs", metavar="CRS", help="The second file's CRS, if its own is missing or wrong.")
]
Columns = Annotated[str | None, Option(metavar="NAMES", help="A table's columns, as in id,y,x or x=East,y=North.")]
Layer = Annotated[str | None, Option(metavar="NAME", help="The layer of a vector file that has several.")]
AcceptBallpark = Annotated[
    bool, Option("--accept-ballpark", help="Go on when no shift is known between two horizontal datums.")
]


def resample(
    context: Context,
    dem: Dem,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.tif", help="The model to write.")],
    res: Annotated[float | None, Option(metavar="M", help="The new cell size, in metres.")] = None,
    like: Annotated[Path | None, Option(metavar="RASTER", help="Take this raster's cells and CRS.")] = None,
    method: Annotated[
        str, Option(metavar="NAME", help=f"auto, which cross-validates them all, or {', '.join(METHODS)}.")
    ] = DEFAULT_METHOD,
    accept_ballpark: AcceptBallpark = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Put a model on finer cells, or average it onto coarser ones."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.resample import resample_model

        result = resample_model(**arguments_of(context), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def terrain(
    context: Context,
    dem: Dem,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT.tif", help="For contours, a .gpkg or .geojson file.")
    ],
    attribute: Annotated[str, Option(metavar="NAME", help=f"{', '.join(ATTRIBUTES)} or contours.")],
    method: Annotated[
        str | None,
        Option(metavar="NAME", help=f"{', '.join(SMOOTH_METHODS)}. Default: spline; for curvature, bspline."),
    ] = None,
    interval: Annotated[
        float | None,
        Option("--interval", "--contour-interval", metavar="M", help="Between contours. Default: by the relief."),
    ] = None,
    azimuth: Annotated[float, Option(metavar="DEG", help="The sun's direction, clockwise from north.")] = 315.0,
    altitude: Annotated[float, Option(metavar="DEG", help="The sun's height.")] = 45.0,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Derive slope, aspect, curvature, normals, hillshade or contours."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.terrain.command import derive_terrain

        result = derive_terrain(**arguments_of(context), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def sample(
    context: Context,
    dem: Dem,
    points: Annotated[Path, Argument(help="A table or a vector file of points.", readable=False)],
    output: Table,
    method: Method = DEFAULT_METHOD,
    crs: Crs = None,
    columns: Columns = None,
    layer: Layer = None,
    accept_ballpark: AcceptBallpark = False,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Give the model's height at points."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.sample import sample_model

        result = sample_model(**arguments_of(context), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def profile(
    context: Context,
    dem: Dem,
    lines: Annotated[Path, Argument(help="A vector file of lines.", readable=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.csv", help="The plots go beside it, as OUT.html.")],
    step: Annotated[float | None, Option(metavar="M", help="Between points. Default: half a cell.")] = None,
    method: Method = DEFAULT_METHOD,
    sight: Annotated[bool, Option("--sight", help="Find what can be seen from each line's start.")] = False,
    eye_height: Annotated[float, Option(metavar="M", help="The observer's, above the ground.")] = 1.75,
    target_height: Annotated[float, Option(metavar="M", help="The target's, above the ground.")] = 0.0,
    refraction: Annotated[float, Option(metavar="K", help="0.25 suits radio; 1 makes the Earth flat.")] = 0.13,
    crs: Crs = None,
    layer: Layer = None,
    accept_ballpark: AcceptBallpark = False,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Give heights along lines, and lines of sight."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.profile import profile_model

        result = profile_model(**arguments_of(context), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def assess(
    context: Context,
    dem: Annotated[Path, Argument(help="A model, or a cloud as delivered, or a folder of either.", readable=False)],
    reference: Annotated[
        Path, Argument(help="A grid, or checkpoints in a table, vector file or cloud.", readable=False)
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="REPORT.html", help="Also REPORT.json and REPORT_residuals.csv.")
    ] = None,
    tolerance: Annotated[float | None, Option(metavar="M", help="The largest RMSE that passes.")] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 3 if it fails the tolerance.")] = False,
    group: Annotated[str | None, Option(metavar="FIELD", help="Split the checkpoints, as by land cover.")] = None,
    vegetated: Annotated[
        str | None, Option(metavar="GROUPS", help="Those that are not judged, or none. Default: by their names.")
    ] = None,
    max_gap: Annotated[
        float | None, Option(metavar="M", help="A cloud has no height in wider gaps. Default: 5, or more if sparse.")
    ] = None,
    contour_interval: Annotated[float | None, Option(metavar="M", help="Default: by the relief.")] = None,
    checkpoint_sigma: Annotated[float | None, Option(metavar="M", help="The checkpoints' own error.")] = None,
    method: Method = DEFAULT_METHOD,
    crs: Crs = None,
    z_unit: Annotated[str | None, Option(metavar="m|ft|us-ft", help="The unit of the reference's heights.")] = None,
    model_z_unit: Annotated[str | None, Option(metavar="m|ft|us-ft", help="That of the model's or cloud's.")] = None,
    nodata: Annotated[float | None, Option(metavar="V", help="A stored value that marks voids, in either.")] = None,
    geoid: Annotated[Path | None, Option(metavar="GRID", help="Geoid heights, to convert ellipsoidal ones.")] = None,
    columns: Columns = None,
    layer: Layer = None,
    accept_ballpark: AcceptBallpark = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Measure the accuracy of a model or a cloud, against checkpoints or a grid."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.assess.command import assess_model

        result = assess_model(**arguments_of(context), progress=console)
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])
