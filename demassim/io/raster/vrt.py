"""The sources of a VRT, found without GDAL, which would fetch those that are not on this computer."""

import copy
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.files.addresses import may_follow_local_files
from demassim.io.files.paths import first_bytes
from demassim.io.raster.tiles import ALIGNED_WITHIN_CELLS, Storage, Tile, places_meeting

# Up to here, checking every source at the start costs little and finds faults early.
_FEW_SOURCES = 100
_RECTANGLE = ("yOff", "xOff", "ySize", "xSize")
# A source with anything else in it does more than place a file.
_PLAIN_PARTS = {
    *("SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect"),
    *("NODATA", "UseMaskBand", "ScaleOffset", "ScaleRatio"),
}
_RESCALING_ELEMENTS = ("scaleratio", "scale", "lut", "dstmax", "pixelfunctiontype")
_NO_PLAIN_FILE = re.compile(r"^/vsi|^\w\w+:|\.vrt$|^\s|\s$", re.I | re.M)
_HEAD_BYTES = 4096
_CONSENT = "If you trust the file, put --allow-network before the command's name."
# pathlib leaves one of the two slashes of a URL.
_NETWORK_NAME = re.compile(
    r"(?<![\w.-])(https?|ftps?|s3|gs|az|oss):[/\\]"
    r"|[/\\]vsi(curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)(_streaming)?[/\\?]",
    re.IGNORECASE,
)
_SERVICE_DESCRIPTION = re.compile(
    rb"<(GDAL_WMS|GDAL_WMTS|WCS_GDAL|WMS_Capabilities|WMT_MS_Capabilities|WMS_Tile_Service|TileMap|Services"
    rb'|(wmts:)?Capabilities|CachedSource)|"stac_(version|extensions)"',
    re.IGNORECASE,
)
_SOURCE_ELEMENTS = ("sourcefilename", "sourcedataset", "dempath")
_SUBDATASET = re.compile(r'[A-Za-z]\w+:(?:"(?P<quoted>[^"]+)"|(?P<bare>[^:]+)):.*')
_ARCHIVED = re.compile(r"/vsi(?:zip|tar|gzip)/\{?(?P<archive>.+?\.(?:zip|tar|tgz|gz))\}?(?P<member>/.*)?", re.I)


class _Form(NamedTuple):
    """All of a source but its name and place, and so shared by most. `element` is the first source of this form.

    `shape` is the height and width of a file that is taken whole and as it is, and otherwise NaN.
    """

    element: Element
    is_plain: bool
    relative: bool = False
    storage: Storage = Storage()
    shape: tuple[float, float] = (np.nan, np.nan)


