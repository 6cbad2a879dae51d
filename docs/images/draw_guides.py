"""Redraw the pictures of the tutorial and the guides, by following each page.

Run `python -m docs.images.draw_guides`, with the names of some pages or with none for all.
"""

import contextlib
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
import shapely
from PIL.Image import Image

import demassim
from docs.images.sketches import BLUE, GREY, RED, Map, features, heights, plot, save
from tests.guides import follow

IMAGES = Path(__file__).resolve().parent


def tutorial() -> list[Image]:
    change = Map("The updated model, and its change", "updated.tif", heights("updated_change.tif"), (-3, 3))
    return [Map("The old model", "first/old.tif").image, change.image]


def first_model() -> list[Image]:
    return [Map("The model", "first.tif").image, Map("Sigma", "first.tif", heights("first_sigma.tif"), (0, 0.1)).image]


def cut_and_fill() -> list[Image]:
    depths = "field_difference.tif"
    return [Map("The design", "site/old.tif").image, Map("Depth of fill", depths, heights(depths), (-0.5, 0.5)).image]


def lidar_delivery() -> list[Image]:
    model = "results/spring.vrt"
    change = Map("Change, and the tiles that were written", model, heights("results/spring_change.vrt"), (-3, 3))
    for tile in sorted(Path("results/spring_tiles").iterdir()):
        with rasterio.open(tile) as raster:
            change.outline(shapely.get_coordinates(shapely.box(*raster.bounds)), tile.name)
    return [change.image, Map("Sigma", model, heights("results/spring_sigma.vrt"), (0, 0.3)).image]


def drone_stockpiles() -> list[Image]:
    may = heights("yard/may_drone_1.tif")
    maps = [
        Map(title, june, heights(june) - may, (-2, 2))
        for title, june in (("June minus May, as flown", "yard/june_drone_1.tif"), ("After the fit", "june.tif"))
    ]
    for each in maps:
        for name, vertices in features("yard/zones.gpkg"):
            each.outline(vertices, name)
    return [each.image for each in maps]


def gnss_survey() -> list[Image]:
    points = Map("The two surveys, on the old model", "field/old.tif")
    for table in ("field/gnss_1.csv", "field/gnss_2.csv"):
        points.dots(*np.loadtxt(table, delimiter=",", skiprows=1, usecols=(1, 2)).T)
    change = heights("current.tif") - heights("field/old.tif")
    return [points.image, Map("Change after both updates", "current.tif", change, (-0.5, 0.5)).image]


def river_soundings() -> list[Image]:
    sections = Map("The sections and the centreline, on the old model", "river/old.tif")
    sections.outline(features("river/centreline.gpkg")[0][1], colour=BLUE)
    sections.dots(*np.loadtxt("river/soundings.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T)
    return [sections.image, Map("Depth of the new bed", "bed.tif", -heights("bed_change.tif"), (0, 3)).image]


def mend_from_altimetry() -> list[Image]:
    truth = heights("range/truth.tif")
    before = Map("The model's error, and the tracks", "range/old.tif", heights("range/old.tif") - truth, (-15, 15))
    before.dots(*np.loadtxt("range/tracks.csv", delimiter=",", skiprows=1, usecols=(1, 2))[::5].T)
    return [before.image, Map("Its error once mended", "mended.tif", heights("mended.tif") - truth, (-15, 15)).image]


def check_a_delivery() -> list[Image]:
    residuals = np.genfromtxt("check_residuals.csv", delimiter=",", names=True)
    residuals = residuals[np.isfinite(residuals["difference_m"])]
    checkpoints = Map("Lidar minus checkpoint", "delivery/truth.tif")
    checkpoints.discs(residuals["x"], residuals["y"], residuals["difference_m"], (-0.25, 0.25))
    return [checkpoints.image]


def change_over_years() -> list[Image]:
    change = Map("2025 minus 2023", "results/current.tif", heights("dug.tif"), (-5, 5))
    for name, vertices in features("quarry/zones.gpkg"):
        change.outline(vertices, name)
    return [change.image, Map("In a year", "results/current.tif", heights("dug_rate.tif"), (-2, 2)).image]


def glaciers() -> list[Image]:
    change = Map("2020 minus 2000", "ice/2020_drone_1.tif", heights("thinning.tif"), (-50, 50))
    rate = Map("In a year", "ice/truth.tif", heights("thinning_rate.tif"), (-3, 3))
    for name, vertices in features("ice/zones.gpkg"):
        change.outline(vertices, name)
    return [change.image, rate.image]


def route_heights() -> list[Image]:
    roads = Map("The roads on the 30 m model, with the viaduct in red", "hills/coarse.tif")
    for name, vertices in features("hills/roads.gpkg"):
        roads.outline(vertices, colour=RED if name == "Viaduct" else BLUE)
    demassim.drape_network("hills/roads.gpkg", ["hills/coarse.tif"], "plain.gpkg", error_scale=0)
    curves = {}
    for label, path, colour in (
        ("true", "hills/roads_truth.gpkg", GREY),
        ("plain drape", "plain.gpkg", RED),
        ("drape", "draped.gpkg", BLUE),
    ):
        x, _, z = np.vstack([vertices for name, vertices in features(path) if name != "Hill Road"]).T
        curves[label] = x - x[0], z, colour
    return [roads.image, plot("Heights from west to east", curves, roads.image.height)]


DRAWINGS: list[Callable[[], list[Image]]] = [
    tutorial,
    first_model,
    cut_and_fill,
    lidar_delivery,
    drone_stockpiles,
    gnss_survey,
    river_soundings,
    mend_from_altimetry,
    check_a_delivery,
    change_over_years,
    glaciers,
    route_heights,
]


def main(names: list[str]) -> None:
    drawings = {draw.__name__.replace("_", "-"): draw for draw in DRAWINGS}
    for name in names or drawings:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(name)
            save(drawings[name](), IMAGES / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
