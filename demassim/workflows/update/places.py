"""Whether an update's outputs can go where they were asked for, found out before any work is done."""

from pathlib import Path

from demassim.core.errors import SettingsError
from demassim.core.grid import Window
from demassim.io.files.outputs import check_outputs
from demassim.io.raster.overlay_vrt import check_tiles_folder
from demassim.io.raster.rasters import Raster
from demassim.points.site import Site
from demassim.update.settings import UpdateSettings
from demassim.workflows.update.outputs import UpdateOutputs, is_tiled

_ENORMOUS_CELLS = 250_000_000
_SCRATCH_BYTES = 16  # for each cell


def check_places(
    outputs: UpdateOutputs,
    rasters: list[Path],
    inputs: list[Path],
    model: Raster,
    settings: UpdateSettings,
    overwrite: bool,
) -> list[str]:
    """Returns warnings."""
    height = outputs.height
    check_outputs(outputs.all(), inputs, overwrite)
    if is_tiled(height):
        if settings.res is not None:
            raise SettingsError(f"{height}: --res would change every tile. Leave it out, or write a .tif file.")
        model.tiles_in(Window(0, 0, 0, 0))  # Tiles that cannot be replaced are refused before any work.
        for vrt in rasters:
            check_tiles_folder(vrt, inputs, overwrite)
        return []
    grid = Site.of(model, settings.res).grid
    cells = grid.width * grid.height
    if cells < _ENORMOUS_CELLS:
        return []
    return [
        f"{height}: it holds all {cells:,} cells of the model, which takes long and up to "
        f"{_SCRATCH_BYTES * cells / 1e9:,.0f} GB of scratch. With -o {height.with_suffix('.vrt')}, only the tiles that "
        "change are written."
    ]
