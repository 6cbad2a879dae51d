"""Opening a CAD file of either format."""

from functools import lru_cache
from pathlib import Path

from demassim.core.errors import InputError
from demassim.io.cad.drawings import Drawing
from demassim.io.cad.landxml import read_landxml
from demassim.io.files.paths import first_bytes


def is_cad(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".landxml", ".dxf", ".dwg") and not path.is_dir()


def read_drawing(path: Path) -> Drawing:
    """The result is shared, since one command may take a surface, a base and lines from one file. Do not change it."""
    first_bytes(path, 1)
    status = path.stat()
    return _read(path, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=2)
def _read(path: Path, version: tuple[int, ...]) -> Drawing:
    if path.suffix.lower() == ".dwg":
        raise InputError(f"{path}: DWG cannot be read. Save it as DXF, or export its surface as LandXML.")
    if path.suffix.lower() == ".dxf":
        from demassim.io.cad.dxf import read_dxf  # ezdxf is slow to import

        return read_dxf(path)
    return read_landxml(path)
