"""The draped lines as a file, in the format that its suffix names."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, OutputError
from demassim.io.raster.datums import check_ballpark
from demassim.io.raster.dem_stack import DemStack
from demassim.io.reference.crs import WGS84, compound, horizontal_part, is_on_earth, vertical_part, vertical_unit
from demassim.io.reference.ground_scale import ground_lengths
from demassim.io.reference.units import METRE
from demassim.io.reference.vertical_systems import is_ellipsoidal, vertical_called, vertical_datum_name
from demassim.io.vector import geojson
from demassim.io.vector.features import Features, measured_lines, vertices_of, with_numbers, write_features
from demassim.io.vector.gpx import is_gpx
from demassim.io.vector.shapefiles import shapefile_parts, write_shapefile
from demassim.io.vector.vectors import Geometries
from demassim.roads.climbs import Climbs
from demassim.roads.draping import Drape
from demassim.roads.lines import ADDED, Lines
from demassim.workflows.drape.inputs import Roads
from demassim.workflows.naming import PathName, output_name

_DECIMALS = 6  # of the climbs in a shapefile, which stores numbers as text


def output_for(network: Path, output: PathName) -> Path:
    target = output_name(output, ".gpkg", *geojson.SUFFIXES, ".fgb", ".shp", ".gpx")
    if is_gpx(target) and not is_gpx(network):
        raise OutputError(f"{target}: only a GPX file is written back as GPX. Give -o a name that ends in .gpkg.")
    return target


def files_of(dataset: Path) -> list[Path]:
    return shapefile_parts(dataset) if dataset.suffix.lower() == ".shp" else [dataset]


def check_datums(path: Path, target: Path, stack: DemStack) -> list[str]:
    """Ellipsoidal heights are tens of metres from any others, so they must not pass for them. Returns warnings."""
    ellipsoidal = {is_ellipsoidal(crs) for crs in stack.systems if vertical_datum_name(crs)}
    if len(ellipsoidal) > 1:
        raise InputError(
            f"{path}: some of its DEMs have ellipsoidal heights and others do not, which would put steps in the lines. "
            "Bring them to one vertical datum first, as with gdalwarp."
        )
    if is_gpx(target) and True in ellipsoidal:
        raise InputError(
            f"{target}: GPX holds heights above sea level, but the DEM's are ellipsoidal. "
            "Convert the DEM, as with gdalwarp, or give -o a name that ends in .gpkg."
        )
    if target.suffix.lower() in (*geojson.SUFFIXES, ".gpx") or not _declares_another_datum(stack):
        return []
    own = vertical_part(stack.crs)
    return [
        f"{path}: its CRS declares {own.name if own else 'ellipsoidal heights'}, but the new z is on the DEMs' datum, "
        "so the output declares none."
    ]


def _declares_another_datum(stack: DemStack) -> bool:
    if vertical_unit(stack.crs) is None:
        return False
    own = vertical_part(stack.crs)
    datums = [part and part.datum for part in (vertical_part(crs) for crs in stack.systems if vertical_unit(crs))]
    # A DEM that names no datum is seldom on the ellipsoid.
    return not (all(datum == (own and own.datum) for datum in datums) and (own or datums))


def _output_crs(stack: DemStack) -> CRS | None:
    """The lines' own, without a vertical datum that is untrue of their new heights."""
    if stack.crs is None or not _declares_another_datum(stack):
        return stack.crs
    horizontal, unit = horizontal_part(stack.crs), vertical_unit(stack.crs) or METRE
    return horizontal if unit == METRE else compound(horizontal, vertical_called("unknown"), unit)


