"""How a survey lies sideways of the old model: shifted and, if it is photogrammetry, turned and scaled.

Each block of ground has a level of its own for each file and flight line, so that drift and real change do not
pass for a shift.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from typing import NamedTuple, TypedDict

import numpy as np
from scipy import special

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.points.samples import choose_windows
from demassim.points.site import Site
from demassim.points.store import Points
from demassim.surface.shift import MARGIN, Atlas, Declined, Move, Samples, fit_move

_BLOCKS = 48
_BLOCK_CELLS = 48
_POINTS, _LEAST_POINTS = 16_000, 30
_SEARCH_METRES, _SEARCH_CELLS = 20.0, (4, 200)
_CLEAR_SIGMAS = 5.0  # to make a move that nobody asked for
_SIGNIFICANT_SIGMAS = 3.0  # to keep a turn or a scale
_THOROUGH_EFFORT = 3
# The chance and the sigma in metres of a shift that a fit finds: none, the survey's, and one of a fit that went astray.
_SHIFT_CHANCES, _SHIFT_SIGMAS = np.array([0.85, 0.1, 0.05]), np.array([0, 1.5, 6])
_MODEL_SHIFT_CELLS = 0.2  # the sigma of a model's own position
TOO_FEW = "too few points lie on the old model"
_REASONS = {
    Declined.TOO_FEW: TOO_FEW,
    Declined.TOO_FLAT: "the ground is too flat, or too alike in one direction, to show a shift",
    Declined.TOO_FAR: "no shift of under {reach:.0f} m fits",
}


class Similarity(NamedTuple):
    """A survey's `turn` in radians from x towards y, and its `scale`, about `centre` = x + iy.

    They are 0 and 1 unless they are significant.
    """

    centre: complex
    scale: float
    turn: float
    scale_sigma: float
    turn_sigma: float


class AlignmentReport(TypedDict):
    """The turn is the survey's, anticlockwise on the map, and the scale its lengths over the model's."""

    applied: bool
    declined: str | None
    shift_east_m: float | None
    shift_north_m: float | None
    sigma_east_m: float | None
    sigma_north_m: float | None
    turn_deg: float | None
    turn_sigma_deg: float | None
    scale: float | None
    scale_sigma: float | None


@dataclass(frozen=True)
class Alignment:
    """The survey's position minus the model's, in metres of the site's frame, with its covariance.

    With a `similarity`, that is the shift at its centre. A `loose` move is too unsure to make, and so was declined.
    """

    shift: FloatArray | None = None
    covariance: FloatArray | None = None
    declined: str | None = None
    similarity: Similarity | None = None
    loose: Move | None = None

    def moved(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Where the survey's points belong."""
        if self.shift is None:
            return x, y
        if self.similarity is None:
            return x - self.shift[0], y - self.shift[1]
        centre, factor = self.similarity.centre, cmath.rect(1 / self.similarity.scale, -self.similarity.turn)
        offset = centre - factor * centre - complex(*self.shift)
        return factor.real * x - factor.imag * y + offset.real, factor.imag * x + factor.real * y + offset.imag

    def reach(self, x: FloatArray, y: FloatArray) -> float:
        """The furthest that any of these positions is moved, in metres."""
        new_x, new_y = self.moved(x, y)
        return float(np.max(np.hypot(new_x - x, new_y - y), initial=0))

    @property
    def length(self) -> float:
        return 0.0 if self.shift is None else math.hypot(*self.shift)

    def is_clear(self, site: Site) -> bool:
        """Whether the shift is both certain and large enough to matter."""
        if self.shift is None or self.covariance is None:
            return False
        sigmas = math.sqrt(self.shift @ np.linalg.solve(self.covariance, self.shift))
        return sigmas > _CLEAR_SIGMAS and self.length > max(0.3, site.model_cell / 4)

    def misplacement(self, is_made: bool, model_cell: float) -> FloatArray:
        """The mean square of the shift that the survey is left with, as a 2 × 2 matrix in m².

        A survey is taken to be in place, as far as the fit does not make that less likely than it was.
        """
        fitted = None if self.shift is None or self.covariance is None else Move(self.shift, self.covariance)
        if is_made:
            return fitted.covariance if fitted else np.zeros((2, 2))
        move = fitted or self.loose
        if move is None:
            return np.zeros((2, 2))
        in_place = move.covariance + (_MODEL_SHIFT_CELLS * model_cell) ** 2 * np.eye(2)
        each = in_place + np.square(_SHIFT_SIGMAS)[:, None, None] * np.eye(2)
        surprise = (move.amounts @ np.linalg.inv(each) @ move.amounts + np.linalg.slogdet(each)[1]) / 2
        chance, before = special.softmax(np.log(_SHIFT_CHANCES) - surprise)[1], _SHIFT_CHANCES[1]
        gain = _SHIFT_SIGMAS[1] ** 2 * np.linalg.inv(each[1])
        square = np.outer(gain @ move.amounts, gain @ move.amounts) + gain @ in_place
        return square * max(chance - before, 0) / (1 - before)

    def describe(self, site: Site, applied: bool) -> AlignmentReport:
        east = north = sigma_east = sigma_north = turn = turn_sigma = scale = scale_sigma = None
        if self.shift is not None and self.covariance is not None:
            east, north = site.to_ground @ self.shift
            sigma_east, sigma_north = np.sqrt(np.diag(site.to_ground @ self.covariance @ site.to_ground.T))
        if self.similarity is not None:
            # Rows usually run south, which makes the frame a mirror image of the map.
            turn = math.degrees(self.similarity.turn) * np.sign(np.linalg.det(site.to_ground)) + 0.0
            turn_sigma = math.degrees(self.similarity.turn_sigma)
            scale, scale_sigma = self.similarity.scale, self.similarity.scale_sigma
        return {
            "applied": applied and self.shift is not None,
            "declined": self.declined,
            "shift_east_m": east,
            "shift_north_m": north,
            "sigma_east_m": sigma_east,
            "sigma_north_m": sigma_north,
            "turn_deg": turn,
            "turn_sigma_deg": turn_sigma,
            "scale": scale,
            "scale_sigma": scale_sigma,
        }


