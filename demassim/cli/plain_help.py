"""Help in plain text, which takes a third of the time of typer's boxes."""

from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

# It stands in while lines are wrapped, so that none ends in the middle of a flag or a value.
_HARD_HYPHEN = "\N{NON-BREAKING HYPHEN}"


def _write_list(formatter: Any, title: str, records: list[tuple[str, str]]) -> None:
    with formatter.section(title):
        start = len(formatter.buffer)
        formatter.write_dl([(name, text.replace("-", _HARD_HYPHEN)) for name, text in records])
        formatter.buffer[start:] = [piece.replace(_HARD_HYPHEN, "-") for piece in formatter.buffer[start:]]


def _name_of(argument: Any) -> str:
    return argument.metavar or argument.name.upper() + "..." * (argument.nargs == -1)


class Command(TyperCommand):
    """Names its arguments as the manual does, and lists its options by group."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(_name_of(each) for each in self.params if isinstance(each, TyperArgument)), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, TyperArgument):
                groups.setdefault("Arguments", []).append((_name_of(parameter), parameter.help or ""))
            elif record := parameter.get_help_record(ctx):
                groups.setdefault(getattr(parameter, "rich_help_panel", None) or "Options", []).append(record)
        for title, records in groups.items():
            _write_list(formatter, title, records)


class Commands(TyperGroup):
    """Wraps each command's first sentence, where typer would cut it short."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        _write_list(
            formatter, "Commands", [(name, each.get_short_help_str(200)) for name, each in self.commands.items()]
        )
