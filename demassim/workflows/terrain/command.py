"""`demassim terrain`: slope, aspect, curvature, normals, hillshade or contours."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.checks import check_choice, check_positive
from demassim.core.errors import SettingsError
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.version import __version__
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.crs import horizontal_part
from demassim.io.raster.rasters import Raster, all_voids, open_raster
from demassim.io.vector.vectors import DRIVERS
from demassim.surface.attributes import Shape
from demassim.surface.choices import ATTRIBUTES, SMOOTH_METHODS
from demassim.surface.interpolation import HALO, Surface
from demassim.workflows.naming import PathName, geotiff_name, output_name
from demassim.workflows.running import running
from demassim.workflows.terrain.contours import round_interval, write_contours
from demassim.workflows.tiled_output import write_by_tile

_TILE_SIZE = 512
_OTHER_NAMES = {"curvature": "total-curvature", "normal": "normals", "contour": "contours"}
_LAYOUTS: dict[str, dict[str, Any]] = {
    "slope": {"unit": "degree"},
    # The mean of 359° and 1° is not 180°.
    "aspect": {"unit": "degree", "overview_resampling": "nearest"},
    "normals": {"bands": 3, "descriptions": ("east", "north", "up")},
    "hillshade": {"dtype": np.uint8, "nodata": 0},
}


@dataclass(frozen=True)
class TerrainResult:
    """`count` is of the cells that have a value, or of the contour lines."""

    output: Path
    attribute: str
    count: int
    method: str | None
    interval_m: float | None
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        if self.interval_m is not None:
            return [f"Wrote {self.output}: {self.count:,} contours, {self.interval_m:g} m apart."]
        return [f"Wrote {self.output}: the {self.attribute.replace('-', ' ')} of {self.count:,} cells."]


def derive_terrain(
    dem: PathName,
    output: PathName,
    attribute: str,
    *,
    method: str | None = None,
    interval: float | None = None,
    azimuth: float = 315.0,
    altitude: float = 45.0,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> TerrainResult:
    """Angles are in degrees, curvatures in 1/m, and the contours' `interval` in metres."""
    attribute = check_terrain_options(attribute, method, interval, azimuth, altitude)
    target = output_name(output, *DRIVERS) if attribute == "contours" else geotiff_name(output)
    with open_raster(dem) as model:
        check_outputs([target], model.files, overwrite)
        with staged_outputs([target]) as staged, running(workers, staged.scratch, progress) as run:
            if attribute == "contours":
                interval = interval or round_interval(model, model.grid.window)
                count = write_contours(run, model, interval, staged.path(target))
                if target.suffix.lower() == ".geojson" and model.crs and not model.crs.to_authority():
                    model.warn(f"its CRS has no code, so {target} may not carry it. Write a .gpkg file to keep it.")
            else:
                # The C1 spline's second derivatives jump at the cell centres.
                method = method or ("bspline" if attribute.endswith("curvature") else "spline")
                sun = (azimuth, altitude) if attribute == "hillshade" else ()
                layout = {"dtype": np.float32, "nodata": None, "descriptions": [attribute]}
                count = write_by_tile(
                    run,
                    attribute,
                    partial(_attribute_of, model, method, attribute, sun),
                    list(model.grid.window.tiles(_TILE_SIZE)),
                    staged.path(target),
                    model.grid,
                    model.crs and horizontal_part(model.crs),
                    if_empty=None if attribute == "aspect" else all_voids(model.path),
                    tags={"DEMASSIM_VERSION": __version__, "AREA_OR_POINT": model.tags.get("AREA_OR_POINT", "Area")},
                    **layout | _LAYOUTS.get(attribute, {"unit": "1/m"}),
                )
    return TerrainResult(target, attribute, count, method, interval, tuple(model.warnings))


def check_terrain_options(
    attribute: str, method: str | None, interval: float | None, azimuth: float, altitude: float
) -> str:
    """Returns the attribute's usual name."""
    attribute = _OTHER_NAMES.get(attribute, attribute.replace("_", "-"))
    check_choice("attribute", attribute, (*ATTRIBUTES, "contours"))
    check_positive(interval=interval)
    if method is not None:
        check_choice("method", method, SMOOTH_METHODS)
    if (interval if attribute != "contours" else method) is not None:
        raise SettingsError("--interval is for contours, and --method for the other attributes. Leave it out.")
    if not (0 <= altitude <= 90 and abs(azimuth) <= 360):
        raise SettingsError("the sun's --altitude must be from 0 to 90 degrees, and its --azimuth from 0 to 360.")
    return attribute


def _attribute_of(model: Raster, method: str, attribute: str, sun: tuple[float, ...], tile: Window) -> FloatArray:
    window = tile.grown(HALO).intersection(model.grid.window)
    columns, rows = tile.moved(-window.row, -window.column).centres()
    shape = Shape(Surface(model.read(window), method), columns, rows, model.cells_per_metre(tile))
    return getattr(shape, attribute.replace("-", "_"))(*sun)
