"""Heights that a program holds in memory, written as the files that every reader takes."""

import os
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from demassim.core.errors import InputError, SettingsError
from demassim.io.files.gdal import open_dataset, wkt_for_geotiff, writing

_EVEN_WITHIN = 0.01  # of a cell


class Data(Protocol):
    """A rioxarray DataArray, an (N, 3) array of x, y and z, or a data frame of points."""

    def __array__(self) -> Any: ...


def is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        first = value[0] if value else None
        return isinstance(first, list | tuple) and bool(first) and isinstance(first[0], int | float)
    is_plain = isinstance(value, str | os.PathLike | np.generic)
    return not is_plain and any(hasattr(value, name) for name in ("__array__", "__arrow_c_stream__", "data_vars"))


def rioxarray() -> ModuleType:
    try:
        import rioxarray
    except ImportError:
        raise SettingsError(
            'this needs xarray and rioxarray. Install them with pip install "demassim[xarray]".'
        ) from None
    return rioxarray


def write_data(data: Any, stem: Path) -> tuple[Path, Any]:
    """The file, and the CRS of points that know theirs, which a table cannot hold."""
    if hasattr(data, "data_vars"):
        if "height" not in data.data_vars:
            raise InputError(f"{stem}: it is a Dataset with no `height`. Choose one of its variables.")
        data = data["height"]
    if hasattr(data, "dims"):
        return _write_grid(data, stem), None
    return _write_points(data, stem), getattr(data, "crs", None) if hasattr(data, "geometry") else None


def _write_grid(array: Any, stem: Path) -> Path:
    missing = rioxarray().exceptions.MissingSpatialDimensionError
    try:
        axes: tuple[str, ...] = array.rio.y_dim, array.rio.x_dim
    except missing:
        axes = next((pair for pair in (("lat", "lon"), ("northing", "easting")) if set(pair) <= set(array.dims)), ())
    array = array.squeeze([name for name in array.dims if name not in axes and array.sizes[name] == 1], drop=True)
    if len(axes) != 2 or array.ndim != 2:
        raise InputError(f"{stem}: its dimensions are {array.dims}. Select one grid, with the dimensions y and x.")
    array = array.transpose(*axes).rio.set_spatial_dims(x_dim=axes[1], y_dim=axes[0])
    transform, values = _transform_of(array, axes, stem), array.to_numpy()
    if values.dtype.kind not in "fiu":
        raise InputError(f"{stem}: it holds {values.dtype}, and no heights. Give it numbers.")
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    # The array's own `to_raster` would round it to the data type of the file that it once came from.
    path, crs = stem.with_name(f"{stem.name}.tif"), array.rio.crs
    layout = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": values.dtype.name}
    placed = {"transform": transform, "crs": wkt_for_geotiff(_as_pyproj(crs)), "nodata": array.rio.nodata}
    with writing(path), open_dataset(path, "w", driver="GTiff", tiled=True, **layout, **placed) as dataset:
        dataset.write(values, 1)
        dataset.scales, dataset.offsets = [array.attrs.get("scale_factor", 1)], [array.attrs.get("add_offset", 0)]
        if isinstance(unit := array.attrs.get("units"), str):
            dataset.units = [unit]
    return path


def _as_pyproj(crs: Any) -> Any:
    from pyproj import CRS

    return CRS.from_wkt(crs.to_wkt(version="WKT2_2019")) if crs else None


def _transform_of(array: Any, axes: tuple[str, ...], stem: Path) -> Any:
    """From its coordinates, since the transform that it carries is stale once it has been cut or thinned."""
    stored = array.rio.transform()
    if not all(axis in array.coords for axis in axes):
        if stored.is_identity:
            raise InputError(f"{stem}: it has no x and y coordinates. Assign those of its cells' centres.")
        return stored
    steps, corner = [], []
    for axis, own in zip(axes, (stored.e, stored.a), strict=True):
        centres = array[axis].to_numpy().astype(np.float64)
        step = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else own
        if not step or np.abs(centres - centres[0] - step * np.arange(centres.size)).max() > _EVEN_WITHIN * abs(step):
            raise InputError(f"{stem}: its {axis} coordinates are not evenly spaced. Interpolate it to a regular grid.")
        steps.append(step)
        corner.append(centres[0] - step / 2)
    return type(stored)(steps[1], 0, corner[1], 0, steps[0], corner[0])


def _write_points(points: Any, stem: Path) -> Path:
    import pyarrow
    from pyarrow import csv

    path = stem.with_name(f"{stem.name}.csv")
    if hasattr(points, "to_csv"):
        if hasattr(points, "get_coordinates"):
            points = _with_coordinates(points, stem)
        # Numbers are no headings, and the columns then count by position.
        has_names = all(isinstance(name, str) for name in points.columns)
        points.to_csv(path, index=has_names and points.index.name is not None, header=has_names, encoding="utf-8")
        return path
    if hasattr(points, "__arrow_c_stream__"):
        table = pyarrow.table(points)
    elif getattr(getattr(points, "dtype", None), "names", None):
        table = pyarrow.table({name: points[name] for name in points.dtype.names})
    else:
        table = pyarrow.table(dict(zip("xyz", _rows_of(points, stem).T.copy(), strict=False)))
    csv.write_csv(table, path)
    return path


def _rows_of(points: Any, stem: Path) -> Any:
    try:
        rows = np.ma.filled(np.ma.asarray(points, np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{stem}: it does not hold only numbers. Give rows of x, y and z.") from None
    if rows.ndim != 2 or rows.shape[1] not in (2, 3):
        raise InputError(
            f"{stem}: an array of shape {rows.shape} says nothing of where its heights lie. "
            "Give points as rows of x, y and z, and a grid as a DataArray with coordinates."
        )
    return rows


def _with_coordinates(frame: Any, stem: Path) -> Any:
    """A GeoDataFrame's geometry comes first, since columns of x and y do not follow it into another CRS."""
    if not (frame.geom_type == "Point").all():
        raise InputError(f"{stem}: not all its geometries are points. Select the points.")
    from demassim.io.tables.headings import read_heading

    place, has_z = frame.geometry, bool(frame.geometry.has_z.all())
    replaced = ("x", "y", "lon", "lat", *["z"] * has_z)
    others = [name for name in frame.columns if name != place.name and read_heading(str(name)).role not in replaced]
    return frame[others].assign(x=place.x, y=place.y, **({"z": place.z} if has_z else {}))
