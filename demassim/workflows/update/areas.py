"""The changed areas as a GeoPackage."""

from pathlib import Path

import numpy as np
import shapely

from demassim.assimilate.areas import ChangedArea
from demassim.io.vector.vectors import write_layer
from demassim.points.site import Site


def write_areas(path: Path, areas: list[ChangedArea], site: Site) -> None:
    outlines = np.array([area.outline for area in areas], dtype=object)
    polygons = shapely.transform(outlines, lambda cells: np.column_stack(site.grid.to_world(*cells.T)))
    size, volume, sigma = np.array([(area.area, area.volume, area.sigma) for area in areas]).reshape(-1, 3).T.copy()
    fields = {
        "kind": np.where(volume < 0, "cut", "fill").astype(object),
        "area_m2": size,
        "volume_m3": volume,
        "volume_sigma_m3": sigma,
        "mean_change_m": volume / size,
    }
    write_layer(path, "change", "Polygon", polygons, fields, site.model.crs)