@dataclass(frozen=True)
class Moves:
    """File k is moved by `alignments[of_file[k]]`, and none further than `reach` metres."""

    alignments: list[Alignment]
    of_file: IntArray
    reach: float

    def __call__(self, points: Points) -> Points:
        x, y = self.alignments[0].moved(points.x, points.y)
        if len(self.alignments) > 1:
            x, y = x.copy(), y.copy()
            for number, alignment in enumerate(self.alignments[1:], 1):
                own = self.of_file[points.file] == number
                x[own], y[own] = alignment.moved(points.x[own], points.y[own])
        return points._replace(x=x, y=y)


UNMOVED = Moves([Alignment()], np.empty(0, np.int64), 0.0)


def search_reach(site: Site) -> int:
    """In cells, the furthest that a fit follows a shift."""
    return int(np.clip(site.cells_in(max(_SEARCH_METRES, _SEARCH_CELLS[0] * site.model_cell)), *_SEARCH_CELLS))


def estimate_alignment(
    points: Points,
    site: Site,
    spacing: float,
    *,
    thorough: bool,
    similarity: bool = False,
    start: FloatArray | None = None,
) -> Alignment:
    """From a sample of the survey on the old model, and a shift to `start` from. `spacing` is that of the sample.

    A `thorough` estimate uses more points, and also tries levels for smaller squares: where the old model's
    error is smooth, fine relief tells the shift better than hills do. With `similarity`, a turn and a scale about
    the points' centre are fitted too.
    """
    if start is not None:
        back = points._replace(x=points.x - start[0], y=points.y - start[1])
        rest = estimate_alignment(back, site, spacing, thorough=thorough, similarity=similarity)
        turned = rest.similarity and rest.similarity._replace(centre=rest.similarity.centre + complex(*start))
        return (
            replace(rest, loose=None)
            if rest.shift is None
            else replace(rest, shift=rest.shift + start, similarity=turned)
        )
    if points.size < _LEAST_POINTS:
        return Alignment(declined=TOO_FEW)
    extent = site.window_around(points.x, points.y)
    quarter = max(math.isqrt(extent.height * extent.width) // 4, 4)
    side = min(max(_BLOCK_CELLS, site.cells_in(8 * spacing)), 256, quarter)
    effort = _THOROUGH_EFFORT if thorough else 1
    windows = choose_windows(points, site, side, _BLOCKS * effort)
    reach = search_reach(site)
    atlas = Atlas([site.heights(window.grown(reach + MARGIN)) for window in windows], reach, site.model_cell)
    centre = complex(points.x.mean(), points.y.mean())
    samples = _samples(points, site, windows, reach + MARGIN, centre, _POINTS * effort**2)
    squares = [cells for cells in (side / 4, side / 12) if thorough and cells * site.cell_size > 2 * spacing]
    levellings = [samples, *(_levelled_by_square(samples, cells) for cells in squares)]

    if similarity and (found := _fit_similarity(atlas, levellings, centre)) is not None:
        return found
    move = _surest_fit(atlas, levellings, [], rough=not thorough)
    if isinstance(move, Declined):
        return Alignment(declined=_REASONS[move].format(reach=reach * site.cell_size))
    if _is_loose(move, atlas):
        return Alignment(declined=_REASONS[Declined.TOO_FLAT], loose=move)
    return Alignment(move.amounts, move.covariance)


def _samples(points: Points, site: Site, windows: list[Window], margin: int, centre: complex, most: int) -> Samples:
    members = []
    for _, row in groupby(windows, lambda window: window.row):
        first, *others = row
        band = np.flatnonzero(site.within(reduce(Window.union, others, first), points.x, points.y))
        x, y = points.x[band], points.y[band]
        members += [band[site.within(window, x, y)] for window in (first, *others)]
    members = [own[:: math.ceil(max(own.size, 1) * len(windows) / most)] for own in members]
    block = np.repeat(np.arange(len(windows)), [own.size for own in members])
    points = points.take(np.concatenate(members))
    corners = np.array([(window.column - margin, window.row - margin) for window in windows])[block].T
    places = np.array([points.x / site.cell[0], points.y / site.cell[1]]) - corners
    places[1] += block * (windows[0].height + 2 * margin)
    positions = np.array([points.x - centre.real, points.y - centre.imag])
    to_cells = np.broadcast_to(np.diag(np.reciprocal(site.cell))[..., None], (2, 2, block.size))
    return Samples(places, positions, to_cells, points.z, _numbered(block, points.file, points.source), block)


def _levelled_by_square(samples: Samples, cells: float) -> Samples:
    columns, rows = (samples.places // cells).astype(np.int64)
    return samples._replace(level=_numbered(samples.level, rows, columns))


def _numbered(*labels: IntArray) -> IntArray:
    """Equal numbers from 0 where all labels are equal."""
    return np.unique(np.ravel_multi_index(labels, [int(each.max()) + 1 for each in labels]), return_inverse=True)[1]


def _surest_fit(
    atlas: Atlas, levellings: list[Samples], modes: list[FloatArray], rough: bool = False
) -> Move | Declined:
    first = fit_move(atlas, levellings[0], np.zeros(2 + len(modes)), modes, rough=rough)
    if isinstance(first, Declined):
        return first
    # Small squares see only small shifts, so they start from there. Their levels take up any warp
    # but a photogrammetric dome, which is steep enough to show within them.
    finer = (fit_move(atlas, samples, first.amounts, modes, warped=bool(modes)) for samples in levellings[1:])
    return min([first, *(move for move in finer if isinstance(move, Move))], key=lambda move: np.trace(move.covariance))


def _is_loose(move: Move, atlas: Atlas) -> bool:
    """Such a shift could do more harm than good."""
    return move.shift_sigma > max(0.5, atlas.cell / 4)


def _fit_similarity(atlas: Atlas, levellings: list[Samples], centre: complex) -> Alignment | None:
    x, y = levellings[0].positions
    radius = math.sqrt(np.mean(x * x + y * y)) + atlas.cell
    move = _surest_fit(atlas, levellings, [np.array([x, y]) / radius, np.array([-y, x]) / radius])
    if isinstance(move, Declined) or _is_loose(move, atlas):
        return None
    amounts, covariance = move
    sigmas = np.sqrt(np.diag(covariance))[2:]
    kept = np.abs(amounts[2:]) > _SIGNIFICANT_SIGMAS * sigmas
    dropped = 2 + np.flatnonzero(~kept)
    # The rest, given that these are zero.
    amounts = amounts - covariance[:, dropped] @ np.linalg.solve(covariance[np.ix_(dropped, dropped)], amounts[dropped])
    scale, turn = cmath.polar(1 / (1 - complex(*amounts[2:] / radius)))
    fitted = Similarity(centre, scale if kept[0] else 1.0, turn if kept[1] else 0.0, *(sigmas / radius).tolist())
    return Alignment(amounts[:2], covariance[:2, :2], similarity=fitted)


def alignment_warnings(alignment: Alignment, site: Site, wanted: bool | None, name: str) -> list[str]:
    if wanted:
        return [f"{name}: it was not aligned, because {alignment.declined}."] if alignment.declined else []
    if wanted is None or not alignment.is_clear(site):
        return []
    found = alignment.describe(site, False)
    return [
        f"{name}: it seems shifted by {found['shift_east_m']:+.2f} m east and {found['shift_north_m']:+.2f} m north "
        "from the old model, which shows as false change on slopes. Leave out --no-align to remove the shift."
    ]
