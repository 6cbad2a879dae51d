"""The flags that commands share, and what to do with globs that the shell has expanded."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Exit, Option
from typer.core import TyperCommand

from demassim.cli.console import BAD_USAGE, Console, make_console

Workers = Annotated[int | None, Option(metavar="N", help="How many tasks to run at once. Default: one for each core.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Also print each stage, and tracebacks.")]
Columns = Annotated[
    str | None,
    Option(metavar="NAMES", help="What a table's columns hold: in order (id,y,x) or by heading (x=East,y=North)."),
]
Layer = Annotated[str | None, Option(metavar="NAME", help="The layer of a vector file that has several.")]
AcceptBallpark = Annotated[
    bool,
    Option(
        "--accept-ballpark", help="Go on even if two horizontal datums cannot be converted. Positions may be far off."
    ),
]
Co = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="A creation option of GDAL's COG driver, such as COMPRESS=ZSTD.")
]
Dem = Annotated[Path, Argument(help="The elevation model.", readable=False)]
Crs = Annotated[
    str | None,
    Option("--crs", metavar="CRS", help="The second file's coordinate system, if its own is missing or wrong."),
]


@dataclass(frozen=True)
class Choices:
    """The words that a flag takes, for front ends, where the workflow checks them and typer does not."""

    words: tuple[str, ...]


def arguments_of(context: typer.Context) -> dict[str, Any]:
    """A command's arguments and flags, which have the names of its function's, without those for the console."""
    return {name: value for name, value in context.params.items() if name not in ("json", "quiet", "verbose")}


class OneModelCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given, ctx.allow_extra_args = list(args), True
        extra = super().parse_args(ctx, args)
        if extra and not ctx.resilient_parsing:
            plural = "s" * (len(extra) > 1)
            if advice := _about_tiles(str(self.name), given):
                # Not through typer, whose box would break the glob that is to be copied.
                make_console(json=False, quiet=False, verbose=False).error(advice)
                raise Exit(BAD_USAGE)
            ctx.fail(f"Got unexpected extra argument{plural} ({' '.join(extra)})")
        return extra


def heights_among(arguments: Sequence[Any], console: Console) -> list[Any]:
    """Without the files that a glob in quotes would not have matched."""
    from demassim.io.inputs import companions_among

    companions = dict.fromkeys(companions_among(list(map(Path, arguments))))
    if companions:
        more = f" and {len(companions) - 1:,} more" if len(companions) > 1 else ""
        console.note(f"left out {next(iter(companions))}{more}: by its name, it only accompanies the heights.")
    return [argument for argument in arguments if Path(argument) not in companions]


def _about_tiles(command: str, arguments: list[str]) -> str | None:
    from itertools import groupby

    from demassim.io.files.paths import glob_for, may_hold_heights

    for suffix, group in groupby(map(Path, arguments), key=lambda path: path.suffix.lower()):
        tiles = list(group)
        if len(tiles) > 1 and (may_hold_heights(f"tile{suffix}") or suffix in (".xyz", ".zip", ".gz")):
            start = f"{len(tiles):,} grids were given where one model belongs ({tiles[0]}, {tiles[1]}"
            start += ", ...)." if tiles[2:] else ")."
            if command in ("compress", "decompress"):
                return f"{start} Run {command} on each of them."
            return f'{start} If they are its tiles, name their folder, or put the glob in quotes: "{glob_for(tiles)}"'
    return None
