"""Leaving out of a survey what is not ground, with the help of the old model.

The survey is thinned to one point in each cell of a screen, about a metre wide. The areas that differ from the model
are judged there, a block at a time, and the points of those that are not ground are dropped.
"""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage
from skimage import measure

from demassim.assimilate.areas import outlines_of
from demassim.assimilate.sensors import TRAITS
from demassim.assimilate.warps import Corrections
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import FROM_IMAGES
from demassim.core.compiled import bare_kernel
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.robust import main_population
from demassim.core.run import Run
from demassim.gridding.estimates import TileEstimate, TileGrid, stored
from demassim.gridding.water import water_over
from demassim.ground.signs import REASONS, Reason, Seen, find_areas
from demassim.io.clouds.classes import UNCLASSIFIED, class_table
from demassim.io.raster.rasters import is_blank
from demassim.points.site import Site
from demassim.points.store import (
    POINT,
    Allowance,
    Bucket,
    Records,
    Spill,
    SpillFile,
    SpillWriter,
    allowance_for,
    as_bytes,
    unpack,
)
from demassim.points.strata import Strata
from demassim.surface.smoothing import dilate
from demassim.update.intake.surveys import Intake
from demassim.update.registration import Registration

_BLOCK, _HALO = 512, 96  # cells of the screen
_LEAST_CHANGE, _LARGE_CHANGE = 0.25, 2.0  # m: no area lies nearer the model than the first, however good that is
_SURFACE_MODEL = 0.005  # of a survey's area
_COARSEST_FILTERED = 5.0  # m: between points further apart, the filter takes hills for objects
_SKIRT_CELLS = 3
_NO_DOUBT = 0.1  # so small a chance of a wrong verdict is left out of sigma, which it would swamp

_SEEN = np.dtype([(name, "f4") for name in ("x", "y", "z", "rise", "rejected", "afloat", "classed")])
# `reason` numbers `REASONS`, or is NaN on ground. `doubt` is the sigma that a wrong verdict adds.
_VERDICT = np.dtype([(name, "f4") for name in ("reason", "doubt", "dropped", "restored", "judged")])


class LeftOut(NamedTuple):
    """Its outline is in the result's own cells. `volume` is that between it and the old model."""

    reason: Reason
    outline: Any
    area: float
    volume: float


