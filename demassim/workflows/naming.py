"""The names of the files that are written beside a main output."""

import os
from pathlib import Path

from demassim.core.errors import OutputError

PathName = str | os.PathLike[str]


def geotiff_name(output: PathName) -> Path:
    path = Path(output)
    if path.is_dir():
        raise OutputError(f"{path}: it is a folder. Give the name of a .tif file with -o.")
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise OutputError(f"{path}: the result is a GeoTIFF. Give -o a name that ends in .tif.")
    return path


def beside(output: Path, ending: str) -> Path:
    return output.with_name(output.stem + ending)
