"""Commands that give roads their heights."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from demassim.cli.arguments import (
    AcceptBallpark,
    Json,
    Layer,
    Overwrite,
    Quiet,
    Verbose,
    Workers,
    arguments_of,
    heights_among,
)
from demassim.cli.console import Console, reporting

Dems = Annotated[
    list[str], Argument(metavar="DEM...", help="Elevation models: files, folders or globs. Name the best first.")
]
MeanSlope = Annotated[
    str | None,
    Option(metavar="DEG|auto", help="How steep the ways are on average. Default: by kind of way; 2.66 on roads."),
]
Continuity = Annotated[
    float | None,
    Option(metavar="A", help="From 0, level stretches with steps between, to 1, even grades. Default: 0.5."),
]
ErrorScale = Annotated[
    float | None,
    Option(
        metavar="S",
        help="How far ways may leave the DEM, as a share of the local relief. Default: by kind of way; 0.25 on roads.",
    ),
]
PositionError = Annotated[
    float | None, Option(metavar="M", help="How far the lines may lie from the real roads. Default: 5.")
]
Sigma = Annotated[
    str | None,
    Option(metavar="RASTER|M", help="The standard deviation of the DEM's heights, such as an update's sigma file."),
]
CurveRadius = Annotated[float | None, Option(metavar="M", help="Discourage crests and dips tighter than this radius.")]


def drape(
    context: Context,
    network: Annotated[Path, Argument(help="A vector file of lines, GPX, or an OpenStreetMap file.", readable=False)],
    dems: Dems,
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="OUT.gpkg", help="The lines with heights. Or .geojson, .fgb, .shp or .gpx."),
    ],
    mean_slope: MeanSlope = None,
    continuity: Continuity = None,
    error_scale: ErrorScale = None,
    position_error: PositionError = None,
    sigma: Sigma = None,
    curve_radius: CurveRadius = None,
    fixed: Annotated[
        str | None, Option(metavar="FIELD", help="The field that marks lines which keep their own heights.")
    ] = None,
    decouple: Annotated[
        str | None, Option(metavar="FIELD", help="The field that marks bridges and tunnels, or two as FIELD,FIELD.")
    ] = None,
    kind: Annotated[
        str | None,
        Option(metavar="FIELD", help="The field with the kind of way, such as track. Default: highway or railway."),
    ] = None,
    compare: Annotated[Path | None, Option(metavar="TRUTH", help="Measure the errors against surveyed lines.")] = None,
    crs: Annotated[
        str | None,
        Option("--crs", metavar="CRS", help="The lines' coordinate system, if their own is missing or wrong."),
    ] = None,
    layer: Layer = None,
    accept_ballpark: AcceptBallpark = False,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Give roads their likeliest heights, without the bumps that they cut through."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.drape.command import drape_network

        result = drape_network(**_given(context, console), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings, result.notes)


def osm(
    context: Context,
    map: Annotated[Path, Argument(help="An OpenStreetMap file: PBF or XML.", readable=False)],
    dems: Dems,
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="OUT.osm.pbf", help="The map with heights. Or .osm, .osm.gz or .osm.bz2."),
    ],
    correct: Annotated[bool, Option(help="Correct roads, bridges, tunnels, ferries and rivers.")] = True,
    method: Annotated[
        str,
        Option(
            metavar="auto|smooth|bayes",
            help="How to correct roads: by a running mean, or as drape does, with its options. "
            "auto drapes on cells under 10 m.",
        ),
    ] = "auto",
    replace_ele: Annotated[bool, Option("--replace-ele", help="Also replace the ele tags that exist.")] = False,
    geoid: Annotated[
        Path | None, Option(metavar="GRID", help="A geoid grid, to bring a DEM's ellipsoidal heights to sea level.")
    ] = None,
    mean_slope: MeanSlope = None,
    continuity: Continuity = None,
    error_scale: ErrorScale = None,
    position_error: PositionError = None,
    sigma: Sigma = None,
    curve_radius: CurveRadius = None,
    accept_ballpark: AcceptBallpark = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Add a height, as ele, to every node of an OpenStreetMap file."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.osm import add_osm_heights

        result = add_osm_heights(**_given(context, console), progress=console)
        console.finish(asdict(result), result.summary(), result.warnings)


def _given(context: Context, console: Console) -> dict[str, Any]:
    given = {name: value for name, value in arguments_of(context).items() if value is not None}
    return given | {"dems": heights_among(given["dems"], console)}
