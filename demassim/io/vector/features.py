"""One layer of a vector file, whole: every feature, with its attributes in their own types and its parts."""

import json
import struct
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.io.cad.drawings import Drawing, Layer
from demassim.io.cad.reading import is_cad, read_drawing
from demassim.io.csv_output import unused_name
from demassim.io.files.outputs import not_written
from demassim.io.files.paths import first_bytes
from demassim.io.reference.units import Unit
from demassim.io.vector.cad_layers import KINDS, shapes_of
from demassim.io.vector.vectors import PARQUET, Geometries, check_geojson_end, reading_vectors, writing_vectors

# A shapefile has no NaN. In it, any M under -1e38 means none.
NO_MEASURE = -np.finfo(float).max
_LINESTRING_ZM = 3002


@dataclass(frozen=True)
class Features:
    """`shapes` holds None where a feature has no geometry. `attributes` is an Arrow table.

    `id_column` names the field of the features' ids. `cad_unit` is the `unit` of a `Drawing`.
    """

    path: Path
    layer: str
    shapes: Geometries
    attributes: Any
    crs: CRS | None
    id_column: str | None = None
    cad_unit: Unit | None = None

    def rows(self) -> list[tuple[Any, ...]]:
        columns = [column.to_pylist() for column in self.attributes.columns]
        return list(zip(*columns, strict=True)) if columns else [()] * len(self.shapes)

    def parts(self, kind: str) -> tuple[Geometries, np.ndarray]:
        """The single parts that are a "Point" or a "LineString", and the feature that each belongs to."""
        parts, owners = self.shapes, np.arange(len(self.shapes))
        for _ in range(2):  # a collection may hold multi-part geometries
            parts, inner = shapely.get_parts(parts, return_index=True)
            owners = owners[inner]
        wanted = (shapely.get_type_id(parts) == shapely.GeometryType[kind.upper()]) & ~shapely.is_empty(parts)
        if not wanted.any():
            raise InputError(f"{self.path}: it holds no {_NOUNS[kind]}. Name a file or a --layer that does.")
        return parts[wanted], owners[wanted]


_NOUNS = {"Point": "points", "LineString": "lines", "Polygon": "polygons"}


def read_features(path: Path, kind: str, layer: str | None = None, flag: str = "--layer") -> Features:
    """The layer that is named, or else the only one that may hold geometries of this kind."""
    if is_cad(path):
        drawing = read_drawing(path)
        return cad_features(drawing, drawing.choose((KINDS[kind],), layer, flag), kind)
    if path.suffix.lower() in PARQUET:
        return _read_geoparquet(path)
    with reading_vectors(path) as (pyogrio, source):
        layers = {name: type_name for name, type_name in pyogrio.list_layers(source) if type_name is not None}
        if layer is None:
            fitting = [name for name, type_name in layers.items() if kind in type_name or "Curve" in type_name]
            fitting = fitting or list(layers)
            if len(fitting) > 1:
                fitting = [
                    name for name in fitting if pyogrio.read_info(source, name, force_feature_count=True)["features"]
                ]
            if len(fitting) != 1:
                found = f"several layers ({', '.join(fitting)})" if fitting else f"no {_NOUNS[kind]}"
                raise InputError(f"{path}: it holds {found}. Choose a file, or a layer with {flag}.")
            layer = fitting[0]
        elif layer not in layers:
            raise InputError(f"{path}: it has no layer {layer!r}. Give {flag} one of {', '.join(layers)}.")
        # In a database the id is a column like any other, which other tables refer to.
        is_database = Path(source).suffix.lower() in (".gpkg", ".sqlite", ".gdb")
        # GDAL's own fast reader of FlatGeobuf garbles the geometries around a missing one.
        pyogrio.set_gdal_config_options({"OGR_FLATGEOBUF_STREAM_BASE_IMPL": True})
        meta, table = pyogrio.raw.read_arrow(source, layer=layer, return_fids=is_database)
        column = meta["geometry_name"] or "wkb_geometry"
        with np.errstate(invalid="ignore"):
            shapes = _shapes(pyogrio, source, layer, table[column])
        table = _with_valid_text(table.drop_columns([column]))
    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    return Features(path, layer, shapes, table, crs, meta["fid_column"] if is_database else None)


