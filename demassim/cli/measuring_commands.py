"""Commands that measure a surface: its accuracy, its volumes and its change."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Context, Option

from demassim.cli.arguments import (
    AcceptBallpark,
    Co,
    Columns,
    Crs,
    Json,
    Layer,
    Overwrite,
    Quiet,
    Verbose,
    Workers,
    arguments_of,
    heights_among,
)
from demassim.cli.console import reporting
from demassim.cli.surface_commands import Method
from demassim.core.choices import DEFAULT_METHOD, SurfaceKind, Trust

_UNITS = "m|cm|mm|ft|us-ft"
SurfaceName = Annotated[
    str | None, Option(metavar="NAME", help="The surface or layer to read, if the first file has several.")
]


def assess(
    context: Context,
    dem: Annotated[Path, Argument(help="A model, a CAD surface or a cloud, or a folder of tiles.", readable=False)],
    reference: Annotated[
        Path,
        Argument(
            help="Heights that you trust: a grid or CAD surface, or checkpoints in a file of points.", readable=False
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
    surface_name: SurfaceName = None,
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


def volume(
    context: Context,
    surface: Annotated[
        Path, Argument(help="The top surface: a grid, points, LandXML or DXF, or a folder.", readable=False)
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
        Path | None,
        Option("--output", "-o", metavar="OUT", help="A .csv, a .gpkg, a .tif, or an .html page with a map."),
    ] = None,
    design: Annotated[
        bool, Option("--design", help="Take BASE as an exact design, and give the cut and fill that remain.")
    ] = False,
    tolerance: Annotated[
        float | None, Option(metavar="M", help="How far from the design is on grade. Default: 0.05 m, or 0.1 ft.")
    ] = None,
    units: Annotated[
        str, Option(metavar="metric|us", help="With us, report in feet and cubic yards, and take lengths in feet.")
    ] = "metric",
    surface_name: SurfaceName = None,
    base_name: Annotated[str | None, Option(metavar="NAME", help="The same for BASE.")] = None,
    breaklines: Annotated[
        Path | None, Option(metavar="FILE", help="Lines, such as tops and toes, that are edges of the points' TIN.")
    ] = None,
    exclude_codes: Annotated[
        str | None, Option(metavar="PATTERN,...", help="Leave out the points with these field codes.")
    ] = None,
    density: Annotated[float | None, Option(metavar="T", help="Tonnes per m³, to give tonnes too.")] = None,
    density_field: Annotated[str | None, Option(metavar="FIELD", help="The field with each zone's density.")] = None,
    opening: Annotated[
        Path | None,
        Option(metavar="SURVEY", help="An earlier survey, to give opening stock and change too.", readable=False),
    ] = None,
    title: Annotated[str | None, Option(metavar="TEXT", help="The heading of the page.")] = None,
    site: Annotated[str | None, Option(metavar="TEXT", help="The name of the place.")] = None,
    date: Annotated[str | None, Option(metavar="DAY", help="The day of the survey. Default: the file's.")] = None,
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
    xy_unit: Annotated[
        str | None, Option(metavar="m|ft|us-ft", help="The unit of a site grid with no CRS, for its heights too.")
    ] = None,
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
    co: Co = None,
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


def change(
    context: Context,
    first: Annotated[str, Argument(help="An epoch: a grid, a cloud or a point table, or a folder or glob of them.")],
    later: Annotated[list[str], Argument(help="The other epochs, one for each name.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.tif", help="The last epoch minus the first.")],
    dates: Annotated[
        str | None, Option(metavar="D,D,...", help="One for each epoch. Default: from the files or their names.")
    ] = None,
    zones: Annotated[Path | None, Option(metavar="POLYGONS", help="Give the volume and the rate in each.")] = None,
    name_field: Annotated[str | None, Option(metavar="FIELD", help="The field that names the zones.")] = None,
    threshold: Annotated[
        str | None, Option(metavar="M|PERCENT%", help="Also give the change beyond this size or confidence.")
    ] = None,
    bands: Annotated[float | None, Option(metavar="M", help="Split the zones into bands of height this wide.")] = None,
    fill_voids: Annotated[bool, Option("--fill-voids", help="Fill a zone's voids by band of height.")] = False,
    sigmas: Annotated[
        str | None, Option(metavar="S,S,...", help="Each epoch's sigma, in metres or as a raster. Default: measured.")
    ] = None,
    stable: Annotated[Path | None, Option(metavar="MASK", help="Ground known to be unchanged. Default: found.")] = None,
    unstable: Annotated[
        Path | None, Option(metavar="MASK", help="Ground that may have changed. The rest is stable.")
    ] = None,
    control: Annotated[
        Path | None, Option(metavar="POINTS", help="Points of known height, to fit each epoch to.")
    ] = None,
    trust: Annotated[Trust, Option(help="survey keeps all heights as they are; model always levels them.")] = "auto",
    align: Annotated[
        bool | None, Option("--align/--no-align", help="Always or never remove a shift. Default: if it is clear.")
    ] = None,
    aligned: Annotated[bool, Option("--aligned", help="Also write each epoch as it was adjusted.")] = False,
    res: Annotated[
        float | None,
        Option(
            metavar="M",
            help="The cell size. Default: that of the earliest grid that is not over twice as fine as another.",
        ),
    ] = None,
    crs: Annotated[
        str | None, Option("--crs", metavar="CRS", help="The CRS of points whose own is missing or wrong.")
    ] = None,
    z_unit: Annotated[
        str | None, Option(metavar=_UNITS, help="The unit of the heights. Default: each file's own.")
    ] = None,
    nodata: Annotated[float | None, Option(metavar="V", help="A stored value that marks missing heights.")] = None,
    columns: Columns = None,
    classes: Annotated[str | None, Option(metavar="N,N", help="The point classes to use. Default: the ground.")] = None,
    surface: Annotated[SurfaceKind, Option(help="Grid the bare ground of a cloud (dtm), or its top (dsm).")] = "dtm",
    accept_ballpark: AcceptBallpark = False,
    co: Co = None,
    no_report: Annotated[bool, Option("--no-report", help="Leave out the HTML report.")] = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Measure change between two or more epochs: differences, rates and volumes, each with its sigma.

    The epochs are first adjusted together, on the ground that is stable through all of them.
    """
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.change.command import measure_change

        first, *later = heights_among([first, *later], console)
        arguments = arguments_of(context)
        arguments.update(first=first, later=later, co=co or {})
        result = measure_change(**arguments, progress=console)
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])
