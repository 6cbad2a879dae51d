"""Commands that treat a model as a surface."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Context, Option

from demassim.cli.arguments import (
    AcceptBallpark,
    Columns,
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

Dem = Annotated[Path, Argument(help="The elevation model.", readable=False)]
Method = Annotated[
    str, Option(metavar="NAME", help="How to interpolate between cells; `resample --help` lists the names.")
]
Table = Annotated[Path, Option("--output", "-o", metavar="OUT.csv", help="The table to write.")]
Crs = Annotated[
    str | None,
    Option("--crs", metavar="CRS", help="The second file's coordinate system, if its own is missing or wrong."),
]
_UNITS = "m|cm|mm|ft|us-ft"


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
            "--output", "-o", metavar="OUT.tif", help="The raster to write; for contours, a .gpkg or .geojson file."
        ),
    ],
    attribute: Annotated[str, Option(metavar="NAME", help=f"What to derive: {', '.join(ATTRIBUTES)} or contours.")],
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"How to interpolate: {', '.join(SMOOTH_METHODS)}. Default: spline; for curvature, bspline.",
        ),
    ] = None,
    interval: Annotated[
        float | None,
        Option(
            "--interval",
            "--contour-interval",
            metavar="M",
            help="The height between contours. Default: gives 20 to 50 levels.",
        ),
    ] = None,
    azimuth: Annotated[
        float, Option(metavar="DEG", help="For hillshade: the sun's direction, clockwise from north.")
    ] = 315.0,
    altitude: Annotated[float, Option(metavar="DEG", help="For hillshade: the sun's angle above the horizon.")] = 45.0,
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


def assess(
    context: Context,
    dem: Annotated[Path, Argument(help="A model, or a cloud as delivered, or a folder of either.", readable=False)],
    reference: Annotated[
        Path,
        Argument(
            help="Heights that you trust: a grid, or checkpoints in a table, vector file or cloud.", readable=False
        ),
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="REPORT.html",
            help="Write this report, with REPORT.json and, for checkpoints, REPORT_residuals.csv.",
        ),
    ] = None,
    tolerance: Annotated[
        float | None, Option(metavar="M", help="The largest root mean square error that passes.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 3 if it fails the tolerance.")] = False,
    group: Annotated[
        str | None, Option(metavar="FIELD", help="Group the checkpoints by this field, such as land cover.")
    ] = None,
    vegetated: Annotated[
        str | None,
        Option(
            metavar="GROUPS",
            help="The groups to leave out of the verdict, or none. Default: those named as vegetation.",
        ),
    ] = None,
    max_gap: Annotated[
        float | None,
        Option(
            metavar="M", help="The widest gap in a cloud to give a height in. Default: 5, or 6 point spacings if more."
        ),
    ] = None,
    contour_interval: Annotated[
        float | None,
        Option(metavar="M", help="The height between the contours that are compared. Default: gives 20 to 50 levels."),
    ] = None,
    checkpoint_sigma: Annotated[
        float | None, Option(metavar="M", help="The checkpoints' own standard deviation.")
    ] = None,
    method: Method = DEFAULT_METHOD,
    crs: Crs = None,
    z_unit: Annotated[str | None, Option(metavar="m|ft|us-ft", help="The unit of the reference's heights.")] = None,
    model_z_unit: Annotated[
        str | None, Option(metavar="m|ft|us-ft", help="The unit of the model's or cloud's heights.")
    ] = None,
    nodata: Annotated[float | None, Option(metavar="V", help="A value that means 'no height', in either file.")] = None,
    geoid: Annotated[
        Path | None, Option(metavar="GRID", help="A geoid grid, to convert ellipsoidal (GNSS) heights.")
    ] = None,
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
        from demassim.workflows.assess import assess_model

        result = assess_model(**arguments_of(context), progress=console)
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])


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
    workers: Workers = None,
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


def volume(
    context: Context,
    surface: Annotated[
        Path, Argument(help="The top surface: a grid, a cloud or a point table, or a folder of them.", readable=False)
    ],
    base_file: Annotated[
        Path | None, Argument(metavar="[BASE]", help="The surface below, in any of those forms.", readable=False)
    ] = None,
    zones: Annotated[
        Path | None, Option(metavar="POLYGONS", help="The outlines to measure in. Default: all ground with heights.")
    ] = None,
    base: Annotated[
        str | None,
        Option(
            metavar="rim|plane|HEIGHT",
            help="The floor, if there is no BASE: triangles across the outline (rim, the default), the best plane "
            "through it, or a level height.",
        ),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="A .csv, a .gpkg, or an .html page with a map.")
    ] = None,
    density: Annotated[float | None, Option(metavar="T", help="Tonnes per m³, to give tonnes too.")] = None,
    name_field: Annotated[str | None, Option(metavar="FIELD", help="The field that names the zones.")] = None,
    layer: Layer = None,
    sigma: Annotated[
        str | None, Option(metavar="M|RASTER", help="The standard deviation of the surface's heights.")
    ] = None,
    base_sigma: Annotated[str | None, Option(metavar="M|RASTER", help="The same for BASE.")] = None,
    crs: Annotated[
        str | None,
        Option("--crs", metavar="CRS", help="The coordinate system of the surface's points, if missing or wrong."),
    ] = None,
    base_crs: Annotated[str | None, Option(metavar="CRS", help="The same for BASE.")] = None,
    z_unit: Annotated[
        str | None, Option(metavar=_UNITS, help="The unit of the surface's heights, if missing or wrong.")
    ] = None,
    base_z_unit: Annotated[str | None, Option(metavar=_UNITS, help="The same for BASE.")] = None,
    geoid: Annotated[
        Path | None, Option(metavar="GRID", help="A geoid grid, to convert ellipsoidal (GNSS) heights.")
    ] = None,
    columns: Columns = None,
    classes: Annotated[str | None, Option(metavar="N,N", help="A cloud's classes to use. Default: ground.")] = None,
    nodata: Annotated[float | None, Option(metavar="V", help="A value that means 'no height'.")] = None,
    max_gap: Annotated[float | None, Option(metavar="M", help="The widest gap between points to bridge.")] = None,
    accept_ballpark: AcceptBallpark = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Measure stockpiles, pits and earthworks: cut and fill in polygons, with a sigma."""
    if base_file is not None and base is not None:
        raise BadParameter("give either a BASE file or --base, and not both.", param_hint="--base")
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.volume.command import measure_volume

        arguments = arguments_of(context)
        arguments["base"] = arguments.pop("base_file") or base
        result = measure_volume(**arguments, progress=console)
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])
