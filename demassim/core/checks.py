"""Checks on plain options, where there is no settings record to make them."""

import math
from collections.abc import Collection
from numbers import Real

from demassim.core.errors import SettingsError


def check_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
            raise SettingsError(f"{flag_of(name)} cannot be {value!r}: give a number above zero.")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise SettingsError(f"{flag_of(name)} cannot be {value!r}: choose from {', '.join(choices)}.")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")
