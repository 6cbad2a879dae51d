"""Several DEMs as one, in any CRS: the first that has a height at a point gives it."""

import glob
import re
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.io.files.outputs import PathName
from demassim.io.inputs import expand_paths
from demassim.io.raster.datums import GeoidShift, check_horizontal_datum, open_geoid
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.sources import is_one_dataset
from demassim.io.raster.tile_folders import MismatchedTilesError, tile_files
from demassim.io.reference.crs import WGS84, horizontal_transformer, is_on_earth, reproject, vertical_part
from demassim.io.reference.vertical_systems import is_ellipsoidal, vertical_datum_name

_DEGREE_TILE = re.compile(r"(?:NASADEM_HGT_)?([NS])(\d\d)([EW])(\d{3})(?:\.SRTM\w+)?(?:\.hgt)?(?:\.zip|\.gz)?", re.I)
_OPEN_AT_ONCE = 8
_PROBES_A_SIDE = 21
# Half a cell of the coarsest such tiles.
_TILE_MARGIN_DEGREES = 1.5 / 3600


@dataclass
class _Member:
    """`box` is (west, south, east, north) in the stack's CRS. A tile of one degree is opened only when needed."""

    path: Path
    box: FloatArray
    raster: Raster | None
    degree: tuple[int, int] | None


