"""Taking the surveys in: which of their points count, and what to say when none does."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from demassim.core.arrays import BoolArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.run import Run, Threads
from demassim.gridding.water import are_terraces, water_over
from demassim.io.clouds.classes import NOISE_CLASSES, UNCLASSIFIED, WATER_SURFACES, ground_classes
from demassim.io.clouds.reading import CloudSurvey
from demassim.io.point_files import GROUND_CLASS
from demassim.io.raster.rasters import Raster
from demassim.io.survey.surveys import Survey, name_of
from demassim.points.samples import Sample
from demassim.points.site import Site
from demassim.points.store import MAX_FILES, POINT, Spill, SpillFile, allowance_for
from demassim.update.intake.flags import flag_warnings, synthetic_classes_to_use, why_only_flagged
from demassim.update.intake.growth import room_to_grow, stray_buckets
from demassim.update.intake.holes import fill_holes
from demassim.update.intake.left_out import SAMPLED_POINTS, classes_on_the_ground
from demassim.update.intake.streaming import Streamed, StreamPlan, choose_bucket_cells, stream_survey
from demassim.update.settings import DEFAULT_MAX_GAP, UpdateSettings

_EMPTIEST_UNION, _SMALL_GRID = 100, 10**7
_USUAL_HALO = 144  # cells around the points that later stages read
_UNION_REACH = 2**24  # cells; only a bound for the arithmetic


@dataclass(frozen=True)
class Intake:
    """The spilled points. Cells of `extent` may be updated; `dropped` counts the other points by reason.

    `water` holds the points on water, from the files that `have_water`. Those of `water_classes` are not in `spill`.
    `classes` are the wanted ones that the files hold. If the ground filter chose the points, `unfiltered` has them all.
    """

    site: Site
    surveys: list[Survey]
    spill: Spill
    extent: Window
    read: int
    dropped: Counter[str]
    several_returns: list[bool]
    water: Spill
    water_classes: tuple[int, ...]
    have_water: BoolArray
    classes: tuple[int, ...] = ()
    classified_here: bool = False
    unfiltered: Spill | None = None

    @property
    def name(self) -> str:
        return name_of(self.surveys)

    @property
    def may_lie_on_tracks(self) -> BoolArray:
        """Grids and lidar cover whole areas."""
        return np.array([survey.kind != "grid" for survey in self.surveys]) & ~np.array(self.several_returns)

    def knowing_its_water(self, sample: Sample) -> "Intake":
        """Level cells alone do not make water."""
        some = sample.points.take(slice(None, None, sample.points.size // 2000 + 1))
        shows_water = not are_terraces(water_over(self.site, some.x, some.y))
        return replace(self, site=replace(self.site, shows_water=shows_water))

    def name_of(self, files: BoolArray) -> str:
        return name_of([survey for survey, chosen in zip(self.surveys, files, strict=True) if chosen])


def take_in(model: Raster, surveys: list[Survey], settings: UpdateSettings, run: Run) -> Intake:
    if len(surveys) > MAX_FILES:
        raise InputError(f"{name_of(surveys)}: an update takes at most {MAX_FILES:,} files. Update in parts.")
    site = Site.of(model, settings.res)
    extent = site.window.grown(_UNION_REACH if settings.extent == "union" else 0)
    # Points just beyond the model still inform its border.
    reach = extent.grown(site.cells_in(2 * (settings.max_gap or DEFAULT_MAX_GAP)) + 2)
    bucket_cells, count = choose_bucket_cells(surveys, site), sum(survey.count for survey in surveys)

    def stream(classes: list[tuple[int, ...]], synthetic: tuple[int, ...] = ()) -> list[Streamed]:
        # Threads can report every chunk; a cluster's workers only whole files.
        local = isinstance(run.executor, Threads)
        plan = StreamPlan(
            site,
            surveys,
            classes,
            extent,
            reach,
            bucket_cells,
            run.scratch,
            run.progress if local else Progress(),
            own_noise=not isinstance(settings.noise, float),
            sample_step=count // SAMPLED_POINTS + 1,
            has_a_spare_worker=local and len(surveys) < run.executor.workers,
            synthetic_classes=synthetic,
            fills_holes=_by_default(settings) and classes is wanted,
            allowance=allowance_for(count, run.executor),
            spare_allowance=allowance_for(count, run.executor),
        )
        with run.stage("read", count):
            files: list[Streamed] = []
            for file in run.executor.map(stream_survey, plan, range(len(surveys))):
                surveys[len(files)].days_seen = file.days  # a cluster's worker read only a copy
                files.append(file)
                run.progress.advance(0 if local else file.read)
        return files

    wanted = [_wanted_classes(survey, settings) for survey in surveys]
    with_raw = [(*UNCLASSIFIED, *own) for own in wanted]
    # A guess, which spares a raw cloud a second reading.
    seems_raw = _by_default(settings) and isinstance(surveys[0], CloudSurvey) and surveys[0].starts_unclassified()
    files = stream(with_raw if seems_raw else wanted)
    synthetic = synthetic_classes_to_use(
        files, wanted, named=settings.classes is not None, classifies=_by_default(settings)
    )
    if synthetic:
        flagged = sum(file.synthetic[code] for file in files for code in synthetic)
        run.warnings.append(
            f"{name_of(surveys)}: {flagged:,} points that are flagged synthetic were taken as measured, since their "
            "classes have no others. That is right for a cloud from images, but not for points that fill gaps."
        )
        files = stream(with_raw if seems_raw else wanted, synthetic)
    unclassified = _needs_classifying(files, settings)
    if unclassified != seems_raw:
        files = stream(with_raw if unclassified else wanted, synthetic)
    spilled = [file.spilled for file in files if file.spilled]
    spilled += _ground_in_holes(Spill(spilled, POINT, bucket_cells), surveys, files, site, extent, run)
    _check_overlap(model, surveys, files, settings, run)
    run.warnings += [warning for each in zip(surveys, files, wanted, strict=True) for warning in flag_warnings(*each)]
    spill = Spill(spilled, POINT, bucket_cells)
    dropped = sum((file.dropped for file in files), Counter[str]())
    if settings.extent == "union":
        dropped += Counter(stray=spill.discard(stray_buckets(spill, site)))
        _check_union(spill, site, surveys)
        extent = room_to_grow(extent, spill, site, surveys)
    site = Site.of(model, settings.res, near=_middle(spill, site))
    if isinstance(run.executor, Threads):
        site = site.holding(reduce(Window.union, map(spill.window, spill.counts)).grown(_USUAL_HALO))
    unfiltered = spill if unclassified else None
    if unclassified:
        spill, dropped["not_ground"] = _classified(spill, site, surveys, run)
    else:
        run.warnings += _partly_classified(surveys, files, settings)
    run.warnings += _left_out(surveys, files, wanted, spill, site)
    several_returns, read = [file.several_returns for file in files], sum(file.read for file in files)
    water = Spill([file.water for file in files if file.water], POINT, bucket_cells)
    water_classes = tuple(code for code in WATER_SURFACES if code not in wanted[0])
    have_water = np.array([file.has_water for file in files])
    classes = tuple(
        sorted({code for file, own in zip(files, wanted, strict=True) for code in own if code in file.classes})
    )
    return Intake(
        site,
        surveys,
        spill,
        extent,
        read,
        dropped,
        several_returns,
        water,
        water_classes,
        have_water,
        classes,
        unclassified,
        unfiltered,
    )


def _wanted_classes(survey: Survey, settings: UpdateSettings) -> tuple[int, ...]:
    if settings.classes is not None:
        return settings.classes
    if settings.surface == "dsm":
        return tuple(code for code in range(256) if code not in NOISE_CLASSES)
    return ground_classes(survey)


def _by_default(settings: UpdateSettings) -> bool:
    return settings.classes is None and settings.surface == "dtm"


def _ground_in_holes(
    ground: Spill, surveys: list[Survey], files: list[Streamed], site: Site, extent: Window, run: Run
) -> list[SpillFile]:
    """The points that fill holes in the ground classes. Each file's counts are brought up to date."""
    spare = Spill([file.spare for file in files if file.spare], POINT, ground.bucket_cells)
    tiles = fill_holes(ground, spare, site, extent, run)
    spare.delete()
    for tile in tiles:
        for number in np.flatnonzero(tile.files):
            taken, inside = int(tile.files[number]), int(tile.inside[number])
            files[number].inside += inside
            files[number].dropped.update(other_class=-taken, outside=taken - inside)
    if count := sum(int(tile.inside.sum()) for tile in tiles):
        area = sum(tile.area for tile in tiles) * count / sum(int(tile.files.sum()) for tile in tiles)
        run.notes.append(
            f"{name_of(surveys)}: {count:,} points of other classes were taken as ground, since they carry it on "
            f"smoothly across about {area:,.0f} m² of holes in the ground class, as on top of a pile. "
            "To leave them out, name the ground's classes with --classes."
        )
    return [tile.points for tile in tiles]


