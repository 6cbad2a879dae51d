"""What all files of points share: their chunks, and where their points are, in which units."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.notices import Notice, about
from demassim.io.raster.datums import DatumShift, check_horizontal_datum, datum_shift
from demassim.io.raster.rasters import Raster, is_blank
from demassim.io.reference.crs import (
    horizontal_part,
    horizontal_transformer,
    horizontal_unit,
    is_on_earth,
    measures_depth,
    parse_crs,
    usual_z_unit,
    vertical_unit,
)
from demassim.io.reference.frames import Frame
from demassim.io.reference.units import METRE, Unit, parse_z_unit
from demassim.io.reference.vertical_systems import with_heights
from demassim.io.tables.headings import matches

GROUND_CLASS = 2

Selector = Callable[[NDArray[np.uint8], BoolArray, BoolArray], BoolArray]
"""From (classification, withheld, synthetic) to the mask of the points to keep."""
_DATED_POINTS, _DAY = 4096, 86_400


@dataclass(frozen=True)
class PointChunk:
    """Some points of a survey, in the file's order.

    `x` and `y` are in the CRS of the survey's frame, and NaN where they could not be transformed. `z` and `noise` are
    metres. `time` is NaN where the file has none, and so is `noise` where it is missing or negative.
    `several_returns` says that some pulse gave more than one, as only lidar does. `single_return` marks the points
    that are their pulse's only one, and is None where the file does not count returns.
    """

    x: FloatArray
    y: FloatArray
    z: FloatArray
    classification: NDArray[np.uint8]
    withheld: BoolArray
    synthetic: BoolArray
    last_return: BoolArray
    source: NDArray[np.uint16]
    time: FloatArray
    noise: FloatArray | None = None
    several_returns: bool = False
    single_return: BoolArray | None = None

    @classmethod
    def of_ground(cls, x: FloatArray, y: FloatArray, z: FloatArray, noise: FloatArray | None = None) -> "PointChunk":
        """Ground points of which nothing more is known."""
        unflagged, classes = np.zeros(z.size, bool), np.full(z.size, GROUND_CLASS, np.uint8)
        return cls(
            x,
            y,
            z,
            classes,
            unflagged,
            unflagged,
            ~unflagged,
            np.zeros(z.size, np.uint16),
            np.full(z.size, np.nan),
            noise,
        )

    def __len__(self) -> int:
        return len(self.x)


def noise_in_metres(values: FloatArray, unit_metres: float) -> FloatArray:
    """Standard deviations as a chunk holds them."""
    usable = (values >= 0) & (values < np.finfo(np.float32).max)
    return np.where(usable, values * unit_metres, np.nan).astype(np.float32)


@dataclass(frozen=True)
class Declared:
    """What a file says about its coordinates. It may give units without a CRS.

    `depths` says whether its values are positive down, where it tells that apart from its CRS.
    """

    crs: CRS | None = None
    xy_unit: Unit | None = None
    z_unit: Unit | None = None
    unreadable: bool = False
    depths: bool | None = None
    vertical: CRS | None = None  # which a file may give with no CRS for x and y


class PointFile:
    """A file of points, with its CRS and units settled in a frame, or by itself.

    It holds nothing open, and can be pickled.
    """

    def __init__(
        self, path: Path, model: Frame | None, declared: Declared, crs: str | None, z_unit: str | None
    ) -> None:
        self.path = path
        self._model = model
        self._warnings: list[str] = []
        given = parse_crs(crs) if crs is not None else None
        own = given or (declared.crs if is_on_earth(declared.crs) else None)
        self.crs: CRS | None = own or (model.crs if model else None)
        self.crs_declared = own is not None
        self.may_declare_datum = own is not None or declared.vertical is not None
        self.xy_unit: Unit = horizontal_unit(self.crs) if self.crs else declared.xy_unit or METRE
        if own is None:
            self._warn_of_missing_crs(declared)
            if declared.vertical is not None and self.crs is not None and is_on_earth(self.crs):
                self.crs = with_heights(horizontal_part(self.crs), declared.vertical, METRE)
        elif model is not None:
            self._check_against(model, own)

        stated = parse_z_unit(z_unit) if z_unit is not None else vertical_unit(given) or declared.z_unit
        self.z_unit_declared = stated is not None
        self.z_unit: Unit = stated or self._assume_z_unit(declared)

        self.declares_depths: bool = measures_depth(own) if declared.depths is None else declared.depths
        self.gives_depths: bool = self.declares_depths
        self.water_level: float | None = None
        self._depth_crs_overruled = declared.depths is None and measures_depth(declared.crs)

    @property
    def warnings(self) -> list[str]:
        """What was assumed so far. Reading may add to it."""
        overruled = f"{self.path}: its own CRS measures depths, but it was read as heights. If wrongly, pass --depths."
        return list(dict.fromkeys(self._warnings + [overruled] * (self._depth_crs_overruled and not self.gives_depths)))

    def _warn(self, sentence: str) -> None:
        self._warnings.append(about(self.path, sentence))

    def _to_model(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self._model is not None:
            x, y = self._model.project(x, y, self.crs)
            self._warnings += check_horizontal_datum(self.path, self.crs, self._model, x, y)
        return x, y

    def _warn_of_missing_crs(self, declared: Declared) -> None:
        cause = "its CRS record cannot be understood" if declared.unreadable else "it has no CRS"
        if self._model is None or (self.crs is None and isinstance(self._model, Raster) and is_blank(self._model)):
            self._warn(Notice("no-crs", "{cause}. {Pass --crs} to give it one.", cause=cause))
        elif self.crs is None:
            self._warn(f"{cause}, so it was taken to share the model's coordinates.")
        else:
            self._warn(
                Notice(
                    "assumed-crs",
                    "{cause}, so the model's was assumed ({crs}). If that is wrong, {pass --crs}.",
                    cause=cause,
                    crs=self.crs.name,
                )
            )

    def _check_against(self, model: Frame, crs: CRS) -> None:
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
                Notice(
                    "assumed-unit",
                    "it declares no unit for heights, so {origin} was assumed: the {unit}. If that is wrong, "
                    "{pass --z-unit}.",
                    origin=origin,
                    unit=unit.name,
                )
            )
        elif self._model is not None and self._model.z_unit != METRE:
            self._warn(
                Notice(
                    "assumed-unit",
                    "it declares no unit for heights, so metres were assumed, unlike in the model. If that is wrong, "
                    "{pass --z-unit}.",
                )
            )
        return unit


class Survey(PointFile, ABC):
    """A file of new heights. Its points come in its own CRS, until it is `placed_in` a frame."""

    kind: Literal["cloud", "grid", "table"]
    count: int
    nodata: float | None = None
    days_seen: set[float] | None = None
    """What `days` gives, once it is known. Reading the file to its end settles it."""
    open_in: Callable[[Frame], "Survey"]
    """Opens the same file with the same options in a frame. Whoever opens a survey sets it."""
    excluded_codes: tuple[str, ...] = ()
    """Patterns of the field codes whose points `chunks` leaves out."""
    called_depth = False
    """Whether the heading of its values calls them depths, whichever way they are read."""
    excluded = 0
    """How many points those were, in the last reading."""
    _datum_shift: DatumShift | None = None

    def placed_in(self, frame: Frame, geoid: Path | None = None) -> "Survey":
        """The same survey in a frame's CRS, with `heights` on its vertical datum. This one stays as it is.

        The header is read again, since what the file leaves unsaid is now taken from the frame.
        """
        placed = self.open_in(frame)
        placed.adopt_model_datum(geoid)
        return placed

    @abstractmethod
    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        """The points, at most `size` at a time. No chunk is empty.

        `select` is called once for each batch that is read, before any work is spent on its points.
        """

    def codes(self) -> Iterator[str] | None:
        """The field code of each point in the file, if it has them."""
        return None

    def excludes(self, code: str) -> bool:
        return _matches_any(code, self.excluded_codes)

    def _by_code(self) -> Callable[[int], BoolArray | slice]:
        """For one reading: says which of the next so many points stay, and counts the rest."""
        self.excluded, codes = 0, self.codes() if self.excluded_codes else None

        def staying(count: int) -> BoolArray | slice:
            if codes is None:
                return slice(None)
            gone = np.fromiter(map(self.excludes, codes), bool, count)
            self.excluded += int(gone.sum())
            return ~gone

        return staying

    def _as_ground(
        self, x: FloatArray, y: FloatArray, z: FloatArray, select: Selector | None, noise: FloatArray | None = None
    ) -> Iterator[PointChunk]:
        """The chunk, if any, of stored points that have no classes."""
        unflagged, classes = np.zeros(z.size, bool), np.full(z.size, GROUND_CLASS, np.uint8)
        kept = select(classes, unflagged, unflagged) if select and z.size else ~unflagged
        if kept.any():
            heights = self._as_heights(z[kept] * self.z_unit.metres)
            yield PointChunk.of_ground(
                *self._to_model(x[kept], y[kept]), heights, None if noise is None else noise[kept]
            )

    def days(self) -> set[float]:
        """The whole days, from the zero of its own clock, on which a sample of its points' times fall."""
        if self.days_seen is None:
            for _ in self.chunks():
                pass
        return self.days_seen or set()

    def take_as_void(self, nodata: float | None) -> None:
        """Leave out the heights that are stored as `nodata`. A cloud has no such value."""
        self.nodata = nodata

    def read_as_depths(self, water_level: float | None) -> None:
        """Take the values as positive down, from `water_level` (metres in the model's datum) or their own datum."""
        self.gives_depths, self.water_level = True, water_level

    def read_from_level(self, water_level: float) -> None:
        """Take the values as positive up from `water_level`, as depths that are stored as negative numbers are."""
        self.water_level = water_level
        self._warn(
            f"its values are negative, so each height was taken as {water_level:g} m plus the value. "
            "If they are heights already, leave out --water-level."
        )

    @property
    def depth_notes(self) -> list[str]:
        """A sentence on how its depths became heights, if it gives any."""
        if not self.gives_depths:
            return []
        why = ", as it declares" if self.declares_depths else ""
        return [
            f"{self.path}: it was read as depths{why}, so each height is {self.water_level or 0:g} m minus the depth."
        ]

    def _as_heights(self, metres: FloatArray) -> FloatArray:
        if self.gives_depths:
            return (self.water_level or 0.0) - metres
        return metres if self.water_level is None else self.water_level + metres

    def adopt_model_datum(self, geoid: Path | None) -> None:
        """Settle how `heights` brings z onto the model's vertical datum."""
        if self.water_level is not None:
            if geoid is not None:
                self._warn("--geoid was not applied to it, since --water-level is in the model's datum already.")
        elif self._model is not None:
            self._datum_shift, doubt = datum_shift(self.path, self.crs, self._model, geoid)
            if doubt:
                self._warn(doubt)

    @property
    def datum_converted(self) -> bool:
        return self._datum_shift is not None

    def heights(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        """As `chunks`, but on the model's vertical datum. Off the model, z is NaN where that fails."""
        in_doubt = self._model if isinstance(self._model, Raster) and self._model.may_hold_depths else None
        for chunk in self.chunks(size, select):
            if in_doubt is not None and _holds_heights(in_doubt, chunk):
                in_doubt = None
            if self._datum_shift is None or self._model is None:
                yield chunk
                continue
            z = self._datum_shift.convert(chunk.x, chunk.y, chunk.z)
            lost = np.isnan(z) & np.isfinite(chunk.z)
            if self._model.covers(chunk.x[lost], chunk.y[lost]).any():
                raise InputError(f"{self.path}: {self._datum_shift.failure}")
            yield replace(chunk, z=z)


@lru_cache(maxsize=4096)
def _matches_any(code: str, patterns: tuple[str, ...]) -> bool:
    return any(matches(code, pattern) for pattern in patterns)


def days_of(seconds: FloatArray, zero: float = 0.0) -> set[float]:
    """The days of a sample of times, on a clock that is `zero` seconds ahead of theirs."""
    sample = seconds[:: max(seconds.size // _DATED_POINTS, 1)]
    return set(np.unique((sample[np.isfinite(sample)] + zero) // _DAY).tolist())


def _holds_heights(model: Raster, chunk: PointChunk) -> bool:
    """Whether a model with a depth CRS is negative under these points, as a bed's heights are. Depths are refused."""
    values = model.sample(chunk.x, chunk.y)
    values = values[np.isfinite(values)]
    if values.size and np.median(values) > 0:
        raise InputError(
            f"{model.path}: its CRS measures depths and its values are positive, but a model must hold heights.\n"
            "Negate it, as with gdal_translate -scale 0 1 0 -1 -ot Float32 -a_srs CRS, where CRS is one of heights. "
            "If it holds heights already, only correct its CRS, as with rio edit-info --crs."
        )
    return bool(values.size)


def without_heights(path: str | os.PathLike[str], noun: str, count: int, outside: int, on_voids: int) -> list[str]:
    """The warning about points that get no height from a model, if one is due."""
    if outside == count:
        return [f"{path}: all of its {noun} lie outside the model. Check its CRS and axes, or pass --crs."]
    sentence = f"{path}: of {count:,} {noun}, {outside:,} lie outside the model and {on_voids:,} on voids."
    return [f"{sentence} They have no height."] if outside + on_voids else []
