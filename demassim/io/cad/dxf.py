"""DXF: the faces, meshes, points and lines of the model space, and of the blocks that are placed in it."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from ezdxf.filemanagement import readfile
from ezdxf.lldxf.const import DXFError
from ezdxf.path import make_path
from ezdxf.render import MeshBuilder

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.cad.drawings import Drawing, Layer, as_triangles
from demassim.io.reference.units import FOOT, METRE, US_FOOT

_UNITS = {2: FOOT, 6: METRE, 21: US_FOOT}
# Templates come with these, and site plans keep them whatever they are drawn in.
_DOUBTFUL_UNITS = {1: "inches", 4: "millimetres", 5: "centimetres"}
_LINES = ("LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
_SAG = 0.002  # in the drawing's unit, between a curve and its chords
_MOST_PLACED = 5_000_000  # entities and vertices that blocks may add


def read_dxf(path: Path) -> Drawing:
    try:
        document = readfile(path)
        reader = _Reader(path)
        if sum(reader.size(each) for each in document.modelspace().query("INSERT")) > _MOST_PLACED:
            raise InputError(f"{path}: its blocks unfold to over {_MOST_PLACED:,} parts. Export only the terrain.")
        layers = reader.layers(document.modelspace())
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{path}: a block in it contains itself. Repair it with AUDIT, and save it again.") from None
    except (DXFError, OSError, ValueError, LookupError, StopIteration, struct.error) as error:
        cause = str(error).strip().rstrip(".") or "it ends too soon"
        raise InputError(f"{path}: it is damaged or cut short ({cause}). Export or copy it again.") from None
    said = [
        f"its header says {name}, as templates do whatever is drawn. That was not used."
        for code, name in _DOUBTFUL_UNITS.items()
        if code == document.units
    ]
    # Before R2000 there is no such header, and ezdxf fills in its own.
    unit = _UNITS.get(document.units) if (document.loaded_dxfversion or "") >= "AC1015" else None
    return Drawing(path, layers, "layer", unit, None, tuple(said))


class _Reader:
    """A block with faces, 3D polylines or several points is unfolded. Any other is a symbol, and marks one point."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._sizes: dict[str, int] = {}
        self._blocks: dict[str, dict[str, Layer]] = {}

    def size(self, entity: Any) -> int:
        if entity.dxftype() != "INSERT":
            return 1 + (len(entity.vertices) if entity.dxftype() in ("POLYLINE", "MESH") else 0)
        if entity.dxf.name not in self._sizes:
            self._sizes[entity.dxf.name] = 1 + sum([self.size(each) for each in entity.block() or ()])
        return entity.mcount * self._sizes[entity.dxf.name]

    def layers(self, entities: Iterable[Any]) -> dict[str, Layer]:
        layers, quads = defaultdict[str, Layer](Layer), defaultdict[str, list[Any]](list)
        for entity in entities:
            kind = entity.dxftype()
            if kind not in ("3DFACE", "MESH", "POINT", "INSERT", *_LINES) or entity.dxf.invisible:
                continue
            name = entity.dxf.layer
            if kind == "3DFACE":
                quads[name].append(_quad(entity.wcs_vertices()))
            elif kind == "MESH" or (kind == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh)):
                quads[name] += self._mesh(entity)
            elif kind == "POINT":
                layers[name].points.append((entity.dxf.location.xyz, "", name))
            elif kind == "INSERT":
                for each in entity.multi_insert() if entity.mcount > 1 else [entity]:
                    self._place(each, layers)
            elif len(line := np.array([vertex.xyz for vertex in make_path(entity).flattening(_SAG)])) > 1:
                layers[name].lines.append((line, ""))
                layers[name].has_breaklines |= kind == "POLYLINE" and entity.is_3d_polyline
        for name, own in quads.items():
            layers[name].faces += [as_triangles(np.array(own))] if own else []
        return dict(layers)

    def _mesh(self, entity: Any) -> list[Any]:
        try:
            mesh = MeshBuilder.from_mesh(entity) if entity.dxftype() == "MESH" else MeshBuilder.from_polyface(entity)
            return [_quad(face) for face in mesh.tessellation(4) if len(face) > 2]
        except IndexError:
            raise InputError(
                f"{self._path}: a face on layer {entity.dxf.layer!r} names a point that is missing. Export it again."
            ) from None

    def _place(self, insert: Any, layers: defaultdict[str, Layer]) -> None:
        if insert.dxf.name not in self._blocks:
            self._blocks[insert.dxf.name] = self.layers(insert.block() or ())
        block, outer = self._blocks[insert.dxf.name], insert.dxf.layer
        if not any(each.faces or each.has_breaklines or each.points[1:] for each in block.values()):
            layers[outer].points.append((insert.ocs().to_wcs(insert.dxf.insert).xyz, "", outer))
            return
        matrix = np.array(list(insert.matrix44().rows()))

        def placed(places: Any) -> FloatArray:
            return places @ matrix[:3, :3] + matrix[3, :3]

        for inner, own in block.items():
            name = outer if inner == "0" else inner  # as CAD programs show it
            layers[name].faces += [placed(np.concatenate(own.faces))] if own.faces else []
            layers[name].lines += [(placed(line), "") for line, _ in own.lines]
            layers[name].points += [(placed(place).tolist(), "", name) for place, _, _ in own.points]
            layers[name].has_breaklines |= own.has_breaklines


def _quad(corners: Any) -> list[tuple[float, ...]]:
    return [corner.xyz for corner in (*corners[:3], corners[-1])]
