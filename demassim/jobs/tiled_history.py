"""The history of a tiled job, in which a step depends only on what lies in its reach."""

import shutil
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Window
from demassim.core.notices import message_of
from demassim.core.progress import Progress
from demassim.io.raster.overlay_vrt import Layers, overlay_text, read_overlay, tiles_folder
from demassim.io.raster.rasters import Raster
from demassim.jobs.history import Historian, LostStepError, Outcome, State
from demassim.jobs.inputs import Inputs, Request, fingerprint
from demassim.jobs.ledger import Ledger, Status, Step, StoredTile, Tiling
from demassim.jobs.sources import write_tile_sources
from demassim.jobs.surveys import DatedSurvey, survey_boxes
from demassim.jobs.tiled_state import (
    HEIGHT,
    SHARED,
    SIGMA,
    SOURCE,
    StepTile,
    TileContents,
    TiledState,
    area_of,
    layer_name,
    meets,
    tiles_of,
    whereabouts,
    window_around,
    window_of,
)
from demassim.update.settings import UpdateSettings
from demassim.workflows.naming import beside
from demassim.workflows.update.command import Chain
from demassim.workflows.update.memory import Memory
from demassim.workflows.update.outputs import UpdateOutputs, tile_index

_USUAL_REACH = 128  # cells around a survey, for where no update has told its reach
_EVERYWHERE = Window(-(2**40), -(2**40), 2**41, 2**41)


