"""Keyword options as a settings record."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from demassim.core.choices import flag_of
from demassim.core.errors import SettingsError
from demassim.update.settings import Flag, UpdateSettings

Settings = TypeVar("Settings", bound=BaseModel)


def with_options(kind: type[Settings], base: Settings | None, options: Mapping[str, Any]) -> Settings:
    """`base`, or the defaults, with `options` laid over it."""
    try:
        return kind.model_validate((base.model_dump(exclude_unset=True) if base else {}) | dict(options))
    except ValidationError as error:
        problem = error.errors()[0]
    name = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name, kind.model_fields, 1)
        raise SettingsError(f"there is no option {name}." + "".join(f" Did you mean {word}?" for word in close))
    cause = problem["msg"].removeprefix("Value error, ")
    field = kind.model_fields[name]
    form = next((each.form for each in field.metadata if isinstance(each, Flag)), field.description)
    raise SettingsError(f"{flag_of(name)} cannot be {options.get(name)!r}: {form or cause[0].lower() + cause[1:]}.")


def read_settings(path: Path) -> UpdateSettings:
    """Settings from YAML. The files that they name are taken relative to it."""
    from demassim.io.yaml_files import read_yaml  # only here, to spare other runs the import

    settings = read_yaml(path, UpdateSettings)
    files: dict[str, Any] = {name: path.parent / value for name, value in settings if isinstance(value, Path)}
    if isinstance(settings.noise, str) and (path.parent / settings.noise).is_file():
        files["noise"] = str(path.parent / settings.noise)
    return settings.model_copy(update=files)
