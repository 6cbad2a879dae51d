"""Surveys of a site, in the files that each kind of surveyor hands over."""

from dataclasses import dataclass

import numpy as np

from tests.scenes import SOUTH, WEST, centres, write_grid, write_points

_AIRSPEED = 60  # m/s


def paced(site, spacing):
    """Places on a grid that was paced out, not measured."""
    east, north = centres(int(site.height / spacing), int(site.width / spacing), spacing)
    return (axis.ravel() + site.random.uniform(-0.3, 0.3, axis.size) * spacing for axis in (east, north))


def scattered(site, spacing, box=None):
    """Places at random in a box of west, south, east and north, or over the whole site."""
    west, south, east, north = box or (0, 0, site.width, site.height)
    count = round((east - west) * (north - south) / spacing**2)
    return np.sort(site.random.uniform(west, east, count)), site.random.uniform(south, north, count)


def write_table(path, x, y, z):
    rows = np.c_[np.arange(len(z)) + 1, x, y, z]
    np.savetxt(path, rows, "%d,%.3f,%.3f,%.3f", header="Point,Easting,Northing,Elevation", comments="")
    return path


def gnss(site, east, north, noise=0.02, name="rover.csv"):
    z = site.random.normal(site.now(east, north), noise)
    return write_table(site.folder / name, east + WEST, north + SOUTH, z)


@dataclass
class Line:
    """A flight line from west to east over a box, and what it adds to the heights."""

    box: tuple | None = None
    offset: float = 0.0
    tilt: float = 0.0  # metres in a metre, across the line
    ramp: float = 0.0  # metres from end to end
    wave: float = 0.0
    wavelength: float = 3000.0

    def warp(self, east, north):
        across = north - north.mean()
        along = east - east.mean()
        wave = self.wave * np.sin(2 * np.pi * east / self.wavelength + north.mean())
        return self.offset + self.tilt * across + self.ramp * along / np.ptp(east) + wave


def lidar(site, spacing, noise=0.05, lines=None, *, name="lidar.laz", first_id=1):
    columns = []
    for number, line in enumerate(lines or [Line()], first_id):
        east, north = scattered(site, spacing, line.box)
        z = site.random.normal(site.now(east, north) + line.warp(east, north), noise)
        columns.append([east, north, z, np.full(z.size, number), 600 * number + east / _AIRSPEED])
    east, north, z, source, time = np.concatenate(columns, axis=1)
    return write_points(site.folder / name, east, north, z, point_source_id=source.astype("u2"), gps_time=time)


@dataclass
class Flight:
    """A drone flight, and how its photogrammetry misplaced the ground about the middle of the site."""

    offset: float = 0.0
    tilt: tuple = (0.0, 0.0)  # metres in a metre, east and north
    dome: float = 0.0  # the middle's height over the corners'
    shift: tuple = (0.0, 0.0)
    turn: float = 0.0  # degrees anticlockwise
    scale: float = 1.0
    noise: float = 0.03

    def heights(self, site, east, north):
        middle = complex(site.width, site.height) / 2
        place = east + 1j * north - middle
        true = middle + (place - complex(*self.shift)) / (self.scale * np.exp(1j * np.radians(self.turn)))
        dome = self.dome * (1 - np.abs(place / middle) ** 2)
        warp = self.offset + self.tilt[0] * place.real + self.tilt[1] * place.imag + dome
        return site.random.normal(site.now(true.real, true.imag) + warp, self.noise)


def drone_grid(site, flight, *, columns=np.s_[:], name="drone.tif"):
    heights = np.full(site.east.shape, -9999.0)
    heights[:, columns] = flight.heights(site, site.east, site.north)[:, columns]
    return write_grid(site.folder / name, heights, site.cell, nodata=-9999)


def drone_cloud(site, flight, spacing=0.6, *, box=None, name="drone.laz"):
    east, north = scattered(site, spacing, box)
    order = site.random.permutation(east.size)
    return write_points(site.folder / name, east[order], north[order], flight.heights(site, east, north)[order])
