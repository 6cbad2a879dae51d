"""KML's altitudes, which are heights only in the mode `absolute`. In the others they are ignored, or are offsets."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

_GEOMETRY = re.compile(rb"<((?:\w+:)?(?:Point|LineString|Polygon|LinearRing|MultiTrack|Track))[\s>].*?</\1\s*>", re.S)
_ABSOLUTE = re.compile(rb"altitudeMode\s*>\s*absolute")
_POSITIONS = re.compile(rb"(<(?:\w+:)?coord(inates)?(?:\s[^>]*)?>(?:\s*<!\[CDATA\[)?)([^<\]]*)")
_COMMENT = re.compile(rb"<!--.*?-->", re.S)


def is_kml(name: str) -> bool:
    return name.lower().endswith((".kml", ".kmz"))


@contextmanager
def with_true_heights(path: Path) -> Iterator[Path]:
    """A copy of a KML file, or of an archive of them, in which every altitude that is no height is NaN.

    GDAL gives one mode for a whole placemark, though each of its parts has its own, and none for a track.
    """
    with TemporaryDirectory(prefix="demassim-") as folder:
        copy = Path(folder, path.name)
        if path.suffix.lower() == ".kml":
            copy.write_bytes(_cleared(path.read_bytes()))
        else:
            with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy, "w") as new:
                for name in archive.namelist():
                    if name.lower().endswith(".kml"):
                        new.writestr(name, _cleared(archive.read(name)))
        yield copy


def _cleared(text: bytes) -> bytes:
    return _GEOMETRY.sub(_geometry, _COMMENT.sub(b"", text))


def _geometry(match: re.Match[bytes]) -> bytes:
    return match[0] if _ABSOLUTE.search(match[0]) else _POSITIONS.sub(_without_altitudes, match[0])


def _without_altitudes(match: re.Match[bytes]) -> bytes:
    if not match[2]:  # a track's one position, between spaces
        return match[1] + b" ".join([*match[3].split()[:2], b"nan"])
    return match[1] + re.sub(rb"([^\s,]+)\s*,\s*([^\s,]+)(\s*,\s*[^\s,]+)?", rb"\1,\2,nan", match[3])
