"""Vector files in and out."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from demassim.core.errors import InputError
from demassim.io.files.outputs import not_written
from demassim.io.raster.datums import check_horizontal_datum
from demassim.io.reference.crs import is_on_earth, parse_crs
from demassim.io.reference.frames import Frame
from demassim.io.vector.names import name_to_read, plain_name

Geometries = NDArray[Any]
DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}


@contextmanager
def reading_vectors(path: Path) -> Iterator[tuple[Any, str]]:
    """pyogrio and its name for the file, with its failures in plain words."""
    import pyogrio  # a second GDAL, which most runs do not need
    from pyogrio.errors import DataLayerError, DataSourceError

    if not path.exists():
        raise InputError(f"{path}: there is no such file. Check the name.")
    source = name_to_read(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyogrio|demassim|contextlib")
            yield pyogrio, source
    except (
        DataSourceError,
        DataLayerError,
        shapely.errors.ShapelyError,
        NotImplementedError,
        OSError,
        ValueError,
    ) as error:
        cause = re.sub(r"^'.*' (?=not rec)", "", str(error)).split(";")[0].rstrip(".")
        raise InputError(f"{path}: it cannot be read as a vector file ({cause}). Save it as a GeoPackage.") from None


def read_geometries(path: Path, model: Frame, notes: list[str]) -> Geometries:
    """The single-part geometries of all layers, in two dimensions and in the model's CRS."""
    layers = [np.empty(0, object)]
    with reading_vectors(path) as (pyogrio, source):
        for name, kind in pyogrio.list_layers(source):
            if kind is not None:
                meta, _, shapes, _ = pyogrio.raw.read(source, layer=name, columns=[], force_2d=True)
                parts = shapely.get_parts(shapely.get_parts(shapely.from_wkb(shapes, on_invalid="fix")))
                parts, declared = parts[~shapely.is_empty(parts)], CRS(meta["crs"]) if meta["crs"] else None
                layers.append(projected(path, parts, usable_crs(path, parts, declared, None, notes), model))
    return np.concatenate(layers)


def usable_crs(path: Path, shapes: Geometries, declared: CRS | None, given: str | None, notes: list[str]) -> CRS | None:
    """The CRS that was `given`, or the declared one if it fits. None stands for the model's."""
    if given is not None:
        return parse_crs(given)
    # GeoJSON is in degrees by definition, whatever was put in it.
    not_degrees = (
        declared and declared.is_geographic and np.fmax.reduce(np.abs(shapely.bounds(shapes)), None, initial=0) > 360
    )
    if not is_on_earth(declared) or not_degrees:
        notes.append(f"{path}: it has no CRS that fits its coordinates, so the model's was assumed.")
        return None
    return declared


def projected(path: Path, shapes: Geometries, crs: CRS | None, model: Frame) -> Geometries:
    shapes = shapely.transform(shapes, lambda xy: np.column_stack(model.project(xy[:, 0].copy(), xy[:, 1].copy(), crs)))
    xy = shapely.get_coordinates(shapes)
    if not np.isfinite(xy).all():
        raise InputError(f"{path}: some of its coordinates cannot be converted to the model's CRS. Check its CRS.")
    model.add_warnings(check_horizontal_datum(path, crs, model, *xy.T))
    return shapes


@contextmanager
def writing_vectors(path: Path) -> Iterator[Any]:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    warnings.filterwarnings("ignore", "'crs' was not provided", module="pyogrio|demassim")
    try:
        yield pyogrio
    except (DataSourceError, DataLayerError) as error:
        raise not_written(path, str(error)) from None


def write_layer(
    path: Path, layer: str, kind: str, shapes: Geometries, fields: Mapping[str, NDArray[Any]], crs: CRS | None
) -> None:
    """Add to the one layer of a GeoPackage or GeoJSON file, which is made if need be."""
    with writing_vectors(path) as pyogrio:
        pyogrio.raw.write(
            plain_name(path),
            shapely.to_wkb(shapes),
            list(fields.values()),
            list(fields),
            layer=layer,
            driver=DRIVERS[path.suffix.lower()],
            geometry_type=kind,
            crs=crs.to_wkt() if crs else None,
            append=path.exists(),
        )
    if DRIVERS[path.suffix.lower()] == "GeoJSON":
        _check_end(path)


def _check_end(geojson: Path) -> None:
    """GDAL writes the last of it while closing, and reports no failure then."""
    with geojson.open("rb") as file:
        file.seek(max(geojson.stat().st_size - 16, 0))
        if file.read().splitlines()[-2:] != [b"]", b"}"]:
            raise not_written(geojson, "its end is missing")