@dataclass(frozen=True)
class Screen:
    """Its cells are `side` cells of the lattice wide, which is a power of two. It looks at the points of some `files`.

    On stable ground the corrected survey lies at `level`, and change begins at `least` from there.
    """

    site: Site
    spill: Spill
    unfiltered: Spill | None
    files: BoolArray
    is_grid: BoolArray
    is_cloud: BoolArray
    corrections: Corrections
    side: float
    level: float
    least: float
    blurs: bool

    @staticmethod
    def of(intake: Intake, strata: Strata, registration: Registration) -> "Screen | None":
        """None if the survey covers no area: single points and lines show none of the signs."""
        site, is_flown = intake.site, np.array([TRAITS[sensor].is_flown for sensor in registration.sensors])
        files = is_flown & np.array([layout is None for layout in strata.layouts])[strata.of_file]
        sample, is_grid = registration.sample, np.array([survey.kind == "grid" for survey in intake.surveys])
        own = files[sample.points.file]
        # Without an old model, the filter or the producer has made more of a lidar's returns than the signs can.
        if not own.any() or (is_blank(site.model) and set(FROM_IMAGES).isdisjoint(registration.sensors)):
            return None
        # Points that fall at random would leave a third of their own squares empty.
        spacing = np.median((strata.spacing[strata.of_file] * np.where(is_grid, 0.95, 1.3))[sample.points.file[own]])
        side = 2.0 ** math.ceil(math.log2(max(spacing, 0.7, site.cell_size / 8) / site.cell_size))
        rises = (sample.differences - registration.fit.warps.at(sample.points))[own & np.isfinite(sample.old)]
        scatter = main_population(rises)[1] if rises.size else 0.0
        return Screen(
            site,
            intake.spill,
            intake.unfiltered,
            files,
            is_grid,
            np.array([survey.kind == "cloud" for survey in intake.surveys]),
            registration.corrections,
            min(side, intake.spill.bucket_cells),
            registration.main.level,
            float(np.clip(3 * scatter, _LEAST_CHANGE, max(_LARGE_CHANGE, side * site.cell_size))),
            not set(FROM_IMAGES).isdisjoint(registration.sensors),
        )

    @property
    def size(self) -> float:
        return self.side * self.site.cell_size

    @property
    def bucket_side(self) -> int:
        return round(self.spill.bucket_cells / self.side)

    def needs_the_filter(self, screening: "Screening") -> bool:
        """A survey that was given as bare ground but has trees or roofs is a surface model, with low plants too."""
        is_fine = self.size <= _COARSEST_FILTERED and self.unfiltered is None and not self.is_cloud.any()
        return is_fine and screening.share_of("plants or buildings") > _SURFACE_MODEL

    def window(self, bucket: Bucket) -> Window:
        return Window(bucket[0] * self.bucket_side, bucket[1] * self.bucket_side, self.bucket_side, self.bucket_side)

    def cells_of(self, records: Records) -> IntArray:
        """Their places in their bucket's part of the screen, row by row."""
        row, column = ((records[axis] / self.side).astype(np.intp) for axis in ("row", "column"))
        return row * self.bucket_side + column

    def picked(self, spill: Spill, bucket: Bucket, lowest: bool) -> Records:
        """For each cell, its lowest last return or its most central point. `z` is NaN where there is none."""
        picks, ranks = np.zeros(self.bucket_side**2, POINT), np.full(self.bucket_side**2, np.inf)
        picks["z"] = np.nan
        for records in spill.pieces(bucket) if bucket in spill.counts else ():
            _pick(records, self.files, 1 / self.side, self.bucket_side, lowest, ranks, picks)
        return picks

    def seen_in(self, thinned: TileGrid, window: Window) -> Seen:
        cells, (columns, rows) = thinned.read(window), window.moved(-window.row, -window.column).centres()
        x = cells["x"] + columns * (self.side * self.site.cell[0])
        y = cells["y"] + rows[:, None] * (self.side * self.site.cell[1])
        rejected, afloat, classed = (cells[name] > 0 for name in ("rejected", "afloat", "classed"))
        return Seen(x, y, cells["z"].copy(), cells["rise"].copy(), rejected, afloat, classed, self.size)

    def thinned(self, run: Run) -> TileGrid:
        spill = self.unfiltered or self.spill
        shared = self, run.scratch, allowance_for(len(spill.counts) * self.bucket_side**2, run.executor)
        tiles = [tile for batch in run.map("screen", _thin_buckets, shared, spill.batches()) for tile in batch if tile]
        return TileGrid(tiles, self.bucket_side, _SEEN)