def read_layers(path: Path, kind: str) -> list[Features]:
    """Every layer that has geometries. Those of other kinds than `kind` may be among them.

    Of a CAD file, whose layers hold all manner of things, only one may have this kind.
    """
    if is_cad(path):
        drawing = read_drawing(path)
        return [cad_features(drawing, drawing.choose((KINDS[kind],), None, None), kind)]
    if path.suffix.lower() in PARQUET:
        return [_read_geoparquet(path)]
    with reading_vectors(path) as (pyogrio, source):
        layers = [name for name, type_name in pyogrio.list_layers(source) if type_name is not None]
    return [read_features(path, kind, layer) for layer in layers]


def cad_features(drawing: Drawing, layers: dict[str, Layer], kind: str) -> Features:
    import pyarrow as pa

    with np.errstate(invalid="ignore"):
        shapes, fields = shapes_of(layers, kind)
    return Features(drawing.path, ",".join(layers), shapes, pa.table(fields), drawing.crs, cad_unit=drawing.unit)


def _read_geoparquet(path: Path) -> Features:
    """The GDAL in pyogrio's wheels has no driver for it."""
    import pyarrow as pa
    import pyarrow.parquet

    first_bytes(path, 1)
    try:
        with path.open("rb") as file:
            table = pyarrow.parquet.read_table(file)
        geo = json.loads((table.schema.metadata or {})[b"geo"])
        column = geo["primary_column"]
        shapes = shapely.from_wkb(table[column].to_numpy(zero_copy_only=False), on_invalid="fix")
        stated = geo["columns"][column].get("crs", "OGC:CRS84")
        crs = None if stated is None else CRS.from_user_input(stated)
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError, CRSError, shapely.errors.ShapelyError):
        raise InputError(
            f"{path}: it is damaged, or is not GeoParquet with WKB geometries. Save it so, or as a GeoPackage."
        ) from None
    return Features(path, path.stem, shapes, table.drop_columns([column]), crs)


def with_numbers(features: Features, numbers: Mapping[str, FloatArray]) -> Features:
    """With more fields. No field of the user's is replaced."""
    import pyarrow as pa

    table = features.attributes
    for name, values in numbers.items():
        table = table.append_column(unused_name(name, table.column_names), pa.array(values, from_pandas=True))
    return replace(features, attributes=table)


def write_features(path: Path, features: Features, driver: str) -> None:
    """In their order. `driver` is GDAL's name for a GeoPackage, FlatGeobuf, GeoJSON or a shapefile."""
    import pyarrow as pa

    table = features.attributes
    columns: dict[str, Any] = {}
    fields = []
    for field, values in zip(table.schema, table.columns, strict=True):
        # A GeoPackage cannot tell names apart by their case.
        fields.append(field.with_name(unused_name(field.name, columns)))
        columns[fields[-1].name] = values
    geometry = unused_name("geom", columns)
    columns[geometry] = pa.array(shapely.to_wkb(features.shapes, flavor="iso"), pa.binary())
    kinds = {_type_name(shape) for shape in features.shapes if shape is not None}
    options = {
        "GPKG": {"FID": _key_column(features) or unused_name("fid", columns), "GEOMETRY_NAME": geometry},
        "FlatGeobuf": {"SPATIAL_INDEX": "NO"},  # which would sort the features, and refuse those with no geometry
        "ESRI Shapefile": {"ENCODING": "UTF-8", "RESIZE": "YES"},
        "GeoJSON": {"RFC7946": "YES", "COORDINATE_PRECISION": "9", "AUTODETECT_JSON_STRINGS": "NO"}
        | ({"ID_FIELD": features.id_column} if features.id_column else {}),
    }
    # GDAL makes a folder of a name that ends in .FGB.
    written = path.with_suffix(".fgb") if driver == "FlatGeobuf" else path
    with writing_vectors(written) as (pyogrio, name), warnings.catch_warnings():
        # A value that does not fit is found by reading it back. GeoJSON leaves out one that is not finite.
        warnings.filterwarnings("ignore", "Measured|NaN of Infinity value|Value .* of field")
        pyogrio.raw.write_arrow(
            pa.table(list(columns.values()), schema=pa.schema([*fields, pa.field(geometry, pa.binary())])),
            name,
            layer=features.layer,
            driver=driver,
            geometry_name=geometry,
            geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown",
            crs=features.crs.to_wkt() if features.crs else None,
            layer_options=options[driver],
        )
        # GDAL writes the last of these files while closing, and reports no failure then.
        if driver == "GeoJSON":
            check_geojson_end(Path(name))
        elif driver != "GPKG":
            stored = pyogrio.raw.read(name, columns=[])[2]
            if [each is None for each in stored] != shapely.is_missing(features.shapes).tolist():
                raise not_written(path, "some features are missing from it")
    written.replace(path)


