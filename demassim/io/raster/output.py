"""Writing a Cloud Optimized GeoTIFF window by window, with the creation options that a user may set."""

import math
import os
import re
import shutil
import threading
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import DTypeLike, NDArray
from pyproj import CRS
from zlib_ng import zlib_ng

from demassim.core.choices import key_values
from demassim.core.errors import OutputError, SettingsError
from demassim.core.grid import Grid, Window
from demassim.core.notices import Notice
from demassim.io.files.gdal import GDAL_ERRORS, crs_of, open_dataset, writing
from demassim.io.files.outputs import OUT_OF_ROOM
from demassim.io.files.tiff import is_whole_cog
from demassim.io.raster.raster_header import declared_z_unit, read_crs
from demassim.io.raster.sources import RasterSource
from demassim.io.raster.voids import NODATA_CLEARANCE
from demassim.io.reference.crs import horizontal_unit, usual_z_unit, vertical_unit
from demassim.io.reference.epochs import EPOCH_TAG, epoch_in, srs_element
from demassim.io.reference.geokeys import TiffCrs
from demassim.io.reference.units import METRE, unit_named

CreationOptions = Mapping[str, str] | Sequence[str] | None
FOR_NOISE = {"PREDICTOR": "NO"}
"""A predictor takes time over noise, and over constants, and makes neither smaller."""

_WHOLE_NUMBER = r"\d+"
_TOLERANCE = r"(\d+\.?\d*|\.\d+)(E-?\d+)?"
_COMPRESSION = "NONE|LZW|DEFLATE|ZSTD|LZMA|LERC|LERC_DEFLATE|LERC_ZSTD"
_PREDICTOR = "YES|NO|STANDARD|FLOATING_POINT"
_RESAMPLING = "NEAREST|AVERAGE|BILINEAR|CUBIC|CUBICSPLINE|LANCZOS|MODE|RMS"
_ALLOWED = {
    "BIGTIFF": "YES|NO|IF_NEEDED|IF_SAFER",
    "BLOCKSIZE": "128|256|512|1024|2048|4096",
    "COMPRESS": _COMPRESSION,
    "LEVEL": _WHOLE_NUMBER,
    "MAX_Z_ERROR": _TOLERANCE,
    "MAX_Z_ERROR_OVERVIEW": _TOLERANCE,
    "NUM_THREADS": _WHOLE_NUMBER + "|ALL_CPUS",
    "OVERVIEW_COMPRESS": _COMPRESSION,
    "OVERVIEW_COUNT": _WHOLE_NUMBER,
    "OVERVIEW_PREDICTOR": _PREDICTOR,
    "OVERVIEW_RESAMPLING": _RESAMPLING,
    "OVERVIEWS": "AUTO|NONE",
    "PREDICTOR": _PREDICTOR,
    "RESAMPLING": _RESAMPLING,
    "SPARSE_OK": "YES|NO|TRUE|FALSE",
    "STATISTICS": "YES|NO|AUTO",
}
_TOLERANCES = ("MAX_Z_ERROR", "MAX_Z_ERROR_OVERVIEW")
_NUMBERED_PREDICTORS = {"1": "NO", "2": "STANDARD", "3": "FLOATING_POINT"}
_HIGHEST_LEVELS = {"DEFLATE": 12, "LERC_DEFLATE": 12, "ZSTD": 22, "LERC_ZSTD": 22, "LZMA": 9}
_DRAFT_BLOCK = 256
_PROBE_BYTES = 2**16
_UNPACKED_BYTES = 2**30  # beyond this size of raster, scratch space matters more than time
_STALE_TAGS = ("STATISTICS_", "TIFFTAG_MINSAMPLEVALUE", "TIFFTAG_MAXSAMPLEVALUE")


def creation_options_of(co: CreationOptions) -> dict[str, str]:
    try:
        return check_creation_options(key_values(co or {}))
    except ValueError as error:
        raise SettingsError(f"--co: {error}.") from None