def write_draped(path: Path, roads: Roads, drape: Drape, climbs: Climbs, stack: DemStack) -> list[str]:
    """Returns warnings of what the format could not hold, which do not name the file."""
    suffix, numbers = path.suffix.lower(), _fields(climbs)
    if roads.gpx and suffix == ".gpx":
        path.write_bytes(roads.gpx.with_heights(drape.heights[drape.lines.node != ADDED]))
        return ["its points that have no height were left without ele."] if np.isnan(drape.heights).any() else []
    if suffix == ".shp":
        numbers = {name: values.round(_DECIMALS) for name, values in numbers.items()}
    crs = stack.crs if suffix in geojson.SUFFIXES else _output_crs(stack)
    features = with_numbers(replace(roads.features, shapes=_shapes(roads, drape, stack.crs), crs=crs), numbers)
    if suffix in geojson.SUFFIXES:
        if not is_on_earth(stack.crs):
            raise InputError(f"{features.path}: GeoJSON is in WGS 84, and the lines' CRS is unknown. Pass --crs.")
        doubts = check_ballpark(features.path, stack.crs, WGS84, roads.lines.x, roads.lines.y, stack.accept_ballpark)
        return [doubt.removeprefix(f"{features.path}: ") for doubt in doubts] + geojson.write_geojson(path, features)
    if suffix == ".shp":
        return write_shapefile(path, _of_one_type(path, features))
    if suffix == ".fgb":
        write_features(path, _of_one_type(path, features), "FlatGeobuf")
    else:
        write_features(path, features, "GPKG")
    return []


def _of_one_type(path: Path, features: Features) -> Features:
    """A shapefile has one type of geometry, and GDAL drops z from a FlatGeobuf file that has several."""
    shapes = np.where(shapely.is_empty(features.shapes), np.array(None), features.shapes)
    kinds, types = shapely.get_type_id(shapes), shapely.GeometryType
    if not np.isin(kinds, (types.MISSING, types.LINESTRING, types.MULTILINESTRING)).all():
        raise OutputError(
            f"{path}: some features are no lines, and this format cannot hold them beside lines with heights. "
            "Give -o a name that ends in .gpkg or .geojson."
        )
    if (kinds == types.MULTILINESTRING).any() and (single := np.flatnonzero(kinds == types.LINESTRING)).size:
        shapely.multilinestrings(shapes[single], indices=single, out=shapes)
    return replace(features, shapes=shapes)


def _shapes(roads: Roads, drape: Drape, crs: CRS | None) -> Geometries:
    """Each feature's geometry, of the type that it had."""
    lines, shapes = drape.lines, roads.features.shapes.copy()
    rows = np.c_[lines.x, lines.y, drape.heights / roads.z_unit.metres]
    if shapely.has_m(shapes).any():
        given = vertices_of(roads.features.parts("LineString")[0])[:, 3]
        parts = measured_lines(np.c_[rows, _measures(lines, given, crs)], lines.line)
    else:
        parts = shapely.linestrings(rows, indices=lines.line)
    kinds = shapely.get_type_id(shapes)[roads.links]
    single = (kinds <= shapely.GeometryType.LINESTRING) & (np.bincount(roads.links)[roads.links] == 1)
    shapes[roads.links[single]] = parts[single]
    mixed = kinds == shapely.GeometryType.GEOMETRYCOLLECTION
    shapely.multilinestrings(parts[~single & ~mixed], indices=roads.links[~single & ~mixed], out=shapes)
    for link in np.unique(roads.links[mixed]):
        others = [part for part in shapely.get_parts(shapely.get_parts(shapes[link])) if part.geom_type != "LineString"]
        shapes[link] = shapely.GeometryCollection([*parts[roads.links == link], *others])
    return shapes


def _measures(lines: Lines, given: FloatArray, crs: CRS | None) -> FloatArray:
    """The input's vertices keep their M. Those that were added between two get theirs by distance."""
    is_own = lines.node != ADDED
    own, added, previous = np.flatnonzero(is_own), np.flatnonzero(~is_own), np.cumsum(is_own) - 1
    measures, start = given[previous], previous[added]
    if added.size:
        before, after = (
            ground_lengths(crs, lines.x[added], lines.y[added], lines.x[end], lines.y[end])
            for end in (own[start], own[start + 1])
        )
        measures[added] += (given[start + 1] - given[start]) * before / (before + after)
    return measures


def _fields(climbs: Climbs) -> dict[str, FloatArray]:
    mean = np.divide(climbs.total, climbs.length, out=0 * climbs.total, where=climbs.length > 0)
    return {
        "length_m": climbs.length,
        "ascent_m": climbs.ascent,
        "descent_m": climbs.descent,
        "mean_grade_pct": 100 * mean,
        "max_grade_pct": 100 * climbs.steepest,
    }
