"""The names of files on a network.

An address travels through the program as a path, without its query and its password. Those may be secrets, so they are
kept here, for as long as the call that gave them lasts.
"""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from demassim.core.errors import InputError

ALLOW_VARIABLE = "DEMASSIM_ALLOW_NETWORK"
# pathlib leaves one of the two slashes.
_SCHEME = re.compile(r"(https?|s3):[/\\]+", re.IGNORECASE)
_AS_PATH = re.compile(r"(?<![\w.-])(https?|s3):[/\\](?![/\\])")
_SECRETS = re.compile(r"://(?:[^/\s]*@)?([^\s?]*)(?:\?[^\s'\"]*)?")

_lock, _calls = threading.Lock(), list[None]()
_whole: dict[Path, str] = {}
learnt: dict[Any, Any] = {}
"""What the servers said during the call, and the `progress` to tell."""


def is_remote(name: object) -> bool:
    return isinstance(name, str | Path) and _SCHEME.match(str(name)) is not None


def count_fetched(size: int) -> None:
    with _lock:
        learnt["fetched"] = total = learnt.get("fetched", 0) + size
    if progress := learnt.get("progress"):
        progress.fetched(total)


def may_follow_local_files() -> bool:
    return os.environ.get(ALLOW_VARIABLE, "").lower() in ("1", "yes", "true")


def with_slashes(text: str) -> str:
    """Any addresses in it, as people write them. A `Notice` without one stays a notice."""
    return _AS_PATH.sub(r"\1://", text) if _AS_PATH.search(text) else text


def presentable(message: str) -> str:
    """A message that quotes a library or a faulty file may hold an address that still has its secrets."""
    plain = _SECRETS.sub(r"://\1", with_slashes(message))
    return message if plain == message else plain


def address_of(path: Path) -> str:
    """With its secrets."""
    return (_whole.get(path) or with_slashes(path.as_posix())).partition("#")[0]


def fragment_of(path: Path) -> str:
    return _whole.get(path, "").partition("#")[2]


def as_path(address: str | Path) -> Path:
    whole = _SCHEME.sub(lambda found: f"{found[1].lower()}://", str(address), 1)
    try:
        parts = urlsplit(whole)
    except ValueError:
        raise InputError(f"{whole.partition('?')[0].rpartition('@')[2]}: it is no valid address. Check it.") from None
    path = Path(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}")
    if whole != with_slashes(path.as_posix()) and _whole.setdefault(path, whole) != whole:
        raise InputError(f"{path}: it is named twice, with different queries. Download one of them.")
    return path


def without_secrets(value: Any) -> Any:
    """The same argument, list or record, with its addresses as paths."""
    if is_remote(value):
        return as_path(value) if isinstance(value, Path) else with_slashes(as_path(value).as_posix())
    if type(value) in (list, tuple):
        return type(value)(map(without_secrets, value))
    if type(value) is dict:
        return {key: without_secrets(each) for key, each in value.items()}
    if hasattr(value, "model_copy"):  # a record of pydantic's, which not every command imports
        changed = {name: own for name, each in value if (own := without_secrets(each)) != each}
        return value.model_copy(update=changed) if changed else value
    return value


@contextmanager
def one_call() -> Iterator[None]:
    """Calls may nest, or run side by side. The last to end forgets all."""
    with _lock:
        _calls.append(None)
    try:
        yield
    finally:
        with _lock:
            _calls.pop()
            if not _calls:
                _whole.clear()
                learnt.clear()
