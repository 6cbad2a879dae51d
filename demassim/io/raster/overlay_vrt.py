"""The VRT that lays changed tiles over a model, and its folder of tiles.

It is plain to GDAL, and has a note that tells demassim its layers.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

from affine import Affine
from pyproj import CRS
from pyproj.exceptions import ProjError

from demassim.core.errors import InputError, OutputError
from demassim.core.grid import Grid, Window
from demassim.io.files.gdal import GDAL_ERRORS, open_dataset
from demassim.io.raster.tiles import Storage, Tile
from demassim.io.raster.vrt import Vrt, read_vrt
from demassim.io.reference.epochs import epoch_in, srs_element

_VERSION = 1
_MARK = b'<Metadata domain="DEMASSIM">'
_TYPES = {"float32": "Float32", "float64": "Float64", "uint16": "UInt16", "uint8": "Byte"}
_LEFT_BY_VIEWERS = (".aux.xml", ".ovr", ".prj", ".DS_Store", "Thumbs.db")


class Constant(NamedTuple):
    """One `value`, wherever the raster `mask` has one. A changed tile with no nodata value hides it even in voids."""

    mask: Tile
    value: float


@dataclass(frozen=True)
class Layers:
    """From the top down, and in each list the first tile is on top. `whole` is one raster of any kind."""

    changed: list[Tile] = field(default_factory=list)
    originals: list[Tile] = field(default_factory=list)
    whole: Tile | None = None
    constant: Constant | None = None

    @property
    def sources(self) -> list[Tile]:
        return [*self.changed, *self.originals, *filter(None, [self.whole, self.constant and self.constant.mask])]

    def under(self, changed: list[Tile]) -> "Layers":
        """With more tiles on top, and without those that they replace."""
        places = {tile.place for tile in changed}
        earlier, originals = ([t for t in tiles if t.place not in places] for tiles in (self.changed, self.originals))
        return Layers([*changed, *earlier], originals, self.whole, self.constant)

    def moved(self, rows: int, columns: int) -> "Layers":
        if rows == columns == 0:
            return self
        return Layers(
            [tile.moved(rows, columns) for tile in self.changed],
            [tile.moved(rows, columns) for tile in self.originals],
            self.whole and self.whole.moved(rows, columns),
            self.constant and self.constant._replace(mask=self.constant.mask.moved(rows, columns)),
        )


@dataclass(frozen=True)
class Overlay:
    """There is a band for each of `descriptions`. `positive` is as in `RasterFile`."""

    grid: Grid
    crs: CRS | None
    dtype: str
    nodata: float
    unit: str | None
    descriptions: list[str]
    tags: dict[str, str]
    layers: Layers
    positive: str | None = None


def overlay_text(overlay: Overlay, path: Path) -> bytes:
    """The XML of the file `path`, from which its sources are named."""
    grid, layers, relative = overlay.grid, overlay.layers, _RelativeNames(path)
    first = layers.originals[0] if layers.originals else None
    note = {
        "version": _VERSION,
        "changed": [tile.name for tile in layers.changed],
        "originals": len(layers.originals),
        "root": first and relative.of(first.file)[: -len(first.name)],
        "whole": layers.whole is not None,
        "positive": overlay.positive,
    }
    lines = [f'<VRTDataset rasterXSize="{grid.width}" rasterYSize="{grid.height}">']
    lines += [srs_element(overlay.crs.to_wkt(), epoch_in(overlay.tags))] if overlay.crs else []
    lines += [
        f"<GeoTransform>{', '.join(repr(float(each)) for each in grid.transform.to_gdal())}</GeoTransform>",
        f"<Metadata>{''.join(_item(key, value) for key, value in overlay.tags.items())}</Metadata>",
        f"{_MARK.decode()}{_item('LAYERS', json.dumps(note))}</Metadata>",
    ]
    sources = layers.sources[::-1]
    if layers.constant:
        mask, value = layers.constant
        sources[0] = mask._replace(storage=mask.storage._replace(scale=0.0, offset=value))
    for band, description in enumerate(overlay.descriptions, start=1):
        lines += [
            f'<VRTRasterBand dataType="{_TYPES[overlay.dtype]}" band="{band}">',
            f"<Description>{escape(description)}</Description><NoDataValue>{float(overlay.nodata)!r}</NoDataValue>",
            f"<UnitType>{escape(overlay.unit or '')}</UnitType>",
            *(_source(tile, relative.of(tile.file), band if tile.storage.scale else 1) for tile in sources),
            "</VRTRasterBand>",
        ]
    try:
        return "\n".join([*lines, "</VRTDataset>", ""]).encode()
    except UnicodeEncodeError:
        raise OutputError(f"{path}: a VRT cannot hold a file name that is not valid text. Rename the file.") from None


def read_overlay(path: Path) -> Overlay | None:
    """None for any file that `overlay_text` did not make."""
    try:
        text = path.read_bytes() if path.suffix.lower() == ".vrt" else b""
    except OSError:
        return None
    if _MARK not in text:
        return None
    damaged = InputError(f"{path}: it is damaged, or its sources were edited. Restore it, or write it again.")
    try:
        vrt = read_vrt(path)
    except InputError:
        raise damaged from None
    if vrt is None or (vrt.names and not vrt.is_mosaic) or (vrt.places % 1).any():
        raise damaged
    try:
        note = json.loads(vrt.frame.findtext("Metadata[@domain='DEMASSIM']/MDI") or "")
        if note["version"] > _VERSION:
            raise InputError(f"{path}: it is of a later format than this demassim reads. Upgrade demassim.")
        return _parsed(vrt.frame, note, _tiles(vrt))
    except (ProjError, ValueError, LookupError, TypeError, AttributeError, StopIteration):
        raise damaged from None


def _parsed(root: Any, note: dict[str, Any], sources: list[Tile]) -> Overlay:
    bands = root.findall("VRTRasterBand")
    count, end = len(note["changed"]), len(note["changed"]) + note["originals"]
    rest = sources[end + note["whole"] :]
    if len(sources) < end + note["whole"] or len(rest) > 1 or (rest and rest[0].storage.scale):
        raise ValueError("the note does not match the sources")
    layers = Layers(
        [tile._replace(name=name) for tile, name in zip(sources, note["changed"], strict=False)],
        [
            Tile(file, name.removeprefix(note["root"]), place, storage)
            for file, name, place, storage in sources[count:end]
        ],
        sources[end] if note["whole"] else None,
        Constant(rest[0], rest[0].storage.offset) if rest else None,
    )
    transform = Affine.from_gdal(*map(float, root.findtext("GeoTransform").split(",")))
    return Overlay(
        Grid(transform, int(root.get("rasterYSize")), int(root.get("rasterXSize"))),
        CRS.from_wkt(wkt) if (wkt := root.findtext("SRS")) else None,
        next(dtype for dtype, name in _TYPES.items() if name == bands[0].get("dataType")),
        float(bands[0].findtext("NoDataValue")),
        bands[0].findtext("UnitType") or None,
        [band.findtext("Description") or "" for band in bands],
        {item.get("key"): item.text or "" for each in root.findall("Metadata") if not each.attrib for item in each},
        layers,
        note["positive"],
    )


def _item(key: str, value: str) -> str:
    # XML cannot hold control characters.
    text = "".join(c if c >= " " or c in "\n\t" else " " for c in value.encode(errors="replace").decode())
    return f"<MDI key={quoteattr(key)}>{escape(text)}</MDI>"


def _source(tile: Tile, name: str, band: int) -> str:
    place, size = tile.place, f'xSize="{tile.place.width}" ySize="{tile.place.height}"'
    return (
        f'<ComplexSource><SourceFilename relativeToVRT="{int(not os.path.isabs(name))}">{escape(name)}</SourceFilename>'  # noqa: PTH117
        + (f"<SourceBand>{band}</SourceBand>" if band > 1 else "")
        + f'<SrcRect xOff="0" yOff="0" {size}/><DstRect xOff="{place.column}" yOff="{place.row}" {size}/>'
        + f"{_stored_as(tile.storage)}</ComplexSource>"
    )


@cache
def _stored_as(storage: Storage) -> str:
    nodata, scale, offset, masked, _ = storage
    scaling = f"<ScaleOffset>{float(offset)!r}</ScaleOffset><ScaleRatio>{float(scale)!r}</ScaleRatio>"
    voids = "" if nodata is None else f"<NODATA>{float(nodata)!r}</NODATA>"
    return scaling * ((scale, offset) != (1, 0)) + ("<UseMaskBand>true</UseMaskBand>" if masked else voids)


def _tiles(vrt: Vrt) -> list[Tile]:
    """The sources of the first band, from the top down."""
    folder, places = str(vrt.home.resolve().parent), vrt.places.astype(int).tolist()
    return [
        Tile(os.path.normpath(os.path.join(folder, name)), name, Window(*place), form.storage)  # noqa: PTH118 - faster
        for name, place, form, band in zip(vrt.names, places, vrt.forms, vrt.bands.tolist(), strict=True)
        if band == 1
    ][::-1]


class _RelativeNames:
    """Paths from a VRT. They pass through no linked folder, so that `..` means the same to every program."""

    def __init__(self, vrt: Path) -> None:
        self._home = vrt.absolute().parent.resolve()
        self._folders: dict[str, str] = {}

    def of(self, file: str) -> str:
        folder, name = os.path.split(file)
        if folder not in self._folders:
            real = Path(folder).resolve()
            try:
                self._folders[folder] = f"{Path(os.path.relpath(real, self._home)).as_posix()}/".removeprefix("./")
            except ValueError:  # on another drive
                self._folders[folder] = f"{real.as_posix()}/"
        return self._folders[folder] + name


def tiles_folder(vrt: Path) -> Path:
    return vrt.with_name(f"{vrt.stem}_tiles")


def check_tiles_folder(vrt: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """The folder is replaced as a whole, so it must hold nothing but an earlier result."""
    folder = tiles_folder(vrt)
    if not os.path.lexists(folder):
        return
    if folder.is_symlink() or not folder.is_dir():
        raise OutputError(f"{folder}: the tiles would go here, but it is no plain folder. Choose another name with -o.")
    real = folder.resolve()
    for parent, file in {os.path.dirname(file): file for file in inputs}.items():  # noqa: PTH120 - there may be 50,000
        if Path(parent).resolve().is_relative_to(real) or file.resolve() == real:
            raise OutputError(
                f"{folder}: the tiles would go here, but it holds the input {file}, and inputs are never modified. "
                "Choose another output with -o."
            )
    if stranger := _first_stranger(vrt, folder):
        raise OutputError(
            f"{folder}: the tiles would replace it, but it holds {stranger.name}, which demassim did not write. "
            "Move that out, or choose another name with -o."
        )
    if not overwrite and any(folder.iterdir()):
        raise OutputError(f"{folder}: it exists already. Pass --overwrite, or choose another name with -o.")


def _first_stranger(vrt: Path, folder: Path) -> Path | None:
    listed = set()
    with suppress(InputError):
        overlay = read_overlay(vrt)
        listed = {folder / tile.name for tile in overlay.layers.changed} if overlay else set()
    files = (file for file in folder.rglob("*") if not file.is_dir() and not file.name.endswith(_LEFT_BY_VIEWERS))
    return next((file for file in files if file not in listed and not _is_ours(file)), None)


def _is_ours(file: Path) -> bool:
    with suppress(*GDAL_ERRORS), open_dataset(file, driver="GTiff") as dataset:
        return "DEMASSIM_VERSION" in dataset.tags()
    return False
