"""Triangles and contours out to CAD, where x, y and z share one unit."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.version import __version__
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import horizontal_part, horizontal_unit, vertical_part
from demassim.io.reference.units import FOOT, METRE, US_FOOT, Unit

MOST_IN_DXF = 500_000
"""Faces, or vertices of lines: ezdxf holds a whole drawing in memory."""
_DECIMALS = 6
_ROWS_AT_ONCE = 20_000
_INSUNITS = {METRE: 6, FOOT: 2, US_FOOT: 21}
_IMPERIAL = 'areaUnit="squareFoot" volumeUnit="cubicYard" temperatureUnit="fahrenheit" pressureUnit="inchHG"'
_LANDXML_UNITS = {
    METRE: '<Metric linearUnit="meter" areaUnit="squareMeter" volumeUnit="cubicMeter" temperatureUnit="celsius" '
    'pressureUnit="milliBars"/>',
    FOOT: f'<Imperial linearUnit="foot" {_IMPERIAL}/>',
    US_FOOT: f'<Imperial linearUnit="USSurveyFoot" {_IMPERIAL}/>',
}
_SURFACE, _MAJOR, _MINOR = "SURFACE", "CONTOUR-MAJOR", "CONTOUR-MINOR"
_RED, _GREEN, _GREY = 1, 3, 8


def drawing_unit(model: Raster) -> Unit:
    """The unit of a model's x and y, which its heights must take too."""
    unit = horizontal_unit(model.crs)
    if unit not in _INSUNITS:
        raise InputError(
            f"{model.path}: its x and y are in the unit {unit.name!r}, but CAD needs metres or feet. Reproject it "
            "first, with `demassim resample --like` and a raster in the site's CRS, or with gdalwarp."
        )
    if not unit.agrees_with(model.z_unit):
        model.warn(
            f"CAD has one unit, so its heights were converted from the {model.z_unit.name} to that of x and y: "
            f"the {unit.name}."
        )
    return unit


def write_landxml(path: Path, name: str, points: FloatArray, faces: IntArray, unit: Unit, crs: CRS | None) -> None:
    """One TIN, from rows of x, y and z, and anticlockwise faces that index them."""
    points, now = points.round(_DECIMALS), datetime.now().astimezone()
    flat = sloping = 0.0
    for part in _parts(faces):
        normals = np.cross(points[part[:, 1]] - points[part[:, 0]], points[part[:, 2]] - points[part[:, 0]])
        flat, sloping = flat + normals[:, 2].sum() / 2, sloping + np.linalg.norm(normals, axis=1).sum() / 2
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<LandXML xmlns="http://www.landxml.org/schema/LandXML-1.2" version="1.2" '
            f'date="{now:%Y-%m-%d}" time="{now:%H:%M:%S}">\n'
            f"<Units>{_LANDXML_UNITS[unit]}</Units>\n{_coordinate_system(crs) if crs else ''}"
            f'<Application name="demassim" version="{__version__}"/>\n'
            f"<Surfaces>\n<Surface name={_quoted(name)}>\n"
            f'<Definition surfType="TIN" area2DSurf="{flat:.6f}" area3DSurf="{sloping:.6f}" '
            f'elevMax="{points[:, 2].max()}" elevMin="{points[:, 2].min()}">\n<Pnts>\n'
        )
        file.writelines(f'<P id="{n}">{y} {x} {z}</P>\n' for n, (x, y, z) in enumerate(_rows(points), 1))
        file.write("</Pnts>\n<Faces>\n")
        file.writelines(f"<F>{a + 1} {b + 1} {c + 1}</F>\n" for a, b, c in _rows(faces))
        file.write("</Faces>\n</Definition>\n</Surface>\n</Surfaces>\n</LandXML>\n")


def write_dxf_faces(path: Path, points: FloatArray, faces: IntArray, unit: Unit) -> None:
    drawing = _drawing(unit, {_SURFACE: _GREEN})
    space = drawing.modelspace()
    for corners in _rows(points.round(_DECIMALS)[faces]):
        space.add_3dface([*corners, corners[-1]], {"layer": _SURFACE})
    _save(drawing, path, points)


def write_dxf_contours(path: Path, lines: Iterable[tuple[FloatArray, bool]], unit: Unit) -> None:
    """Each line is rows of x, y and z, and whether it is a major one."""
    drawing, bounds = _drawing(unit, {_MAJOR: _RED, _MINOR: _GREY}), []
    space = drawing.modelspace()
    for points, is_major in lines:
        vertices = points.round(_DECIMALS).tolist()
        closed = vertices[0] == vertices[-1]
        layer = _MAJOR if is_major else _MINOR
        space.add_polyline3d(vertices[:-1] if closed else vertices, close=closed, dxfattribs={"layer": layer})
        bounds += [points.min(axis=0), points.max(axis=0)]
    _save(drawing, path, np.array(bounds))


def _drawing(unit: Unit, colours: dict[str, int]) -> Any:
    from ezdxf.filemanagement import new  # slow to import, and most runs write no DXF

    drawing = new("R2000", units=_INSUNITS[unit])  # the oldest version that has a unit
    drawing.header["$MEASUREMENT"] = int(unit == METRE)
    for layer, colour in colours.items():
        drawing.layers.add(layer, color=colour)
    return drawing


def _save(drawing: Any, path: Path, points: FloatArray) -> None:
    if points.size:  # or it opens on an empty view of the origin
        low, high = points.min(axis=0), points.max(axis=0)
        drawing.modelspace().reset_extents(low.tolist(), high.tolist())
        drawing.set_modelspace_vport(float((high - low)[:2].max()), ((low + high)[:2] / 2).tolist())
    drawing.saveas(path)


def _coordinate_system(crs: CRS) -> str:
    """The vertical part goes by its datum alone, as its unit may not be the file's."""
    horizontal, vertical = horizontal_part(crs), vertical_part(crs)
    fields = {"name": horizontal.name, "epsgCode": horizontal.to_epsg(), "ogcWktCode": horizontal.to_wkt()}
    with suppress(CRSError):  # CAD reads the older WKT, in which a few systems cannot be said
        fields["ogcWktCode"] = horizontal.to_wkt("WKT1_GDAL")
    fields["verticalDatum"] = vertical.datum.name if vertical and vertical.datum else None
    return f"<CoordinateSystem {' '.join(f'{key}={_quoted(str(value))}' for key, value in fields.items() if value)}/>\n"


def _quoted(text: str) -> str:
    """XML has no way to write control characters, which a file's name may hold."""
    return quoteattr("".join(letter if letter.isprintable() else " " for letter in text))


def _parts(rows: Any) -> Iterator[Any]:
    return (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))


def _rows(rows: Any) -> Iterator[Any]:
    return (row for part in _parts(rows) for row in part.tolist())