def _partly_classified(surveys: list[Survey], files: list[Streamed], settings: UpdateSettings) -> list[str]:
    """Such a file is not classified here, since in a classified delivery it may rightly have no ground."""
    return [
        f"{survey.path}: unlike the other files it has no class 2, and most of its points are unclassified and were "
        "left out. If they hold ground, classify it with `demassim ground`."
        for survey, file in zip(surveys, files, strict=True)
        if _by_default(settings) and (file.inside or file.has_water) and GROUND_CLASS not in file.classes
        if 2 * min(sum(file.classes[code] for code in UNCLASSIFIED), file.dropped["other_class"]) > file.read
    ]


def _left_out(
    surveys: list[Survey], files: list[Streamed], wanted: list[tuple[int, ...]], ground: Spill, site: Site
) -> list[str]:
    others = Spill([file.others for file in files if file.others], POINT, ground.bucket_cells)
    counts = sum((file.unused for file in files), Counter[int]())
    found = classes_on_the_ground(others, counts, ground, site)
    others.delete()
    if not found:
        return []
    used = {code for file, own in zip(files, wanted, strict=True) for code in own if code in file.classes}
    return [
        f"{name_of(surveys)}: {sum(counts[code] for code in found):,} points of class "
        f"{' and '.join(map(str, found))} seem to lie on the ground, but were left out. "
        f"If they are ground, pass --classes {','.join(map(str, sorted(used.union(found))))}."
    ]


