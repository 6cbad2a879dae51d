"""LandXML: surfaces with their breaklines and boundaries, points, parcels and plan features. Northing comes first."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse
from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.cad.drawings import Drawing, Layer, as_triangles
from demassim.io.reference.crs import horizontal_unit
from demassim.io.reference.units import Unit, unit_named

_FIGURES = {"Parcel": "parcels", "PlanFeature": "plan features"}
_ARC_STEP = math.radians(0.5)


def read_landxml(path: Path) -> Drawing:
    try:
        with path.open("rb") as file:
            return _Reader(path).read(element for _, element in iterparse(file))
    except DefusedXmlException:
        raise InputError(f"{path}: it declares XML entities, which LandXML has none of. Delete its DOCTYPE.") from None
    except ParseError as error:
        raise InputError(f"{path}: it is damaged or cut short ({error}). Export or copy it again.") from None
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: it cannot be read as LandXML ({error}). Export it again, in UTF-8.") from None


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._layers, self._warnings = path, defaultdict[str, Layer](Layer), list[str]()
        self._corners: dict[str, list[float]] = {}
        self._faces: list[list[str]] = []
        self._named: dict[str, list[float]] = {}

    def read(self, elements: Iterator[Element]) -> Drawing:
        """Each element comes once it has ended. The many small ones are emptied at once, to save memory."""
        for element in elements:
            element.tag = tag = element.tag.rpartition("}")[2]
            if tag == "P":
                self._add_corner(element)
            elif tag == "F":
                if element.get("i") not in ("1", "true"):
                    self._faces.append((element.text or "").split())
                element.clear()
            elif tag == "Surface":
                self._add_surface(element)
        root = element
        if root.tag != "LandXML":
            raise InputError(f"{self._path}: it is XML, but not LandXML. Export it as LandXML or DXF.")
        for point in root.iter("CgPoint"):
            if (point.text or "").strip():  # the others only list a point in a group
                self._named[point.get("name", "")] = place = _place(point)
                code = point.get("code") or point.get("desc", "")
                self._layers["points"].points.append((place, point.get("name", ""), code))
        for tag, name in _FIGURES.items():
            for figure in root.iter(tag):
                self._layers[name].lines += [(line, figure.get("name", "")) for line in self._lines_of(figure)]
        return self._in_units(root)

    def _add_corner(self, element: Element) -> None:
        name, place = element.get("id", "").strip(), _place(element)
        if self._corners.setdefault(name, place) != place:
            raise InputError(f"{self._path}: a surface has two points with the id {name!r}. Export it again.")
        element.clear()

    def _add_surface(self, surface: Element) -> None:
        name = surface.get("name") or "surface"
        while name in self._layers:
            name += "+"
        layer = self._layers[name]
        if any(len(face) not in (3, 4) for face in self._faces):
            raise InputError(f"{self._path}: a face of {name!r} has neither 3 nor 4 corners. Export it again.")
        try:
            quads = np.array([[self._corners[each] for each in (*face[:3], face[-1])] for face in self._faces])
        except KeyError as error:
            raise InputError(
                f"{self._path}: a face of {name!r} names the point {error}, which is missing. Export the surface again."
            ) from None
        if quads.size:
            layer.faces.append(as_triangles(quads))
        else:
            given = (row for points in surface.iter("DataPoints") for row in _listed(points).tolist())
            layer.points += [(place, "", "") for place in [*self._corners.values()] or given]
        for each in surface.iter("Breakline"):
            if len(line := _listed(each)) > 1:
                layer.lines.append((line, each.get("name") or each.get("desc", "")))
                layer.has_breaklines = True
        for each in surface.iter("Boundary"):
            if len(line := _listed(each)) > 2:
                self._layers[f"{name} boundaries"].lines.append((np.r_[line, line[:1]], each.get("name", "")))
        self._corners, self._faces = {}, []
        surface.clear()

    def _lines_of(self, figure: Element) -> list[FloatArray]:
        """Its pieces, joined wherever one starts at the end of the last."""
        runs: list[list[FloatArray]] = []
        for piece in figure.findall("CoordGeom/*"):
            if piece.tag not in ("Line", "Curve", "IrregularLine"):
                if piece.tag != "Feature":
                    self._warnings.append(f"its lines of the kind {piece.tag} are not read.")
                continue
            line = np.array([self._end(piece, "Start"), *_listed(piece), self._end(piece, "End")])
            if piece.tag == "Curve":
                line = _arc(line, self._end(piece, "Center"), piece.get("rot") == "cw")
            if runs and np.abs(runs[-1][-1][-1, :2] - line[0, :2]).max() < 1e-3:
                runs[-1].append(line[1:])
            else:
                runs.append([line])
        return [np.concatenate(run) for run in runs]

    def _end(self, piece: Element, tag: str) -> list[float]:
        end = piece.find(tag)
        if end is not None and (end.text or "").strip():
            return _place(end)
        name = "" if end is None else end.get("pntRef", "")
        if not name or name not in self._named:
            raise InputError(f"{self._path}: a line names the point {name!r}, which is missing. Export it again.")
        return self._named[name]

    def _in_units(self, root: Element) -> Drawing:
        stated = next((each.attrib for each in root.findall("Units/*") if "linearUnit" in each.attrib), {})
        unit, z_unit = (self._unit(stated.get(key)) for key in ("linearUnit", "elevationUnit"))
        crs, scale = self._crs(root.find("CoordinateSystem")), np.ones(3)
        if unit and z_unit and not z_unit.agrees_with(unit):
            scale[2] = z_unit.metres / unit.metres
        if unit and crs and not unit.agrees_with(horizontal_unit(crs)):
            scale[:2] = unit.metres / horizontal_unit(crs).metres
        for layer in self._layers.values() if (scale != 1).any() else ():
            layer.faces = [faces * scale for faces in layer.faces]
            layer.points = [((place * scale).tolist(), name, code) for place, name, code in layer.points]
            layer.lines = [(line * scale, name) for line, name in layer.lines]
        return Drawing(self._path, dict(self._layers), "surface", unit, crs, tuple(dict.fromkeys(self._warnings)))

    def _unit(self, name: str | None) -> Unit | None:
        if name is not None and unit_named(name) is None:
            raise InputError(f"{self._path}: its unit, {name!r}, is not read. Export it in metres or feet.")
        return None if name is None else unit_named(name)

    def _crs(self, system: Element | None) -> CRS | None:
        stated = {} if system is None else system.attrib
        for parse, key in ((CRS.from_epsg, "epsgCode"), (CRS.from_wkt, "ogcWktCode")):
            try:
                if stated.get(key) and (crs := parse(stated[key])).is_projected:
                    return crs
            except CRSError:
                self._warnings.append(f"its {key} names no known CRS.")
        return None


def _place(element: Element) -> list[float]:
    north, east, up, *_ = *map(float, (element.text or "").split()), math.nan, math.nan, math.nan
    if not math.isfinite(north + east):
        raise ValueError(f"a {element.tag} has no northing and easting")
    return [east, north, up]


def _listed(element: Element) -> FloatArray:
    """The points of its lists."""
    found = [np.empty((0, 3))]
    for each in element:
        if width := {"PntList3D": 3, "PntList2D": 2}.get(each.tag):
            rows = np.array((each.text or "").split(), float).reshape(-1, width)
            found.append(np.c_[rows[:, 1], rows[:, 0], rows[:, 2] if width == 3 else np.full(len(rows), np.nan)])
    return np.concatenate(found)


def _arc(ends: FloatArray, centre: list[float], clockwise: bool) -> FloatArray:
    middle = complex(*centre[:2])
    start, end = (complex(*each[:2]) - middle for each in ends[[0, -1]])
    sign = -1 if clockwise else 1
    turn = sign * (np.angle(end) - np.angle(start)) % math.tau
    shares = np.linspace(0, 1, math.ceil(turn / _ARC_STEP) + 2)[1:-1]
    places = middle + start * np.exp(1j * sign * turn * shares)
    return np.r_[ends[:1], np.c_[places.real, places.imag, ends[0, 2] + shares * (ends[-1, 2] - ends[0, 2])], ends[-1:]]