def check_creation_options(options: Mapping[str, str]) -> dict[str, str]:
    """The options as GDAL's COG driver spells them. Only an explicit MAX_Z_ERROR may lose precision."""
    checked = dict(_check_option(key, str(value)) for key, value in options.items())
    compression = checked.get("COMPRESS", "DEFLATE")
    if "MAX_Z_ERROR" in checked and not compression.startswith("LERC"):
        raise OutputError(
            Notice(
                "bad-creation-option",
                "{--co} MAX_Z_ERROR works only with LERC. Add {--co} COMPRESS=LERC, or leave it out.",
            )
        )
    highest = _HIGHEST_LEVELS.get(compression, 0)
    if "LEVEL" in checked and not 1 <= int(checked["LEVEL"]) <= highest:
        fix = f"Use 1 to {highest}." if highest else "Leave it out."
        raise OutputError(
            Notice(
                "bad-creation-option",
                "{--co} LEVEL={level}: {compression} has no such level. {fix}",
                level=checked["LEVEL"],
                compression=compression,
                fix=fix,
            )
        )
    return checked


def cog_options(options: Mapping[str, str], overview_resampling: str, workers: int) -> dict[str, str]:
    """The user's options over defaults that are fast and lossless."""
    chosen = check_creation_options(options)
    defaults = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER", "NUM_THREADS": str(max(workers, 1))}
    compression = chosen.get("COMPRESS", "DEFLATE")
    if compression in ("DEFLATE", "ZSTD", "LZW"):
        defaults["PREDICTOR"] = "YES"
    if compression in _HIGHEST_LEVELS:
        defaults["LEVEL"] = "1"
    if "RESAMPLING" not in chosen:
        defaults["OVERVIEW_RESAMPLING"] = overview_resampling.upper()
    return defaults | chosen


def is_lossy(checked: Mapping[str, str]) -> bool:
    return any(float(checked.get(key, 0)) > 0 for key in _TOLERANCES)


def without_loss(options: Mapping[str, str]) -> dict[str, str]:
    """For rasters beside the heights, which a tolerance that suits heights would ruin."""
    return {key: value for key, value in check_creation_options(options).items() if key not in _TOLERANCES}


def _check_option(key: str, value: str) -> tuple[str, str]:
    key, value = key.strip().upper(), value.strip().upper()
    if key not in _ALLOWED:
        raise OutputError(
            Notice(
                "bad-creation-option",
                "{--co} {key}: that option cannot be set here. Use one of {allowed}.",
                key=key,
                allowed=", ".join(_ALLOWED),
            )
        )
    if key.endswith("PREDICTOR"):
        value = _NUMBERED_PREDICTORS.get(value, value)
    if not re.fullmatch(_ALLOWED[key], value):
        choices = _ALLOWED[key].replace(_TOLERANCE, "a number").replace(_WHOLE_NUMBER, "a whole number")
        lossy = key.endswith("COMPRESS") and value in ("JPEG", "WEBP", "JXL")
        cause = "it is made for pictures and would alter the heights" if lossy else "that is not a valid value"
        raise OutputError(
            Notice(
                "bad-creation-option",
                "{--co} {key}={value}: {cause}. Use {choices}.",
                key=key,
                value=value,
                cause=cause,
                choices=choices.replace("|", ", "),
            )
        )
    return key, value


def without_stale_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not key.upper().startswith(_STALE_TAGS)}


def _checksum(stored: NDArray[Any]) -> int:
    return zlib_ng.crc32(np.ascontiguousarray(stored).data)


