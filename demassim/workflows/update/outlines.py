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
from demassim.update.screening import LeftOut
from demassim.workflows.styles import style_areas

COVERAGE_FILE = "covered.gpkg"


def write_areas(path: Path, areas: list[ChangedArea], left_out: list[LeftOut], site: Site) -> None:
    """What is not ground comes last. It added no volume to the model."""
    outlines = [area.outline for area in areas] + [each.outline for each in left_out]
    polygons = shapely.transform(
        np.array(outlines, object), lambda cells: np.column_stack(site.grid.to_world(*cells.T))
    )
    rows = [(area.area, area.volume, area.sigma, 0) for area in areas] + [
        (each.area, 0, 0, each.volume) for each in left_out
    ]
    size, volume, sigma, unused = np.array(rows, float).reshape(-1, 4).T.copy()
    fields = {
        "kind": np.array(
            ["cut" if area.volume < 0 else "fill" for area in areas] + ["not ground"] * len(left_out), object
        ),
        "area_m2": size,
        "volume_m3": volume,
        "volume_sigma_m3": sigma,
        "mean_change_m": volume / size,
        "reason": np.array([None] * len(areas) + [each.reason for each in left_out], object),
        "left_out_m3": unused,
    }
    write_layer(path, "change", "Polygon", polygons, fields, site.model.crs)
    style_areas(path, "change")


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
