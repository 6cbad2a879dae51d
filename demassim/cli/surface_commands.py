"""Commands that treat a model as a surface."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from demassim.cli.arguments import (
    AcceptBallpark,
    Choices,
    Co,
    Columns,
    Crs,
    Dem,
    Json,
    Layer,
    Overwrite,
    Quiet,
    Verbose,
    Workers,
    arguments_of,
)
from demassim.cli.console import reporting
from demassim.core.choices import ATTRIBUTES, DEFAULT_METHOD, METHODS, SMOOTH_METHODS

Method = Annotated[
    str,
    Option(metavar="NAME", help="How to interpolate between cells; `resample --help` lists the names."),
    Choices(METHODS),
]
Table = Annotated[Path, Option("--output", "-o", metavar="OUT.csv", help="The table to write.")]


def resample(
    context: Context,
    dem: Dem,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.tif", help="The model to write.")],
    res: Annotated[float | None, Option(metavar="M", help="The new cell size, in metres.")] = None,
    like: Annotated[
        Path | None, Option(metavar="RASTER", help="Match this raster's cells and coordinate system.")
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help=f"How to interpolate: {', '.join(METHODS)}; or auto, which picks the best for this model.",
        ),
    ] = DEFAULT_METHOD,
    accept_ballpark: AcceptBallpark = False,
    co: Co = None,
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
        Path,
        Option(
            "--output", "-o", metavar="OUT.tif", help="The raster to write; for contours, a .gpkg, .geojson or .dxf."
        ),
    ],
    attribute: Annotated[
        str,
        Option(metavar="NAME", help=f"What to derive: {', '.join(ATTRIBUTES)} or contours."),
        Choices((*ATTRIBUTES, "contours")),
    ],
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"How to interpolate: {', '.join(SMOOTH_METHODS)}. Default: spline; for curvature, bspline.",
        ),
        Choices(SMOOTH_METHODS),
    ] = None,
    interval: Annotated[
        str | None,
        Option(
            "--interval",
            "--contour-interval",
            metavar="M",
            help="The metres between contours, or feet as in 1ft. Default: about 15 to 50 round levels.",
        ),
    ] = None,
    azimuth: Annotated[
        float, Option(metavar="DEG", help="For hillshade: the sun's direction, clockwise from north.")
    ] = 315.0,
    altitude: Annotated[float, Option(metavar="DEG", help="For hillshade: the sun's angle above the horizon.")] = 45.0,
    co: Co = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Derive slope, aspect, curvature, normals, hillshade or contours."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.terrain import derive_terrain

        result = derive_terrain(**arguments_of(context), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def mesh(
    context: Context,
    dem: Dem,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT.xml", help="The TIN to write: .xml for LandXML, or .dxf.")
    ],
    tolerance: Annotated[float, Option(metavar="M", help="How far the TIN may be from any cell's height, in metres.")],
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Write a model as a TIN of few triangles, for CAD and machine control."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.mesh import mesh_model

        result = mesh_model(**arguments_of(context), progress=console)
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
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT.csv", help="The table to write. Plots go beside it, in OUT.html.")
    ],
    step: Annotated[
        float | None, Option(metavar="M", help="The distance between points. Default: half a cell.")
    ] = None,
    method: Method = DEFAULT_METHOD,
    sight: Annotated[bool, Option("--sight", help="Find what can be seen from each line's start.")] = False,
    eye_height: Annotated[float, Option(metavar="M", help="The observer's height above the ground.")] = 1.75,
    target_height: Annotated[float, Option(metavar="M", help="The target's height above the ground.")] = 0.0,
    refraction: Annotated[
        float, Option(metavar="K", help="How much the air bends sight lines. 0.25 suits radio; 1 makes the Earth flat.")
    ] = 0.13,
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
    co: Co = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Split a model into a smooth trend and the small bumps on it (anomalies)."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.filter import filter_model

        result = filter_model(dem, output, cmax=cmax, co=co, workers=workers, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)
