"""Noticing a large class of points that lies on the ground, but was not used."""

from collections import Counter

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.io.clouds.classes import (
    ABOVE_GROUND,
    BED,
    BRIDGE_DECK,
    IN_WATER,
    NOISE_CLASSES,
    PASSING,
    UNCLASSIFIED,
)
from demassim.points.samples import spread_places
from demassim.points.site import Site
from demassim.points.store import Bucket, Points, Spill, unpack

# Producers leave spare ground points unclassified, and those that fill a hole are taken in anyway.
NEVER_SUGGESTED = (*UNCLASSIFIED, *NOISE_CLASSES, *PASSING, BRIDGE_DECK, *(code for code in IN_WATER if code != BED))
SAMPLED_POINTS = 100_000  # of all that are read; those of unused classes are kept
_LARGE_SHARE = 0.02  # of the points that were used: about that of the roads in open country
_ENOUGH = 30  # sampled points, to judge a class by
_GROUND_POINTS = 30_000  # of a bucket, which keeps the search cheap
_ON_GROUND = 0.15  # m: about three sigmas of airborne lidar
_MOST = 0.8  # of a class
_ONE_SIDED = 0.7  # of a class above the ground points: noise puts half there, and mown grass over 0.85
_HEADROOM = 2.0  # m: a roof or a deck is higher than this, and most embankments are not
_NEIGHBOURS = 8


def classes_on_the_ground(others: Spill, counts: Counter[int], ground: Spill, site: Site) -> list[int]:
    """`others` samples the unused points, and `counts` gives their full number by class."""
    large = [code for code, count in counts.items() if count >= _LARGE_SHARE * ground.total]
    if not large or not others.counts:
        return []
    classes = {bucket: others.read([bucket])["classification"].copy() for bucket in others.counts}
    measured = [_measure(others, ground, bucket, site) for bucket in _telling_buckets(classes, large)]
    codes, *measures = np.concatenate(measured, axis=1)
    return [code for code in sorted(large) if _lies_on_ground(code, *(each[codes == code] for each in measures))]


def _telling_buckets(classes: dict[Bucket, IntArray], large: list[int]) -> list[Bucket]:
    """A few from all over the survey, and the fullest of any class that those miss."""
    buckets = list(classes)
    chosen = {buckets[place] for place in spread_places(len(buckets), 3)}
    for code in large:
        held = {bucket: np.count_nonzero(own == code) for bucket, own in classes.items()}
        if sum(held[bucket] for bucket in chosen) < _ENOUGH:
            chosen.add(max(held, key=held.__getitem__))
    return sorted(chosen)


def _measure(others: Spill, ground: Spill, bucket: Bucket, site: Site) -> FloatArray:
    """Rows of class; height above the ground points, NaN in their gaps; height above the old model; and roughness."""
    records = others.read([bucket])
    records = records[:: records.size // _GROUND_POINTS * 4 + 1]
    points, codes = unpack(records, others, bucket, site), records["classification"]
    above, roughness = np.full((2, points.size), np.nan)
    raised = points.z - site.heights_at(points.x, points.y)
    if ground.counts.get(bucket, 0) > _NEIGHBOURS:
        below = unpack(ground.read([bucket])[:: ground.counts[bucket] // _GROUND_POINTS + 1], ground, bucket, site)
        above, amid = _above_planes(points, below, 0)
        above[~amid] = np.nan
        offsets = below.z[::_NEIGHBOURS] - site.heights_at(below.x[::_NEIGHBOURS], below.y[::_NEIGHBOURS])
        raised -= np.nanmedian(offsets) if np.isfinite(offsets).any() else 0
    for code in np.setdiff1d(codes, ABOVE_GROUND):
        own = points.take(codes == code)
        if own.size > _NEIGHBOURS:
            roughness[codes == code] = np.abs(_above_planes(own, own, 1)[0])
    return np.array([codes, above, raised, roughness])


def _above_planes(points: Points, surface: Points, skipped: int) -> tuple[FloatArray, BoolArray]:
    """Each point's height above the plane of its neighbours in `surface`, and whether it lies amid them."""
    from scipy.spatial import KDTree  # a survey of nothing but ground needs none of it

    tree = KDTree(np.c_[surface.x, surface.y], balanced_tree=False)
    near = tree.query(np.c_[points.x, points.y], _NEIGHBOURS + skipped)[1][:, skipped:]
    offsets = np.stack([surface.x[near] - points.x[:, None], surface.y[near] - points.y[:, None]], axis=1)
    middle, heights = offsets.mean(axis=2, keepdims=True), surface.z[near] - points.z[:, None]
    spread = offsets - middle
    moments = spread @ spread.transpose(0, 2, 1) + 1e-9 * np.eye(2)
    slopes = np.linalg.solve(moments, spread @ heights[..., None])
    amid = np.square(middle).sum(axis=(1, 2)) < np.square(spread).sum(axis=1).mean(axis=1)
    return (slopes * middle).sum(axis=(1, 2)) - heights.mean(axis=1), amid


def _lies_on_ground(code: int, above: FloatArray, raised: FloatArray, roughness: FloatArray) -> bool:
    if above.size < _ENOUGH:
        return False
    close = np.abs(above) < _ON_GROUND
    # Short grass is close to the ground too, but above it.
    if close.mean() >= _MOST and np.mean(above[close] > 0) < _ONE_SIDED:
        return True
    if code in ABOVE_GROUND or np.isfinite(above).mean() >= _MOST:
        return False
    # It fills gaps in the ground points, as a road does.
    return bool(np.mean(raised < _HEADROOM) >= _MOST and np.mean(roughness < _ON_GROUND) >= _MOST)
