"""The kernels that commands call, and their arguments' types. `python -m tests.rehearsal` writes the list."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba import types

LIST = Path(__file__).with_name("kernels.jsonl")


class Entry(NamedTuple):
    """`group` is "update" for what an ordinary update calls, and otherwise "other"."""

    group: str
    name: str
    arguments: list[Any]

    @property
    def kernel(self) -> Any:
        return _named(self.name)

    def compile(self) -> None:
        """Or load it, if it is in the cache."""
        self.kernel.compile(tuple(map(as_type, self.arguments)))


def listed(group: str | None = None, path: Path = LIST) -> list[Entry]:
    """The largest come first, so that the cores finish together."""
    entries = (Entry(*json.loads(line)) for line in path.read_text(encoding="utf-8").splitlines())
    return [entry for entry in entries if group in (None, entry.group)]


def as_type(written: Any) -> Any:
    """A list is a tuple, {class: members} a named one, and "float64 2 C" an array, which may add "readonly"."""
    if isinstance(written, list):
        return types.BaseTuple.from_types([as_type(member) for member in written])
    if isinstance(written, dict):
        ((name, members),) = written.items()
        return types.BaseTuple.from_types([as_type(member) for member in members], _named(name))
    name, *shape = written.split()
    item = numba.from_dtype(_named(name)) if ":" in name else getattr(types, name)
    return types.Array(item, int(shape[0]), shape[1], readonly="readonly" in shape) if shape else item


def _named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)