@dataclass(frozen=True)
class Vrt:
    """Each source has a name, a row of `places` as in a `Window`, a band and a form. `frame` is the rest of the XML.

    `named` has (name, whether it is relative) for all files that it draws on. `home` is where the VRT really lies.
    A mosaic, as gdalbuildvrt writes it, does nothing but place its sources.
    """

    home: Path
    frame: Element
    names: list[str]
    places: FloatArray
    bands: IntArray
    forms: list[_Form]
    named: list[tuple[str, bool]]
    is_mosaic: bool

    @property
    def is_read_in_parts(self) -> bool:
        """Whether a read is to touch, and check, only the sources under it."""
        # GDAL finds a mask file by the VRT's name, which a part does not have.
        return self.is_mosaic and len(self.names) > _FEW_SOURCES and not os.path.exists(f"{self.home}.msk")

    @property
    def files(self) -> list[str]:
        return [self._file(number) for number in range(len(self.names))]

    @property
    def rescales(self) -> bool:
        trees = {self.frame, *(form.element for form in self.forms)}
        values = (each.text or "" for tree in trees for each in tree.iter() if _tag(each) in _RESCALING_ELEMENTS)
        return any(value.strip() not in ("1", "1.0") for value in values)

    @cached_property
    def names_plain_files(self) -> bool:
        return not _NO_PLAIN_FILE.search("\n".join(self.names))

    def source(self, number: int) -> tuple[str, bool]:
        """(name, whether it is relative to the VRT)"""
        return self.names[number].strip(), self.forms[number].relative

    def meeting(self, window: Window) -> list[int]:
        return places_meeting(self.places, window)

    def places_in_band(self, band: int) -> FloatArray | None:
        """None if its sources may lie anywhere."""
        places = self.places[self.bands == band]
        return places if places.size and not np.isnan(places).any() else None

    def text_with(self, numbers: list[int]) -> str:
        """The XML of a mosaic with only these sources."""
        root = copy.deepcopy(self.frame)
        bands = _bands(root)
        for number in numbers:
            source = copy.deepcopy(self.forms[number].element)
            parts = {part.tag: part for part in source}
            parts["SourceFilename"].text = self.source(number)[0]
            parts["DstRect"].attrib = dict(zip(_RECTANGLE, map(repr, self.places[number].tolist()), strict=True))
            bands[self.bands[number] - 1].append(source)
        return ElementTree.tostring(root, encoding="unicode")

    def lies_cell_for_cell(self, grid: Window) -> bool:
        """Whether the sources of the first band are whole files, neither resampled, rescaled nor cut."""
        return self._extent is not None and self._extent.union(grid) == grid

    def tiles_in(self, window: Window, storage: Storage) -> list[Tile]:
        """The one on top comes first. `storage` is that of the mosaic."""
        tiles = []
        for number in reversed(self.meeting(window.grown(1))):
            place = Window(*np.rint(self.places[number]).astype(int).tolist())
            if self.bands[number] == 1 and not place.intersection(window).is_empty:
                file, stated = os.path.normpath(self._file(number)), self.forms[number].storage
                own = storage._replace(nodata=stated.nodata, masked=stated.masked)
                tiles.append(Tile(file, Path(os.path.relpath(file, self._common_folder)).as_posix(), place, own))
        return tiles

    def _file(self, number: int) -> str:
        name, relative = self.source(number)
        return os.path.join(self._folder, name) if relative else name

    @cached_property
    def _folder(self) -> str:
        return str(self.home.parent)

    @cached_property
    def _common_folder(self) -> str:
        return os.path.commonpath([os.path.abspath(each) for each in set(map(os.path.dirname, self.files))])

    @cached_property
    def _extent(self) -> Window | None:
        numbers = np.flatnonzero(self.bands == 1).tolist()
        if not self.is_mosaic or not self.names_plain_files or os.path.exists(f"{self.home}.msk"):
            return None
        if not numbers or len({self.names[number] for number in numbers}) < len(numbers):
            return None
        places = self.places[numbers]
        whole = np.hstack([np.rint(places[:, :2]), [self.forms[number].shape for number in numbers]])
        if not np.abs(places - whole).max() <= ALIGNED_WITHIN_CELLS:
            return None
        low, high = whole[:, :2].min(axis=0), (whole[:, :2] + whole[:, 2:]).max(axis=0)
        return Window(*map(int, (*low, *(high - low))))


def read_vrt(path: Path) -> Vrt | None:
    """None for any other file."""
    if not os.path.isfile(path) or b"<VRTDataset" not in first_bytes(path, _HEAD_BYTES):
        return None
    try:
        return _taken_apart(path, ElementTree.fromstring(path.read_bytes().decode("utf-8-sig", "replace").lstrip()))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path}: it is not a well-formed VRT ({error}). Build it again.") from None


