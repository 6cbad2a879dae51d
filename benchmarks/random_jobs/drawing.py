"""Drawing one job: an old model, a change, a survey with an outline, and its flaws."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.jobs.deliveries import write_table
from benchmarks.jobs.site import Site
from tests.scenes import SOUTH, WEST, centres, write_grid, write_points

# For each kind of model, the cells that it comes in.
MODELS = {
    "lidar": (0.5, 1, 1, 2, 5),
    "photogrammetric": (0.5, 1, 2, 5),
    "contours": (1, 2, 5, 10),
    "whole metres": (1, 2, 5, 10),
    "global": (30,),
}
# The least and the greatest spacing in cells (between lines, where there are any), of noise, and the usual offset.
SURVEYS = {
    "lidar": ((0.1, 3), (0.03, 0.1), 0.05),
    "lidar lines": ((0.1, 3), (0.03, 0.1), 0.04),
    "drone grid": ((0.4, 2), (0.02, 0.08), 0.05),
    "drone cloud": ((0.1, 1), (0.02, 0.08), 0.05),
    "gnss": ((2, 15), (0.01, 0.04), 0.02),
    "transects": ((6, 15), (0.01, 0.04), 0.02),
    "soundings": ((3, 15), (0.04, 0.15), 0.05),
    "altimetry": ((10, 15), (0.1, 0.3), 0.05),
}
OUTLINES = ("square", "round", "corridor", "ragged")
CHANGES = ("none", "heap", "pit", "embankment", "ditch", "bowl", "pad", "layer")
_MARGIN = 0.12  # of the model's side, around the survey


@dataclass
class RandomJob:
    """`points` are the survey's east, north and z. `scored` marks the cells within its outline, holes included."""

    axes: dict
    old: Path
    survey: Path
    options: dict
    cell: float
    model: np.ndarray
    truth: np.ndarray
    points: np.ndarray
    scored: np.ndarray
    holes: np.ndarray
    changed: np.ndarray


def draw_job(folder, seed):
    random = np.random.default_rng([seed, 27])
    model = str(random.choice(list(MODELS), p=[0.35, 0.2, 0.2, 0.15, 0.1]))
    survey, outline, change = (str(random.choice(list(each))) for each in (SURVEYS, OUTLINES, CHANGES))
    cell, (spacings, noises, usual_offset) = float(random.choice(MODELS[model])), SURVEYS[survey]
    spacing, noise = log_uniform(random, *spacings), log_uniform(random, *noises)
    # Dense surveys get fewer cells, so that a TIN of them stays quick.
    side = int(np.clip(300 * spacing, 40, 180)) * cell
    site = Ground(folder, seed, side, cell, str(random.choice(["gentle", "rolling", "rough"])))
    site.change, middle = _change(site, change, random)
    inside = _outline(side, outline, random)
    in_hole, holes = _holes(side, middle, random)
    old = old_model(site, model, random)

    east, north, line = _places(survey, side, spacing * cell, cell, random)
    kept = inside(east, north) & ~in_hole(east, north)
    flaws, z = _measured(site, survey, east, north, line, usual_offset, random)
    z = random.normal(z, noise)
    path, options = _delivered(folder, survey, east, north, z, line, kept, spacing * cell)
    axes = {"model": model, "survey": survey, "outline": outline, "holes": holes, "change": change, "flaw": flaws}
    axes |= {"cell": cell, "spacing": f"{2.0 ** round(np.log2(spacing)):g}"}
    at = site.east, site.north
    grids = old, site.now(*at), np.array([east, north, z])[:, kept], inside(*at), in_hole(*at), site.changed()
    return RandomJob(axes, write_grid(folder / "old.tif", old, cell), path, options, cell, *grids)


class Ground(Site):
    """Under coarse cells, the hills of a whole region are added, since one fine terrain is too small for them."""

    def __init__(self, folder, seed, side, cell, terrain):
        super().__init__(folder, seed, side, cell=cell, terrain=terrain)
        self._region = Site(folder, seed, side, cell=cell, terrain="region") if cell > 5 else None

    def before(self, east, north):
        return super().before(east, north) + (self._region.before(east, north) if self._region else 0)


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _error(site, random, sigma, metres):
    """Smooth errors cut from a wider field, so that their mean under the survey is not zero."""
    rows = site.east.shape[0]
    field = ndimage.gaussian_filter(random.normal(size=(2 * rows, 2 * rows)), metres / site.cell, mode="wrap")
    return sigma * field[:rows, :rows] / np.sqrt(np.mean(field**2))


