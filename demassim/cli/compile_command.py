"""`compile`."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from demassim.cli.console import Json, Quiet, Verbose, reporting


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
