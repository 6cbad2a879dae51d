"""Roads as an engineer might lay them over real terrain, with their true heights."""

import numpy as np
from scipy import ndimage

_STEP, _LINK_STEPS = 5.0, 50
_GRADING, _LOOK_AHEAD = 25.0, 30.0
_STEEPEST, _SHARPEST_TURN, _DEEPEST = 0.08, 0.15, 3.0


def sampled(heights, cell, points):
    """At (metres along the rows, metres down the columns)."""
    return ndimage.map_coordinates(
        heights, [points[..., 1] / cell - 0.5, points[..., 0] / cell - 0.5], order=1, mode="nearest"
    )


def peg_roads(heights, cell, count, seed=0):
    """Links of 250 m as arrays of (x, y, z), each at one even grade of up to 8%.

    As a surveyor pegs out a grade line, each step turns to where the ground is at the design height. A road ends with
    the last link that needs no more than 3 m of cut or fill.
    """
    random, size, tries = np.random.default_rng(seed), np.array(heights.shape[::-1]) * cell, 40 * count
    landform, turns = ndimage.gaussian_filter(heights, 3 / cell), np.linspace(-2, 2, 9) * _SHARPEST_TURN
    places, headings = random.uniform(0.1, 0.9, (tries, 2)) * size, random.uniform(0, 2 * np.pi, tries)
    grades = random.uniform(-_STEEPEST, _STEEPEST, (4, tries)).repeat(_LINK_STEPS, axis=0)
    points = [np.c_[places, sampled(heights, cell, places)]]
    for grade in grades:
        trials = headings[:, None] + turns
        ahead = points[-1][:, None, :2] + 3 * _STEP * np.stack([np.cos(trials), np.sin(trials)], axis=-1)
        misses = np.abs(sampled(landform, cell, ahead) - (points[-1][:, 2] + 3 * _STEP * grade)[:, None])
        headings = headings + turns[np.argmin(misses + np.abs(turns), axis=1)]
        points.append(points[-1] + _STEP * np.c_[np.cos(headings), np.sin(headings), grade])
    roads = np.stack(points, axis=1)
    sound = (np.abs(roads[..., :2] / size - 0.5) < 0.45).all(axis=-1)
    sound &= np.abs(sampled(heights, cell, roads) - roads[..., 2]) <= _DEEPEST
    lengths = np.cumprod(sound, axis=1).sum(axis=1)
    longest_first = np.argsort(-lengths, kind="stable")
    return [link for which in longest_first for link in _links(roads[which, : lengths[which]])][:count]


def _links(road):
    return [road[first : first + _LINK_STEPS + 1] for first in range(0, len(road) - _LINK_STEPS, _LINK_STEPS)]


def lay_lanes(heights, cell, count, seed=0):
    """Lanes that rise and fall with the land, and hold their course where they can keep to a grade of 8%.

    The profile is the ground's, smoothed over 25 m.
    """
    random, size = np.random.default_rng(seed), np.array(heights.shape[::-1]) * cell
    landform, turns = ndimage.gaussian_filter(heights, 5 / cell), np.linspace(-np.pi / 2, np.pi / 2, 37)
    links = []
    while len(links) < count:
        points, heading = [random.uniform(0.1, 0.9, 2) * size], random.uniform(0, 2 * np.pi)
        while len(points) <= 4 * _LINK_STEPS and (np.abs(points[-1] / size - 0.5) < 0.43).all():
            ahead = points[-1] + _LOOK_AHEAD * np.c_[np.cos(heading + turns), np.sin(heading + turns)]
            grades = np.abs(sampled(landform, cell, ahead) - sampled(landform, cell, points[-1][None])) / _LOOK_AHEAD
            best = turns[np.argmin(np.maximum(grades - _STEEPEST, 0) + 0.02 * np.abs(turns))]
            heading += np.clip(best, -_SHARPEST_TURN, _SHARPEST_TURN) + random.normal(0, 0.02)
            points.append(points[-1] + _STEP * np.array([np.cos(heading), np.sin(heading)]))
        profile = ndimage.gaussian_filter1d(sampled(heights, cell, np.array(points)), _GRADING / _STEP, mode="nearest")
        links += _links(np.c_[points, profile])
    return links[:count]


def lay_trails(heights, cell, count, seed=0):
    """The lanes' courses, on the bare ground with all its bumps."""
    return [np.c_[link[:, :2], sampled(heights, cell, link)] for link in lay_lanes(heights, cell, count, seed)]


def cut_in(heights, cell, links, width):
    """The terrain with a level carriageway along each link, and banks of 2 in 3 beside it."""
    deck = np.full(heights.shape, np.nan)
    for link in links:
        x, y, z = (
            np.interp(np.linspace(0, len(link) - 1, 20 * len(link)), np.arange(len(link)), axis) for axis in link.T
        )
        deck[(y / cell).astype(int), (x / cell).astype(int)] = z
    distances, nearest = ndimage.distance_transform_edt(np.isnan(deck), cell, return_indices=True)
    slack = np.maximum(distances - width / 2, 0) * 2 / 3
    return np.where(distances < 20, heights.clip(deck[*nearest] - slack, deck[*nearest] + slack), heights)


def apart(links, metres=45):
    """The links that keep away from those of other roads, since the simulation has no junctions."""
    kept = []
    for link in links:
        others = [other for other in kept if not np.array_equal(other[-1], link[0])]
        if all(np.linalg.norm(link[::2, None, :2] - other[None, ::2, :2], axis=-1).min() > metres for other in others):
            kept.append(link)
    return kept
