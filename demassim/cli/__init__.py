"""The command line: parse, call one function, print."""

from typing import TYPE_CHECKING, Any

from demassim.cli import process

if TYPE_CHECKING:
    from demassim.cli.commands import app

__all__ = ["app", "main"]


def main() -> None:
    process.prepare()
    arguments = process.arguments()
    with process.ending_quickly(), process.head_start(arguments):
        from demassim.cli.commands import run  # loads while the survey is being decoded

        run(arguments)


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from demassim.cli.commands import app

    return app