def _type_name(shape: Any) -> str:
    if shape.has_m and shape.has_z:
        return f"Measured 3D {shape.geom_type}"
    return shape.geom_type + " Z" * shape.has_z


def _key_column(features: Features) -> str | None:
    """A GeoPackage sorts by its key, so ids that are not rising whole numbers stay an ordinary field."""
    ids: list[Any] = features.attributes[features.id_column].to_pylist() if features.id_column else [None]
    is_key = all(isinstance(each, int) and each != -1 for each in ids) and ids == sorted(set(ids))
    return features.id_column if is_key else None


def _with_valid_text(table: Any) -> Any:
    """Text that is not UTF-8 is read as Windows-1252, as old shapefiles that declare no encoding mostly are."""
    import pyarrow as pa

    for index, field in enumerate(table.schema):
        if pa.types.is_string(field.type):
            try:
                table.column(index).validate(full=True)
            except pa.ArrowInvalid:
                cells = table.column(index).cast(pa.binary()).to_pylist()
                table = table.set_column(index, field, pa.array(map(_decoded, cells), pa.string()))
    return table


def _decoded(cell: bytes | None) -> str | None:
    if cell is None:
        return None
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")


def _shapes(pyogrio: Any, source: str, layer: str, column: Any) -> Geometries:
    try:
        return shapely.from_wkb(column.to_numpy(zero_copy_only=False), on_invalid="fix")
    except NotImplementedError:
        # Only the slower reader turns arcs into lines.
        return shapely.from_wkb(pyogrio.raw.read(source, layer=layer, columns=[])[2], on_invalid="fix")


def vertices_of(shapes: Geometries) -> FloatArray:
    """Rows of x, y, z and M, with NaN for what is missing."""
    rows = shapely.get_coordinates(shapes, include_z=True, include_m=True)
    rows[rows[:, 3] < -1e38, 3] = np.nan
    return rows


def measured_lines(rows: FloatArray, line: IntArray) -> Geometries:
    """From rows of x, y, z and M, and the rising number of each one's line."""
    parts = np.split(rows.astype("<f8"), np.flatnonzero(np.diff(line)) + 1)
    with np.errstate(invalid="ignore"):
        return shapely.from_wkb([struct.pack("<BII", 1, _LINESTRING_ZM, len(part)) + part.tobytes() for part in parts])


def polygon_parts(shapes: Any) -> tuple[Any, Any]:
    """The single polygons among some geometries, and the number of the geometry that each is from."""
    owners = np.arange(len(shapes))
    for _ in range(2):  # a collection may hold multi-part geometries
        shapes, inner = shapely.get_parts(shapes, return_index=True)
        owners = owners[inner]
    wanted = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    return shapes[wanted], owners[wanted]


def repaired(polygon: Any) -> Any:
    """Ring by ring, so that holes which overlap each other or the outline stay holes."""
    if polygon.is_valid:
        return polygon
    rings = shapely.make_valid(shapely.polygons(shapely.get_rings(polygon)), method="structure")
    return shapely.difference(*(shapely.union_all(polygon_parts(each)[0]) for each in (rings[:1], rings[1:])))


def field_named(features: Features, wanted: str) -> str | None:
    names = features.attributes.column_names
    return wanted if wanted in names else next((name for name in names if name.lower() == wanted.lower()), None)


def names_of(features: Features, field: str, prefix: str) -> list[str]:
    """Each feature's text in a field, or else its number after `prefix`."""
    column = field_named(features, field)
    given = features.attributes[column].to_pylist() if column else [None] * len(features.shapes)
    texts = ("" if name is None else str(name) for name in given)
    printable = ("".join(c if c.isprintable() else " " for c in text).strip() for text in texts)
    return [name or f"{prefix}{number}" for number, name in enumerate(printable, 1)]
