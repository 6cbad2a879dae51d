"""The files that a raster draws on. All must be on this computer, because GDAL would fetch the others."""

import re
from pathlib import Path
from xml.etree import ElementTree

from demassim.core.errors import InputError
from demassim.io.paths import first_bytes
from demassim.io.raster.vrt_mosaic import read_mosaic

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