class RasterWriter:
    """Collects windows, from any thread, in a draft beside `path`, and turns that into a COG in `finish`.

    Cells that are never written are voids. A `nodata` of None, or one that `dtype` cannot hold, becomes NaN.
    So does any under lossy compression, which would turn some voids into heights near that value.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        grid: Grid,
        crs: CRS | None,
        *,
        dtype: DTypeLike,
        nodata: float | None,
        bands: int = 1,
        descriptions: Sequence[str] = (),
        unit: str | None = None,
        tags: Mapping[str, str] | None = None,
        creation_options: Mapping[str, str] | None = None,
        workers: int = 1,
        overview_resampling: str = "average",
    ) -> None:
        self.path = Path(path)
        self._grid, self._bands = grid, bands
        self._dtype = np.dtype(np.dtype(dtype).name)
        if self._dtype.name not in ("float32", "float64") and (self._dtype.kind != "u" or nodata is None):
            raise ValueError(f"rasters are written as floats, or unsigned with a nodata value, not as {self._dtype}")
        fits = nodata is not None and (self._dtype.kind == "u" or abs(nodata) <= float(np.finfo(self._dtype).max))
        # Whole numbers are codes or counts, which must stay exact.
        chosen = without_loss(creation_options or {}) if self._dtype.kind == "u" else creation_options or {}
        self._options = cog_options(chosen, overview_resampling, workers)
        self.nodata = float(np.array(nodata, self._dtype)) if fits and not is_lossy(self._options) else math.nan
        self._z_unit = unit_named(unit or "")
        self._crs = TiffCrs(crs, self._z_unit)
        self._checksums: dict[tuple[int, int], dict[Window, int]] = defaultdict(dict)
        self._lock = threading.Lock()
        self._draft: Any = None
        self._folder: Path | None = None
        self._finished = False
        with self._discarding_on_failure():
            # On Windows, a file that is moved out of a folder of mkdtemp's stays closed to other users.
            folder = self.path.absolute().with_name(f".draft-{uuid.uuid4().hex[:12]}")
            folder.mkdir()
            self._folder = folder
            self._draft = self._create_draft(folder / "draft.tif")
            kept = without_stale_tags(tags or {})
            self._epoch = epoch_in(kept)
            # The first two are arguments of update_tags, and so cannot be tags.
            self._draft.update_tags(**{k: v for k, v in kept.items() if k not in ("bidx", "ns", EPOCH_TAG)})
            for band, description in enumerate(descriptions, start=1):
                self._draft.set_band_description(band, description)
            if unit is not None:
                self._draft.units = [unit] * bands

    def write(self, window: Window, values: NDArray[Any]) -> None:
        """Store an array of [bands, rows, columns] or [rows, columns], in which NaN is a void."""
        values = values[None] if values.ndim == 2 else values
        if values.shape != (self._bands, *window.shape):
            raise ValueError(f"an array of {values.shape} does not fit {self._bands} band(s) of {window}")
        inside = window.intersection(self._grid.window)
        if inside.is_empty:
            return
        stored = self._encode(values[:, *inside.within(window)])
        checksums = {part: _checksum(stored[:, *part.within(inside)]) for part in inside.tiles(_DRAFT_BLOCK)}
        with self._lock, self._discarding_on_failure():
            self._open_draft().write(stored, window=inside.ranges)
            self._remember(checksums)

    def finish(self) -> None:
        """Produce the file. Later calls do nothing."""
        with self._lock, self._discarding_on_failure():
            if self._finished:
                return
            draft = self._open_draft()
            draft.close()
            result = Path(draft.name).with_name("result.tif")
            if self._epoch is not None and self._crs.wkt:
                sidecar = f"<PAMDataset>{srs_element(self._crs.wkt, self._epoch)}</PAMDataset>"
                Path(f"{draft.name}.aux.xml").write_text(sidecar, encoding="utf-8")
            with rasterio.Env(**self._scratch_options()), open_dataset(draft.name) as source:
                rasterio.shutil.copy(source, result, driver="COG", **self._options)
                self._check_cells(source)
            self._crs.complete(result)
            self._check_result(result)
            result.replace(self.path)
            self._finished = True
            self._discard()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.finish()
        else:
            with self._lock:
                self._discard()

    def _create_draft(self, path: Path) -> Any:
        return open_dataset(
            path,
            "w",
            driver="GTiff",
            width=self._grid.width,
            height=self._grid.height,
            count=self._bands,
            dtype=self._dtype.name,
            nodata=self.nodata,
            crs=self._crs.wkt,
            transform=self._grid.transform,
            tiled=True,
            blockxsize=_DRAFT_BLOCK,
            blockysize=_DRAFT_BLOCK,
            interleave="band",
            sparse_ok=True,
            bigtiff="YES",
        )

    def _scratch_options(self) -> dict[str, str]:
        """GDAL packs the overviews into a scratch file and unpacks them again, which takes a third of its time."""
        size = self._grid.height * self._grid.width * self._bands * self._dtype.itemsize
        return {"GTIFF_DIRECT_IO": "YES"} | ({"COG_TMP_COMPRESSION": "NONE"} if size <= _UNPACKED_BYTES else {})

    def _open_draft(self) -> Any:
        if self._draft is None:
            raise OutputError(f"{self.path}: it can no longer be written, as it is finished or has failed.")
        return self._draft

    def _encode(self, values: NDArray[Any]) -> NDArray[Any]:
        if self._dtype.kind == "u":
            whole = np.rint(values)
            np.copyto(whole, self.nodata, where=np.isnan(whole))
            return whole.astype(self._dtype, order="C")
        stored = values.astype(self._dtype, order="C")
        void = ~np.isfinite(stored)
        if not math.isnan(self.nodata):
            margin = abs(self.nodata) * NODATA_CLEARANCE or float(np.finfo(np.float32).tiny)
            # Stepping towards zero cannot overflow, even from the largest float.
            nearby = self.nodata - math.copysign(margin, self.nodata or -1)
            largest = float(np.finfo(self._dtype).max)
            low, high = max(self.nodata - margin, -largest), min(self.nodata + margin, largest)
            stored[(stored > low) & (stored < high)] = nearby
            stored[stored == self.nodata] = nearby
        stored[void] = self.nodata
        return stored

    def _remember(self, written: dict[Window, int]) -> None:
        for part, checksum in written.items():
            checksums = self._checksums[part.row // _DRAFT_BLOCK, part.column // _DRAFT_BLOCK]
            for earlier in [other for other in checksums if not other.intersection(part).is_empty]:
                del checksums[earlier]
            checksums[part] = checksum

    def _check_cells(self, draft: Any) -> None:
        """GDAL loses the errors of writes that it had put off."""
        for _, checksums in sorted(self._checksums.items()):
            for window, checksum in checksums.items():
                if _checksum(draft.read(window=window.ranges)) != checksum:
                    raise OSError("what was read back differs from what was written")

    def _check_result(self, path: Path) -> None:
        if not is_whole_cog(path, is_sparse=self._options.get("SPARSE_OK") in ("YES", "TRUE")):
            raise OSError("a part of it is missing")
        sidecar = path.with_name(path.name + ".aux.xml")
        crs_in_sidecar = sidecar.exists() and b"<SRS" in sidecar.read_bytes()
        with open_dataset(path) as dataset:
            keeps_crs = not crs_in_sidecar and self._crs.z_unit.agrees_with(vertical_unit(crs_of(dataset)) or METRE)
            if not (keeps_crs and self._keeps_unit(path, dataset)):
                raise OutputError(f"{self.path}: a GeoTIFF cannot hold the model's CRS. Reproject the model.")

    def _keeps_unit(self, path: Path, dataset: Any) -> bool:
        """As demassim itself will read it."""
        if self._z_unit is None:
            return True
        crs = read_crs(path, RasterSource(path, str(path), []), dataset, [])
        return self._z_unit.agrees_with(declared_z_unit(path, dataset, crs, []) or usual_z_unit(horizontal_unit(crs)))

    @contextmanager
    def _discarding_on_failure(self) -> Iterator[None]:
        try:
            with writing(self.path), self._asking_why():
                yield
        except BaseException:
            self._discard()
            raise

    @contextmanager
    def _asking_why(self) -> Iterator[None]:
        """GDAL does not say why a write failed, but the system does if its files are written to again."""
        try:
            yield
        except GDAL_ERRORS:
            try:
                for draft in self._folder.iterdir() if self._folder else ():
                    with draft.open("ab") as file:
                        file.write(bytes(_PROBE_BYTES))
            except OSError as error:
                if error.errno in OUT_OF_ROOM:
                    raise error from None
            raise

    def _discard(self) -> None:
        draft, self._draft = self._draft, None
        if draft is not None:
            with suppress(*GDAL_ERRORS), rasterio.Env():
                draft.close()
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
