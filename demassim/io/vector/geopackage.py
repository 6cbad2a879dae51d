"""A new GeoPackage of polygons, straight through SQLite. Loading pyogrio for it would slow a small update by a tenth.

It follows version 1.4 of the OGC standard, with a spatial index. Anything out of the ordinary is left to GDAL.
"""

import sqlite3
import struct
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.io.files.outputs import not_written
from demassim.io.vector.vectors import Geometries, write_layer

_System = tuple[str, int, str, int, str]
_Boxes = list[list[float]]  # west, east, south and north

_COLUMN_TYPES = {"float64": "REAL", "int64": "INTEGER", "object": "TEXT"}
_WGS_84 = 4326  # every GeoPackage lists it, and an undefined system of either kind
_UNDEFINED = [
    (f"Undefined {kind} SRS", n, "NONE", n, "undefined") for kind, n in (("Cartesian", -1), ("geographic", 0))
]
_LITTLE_ENDIAN_WITH_BOX = 0b11
_INDEX_EXTENSION = "gpkg_rtree_index", "http://www.geopackage.org/spec120/#extension_rtree", "write-only"

# The file is a draft until it is published, so it needs no journal.
_CATALOGUE = f"""
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
PRAGMA application_id = {int.from_bytes(b"GPKG")}; PRAGMA user_version = 10400;
BEGIN;
CREATE TABLE gpkg_spatial_ref_sys (
    srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
    organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
CREATE TABLE gpkg_contents (
    table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE, description TEXT DEFAULT '',
    last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE, srs_id INTEGER REFERENCES gpkg_spatial_ref_sys (srs_id));
CREATE TABLE gpkg_geometry_columns (
    table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents (table_name), column_name TEXT NOT NULL,
    geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys (srs_id),
    z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
CREATE TABLE gpkg_extensions (
    table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL, scope TEXT NOT NULL,
    UNIQUE (table_name, column_name, extension_name));
"""


def write_polygons(
    path: Path, layer: str, polygons: Geometries, fields: Mapping[str, NDArray[Any]], crs: CRS | None
) -> None:
    """The layer and the fields have plain names of our own, and no polygon is empty."""
    system = _epsg_row(crs) if crs else None
    if system is None or not _can_index():
        write_layer(path, layer, "Polygon", polygons, fields, crs)
        return
    try:
        with closing(sqlite3.connect(path.absolute())) as database:
            database.executescript(_CATALOGUE)
            rows = [*_UNDEFINED, _row_of(CRS.from_epsg(_WGS_84), _WGS_84), system]
            database.executemany("REPLACE INTO gpkg_spatial_ref_sys VALUES (?, ?, ?, ?, ?, NULL)", rows)
            boxes = np.take(shapely.bounds(polygons), [0, 2, 1, 3], axis=1).tolist()
            _add_layer(database, layer, polygons, boxes, fields, system[1])
            _add_index(database, layer, boxes)
            database.commit()
    except sqlite3.OperationalError as error:
        raise not_written(path, str(error)) from None


def _epsg_row(crs: CRS) -> _System | None:
    """None unless the CRS is just what its code stands for, and fits the older form of WKT."""
    identity = crs.to_json_dict().get("id", {})
    if identity.get("authority") != "EPSG":
        return None
    try:
        known = CRS.from_epsg(code := int(identity["code"]))
        return _row_of(known, code) if known.equals(crs) else None
    except CRSError:
        return None


def _row_of(known: CRS, code: int) -> _System:
    return known.name, code, "EPSG", code, known.to_wkt("WKT1_GDAL")


def _can_index() -> bool:
    with closing(sqlite3.connect(":memory:")) as database:
        return ("ENABLE_RTREE",) in database.execute("PRAGMA compile_options").fetchall()


def _add_layer(
    database: sqlite3.Connection,
    layer: str,
    polygons: Geometries,
    boxes: _Boxes,
    fields: Mapping[str, NDArray[Any]],
    code: int,
) -> None:
    extent = shapely.total_bounds(polygons).tolist() if polygons.size else [None] * 4
    database.execute(
        "INSERT INTO gpkg_contents (table_name, identifier, data_type, min_x, min_y, max_x, max_y, srs_id) "
        "VALUES (?, ?, 'features', ?, ?, ?, ?, ?)",
        (layer, layer, *extent, code),
    )
    database.execute("INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', 'POLYGON', ?, 0, 0)", (layer, code))
    columns = "".join(f', "{name}" {_COLUMN_TYPES[values.dtype.name]}' for name, values in fields.items())
    database.execute(f'CREATE TABLE "{layer}" (fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, geom POLYGON{columns})')
    shapes = (
        struct.pack("<2sBBi4d", b"GP", 0, _LITTLE_ENDIAN_WITH_BOX, code, *box) + body
        for box, body in zip(boxes, shapely.to_wkb(polygons, flavor="iso"), strict=True)
    )
    rows = zip(shapes, *(values.tolist() for values in fields.values()), strict=True)
    database.executemany(f'INSERT INTO "{layer}" VALUES (NULL, ?{", ?" * len(fields)})', rows)


def _add_index(database: sqlite3.Connection, layer: str, boxes: _Boxes) -> None:
    index = f"rtree_{layer}_geom"
    database.execute("INSERT INTO gpkg_extensions VALUES (?, 'geom', ?, ?, ?)", (layer, *_INDEX_EXTENSION))
    database.execute(f'CREATE VIRTUAL TABLE "{index}" USING rtree(id, minx, maxx, miny, maxy)')
    rows = ((number, *box) for number, box in enumerate(boxes, 1))
    database.executemany(f"INSERT INTO {index} VALUES (?, ?, ?, ?, ?)", rows)

    # These keep the index true when someone edits the layer. Their names, and the ST functions, are the standard's.
    had, has = (f"({row}.geom NOT NULL AND NOT ST_IsEmpty({row}.geom))" for row in ("OLD", "NEW"))
    box = ", ".join(f"ST_{end}(NEW.geom)" for end in ("MinX", "MaxX", "MinY", "MaxY"))
    add, drop = f"INSERT INTO {index} VALUES (NEW.fid, {box});", f"DELETE FROM {index} WHERE id IN (OLD.fid, NEW.fid);"
    reshaped, renumbered = "UPDATE OF geom", "UPDATE"
    triggers = {
        "insert": ("INSERT", has, add.replace("INSERT", "INSERT OR REPLACE")),
        "update2": (reshaped, f"OLD.fid = NEW.fid AND NOT {has}", drop),
        "update4": (renumbered, f"OLD.fid != NEW.fid AND NOT {has}", drop),
        "update5": (renumbered, f"OLD.fid != NEW.fid AND {has}", drop + add),
        "update6": (reshaped, f"OLD.fid = NEW.fid AND {has} AND {had}", drop + add),
        "update7": (reshaped, f"OLD.fid = NEW.fid AND {has} AND NOT {had}", add),
        "delete": ("DELETE", "OLD.geom NOT NULL", f"DELETE FROM {index} WHERE id = OLD.fid;"),
    }
    for name, (event, condition, action) in triggers.items():
        database.execute(
            f'CREATE TRIGGER "{index}_{name}" AFTER {event} ON "{layer}" WHEN {condition} BEGIN {action} END'
        )
