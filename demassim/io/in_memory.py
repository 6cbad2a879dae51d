"""Heights that a program holds in memory, written as the files that every reader takes."""

import json
import os
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

import numpy as np
from affine import Affine

from demassim.core.errors import InputError, SettingsError
from demassim.io.files.gdal import open_dataset, wkt_for_geotiff, writing

_EVEN_WITHIN = 0.01  # of a cell
_MOST_ROUNDING = 0.4  # of a cell: with more, rounding could hide a missing row
_MEANING = ("positive", "standard_name")


class Data(Protocol):
    """A rioxarray DataArray, an (N, 3) array of x, y and z, or a data frame of points."""

    def __array__(self) -> Any: ...


class Geometry(Protocol):
    """A shapely geometry, a GeoSeries or a GeoDataFrame."""

    @property
    def __geo_interface__(self) -> Any: ...


def is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        first = value[0] if value else None
        return isinstance(first, list | tuple) and bool(first) and isinstance(first[0], int | float)
    is_plain = isinstance(value, str | os.PathLike | np.generic)
    return not is_plain and any(hasattr(value, name) for name in ("__array__", "__arrow_c_stream__", "data_vars"))


def is_shapes(value: Any) -> bool:
    """A shapely geometry or several, a GeoSeries, a GeoDataFrame, or GeoJSON as a dict."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return len(value) > 0 and all(hasattr(each, "wkb") for each in value)
    return hasattr(type(value), "__geo_interface__") or (isinstance(value, dict) and "type" in value)


def write_shapes(shapes: Any, stem: Path) -> Path:
    import pyarrow
    import shapely

    from demassim.io.vector.features import Features, write_features

    if isinstance(shapes, dict):
        path = stem.with_name(f"{stem.name}.geojson")
        path.write_text(json.dumps(shapes), encoding="utf-8")
        return path
    path, fields, crs = stem.with_name(f"{stem.name}.gpkg"), {}, getattr(shapes, "crs", None)
    if hasattr(shapes, "geometry"):
        frame = shapes if hasattr(shapes, "columns") else shapes.to_frame("geometry")
        frame = frame.reset_index(drop=frame.index.name is None or frame.index.name in frame.columns)
        for name in frame.columns[frame.dtypes.astype(str) != "geometry"]:
            column = frame[name] if frame[name].dtype.kind in "fiub" else frame[name].astype("string")
            fields[str(name)] = pyarrow.array(column, from_pandas=True)
        shapes = list(shapes.geometry)
    elif hasattr(shapes, "__geo_interface__"):
        shapes = [shapes if hasattr(shapes, "wkb") else shapely.geometry.shape(shapes)]
    write_features(path, Features(path, "shapes", np.array(shapes, object), pyarrow.table(fields), crs), "GPKG")
    return path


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
    attributes = _attributes_of(array)
    array = array.squeeze([name for name in array.dims if name not in axes and array.sizes[name] == 1], drop=True)
    if len(axes) != 2 or array.ndim != 2:
        raise InputError(f"{stem}: its dimensions are {array.dims}. Select one grid, with the dimensions y and x.")
    array = array.transpose(*axes).rio.set_spatial_dims(x_dim=axes[1], y_dim=axes[0])
    transform, values = _transform_of(array, axes, stem), array.to_numpy()
    nodata = None if values.dtype.kind == "b" else array.rio.nodata
    if values.dtype.kind == "b":
        # A comparison keeps the attributes of the heights, which are not true of a mask.
        values, attributes = values.astype(np.uint8), {}
    if values.dtype.kind not in "fiu":
        raise InputError(f"{stem}: it holds {values.dtype}, and no heights. Give it numbers.")
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    # The array's own `to_raster` would round it to the data type of the file that it once came from.
    path, crs = stem.with_name(f"{stem.name}.tif"), array.rio.crs
    layout = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": values.dtype.name}
    placed = {"transform": transform, "crs": wkt_for_geotiff(_as_pyproj(crs)), "nodata": nodata}
    with writing(path), open_dataset(path, "w", driver="GTiff", tiled=True, **layout, **placed) as dataset:
        dataset.write(values, 1)
        dataset.scales, dataset.offsets = [attributes.get("scale_factor", 1)], [attributes.get("add_offset", 0)]
        if isinstance(unit := attributes.get("units"), str):
            dataset.units = [unit]
        # As GDAL reports them of a netCDF file, so that one reader decides what they mean.
        dataset.update_tags(
            1, NETCDF_VARNAME=array.name or "", **{k: attributes[k] for k in _MEANING if k in attributes}
        )
        dataset.set_band_description(1, str(attributes.get("long_name", "")))
        if crs is None and _is_longitude(array[axes[1]]):
            dataset.update_tags(**{"lon#units": "degrees_east"})
    return path


def _attributes_of(array: Any) -> dict[str, Any]:
    """rioxarray keeps a tuple of what differs between a file's bands, even after one of them was selected."""
    attributes = dict(array.attrs)
    if "band" in array.coords and array["band"].size == 1 and array["band"].dtype.kind in "iu":
        names = {"scales": "scale_factor", "offsets": "add_offset", "units": "units", "long_name": "long_name"}
        for own, name in names.items():
            if isinstance(each := attributes.get(own), tuple) and 0 < (band := array["band"].item()) <= len(each):
                attributes[name] = each[band - 1]
    return attributes


