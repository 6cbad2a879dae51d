"""The settings under which GDAL opens files, and its errors in plain words."""

import os
import threading
import warnings
from pathlib import Path
from typing import Any

import rasterio
from pyproj import CRS
from pyproj.exceptions import ProjError
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

GDAL_ERRORS = (RasterioError, CPLE_BaseError, CRSError, OSError)

_CACHE_BYTES = 256 * 2**20
# Python's warning filters are shared by all threads, and so are GDAL's options when the main one sets them.
_OPENING = threading.Lock()


def open_dataset(path: Path | str, mode: str = "r", **profile: Any) -> Any:
    """A rasterio dataset that reports its whole CRS and has allowed for AREA_OR_POINT."""
    with (
        _OPENING,
        warnings.catch_warnings(),
        rasterio.Env(GTIFF_REPORT_COMPD_CS=True, GTIFF_POINT_GEO_IGNORE=False),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        _cap_cache()
        return rasterio.open(path, mode, **profile)


def crs_of(dataset: Any) -> CRS | None:
    try:
        return CRS.from_wkt(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    except ProjError:
        return None


def cause_of(error: BaseException) -> str:
    """GDAL's own first complaint, on one line."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(getattr(error, "strerror", None) or error).split()).rstrip(".")


def _cap_cache() -> None:
    # The default is a share of the machine's memory, which a large raster would fill.
    if "GDAL_CACHEMAX" not in os.environ and get_gdal_config("GDAL_CACHEMAX") > _CACHE_BYTES:
        set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
