"""The files that a job publishes. Each is written only if what it comes from has changed, or it has."""

import json
import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from demassim.core.errors import InputError, OutputError, SettingsError
from demassim.core.progress import Progress
from demassim.io.files.outputs import StagedOutputs, check_outputs, staged_outputs
from demassim.io.files.paths import JOURNALS, has_pending_edits
from demassim.io.files.style_files import own_style_of
from demassim.io.raster.overlay_vrt import check_tiles_folder, tiles_folder
from demassim.jobs.inputs import fingerprint
from demassim.jobs.job import with_keys
from demassim.jobs.ledger import Choices, Digests, Ledger, Product
from demassim.workflows.naming import beside
from demassim.workflows.styles import style_raster
from demassim.workflows.update.outputs import is_tiled

_LEFT_BY_VIEWERS = (".aux.xml", ".ovr", ".DS_Store", "Thumbs.db")


def tile_list(vrt: Path) -> Path:
    """It gives each tile's key and SHA-256, which would swamp the ledger."""
    return beside(vrt, "_tiles.json")


def style_model(staged: StagedOutputs, rasters: list[Path]) -> None:
    """Of heights, sources and any sigmas. Styles are not in the ledger, so editing one redoes nothing."""
    style_raster(staged, rasters[0], "heights")
    for sigma in rasters[2:]:
        style_raster(staged, sigma, "sigma")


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


class Remarks(NamedTuple):
    """What a recipe found, as in `Product`."""

    summary: Sequence[str] = ()
    warnings: Sequence[str] = ()
    verdict: str | None = None
    zones: Sequence[dict[str, Any]] = ()


@dataclass(frozen=True)
class Recipe:
    name: str
    key: str
    outputs: list[Path]
    make: Callable[[], Remarks]
    settings: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    choices: Choices | None = None
    tiles: TileSets | None = None


class Publisher:
    def __init__(self, ledger: Ledger, progress: Progress, overwrite: bool) -> None:
        self._ledger, self._products = ledger, ledger.contents.products
        self._progress, self._overwrite = progress, overwrite
        self._unclaimed: set[Path] = set()
        self.done: list[str] = []
        self.warnings: list[str] = []

    def check(self, outputs: list[Path], inputs: set[Path]) -> None:
        """Refuse, before any work, to write over an input or over a file that this job did not make."""
        ours = {name for product in self._products.values() for name in product.outputs}
        unclaimed = [path for path in outputs if self._ledger.name_of(path) not in ours]
        check_outputs(unclaimed, inputs, self._overwrite)
        self._unclaimed = set(unclaimed)
        check_outputs(outputs, inputs, overwrite=True)
        homes = {path.parent for path in inputs}
        for vrt in filter(is_tiled, outputs):
            folder = tiles_folder(vrt)
            if self._ledger.name_of(vrt) not in ours:
                check_tiles_folder(vrt, inputs, self._overwrite)
            elif folder.is_symlink() or any(home.resolve().is_relative_to(folder.resolve()) for home in homes):
                raise OutputError(f"{folder}: the job replaces it, so it cannot be a link or hold an input. Move that.")

    def is_current(self, recipe: Recipe) -> bool:
        product = self._products.get(recipe.name)
        names = {self._ledger.name_of(path) for path in recipe.outputs}
        is_same = product is not None and (product.key, set(product.outputs)) == (recipe.key, names)
        is_intact = is_same and product is not None and self._ledger.is_intact(product.outputs)
        return is_intact and (recipe.tiles is None or recipe.tiles.is_intact())

    def publish(self, recipe: Recipe, *, quietly: bool = False) -> None:
        if self.is_current(recipe):
            return
        # Hours may have passed since the first check.
        check_outputs([path for path in recipe.outputs if path in self._unclaimed], [], self._overwrite)
        self._unclaimed -= set(recipe.outputs)
        earlier = self._make_way(recipe)
        # The names are claimed first, so that a run that is killed now can tell its own files from others'.
        self._products[recipe.name] = Product(outputs={self._ledger.name_of(path): "" for path in recipe.outputs})
        self._ledger.save()
        if not quietly:
            self._progress.note(f"writing {recipe.outputs[0]}")
        try:
            remarks = recipe.make()
        except (InputError, SettingsError):
            if earlier is not None:  # its files are untouched, and an edit to them must still be noticed
                self._products[recipe.name] = earlier
            raise
        except OutputError:
            if earlier is None:  # another run may have taken the names, and its files are not the job's
                del self._products[recipe.name]
                with suppress(OutputError):
                    self._ledger.save()
            raise
        self._products[recipe.name] = product = Product(
            key=recipe.key,
            inputs=recipe.inputs,
            settings=recipe.settings,
            choices=recipe.choices,
            outputs=self._ledger.hashes(recipe.outputs),
            summary=list(map(with_keys, remarks.summary)),
            warnings=list(map(with_keys, remarks.warnings)),
            verdict=remarks.verdict,
            zones=list(remarks.zones),
        )
        self._ledger.save()
        self.done.append(recipe.name)
        self.warnings += product.warnings

    def outdated(self, current: set[str]) -> list[str]:
        """Warnings about what earlier runs wrote, and this one does not keep up."""
        left = (name for key, product in self._products.items() if key not in current for name in product.outputs)
        paths = [path for name in left if (path := self._ledger.path.parent / name).exists()]
        return [f"{path}: it is from an earlier run, and may not match the model." for path in paths]

    def _make_way(self, recipe: Recipe) -> Product | None:
        """Returns the product that had these files. One that had other names stays in the ledger, as outdated."""
        names, replaced = {self._ledger.name_of(path) for path in recipe.outputs}, None
        for name, product in list(self._products.items()):
            if not names.isdisjoint(product.outputs):
                replaced = product
                if product.key is not None:
                    self.warnings += recipe.tiles.keep_edits() if recipe.tiles else []
                    self._clear_away(product, names)
                if name != recipe.name:
                    del self._products[name]
            elif name == recipe.name and product.outputs:
                self._products[f"former {next(iter(product.outputs))}"] = product
        return replaced

    def _clear_away(self, earlier: Product, names: set[str]) -> None:
        """Someone's edits must not be lost, and a sigma must not outlive the model that it was for."""
        for name, digest in self._ledger.hashes([self._ledger.path_of(name) for name in earlier.outputs]).items():
            path = self._ledger.path_of(name)
            if digest != earlier.outputs[name] or has_pending_edits(path):
                journals = [each for end in JOURNALS if (each := path.with_name(path.name + end)).is_file()]
                mark = fingerprint(digest, *map(self._ledger.digests.of, journals)) if journals else digest
                aside = path.replace(path.with_name(f"{path.name}.changed-{mark[:8]}"))
                for journal in journals:
                    journal.replace(aside.with_name(aside.name + journal.name.removeprefix(path.name)))
                self.warnings.append(f"{path}: it was changed since the job wrote it, and was kept as {aside.name}.")
            elif name not in names:
                for file in (path, *own_style_of(path)):
                    file.unlink()
