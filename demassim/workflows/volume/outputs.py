"""Volumes as a table, a layer of polygons or a page."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from demassim.io.csv_output import csv_file
from demassim.io.vector.vectors import write_layer
from demassim.volume.table import Volumes


def write_volumes(path: Path, report: dict[str, Any], volumes: Volumes) -> None:
    zones, lattice = report["zones"], volumes.setting.lattice
    if path.suffix.lower() == ".csv":
        write_table(path, zones)
    elif path.suffix.lower() == ".gpkg":
        outlines = np.array([lattice.in_world(shapely.MultiPolygon(own)) for own in volumes.outlines], object)
        kinds = {name: object if name in ("name", "sigma_from") else float for name in zones[0]}
        fields = {name: np.array([zone[name] for zone in zones], kind) for name, kind in kinds.items()}
        write_layer(path, "volumes", "MultiPolygon", outlines, fields, lattice.model.crs)
    else:
        from demassim.report.volume_page import volume_page  # a table needs none of its libraries

        path.write_text(volume_page(report, volumes), encoding="utf-8")


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    with csv_file(path, list(rows[0])) as table:
        table.write([[f"{cell:z.2f}" if isinstance(cell, float) else cell for cell in row.values()] for row in rows])