def _taken_apart(path: Path, root: Element) -> Vrt:
    # One pass, as there may be 50,000 sources. GDAL looks for them beside the file that a link leads to.
    home = path.resolve() if path.is_symlink() else path.absolute()
    names, places, bands, forms, named = [], [], [], [], []
    known: dict[object, _Form] = {}
    for number, band in enumerate(_bands(root), start=1):
        for source in filter(_is_source, band):
            if (key := _form_key(source)) not in known:
                known[key] = _form_of(source)
            name, form = source.findtext("SourceFilename", ""), known[key]
            names.append(name)
            places.append(_rectangle(source, "dstrect"))
            bands.append(number)
            forms.append(form)
            named += [(name.strip(), form.relative)] if form.is_plain else _files_named(source, home)
        band[:] = [element for element in band if not _is_source(element)]
    others = _files_named(root, home)
    is_special = root.tag != "VRTDataset" or any(_attribute(element, "subclass") for element in root.iter())
    is_mosaic = bool(names) and not others and not is_special and all(form.is_plain for form in known.values())
    return Vrt(home, root, names, np.reshape(places, (-1, 4)), np.array(bands), forms, named + others, is_mosaic)


def _bands(root: Element) -> list[Element]:
    """Those of masks come last."""
    bands = [element for element in root if _tag(element) == "vrtrasterband"]
    masks = [element for parent in (root, *bands) for element in parent if _tag(element) == "maskband"]
    return bands + [band for mask in masks for band in mask if _tag(band) == "vrtrasterband"]


def _tag(element: Element) -> str:
    """GDAL ignores the case of names."""
    return element.tag.rpartition("}")[2].lower()


def _attribute(element: Element, name: str) -> str:
    return next((value for key, value in element.items() if key.lower() == name), "")


def _is_source(element: Element) -> bool:
    return _tag(element).endswith("source")


def _rectangle(source: Element, tag: str) -> list[float]:
    """(row, column, height, width), or NaN if it has none."""
    for part in source:
        if part.tag.lower() == tag:
            sides = {key.lower(): value for key, value in part.items()}
            return [float(sides.get(key, 0)) for key in ("yoff", "xoff", "ysize", "xsize")]
    return [np.nan] * 4


def _form_key(source: Element) -> object:
    parts = [
        (part.tag, len(part), part.tag != "SourceFilename" and part.text, part.tag != "DstRect" and (*part.items(),))
        for part in source
    ]
    return source.tag, *source.items(), *parts


def _form_of(source: Element) -> _Form:
    parts = {part.tag: part for part in source}
    is_plain = (
        source.tag in ("SimpleSource", "ComplexSource")
        and set(source.keys()) <= {"resampling"}
        and {"SourceFilename", "SrcRect", "DstRect"} <= parts.keys() <= _PLAIN_PARTS
        and len(parts) == len(list(source.iter())) - 1
        and parts["SourceFilename"].get("relativeToVRT") in ("0", "1")
    )
    if not is_plain:
        return _Form(source, False)
    nodata, scale, offset, masked = map(source.findtext, ("NODATA", "ScaleRatio", "ScaleOffset", "UseMaskBand"))
    storage = Storage(float(nodata) if nodata else None, float(scale or 1), float(offset or 0), masked == "true")
    top, left, height, width = _rectangle(source, "srcrect")
    stated = parts.get("SourceProperties", source)
    size = float(stated.get("RasterYSize", height)), float(stated.get("RasterXSize", width))
    is_whole = top == left == 0 and (height, width) == size and source.findtext("SourceBand", "1") == "1"
    shape = size if is_whole and scale is None and offset is None else (np.nan, np.nan)
    return _Form(source, True, parts["SourceFilename"].get("relativeToVRT") == "1", storage, shape)


def _files_named(tree: Element, home: Path) -> list[tuple[str, bool]]:
    """(name, whether it is relative to the VRT) for every element that can name a raster."""
    files = []
    for element in tree.iter():
        key = (_attribute(element, "name") or _attribute(element, "key")).lower()
        if _tag(element) in _SOURCE_ELEMENTS or "dataset_filename" in key or key in ("x_dataset", "y_dataset"):
            # Only a raw band looks beside the VRT unless it is told otherwise.
            name, flag = (element.text or "").strip(), _attribute(element, "relativetovrt")
            is_beside = os.path.exists(home.parent / name) and not os.path.exists(name)
            files.append((name, flag != "0" if flag else is_beside))
    return files