def old_model(site, kind, random):
    cell = site.cell
    if kind == "lidar":
        sigma, white = random.uniform(0.04, 0.12), random.uniform(0.2, 0.8)
        broad = _error(site, random, sigma * (1 - white) ** 0.5, cell * log_uniform(random, 1.5, 10))
        return site.exact_model() + _error(site, random, sigma * white**0.5, 0) + broad
    if kind == "photogrammetric":
        sigma = random.uniform(0.2, 0.6)
        errors = _error(site, random, 0.5 * sigma, 0.5 * cell) + _error(
            site, random, 0.85 * sigma, cell * random.uniform(2, 8)
        )
        return site.smoothed_model(cell * random.uniform(1, 2)) + errors
    if kind == "contours":
        return site.smoothed_model(max(random.uniform(4, 8), 1.5 * cell)) + _error(
            site, random, 0.5, random.uniform(10, 30)
        )
    if kind == "whole metres":
        return np.rint(site.exact_model() + _error(site, random, 0.15, 3 * cell))
    return site.smoothed_model(0.7 * cell) + _error(site, random, 1.5, 0.6 * cell) + _error(site, random, 1.5, 6 * cell)


def _axes(side, random):
    """Metres along and across a random direction, from a place near the middle."""
    middle, turn = complex(*random.uniform(0.35, 0.65, 2) * side), np.exp(1j * random.uniform(0, np.pi))
    return middle, lambda east, north: (east + 1j * north - middle) / turn


def _change(site, kind, random):
    side, (middle, frame) = site.width, _axes(site.width, random)
    area = random.uniform(0.03, 0.7) * ((1 - 2 * _MARGIN) * side) ** 2
    radius, height = (area / np.pi) ** 0.5, random.uniform(1, 4) * max(site.cell / 2, 1) ** 0.5
    edge, half_width = max(2 * height, 2 * site.cell), max(random.uniform(0.02, 0.08) * side, 2 * site.cell)
    thickness, level = (
        random.choice([-1, 1]) * random.uniform(0.1, 0.4),
        site.before(*np.array([[middle.real], [middle.imag]])),
    )

    def change(east, north):
        place = frame(east, north)
        within, squared = radius - np.abs(place), radius * 0.886 - np.maximum(np.abs(place.real), np.abs(place.imag))
        return {
            "none": lambda: 0 * within,
            "heap": lambda: 2 * height * np.clip(within / radius, 0, 1),
            "pit": lambda: -height * np.clip(within / edge, 0, 1),
            "embankment": lambda: height * np.clip((1.5 * half_width - np.abs(place.imag)) / half_width, 0, 1),
            "ditch": lambda: -height / 2 * np.clip(1 - np.abs(place.imag) / half_width, 0, 1),
            "bowl": lambda: -2 * abs(thickness) * np.cos(np.pi / 2 * np.minimum(np.abs(place) / radius, 1)) ** 2,
            "pad": lambda: (level + 0.01 * place.real - site.before(east, north)) * np.clip(squared / edge, 0, 1),
            "layer": lambda: thickness * np.clip(squared / (2 * site.cell), 0, 1),
        }[kind]()

    return change, middle


def _outline(side, kind, random):
    turn, half, phases = np.exp(1j * random.uniform(0, np.pi)), (0.5 - _MARGIN) * side, random.uniform(0, 7, 4)
    half_width = random.uniform(0.08, 0.2) * side

    def inside(east, north):
        place = east + 1j * north - side * (0.5 + 0.5j)
        square = np.maximum(np.abs(place.real), np.abs(place.imag)) < half
        waves = sum(np.sin(k * np.angle(place) + phase) for k, phase in zip((2, 3, 5, 9), phases, strict=True))
        shapes = (
            square,
            np.abs(place) < half,
            np.abs((place / turn).imag) < half_width,
            np.abs(place) < half * (0.85 + 0.08 * waves),
        )
        return square & shapes[OUTLINES.index(kind)]

    return inside


