"""Commands that convert or make files: `compress`, `decompress`, `ground`, `demo`, `synth` and `compile`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from demassim.cli.arguments import Co, Json, Overwrite, Quiet, Verbose, Workers
from demassim.cli.console import reporting
from demassim.codec.predictors import BEST, PREDICTORS
from demassim.core.choices import check_choice
from demassim.core.errors import SettingsError

Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")]


def compress(
    dem: Annotated[Path, Argument(help="The elevation model.", readable=False)],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="X.dmz",
            help="The file to write. Default: named after DEM, in the current folder.",
        ),
    ] = None,
    predictor: Annotated[
        str,
        Option(metavar="NAME", help="How to predict each height: jpeg1 to jpeg7, lagrange3, lagrange12 or lagrange24."),
    ] = BEST,
    precision: Annotated[
        float | None, Option(metavar="M", help="Round the heights to this step first. This loses data.")
    ] = None,
    no_verify: Annotated[bool, Option("--no-verify", help="Do not decode the result to check it.")] = False,
    compare: Annotated[
        bool, Option("--compare", help="Show how well each predictor compresses. Writes nothing without -o.")
    ] = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Compress a model without loss, to about half the size of a GeoTIFF."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.compress import compress_model
        from demassim.workflows.predictor_table import compare_predictors

        check_choice("predictor", predictor, PREDICTORS)
        if compare and precision is not None and not output:
            raise SettingsError("--compare ignores --precision. Compress with it first, and compare the .dmz file.")
        # The table comes first, so that its failure leaves no file.
        results: list[Any] = [compare_predictors(dem, workers=workers, progress=console)] if compare else []
        if output or not compare:
            options: dict[str, Any] = {"predictor": predictor, "precision": precision, "verify": not no_verify}
            results += [compress_model(dem, output, workers=workers, overwrite=overwrite, progress=console, **options)]
        data = {key: value for result in results for key, value in asdict(result).items()}
        console.finish(data, [line for result in results for line in result.summary()], data["warnings"])


def decompress(
    dmz: Annotated[Path, Argument(metavar="X.dmz", help="A file that compress wrote.", readable=False)],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="DEM.tif",
            help="The file to write. Default: named after X, in the current folder.",
        ),
    ] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        Option(metavar="W S E N", help="Restore only this box, in the file's coordinates."),
    ] = None,
    co: Co = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Restore a .dmz file, or a part of it, as a GeoTIFF."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.decompress import decompress_model

        result = decompress_model(
            dmz, output, bounds=bounds, co=co, workers=workers, overwrite=overwrite, progress=console
        )
        console.finish(asdict(result), result.summary(), result.warnings)


def ground(
    cloud: Annotated[Path, Argument(help="A LAS, LAZ or COPC file.", readable=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.laz", help="The classified copy: .las or .laz.")],
    crs: Annotated[
        str | None,
        Option("--crs", metavar="CRS", help="The cloud's coordinate system, if its own is missing or wrong."),
    ] = None,
    z_unit: Annotated[
        str | None, Option(metavar="m|ft|us-ft", help="The unit of its heights, if its own is missing or wrong.")
    ] = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Find the ground in a point cloud, and write a copy that has it in class 2."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.ground import classify_ground

        result = classify_ground(
            cloud, output, crs=crs, z_unit=z_unit, workers=workers, overwrite=overwrite, progress=console
        )
        console.finish(asdict(result), result.summary(), result.warnings)


def demo(
    output: Folder = Path("demo"),
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Try demassim: simulate a model and a survey, and run an update."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.demo import demo

        result = demo(output, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary(), result.update.report["warnings"])


def synth(
    scenario: Annotated[str, Argument(help="A YAML file, or a built-in name such as demo, stockpiles or river.")],
    output: Folder,
    seed: Annotated[int | None, Option(metavar="N", help="The random seed. Default: the scenario's own.")] = None,
    co: Co = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Make practice data: an old model, the true ground, and lidar, drone or GNSS surveys."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.synth import synth

        result = synth(scenario, output, seed=seed, co=co, overwrite=overwrite, progress=console)
        console.finish(asdict(result), result.summary())


def compile_(
    workers: Annotated[
        int | None, Option(metavar="N", help="How many threads to use. Default: one for each core.")
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Compile the numerical code now, so that later runs need not wait for it."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.compile import compile_kernels

        result = compile_kernels(workers=workers, progress=console)
        console.finish(asdict(result), result.summary())
