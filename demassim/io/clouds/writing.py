"""Writing points as LAS 1.4 or LAZ."""

import itertools
import os
from collections.abc import Iterable
from datetime import date
from pathlib import Path

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr
from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.core.errors import OutputError
from demassim.io.clouds.laz import laz_backend
from demassim.io.point_files import PointChunk
from demassim.io.reference.crs import horizontal_unit, usual_z_unit, vertical_unit

# Today's date would make the files of two equal runs differ.
CREATION_DATE = date(2000, 1, 1)
_STEP, _ANGULAR_STEP = 0.001, 1e-8


def write_cloud(path: str | os.PathLike[str], chunks: Iterable[PointChunk], crs: CRS | None) -> None:
    """Stream points to point format 6 at 1 mm, compressed if `path` ends in .laz.

    Heights are stored in the unit that `crs` implies, and noise, if the points have it, in a field `noise`.
    """
    path = Path(path)
    z_metres = (vertical_unit(crs) or usual_z_unit(horizontal_unit(crs))).metres
    filled = (chunk for chunk in chunks if len(chunk))
    first = next(filled, None)
    header = _header(first, crs)
    created = False
    try:
        with path.open("wb") as file:
            created = True
            compress = path.suffix.lower() == ".laz"
            with laspy.open(
                file, "w", header=header, do_compress=compress, laz_backend=laz_backend(), closefd=False
            ) as writer:
                for chunk in itertools.chain([] if first is None else [first], filled):
                    writer.write_points(_records(path, chunk, header, z_metres))
    except BaseException as error:
        if created:
            path.unlink(missing_ok=True)
        if not isinstance(error, OSError | lazrs.LazrsError):
            raise
        raise OutputError(
            f"{path}: it could not be written ({getattr(error, 'strerror', None) or error}). "
            "Check that the disk is not full and that the folder can be written to."
        ) from None


def _header(first: PointChunk | None, crs: CRS | None) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.creation_date = CREATION_DATE
    header.generating_software = "demassim"
    header.global_encoding.wkt = True
    angular = crs is not None and crs.is_geographic
    header.scales = np.array([_ANGULAR_STEP if angular else _STEP] * 2 + [_STEP])
    if first is not None:
        header.offsets = np.round([first.x[0], first.y[0], 0.0], 0 if angular else -3)
        if first.noise is not None:
            header.add_extra_dim(laspy.ExtraBytesParams("noise", np.float32, "standard deviation of z"))
    if crs is not None:
        header.vlrs.append(WktCoordinateSystemVlr(_wkt(crs)))
    return header


def _wkt(crs: CRS) -> str:
    # LAS 1.4 asks for the first version of WKT, which cannot express every CRS.
    try:
        return crs.to_wkt("WKT1_GDAL") or crs.to_wkt()
    except CRSError:
        return crs.to_wkt()


def _records(path: Path, chunk: PointChunk, header: laspy.LasHeader, z_metres: float) -> laspy.PackedPointRecord:
    records = laspy.PackedPointRecord.zeros(len(chunk), header.point_format)
    for axis, values in enumerate((chunk.x, chunk.y, chunk.z / z_metres)):
        steps = np.rint((values - header.offsets[axis]) / header.scales[axis])
        if not (np.abs(steps) < 2**31).all():
            raise OutputError(
                f"{path}: some points have no finite position, or lie too far apart for LAS at 1 mm. "
                "Leave out the stray points."
            )
        records["XYZ"[axis]] = steps.astype(np.int32)
    records["classification"] = chunk.classification
    records["withheld"] = chunk.withheld.astype(np.uint8)
    records["synthetic"] = chunk.synthetic.astype(np.uint8)
    records["return_number"] = np.ones(len(chunk), dtype=np.uint8)
    records["number_of_returns"] = np.where(chunk.last_return, 1, 2).astype(np.uint8)
    records["point_source_id"] = chunk.source
    records["gps_time"] = chunk.time
    if "noise" in header.point_format.extra_dimension_names:
        records["noise"] = np.full(len(chunk), np.nan) if chunk.noise is None else chunk.noise / z_metres
    return records
