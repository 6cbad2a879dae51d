"""A simulated agency's folder, with the files that the manual and the example jobs name."""

import shutil

import numpy as np
import shapely
from affine import Affine
from pyproj import Transformer
from scipy import ndimage

import demassim
from tests.archives import write_tiles
from tests.maps import METRES, Map
from tests.raster_forms import US_FOOT, north_up
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, scatter, write_features, write_grid, write_points

SIZE = 100
HEAP, PIT = (30, 70), (70, 30)


def mound(east, north, centre):
    return 3 * np.clip(1.5 - np.hypot(east - centre[0], north - centre[1]) / 8, 0, 1)


def ground(year, east, north):
    """A heap stands from 2021 to mid 2026, and a pit is dug in 2026."""
    return (
        hills(east, north) + (2021 < year < 2026.5) * mound(east, north, HEAP) - (year > 2026) * mound(east, north, PIT)
    )


def write_survey(path, year, west=0, east=SIZE, bias=0.0):
    x, y, noise = scatter(east - west, SIZE, seed=int(10 * year) + west)
    path.parent.mkdir(exist_ok=True)
    return write_points(path, x + west, y, ground(year, x + west, y) + 0.08 * noise + bias)


def write_agency(folder):
    east, north = centres(SIZE, SIZE)
    error = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=east.shape), 1)
    write_grid(folder / "old.tif", ground(2022.4, east, north) + 0.15 * error / error.std())
    write_grid(folder / "reference.tif", ground(2026.8, east, north))
    for name, year in (("archive", 2019.4), ("winter", 2025.1), ("spring", 2026.3), ("lidar", 2026.3)):
        write_survey(folder / f"{name}.laz", year)
    for west in (0, SIZE // 2):
        write_survey(folder / f"autumn/{west}.laz", 2026.8, west, west + SIZE // 2)
    for name, year, size in (("pegs", 2026.45, 20), ("checkpoints", 2026.8, SIZE)):
        x, y, noise = scatter(size, size, 60 / size**2)
        points = np.c_[x + WEST, y + SOUTH, ground(year, x, y) + 0.02 * noise]
        np.savetxt(folder / f"{name}.csv", points, "%.3f", ",", header="x,y,z", comments="")

    road = np.add([(5, 30), (55, 30), (85, 30), (95, 30)], [WEST, SOUTH])
    links = [shapely.LineString(road[first : first + 2]) for first in range(3)]
    write_features(folder / "roads.gpkg", links, bridge=[0, 1, 0])
    map_, to_degrees = Map(), Transformer.from_crs(UTM, 4326, always_xy=True).transform
    map_.way([to_degrees(*place) * METRES for place in [*road, (WEST + 300, SOUTH + 30)]], highway="primary")
    map_.write(folder / "map.osm.pbf")
    (folder / "srtm").mkdir()
    write_grid(folder / "srtm/tile.tif", np.full((30, 30), 31), transform=north_up(900, -300) @ Affine.scale(30))
    return folder


def write_examples(folder):
    """The agency's files, and those that the manual's other examples name."""
    write_agency(folder)
    demassim.update_model(folder / "old.tif", folder / "spring.laz", folder / "current.tif")
    shutil.copy(folder / "roads.gpkg", folder / "lines.gpkg")
    walk = Transformer.from_crs(UTM, 4326, always_xy=True).itransform([(WEST + x, SOUTH + 60) for x in range(5, 99, 9)])
    track = "".join(f'<trkpt lon="{x:.7f}" lat="{y:.7f}"/>' for x, y in walk)
    start = '<gpx version="1.1" creator="test" xmlns="http://www.topografix.com/GPX/1/1">'
    (folder / "walk.gpx").write_text(f"{start}<trk><trkseg>{track}</trkseg></trk></gpx>")
    write_grid(folder / "other.tif", np.zeros((30, 30)), 3)
    x, y, z = np.loadtxt(folder / "checkpoints.csv", delimiter=",", skiprows=1).T
    np.savetxt(folder / "points.txt", np.c_[np.arange(x.size), y, x, z, 0 * z], "%.3f")
    np.savetxt(folder / "depths.csv", np.c_[x, y, 41.35 - z], "%.3f", ",", header="x,y,depth", comments="")
    np.savetxt(
        folder / "rover.csv",
        np.c_[x, y, z, 0 * z + 0.02],
        "%.3f",
        ",",
        header="Easting,Northing,Level,VRMS",
        comments="",
    )
    piles = [shapely.Point(WEST + x, SOUTH + y).buffer(14) for x, y in (HEAP, PIT)]
    write_features(folder / "zones.gpkg", piles, name=["heap", "pit"])
    write_tiles(folder / "tiles", read(folder / "old.tif"), SIZE // 2)
    east, north = (axis.ravel() for axis in np.meshgrid(np.arange(5, SIZE, 15), np.arange(10, 50)))
    sections = np.c_[east + WEST, north + SOUTH, ground(2022.4, east, north)]
    np.savetxt(folder / "sections.csv", sections, "%.3f", ",", header="x,y,z", comments="")
    shutil.copy(folder / "roads.gpkg", folder / "rivers.gpkg")
    east, north, _ = scatter(900, 900, 0.01)
    write_grid(folder / "ned_30m.tif", hills(*centres(30, 30, 3)), 30, crs="EPSG:32119")
    write_points(folder / "sparse.laz", east, north, hills(east / 10, north / 10) / US_FOOT, crs="EPSG:2264")
    return folder
