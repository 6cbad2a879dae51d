"""GDAL is the judge of the GeoPackages that are written without it."""

import sqlite3
import struct
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import CRS

from demassim import OutputError
from demassim.io.vector import geopackage
from demassim.io.vector.geopackage import write_polygons
from demassim.io.vector.vectors import write_layer

UTM = CRS(25832)
MISLABELLED = CRS(UTM.to_wkt().replace("500000", "400000"))


def scattered(count, seed=0):
    random = np.random.default_rng(seed)
    centres = shapely.points(random.uniform(0, 1000, (count, 2)) + np.array([5e5, 6e6]))
    rings = shapely.difference(shapely.buffer(centres, random.uniform(5, 40, count)), shapely.buffer(centres, 2))
    fields = {
        "kind": np.array(["cut", "Füllung'); --", None] * count, object)[:count],
        "volume_m3": np.where(np.arange(count) == 1, np.nan, random.normal(size=count)),
        "cells": np.arange(count) << 33,
    }
    return rings, fields


def as_gdal_reads(path, **options):
    meta, numbers, shapes, columns = pyogrio.raw.read(path, return_fids=True, **options)
    described = meta["crs"], meta["geometry_type"], list(meta["fields"]), list(meta["dtypes"])
    return described, sorted(zip(numbers.tolist(), shapes, *(map(str, column) for column in columns), strict=True))


@pytest.mark.filterwarnings("ignore:Passed SRS")
@pytest.mark.parametrize("count", [0, 1, 300])
@pytest.mark.parametrize(
    "crs", [UTM, CRS(4326), CRS(2263), CRS(7416), CRS(4979), CRS("EPSG:25832+7837"), MISLABELLED, None], ids=range(8)
)
def test_it_reads_as_gdals_own_file_does(tmp_path, count, crs):
    ours, theirs = tmp_path / "ours;!.gpkg", tmp_path / "theirs.gpkg"
    write_polygons(ours, "change", *scattered(count), crs)
    ours = ours.rename(tmp_path / "ours.gpkg")
    write_layer(theirs, "change", "Polygon", *scattered(count), crs)
    assert as_gdal_reads(ours) == as_gdal_reads(theirs)
    box = 500_200, 6_000_300, 500_600, 6_000_500
    assert as_gdal_reads(ours, bbox=box) == as_gdal_reads(theirs, bbox=box)
    one, other = (pyogrio.read_info(path) for path in (ours, theirs))
    assert one["total_bounds"] == pytest.approx(other["total_bounds"]) and one["features"] == count
    assert one["capabilities"]["fast_spatial_filter"]


def test_a_usual_crs_needs_no_gdal(tmp_path, monkeypatch):
    monkeypatch.delattr(geopackage, "write_layer")
    write_polygons(tmp_path / "a.gpkg", "change", *scattered(2), UTM)
    assert pyogrio.read_info(tmp_path / "a.gpkg")["crs"] == "EPSG:25832"


def test_the_index_follows_edits(tmp_path):
    path = tmp_path / "a.gpkg"
    write_polygons(path, "change", *scattered(6), UTM)
    write_layer(path, "change", "Polygon", *scattered(3, seed=1), UTM)
    edits = [
        "UPDATE change SET geom = (SELECT geom FROM change WHERE fid = 9) WHERE fid = 1",
        "UPDATE change SET geom = NULL WHERE fid IN (2, 3)",
        "UPDATE change SET geom = (SELECT geom FROM change WHERE fid = 8) WHERE fid = 3",
        "UPDATE change SET fid = 40 WHERE fid = 4",
        "UPDATE change SET fid = 50, geom = NULL WHERE fid = 5",
        "DELETE FROM change WHERE fid = 6",
    ]
    with closing(sqlite3.connect(path)) as database:
        database.create_function("ST_IsEmpty", 1, lambda blob: blob and bool(blob[3] & 16))
        for k, end in enumerate(["MinX", "MaxX", "MinY", "MaxY"]):
            database.create_function(f"ST_{end}", 1, lambda blob, k=k: struct.unpack_from("<4d", blob, 8)[k])
        database.executescript(";".join(edits))
        index = np.array(
            database.execute("SELECT id, minx, miny, maxx, maxy FROM rtree_change_geom ORDER BY id").fetchall()
        )
    _, numbers, shapes, _ = pyogrio.raw.read(path, return_fids=True, where="geom IS NOT NULL")
    assert index[:, 0].tolist() == numbers.tolist() == [1, 3, 7, 8, 9, 40]
    assert index[:, 1:] == pytest.approx(shapely.bounds(shapely.from_wkb(shapes)), abs=1)  # it holds float32


def test_a_failure_names_the_file(tmp_path):
    with pytest.raises(OutputError, match=r"a\.gpkg: it could not be written"):
        write_polygons(tmp_path / "missing" / "a.gpkg", "change", *scattered(2), UTM)
