"""From the path of a vector file, or of an archive that holds one, to the name that pyogrio must be given."""

import re
import zipfile
from functools import cache
from pathlib import Path, PurePosixPath

from demassim.core.errors import InputError
from demassim.io.files.paths import may_hold_heights

_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".gpx")
_ARCHIVES = (".zip", ".shz")
# pyogrio reads every name as a URI: it keeps only what follows a "!", and drops a ";" with what follows that.
_URI_SYNTAX = re.compile(r"[!;?\t\r\n]|^//")
_AS_IT_IS = "/vsi-demassim-plain/"


def is_vector_file(path: Path) -> bool:
    """By its name. An archive that also holds a grid is that grid, with its outline."""
    if path.suffix.lower() not in _ARCHIVES:
        return path.suffix.lower() in _SUFFIXES
    members = _members(path)
    return bool(_datasets(members)) and not any(may_hold_heights(member.name) for member in members)


def name_to_read(path: Path) -> str:
    if path.suffix.lower() not in _ARCHIVES or path.is_dir():
        return plain_name(path)
    datasets = _datasets(_members(path))
    if len(datasets) > 1:
        raise InputError(
            f"{path}: it holds several data sets ({', '.join(map(str, datasets))}). Unpack it, and name one."
        )
    if path.suffix.lower() == ".shz":
        return plain_name(path)
    # Shapefiles in one folder are its layers.
    inside = [each.parent if each.suffix.lower() == ".shp" else each for each in datasets]
    return "/".join([f"/vsizip/{path.absolute().as_posix()}", *(part for each in inside for part in each.parts)])


def plain_name(path: Path) -> str:
    """A name under which pyogrio opens just this file, whatever characters its path has."""
    name = str(path.absolute())
    if not _URI_SYNTAX.search(name):
        return name
    if not _teach_plain_names():
        raise InputError(f"{path}: this version of pyogrio misreads a path with !, ; or ? in it. Use another path.")
    return _AS_IT_IS + name


@cache
def _teach_plain_names() -> bool:
    """pyogrio has no way to turn its parser off, so that is wrapped. Names without our prefix fare as before."""
    import pyogrio.raw
    import pyogrio.util

    parse = getattr(pyogrio.util, "vsi_path", None)
    if parse is None or not hasattr(pyogrio.raw, "vsi_path"):
        return False

    def vsi_path(path: str | Path) -> str:
        return str(path).removeprefix(_AS_IT_IS) if str(path).startswith(_AS_IT_IS) else parse(path)

    pyogrio.util.vsi_path = pyogrio.raw.vsi_path = vsi_path
    return True


def _members(archive: Path) -> list[PurePosixPath]:
    """Without the hidden twins that macOS adds."""
    try:
        with zipfile.ZipFile(archive) as opened:
            members = [PurePosixPath(name.replace("\\", "/")) for name in opened.namelist()]
    except zipfile.BadZipFile as error:
        raise InputError(f"{archive}: it is damaged or cut short ({error}). Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"{archive}: it cannot be read ({error.strerror}). Check its name and permissions.") from None
    return [member for member in members if not member.name.startswith(".")]


def _datasets(members: list[PurePosixPath]) -> list[PurePosixPath]:
    """One shapefile of each folder that has any, or else the other vector files. JSON may be only a description."""
    shapefiles = {member.parent: member for member in members if member.suffix.lower() == ".shp"}
    geodatabases = {member.parent for member in members if member.parent.suffix.lower() == ".gdb"}
    files = [member for member in members if member.suffix.lower() in _SUFFIXES]
    others = [*geodatabases, *(file for file in files if file.suffix.lower() != ".json")]
    return sorted(shapefiles.values() or others or files)