@dataclass(frozen=True)
class Screening:
    """What was found. `verdicts` lie on the screen, whose cells are `side` cells wide; the areas are in m²."""

    verdicts: TileGrid = field(default_factory=lambda: TileGrid([], _BLOCK, _VERDICT))
    side: float = 1.0
    left_out: list[LeftOut] = field(default_factory=list)
    seen: float = 0.0
    in_doubt: float = 0.0

    def share_of(self, reason: Reason) -> float:
        return sum(each.area for each in self.left_out if each.reason == reason) / (self.seen or 1)

    def read(self, window: Window) -> tuple[FloatArray, BoolArray]:
        """On a window of the lattice: the sigma that doubt adds, and the cells that are not ground."""
        columns, rows = (np.floor(axis / self.side).astype(int) for axis in window.centres())
        own = Window(int(rows[0]), int(columns[0]), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
        if not self.verdicts.touches(own):
            return np.zeros(window.shape), np.zeros(window.shape, bool)
        cells = self.verdicts.read(own)[rows[:, None] - own.row, columns - own.column]
        return np.nan_to_num(cells["doubt"]), np.isfinite(cells["reason"])


def screen_survey(screen: Screen, run: Run) -> Screening:
    thinned = screen.thinned(run)
    shared = screen, thinned, run.scratch, allowance_for(screen.spill.total, run.executor)
    found = list(run.map("screen", _judge_block, shared, blocks_of(thinned)))
    tiles, left_out, areas = zip(*found, strict=True)
    verdicts = TileGrid([tile for tile in tiles if tile], _BLOCK, _VERDICT)
    return Screening(verdicts, screen.side, [each for own in left_out for each in own], *np.sum(areas, axis=0).tolist())


def blocks_of(thinned: TileGrid) -> list[Window]:
    """Each cut down to the part that has points."""
    blocks: dict[tuple[int, int], Window] = {}
    for window in thinned.windows:
        for part in window.tiles(_BLOCK):
            key = part.row // _BLOCK, part.column // _BLOCK
            blocks[key] = blocks.get(key, part).union(part)
    return [blocks[key] for key in sorted(blocks)]


def filtered(intake: Intake, screen: Screen, run: Run) -> Intake:
    """The screen's files through the ground filter, as if they were unclassified clouds."""
    from demassim.update.intake.classifying import ground_records  # most surveys need none of it

    spill = ground_records(intake.spill, intake.site.cell, run, files=~screen.files)
    return replace(_with_points(intake, spill), unfiltered=intake.spill)


def only_ground(intake: Intake, screen: Screen, screening: Screening, run: Run) -> Intake:
    """Without the points that are not ground, and with those that the ground filter should have kept."""
    source = screen.unfiltered or screen.spill
    judged = [bucket for bucket in source.counts if screening.verdicts.touches(screen.window(bucket))]
    shared = screen, screening.verdicts, run.scratch, allowance_for(source.total, run.executor)
    parts = run.steps("screen", _sort_bucket, shared, judged)
    spill = screen.spill.replacing({bucket: file for bucket, file in zip(judged, parts, strict=True) if file})
    return replace(_with_points(intake, spill), unfiltered=None)


def _with_points(intake: Intake, spill: Spill) -> Intake:
    if spill.total == 0:
        raise InputError(f"{intake.name}: no ground was found in it. To use all of its points, pass --keep-all.")
    dropped = intake.dropped.copy()
    dropped["not_ground"] += intake.spill.total - spill.total
    return replace(intake, spill=spill, dropped=+dropped)


def _thin_buckets(shared: tuple[Screen, Path, Allowance | None], buckets: list[Bucket]) -> list[TileEstimate | None]:
    screen, folder, allowance = shared
    return [stored(_thinned(screen, bucket), "z", screen.window(bucket), folder, allowance) for bucket in buckets]


def _thinned(screen: Screen, bucket: Bucket) -> Records:
    site, picks = screen.site, screen.picked(screen.spill, bucket, False)
    rejected = np.isnan(picks["z"])
    if screen.unfiltered:
        as_bytes(picks)[rejected] = as_bytes(screen.picked(screen.unfiltered, bucket, True))[rejected]
    cells, filled = (
        np.full((picks.size, _SEEN.itemsize // 4), np.nan, np.float32),
        np.flatnonzero(np.isfinite(picks["z"])),
    )
    if filled.size:
        records = as_bytes(picks).take(filled).view(POINT)
        points = screen.corrections.applied(unpack(records, screen.spill, bucket, site))
        rise = points.z - screen.level - site.heights_at(points.x, points.y)
        afloat, changed = np.zeros(filled.size), np.flatnonzero(np.abs(rise) > screen.least)
        afloat[changed] = np.isfinite(water_over(site, points.x[changed], points.y[changed]))
        classed = screen.is_cloud[records["file"]] & ~class_table(UNCLASSIFIED)[records["classification"]]
        x, y = (records[axis] % screen.side - screen.side / 2 for axis in ("column", "row"))
        cells[filled] = np.column_stack(
            [x * site.cell[0], y * site.cell[1], points.z, rise, rejected[filled], afloat, classed]
        )
    return cells.view(_SEEN).reshape(screen.bucket_side, -1)


@bare_kernel
def _pick(
    records: Records, files: BoolArray, scale: float, side: int, lowest: bool, ranks: FloatArray, picks: Records
) -> None:
    for number in range(records.size):
        record = records[number]
        if files[record["file"]] and (record["last_return"] or not lowest):
            column, row = record["column"] * scale, record["row"] * scale
            cell, east, south = int(row) * side + int(column), column - int(column) - 0.5, row - int(row) - 0.5
            # The small terms settle ties, so that the order of the points does not.
            rank = (record["z"] if lowest else east * east + south * south) + 1e-6 * east + 1e-8 * south
            if rank < ranks[cell]:
                ranks[cell], picks[cell] = rank, record


def _judge_block(
    shared: tuple[Screen, TileGrid, Path, Allowance | None], block: Window
) -> tuple[TileEstimate | None, list[LeftOut], tuple[float, float]]:
    """Its verdicts; what they leave out; and the areas that the survey saw, and that are in doubt."""
    screen, thinned, folder, allowance = shared
    window = block.grown(_HALO)
    seen, core = screen.seen_in(thinned, window), block.within(window)
    areas = find_areas(seen, screen.least)
    covered = float(np.isfinite(seen.z[core]).sum()) * screen.size**2
    if areas is None:
        return None, [], (covered, 0)
    chances = np.vstack([np.zeros(len(REASONS)), areas.chances()])
    wrong = np.minimum(chances.sum(axis=1), 1 - chances.sum(axis=1))
    reason = np.where(chances.sum(axis=1) > 0.5, chances.argmax(axis=1) + 1, 0).astype(np.int32)[areas.label]
    rise = np.nan_to_num(areas.rise)
    # A cell beside an object holds a part of it, unless the filter has seen to that.
    dropped = dilate((reason > 0) & ~seen.rejected)
    if screen.blurs:
        dropped |= _skirts(reason > 0, np.abs(rise), screen.least / 3)
    # Shrubs on changed ground are part of its area, but are rough. None stands below the old ground.
    restored = seen.rejected & (areas.label > 0) & (reason == 0) & ~dropped & (areas.is_smooth | (rise < 0))
    doubt = np.sqrt(np.maximum(wrong - _NO_DOUBT, 0) / (1 - 2 * _NO_DOUBT))[areas.label] * np.abs(rise)
    judged = np.where(dropped | restored | (reason > 0) | (doubt > 0), 1, np.nan)
    layers = [each[core] for each in (np.where(reason > 0, reason - 1, np.nan), doubt, dropped, restored, judged)]
    verdicts = np.stack(layers, axis=-1, dtype=np.float32).view(_VERDICT)[..., 0]
    return (
        stored(verdicts, "judged", block, folder, allowance),
        _left_out(screen, block, reason[core], rise[core]),
        (covered, np.count_nonzero(doubt[core] > screen.least) * screen.size**2),
    )


def _skirts(objects: BoolArray, height: FloatArray, scatter: float) -> BoolArray:
    """Photogrammetry blurs a wall into a slope. These are the cells over which that runs out."""
    skirts = np.zeros(objects.shape, bool)
    for _ in range(_SKIRT_CELLS if objects.any() else 0):
        above = ndimage.maximum_filter(np.where(objects | skirts, height, 0), 3)
        skirts |= ~objects & (height > scatter) & (height < above / 2)
    return skirts


def _left_out(screen: Screen, block: Window, reason: IntArray, rise: FloatArray) -> list[LeftOut]:
    if not reason.any():
        return []
    label, area = measure.label(reason, connectivity=1).astype(np.int32), screen.size**2
    cells, volumes, reasons = (np.bincount(label.ravel(), each) for each in (None, rise.ravel(), reason.ravel()))
    corner = screen.site.window.column, screen.site.window.row
    return [
        LeftOut(
            REASONS[round(reasons[number] / cells[number]) - 1],
            shapely.transform(outline, lambda corners: corners * screen.side - corner),
            float(cells[number] * area),
            float(volumes[number] * area),
        )
        for number, outline in outlines_of(block, label)
    ]


def _sort_bucket(shared: tuple[Screen, TileGrid, Path, Allowance | None], bucket: Bucket) -> SpillFile | None:
    """None if its points stay as they are."""
    screen, verdicts, folder, allowance = shared
    own = verdicts.read(screen.window(bucket)).ravel()
    dropped, restored = own["dropped"] > 0, own["restored"] > 0
    if not (dropped.any() or restored.any()):
        return None
    records = screen.spill.read([bucket] * (bucket in screen.spill.counts))
    parts = [as_bytes(records)[~(dropped[screen.cells_of(records)] & screen.files[records["file"]])]]
    if screen.unfiltered and restored.any():
        # In a cloud, only the lowest point of a cell was judged. Plants may stand over it.
        records, lowest = screen.unfiltered.read([bucket]), screen.picked(screen.unfiltered, bucket, True)
        parts.append(as_bytes(records)[restored[screen.cells_of(records)] & screen.is_grid[records["file"]]])
        parts.append(as_bytes(lowest)[restored & ~screen.is_grid[lowest["file"]]])
    records, writer = np.concatenate(parts).view(POINT), SpillWriter(folder, allowance)
    writer.append(records, [bucket], [records.size])
    return writer.finish()
