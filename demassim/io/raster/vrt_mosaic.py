"""A VRT as gdalbuildvrt writes it, taken apart so that a read need touch only the sources under it."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.sax.saxutils import escape, unescape

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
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