def _holes(side, changed_at, random):
    kind = str(random.choice(["none", "anywhere", "over change"], p=[0.5, 0.25, 0.25]))
    middles = [complex(*random.uniform(0.25, 0.75, 2) * side) for _ in range(random.integers(1, 4) * (kind != "none"))]
    middles[:1] = [changed_at] if kind == "over change" else middles[:1]
    radii = random.uniform(0.03, 0.1, len(middles)) * side

    def in_hole(east, north):
        return np.any([east < -1] + [np.abs(east + 1j * north - m) < r for m, r in zip(middles, radii, strict=True)], 0)

    return in_hole, kind


def _places(kind, side, spacing, cell, random):
    """East, north, and the number of each point's line."""
    if kind == "drone grid":
        east, north = (axis.ravel() for axis in centres(int(side / spacing), int(side / spacing), spacing))
        return east, north, np.zeros(east.size, int)
    if kind in ("transects", "soundings", "altimetry"):
        across, along = np.meshgrid(
            np.arange(-side, side, spacing), np.arange(-side, side, cell * random.uniform(0.5, 1.5))
        )
        wander = random.normal(0, 0.1 * cell, along.shape)
        place = side * (0.5 + 0.5j) + (along + 1j * (across + wander)).ravel() * np.exp(1j * random.uniform(0, np.pi))
        return place.real, place.imag, np.rint(across.ravel() / spacing).astype(int)
    east, north = random.uniform(0, side, (2, int((side / spacing) ** 2)))
    count = random.integers(2, 5) if kind == "lidar lines" else 1
    line = np.clip(np.floor(count * north / side + random.uniform(-0.25, 0.25, north.size)), 0, count - 1)
    return east, north, line.astype(int)


def _measured(site, kind, east, north, line, usual_offset, random):
    """The name of the survey's flaw, and its heights without noise."""
    chances = {"offset": 0.03 if usual_offset < 0.03 else 0.1, "shift": 0.06, "spikes": 0.08}
    chances |= {"dome": 0.3} if "drone" in kind else {"drift": 0.2} if "lidar" in kind else {}
    flaw = str(random.choice([*chances, "none"], p=[*chances.values(), 1 - sum(chances.values())]))
    shift = (flaw == "shift") * random.uniform(0.5, 2) * min(site.cell, 2) * np.exp(1j * random.uniform(0, 7))
    z = site.now(east - shift.real, north - shift.imag) + random.normal(0, usual_offset)
    u, v = (2 * (axis / site.width - 0.5) / (1 - 2 * _MARGIN) for axis in (east, north))
    if kind == "lidar lines":
        z += random.normal(0, 0.15 if flaw == "drift" else 0.03, 4)[line]
    if flaw == "offset":
        z += random.choice([-1, 1]) * random.uniform(0.2, 0.7)
    elif flaw == "dome":
        z += random.normal(0, [0.2, 0.15, 0.15, 0.3]) @ np.array([u**0, u, v, u * u + v * v])
    elif flaw == "drift":
        ramp, wave, phase = random.normal(0, [0.15, 0.1, 3], (4, 3))[line].T
        z += ramp * u + wave * np.sin(2 * np.pi * east / random.uniform(500, 3000) + phase)
    elif flaw == "spikes" and kind != "drone grid":
        z += (random.random(z.size) < 0.005) * random.choice([-1, 1], z.size) * random.uniform(3, 20, z.size)
    return flaw, z


def _delivered(folder, kind, east, north, z, line, kept, spacing):
    """The file, and the options that its user would know to give."""
    if kind == "drone grid":
        heights = np.where(kept, z, -9999).reshape(round(z.size**0.5), -1)
        return write_grid(folder / "drone.tif", heights, spacing, nodata=-9999), {}
    east, north, z, line = east[kept], north[kept], z[kept], line[kept]
    if kind == "drone cloud":
        return write_points(folder / "drone.las", east, north, z), {}
    if "lidar" in kind:
        fields = {"point_source_id": line.astype("u2") + 1, "gps_time": 600 * line + east / 60}
        return write_points(folder / "lidar.las", east, north, z, **fields), {}
    options = {"sensor": "sonar"} if kind == "soundings" else {}
    return write_table(folder / "points.csv", east + WEST, north + SOUTH, z), options
