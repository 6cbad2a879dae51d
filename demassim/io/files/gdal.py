"""The settings under which GDAL opens files, and its errors in plain words."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import rasterio
from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.exceptions import ProjError
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

from demassim.io.files.addresses import may_follow_local_files, presentable
from demassim.io.files.outputs import check_memory, not_written

# rasterio raises GDAL's errors as they are from some functions, and has no other name for their base class.
GDAL_ERRORS = (RasterioError, CPLE_BaseError, CRSError, OSError)

_CACHE_BYTES = 96 * 2**20
# Python's warning filters are shared by all threads, and so are GDAL's options when the main one sets them.
_OPENING = threading.RLock()
# These share the HDF5 library, which serves one thread at a time, and each locks out only its own kind.
_HDF5_DRIVERS = ("netCDF", "BAG", "HDF5Image", "S102")
# GDAL's network file systems open only the file of this name, so none.
_OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}


def _reach(network: dict[str, Any] | None) -> dict[str, Any]:
    """`network` has the options for a file that is on one."""
    return network or ({} if may_follow_local_files() else _OFFLINE)


def open_dataset(path: Path | str, mode: str = "r", network: dict[str, Any] | None = None, /, **profile: Any) -> Any:
    """A rasterio dataset that reports its whole CRS and has allowed for AREA_OR_POINT."""
    with (
        _OPENING,
        warnings.catch_warnings(),
        rasterio.Env(GTIFF_REPORT_COMPD_CS=True, GTIFF_POINT_GEO_IGNORE=False, **_reach(network)),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        _cap_cache()
        return rasterio.open(path, mode, **profile)


@contextmanager
def reading(driver: str = "", network: dict[str, Any] | None = None) -> Iterator[None]:
    """The environment in which to use an open dataset. Outside one, GDAL prints its warnings."""
    with _OPENING if driver in _HDF5_DRIVERS else nullcontext(), rasterio.Env(**_reach(network)):
        yield


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The environment in which to write `path`, with GDAL's failures in plain words."""
    try:
        with rasterio.Env():
            yield
    # rasterio raises SystemError when GDAL fails without a message.
    except (*GDAL_ERRORS, SystemError) as error:
        raise not_written(path, cause_of(error)) from None


def crs_of(dataset: Any) -> CRS | None:
    try:
        return CRS.from_wkt(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    except ProjError:
        return None


def wkt_for_geotiff(crs: CRS | None) -> str | None:
    """WKT leaves out the codes of a compound CRS's parts if it has one itself. GeoTIFF can only hold the parts'."""
    if crs is None:
        return None
    whole = crs.to_json_dict()
    if crs.is_compound and "id" in whole:
        with suppress(ProjError):
            known = CRS.from_authority(whole["id"]["authority"], whole["id"]["code"])
            if known.equals(crs, ignore_axis_order=True):
                return CompoundCRS(crs.name, known.sub_crs_list).to_wkt()
    return crs.to_wkt()


def cause_of(error: BaseException) -> str:
    """GDAL's own first complaint, on one line and without an address's secrets. A lack of memory is raised."""
    while error.__cause__ is not None:
        error = error.__cause__
    cause = " ".join(str(getattr(error, "strerror", None) or error).split()).rstrip(".")
    check_memory(cause)
    return presentable(cause)


def _cap_cache() -> None:
    # The default is a share of the machine's memory, which a large raster would fill.
    if "GDAL_CACHEMAX" not in os.environ and get_gdal_config("GDAL_CACHEMAX") > _CACHE_BYTES:
        set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
