"""`demassim osm`: a height for every node of an OpenStreetMap file."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.checks import check_choice
from demassim.core.errors import InputError, SettingsError
from demassim.core.progress import Progress
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.crs import WGS84
from demassim.io.osm.conversion import SUFFIXES
from demassim.io.osm.elements import Nodes, places_in
from demassim.io.osm.maps import scan_map, write_map
from demassim.io.raster.sea_level_stack import SeaLevelStack
from demassim.workflows.data_arguments import Input, as_files, taking_data
from demassim.workflows.naming import PathName, as_list, output_name
from demassim.workflows.results import Result
from demassim.workflows.running import running

if TYPE_CHECKING:
    from demassim.roads.corrections import Corrected
    from demassim.roads.settings import DrapeSettings

METHODS = ("smooth", "bayes")


@dataclass(frozen=True)
class OsmResult(Result):
    """Of the `nodes`, some were `tagged`, some `kept` their own `ele`, and the rest are `without_height`.

    `roads`, `structures` and `rivers` count the ways that were corrected. `drawn_backwards` has the ids of the
    waterways that seem to be drawn against their flow, and were left to rise.
    """

    output: Path
    nodes: int
    tagged: int
    kept: int
    without_height: int
    roads: int
    structures: int
    rivers: int
    warnings: tuple[str, ...]
    drawn_backwards: tuple[int, ...] = ()

    def summary(self) -> list[str]:
        lines = [
            f"Wrote {self.output}: heights for {self.tagged:,} of {self.nodes:,} nodes; {self.kept:,} kept their own."
        ]
        if self.roads or self.rivers:
            lines.append(
                f"Corrected {self.roads:,} roads and railways, {self.structures:,} of them bridges or tunnels, "
                f"and {self.rivers:,} rivers and streams."
            )
        return lines


@taking_data("dems")
def add_osm_heights(
    map: PathName,
    dems: Input | Iterable[Input],
    output: PathName,
    settings: "DrapeSettings | None" = None,
    *,
    correct: bool = True,
    method: str = "smooth",
    replace_ele: bool = False,
    geoid: PathName | None = None,
    accept_ballpark: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> OsmResult:
    """The first DEM that has a height at a node gives it. `settings` and `options` serve `method="bayes"`.

    `geoid` is a grid of the geoid's height above the ellipsoid. A DEM of ellipsoidal heights raises `InputError`
    without it, since `ele` is above sea level.
    """
    dems = as_files(dems)
    check_choice("method", method, METHODS)
    if (method == "bayes" and not correct) or (method != "bayes" and (settings or options)):
        raise SettingsError("--method bayes is a correction, and only it takes the drape's options. Leave one out.")
    drape = _drape_settings(settings, options) if method == "bayes" else None
    path, target = Path(map), output_name(output, *SUFFIXES)
    grid = None if geoid is None else Path(geoid)
    with SeaLevelStack(as_list(dems), WGS84, grid, accept_ballpark=accept_ballpark) as stack:
        check_outputs([target], [path, *stack.files], overwrite)
        with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
            scanned = scan_map(run, path, with_ways=correct)
            if scanned.nodes.count == 0:
                raise InputError(f"{path}: it holds no nodes. Export the map with the nodes of its ways.")
            if scanned.nodes.sample(run, lambda x, y: stack.sample(x, y)[0]) == 0:
                raise InputError(
                    f"{path}: none of its {scanned.nodes.count:,} nodes lies on the DEMs. Name DEMs of its area."
                )
            corrected = None
            if correct:
                # Only here, to spare plain tagging the import of SciPy.
                from demassim.roads import corrections, map_ways

                ways = map_ways.MapWays(scanned.ways, scanned.nodes.batches("longitudes", "latitudes", "heights"))
                corrected = corrections.correct(run, path, ways, scanned.routes, stack, drape)
            tagged, kept, missing = write_map(
                run, scanned, partial(_heights, corrected), replace_ele, staged.path(target)
            )
    if missing:
        run.warnings.append(f"{path}: {missing:,} of its nodes lie outside the DEMs or on voids, and got no height.")
    ways_corrected = (corrected.roads, corrected.structures, corrected.rivers) if corrected else (0, 0, 0)
    warnings, backwards = (*stack.warnings, *run.warnings), corrected.backwards if corrected else ()
    return OsmResult(target, scanned.nodes.count, tagged, kept, missing, *ways_corrected, warnings, backwards)


def _drape_settings(settings: "DrapeSettings | None", options: dict[str, Any]) -> "DrapeSettings":
    from demassim.roads.settings import DrapeSettings
    from demassim.workflows.options import with_options

    settings = with_options(DrapeSettings, settings, options)
    if settings.fixed or settings.decouple or settings.kind:
        raise SettingsError("fixed, decouple and kind name fields, which a map does not have. Leave them out.")
    return settings


def _heights(corrected: "Corrected | None", nodes: Nodes) -> FloatArray:
    if corrected is None or corrected.node_ids.size == 0:
        return nodes.heights
    places = places_in(corrected.node_ids, nodes.ids)
    return np.where(places >= 0, corrected.heights[places], nodes.heights)
