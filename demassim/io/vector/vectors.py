"""Vector files in and out, through pyogrio, also from inside archives."""

import json
import re
import shutil
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from demassim.core.errors import InputError, OutputError
from demassim.io.cad.reading import is_cad, read_drawing
from demassim.io.files.outputs import not_written
from demassim.io.files.paths import may_hold_heights
from demassim.io.raster.datums import check_horizontal_datum
from demassim.io.reference.crs import horizontal_unit, is_on_earth, parse_crs
from demassim.io.reference.frames import Frame
from demassim.io.reference.units import Unit
from demassim.io.vector.cad_layers import flat_shapes_of
from demassim.io.vector.kml import is_kml, with_true_heights

Geometries = NDArray[Any]
DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
_LOCAL_GRID = 'LOCAL_CS["Unknown",UNIT["unknown",1]]'
_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".gpx")
PARQUET = (".parquet", ".geoparquet")
_ARCHIVES = (".zip", ".shz")
# pyogrio reads every name as a URI: it keeps only what follows a "!", and drops a ";" with what follows that.
_URI_SYNTAX = re.compile(r"[!;?\t\r\n]|^//")


@contextmanager
def reading_vectors(path: Path) -> Iterator[tuple[Any, str]]:
    """pyogrio and its name for the file, with its failures in plain words."""
    import pyogrio  # a second GDAL, which many commands do not need
    from pyogrio.errors import DataLayerError, DataSourceError

    if not path.exists():
        raise InputError(f"{path}: there is no such file. Check the name.")
    source = name_to_read(path)
    try:
        with warnings.catch_warnings(), with_true_heights(path) if is_kml(source) else nullcontext() as copy:
            warnings.filterwarnings("ignore", module="pyogrio|demassim|contextlib")
            yield pyogrio, name_to_read(copy) if copy else source
    except (
        DataSourceError,
        DataLayerError,
        shapely.errors.ShapelyError,
        NotImplementedError,
        OSError,
        ValueError,
        zipfile.BadZipFile,
    ) as error:
        cause = re.sub(r"^'.*' (?=not rec)", "", str(error)).split(";")[0].rstrip(".")
        raise InputError(f"{path}: it cannot be read as a vector file ({cause}). Save it as a GeoPackage.") from None


def read_geometries(path: Path, model: Frame, notes: list[str]) -> Geometries:
    """The single-part geometries of all layers, in two dimensions and in the model's CRS."""
    if is_cad(path):
        drawing = read_drawing(path)
        check_cad_unit(path, drawing.crs, drawing.unit, model)
        parts = flat_shapes_of(drawing, notes)
        return projected(path, parts, usable_crs(path, parts, drawing.crs, None, notes), model)
    layers = [np.empty(0, object)]
    with reading_vectors(path) as (pyogrio, source):
        for name, kind in pyogrio.list_layers(source):
            if kind is not None:
                meta, _, shapes, _ = pyogrio.raw.read(source, layer=name, columns=[], force_2d=True)
                parts = shapely.get_parts(shapely.get_parts(shapely.from_wkb(shapes, on_invalid="fix")))
                parts, declared = parts[~shapely.is_empty(parts)], CRS(meta["crs"]) if meta["crs"] else None
                layers.append(projected(path, parts, usable_crs(path, parts, declared, None, notes), model))
    return np.concatenate(layers)


