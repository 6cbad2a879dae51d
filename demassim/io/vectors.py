"""Vector files in and out."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from demassim.core.errors import InputError, OutputError
from demassim.io.crs import is_on_earth
from demassim.io.rasters import Raster

Geometries = NDArray[Any]


def read_geometries(path: Path, model: Raster, notes: list[str]) -> Geometries:
    """The single-part geometries of all layers, in two dimensions and in the model's CRS."""
    import pyogrio  # a second GDAL, which most runs do not need
    from pyogrio.errors import DataLayerError, DataSourceError

    if not path.exists():
        raise InputError(f"{path}: there is no such file. Check the name.")
    layers = [np.empty(0, object)]
    try:
        for name, kind in pyogrio.list_layers(path):
            if kind is not None:
                meta, _, shapes, _ = pyogrio.raw.read(path, layer=name, columns=[], force_2d=True)
                parts = shapely.get_parts(shapely.get_parts(shapely.from_wkb(shapes, on_invalid="fix")))
                layers.append(_projected(path, parts[~shapely.is_empty(parts)], meta["crs"], model, notes))
    except (DataSourceError, DataLayerError, shapely.errors.ShapelyError, NotImplementedError) as error:
        cause = str(error).split(";")[0].replace(f"'{path}' ", "").rstrip(".")
        raise InputError(f"{path}: it cannot be read as a vector file ({cause}). Save it as a GeoPackage.") from None
    return np.concatenate(layers)


def _projected(path: Path, shapes: Geometries, declared: str | None, model: Raster, notes: list[str]) -> Geometries:
    crs = CRS.from_user_input(declared) if declared else None
    # GeoJSON is in degrees by definition, whatever was put in it.
    not_degrees = crs and crs.is_geographic and np.abs(shapely.bounds(shapes)).max(initial=0) > 360
    if not is_on_earth(crs) or not_degrees:
        notes.append(f"{path}: it has no CRS that fits its coordinates, so the model's was assumed.")
        return shapes
    shapes = shapely.transform(shapes, lambda xy: np.column_stack(model.project(xy[:, 0].copy(), xy[:, 1].copy(), crs)))
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"{path}: some of its coordinates cannot be converted to the model's CRS. Check its CRS.")
    return shapes


def write_polygons(
    path: Path, layer: str, polygons: Geometries, fields: Mapping[str, NDArray[Any]], crs: CRS | None
) -> None:
    """A GeoPackage with one layer."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    warnings.filterwarnings("ignore", "'crs' was not provided", module="pyogrio|demassim")
    try:
        pyogrio.raw.write(
            path,
            shapely.to_wkb(polygons),
            list(fields.values()),
            list(fields),
            layer=layer,
            driver="GPKG",
            geometry_type="Polygon",
            crs=crs.to_wkt() if crs else None,
        )
    except (DataSourceError, DataLayerError) as error:
        raise OutputError(
            f"{path}: it could not be written ({error}). Free some space, or choose another place."
        ) from None
