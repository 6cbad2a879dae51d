"""A changed tile as an ESRI ASCII grid, for archives that hold their tiles so."""

import shutil
from pathlib import Path

import rasterio
import rasterio.shutil

from demassim.io.gdal import open_dataset, writing
from demassim.io.raster.ascii_grids import scan_ascii_grid

ASCII_NODATA = -9999.0
_DIGITS = {"float32": 7, "float64": 15}  # as many as the original can have had, so unchanged cells read the same


def write_ascii_copy(geotiff: Path, original: Path) -> Path:
    """The copy takes the GeoTIFF's place, and has the original's .prj file if there is one."""
    copy = geotiff.with_suffix(".asc")
    with writing(original), rasterio.Env(GDAL_PAM_ENABLED=False), open_dataset(geotiff) as source:
        rasterio.shutil.copy(source, copy, driver="AAIGrid", SIGNIFICANT_DIGITS=_DIGITS[source.dtypes[0]])
        with copy.open("rb") as text:
            scan_ascii_grid(copy, text, source.width * source.height)
    copy.with_suffix(".prj").unlink(missing_ok=True)
    if original.with_suffix(".prj").exists():
        shutil.copyfile(original.with_suffix(".prj"), copy.with_suffix(".prj"))
    geotiff.unlink()
    return copy
