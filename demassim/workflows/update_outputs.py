"""The files that an update writes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from demassim.workflows.naming import PathName, beside, geotiff_name


@dataclass(frozen=True)
class UpdateOutputs:
    height: Path
    sigma: Path
    change: Path
    report_json: Path

    @classmethod
    def named(cls, output: PathName) -> Self:
        height = geotiff_name(output)
        endings = "_sigma.tif", "_change.tif", "_report.json"
        return cls(height, *(beside(height, ending) for ending in endings))

    def all(self) -> list[Path]:
        return [getattr(self, field.name) for field in fields(self)]

    def moved(self, to: Callable[[Path], Path]) -> Self:
        return type(self)(*map(to, self.all()))
