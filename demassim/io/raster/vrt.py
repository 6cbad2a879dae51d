"""The sources of a VRT."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape, unescape

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.files.paths import first_bytes
from demassim.io.raster.tiles import ALIGNED_WITHIN_CELLS, Storage, Tile, places_meeting

# Up to here, checking every source at the start costs little and finds faults early.
_FEW_SOURCES = 100
_RECTANGLE = r'xOff="([-+.\de]+)" yOff="([-+.\de]+)" xSize="([+.\de]+)" ySize="([+.\de]+)" ?/>'
# A source with anything else in it is left in the text, which then is no plain mosaic.
_SOURCE = re.compile(
    r'(<(?:Simple|Complex)Source(?: resampling="\w+")?>\s*<SourceFilename relativeToVRT="[01]"(?: shared="\d")?>)'
    r"([^<\s][^<]*(?<!\s))"
    r"(</SourceFilename>\s*(?:<SourceBand>[\w,]+</SourceBand>\s*)?(?:<SourceProperties [^<>]*/>\s*)?"
    rf"<SrcRect [^<>]*/>\s*)<DstRect {_RECTANGLE}"
    r"((?:\s*<(?:NODATA|UseMaskBand|ScaleOffset|ScaleRatio)>[-+.\w]*</\w+>)*\s*</(?:Simple|Complex)Source>)\s*"
)
_PIECES = _SOURCE.groups + 1
_NOT_PLAIN = re.compile(
    r"<[\w:]*source|dempath|dataset_filename|[xy]_dataset|subclass|<!|</MaskBand>.*<VRTRasterBand", re.I | re.S
)
_NO_PLAIN_FILE = re.compile(r"^/vsi|^\w\w+:|\.vrt$", re.I | re.M)
_HEAD_BYTES = 4096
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


@dataclass(frozen=True)
class Mosaic:
    """Each source has a name, a row of `places` as in a `Window`, a band, and the XML around its name and place.

    `frame` is the rest of the XML, by the number of the source that it comes before.
    """

    path: Path
    frame: dict[int, str]
    names: list[str]
    places: FloatArray
    bands: IntArray
    forms: list[tuple[str, str, str]]

    @property
    def is_large(self) -> bool:
        return len(self.names) > _FEW_SOURCES

    @cached_property
    def names_plain_files(self) -> bool:
        return not _NO_PLAIN_FILE.search("\n".join(self.names))

    @property
    def files(self) -> list[str]:
        return [self._file(number) for number in range(len(self.names))]

    def source(self, number: int) -> tuple[str, bool]:
        """(name, whether it is relative to the VRT)"""
        return self.names[number], 'relativeToVRT="1"' in self.forms[number][0]

    def meeting(self, window: Window) -> list[int]:
        return places_meeting(self.places, window)

    def rectangles_of(self, band: int) -> FloatArray | None:
        """As `source_rectangles` gives them."""
        return self.places[self.bands == band][:, [1, 0, 3, 2]] if band in self.bands else None

    def text_with(self, numbers: list[int]) -> str:
        pieces = [(number, 0, text) for number, text in self.frame.items()]
        for number in numbers:
            (start, middle, end), (top, left, height, width) = self.forms[number], self.places[number].tolist()
            place = f'<DstRect xOff="{left!r}" yOff="{top!r}" xSize="{width!r}" ySize="{height!r}"/>'
            pieces.append((number, 1, start + escape(self.names[number]) + middle + place + end))
        return "".join(text for _, _, text in sorted(pieces))

    def lies_cell_for_cell(self, grid: Window) -> bool:
        """Whether the sources of the first band are whole files, neither resampled, rescaled nor cut."""
        return self._extent is not None and self._extent.union(grid) == grid

    def tiles_in(self, window: Window, storage: Storage) -> list[Tile]:
        """The one on top comes first. `storage` is that of the mosaic."""
        tiles = []
        for number in reversed(self.meeting(window.grown(1))):
            place = Window(*np.rint(self.places[number]).astype(int).tolist())
            if self.bands[number] == 1 and not place.intersection(window).is_empty:
                file, end = os.path.normpath(self._file(number)), self.forms[number][2]
                nodata = re.search(r"<NODATA>([^<]+)", end)
                own = storage._replace(nodata=float(nodata[1]) if nodata else None, masked=">true<" in end)
                tiles.append(Tile(file, Path(os.path.relpath(file, self._common_folder)).as_posix(), place, own))
        return tiles

    def _file(self, number: int) -> str:
        name, relative = self.source(number)
        return os.path.join(self._folder, name) if relative else name

    @cached_property
    def _folder(self) -> str:
        return str(self.path.parent)

    @cached_property
    def _common_folder(self) -> str:
        return os.path.commonpath([os.path.abspath(each) for each in set(map(os.path.dirname, self.files))])

    @cached_property
    def _extent(self) -> Window | None:
        numbers = np.flatnonzero(self.bands == 1).tolist()
        if not numbers or not self.names_plain_files or len({self.names[n] for n in numbers}) < len(numbers):
            return None
        shapes = {form: _whole_shape(form) for form in {self.forms[number] for number in numbers}}
        places = self.places[numbers]
        whole = np.hstack([np.rint(places[:, :2]), [shapes[self.forms[number]] for number in numbers]])
        if not np.abs(places - whole).max() <= ALIGNED_WITHIN_CELLS:
            return None
        low, high = whole[:, :2].min(axis=0), (whole[:, :2] + whole[:, 2:]).max(axis=0)
        return Window(*map(int, (*low, *(high - low))))


def _whole_shape(form: tuple[str, str, str]) -> tuple[float, float]:
    """The height and width of a source that is taken whole and as it is, and otherwise NaN."""
    _, middle, end = form
    taken, stored = re.search(_RECTANGLE, middle), re.search(r'RasterXSize="(\d+)" RasterYSize="(\d+)"', middle)
    if taken and "<Scale" not in end and not re.search("<SourceBand>(?!1<)", middle):
        left, top, width, height = map(float, taken.groups())
        if left == top == 0 and (not stored or (width, height) == tuple(map(float, stored.groups()))):
            return height, width
    return np.nan, np.nan


def read_mosaic(path: Path) -> Mosaic | None:
    """None for any other file, and for a VRT that does more than place its sources."""
    if path.suffix.lower() != ".vrt" or os.path.exists(f"{path}.msk"):
        return None
    try:
        text = re.sub(r"\A\s*(<\?xml[^>]*>\s*)?", "", path.read_text(encoding="utf-8-sig"), count=1)
        pieces = _SOURCE.split(text)
        places = np.array([pieces[group::_PIECES] for group in (5, 4, 7, 6)], float).T
    except (OSError, ValueError):
        return None
    frame = {number: piece for number, piece in enumerate(pieces[::_PIECES]) if piece}
    rest = "".join(frame.values())
    whole = rest.startswith("<VRTDataset") and rest.rstrip().endswith("</VRTDataset>")
    if len(pieces) == 1 or not whole or "&#" in text or _NOT_PLAIN.search(rest):
        return None
    names = [unescape(name, {"&quot;": '"', "&apos;": "'"}) if "&" in name else name for name in pieces[2::_PIECES]]
    opened = np.zeros(len(names) + 1, np.int64)
    opened[list(frame)] = [piece.count("<VRTRasterBand") for piece in frame.values()]
    known: dict[tuple[str, str, str], tuple[str, str, str]] = {}
    forms = [known.setdefault(f, f) for f in zip(*(pieces[group::_PIECES] for group in (1, 3, 8)), strict=True)]
    # GDAL looks for the sources beside the file that a link leads to.
    home = path.resolve() if path.is_symlink() else path.absolute()
    return Mosaic(home, frame, names, places, np.cumsum(opened)[:-1], forms)


def check_local_name(path: Path) -> None:
    if _NETWORK_NAME.search(str(path)):
        raise InputError(f"{path}: it is on a network, and nothing is downloaded. Fetch it, and name the copy.")


def files_behind(path: Path) -> list[Path]:
    """The sources of a VRT, and theirs in turn. Those of a large mosaic are only listed, and may be missing."""
    mosaic = read_mosaic(path)
    if mosaic and mosaic.is_large and mosaic.names_plain_files:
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


def parse_vrt(path: Path) -> ElementTree.Element | None:
    """The XML of a VRT, with names in lower case as GDAL ignores their case. None for any other file."""
    if not path.is_file() or b"<VRTDataset" not in first_bytes(path, _HEAD_BYTES):
        return None
    try:
        root = ElementTree.fromstring(path.read_bytes().decode("utf-8-sig", errors="replace"))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: it is not a well-formed VRT ({error}). Build it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {key.lower(): value for key, value in element.attrib.items()}
    return root


def _sources_named_in(path: Path) -> list[tuple[str, bool]]:
    """(name, whether it is relative to the file)"""
    if not path.is_file():
        return []
    head = first_bytes(path, _HEAD_BYTES)
    if b"\0" not in head and _SERVICE_DESCRIPTION.search(head):
        raise InputError(
            f"{path}: it describes a source on a network, and nothing is downloaded. Fetch the grid, and name the copy."
        )
    if b"<GDALTileIndexDataset" in head or path.name.lower().endswith((".gti.gpkg", ".gti.fgb", ".gti.parquet")):
        raise InputError(f"{path}: it is a tile index, whose tiles may be on a network. Name their folder, or a VRT.")
    root = parse_vrt(path)
    if root is None:
        return []
    sources = []
    for element in root.iter():
        key = element.get("name", element.get("key", "")).lower()
        if element.tag in _SOURCE_ELEMENTS or "dataset_filename" in key or key in ("x_dataset", "y_dataset"):
            # Only a raw band looks beside the VRT unless it is told otherwise.
            name, flag = (element.text or "").strip(), element.get("relativetovrt")
            sources.append((name, flag != "0" if flag else (path.parent / name).exists() and not Path(name).exists()))
    return sources


def _local_file(vrt: Path, name: str, relative: bool) -> Path:
    if _NETWORK_NAME.search(name):
        raise InputError(
            f"{vrt}: its source {name} is on a network, and nothing is downloaded. "
            "Fetch the sources, and build the VRT from the copies."
        )
    file = name
    if subdataset := _SUBDATASET.fullmatch(file):
        file = subdataset["quoted"] or subdataset["bare"]
    if archived := _ARCHIVED.fullmatch(file):
        if name.lower().endswith((".vrt", ".xml", ".json", ".vrt.gz")):
            raise InputError(f"{vrt}: the sources of {name} cannot be checked inside an archive. Unpack it.")
        file = archived["archive"]
    source = vrt.parent / file if relative else Path(file)
    try:
        present = bool(file) and source.exists()
    except OSError:
        present = False
    if not present:
        shown = " ".join(name.split())[:200]
        raise InputError(f"{vrt}: its source {shown} is not a file here. Put it back, or build the VRT again.")
    return source


def source_rectangles(path: Path, band: int) -> NDArray[Any] | None:
    """Rows of (left, top, width, height) in cells, or None if the sources may lie anywhere."""
    root = parse_vrt(path)
    bands = [] if root is None else root.findall("vrtrasterband")
    if len(bands) < band:
        return None
    rectangles = []
    for source in (element for element in bands[band - 1] if element.tag.endswith("source")):
        target = source.find("dstrect")
        if target is None:
            return None
        rectangles.append([float(target.get(key, 0)) for key in ("xoff", "yoff", "xsize", "ysize")])
    return np.array(rectangles) if rectangles else None


def covered_cells(rectangles: NDArray[Any], window: Window) -> BoolArray:
    """Which cells of the window have their centres in a source."""
    corner = np.array([window.column, window.row]) + 0.5
    starts = np.ceil(rectangles[:, :2] - corner).clip(0, window.shape[::-1]).astype(int)
    ends = np.ceil(rectangles[:, :2] + rectangles[:, 2:] - corner).clip(0, window.shape[::-1]).astype(int)
    covered = np.zeros(window.shape, dtype=bool)
    for left, top, right, bottom in np.hstack([starts, ends])[(ends > starts).all(axis=1)]:
        covered[top:bottom, left:right] = True
    return covered
