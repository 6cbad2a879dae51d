"""LAS, LAZ and COPC files as surveys."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path
from typing import Any, cast

import laspy
import numpy as np
from laspy import DecompressionSelection as Layer
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray
from demassim.core.errors import DemassimError, InputError
from demassim.io.clouds.copc import records_within, share_within
from demassim.io.clouds.crs import declared_by
from demassim.io.clouds.layout import damaged, read_layout
from demassim.io.clouds.laz import laz_backend
from demassim.io.files.remote import Remote, located
from demassim.io.point_files import PointChunk, Selector, Survey, days_of, noise_in_metres
from demassim.io.reference.frames import Frame

_NEEDED_LAYERS = (
    Layer.XY_RETURNS_CHANNEL | Layer.Z | Layer.CLASSIFICATION | Layer.FLAGS | Layer.POINT_SOURCE_ID
) | Layer.GPS_TIME
_FIRST_EXTENDED_FORMAT = 6
_PROBE_POINTS = 50_000
_READ_AHEAD = 2**20
_GPS_ADJUSTMENT = 1e9  # s: what LAS takes off GPS time


class CloudSurvey(Survey):
    kind = "cloud"

    def __init__(
        self, path: Path, model: Frame | None, *, crs: str | None, z_unit: str | None, noise: str | None
    ) -> None:
        self._location = located(path)
        with _decoding(path), self._location.open("rb") as file:
            layout = read_layout(path, file)
            file.seek(0)
            header = laspy.LasHeader.read_from(file)
        self.count = header.point_count
        self._bounds, self._box = np.array([header.mins[:2], header.maxs[:2]]), cast(FloatArray | None, None)
        self._is_copc = bool(header.vlrs.get("CopcInfoVlr"))
        self.creation_date: date | None = header.creation_date
        self.marks_time_absolute = bool(header.global_encoding.gps_time_type)
        self.days_seen = None if "gps_time" in header.point_format.dimension_names else set()
        self._file_source = header.file_source_id
        self._scales, self._offsets = header.scales, header.offsets
        if not (np.isfinite(self._scales + self._offsets).all() and self._scales.all()):
            raise damaged(path, "the scales or offsets in its header are not usable numbers")
        self.has_extended_format = header.point_format.id >= _FIRST_EXTENDED_FORMAT

        notes: list[str] = []
        declared = declared_by(path, layout.records, header.global_encoding.wkt or self.has_extended_format, notes)
        super().__init__(path, model, declared, crs, z_unit)
        self._warnings += notes
        self._in_angles = self.crs is not None and self.crs.is_geographic  # slow to ask in a new thread
        if layout.unclaimed_points:
            self._warn(f"it holds more than the {self.count:,} points in its header; only those were read.")

        self._noise = None if noise is None else _NoiseField(path, header, noise)
        self._layers = _NEEDED_LAYERS if self._noise is None else _NEEDED_LAYERS | self._noise.layers

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        days: set[float] = set()
        for records in self._read_records(size):
            if self.days_seen is None:
                days |= days_of(records["gps_time"], _GPS_ADJUSTMENT)
            flags = self._class_and_flags(records)
            if select is not None:
                kept = np.flatnonzero(select(*flags))
            if select is not None and kept.size < records.size:
                # Whole records as plain bytes are copied many times faster than field by field.
                records = records.view(f"V{records.itemsize}").take(kept).view(records.dtype)
                flags = flags[0][kept], flags[1][kept], flags[2][kept]
            if records.size:
                yield self._convert(records, *flags)
        if self.days_seen is None:
            self.days_seen = days

    def keep_to(self, box: FloatArray) -> None:
        """Spare the reading of points beyond a box in its own CRS, if it has an index and that saves much."""
        share = share_within(box, self._bounds)
        # laspy's reader of COPC has only the parallel decoder.
        if self._is_copc and 0 < share < 0.5 and laz_backend() == laspy.LazBackend.LazrsParallel:
            self._box = box
            self.count = sum(records.size for records in self._read_records(self.count))
        elif share < 0.5 and not self._is_copc and isinstance(self._location, Remote):
            self._warn("it is no COPC file, so all of it was fetched for a part.")

    def is_only_synthetic(self, classes: Iterable[int]) -> bool:
        """Whether it has points of these classes, and all are flagged synthetic, as in a cloud from images."""
        wanted, found = list(classes), False
        for records in self._read_records(_PROBE_POINTS):
            codes, withheld, synthetic = self._stored_flags(records)
            flags = synthetic[np.isin(codes, wanted) & ~withheld]
            if not flags.all():
                return False
            found |= flags.size > 0
        return found

    def starts_unclassified(self) -> bool:
        """Whether it is large, and its first points are all of class 0 or 1."""
        if self.count < 10 * _PROBE_POINTS:
            return False
        with closing(self._read_records(_PROBE_POINTS)) as batches:
            return bool(self._stored_flags(next(batches))[0].max() <= 1)

    def _read_records(self, size: int) -> Generator[NDArray[Any], None, None]:
        if self._box is not None:
            with _decoding(self.path), self._location.open("rb", 0) as file:
                for records in records_within(file, self._box, self._layers):
                    yield from (records[start : start + size] for start in range(0, records.size, size))
            return
        with _decoding(self.path):
            reader = laspy.open(
                self._location.open("rb", _READ_AHEAD),
                read_evlrs=False,
                laz_backend=laz_backend(),
                decompression_selection=self._layers,
            )
        with reader:
            for start in range(0, self.count, size):
                wanted = min(size, self.count - start)
                with _decoding(self.path):
                    records = reader.read_points(wanted).array
                if records.size != wanted:
                    raise damaged(self.path, f"it ends after {start + records.size:,} of {self.count:,} points")
                yield records

    def _class_and_flags(self, records: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """(classification, withheld, synthetic)"""
        return self._stored_flags(records)

    def _stored_flags(self, records: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        if self.has_extended_format:
            flags = records["classification_flags"].copy()
            return records["classification"].copy(), flags & 4 != 0, flags & 1 != 0
        packed = records["raw_classification"].copy()
        return packed & 31, packed & 128 != 0, packed & 32 != 0

    def _convert(
        self, records: NDArray[Any], classes: NDArray[Any], withheld: NDArray[Any], synthetic: NDArray[Any]
    ) -> PointChunk:
        x, y, z = map(_scaled, (records[name] for name in "XYZ"), self._scales, self._offsets)
        self._check_angles(x, y)
        x, y = self._to_model(x, y)
        returns = records["bit_fields"].copy()
        number, total = (returns & 15, returns >> 4) if self.has_extended_format else (returns & 7, returns >> 3 & 7)
        # By the LAS specification, a point whose source is 0 comes from this file.
        source = records["point_source_id"].copy()
        source[source == 0] = self._file_source
        timed = "gps_time" in (records.dtype.names or ())
        return PointChunk(
            x=x,
            y=y,
            z=self._as_heights(z if self.z_unit.metres == 1 else z * self.z_unit.metres),
            classification=classes,
            withheld=withheld,
            synthetic=synthetic,
            # Return numbers start at 1, so 0 means that they were never set.
            last_return=(number >= total) | (number == 0),
            source=source,
            time=records["gps_time"].copy() if timed else np.full(records.size, np.nan),
            noise=noise_in_metres(self._noise.read(records), self.z_unit.metres) if self._noise else None,
            several_returns=bool(total.max() > 1),
            single_return=total <= 1,
        )

    def _check_angles(self, x: FloatArray, y: FloatArray) -> None:
        if self.crs is None or not self._in_angles:
            return
        # A lone stray point says nothing about the CRS.
        if x.size > 2 and ((np.abs(x) > 400) | (np.abs(y) > 100)).all():
            raise InputError(
                f"{self.path}: coordinates such as ({x[0]:.0f}, {y[0]:.0f}) are not the longitudes and "
                f"latitudes of {self.crs.name}. Pass the right CRS with --crs."
            )


def _scaled(stored: NDArray[Any], scale: float, offset: float) -> FloatArray:
    values = stored.astype(np.float64)
    np.multiply(values, scale, out=values)
    return np.add(values, offset, out=values)


class _NoiseField:
    """The point field that holds standard deviations."""

    def __init__(self, path: Path, header: laspy.LasHeader, name: str) -> None:
        stored = header.point_format.dtype().names
        fields = [d for d in header.point_format.dimensions if d.name in stored and d.num_elements == 1]
        matches = [d for d in fields if d.name == name] or [d for d in fields if d.name.lower() == name.lower()]
        if not matches:
            extras = ", ".join(field.name for field in fields if not field.is_standard) or "none"
            raise InputError(
                f"{path}: it has no point field {name!r} with one number for each point. "
                f"Give --noise a number, or one of its extra fields ({extras})."
            )
        field = matches[0]
        self._name = field.name
        self._scale = 1.0 if field.scales is None else float(field.scales[0])
        self._offset = 0.0 if field.offsets is None else float(field.offsets[0])
        descriptions = [d for vlr in header.vlrs.get("ExtraBytesVlr") for d in vlr.extra_bytes_structs]
        self._no_data = next((d.no_data for d in descriptions if d.format_name() == field.name), None)
        self.layers = Layer.all() if field.is_standard else Layer.ALL_EXTRA_BYTES

    def read(self, records: NDArray[Any]) -> FloatArray:
        stored = records[self._name]
        values = stored.astype(np.float64) * self._scale + self._offset
        if self._no_data is not None:
            values[stored == self._no_data[0]] = np.nan
        return values


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (DemassimError, MemoryError, GeneratorExit):
        raise
    except BaseException as error:
        # lazrs panics on some damage, and a panic is not an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise damaged(path, " ".join(str(error).split()).rstrip(".") or type(error).__name__) from None