def _needs_classifying(files: list[Streamed], settings: UpdateSettings) -> bool:
    present = {code for file in files for code in file.classes}
    return _by_default(settings) and GROUND_CLASS not in present and not present.isdisjoint(UNCLASSIFIED)


def _classified(spill: Spill, site: Site, surveys: list[Survey], run: Run) -> tuple[Spill, int]:
    from demassim.update.intake.classifying import keep_ground  # most surveys need none of it

    ground, others = keep_ground(spill, site, name_of(surveys), run)
    if ground.total == 0:
        raise InputError(f"{name_of(surveys)}: no ground was found in it. Choose its points with --classes.")
    run.warnings.append(
        f"{name_of(surveys)}: it has no ground points (class 2), so it was classified here: {ground.total:,} of "
        f"{ground.total + others:,} points are ground. If all of them are, pass --classes 0,1."
    )
    return ground, others


def _check_overlap(
    model: Raster, surveys: list[Survey], files: list[Streamed], settings: UpdateSettings, run: Run
) -> None:
    problems = [
        ((file.example is not None, file.read), _why_unused(model, survey, file, settings))
        for survey, file in zip(surveys, files, strict=True)
        if file.inside == 0
    ]
    if len(problems) == len(files):
        cause, fix = max(problems, key=lambda problem: problem[0])[1]
        others = " No other file has usable points either." if len(files) > 1 else ""
        raise InputError(f"{cause}.{others} {fix}")
    run.warnings += [warning for file in files for warning in file.warnings]
    for (_, (cause, fix)), file in zip(problems, (file for file in files if file.inside == 0), strict=True):
        if not file.has_water:
            run.warnings.append(f"{cause}, so it was skipped." + f" {fix}" * bool(file.synthetic or file.withheld))
    if afloat := [survey for survey, file in zip(surveys, files, strict=True) if file.has_water and not file.inside]:
        run.warnings.append(f"{name_of(afloat)}: it shows only water, and no ground, so the old heights stay under it.")


def _why_unused(model: Raster, survey: Survey, file: Streamed, settings: UpdateSettings) -> tuple[str, str]:
    """The cause and the fix."""
    if file.example is not None or (survey.kind == "grid" and survey.count == 0):
        crs = "no CRS" if survey.crs is None else survey.crs.name
        cause = f"{survey.path}: it does not overlap {model.path}"
        if file.example is not None:
            x, y = model.grid.transform @ (model.grid.width / 2, model.grid.height / 2)
            cause += f": read as {crs} it lies near ({file.example[0]:.7g}, {file.example[1]:.7g})"
            cause += f", and the model near ({x:.7g}, {y:.7g})"
        return cause, "If its CRS is wrong, pass the right one with --crs, and --z-unit for its heights."
    if survey.kind == "grid":
        return (
            f"{survey.path}: it has no heights where it overlaps {model.path}",
            "Check that it is the right file.",
        )
    if file.read == 0:
        return f"{survey.path}: it holds no points", "Check that it is the right file."
    if flagged := why_only_flagged(survey, file, _wanted_classes(survey, settings)):
        return flagged
    wanted = "ground points (class 2)" if _by_default(settings) else "points of the classes wanted"
    held = f"classes {', '.join(map(str, sorted(file.classes)))}"
    return f"{survey.path}: it has no {wanted}, only {held}", "Choose the classes to use with --classes."


def _check_union(spill: Spill, site: Site, surveys: list[Survey]) -> None:
    """A survey in the wrong CRS lies far off, and would make a vast, empty grid."""
    union = reduce(Window.union, map(spill.window, spill.counts), site.window)
    filled = len(spill.counts) * spill.bucket_cells**2 + site.grid.height * site.grid.width
    if not spill.counts or union.height * union.width > max(_EMPTIEST_UNION * filled, _SMALL_GRID):
        raise InputError(
            f"{name_of(surveys)}: it lies too far from {site.model.path} to share a grid with it. "
            "If its CRS is wrong, pass the right one with --crs."
        )


def _middle(spill: Spill, site: Site) -> tuple[float, float]:
    row, column = (np.median(list(spill.counts), axis=0) + 0.5) * spill.bucket_cells
    return site.lattice.transform @ (column, row)
