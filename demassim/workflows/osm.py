"""`demassim osm`: a height for every node of an OpenStreetMap file."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.choices import check_choice
from demassim.core.errors import InputError, SettingsError
from demassim.core.progress import Progress
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.osm.elements import Nodes, places_in
from demassim.io.osm.maps import SUFFIXES, scan_map, write_map
from demassim.io.raster.dem_stack import SeaLevelStack
from demassim.io.reference.crs import WGS84
from demassim.workflows.data_arguments import Input, as_files, taking_data
from demassim.workflows.naming import PathName, as_list, output_name
from demassim.workflows.results import Result
from demassim.workflows.running import running

if TYPE_CHECKING:
    from demassim.roads.corrections import Corrected
    from demassim.roads.settings import DrapeSettings

METHODS = ("auto", "smooth", "bayes")


@dataclass(frozen=True)
class OsmResult(Result):
    """What `add_osm_heights` wrote.

    Attributes
    ----------
    output : Path
        The map with heights.
    nodes : int
        How many nodes it has.
    tagged : int
        How many of them were given a height.
    kept : int
        How many kept their own `ele`.
    without_height : int
        How many lie outside the models or on voids.
    roads : int
        How many ways of roads and railways were corrected.
    structures : int
        How many of those are bridges or tunnels.
    rivers : int
        How many ways of rivers and streams were corrected.
    warnings : tuple of str
        What to check before you rely on the result.
    drawn_backwards : tuple of int
        The ids of the waterways that seem to be drawn against their flow, and were left to rise.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> node = '<osm version="0.6"><node id="1" lon="12.119" lat="56.0686"/></osm>'
    >>> with open("map.osm", "w") as file:
    ...     print(node, file=file)
    >>> result = demassim.add_osm_heights("map.osm", scene.old, "heights.osm", correct=False)
    >>> result.tagged, result.without_height
    (1, 0)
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
        """The lines that the command prints, as a list."""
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
    method: str = "auto",
    replace_ele: bool = False,
    geoid: PathName | None = None,
    accept_ballpark: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> OsmResult:
    """Copy an OpenStreetMap file with a height on every node, as its `ele` tag in metres above sea level.

    Parameters
    ----------
    map : path
        An OpenStreetMap file, as PBF or XML.
    dems : path or data, or a list of them
        The elevation models, in any CRS: files, folders of tiles, globs, or xarray DataArrays in memory. The first that
        has a height at a point gives it, so name the best one first.
    output : path
        The copy to write: .osm.pbf, .osm, .osm.gz or .osm.bz2.
    settings : DrapeSettings, optional
        The options of `method="bayes"`, as one record. By default they follow each kind of way.
    correct : bool, default True
        Smooth roads, run bridges, tunnels, ferries and cable cars straight, and keep rivers from rising. With False,
        every node gets the model's height.
    method : str, default "auto"
        How to correct roads: "smooth" takes the mean over 30 m on each side, and "bayes" does as `drape_network`.
        "auto" takes "bayes" for roads on cells under 10 m, and "smooth" for the others.
    replace_ele : bool, default False
        Also replace the `ele` tags that exist.
    geoid : path, optional
        A grid of the geoid's height above the ellipsoid. A model of ellipsoidal heights needs one.
    accept_ballpark : bool, default False
        Go on when no shift is known between two horizontal datums. Positions may then be metres off, or more.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.
    **options
        With `method="bayes"`, any field of `DrapeSettings` but `fixed`, `decouple` and `kind`. They override
        `settings`.

    Returns
    -------
    OsmResult
        The file, and how many nodes and ways got heights.

    Raises
    ------
    InputError
        If an input cannot be read, no node lies on the models, or ellipsoidal heights come without `geoid`.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option makes no sense, or those of a drape come without `method="bayes"`.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> node = '<osm version="0.6"><node id="1" lon="12.119" lat="56.0686"/></osm>'
    >>> with open("map.osm", "w") as file:
    ...     print(node, file=file)
    >>> demassim.add_osm_heights("map.osm", scene.old, "heights.osm").summary()
    ['Wrote heights.osm: heights for 1 of 1 nodes; 0 kept their own.']
    """
    dems = as_files(dems)
    check_choice("method", method, METHODS)
    if (method == "bayes" and not correct) or (method != "bayes" and (settings or options)):
        raise SettingsError("--method bayes is a correction, and only it takes the drape's options. Leave one out.")
    drape = _drape_settings(settings, options) if correct else None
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
            if drape is not None:
                # Only here, to spare plain tagging the import of SciPy.
                from demassim.roads import corrections, routes

                ways = routes.MapWays(scanned.ways, scanned.nodes.batches("longitudes", "latitudes", "heights"))
                corrected = corrections.correct(
                    run, path, ways, scanned.routes, stack, drape, method=method, replace_ele=replace_ele
                )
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
