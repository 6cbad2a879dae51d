"""Opening the epochs of a series, whatever they are, as rasters in order of date."""

import math
import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import date
from functools import reduce
from itertools import combinations, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from demassim.assimilate.sensors import TRAITS
from demassim.change.epochs import Epoch
from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.io.inputs import expand_paths
from demassim.io.raster.datums import check_datum_of_grid, datum_shift
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.survey.checkpoints import open_checkpoints
from demassim.io.survey.dates import date_of
from demassim.io.survey.surveys import Survey
from demassim.points.site import Site
from demassim.update.intake.opening import open_as_set
from demassim.update.sensors import sensor_of_grid
from demassim.update.settings import UpdateSettings
from demassim.workflows.update.blank import blank_for
from demassim.workflows.update.command import Chain, FirstModel, update_in_chain
from demassim.workflows.update.outputs import layer_of

_IN_A_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:([-_.]?)(0[1-9]|1[0-2])(?:\2([0-3]\d))?)?(?!\d)")
_SPARE = 4  # so many times the ground that two epochs saw is kept, for the result to have the cells of one of them


class Source(NamedTuple):
    """The `files` of one epoch, and how to read them. `name` is for messages, and may be a folder of tiles."""

    name: Path
    files: list[Path]
    settings: UpdateSettings
    day: date | None = None
    sigma: float | Path | None = None


def source_of(name: Path, settings: UpdateSettings, day: date | None, sigma: float | Path | None) -> Source:
    return Source(name, [name] if name.suffix.lower() == ".zarr" else expand_paths([name]), settings, day, sigma)


def open_epochs(sources: list[Source], res: float | None, stack: ExitStack, run: Run) -> tuple[list[Epoch], Site]:
    """The result has the cells of the first grid that is not far finer than another. Points are gridded onto those."""
    opened = _by_date([(source, open_as_set(source.files, None, source.settings)) for source in sources], run)
    grids = {
        number: stack.enter_context(_open_grid(source))
        for number, (source, surveys) in enumerate(opened)
        if all(survey.kind == "grid" for survey in surveys)
        and not (source.settings.depths or source.settings.geoid)
        and (len(source.files) == 1 or source.name.is_dir())
    }
    cells = [math.prod(grid.cell_size()) for grid in grids.values()]
    model = next((grid for grid, cell in zip(grids.values(), cells, strict=True) if cell > max(cells) / 4.5), None)
    epochs = []
    for number, (source, surveys) in enumerate(opened):
        epoch = (
            Epoch(str(source.name), source.day, grids[number], sensor_of_grid(min(grids[number].cell_size())))
            if number in grids
            else _gridded(source, surveys, model, res, run.scratch / str(number), stack, run)
        )
        model = model or epoch.raster
        model.accept_ballpark = source.settings.accept_ballpark
        epochs.append(_placed_on(model, epoch, source, stack, run))
    assert model is not None
    return epochs, Site.of(model, res if grids else None)


def _open_grid(source: Source) -> Raster:
    path = source.files[0] if len(source.files) == 1 else source.name
    return open_raster(path, z_unit=source.settings.z_unit, nodata=source.settings.nodata)


def _gridded(
    source: Source,
    surveys: list[Survey],
    model: Raster | None,
    res: float | None,
    stem: Path,
    stack: ExitStack,
    run: Run,
) -> Epoch:
    blank, settings = stem.with_suffix(".vrt"), source.settings.model_copy(update={"no_report": True, "res": res})
    blank.write_bytes(blank_for(surveys, settings, None, blank, model))
    chain = Chain(alone=FirstModel(None, None, bridges_holes=False))
    result = update_in_chain(blank, source.files, stem.with_suffix(".tif"), settings, True, run.progress, chain)
    run.warnings += result.report["warnings"]
    raster, sigma = (stack.enter_context(open_raster(path)) for path in (result.height, result.sigma))
    raster.path, sensor = source.name, result.report["drift"]["sensor"]
    # Its lines have been tied, so it can now be warped only as a whole.
    return Epoch(str(source.name), source.day, raster, "photo" if TRAITS[sensor].is_flown else "gnss", sigma)


