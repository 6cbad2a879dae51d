"""The files that an update writes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

from demassim.workflows.naming import PathName, beside, geotiff_name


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
        height = geotiff_name(output)
        return UpdateOutputs(
            height,
            beside(height, "_sigma.tif"),
            beside(height, "_change.tif"),
            beside(height, "_change.gpkg"),
            beside(height, "_report.json"),
            beside(height, "_report.html") if html else None,
        )

    def all(self) -> list[Path]:
        return [path for field in fields(UpdateOutputs) if (path := getattr(self, field.name))]

    def moved(self, to: Callable[[Path], Path]) -> "UpdateOutputs":
        return UpdateOutputs(**{name: path and to(path) for name, path in vars(self).items()})
