"""DEMs whose heights must be above sea level."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.io.atomic import PathName
from demassim.io.raster.dem_stack import DemStack
from demassim.io.vertical_datums import GeoidShift, open_geoid
from demassim.io.vertical_systems import is_ellipsoidal, vertical_datum_name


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
        self._shift = GeoidShift(grid, grid, -1)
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
