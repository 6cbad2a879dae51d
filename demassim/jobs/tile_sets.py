"""Published VRTs with their folders of tiles. A set is replaced whole, but only its new tiles are written."""

import json
import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from demassim.io.files.outputs import StagedOutputs, staged_outputs
from demassim.io.raster.overlay_vrt import tiles_folder
from demassim.jobs.digests import Digests
from demassim.workflows.naming import beside

_LEFT_BY_VIEWERS = (".aux.xml", ".ovr", ".DS_Store", "Thumbs.db")


def tile_list(vrt: Path) -> Path:
    """It gives each tile's key and SHA-256, which would swamp the ledger."""
    return beside(vrt, "_tiles.json")


def named_apart(names: Iterable[str]) -> list[str]:
    """Names within a folder of tiles that still differ once they all end in .tif."""
    seen, named = Counter[str](), []
    for name in names:
        path = PurePosixPath(*(part for part in PurePosixPath(name).parts if part not in ("/", "..")))
        seen[stem := str(path.with_suffix("")).casefold()] += 1
        named.append(str(path if seen[stem] == 1 else path.with_stem(f"{path.stem}~{seen[stem]}")))
    return named


class TileSets:
    """The tiles of some `vrts` in one folder, as they were last published."""

    def __init__(self, vrts: list[Path], digests: Digests) -> None:
        self.vrts, self._digests, self._home = vrts, digests, vrts[0].parent
        self._listed: dict[str, tuple[str, str]] = {}
        with suppress(OSError, ValueError, TypeError, AttributeError):
            listed = json.loads(tile_list(vrts[0]).read_bytes())
            self._listed = {name: (str(key), str(digest)) for name, (key, digest) in listed.items()}

    def is_intact(self) -> bool:
        return all(self._is_as_written(name) for name in self._listed)

    def keep_edits(self) -> list[str]:
        """Copy out of the folders whatever the job did not write there. Returns warnings."""
        warnings = []
        for folder in map(tiles_folder, self.vrts):
            for file in sorted(folder.rglob("*")):
                if file.is_dir() or file.name.endswith(_LEFT_BY_VIEWERS) or self._is_as_written(self._name(file)):
                    continue
                aside = folder.with_name(f"{folder.name}.changed-{self._digests.of(file)[:8]}") / file.name
                aside.parent.mkdir(exist_ok=True)
                shutil.copyfile(file, aside)
                warnings.append(f"{file}: it is not as the job wrote it, and was kept as {self._name(aside)}.")
        return warnings

    @contextmanager
    def replacing(
        self, vrts: list[Path], others: list[Path]
    ) -> Iterator[tuple[StagedOutputs, Callable[..., Path | None]]]:
        """Stage `vrts` and `others`. Those of the set that are not among them lose their tiles.

        Also gives `place(file, key)`: where to write a tile, or None if the published one has that key and serves.
        """
        keys: dict[str, str] = {}
        kept: dict[str, str] = {}
        folders = {vrt: tiles_folder(vrt) for vrt in vrts}
        with staged_outputs([*vrts, *others, tile_list(vrts[0])], folders) as staged:
            drafts = staged.path(vrts[0]).parent
            for folder in folders.values():
                staged.path(folder).mkdir()

            def place(file: Path, key: str) -> Path | None:
                keys[name := self._name(file)] = key
                (drafts / name).parent.mkdir(parents=True, exist_ok=True)
                if self._listed.get(name, ("",))[0] != key or not self._is_as_written(name):
                    return drafts / name
                try:
                    os.link(file, drafts / name)
                except OSError:
                    shutil.copyfile(file, drafts / name)
                kept[name] = self._listed[name][1]
                return None

            yield staged, place
            listed = {name: (key, kept.get(name) or self._digests.of(drafts / name)) for name, key in keys.items()}
            staged.path(tile_list(vrts[0])).write_text(json.dumps(listed, sort_keys=True), encoding="utf-8")
        for name, (_, digest) in listed.items():
            self._digests.remember(self._home / name, digest)
        for vrt in set(self.vrts) - set(vrts):
            if any(name.startswith(f"{tiles_folder(vrt).name}/") for name in self._listed):
                shutil.rmtree(tiles_folder(vrt), ignore_errors=True)
        self._listed = listed

    def _name(self, file: Path) -> str:
        return file.relative_to(self._home).as_posix()

    def _is_as_written(self, name: str) -> bool:
        file = self._home / name
        return name in self._listed and file.is_file() and self._digests.of(file) == self._listed[name][1]
