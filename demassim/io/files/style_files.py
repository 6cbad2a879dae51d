"""The .qml file that QGIS applies to the raster beside it.

demassim's own end in a checksum of themselves, which tells them from those that a user has made or edited.
"""

import hashlib
import os
from pathlib import Path

STYLED_SUFFIXES = (".tif", ".tiff", ".vrt")


def style_of(raster: Path) -> Path:
    return raster.with_suffix(".qml")


def signed(qml: bytes) -> bytes:
    digest = hashlib.sha256(qml).hexdigest()[:16]
    return qml + f"<!-- demassim replaces this style unless it was edited: {digest} -->\n".encode()


def is_as_written(style: Path) -> bool:
    try:
        # Git and some ways of copying change the ends of lines.
        text = style.read_bytes().replace(b"\r\n", b"\n") if style.is_file() and not style.is_symlink() else b""
    except OSError:
        return False
    return text == signed(text.rpartition(b"<!--")[0])


def is_the_users(style: Path) -> bool:
    return os.path.lexists(style) and not is_as_written(style)


def own_style_of(file: Path) -> list[Path]:
    """The style that demassim put beside a raster, if it is there and unedited."""
    return [style_of(file)] if file.suffix.lower() in STYLED_SUFFIXES and is_as_written(style_of(file)) else []
