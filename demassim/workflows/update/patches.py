"""The part of the result that differs from the old model, merged by the workers into scratch files."""

import pickle
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.heights.overview import Thinned
from demassim.report.maps import Maps, MapSamples, samples_of
from demassim.update.merging import MergePlan, merge_tile
from demassim.workflows.update.layers import stored_values
from demassim.workflows.update.totals import Totals

_BACKDROP = 4  # so many times the survey's tiles may be read only to show the model around it


@dataclass(frozen=True)
class Patch:
    """A tile of the lattice. `bounds` holds the cells that were surveyed, or whose height or sigma changed."""

    tile: Window
    bounds: Window
    path: Path

    def touched(self) -> BoolArray:
        with self.path.open("rb") as file:
            return np.asarray(pickle.load(file), bool)

    def layers(self) -> list[FloatArray]:
        with self.path.open("rb") as file:
            pickle.load(file)
            return list(pickle.load(file))


def merge_patches(plan: MergePlan, maps: Maps | None, tile_size: int, run: Run) -> tuple[list[Patch], Totals]:
    blocks = {block for window in plan.reached for block in window.intersection(plan.window).blocks(tile_size)}
    if maps and maps.window.height * maps.window.width < _BACKDROP * len(blocks) * tile_size**2:
        blocks.update(maps.window.blocks(tile_size))
    tiles = [Window(row * tile_size, column * tile_size, tile_size, tile_size) for row, column in sorted(blocks)]
    tiles = [tile.intersection(plan.window) for tile in tiles]
    patches, totals = [], Totals()
    for patch, own, samples, warnings in run.map("fuse", _merged, (plan, maps and maps.frame, run.scratch), tiles):
        patches += [patch] if patch else []
        totals.add(own)
        run.warnings += [warning for warning in warnings if warning not in run.warnings]
        if maps:
            maps.place(samples)
    return patches, totals


def _merged(
    shared: tuple[MergePlan, Thinned | None, Path], window: Window
) -> tuple[Patch | None, Totals, MapSamples | None, list[str]]:
    plan, frame, folder = shared
    tile, model, patch = merge_tile(plan, window), plan.site.model, None
    touched = tile.surveyed | (np.isnan(tile.old) & np.isfinite(tile.height))
    # A seam's far tail is lost in rounding, and is no reason to replace a tile.
    for new, old, dtype in ((tile.height, tile.old, model.output_dtype), (tile.sigma, tile.old_variance**0.5, "f4")):
        touched |= np.abs(new.astype(dtype) - old.astype(dtype)) > 0
    if touched.any():
        patch = Patch(window, window.around(touched), folder / f"{uuid.uuid4().hex}.patch")
        with patch.path.open("wb") as file:
            pickle.dump(touched, file)
            pickle.dump(stored_values(plan, tile), file)
    return patch, Totals.of(tile), samples_of(tile, frame), model.warnings
