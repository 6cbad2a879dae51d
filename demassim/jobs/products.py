"""The files that a job publishes. Each is written only if what it comes from has changed, or it has."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from demassim.core.errors import InputError, OutputError, SettingsError
from demassim.core.progress import Progress
from demassim.io.files.outputs import JOURNALS, check_outputs, has_pending_edits
from demassim.io.raster.overlay_vrt import check_tiles_folder, tiles_folder
from demassim.jobs.inputs import fingerprint
from demassim.jobs.ledger import Choices, Ledger, Product
from demassim.jobs.tile_sets import TileSets
from demassim.workflows.update.outputs import is_tiled

Remarks = tuple[Sequence[str], Sequence[str]]
"""A summary, and warnings."""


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
            summary, warnings = recipe.make()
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
        self._products[recipe.name] = Product(
            key=recipe.key,
            inputs=recipe.inputs,
            settings=recipe.settings,
            choices=recipe.choices,
            outputs=self._ledger.hashes(recipe.outputs),
            summary=list(summary),
            warnings=list(warnings),
        )
        self._ledger.save()
        self.done.append(recipe.name)
        self.warnings += warnings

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
                path.unlink()
