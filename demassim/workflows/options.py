"""Keyword options as a settings record."""

import difflib
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from demassim.core.errors import SettingsError

Settings = TypeVar("Settings", bound=BaseModel)


def with_options(kind: type[Settings], base: Settings | None, options: dict[str, Any]) -> Settings:
    """`base`, or the defaults, with `options` laid over it."""
    try:
        return kind.model_validate((base.model_dump(exclude_unset=True) if base else {}) | options)
    except ValidationError as error:
        problem = error.errors()[0]
    name = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name, kind.model_fields, 1)
        raise SettingsError(
            f"there is no option {name}." + "".join(f" Did you mean {word}?" for word in close)
        )
    cause = problem["msg"].removeprefix("Value error, ")
    form = kind.model_fields[name].description
    flag = "--" + name.replace("_", "-")
    raise SettingsError(f"{flag} cannot be {options.get(name)!r}: {form or cause[0].lower() + cause[1:]}.")