def covered_cells(places: FloatArray, window: Window) -> BoolArray:
    """Which cells of the window have their centres in a source. Without a nodata value, GDAL makes the rest zeros."""
    corner = np.array([window.row, window.column]) + 0.5
    starts = np.ceil(places[:, :2] - corner).clip(0, window.shape).astype(int)
    ends = np.ceil(places[:, :2] + places[:, 2:] - corner).clip(0, window.shape).astype(int)
    covered = np.zeros(window.shape, dtype=bool)
    for top, left, bottom, right in np.hstack([starts, ends])[(ends > starts).all(axis=1)]:
        covered[top:bottom, left:right] = True
    return covered


def check_local_name(path: Path) -> None:
    if _NETWORK_NAME.search(str(path)):
        raise InputError(f"{path}: it is on a network. Name it by its https:// or s3:// address.")


def files_behind(path: Path) -> list[Path]:
    """The sources of a VRT, and theirs in turn. Those of a large mosaic are only listed, and may be missing."""
    mosaic = read_vrt(path)
    if mosaic and mosaic.is_read_in_parts and mosaic.names_plain_files:
        return list(map(Path, dict.fromkeys(mosaic.files)))
    return checked_files_behind(path)


def checked_source(vrt: Path, name: str, relative: bool) -> list[Path]:
    """The files that one source of a VRT draws on."""
    source = _local_file(vrt, name, relative)
    return [source, *checked_files_behind(source)]


def checked_files_behind(path: Path) -> list[Path]:
    """The sources of a VRT, and theirs in turn, found without GDAL. Other rasters have none."""
    found, pending = {path.resolve(): path}, [path]
    while pending:
        current = pending.pop()
        for name, relative in _sources_named_in(current):
            source = _local_file(current, name, relative)
            if source.resolve() == path.resolve():
                raise InputError(f"{path}: it is its own source. Build the VRT again from the tiles alone.")
            if source.resolve() not in found:
                found[source.resolve()] = source
                pending.append(source)
    return list(found.values())[1:]


def _sources_named_in(path: Path) -> list[tuple[str, bool]]:
    """(name, whether it is relative to the file)"""
    if not path.is_file():
        return []
    head = first_bytes(path, _HEAD_BYTES)
    if b"\0" not in head and _SERVICE_DESCRIPTION.search(head) and not may_follow_local_files():
        raise InputError(f"{path}: it describes a source on a network, and nothing is downloaded. {_CONSENT}")
    if b"<GDALTileIndexDataset" in head or path.name.lower().endswith((".gti.gpkg", ".gti.fgb", ".gti.parquet")):
        raise InputError(f"{path}: it is a tile index, whose tiles may be on a network. Name their folder, or a VRT.")
    vrt = read_vrt(path)
    return vrt.named if vrt else []


def _local_file(vrt: Path, name: str, relative: bool) -> Path:
    if _NETWORK_NAME.search(name):
        plain = re.sub(r"(?<=//)[^/]*@", "", name.partition("?")[0])
        if may_follow_local_files():
            return Path(plain)
        raise InputError(f"{vrt}: its source {plain} is on a network, and nothing is downloaded. {_CONSENT}")
    file = name
    if subdataset := _SUBDATASET.fullmatch(file):
        file = subdataset["quoted"] or subdataset["bare"]
    if archived := _ARCHIVED.fullmatch(file):
        if name.lower().endswith((".vrt", ".xml", ".json", ".vrt.gz")):
            raise InputError(f"{vrt}: the sources of {name} cannot be checked inside an archive. Unpack it.")
        file = archived["archive"]
    source = (vrt.resolve() if vrt.is_symlink() else vrt).parent / file if relative else Path(file)
    try:
        present = bool(file) and source.exists()
    except OSError:
        present = False
    if not present:
        shown = " ".join(name.split())[:200]
        raise InputError(f"{vrt}: its source {shown} is not a file here. Put it back, or build the VRT again.")
    return source
