"""A job's input files: where they are, and a fingerprint of all that a piece of work depends on."""

import glob
import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from demassim.core.errors import InputError
from demassim.io.raster.sources import is_one_dataset
from demassim.io.raster.tile_folders import tile_files
from demassim.io.raster.vrt import files_behind
from demassim.jobs.ledger import Ledger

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
        return self._folder / os.path.expanduser(name)  # noqa: PTH111 - pathlib's raises on an unknown user

    def from_job(self, path: Path) -> Path:
        """The same wherever the run was started."""
        try:
            return Path(os.path.relpath(path, self._folder))
        except ValueError:  # on another drive
            return path

    def pattern(self, text: str) -> str:
        """A glob, in which brackets in the job's own folder stand for themselves."""
        if glob.has_magic(text) and not self.path(Path(text)).exists():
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
