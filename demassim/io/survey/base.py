"""What all kinds of survey share: where their points are, and in which units."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.crs import (
    horizontal_transformer,
    horizontal_unit,
    is_on_earth,
    parse_crs,
    usual_z_unit,
    vertical_unit,
)
from demassim.io.raster.rasters import Raster
from demassim.io.survey.points import PointChunk, Selector
from demassim.io.units import METRE, Unit, parse_z_unit
from demassim.io.vertical_datums import DatumShift, datum_shift


@dataclass(frozen=True)
class Declared:
    """What a file says about its coordinates. It may give units without a CRS."""

    crs: CRS | None = None
    xy_unit: Unit | None = None
    z_unit: Unit | None = None
    unreadable: bool = False


class PointFile:
    """A file of points, with its CRS and units settled against a model. It holds nothing open, and can be pickled."""

    def __init__(
        self, path: Path, model: Raster | None, declared: Declared, crs: str | None, z_unit: str | None
    ) -> None:
        self.path = path
        self._model = model
        self._warnings: list[str] = []
        given = parse_crs(crs) if crs is not None else None
        own = given or (declared.crs if is_on_earth(declared.crs) else None)
        self.crs: CRS | None = own or (model.crs if model else None)
        self.crs_declared = own is not None
        self.xy_unit: Unit = horizontal_unit(self.crs) if self.crs else declared.xy_unit or METRE
        if own is None:
            self._warn_of_missing_crs(declared)
        elif model is not None:
            self._check_against(model, own)

        stated = parse_z_unit(z_unit) if z_unit is not None else vertical_unit(given) or declared.z_unit
        self.z_unit_declared = stated is not None
        self.z_unit: Unit = stated or self._assume_z_unit(declared)

    @property
    def warnings(self) -> list[str]:
        """What was assumed so far. Reading may add to it."""
        return list(dict.fromkeys(self._warnings))

    def _warn(self, sentence: str) -> None:
        self._warnings.append(f"{self.path}: {sentence}")

    def _to_model(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        return (x, y) if self._model is None else self._model.project(x, y, self.crs)

    def _warn_of_missing_crs(self, declared: Declared) -> None:
        cause = "its CRS record cannot be understood" if declared.unreadable else "it has no CRS"
        if self._model is None:
            self._warn(f"{cause}. Pass --crs to give it one.")
        elif self.crs is None:
            self._warn(f"{cause}, so it was taken to share the model's coordinates.")
        else:
            self._warn(f"{cause}, so the model's was assumed ({self.crs.name}). If that is wrong, pass --crs.")

    def _check_against(self, model: Raster, crs: CRS) -> None:
        if not is_on_earth(model.crs):
            if not self.xy_unit.agrees_with(horizontal_unit(model.crs)):
                raise InputError(
                    f"{self.path}: the unit of its x and y is the {self.xy_unit.name}, but {model.path} has "
                    "no CRS to convert them to. Give the model its CRS, for instance with rio edit-info."
                )
            self._warn(f"the model has no CRS, so it was taken to share this survey's ({crs.name}).")
        try:
            horizontal_transformer(crs, model.crs)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _assume_z_unit(self, declared: Declared) -> Unit:
        if self._model is not None and not self.crs_declared and declared.xy_unit is None:
            unit, origin = self._model.z_unit, "the model's"
        else:
            xy_unit = self.xy_unit if self.crs_declared else declared.xy_unit or self.xy_unit
            unit, origin = usual_z_unit(xy_unit), "that of x and y"
        if unit != METRE:
            self._warn(
                f"it declares no unit for heights, so {origin} was assumed: the {unit.name}. "
                "If that is wrong, pass --z-unit."
            )
        elif self._model is not None and self._model.z_unit != METRE:
            self._warn(
                "it declares no unit for heights, so metres were assumed, unlike in the model. "
                "If that is wrong, pass --z-unit."
            )
        return unit


class Survey(PointFile, ABC):
    """A file of new heights."""

    kind: Literal["cloud", "grid", "table"]
    count: int
    _datum_shift: DatumShift | None = None

    @abstractmethod
    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        """The points, at most `size` at a time. No chunk is empty.

        `select` is called once for each batch that is read, before any work is spent on its points.
        """

    def adopt_model_datum(self, geoid: Path | None) -> None:
        """Settle how `heights` brings z onto the model's vertical datum."""
        if self._model is not None:
            self._datum_shift, doubt = datum_shift(self.path, self.crs, self._model, geoid)
            if doubt:
                self._warn(doubt)

    @property
    def datum_converted(self) -> bool:
        return self._datum_shift is not None

    def heights(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        """As `chunks`, but on the model's vertical datum. Off the model, z is NaN where that fails."""
        for chunk in self.chunks(size, select):
            if self._datum_shift is None or self._model is None:
                yield chunk
                continue
            z, grid = self._datum_shift.convert(chunk.x, chunk.y, chunk.z), self._model.grid
            lost = np.isnan(z) & np.isfinite(chunk.z)
            column, row = grid.to_cells(chunk.x[lost], chunk.y[lost])
            if ((column >= 0) & (column <= grid.width) & (row >= 0) & (row <= grid.height)).any():
                raise InputError(f"{self.path}: {self._datum_shift.failure}")
            yield replace(chunk, z=z)
