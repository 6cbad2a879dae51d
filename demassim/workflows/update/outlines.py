"""An update's polygons: the changed areas, and the ground that the survey covered, which a job keeps."""

from pathlib import Path

import numpy as np
import rasterio.features
import shapely

from demassim.assimilate.areas import ChangedArea
from demassim.io.files.outputs import staged_outputs
from demassim.io.vector.features import read_features
from demassim.io.vector.vectors import write_layer
from demassim.io.vector.zones import Zone
from demassim.points.site import Site
from demassim.update.merging import MergePlan

COVERAGE_FILE = "covered.gpkg"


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


def write_coverage(path: Path, plan: MergePlan) -> None:
    """As polygons that do not overlap."""
    pieces = []
    for window in plan.estimates.windows:
        seen, grid = np.isfinite(plan.estimates.read(window)["height"]), plan.site.grid.part(plan.site.in_grid(window))
        shapes = rasterio.features.shapes(seen.astype(np.uint8), seen, transform=grid.transform)
        pieces += [shapely.geometry.shape(shape) for shape, _ in shapes]
    with staged_outputs([path]) as staged:
        write_layer(staged.path(path), "covered", "Polygon", np.array(pieces, object), {}, plan.site.model.crs)


def areas_covered(path: Path, zones: list[Zone]) -> list[float]:
    """Of each zone, in the square of the model's unit."""
    tree = shapely.STRtree(read_features(path, "Polygon").shapes)
    near = (tree.geometries.take(tree.query(zone.outline)) for zone in zones)
    return [
        float(shapely.area(shapely.intersection(pieces, zone.outline)).sum())
        for zone, pieces in zip(zones, near, strict=True)
    ]
