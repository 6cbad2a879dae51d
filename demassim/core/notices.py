"""Messages that know which file and which options they name, so that each front end can spell those its own way."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePath
from string import Formatter
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """An option in a sentence: "pass --z-unit ft" has the verb "pass", the flag "--z-unit" and the value "ft"."""

    verb: str
    flag: str
    value: str

    def as_flag(self) -> str:
        return " ".join(filter(None, self))

    @property
    def key(self) -> str:
        """Its name in YAML and in Python."""
        return "output" if self.flag == "-o" else self.flag.removeprefix("--").replace("-", "_")


class Notice(str):
    """A warning, or the message of an error. As a string, it is worded for the command line.

    `code` says what happened: test that, and never the words. The `template` follows the name of the `file`, if there
    is one. It is a format string of the `values`, in which any other field is an option, such as `{--crs}`,
    `{pass --z-unit:ft}` or `{Pass --accept:{checks}}`. A value may be a path, or another notice.

    An f-string or a `+` leaves only the words. To say more, make it a value of a new notice.
    """

    code: str
    template: str
    file: PurePath | None
    values: dict[str, Any]

    def __new__(cls, code: str, template: str, file: PurePath | None = None, /, **values: Any) -> Self:
        notice = super().__new__(cls, "".join(_pieces(template, file, values, Option.as_flag, os.fspath)))
        notice.code, notice.template, notice.file, notice.values = code, template, file, values
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Notice, self.code, self.template, self.file, **self.values), ()


def about(file: PurePath, sentence: str) -> Notice:
    """The sentence after the name of its file. It keeps its code, if it has one."""
    return Notice(code_of(sentence), "{sentence}", file, sentence=sentence)


def code_of(message: str) -> str:
    """Empty for a plain string."""
    return message.code if isinstance(message, Notice) else ""


def message_of(error: Exception) -> str:
    """Like `str(error)`, but a notice stays one."""
    return next((each for each in error.args if isinstance(each, Notice)), str(error))


def spelled(
    message: str, option: Callable[[Option], str] = Option.as_flag, path: Callable[[PurePath], str] = os.fspath
) -> str:
    """A notice with its options and paths spelled by these functions. A plain string stays as it is."""
    if not isinstance(message, Notice):
        return message
    return "".join(_pieces(message.template, message.file, message.values, option, path))


def _pieces(
    template: str,
    file: PurePath | None,
    values: dict[str, Any],
    option: Callable[[Option], str],
    path: Callable[[PurePath], str],
) -> Iterator[str]:
    formatter = Formatter()
    if file is not None:
        yield f"{path(file)}: "
    for text, field, spec, conversion in formatter.parse(template):
        yield text
        if field is None:
            continue
        spec = (spec or "").format_map(values)
        verb, _, flag = field.rpartition(" ")
        if flag.startswith("-"):
            yield option(Option(verb, flag, spec))
        elif isinstance(value := values[field], PurePath):
            yield path(value)
        else:
            yield format(formatter.convert_field(spelled(value, option, path), conversion), spec)
