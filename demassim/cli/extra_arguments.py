"""Telling a glob that the shell has expanded from other surplus arguments."""

from pathlib import Path
from typing import Any

from demassim.cli import plain_help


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


def _about_tiles(command: str, arguments: list[str]) -> str | None:
    from itertools import groupby

    from demassim.io.paths import glob_for, may_hold_heights

    for suffix, group in groupby(map(Path, arguments), key=lambda path: path.suffix.lower()):
        tiles = list(group)
        if len(tiles) > 1 and (may_hold_heights(f"tile{suffix}") or suffix in (".xyz", ".zip", ".gz")):
            start = f"{len(tiles):,} grids were given where one model belongs ({tiles[0]}, {tiles[1]}"
            start += ", ...)." if tiles[2:] else ")."
            if command in ("compress", "decompress"):
                return f"{start} Run {command} on each of them."
            return f'{start} If they are its tiles, name their folder, or put the glob in quotes: "{glob_for(tiles)}"'
    return None
