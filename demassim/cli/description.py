"""The commands as data, for front ends such as the QGIS plug-in. It is read from the commands themselves."""

import re
from collections.abc import Iterator
from inspect import signature
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

from demassim.cli.arguments import Choices
from demassim.core.version import __version__

# Raise it when a front end would misread the description or the events.
_FORMAT = 1
_TYPES = {bool: "flag", int: "integer", float: "number", Path: "path"}
# The options that an ordinary run may need. Any other that can be left out is rare.
COMMON = {
    "update": ("policy", "stable", "zones"),
    "grid": ("res", "boundary"),
    "change": ("dates", "zones", "stable"),
    "volume": ("zones", "name_field", "base", "design", "density"),
    "assess": ("tolerance", "group"),
    "terrain": ("interval",),
    "drape": ("decouple",),
}


def describe(app: typer.Typer) -> dict[str, Any]:
    group: Any = typer.main.get_command(app)
    commands = {}
    for each in app.registered_commands:
        assert each.name and each.callback
        command, hints = group.commands[each.name], signature(each.callback).parameters
        common = ("output", "overwrite", *COMMON.get(each.name, ()))
        parameters = [_parameter(own, hints[own.name].annotation, common) for own in command.params]
        commands[each.name] = {"help": command.help, "parameters": parameters}
    return {"format": _FORMAT, "version": __version__, "commands": commands}


def _parameter(own: Any, hint: Any, common: tuple[str, ...]) -> dict[str, Any]:
    parts, is_option = list(_parts(hint)), own.param_type_name == "option"
    choices = [word for part in parts if get_origin(part) is Literal for word in get_args(part)]
    choices += [word for part in parts if isinstance(part, Choices) for word in part.words]
    if re.fullmatch(r"[a-z-]+(\|[a-z-]+)+", own.metavar or ""):
        choices = own.metavar.split("|")
    return {
        "name": own.name,
        "flag": own.opts[0] if is_option else None,
        "negation": next(iter(own.secondary_opts), None),
        # Arguments that take globs are typed as text.
        "type": next((name for kind, name in _TYPES.items() if kind in parts), "text" if is_option else "path"),
        "choices": choices,
        "many": own.multiple or own.nargs != 1,
        "required": own.required,
        "rare": is_option and not own.required and own.name not in common,
        "default": str(own.default) if isinstance(own.default, Path) else own.default,
        "metavar": own.metavar,
        "help": own.help,
    }


def _parts(hint: Any) -> Iterator[Any]:
    yield hint
    for each in get_args(hint):
        yield from _parts(each)