class DemStack:
    """Points are given in `crs`; if that is None, in the first DEM's. Any number of threads can sample it."""

    takes_off_a_geoid = False

    def __init__(self, names: Iterable[PathName], crs: CRS | None, *, accept_ballpark: bool = False) -> None:
        self.crs, self.accept_ballpark = crs, accept_ballpark
        self._members: list[_Member] = []
        self._recent: OrderedDict[int, None] = OrderedDict()
        self._lock = threading.Lock()
        for name in names:
            for path in _matches(Path(name)):
                self._add(path)
        if not self._members:
            raise InputError("no DEM was given. Name at least one file, folder or glob.")
        self._boxes = np.array([member.box for member in self._members])

    @property
    def files(self) -> list[Path]:
        return [file for member in self._members for file in (member.raster.files if member.raster else [member.path])]

    @property
    def systems(self) -> list[CRS | None]:
        """Of the DEMs that were opened."""
        return [member.raster.crs for member in self._members if member.raster]

    @property
    def warnings(self) -> list[str]:
        rasters = [member.raster for member in self._members if member.raster]
        systems = {crs.srs: crs for crs in self.systems if crs}.values()
        datums = {name: vertical_part(crs) for crs in systems if (name := vertical_datum_name(crs))}
        names = ", ".join(part.name if part else name for name, part in datums.items())
        mixed = [f"the DEMs have different vertical datums ({names}), which were not converted."]
        return [warning for raster in rasters for warning in raster.warnings] + (mixed if len(datums) > 1 else [])

    def raster(self, number: int) -> Raster:
        member = self._members[number]
        member.raster = member.raster or open_raster(member.path)
        with self._lock:
            self._recent[number] = None
            self._recent.move_to_end(number)
            idle = (
                self._members[self._recent.popitem(last=False)[0]].raster if len(self._recent) > _OPEN_AT_ONCE else None
            )
        if idle is not None:
            idle.close()
        return member.raster

    def sample(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, IntArray]:
        """Bilinear heights in metres, and the number of the DEM that gave each; or NaN and -1."""
        heights, owners = np.full(x.size, np.nan), np.full(x.size, -1)
        near = self._near(x, y)
        # Tiles of a degree overlap by a cell, and each one's rim is better served by its neighbour, if that is here.
        tiles = [number for number in near if self._members[number].degree]
        for number, with_rim in [(number, number not in tiles) for number in near] + [
            (number, True) for number in tiles
        ]:
            points = np.flatnonzero((owners < 0) & self._in_box(number, x, y))
            if points.size and not with_rim:
                west, south = self._members[number].degree or (0, 0)
                east, north = reproject(x[points], y[points], self.crs, WGS84)
                points = points[(np.abs(east - west - 0.5) <= 0.5) & (np.abs(north - south - 0.5) <= 0.5)]
            if points.size:
                heights[points] = found = self.heights_in(self.raster(number), x[points], y[points])
                owners[points[np.isfinite(found)]] = number
        return heights, owners

    def heights_in(self, raster: Raster, x: FloatArray, y: FloatArray) -> FloatArray:
        """Bilinear values of one raster, once the shift to its horizontal datum has been judged."""
        raster.accept_ballpark = self.accept_ballpark
        x, y = raster.project(x, y, self.crs)
        raster.add_warnings(check_horizontal_datum(raster.path, self.crs, raster, x, y))
        return raster.sample(x, y)

    def covers(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Which points lie on a cell of any DEM, be it a void or not."""
        covered = np.zeros(x.size, bool)
        for number in self._near(x, y):
            if (points := np.flatnonzero(self._in_box(number, x, y))).size:
                raster = self.raster(number)
                covered[points] |= raster.covers(*raster.project(x[points], y[points], self.crs))
        return covered

    def near_segments(self, x: FloatArray, y: FloatArray, starts: IntArray) -> Iterator[tuple[int, IntArray]]:
        """Each DEM that some segments may touch, with those. A segment runs from its start to the next point."""
        lows, highs = ([pick(axis[starts], axis[starts + 1]) for axis in (x, y)] for pick in (np.minimum, np.maximum))
        for number in self._near(x, y):
            west, south, east, north = self._boxes[number]
            near = (highs[0] >= west) & (lows[0] <= east) & (highs[1] >= south) & (lows[1] <= north)
            if near.any():
                yield number, starts[near]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for member in self._members:
            if member.raster:
                member.raster.close()

    def _near(self, x: FloatArray, y: FloatArray) -> list[int]:
        low, high = ([pick.reduce(axis, initial=np.nan) for axis in (x, y)] for pick in (np.fmin, np.fmax))
        return np.flatnonzero(
            (self._boxes[:, :2] <= high).all(axis=1) & (self._boxes[:, 2:] >= low).all(axis=1)
        ).tolist()

    def _in_box(self, number: int, x: FloatArray, y: FloatArray) -> BoolArray:
        west, south, east, north = self._boxes[number]
        return (x >= west) & (x <= east) & (y >= south) & (y <= north)

    def _add(self, path: Path) -> None:
        if path.is_dir() and not is_one_dataset(path):
            files = tile_files(path)
            try:
                if not all(map(_degree_of, files)) and not (whole := open_raster(path)).zones:
                    return self._add_raster(whole)
            except MismatchedTilesError:
                pass  # then each tile stands alone
            for file in files:
                self._add(file)
        elif (degree := _degree_of(path)) and path.is_file():
            self.crs = self.crs or WGS84
            x, y = np.meshgrid(
                *(
                    np.linspace(low - _TILE_MARGIN_DEGREES, low + 1 + _TILE_MARGIN_DEGREES, _PROBES_A_SIDE)
                    for low in degree
                )
            )
            self._members.append(_Member(path, self._box_around(x, y, WGS84, 0.01), None, degree))
        else:
            self._add_raster(open_raster(path))
        return None

    def _add_raster(self, raster: Raster) -> None:
        if not self._members:
            self.crs = self.crs or raster.crs
        if is_on_earth(self.crs) and not is_on_earth(raster.crs):
            raster.warn("it was taken to share the other inputs' coordinates.")
        x, y = raster.grid.to_world(*raster.grid.probes(_PROBES_A_SIDE))
        self._members.append(_Member(raster.path, self._box_around(x, y, raster.crs), raster, None))
        raster.close()

    def _box_around(self, x: FloatArray, y: FloatArray, crs: CRS | None, rim: float = 0) -> FloatArray:
        """What reaches over the antimeridian by more than `rim` degrees may hold any longitude."""
        slack = 1e-9 if horizontal_transformer(crs, self.crs) is None else 0.02
        x, y = reproject(x, y, crs, self.crs)
        if np.isnan(x + y).any():
            return np.array([-np.inf, -np.inf, np.inf, np.inf])
        box = np.array([x.min(), y.min(), x.max(), y.max()]) + slack * np.outer([-1, 1], [np.ptp(x), np.ptp(y)]).ravel()
        if self.crs is not None and self.crs.is_geographic and max(-box[0], box[2]) > 180 + rim:
            box[[0, 2]] = -np.inf, np.inf
        return box


def _matches(name: Path) -> list[Path]:
    return expand_paths([name]) if glob.has_magic(str(name)) and not name.exists() else [name]


def _degree_of(path: Path) -> tuple[int, int] | None:
    """The south-west corner of an SRTM or NASADEM tile, by its name."""
    match = _DEGREE_TILE.fullmatch(path.name)
    if match is None or "hgt" not in path.name.lower():
        return None
    return int(match[4]) * (1 if match[3] in "Ee" else -1), int(match[2]) * (1 if match[1] in "Nn" else -1)


class SeaLevelStack(DemStack):
    """`geoid` converts the DEMs that declare ellipsoidal heights; if none does, those that declare no datum.

    SRTM and NASADEM tiles are above sea level by definition.
    """

    def __init__(self, names: Iterable[PathName], crs: CRS, geoid: Path | None, *, accept_ballpark: bool) -> None:
        super().__init__(names, crs, accept_ballpark=accept_ballpark)
        systems = {number: member.raster.crs for number, member in enumerate(self._members) if member.raster}
        declared = [number for number, own in systems.items() if is_ellipsoidal(own)]
        silent = [number for number, own in systems.items() if vertical_datum_name(own) is None]
        self._converted, self._shift = declared, None
        if geoid is None:
            if declared:
                raise InputError(
                    f"{self._members[declared[0]].path}: its heights are above the ellipsoid, but ele is above sea "
                    "level. Pass a geoid grid, such as EGM96, with --geoid."
                )
            return
        self._converted = declared or silent
        if not self._converted:
            raise InputError(f"{self._members[0].path}: its heights are above sea level already. Leave out --geoid.")
        if len(self._converted) > 1 or declared:
            taken = "left its heights as they are" if declared else "took its heights as ellipsoidal"
            for number in silent:
                self.raster(number).warn(f"it declares no vertical datum, and --geoid {taken}.")
        grid = open_geoid(geoid)
        self._shift, self.takes_off_a_geoid = GeoidShift(grid, grid, -1), True
        grid.close()

    @property
    def files(self) -> list[Path]:
        return [*super().files, *(self._shift.geoid.files if self._shift else [])]

    @property
    def systems(self) -> list[CRS | None]:
        """Of the DEMs that were opened, and keep their own vertical datum."""
        converted = set(self._converted)
        return [each.raster.crs for number, each in enumerate(self._members) if each.raster and number not in converted]

    def sample(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, IntArray]:
        heights, owners = super().sample(x, y)
        if self._shift and (points := np.flatnonzero(np.isin(owners, self._converted))).size:
            places = self._shift.geoid.project(x[points], y[points], self.crs)
            heights[points] = converted = self._shift.convert(*places, heights[points])
            if (missed := points[np.isnan(converted)]).size:
                raise InputError(f"{self._members[owners[missed[0]]].path}: {self._shift.failure}")
        return heights, owners
