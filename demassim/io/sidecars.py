"""What other programs leave beside a file, and would apply to a new file of the same name."""

from pathlib import Path

from demassim.io.paths import CLOUD_SUFFIXES

# SQLite replays these into whatever database it finds under the name.
JOURNALS = ("-wal", "-shm", "-journal")
# Statistics, a CRS, overviews, masks and attribute tables, by GDAL or ArcGIS.
_OF_RASTERS = (
    *(".aux.xml", ".aux", ".ovr", ".OVR", ".ovr.aux.xml", ".msk", ".MSK", ".msk.ovr", ".msk.aux.xml"),
    *(".vat.dbf", ".vat.cpg"),
)
# A shapefile's indexes, and the CRS that old QGIS preferred to its .prj.
_OF_SHAPEFILES = (".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".ixs", ".mxs", ".idm", ".ind", ".qpj")
_CLOUD_INDEXES = (".lax", ".lasx")


def sidecars_of(file: Path) -> list[Path]:
    """The names that they would have. Most are not there."""
    names = [file.with_name(file.name + suffix) for suffix in (*_OF_RASTERS, *JOURNALS)]
    if file.suffix.lower() in CLOUD_SUFFIXES:
        # X.lax may be the index of X.las as well as of X.laz.
        twins = (file.with_suffix(suffix) for suffix in CLOUD_SUFFIXES if suffix != file.suffix.lower())
        if not any(map(Path.exists, twins)):
            names += map(file.with_suffix, _CLOUD_INDEXES)
    if file.suffix.lower() == ".shp":
        names += map(file.with_suffix, (*_OF_SHAPEFILES, *map(str.upper, _OF_SHAPEFILES), ".prj", ".shp.xml"))
    return names


def has_pending_edits(database: Path) -> bool:
    """Whether a GeoPackage has saved edits that are not in its own file yet."""
    log = database.with_name(f"{database.name}-wal")
    return log.is_file() and log.stat().st_size > 0
