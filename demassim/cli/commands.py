"""All the commands. Each imports its workflow only when it runs."""

from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from demassim.cli import (
    batch_command,
    codec_commands,
    compile_command,
    ground_command,
    model_commands,
    plain_help,
    road_commands,
    simulation_commands,
    streams,
    surface_commands,
    update_command,
    volume_command,
)
from demassim.cli.extra_arguments import OneModelCommand
from demassim.core.version import __version__

_FUNCTIONS: tuple[Callable[..., None], ...] = (
    update_command.update,
    batch_command.batch,
    model_commands.inspect,
    model_commands.filter_,
    ground_command.ground,
    surface_commands.resample,
    surface_commands.terrain,
    surface_commands.sample,
    surface_commands.profile,
    surface_commands.assess,
    volume_command.volume,
    road_commands.drape,
    road_commands.osm,
    codec_commands.compress,
    codec_commands.decompress,
    simulation_commands.demo,
    simulation_commands.synth,
    compile_command.compile_,
)
_COMMANDS = {function.__name__.rstrip("_"): function for function in _FUNCTIONS}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"demassim {__version__}")
        raise typer.Exit


def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", hidden=True)] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", hidden=True)] = False,
) -> None:
    streams.tolerate_any_text()
    # The two flags are taken before the command's name as well as after it.
    context.default_map = {str(context.invoked_subcommand): {"quiet": quiet, "verbose": verbose}}


def _app_of(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(
        cls=plain_help.Commands,
        help="Keep digital elevation models current.",
        callback=_before_any_command,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in names:
        app.command(name, cls=OneModelCommand)(_COMMANDS[name])
    return app


app = _app_of(_COMMANDS)


def run(arguments: list[str]) -> None:
    # typer builds the flags of every command that it knows, whichever is to run.
    _app_of(_COMMANDS.keys() & arguments[:1] or _COMMANDS)(arguments, prog_name="demassim")
