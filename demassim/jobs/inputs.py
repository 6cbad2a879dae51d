"""A job's input files, and the key of a piece of work, which outlives a change of defaults and new options."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from demassim.core.errors import InputError
from demassim.io.files.addresses import is_remote
from demassim.io.inputs import expand_paths
from demassim.io.raster.sources import is_one_dataset
from demassim.io.raster.tile_folders import tile_files
from demassim.io.raster.vrt import files_behind
from demassim.jobs.ledger import Choices, Ledger, Work
from demassim.jobs.migration import FIRST_DEFAULTS
from demassim.roads.settings import SET_BY_KIND, DrapeSettings

_SIDECARS = (".prj", ".tfw", ".hdr", ".dbf", ".shx", ".cpg", ".aux.xml", ".msk")
_OF_SHAPEFILES = (".dbf", ".shx", ".cpg")
# What a viewer leaves in an .aux.xml file on merely showing a raster.
_STATISTICS = re.compile(
    rb'<Histograms>.*?</Histograms>|<MDI key="STATISTICS_\w+"(?: ?/>|>[^<]*</MDI>)'
    rb"|</?(?:PAMDataset|PAMRasterBand|Metadata)\b[^>]*>",
    re.DOTALL,
)
# They do not change a result.
WITHOUT_EFFECT = {"workers", "tile_size", "scheduler", "strict"}


def fingerprint(*parts: Any) -> str:
    """Ledgers store these, so the same parts must give the same text in every release."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


class Inputs:
    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self._folder, self._ledger = folder, ledger
        self.seen: set[Path] = set()

    def path(self, name: Path) -> Path:
        if is_remote(name):
            return name
        return self._folder / os.path.expanduser(name)  # noqa: PTH111 - pathlib's raises on an unknown user

    def from_job(self, path: Path) -> Path:
        """The same wherever the run was started."""
        if is_remote(path):
            return path
        try:
            return Path(os.path.relpath(path, self._folder))
        except ValueError:  # on another drive
            return path

    def pattern(self, text: str) -> str:
        """A glob, in which brackets in the job's own folder stand for themselves."""
        if glob.has_magic(text) and not is_remote(text) and not self.path(Path(text)).exists():
            return str(Path(glob.escape(str(self._folder))) / os.path.expanduser(text))  # noqa: PTH111
        return str(self.path(Path(text)))

    def options(self, record: BaseModel) -> dict[str, Any]:
        """The options that were given, with their files found from the job's folder."""
        given = {name: value for name, value in record if name in record.model_fields_set}
        if isinstance(given.get("noise"), str) and self.path(Path(given["noise"])).is_file():
            given["noise"] = Path(given["noise"])
        return {name: self.path(value) if isinstance(value, Path) else value for name, value in given.items()}

    def hashes(self, paths: list[Path]) -> dict[str, str]:
        """The SHA-256 of each file that these stand for, by its name in the ledger."""
        files = [file for path in paths for file in _files_of(path)]
        self.seen.update(files)
        return {self._ledger.name_of(file): self._ledger.digests.of(file) for file in files}

    def described(self, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str], Any]:
        """The options for the ledger, the hashes of their files, and what to fingerprint."""
        shown, hashes, essence = {}, dict[str, str](), {}
        for name, value in options.items():
            if name not in WITHOUT_EFFECT:
                own = self.hashes([value]) if isinstance(value, Path) else {}
                shown[name] = self._ledger.name_of(value) if own else value
                essence[name] = list(own.values()) or value
                hashes |= own
        return shown, hashes, essence


def _files_of(path: Path) -> list[Path]:
    if is_remote(path):
        return expand_paths([path])
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder. Paths are relative to the job file.")
    if path.is_dir():
        return sorted(set(_files_in(path)))
    suffixes = [each for each in _SIDECARS if each not in _OF_SHAPEFILES or path.suffix.lower() == ".shp"]
    beside = (file for suffix in suffixes for file in (path.with_suffix(suffix), path.with_name(path.name + suffix)))
    return list(dict.fromkeys([path, *filter(_matters, beside), *filter(Path.is_file, files_behind(path))]))


def _files_in(folder: Path) -> list[Path]:
    """Notes beside tiles do not count. Any other folder is one data set, such as a Zarr store or a geodatabase."""
    if not is_one_dataset(folder):
        with suppress(InputError):
            return [file for tile in tile_files(folder) for file in _files_of(tile)]
    return [file for file in folder.rglob("*") if _matters(file) and file.name != ".DS_Store"]


def _matters(file: Path) -> bool:
    if file.name.endswith(".aux.xml"):
        with suppress(OSError):
            return bool(_STATISTICS.sub(b"", file.read_bytes()).strip())
    return file.is_file()


@dataclass(frozen=True)
class Request:
    """Work that a job asks for: from `basis`, with the `stated` options of a `kind` of settings."""

    basis: tuple[Any, ...]
    stated: dict[str, Any]
    kind: type[BaseModel]

    def choices(self) -> Choices:
        """What to record if the work is done now."""
        return self._choices_over(self._defaults())

    def key_among(self, done: Mapping[str, Work]) -> str:
        """That of the work which already answers this request, or else a new one, in which no default has a part."""
        key = fingerprint(fingerprint(*self.basis), self.stated)
        if key in done:
            return key
        self._complete_first_version(done)
        return next((other for other, work in done.items() if self._is_met_by(work.choices)), key)

    def _is_met_by(self, earlier: Choices | None) -> bool:
        """An option that the job states, or did then, must have the same value. The rest were left to demassim."""
        now = self.choices()
        if earlier is None or earlier.basis != now.basis:
            return False
        return all(earlier.values.get(name) == now.values.get(name) for name in (*earlier.stated, *now.stated))

    def _complete_first_version(self, done: Mapping[str, Work]) -> None:
        """The first release recorded no choices. Its work is taken to have been asked for as it is now."""
        defaults = FIRST_DEFAULTS.get(self.kind.__name__, {})
        unusual = {name: value for name, value in self.stated.items() if value != defaults.get(name)}
        work = done.get(fingerprint(*self.basis, unusual))
        if work is not None and work.choices is None:
            work.choices = self._choices_over(defaults)

    def _defaults(self) -> dict[str, Any]:
        # These have no one default, so stating the paper's value asks for other work than leaving them out.
        left_out = {*WITHOUT_EFFECT, *(SET_BY_KIND if issubclass(self.kind, DrapeSettings) else ())}
        fields = {name: field for name, field in self.kind.model_fields.items() if name not in left_out}
        return {name: field.default for name, field in fields.items() if not field.is_required()}

    def _choices_over(self, defaults: dict[str, Any]) -> Choices:
        values = {name: value for name, value in (defaults | self.stated).items() if value is not None}
        # As they will be once they are read back: tuples are then lists.
        stored = json.loads(json.dumps(values))
        return Choices(basis=fingerprint(*self.basis), values=stored, stated=sorted(self.stated))