def check_cad_unit(path: Path, crs: CRS | None, unit: Unit | None, model: Frame, fix: str = "") -> None:
    """A drawing with no CRS is taken to share the model's, which it cannot in another unit."""
    if crs is None and unit is not None and not unit.agrees_with(theirs := horizontal_unit(model.crs)):
        raise InputError(
            f"{path}: it has no CRS, and its unit is the {unit.name}, but that of {model.path} is the {theirs.name}. "
            + (fix or "Export it in that one's coordinates, and with that unit in its header.")
        )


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
def writing_vectors(path: Path) -> Iterator[tuple[Any, str]]:
    """pyogrio and its name for the file, with its failures in plain words."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    warnings.filterwarnings("ignore", "'crs' was not provided", module="pyogrio|demassim")
    try:
        with _name_to_write(path) as name:
            yield pyogrio, name
    except (DataSourceError, DataLayerError) as error:
        raise not_written(path, str(error)) from None


def write_layer(
    path: Path, layer: str, kind: str, shapes: Geometries, fields: Mapping[str, NDArray[Any]], crs: CRS | None
) -> None:
    """Add to the one layer of a GeoPackage or GeoJSON file, which is made if need be."""
    options = {}
    if DRIVERS[path.suffix.lower()] == "GeoJSON" and not (crs and "id" in crs.to_json_dict()):
        # GDAL names only a CRS that has a code, and a file that names none is in WGS 84.
        member = {"type": "name", "properties": {"name": crs.to_wkt() if crs else _LOCAL_GRID}}
        options, crs = {"FOREIGN_MEMBERS_COLLECTION": json.dumps({"crs": member})}, None
    with writing_vectors(path) as (pyogrio, name):
        pyogrio.raw.write(
            name,
            shapely.to_wkb(shapes),
            list(fields.values()),
            list(fields),
            layer=layer,
            driver=DRIVERS[path.suffix.lower()],
            geometry_type=kind,
            crs=crs.to_wkt() if crs else None,
            append=Path(name).exists(),
            layer_options=options,
        )
    if DRIVERS[path.suffix.lower()] == "GeoJSON":
        check_geojson_end(path)


def write_layer_style(path: Path, layer: str, qml: str) -> None:
    """Make it the one that QGIS opens the layer with. Only a GeoPackage can hold it."""
    if DRIVERS[path.suffix.lower()] != "GPKG":
        return
    texts = {"f_table_catalog": "", "f_table_schema": "", "f_table_name": layer, "f_geometry_column": "geom"}
    texts |= {"styleName": "demassim", "styleQML": qml, "styleSLD": "", "description": "", "owner": "", "ui": ""}
    fields = {name: np.array([text], object) for name, text in texts.items()}
    fields |= {"useAsDefault": np.array([True]), "update_time": np.array(["NaT"], "datetime64[ms]")}
    with writing_vectors(path) as (pyogrio, name):
        pyogrio.raw.write(name, None, list(fields.values()), list(fields), layer="layer_styles", driver="GPKG")


def check_geojson_end(geojson: Path) -> None:
    """GDAL writes the last of it while closing, and reports no failure then."""
    with geojson.open("rb") as file:
        file.seek(max(geojson.stat().st_size - 16, 0))
        if file.read().splitlines()[-2:] != [b"]", b"}"]:
            raise not_written(geojson, "its end is missing")


def is_vector_file(path: Path) -> bool:
    """By its name. An archive that also holds a grid is that grid, with its outline."""
    if path.suffix.lower() not in _ARCHIVES:
        return path.suffix.lower() in _SUFFIXES + PARQUET
    members = _members(path)
    return bool(_datasets(members)) and not any(may_hold_heights(member.name) for member in members)


def name_to_read(path: Path) -> str:
    if path.suffix.lower() not in _ARCHIVES or path.is_dir():
        return plain_name(path)
    datasets = _datasets(_members(path))
    if len(datasets) > 1:
        raise InputError(
            f"{path}: it holds several data sets ({', '.join(map(str, datasets))}). Unpack it, and name one."
        )
    if path.suffix.lower() == ".shz":
        return plain_name(path)
    # Shapefiles in one folder are its layers.
    inside = [each.parent if each.suffix.lower() == ".shp" else each for each in datasets]
    return "/".join([f"/vsizip/{path.absolute().as_posix()}", *(part for each in inside for part in each.parts)])


def plain_name(path: Path) -> str:
    """A name under which pyogrio reads just this file, whatever characters its path has."""
    name = str(path.absolute())
    # pyogrio leaves the names of GDAL's virtual files alone, and this one is the whole file from byte 0.
    return f"/vsisubfile/0,{name}" if _URI_SYNTAX.search(name) else name


@contextmanager
def _name_to_write(path: Path) -> Iterator[str]:
    """A file whose path pyogrio would misread is written in a temporary folder, and then moved with its sidecars."""
    if not _URI_SYNTAX.search(name := str(path.absolute())):
        yield name
        return
    with TemporaryDirectory(prefix="demassim-") as folder:
        if _URI_SYNTAX.search(folder):
            raise OutputError(f"{path}: its path and that of the temporary folder hold !, ; or ?. Change either.")
        draft = Path(folder, f"draft{path.suffix}")
        if path.exists():
            shutil.move(path, draft)
        yield str(draft)
        for part in list(Path(folder).iterdir()):
            shutil.move(part, path.with_suffix(part.suffix))


def _members(archive: Path) -> list[PurePosixPath]:
    """Without the hidden twins that macOS adds."""
    try:
        with zipfile.ZipFile(archive) as opened:
            members = [PurePosixPath(name.replace("\\", "/")) for name in opened.namelist()]
    except zipfile.BadZipFile as error:
        raise InputError(f"{archive}: it is damaged or cut short ({error}). Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"{archive}: it cannot be read ({error.strerror}). Check its name and permissions.") from None
    return [member for member in members if not member.name.startswith(".")]


def _datasets(members: list[PurePosixPath]) -> list[PurePosixPath]:
    """One shapefile of each folder that has any, or else the other vector files. JSON may be only a description."""
    shapefiles = {member.parent: member for member in members if member.suffix.lower() == ".shp"}
    geodatabases = {member.parent for member in members if member.parent.suffix.lower() == ".gdb"}
    files = [member for member in members if member.suffix.lower() in _SUFFIXES]
    others = [*geodatabases, *(file for file in files if file.suffix.lower() != ".json")]
    return sorted(shapefiles.values() or others or files)
