"""The files that an update writes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

from demassim.workflows.naming import PathName, beside, output_name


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
