"""Sorting the files into strata of like spacing and scatter, so that unlike files never share one fit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.run import Run
from demassim.geostat.mesh import Mesh, triangulate
from demassim.points.cuts import Origins, parted
from demassim.points.samples import Sample, spread_places
from demassim.points.site import Site
from demassim.points.store import Points, Spill, as_bytes, joined, members_of, unpack
from demassim.points.tracks import Layout, find_layout, lies_on_lines, pair_width

_PLACES = 8  # shared among the files, with at least one for each
_CLUSTER_POINTS = 500
_ALIKE = 2.0  # files whose spacing and scatter are within this factor share a stratum
_LEAST_TRIANGLES = 100  # fewer say nothing about scatter


@dataclass(frozen=True)
class Strata:
    """Strata are numbered from the densest. `spacing` is the side of the square that a typical point has to itself.

    One whose points lie along lines also has a layout.
    """

    of_file: IntArray
    spacing: FloatArray
    points: FloatArray
    layouts: list[Layout | None]

    @property
    def main(self) -> int:
        """The one with the most points."""
        return int(self.points.argmax())

    def files_of(self, stratum: int) -> BoolArray:
        return self.of_file == stratum


def find_strata(
    spill: Spill, site: Site, sample: Sample, may_be_lines: BoolArray, origins: Origins, run: Run
) -> Strata:
    """The files that `may_be_lines` share a stratum if they are, since each may hold only one of the lines.

    So do the tiles of one flight: where those differ, it is the ground that does, and not at their edges.
    """
    file_count, flight = may_be_lines.size, origins.flight
    lined, layout = _files_of_lines(sample.points, may_be_lines, flight, site)
    counts = np.bincount(sample.points.file, sample.weight, file_count)
    of_flight, totals = np.zeros(file_count, np.uint8), np.bincount(flight, counts * ~lined, file_count)
    present = [int(first) for first in np.argsort(-totals, kind="stable") if totals[first]]

    def textures(points: Points, group_of_file: IntArray, groups: Iterable[int], places: int) -> list[FloatArray]:
        members = members_of(group_of_file[points.file], file_count + 1)
        shared = spill, site, points, group_of_file, members, places
        return run.steps("sort files", _texture, shared, list(groups))

    if len(present) > 1:
        leaders: list[FloatArray] = []
        for first, own in zip(
            present, textures(sample.points, flight, present, max(_PLACES // len(present), 1)), strict=True
        ):
            alike = [not (np.abs(np.log(own / leader)) > math.log(_ALIKE)).any() for leader in leaders]
            of_flight[first] = alike.index(True) if any(alike) else len(leaders)
            leaders += [] if any(alike) else [own]
    of_file = of_flight[flight]
    of_file[lined] = of_file.max() + bool(present)
    pooled = sample.pooled(parted(origins.whole, of_file))
    together = textures(pooled.points, of_file, range(of_file.max() + 1), _PLACES)
    spacing = np.nan_to_num([each[0] for each in together], nan=site.cell_size)
    order = np.argsort(spacing, kind="stable")
    of_file = np.argsort(order).astype(np.uint8)[of_file]
    layouts = [layout if lined[of_file == stratum].any() else None for stratum in range(order.size)]
    return Strata(of_file, spacing[order], np.bincount(of_file, counts).astype(np.float64), layouts)


def _files_of_lines(
    sample: Points, candidates: BoolArray, flight: IntArray, site: Site
) -> tuple[BoolArray, Layout | None]:
    places, ruled_out = np.c_[sample.x, sample.y], set(flight[~candidates].tolist())
    members = enumerate(members_of(flight[sample.file], flight.size))
    lined = np.array(
        [
            n not in ruled_out
            and own.size > 0
            and (lies_on_lines(places[own], site.cell_size) or pair_width(places[own]) > 0)
            for n, own in members
        ]
    )[flight]
    layout = find_layout(places[lined[sample.file]], site.cell_size) if lined.any() else None
    return lined & (layout is not None), layout


def _texture(shared: tuple[Spill, Site, Points, IntArray, list[IntArray], int], group: int) -> FloatArray:
    """The spacing and the scatter of a group of files, in metres, from clusters at a few places, or NaN."""
    spill, site, sample, group_of_file, members, places = shared
    own, files, found = sample.take(members[group]), group_of_file == group, []
    for place in spread_places(own.size, places):
        near = _points_near(spill, site, own, files, place)
        near = near.take(np.unique(near.x + 1j * near.y, return_index=True)[1])
        mesh, triangles = _triangles(near.x, near.y, site)
        if triangles.size:
            found.append((_spacing(mesh, triangles), _scatter(mesh, triangles, near.z)))
    return np.median(found, axis=0) if found else np.full(2, np.nan)


def _triangles(x: FloatArray, y: FloatArray, site: Site) -> tuple[Mesh, IntArray]:
    mesh = triangulate(x, y, max(float(np.ptp(x) + np.ptp(y)), site.cell_size))
    return mesh, np.flatnonzero((mesh.corners < mesh.observed).all(axis=1) & mesh.bridged)


def _doubled_areas(mesh: Mesh, corners: IntArray) -> FloatArray:
    east, north = (axis[corners[:, 1:]] - axis[corners[:, :1]] for axis in (mesh.x, mesh.y))
    return east[:, 0] * north[:, 1] - east[:, 1] * north[:, 0]


def _spacing(mesh: Mesh, triangles: IntArray) -> float:
    """The largest twentieth of the triangles span gaps, and do not count in full."""
    areas = _doubled_areas(mesh, mesh.corners[triangles])
    return math.sqrt(np.minimum(areas, np.quantile(areas, 0.95)).mean()) if areas.size else math.nan


def _scatter(mesh: Mesh, triangles: IntArray, z: FloatArray) -> float:
    """How far the four corners of two adjoining triangles typically lie off one plane."""
    own, beyond = mesh.corners[triangles], mesh.corners[mesh.across[triangles, 0]]
    fours = np.column_stack([own, beyond.sum(axis=1) - own[:, 0] - own[:, 1]])
    fours = fours[fours[:, 3] < mesh.observed]
    if len(fours) < _LEAST_TRIANGLES:
        return math.nan
    weights = np.array([(-1) ** k * _doubled_areas(mesh, np.delete(fours, k, axis=1)) for k in range(4)]).T
    return float(np.median(np.abs((weights * z[fours]).sum(axis=1)) / np.linalg.norm(weights, axis=1))) + 0.001


def _points_near(spill: Spill, site: Site, sample: Points, files: BoolArray, place: int) -> Points:
    x, y = sample.x[place], sample.y[place]
    side = spill.bucket_cells * np.array(site.cell)
    reach = np.maximum(np.abs(sample.x - x), np.abs(sample.y - y))
    nearest = _least(reach)
    nearest = nearest[np.argsort(reach[nearest])]
    parts, held = list[Points](), 0
    for row, column in dict.fromkeys(zip(sample.y[nearest] // side[1], sample.x[nearest] // side[0], strict=True)):
        if (bucket := (int(row), int(column))) in spill.counts:
            records, corner = spill.read([bucket]), spill.window(bucket)
            own = as_bytes(records) if files.all() else as_bytes(records)[files[records["file"]]]
            records = own.view(records.dtype)
            east = (records["column"].astype(np.float64) + corner.column) * site.cell[0] - x
            north = (records["row"].astype(np.float64) + corner.row) * site.cell[1] - y
            chosen = own[_least(np.maximum(np.abs(east), np.abs(north)))]
            parts.append(unpack(chosen.view(records.dtype), spill, bucket, site))
            held += records.size
        if held >= _CLUSTER_POINTS:
            break
    near = joined(parts)
    return near.take(_least(np.maximum(np.abs(near.x - x), np.abs(near.y - y))))


def _least(distances: FloatArray) -> IntArray:
    """The places of a cluster's worth of them."""
    if distances.size <= _CLUSTER_POINTS:
        return np.arange(distances.size)
    return np.argpartition(distances, _CLUSTER_POINTS - 1)[:_CLUSTER_POINTS]