def _is_longitude(axis: Any) -> bool:
    unit = str(axis.attrs.get("units", "")).lower()
    return unit.startswith("degree") or (not unit and axis.name in ("lon", "longitude"))


def _as_pyproj(crs: Any) -> Any:
    from pyproj import CRS

    return CRS.from_wkt(crs.to_wkt(version="WKT2_2019")) if crs else None


def _transform_of(array: Any, axes: tuple[str, ...], stem: Path) -> Any:
    """From its coordinates, since the transform that it carries is stale once it has been cut or thinned."""
    stored = array.rio.transform()
    if {"xc", "yc"} <= set(array.coords) and not all(axis in array.coords for axis in axes):
        # rioxarray gives a rotated grid the position of every cell.
        x, y = (array[name].transpose(*axes).to_numpy() for name in ("xc", "yc"))
        (c, a), (f, d) = _line_through(x[0], stored.a), _line_through(y[0], stored.d)
        b, e = _line_through(x[:, 0], stored.b)[1], _line_through(y[:, 0], stored.e)[1]
        row, column = np.ogrid[: x.shape[0], : x.shape[1]]
        misfit = np.hypot(c + a * column + b * row - x, f + d * column + e * row - y).max()
        if not misfit <= _EVEN_WITHIN * min(np.hypot(a, d), np.hypot(b, e)):
            raise _uneven(stem, "xc and yc")
        return Affine(a, b, c, d, e, f) @ Affine.translation(-0.5, -0.5)
    if not all(axis in array.coords for axis in axes):
        if stored.is_identity or any(axis in array.coords for axis in axes):
            raise InputError(f"{stem}: it has no x and y coordinates. Assign those of its cells' centres.")
        return stored
    if stored.b or stored.d:
        raise InputError(f"{stem}: it is rotated, so x and y cannot place it. Give each cell's position as xc and yc.")
    steps, corner = [], []
    for axis, own in zip(axes, (stored.e, stored.a), strict=True):
        centres = array[axis].to_numpy().astype(np.float64)
        first, step = _line_through(centres, own)
        single = centres.astype(np.float32)
        rounding = float(np.spacing(np.abs(single).max())) if (single == centres).all() else 0.0
        allowed = np.clip(rounding, _EVEN_WITHIN * abs(step), _MOST_ROUNDING * abs(step))
        if not step or not np.abs(first + step * np.arange(centres.size) - centres).max() <= allowed:
            raise _uneven(stem, axis)
        scale = _axis_scale(array[axis], array.rio.crs)
        steps.append(step * scale)
        corner.append((first - step / 2) * scale)
    return Affine(steps[1], 0, corner[1], 0, steps[0], corner[0])


def _line_through(values: Any, step: float) -> tuple[float, float]:
    """The first value and the step, by least squares, which averages their rounding. One value has the given step."""
    if values.size == 1:
        return float(values[0]), step
    places, rises = np.arange(values.size) - (values.size - 1) / 2, values - np.float64(values[0])
    step = float(places @ rises / (places @ places))
    return float(values[0] + rises.mean() + step * places[0]), step


def _axis_scale(axis: Any, crs: Any) -> float:
    """From kilometres, if the axis is in them, to the unit of the CRS."""
    if not str(axis.attrs.get("units", "")).lower().startswith(("km", "kilomet")):
        return 1.0
    return 1000 / float(crs.linear_units_factor[1] if crs and crs.is_projected else 1)


def _uneven(stem: Path, axis: str) -> InputError:
    return InputError(f"{stem}: its {axis} coordinates are not evenly spaced. Interpolate it to a regular grid.")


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
