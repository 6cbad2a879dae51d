"""`compile`: fill the cache of kernels ahead of time, by running each command on a tiny scene."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import laspy
import numpy as np
import rasterio
from numba.extending import is_jitted

from demassim.core.choices import check_positive
from demassim.core.compiled import UNSAVED
from demassim.core.errors import OutputError
from demassim.core.progress import Progress
from demassim.simulate.scenario import Scenario
from demassim.workflows.assess import assess_model
from demassim.workflows.change.command import measure_change
from demassim.workflows.compress import compress_model
from demassim.workflows.decompress import decompress_model
from demassim.workflows.drape.command import drape_network
from demassim.workflows.ground import classify_ground
from demassim.workflows.mesh import mesh_model
from demassim.workflows.osm import add_osm_heights
from demassim.workflows.profile import profile_model
from demassim.workflows.resample import resample_model
from demassim.workflows.synth import synth
from demassim.workflows.terrain import derive_terrain
from demassim.workflows.update.command import update_model
from demassim.workflows.volume.command import measure_volume

_SCENE = {
    "grid": {"columns": 120, "rows": 100, "cell": 1},
    "terrain": {"relief": 10, "hill_size": 60},
    "lakes": [{"centre": [90, 30], "radius": 10}],
    "changes": [{"kind": "heap", "centre": [40, 80], "radius": 14, "height": 4}],
    "blunders": {"share": 0.002},
    # A sparse strip and a dense one, since they find their neighbours in different ways.
    "strips": [
        {"start": [0, north], "end": [120, north], "width": 40, "density": density, "offset": 0.1}
        for north, density in ((30, 1), (60, 6))
    ],
    "zones": [{"name": "heap", "centre": [40, 60], "radius": 15}],
    "ways": [{"name": "road", "start": [10, 50], "end": [110, 50]}],
}


@dataclass(frozen=True)
class CompileResult:
    """What `compile_kernels` did.

    Attributes
    ----------
    kernels : int
        How many compiled routines are ready.
    folder : Path
        The folder that they are cached under.
    seconds : float
        How long it took.

    Examples
    --------
    >>> import demassim
    >>> print(demassim.compile_kernels().folder)  # doctest: +SKIP
    """

    kernels: int
    folder: Path
    seconds: float

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [f"{self.kernels} kernels are ready under {self.folder}, after {self.seconds:.0f} s."]


def compile_kernels(*, workers: int | None = None, progress: Progress | None = None) -> CompileResult:
    """Compile demassim's numerical routines for this processor, by running each command on a tiny scene.

    This is optional: each is otherwise compiled when it is first needed. Those in the cache already are kept. An
    unusual input or option may still need one more.

    Parameters
    ----------
    workers : int, optional
        How many threads the commands use. By default one for each core. Numba itself compiles on one.
    progress : Progress, optional
        Is told of each command. By default nothing is shown.

    Returns
    -------
    CompileResult
        The number of kernels, and their folder.

    Raises
    ------
    OutputError
        If no cache can be written. Set `NUMBA_CACHE_DIR` to a folder that can.
    SettingsError
        If `workers` is not positive.

    Examples
    --------
    >>> import demassim
    >>> result = demassim.compile_kernels()  # doctest: +SKIP
    """
    check_positive(workers=workers)
    started, progress = time.perf_counter(), progress or Progress()
    UNSAVED.clear()
    with TemporaryDirectory(prefix="demassim-") as scratch:
        commands = _commands(Path(scratch), workers)
        progress.start("compiling", len(commands))
        for command in commands:
            _cache_folder()  # fails before the wait, and not after it
            command()
            progress.advance()
    ready = sum(bool(kernel.signatures) for kernel in _kernels())
    return CompileResult(ready, _cache_folder(), time.perf_counter() - started)


def _commands(folder: Path, workers: int | None) -> list[Callable[[], object]]:
    old, lidar, new, roads = (folder / name for name in ("old.tif", "lidar.laz", "new.tif", "roads.gpkg"))
    return [
        partial(_make_scene, folder),
        partial(update_model, old, lidar, new, workers=workers),
        partial(update_model, old, folder / "grid.tif", folder / "from_grid.tif", workers=workers),
        partial(classify_ground, lidar, folder / "ground.laz", workers=workers),
        partial(resample_model, new, folder / "fine.tif", res=0.7, workers=workers),
        partial(derive_terrain, new, folder / "slope.tif", "slope", workers=workers),
        partial(derive_terrain, new, folder / "hillshade.tif", "hillshade", workers=workers),
        partial(mesh_model, new, folder / "mesh.xml", tolerance=0.2, workers=workers),
        partial(profile_model, new, roads, folder / "profile.csv"),
        partial(assess_model, new, folder / "truth.tif", workers=workers),
        partial(measure_volume, lidar, zones=folder / "zones.gpkg", workers=workers),
        partial(measure_volume, new, old, workers=workers),
        partial(measure_change, new, folder / "truth.tif", folder / "change.tif", dates="2020,2021", workers=workers),
        partial(drape_network, roads, new, folder / "draped.gpkg"),
        partial(add_osm_heights, folder / "roads.osm", new, folder / "heights.osm.pbf", workers=workers),
        partial(compress_model, new, folder / "new.dmz", precision=0.01, workers=workers),
        partial(decompress_model, folder / "new.dmz", folder / "back.tif", workers=workers),
    ]


def _make_scene(folder: Path) -> None:
    """With two flaws of real deliveries: ground outside class 2, and a grid whose rim was blended with zeros."""
    scenario = Scenario.model_validate(_SCENE)
    synth(scenario, folder)
    cloud, (west, south) = laspy.read(folder / "lidar.laz"), scenario.grid.origin
    cloud.classification[np.hypot(cloud.x - (west + 40), cloud.y - (south + 68)) < 7] = 1  # on the heap's side
    cloud.write(folder / "lidar.laz")
    with rasterio.open(folder / "truth.tif") as truth:
        heights, layout = truth.read(1), truth.meta
    heights[0] /= 2
    with rasterio.open(folder / "grid.tif", "w", **layout) as grid:
        grid.write(heights, 1)


def _kernels() -> set[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("demassim.")]
    return {value for module in modules for value in vars(module).values() if is_jitted(value)}


def _cache_folder() -> Path:
    folders = [kernel.stats.cache_path for kernel in _kernels()]
    if not all(folders):
        raise OutputError(
            "the kernels cannot be kept: neither demassim's folder nor your cache folder can be written. "
            "Set NUMBA_CACHE_DIR to a folder that can."
        )
    folder = Path(os.path.commonpath(folders))
    if UNSAVED:
        raise OutputError(
            f"{folder}: the kernels cannot be written ({UNSAVED[0].strerror}). Set NUMBA_CACHE_DIR to another folder."
        )
    return folder
