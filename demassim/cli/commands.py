"""All the commands. Each imports its workflow only when it runs."""

import json
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated

import typer

from demassim.cli import console, file_commands, measuring_commands, road_commands, surface_commands, update_commands
from demassim.cli.arguments import OneModelCommand
from demassim.cli.description import describe
from demassim.core.version import __version__

_FUNCTIONS: tuple[Callable[..., None], ...] = (
    update_commands.update,
    update_commands.grid,
    update_commands.batch,
    update_commands.inspect,
    surface_commands.filter_,
    file_commands.ground,
    surface_commands.resample,
    surface_commands.terrain,
    surface_commands.mesh,
    surface_commands.sample,
    surface_commands.profile,
    measuring_commands.assess,
    measuring_commands.volume,
    measuring_commands.change,
    road_commands.drape,
    road_commands.osm,
    file_commands.compress,
    file_commands.decompress,
    file_commands.demo,
    file_commands.synth,
    file_commands.compile_,
)
_COMMANDS = {function.__name__.rstrip("_"): function for function in _FUNCTIONS}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"demassim {__version__}")
        raise typer.Exit


def _print_description(wanted: bool) -> None:
    if wanted:
        print(json.dumps(describe(make_app()), indent=2))
        raise typer.Exit


def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    description: Annotated[
        bool,
        typer.Option("--describe", callback=_print_description, is_eager=True, help="Print all commands as JSON."),
    ] = False,
    events: Annotated[bool, typer.Option("--events", help="Print progress and messages as lines of JSON.")] = False,
    stop_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Stop, as Ctrl-C does, once this file exists.")
    ] = None,
    allow_network: Annotated[
        bool, typer.Option("--allow-network", help="Let a local file, such as a VRT, draw on a network.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", hidden=True)] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", hidden=True)] = False,
) -> None:
    console.tolerate_any_text()
    console.wants_events.set(events)
    console.stop_file.set(stop_file)
    if allow_network:
        from demassim.io.files.addresses import ALLOW_VARIABLE

        os.environ[ALLOW_VARIABLE] = "1"
        context.call_on_close(lambda: os.environ.pop(ALLOW_VARIABLE))
    # The two flags are taken before the command's name as well as after it.
    context.default_map = {str(context.invoked_subcommand): {"quiet": quiet, "verbose": verbose}}


def make_app(arguments: Collection[str] = tuple(_COMMANDS)) -> typer.Typer:
    """`update`, `grid` and `inspect` get all their flags only if they are named among the `arguments`."""
    app = typer.Typer(
        help="Keep digital elevation models current.",
        callback=_before_any_command,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, function in _COMMANDS.items():
        if function in (update_commands.update, update_commands.grid, update_commands.inspect):
            function = update_commands.with_flags(function, name in arguments)
        app.command(name, cls=OneModelCommand)(function)
    return app
