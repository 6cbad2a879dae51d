"""The lines to drape, with their kinds of way, from a vector file or from a map's highways."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import shapely
from pyproj import CRS

from demassim.core.arrays import BoolArray, IntArray
from demassim.core.errors import InputError, SettingsError
from demassim.core.run import Run
from demassim.io.osm.elements import HIGHWAY
from demassim.io.osm.maps import highway_tags, is_map, scan_map
from demassim.io.reference.crs import WGS84, horizontal_unit, vertical_unit
from demassim.io.reference.units import METRE, Unit
from demassim.io.vector.features import Features, read_features
from demassim.io.vector.geojson import with_geojson_ids
from demassim.io.vector.gpx import Gpx, is_gpx, read_gpx
from demassim.io.vector.vectors import name_to_read, usable_crs
from demassim.roads.kinds import UNKNOWN, kinds_named
from demassim.roads.lines import DECOUPLED, FIXED, ORDINARY, Lines, nodes_by_place
from demassim.roads.routes import MapWays
from demassim.roads.settings import DrapeSettings

_TAG_COLUMNS = ("highway", "name", "ref", "bridge", "tunnel")
_NOES = ("", "0", "0.0", "no", "n", "false", "f", "none", "null", "nan")
_USUAL_FIELDS = ("highway", "railway")
_VALUES_NAMED = 5


@dataclass(frozen=True)
class Roads:
    """`links` says which feature each line is a part of. Heights are in metres here, and in `z_unit` in the file."""

    features: Features
    lines: Lines
    links: IntArray
    crs: CRS | None
    z_unit: Unit
    gpx: Gpx | None = None


def read_roads(run: Run, path: Path, settings: DrapeSettings, crs: str | None, layer: str | None) -> Roads:
    if is_map(path) and (crs or layer):
        raise SettingsError(f"{path}: a map is in WGS 84 and has no layers. Leave out --crs and --layer.")
    roads = _from_map(run, path) if is_map(path) else _from_features(run, path, crs, layer)
    features, lines, kinds = roads.features, roads.lines, roads.lines.kinds.copy()
    if settings.decouple is None and not is_map(path):
        # As in layers made from OpenStreetMap.
        fields = [name for name in features.attributes.column_names if name.lower() in ("bridge", "tunnel")]
        if fields:
            run.notes.append(f"{path}: to span its bridges and tunnels, pass --decouple {','.join(fields)}.")
    for option, kind in (("decouple", DECOUPLED), ("fixed", FIXED)):
        if (names := getattr(settings, option)) is not None:
            kinds[_marked(features, names, option)[roads.links]] = kind
    fixed = lines.z[kinds[lines.line] == FIXED]
    if not np.isfinite(fixed).all():
        raise InputError(f"{path}: some features that --fixed marks have no heights. Give them z, or unmark them.")
    if fixed.size and not fixed.any():
        run.warnings.append(f"{path}: every height of the features that --fixed marks is 0, and stays so.")
    way_kinds = read_way_kinds(run, features, settings.kind)[roads.links]
    return replace(roads, lines=replace(lines, kinds=kinds, way_kinds=way_kinds))


def _from_features(run: Run, path: Path, crs: str | None, layer: str | None) -> Roads:
    gpx = read_gpx(path, layer) if is_gpx(path) else None
    features = gpx.features() if gpx else with_geojson_ids(read_features(path, "LineString", layer))
    from_gpx = is_gpx(Path(name_to_read(path)))
    if from_gpx and "highway" not in features.attributes.column_names:
        # A track follows the land, and is no graded road.
        kinds = pa.array(["path"] * len(features.shapes))
        features = replace(features, attributes=features.attributes.append_column("highway", kinds))
    parts, links = features.parts("LineString")
    own_crs = usable_crs(path, parts, features.crs, crs, run.warnings)
    xyz, line = shapely.get_coordinates(parts, include_z=True, return_index=True)
    x, y, z = xyz.T.copy()
    if not np.isfinite(x + y).all():
        raise InputError(f"{path}: some of its coordinates are not numbers. Repair or delete those features.")
    if others := len(features.shapes) - np.unique(links).size:
        run.warnings.append(f"{path}: {others:,} of its features are no lines, and were copied as they are.")
    z_unit = vertical_unit(own_crs) or METRE
    if horizontal_unit(own_crs).is_foot and vertical_unit(own_crs) is None:
        run.notes.append(f"{path}: its CRS has no unit for heights, so they are in metres, though x and y are in feet.")
    # GPX has tracks as multi-lines, and planned routes as single ones.
    recorded = from_gpx & (shapely.get_type_id(features.shapes)[links] == shapely.GeometryType.MULTILINESTRING)
    lines = Lines(x, y, z * z_unit.metres, line, nodes_by_place(x, y), np.full(len(parts), ORDINARY), recorded=recorded)
    return Roads(replace(features, crs=own_crs), lines, links, own_crs, z_unit, gpx)


def _from_map(run: Run, path: Path) -> Roads:
    scanned = scan_map(run, path, with_ways=True)
    ways = MapWays(scanned.ways, scanned.nodes.batches("longitudes", "latitudes"))
    highways = ways.flagged(HIGHWAY)
    lines, links = ways.as_lines(highways)
    if links.size == 0:
        raise InputError(f"{path}: it holds no highways with their nodes. Name a map that does.")
    by_id = highway_tags(scanned.pbf, path)
    tags = [by_id[way] for way in ways.way_ids[highways].tolist()]
    columns = {key: pa.array([each.get(key) for each in tags], pa.string()) for key in _TAG_COLUMNS}
    every_tag = [json.dumps(each, ensure_ascii=False) for each in tags]
    table = pa.table({"osm_id": ways.way_ids[highways], **columns, "tags": every_tag})
    return Roads(Features(path, "highways", np.full(highways.size, None), table, WGS84), lines, links, WGS84, METRE)


def _marked(features: Features, names: str, option: str) -> BoolArray:
    """Where any of the fields holds anything but nothing, zero, "no" or "false"."""
    fields, marked = features.attributes.column_names, np.zeros(len(features.shapes), bool)
    for name in [names] if names in fields else names.split(","):
        field = field_called(features, name)
        if field is None:
            raise InputError(f"{features.path}: it has no field {name!r}. Give --{option} one of {', '.join(fields)}.")
        marked |= [str(value).strip().lower() not in _NOES for value in features.attributes[field].to_pylist()]
    return marked


def read_way_kinds(run: Run, features: Features, named: str | None) -> IntArray:
    """From the field that is `named`, or else from the first of the usual ones that knows the feature."""
    if named is not None:
        return _from_named_field(run, features, named)
    way_kinds = np.full(len(features.shapes), UNKNOWN)
    for name in _USUAL_FIELDS:
        if (field := field_called(features, name)) is not None:
            way_kinds = np.where(way_kinds == UNKNOWN, kinds_named(features.attributes[field].to_pylist()), way_kinds)
    return way_kinds


def _from_named_field(run: Run, features: Features, name: str) -> IntArray:
    if (field := field_called(features, name)) is None:
        fields = ", ".join(features.attributes.column_names)
        raise InputError(f"{features.path}: it has no field {name!r}. Give --kind one of {fields}.")
    values = features.attributes[field].to_pylist()
    way_kinds = kinds_named(values)
    advice = "Use OpenStreetMap's values, such as primary, rail, track, path or steps."
    if (way_kinds == UNKNOWN).all():
        raise InputError(f"{features.path}: its field {field!r} holds no known kind of way. {advice}")
    strange = [str(values[each]) for each in np.flatnonzero(way_kinds == UNKNOWN) if values[each] not in (None, "")]
    if strange:
        words = sorted(set(strange))
        named = ", ".join(map(repr, words[:_VALUES_NAMED])) + ", …" * (len(words) > _VALUES_NAMED)
        run.warnings.append(
            f"{features.path}: {len(strange):,} of its features are of no known kind ({named}), "
            f"and were taken for graded roads. {advice}"
        )
    return way_kinds


def field_called(features: Features, name: str) -> str | None:
    """The field of this name, or else one that differs only in case."""
    fields = features.attributes.column_names
    return name if name in fields else next((each for each in fields if each.lower() == name.strip().lower()), None)
