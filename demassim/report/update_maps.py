"""The four maps of an update, ready for the page."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from demassim.report.map_frame import MapFrame, with_coordinates
from demassim.report.map_images import (
    Classes,
    change_classes,
    classed_map,
    hillshade,
    relief_exaggeration,
    sigma_classes,
)
from demassim.report.maps import Maps
from demassim.report.update_records import AreaReport


@dataclass(frozen=True)
class UpdateMaps:
    """`markers` are the places of the largest changes, as shares of the maps' width and height."""

    frame: MapFrame
    before: Image.Image
    after: Image.Image
    change: Image.Image
    sigma: Image.Image
    change_classes: Classes
    sigma_classes: Classes
    exaggeration: float
    thinned: bool
    markers: list[tuple[float, float]]


def draw_maps(maps: Maps, largest: list[AreaReport]) -> UpdateMaps:
    frame, change = MapFrame.of(maps.site.to_ground, maps.pixel, maps.height.shape), maps.change
    frame = with_coordinates(frame, maps.site.grid, maps.window, maps.site.model.crs, maps.steps)
    exaggeration = relief_exaggeration(maps.height, frame)
    of_change, of_sigma = change_classes(change), sigma_classes(maps.sigma)
    x, y = maps.site.from_world(np.array([area["x"] for area in largest]), np.array([area["y"] for area in largest]))
    corner = maps.site.in_lattice(maps.window)
    x, y = x - corner.column * maps.site.cell[0], y - corner.row * maps.site.cell[1]
    return UpdateMaps(
        frame=frame,
        before=hillshade(maps.old, frame, exaggeration),
        after=hillshade(maps.height, frame, exaggeration),
        change=classed_map(change, frame, of_change, maps.signs, maps.left_out),
        sigma=classed_map(maps.sigma, frame, of_sigma, left_out=maps.left_out & np.isnan(maps.old)),
        change_classes=of_change,
        sigma_classes=of_sigma,
        exaggeration=exaggeration,
        thinned=max(maps.steps) > 1,
        markers=[frame.place(*position) for position in zip(x, y, strict=True)],
    )
