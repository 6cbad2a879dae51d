"""Hashes of files, which are computed again only when the file system says that a file was touched."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from demassim.core.errors import InputError
from demassim.io.files.outputs import write_if_changed


def _stamp(status: os.stat_result) -> list[int]:
    # A program can set the time of modification back, but not that of the last change of status.
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


class Digests:
    def __init__(self, folder: Path) -> None:
        self._cache = folder / ".hashes.json"
        self._known: dict[str, Any] = {}
        with suppress(OSError, ValueError, TypeError):
            self._known = dict(json.loads(self._cache.read_bytes()))

    def of(self, path: Path) -> str:
        try:
            status, name = path.stat(), str(path.resolve())
            stamp = _stamp(status)
            known = self._known.get(name)
            if not (isinstance(known, list) and known[:-1] == stamp):
                with path.open("rb") as file:
                    self._known[name] = [*stamp, hashlib.file_digest(file, "sha256").hexdigest()]
        except OSError as error:
            raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None
        return self._known[name][-1]

    def remember(self, path: Path, digest: str) -> None:
        """For a file that was only moved or linked, which changes its status."""
        self._known[str(path.resolve())] = [*_stamp(path.stat()), digest]

    def save(self) -> None:
        present = {name: known for name, known in self._known.items() if Path(name).exists()}
        write_if_changed(self._cache, json.dumps(present, sort_keys=True))