def _placed_on(model: Raster, epoch: Epoch, source: Source, stack: ExitStack, run: Run) -> Epoch:
    datum, doubt = (None, None) if epoch.raster is model else datum_shift(source.name, epoch.raster.crs, model, None)
    run.warnings += check_datum_of_grid(epoch.raster, model) + [f"{source.name}: {doubt}"] * bool(doubt)
    beside = layer_of(source.name, "_sigma")
    sigma = source.sigma if source.sigma is not None else epoch.sigma or (beside if beside.is_file() else None)
    return replace(
        epoch,
        sigma=stack.enter_context(open_raster(sigma)) if isinstance(sigma, Path) else sigma,
        binds=source.sigma is not None,
        datum=datum,
    )


def _by_date(opened: list[tuple[Source, list[Survey]]], run: Run) -> list[tuple[Source, list[Survey]]]:
    """In the given order, and with no date at all, unless each has one."""
    days = [source.day or _day_of(source, surveys) for source, surveys in opened]
    if not all(days):
        if any(days) or len(days) > 2:
            lacking = next(source.name for (source, _), day in zip(opened, days, strict=True) if not day)
            run.warnings.append(f"{lacking}: it has no date, so there are no rates. Give each epoch one with --dates.")
        return [(source._replace(day=None), surveys) for source, surveys in opened]
    dated = [(source._replace(day=day), surveys) for (source, surveys), day in zip(opened, days, strict=True)]
    ordered = sorted(dated, key=lambda each: each[0].day or date.min)
    for (first, _), (second, _) in pairwise(ordered):
        if first.day == second.day:
            raise InputError(
                f"{second.name}: it has the same date as {first.name}, {first.day}. If they are one survey, put them "
                "in a folder and name that. Otherwise give their dates with --dates."
            )
    if [each[0].name for each in ordered] != [each[0].name for each in dated]:
        run.warnings.append(
            f"The epochs were put in order of date, from {ordered[0][0].name} to {ordered[-1][0].name}."
        )
    return ordered


def _day_of(source: Source, surveys: list[Survey]) -> date | None:
    """A whole date in its name, or else the day on which the file says it was measured, or else a year in its name."""
    named = None
    if len(found := _IN_A_NAME.findall(source.name.name)) == 1:
        year, _, month, day = found[0]
        with suppress(ValueError):
            named = date(int(year), int(month or 7), int(day or (15 if month else 1)))
        if named and day:
            return named
    stated = date_of(surveys[0])
    return stated.first if stated and stated.basis != "file_created" else named


def window_of(epochs: list[Epoch], site: Site) -> Window:
    """On the lattice: the ground that at least two epochs may have seen."""
    boxes = []
    for epoch in epochs:
        grid = epoch.raster.grid
        x, y = grid.to_world(*grid.probes(9))
        x, y = site.from_world(*site.model.project(x.ravel(), y.ravel(), epoch.raster.crs))
        cells = (np.array([x, y]).T / site.cell)[np.isfinite(x + y)].round(6)
        low, high = (
            np.clip(each, -(2**30), 2**30)
            for each in (cells.min(axis=0, initial=2**30), cells.max(axis=0, initial=-(2**30)))
        )
        (left, top), (width, height) = (
            np.floor(low).astype(int).tolist(),
            (np.ceil(high) - np.floor(low)).astype(int).tolist(),
        )
        boxes.append(Window(top, left, height, width))
    shared = {(a, b): boxes[a].intersection(boxes[b]) for a, b in combinations(range(len(boxes)), 2)}
    shared = {pair: window for pair, window in shared.items() if not window.is_empty}
    for number, epoch in reversed(list(enumerate(epochs))):
        if not any(number in pair for pair in shared):
            raise InputError(f"{epoch.name}: it overlaps no other epoch. Check its CRS, and that it is of this place.")
    window = reduce(Window.union, shared.values())
    wider = window.union(site.window)
    return wider if math.prod(wider.shape) <= _SPARE * math.prod(window.shape) else window


def read_control(path: Path, site: Site, run: Run) -> FloatArray:
    """Rows of x and y in the site's frame, and z."""
    source = open_checkpoints(path, site.model, crs=None, z_unit=None, columns=None, layer=None)
    source.adopt_model_datum(None)
    points = np.concatenate([np.empty((3, 0)), *([*site.from_world(c.x, c.y), c.z] for c in source.heights())], axis=1)
    run.warnings += source.warnings
    return points