class TiledHistorian(Historian):
    """A step's reach is known only once it has run. So a recorded step is used again if the same lies there now."""

    def __init__(
        self, first: Raster, ledger: Ledger, inputs: Inputs, workers: int | None, progress: Progress, dry_run: bool
    ) -> None:
        super().__init__(ledger, inputs, workers, progress, dry_run)
        self.first, self.layers = first, first.layers
        self._contents = TileContents(first, lambda file: list(inputs.hashes([file]).values()))
        self._work = ledger.steps_folder / ".work"
        self._writers: dict[str, tuple[TiledState, DatedSurvey]] = {}

    def start(self, prior: dict[str, Any]) -> TiledState:
        return TiledState("", self.first.path, options=prior, window=self.first.grid.window, prior=prior)

    def restore_tile(self, tile: StepTile) -> None:
        """Make sure that a step's tile is there. It may have been deleted to save space."""
        if self._is_intact(tile):
            return
        earlier = self._steps[tile.key].tiling
        try:
            _, step = self._apply(*self._writers[tile.key], strict=False, key=tile.key)
        except InputError as error:
            raise LostStepError(
                f"{tile.file(HEIGHT)}: it is gone or changed, and cannot be made again: {error}"
            ) from None
        if earlier and step.tiling and earlier.tiles != step.tiling.tiles:
            raise LostStepError(f"{tile.folder}: it was made again, and now has other tiles. Run the job once more.")

    def model_of(self, state: State, scratch: Path) -> Path:
        assert isinstance(state, TiledState)
        for tile in state.tiles:
            self.restore_tile(tile)
        self._write_vrts(state, scratch / "model.vrt", set())
        return scratch / "model.vrt"

    def _write_vrts(self, state: TiledState, path: Path, lost: set[Window]) -> None:
        for layer in (HEIGHT, SIGMA, SHARED):
            tiles, vrt = tiles_of(state.tiles, layer, lambda tile: tile.place not in lost), beside(path, f"{layer}.vrt")
            overlay = (
                state.overlay(self.first, Layers(tiles), descriptions=[layer[1:]])
                if layer
                else state.overlay(self.first, self.layers.under(tiles))
            )
            vrt.write_bytes(overlay_text(overlay, vrt))

    def _advance(self, state: State, survey: DatedSurvey, conservative: bool) -> tuple[Status, str, State]:
        assert isinstance(state, TiledState)
        if not survey.hashes:
            raise InputError(survey.problem)
        before, strict = state.with_prior_of(survey.options), conservative or survey.options.get("strict", False)
        key = self._recorded(before, survey)
        if key is None and survey.is_held and not conservative:
            raise self._held_back(survey)
        step = self._steps.get(key or "")
        if key is None or step is None or not step.answers(strict):
            if self._dry_run and not survey.problem:
                unknown = (*before.unknown, *self._likely_tiles(before, survey))
                key = fingerprint(state.key, survey.label)
                return "to do", key, replace(before, key=key, before=state, survey=survey, unknown=unknown)
            key, step = self._apply(before, survey, strict)
        if not survey.problem:
            step.files = survey.files
        self._writers[key] = before, survey
        status = step.status(strict, conservative)
        after = replace(self._after(before, survey, key, step), before=state)
        if step.tiling and any(meets(window, before.unknown) for window in self._reach(step.tiling)):
            written = (tile.place for tile in after.tiles if tile.key == key)
            return "may change", key, replace(after, unknown=(*before.unknown, *written))
        return status, key, after

    def _recorded(self, before: TiledState, survey: DatedSurvey) -> str | None:
        alike = [(key, step) for key, step in self._steps.items() if step.survey_hashes == survey.hashes]
        # One that was applied also serves `strict`, but not the other way round.
        for key, step in sorted(alike, key=lambda each: not each[1].applied):
            if step.tiling and self._asked(before, survey, step.tiling).key_among({key: step}) == key:
                return key
        return None

    def _asked(self, before: TiledState, survey: DatedSurvey, tiling: Tiling) -> Request:
        stated = self._inputs.described(before.prior | survey.options)[2]
        return Request((self._ground(before, tiling), survey.label, survey.hashes), stated, UpdateSettings)

    def _reach(self, tiling: Tiling) -> list[Window]:
        return [window_of(self.first.grid, area) for area in (*tiling.reach, *(tile.area for tile in tiling.tiles))]

    def _ground(self, before: TiledState, tiling: Tiling) -> str:
        """A fingerprint of all of the model that a step with this reach can see."""
        first, reach = self.first, self._reach(tiling)
        written = [tile for tile in before.tiles if meets(tile.place, reach)]
        replaced = {tile.place for tile in written} if self.layers.whole is None else set()
        originals = {tile.name: tile for window in reach for tile in first.tiles_in(window)}
        # Points that were dropped beyond the model's edge would count if it grew there.
        edges = [before.window] if tiling.overhangs else [window.intersection(before.window) for window in reach]
        return fingerprint(
            [(tile.key, tile.stored.name, tile.has_sigma) for tile in written],
            [(name, self._contents.of(tile)) for name, tile in sorted(originals.items()) if tile.place not in replaced],
            [whereabouts(first.grid, window) for window in edges if not window.is_empty],
            # The update's samples and blocks are counted from the grid's corner.
            whereabouts(first.grid, replace(before.window, height=0, width=0)),
            [first.crs and first.crs.name, first.z_unit.metres, first.positive],
        )

    def _after(self, before: TiledState, survey: DatedSurvey, key: str, step: Step) -> TiledState:
        assert step.tiling is not None
        grid, tiling, number = self.first.grid, step.tiling, len(before.names) + 1
        earlier, folder = {tile.place: tile for tile in before.tiles}, self._folder(survey, key)
        written = []
        for stored in tiling.tiles:
            place = window_of(grid, stored.area)
            below = earlier.pop(place, None)
            written.append(StepTile(key, folder, stored, place, (*(below.numbers if below else ()), number)))
        return replace(
            before,
            key=fingerprint(before.key, key),
            survey=survey,
            window=before.window.union(window_of(grid, tiling.grows_to)) if tiling.grows_to else before.window,
            tiles=(*written, *earlier.values()),
            guess=tiling.guess if before.guess is None else before.guess,
            memory=before.memory.plus(Memory.model_validate_json(tiling.memory or "{}")),
        )

    def _folder(self, survey: DatedSurvey, key: str) -> Path:
        return self._ledger.steps_folder / f"{survey.date.date()}_{key}"

    def _is_intact(self, tile: StepTile) -> bool:
        outputs = self._steps[tile.key].outputs
        names = [self._ledger.name_of(tile.file(layer)) for layer in (HEIGHT, SIGMA, SHARED, SOURCE)]
        return self._ledger.is_intact({name: outputs.get(name, "") for name in names})

    def _likely_tiles(self, before: TiledState, survey: DatedSurvey) -> list[Window]:
        if {"water", "old_sigma"} & set(survey.options) or survey.options.get("extent") == "union":
            return [_EVERYWHERE]
        near = [
            window_around(self.first.grid, box).grown(_USUAL_REACH // 2) for box in survey_boxes(survey, self.first)
        ]
        tiles = [tile.place for window in near for tile in self.first.tiles_in(window)]
        return list({*near, *tiles, *(tile.place for tile in before.tiles if meets(tile.place, near))})

    def _apply(self, before: TiledState, survey: DatedSurvey, strict: bool, key: str | None = None) -> tuple[str, Step]:
        attempt = fingerprint(before.key, survey.label, survey.hashes)
        if problem := survey.problem or self._failures.get(attempt):
            raise InputError(problem)
        self._progress.note(f"applying {survey.label}")
        try:
            while True:
                # Lost tiles are left out, and made again only if the survey proves to reach them.
                lost = {tile.place: tile for tile in before.tiles if not self._is_intact(tile)}
                outcome, tiling = self._update(before, survey, strict, set(lost))
                needed = [tile for place, tile in lost.items() if meets(place, self._reach(tiling))]
                if not needed:
                    return self._keep(before, survey, outcome, tiling, key)
                for tile in needed:
                    self.restore_tile(tile)
        except (InputError, SettingsError) as error:
            self._failures[attempt] = message_of(error)
            raise
        finally:
            shutil.rmtree(self._work, ignore_errors=True)

    def _update(
        self, before: TiledState, survey: DatedSurvey, strict: bool, lost: set[Window]
    ) -> tuple[Outcome, Tiling]:
        """The VRTs of the model before and after last only while the step runs: they list every tile."""
        shutil.rmtree(self._work, ignore_errors=True)
        self._work.mkdir(parents=True)
        old, new = self._work / "current.vrt", self._work / "step" / "model.vrt"
        self._write_vrts(before, old, lost)
        chain = Chain(survey.date.date(), first=self.first)
        settings = self._settings(before.prior | survey.options, strict)
        outcome = self._outcome(old, survey, new, settings, chain)
        return outcome, self._tiling(outcome, new, settings, before)

    def _tiling(self, outcome: Outcome, new: Path, settings: UpdateSettings, before: TiledState) -> Tiling:
        grid, overhangs = self.first.grid, outcome.overhangs
        covered = [window_around(grid, box) for box in outcome.footprint]
        heights, sigma = read_overlay(new), read_overlay(beside(new, "_sigma.vrt"))
        if heights is None or sigma is None:
            return Tiling(reach=[area_of(grid, each.grown(_USUAL_REACH)) for each in covered], overhangs=overhangs)
        written = heights.layers.changed[: outcome.tiles_written]
        memory, known = Memory.of(heights.tags, new), len(before.memory_with(self.first).surveys)
        return Tiling(
            reach=[area_of(grid, window_around(grid, box)) for box in outcome.reach],
            overhangs=overhangs,
            tiles=[StoredTile.of(tile, area_of(heights.grid, tile.place)) for tile in written],
            grows_to=area_of(grid, reduce(Window.union, covered)) if settings.extent == "union" else None,
            guess=sigma.layers.constant and sigma.layers.constant.value,
            memory=Memory(surveys=memory.surveys[known:], sigma=memory.sigma).model_dump_json(),
        )

    def _keep(
        self, before: TiledState, survey: DatedSurvey, outcome: Outcome, tiling: Tiling, key: str | None
    ) -> tuple[str, Step]:
        """Move the step from where it ran to its own folder, and record it."""
        draft, earlier = self._work / "step" / "model.vrt", {tile.place: tile for tile in before.tiles}
        for stored in tiling.tiles:
            below = earlier.get(window_of(self.first.grid, stored.area))
            source, height, change = (
                tiles_folder(beside(draft, f"{layer}.vrt")) / layer_name(stored.name, layer)
                for layer in (SOURCE, HEIGHT, "_change")
            )
            sources, count = (below.file(SOURCE), len(below.numbers)) if below else (None, 0)
            write_tile_sources(source, height, change, sources, count)
        for listing in (*draft.parent.glob("*.vrt"), *draft.parent.glob("*.qml"), tile_index(draft)):
            listing.unlink(missing_ok=True)
        request = self._asked(before, survey, tiling)
        key = key or request.key_among({})
        folder = self._folder(survey, key)
        shutil.rmtree(folder, ignore_errors=True)
        draft.parent.replace(folder)
        for passing, lasting in ((draft.parent, folder), (self._work / "current.vrt", self.first.path)):
            outcome.warnings = [each.replace(str(passing), str(lasting)) for each in outcome.warnings]

        files = [
            tiles_folder(folder / f"model{layer}.vrt") / layer_name(stored.name, layer)
            for stored in tiling.tiles
            for layer in (HEIGHT, SIGMA, SHARED, SOURCE)
        ]
        outputs = UpdateOutputs.named(folder / draft.name, html=not survey.options.get("no_report"))
        options, after = before.prior | survey.options, self._ground(before, tiling)
        step = self._record(key, after, survey, options, request, outcome, outputs, files, tiling)
        return key, step
