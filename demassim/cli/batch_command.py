"""`demassim batch`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from demassim.cli.console import FAILED, REJECTED, Json, Quiet, Verbose, reporting
from demassim.cli.update_options import Workers
from demassim.core.errors import SettingsError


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
