"""What a job has done, from what, and with which settings. It is also how the next run knows what to skip."""

import hashlib
import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from demassim.core.errors import InputError
from demassim.core.version import __version__
from demassim.io.files.addresses import is_remote, with_slashes
from demassim.io.files.outputs import write_if_changed
from demassim.io.files.remote import remote_at
from demassim.io.raster.tiles import Tile
from demassim.jobs.migration import migrate
from demassim.workflows.naming import beside

FORMAT = 3
METHOD = 2
"""The update's method. Raise it when the same survey would give other heights, so that jobs point out older steps."""
Status = Literal["applied", "rejected", "failed", "after release", "to do", "may change"]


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
        if is_remote(path):  # known by what its server says of it, so that it need not be fetched
            return hashlib.sha256(f"{path.name} {remote_at(path).version}".encode()).hexdigest()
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


class Choices(BaseModel):
    """The `values` of all options that work was done with, and which of them the job `stated`.

    `basis` is a fingerprint of all else that it came from. A file stands here as its hashes.
    """

    basis: str
    values: dict[str, Any]
    stated: list[str]


class Work(BaseModel):
    """`inputs` and `outputs` give the SHA-256 of files, by their paths from the ledger."""

    version: str = __version__
    inputs: dict[str, str] = {}
    settings: dict[str, Any] = {}
    choices: Choices | None = None
    outputs: dict[str, str] = {}
    summary: list[str] = []
    warnings: list[str] = []


class Area(NamedTuple):
    """Cells of the model, from the corner of the first. Unlike a window, it holds when the model grows."""

    x: float
    y: float
    rows: int
    columns: int


class StoredTile(BaseModel, frozen=True):
    """A `nodata` of None stands for NaN."""

    name: str
    area: Area
    nodata: float | None

    @staticmethod
    def of(tile: Tile, area: Area) -> "StoredTile":
        nodata = tile.storage.nodata
        return StoredTile(name=tile.name, area=area, nodata=nodata if nodata is None or math.isfinite(nodata) else None)


class Tiling(BaseModel):
    """Where a step of a tiled job read the model, and what it wrote. A survey that `overhangs` lost points at its edge.

    `guess` is the sigma that it took for unsurveyed cells, in the model's unit. `memory` is what it adds to the
    model's, as JSON.
    """

    reach: list[Area]
    overhangs: bool
    tiles: list[StoredTile] = []
    grows_to: Area | None = None
    guess: float | None = None
    memory: str | None = None


class Outline(BaseModel):
    """`boxes` of west, south, east and north hold the survey. `volumes` are those of its significant change."""

    boxes: list[list[float]]
    volumes: dict[str, float | None]


class Step(Work):
    """One survey on one state of the model. `files` is as in the job.

    `after` is the key of the step before it; or, in a tiled job, a fingerprint of what lay in its reach.
    `refusals` gives, by check, the reasons for which it stays out even without `strict`. `accepted` names the checks
    that it fails, if the job overrules them all. `method` is the `METHOD` that made it.
    """

    method: int
    after: str
    files: list[str]
    survey_hashes: list[str]
    verdict: str
    applied: bool
    report: str
    refusals: dict[str, str] = {}
    accepted: list[str] = []
    outline: Outline | None = None
    tiling: Tiling | None = None

    def answers(self, strict: bool) -> bool:
        """Whether it need not run again. A survey that only `strict` kept out is applied without it."""
        return self.applied or strict or bool(self.refusals)

    def status(self, strict: bool, conservative: bool) -> Status:
        """`accept` overrules `strict`, but lets nothing into the conservative model."""
        is_barred = self.verdict == "fail" and (conservative or (strict and not self.accepted))
        return "applied" if self.applied and not is_barred else "rejected"


class Product(Work):
    """`key` is None while it is being written. An assessment has a `verdict`, and the volumes have rows of `zones`."""

    key: str | None = None
    verdict: str | None = None
    zones: list[dict[str, Any]] = []


class Entry(BaseModel):
    """A survey's part in one model. `source` is its number in the source raster."""

    name: str
    date: str
    status: Status
    source: int | None = None
    step: str | None = None
    older_than_model: bool = False
    error: str | None = None


class Contents(BaseModel):
    format: int = FORMAT
    model: dict[str, str] = {}
    progressive: list[Entry] = []
    conservative: list[Entry] = []
    steps: dict[str, Step] = {}
    products: dict[str, Product] = {}
    provenance: dict[str, Any] | None = None


class Ledger:
    """Of the job that writes `output`."""

    def __init__(self, output: Path, digests: Digests) -> None:
        self.path, self.steps_folder = beside(output, "_ledger.json"), steps_folder(output)
        self.digests = digests
        self.contents = _read(self.path) if self.path.exists() else Contents()

    def name_of(self, path: Path) -> str:
        """Relative, so that a job can be moved together with its files."""
        if is_remote(path):
            return with_slashes(path.as_posix())
        try:
            return Path(os.path.relpath(path, self.path.parent)).as_posix()
        except ValueError:  # on another drive
            return path.absolute().as_posix()

    def path_of(self, name: str) -> Path:
        return Path(name if is_remote(name) else os.path.normpath(self.path.parent / name))

    def hashes(self, paths: list[Path]) -> dict[str, str]:
        return {self.name_of(path): self.digests.of(path) for path in paths if path.is_file()}

    def is_intact(self, outputs: dict[str, str]) -> bool:
        return self.hashes([self.path_of(name) for name in outputs]) == outputs

    def save(self) -> None:
        data = self.contents.model_dump(mode="json")
        write_if_changed(self.path, json.dumps(data, indent=2) + "\n")


def steps_folder(output: Path) -> Path:
    return beside(output, "_steps")


def _read(path: Path) -> Contents:
    try:
        data = json.loads(path.read_bytes())
        if data["format"] > FORMAT:
            raise InputError(f"{path}: it is of a later format than this demassim reads. Upgrade demassim.")
        if data["format"] < FORMAT:
            migrate(data, path.parent)
        return Contents.model_validate(data | {"format": FORMAT})
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: it is damaged, or no ledger. Restore it; or move it away, and do the job anew with --overwrite."
        ) from None
