"""Globs that the shell has expanded: into more than one model, or into more than the files of heights."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from demassim.cli import plain_help
from demassim.cli.console import Console


class OneModelCommand(plain_help.Command):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given, ctx.allow_extra_args = list(args), True
        extra = super().parse_args(ctx, args)
        if extra and not ctx.resilient_parsing:
            plural = "s" * (len(extra) > 1)
            ctx.fail(
                _about_tiles(str(self.name), given) or f"Got unexpected extra argument{plural} ({' '.join(extra)})"
            )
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
