"""`update`, `grid`, `inspect` and `batch`. The flags of the first three follow from `UpdateSettings`."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial, update_wrapper
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Exit, Option

from demassim.cli.arguments import Json, Overwrite, Quiet, Verbose, Workers, heights_among
from demassim.cli.console import FAILED, REJECTED, reporting
from demassim.core.choices import ONLY_WITH_A_MODEL, flag_of
from demassim.core.errors import SettingsError

if TYPE_CHECKING:
    from demassim.update import settings


def update(
    old: Annotated[
        Path,
        Argument(help="The model to update: a raster, or a folder of tiles. It is not modified.", readable=False),
    ],
    new: Annotated[
        list[str], Argument(help="The survey: point clouds, point tables or grids, or folders or globs of them.")
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="OUT.tif",
            help="The result. A .vrt name writes only the tiles that change. Default: OLD's name with _updated.tif.",
        ),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Read the options below from a YAML file. Flags override it.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Update an elevation model with a new survey.

    Also writes each height's sigma (standard deviation), the change and a report. Lengths are in metres.
    """
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.options import read_settings
        from demassim.workflows.update.command import update_model

        settings = read_settings(config) if config else None
        options = _given(options)
        surveys = heights_among(new, console)
        result = update_model(old, surveys, output, settings, overwrite=overwrite, progress=console, **options)
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])


def grid(
    survey: Annotated[list[str], Argument(help="Point clouds, point tables or grids, or folders or globs of them.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.tif", help="The model to write.")],
    like: Annotated[Path | None, Option(metavar="RASTER", help="Take the CRS and the cells from this raster.")] = None,
    boundary: Annotated[Path | None, Option(metavar="POLYGONS", help="Give heights only inside these.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Make a first model from a survey alone.

    Also writes each height's sigma (standard deviation) and a report. Lengths are in metres.
    """
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.grid import grid_survey

        surveys, options = heights_among(survey, console), _given(options)
        result = grid_survey(
            surveys, output, like=like, boundary=boundary, overwrite=overwrite, progress=console, **options
        )
        console.finish(result.report, result.summary(), result.report["warnings"], result.report["notes"])


def inspect(
    file: Annotated[str, Argument(help="A cloud, point table or grid; with --against also a folder or glob.")],
    against: Annotated[
        Path | None, Option(metavar="OLD", help="Check the survey against this model, as an update would.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 3 if the survey fails a check.")] = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Show what a file holds, or check a survey against a model. Writes nothing."""
    with reporting(json, quiet, verbose) as console:
        from demassim.workflows.inspect.command import inspect_file

        result = inspect_file(file, against, with_covariance=json, progress=console, strict=strict, **_given(options))
        console.finish(result.report, result.summary(), result.report["warnings"], result.report.get("notes", ()))
        if strict and against and result.report["acceptance"]["refused"]:
            raise Exit(REJECTED)


def batch(
    job: Annotated[Path | None, Argument(metavar="JOB.yaml", help="The job file.", readable=False)] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the files and print the plan, but write nothing.")
    ] = False,
    schema: Annotated[bool, Option("--schema", help="Print the JSON Schema of job files, for editors.")] = False,
    workers: Workers = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Also replace files that the job did not write.")] = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Keep a model current from a YAML list of surveys. Only what is new is done."""
    with reporting(json or schema, quiet, verbose) as console:
        if schema:
            from demassim.jobs.job import job_schema

            return console.finish(job_schema(), [])
        if job is None:
            raise SettingsError("name a job file, or pass --schema.")
        from demassim.jobs.run import run_job

        result = run_job(job, dry_run=dry_run, workers=workers, overwrite=overwrite, progress=console)
        console.finish(asdict(result) | {"errors": result.errors}, result.summary(), result.warnings)
        for error in result.errors:
            console.error(error)
        if result.errors or result.rejected or result.failed_assessment:
            raise Exit(FAILED if result.errors else REJECTED)
    return None


def with_flags(command: Callable[..., None], are_needed: bool) -> Callable[..., None]:
    """A command as typer must see it, with a parameter for each setting in place of `**options`.

    Reading the settings loads pydantic, which other commands and `demassim --help` need not wait for.
    """
    parameters = [each for each in signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
    if are_needed:
        from demassim.update.settings import update_options

        parameters += [_parameter(each) for each in update_options() if _takes(command, each)]
    flagged: Any = update_wrapper(partial(command), command)
    flagged.__signature__ = signature(command).replace(parameters=parameters)
    flagged.__annotations__ = {each.name: each.annotation for each in parameters}
    return flagged


def _takes(command: Callable[..., None], option: "settings.Option") -> bool:
    return option.flag.inspect if command is inspect else command is update or option.name not in ONLY_WITH_A_MODEL


def _parameter(option: "settings.Option") -> Parameter:
    """Its default is None, for "not given", so that a --config file's value holds."""
    names, text = flag_of(option.name), option.help
    if option.types == (bool,):
        names += f"/--no-{names[2:]}" if option.default is None else ""
    elif isinstance(option.default, str | int | float):
        text += f" Default: {option.default}."
    flag = Option(
        *filter(None, (names, option.flag.alias)),
        metavar=option.flag.metavar,
        help=text,
        rich_help_panel=option.flag.group,
        show_default=False,
    )
    annotation = Annotated[_flag_type(option) | None, flag]  # type: ignore[valid-type]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _flag_type(option: "settings.Option") -> Any:
    """Whatever has several forms or parts is passed on as text, which the record parses."""
    if not option.types:
        return Literal[option.choices]
    if option.types == (dict,):
        return list[str]
    return option.types[0] if option.types in ((bool,), (int,), (float,), (Path,)) else str


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, (), [])}
