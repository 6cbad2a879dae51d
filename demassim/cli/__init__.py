"""The command line: parse, call one function, print. Commands import their workflow only when they run."""

from typing import Annotated

import typer

from demassim.cli import (
    batch_command,
    codec_commands,
    ground_command,
    model_commands,
    process,
    road_commands,
    simulation_commands,
    surface_commands,
    update_command,
)
from demassim.core.version import __version__

app = typer.Typer(
    help="Keep digital elevation models current.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.command(cls=update_command.GroupedHelp)(update_command.update)
app.command()(batch_command.batch)
app.command(cls=update_command.GroupedHelp)(model_commands.inspect)
app.command("filter")(model_commands.filter_)
app.command()(ground_command.ground)
app.command()(surface_commands.resample)
app.command()(surface_commands.terrain)
app.command()(surface_commands.sample)
app.command()(surface_commands.profile)
app.command()(surface_commands.assess)
app.command()(road_commands.drape)
app.command()(road_commands.osm)
app.command()(codec_commands.compress)
app.command()(codec_commands.decompress)
app.command()(simulation_commands.demo)
app.command()(simulation_commands.synth)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"demassim {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", hidden=True)] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", hidden=True)] = False,
) -> None:
    # The two flags are taken before the command's name as well as after it.
    context.default_map = {str(context.invoked_subcommand): {"quiet": quiet, "verbose": verbose}}


def main() -> None:
    process.prepare()
    try:
        app(prog_name="demassim")
    finally:
        process.wind_down()
