"""The files that an update writes, and whether they can go where they were asked for."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

from demassim.core.errors import SettingsError
from demassim.core.grid import Window
from demassim.io.raster.overlay_vrt import check_tiles_folder
from demassim.io.raster.rasters import Raster
from demassim.points.site import Site
from demassim.update.settings import UpdateSettings
from demassim.workflows.naming import PathName, beside, output_name

_ENORMOUS_CELLS = 250_000_000
_SCRATCH_BYTES = 16  # for each cell


def is_tiled(output: Path) -> bool:
    return output.suffix.lower() == ".vrt"


def layer_of(height: Path, layer: str) -> Path:
    """The raster that goes with a result's heights, such as its `_sigma`."""
    return beside(height, layer + (".vrt" if is_tiled(height) else ".tif"))


def tile_index(vrt: Path) -> Path:
    return beside(vrt, "_tiles.gpkg")


@dataclass(frozen=True)
class UpdateOutputs:
    height: Path
    sigma: Path
    change: Path
    areas: Path
    report_json: Path
    report_html: Path | None

    @staticmethod
    def named(output: PathName, html: bool = True) -> "UpdateOutputs":
        height = output_name(output, ".tif", ".tiff", ".vrt")
        return UpdateOutputs(
            height,
            layer_of(height, "_sigma"),
            layer_of(height, "_change"),
            beside(height, "_change.gpkg"),
            beside(height, "_report.json"),
            beside(height, "_report.html") if html else None,
        )

    def all(self) -> list[Path]:
        """The files, without the tiles of a VRT."""
        files = [path for field in fields(UpdateOutputs) if (path := getattr(self, field.name))]
        return [*files, layer_of(self.height, "_shared")] + [tile_index(self.height)] * is_tiled(self.height)

    def moved(self, to: Callable[[Path], Path]) -> "UpdateOutputs":
        return UpdateOutputs(**{name: path and to(path) for name, path in vars(self).items()})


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
    if settings.extent == "survey":
        if is_tiled(height):
            raise SettingsError(f"{height}: a .vrt holds the whole model. With --extent survey, write a .tif file.")
        return []
    if is_tiled(height):
        if settings.res is not None:
            raise SettingsError(f"{height}: --res would change every tile. Leave it out, or write a .tif file.")
        model.tiles_in(Window(0, 0, 0, 0))  # Tiles that cannot be replaced are refused before any work.
        for vrt in rasters:
            check_tiles_folder(vrt, inputs, overwrite)
        return []
    grid = Site.of(model, settings.res).grid
    grid.window.workable(model.path, f"With -o {height.with_suffix('.vrt')}, only the tiles that change are written.")
    cells = grid.width * grid.height
    if cells < _ENORMOUS_CELLS:
        return []
    return [
        f"{height}: it holds all {cells:,} cells of the model, which takes long and up to "
        f"{_SCRATCH_BYTES * cells / 1e9:,.0f} GB of scratch. With -o {height.with_suffix('.vrt')}, only the tiles that "
        "change are written."
    ]
