"""Points far from all others, which must not size a grid."""

import numpy as np

from demassim.core.graphs import connected_groups
from demassim.update.intake.spill import Bucket, Spill
from demassim.update.site import Site

_NEAR_METRES = 200.0
_LEAST_POINTS = 100
_LEAST_SHARE = 0.01


def stray_buckets(spill: Spill, site: Site) -> list[Bucket]:
    """The buckets of every small cluster of points that lies apart from the model and from the rest."""
    buckets, counts = np.array(list(spill.counts)), np.array(list(spill.counts.values()))
    merge = max(site.cells_in(_NEAR_METRES) // spill.bucket_cells, 1)
    squares, square_of = np.unique(buckets // merge, axis=0, return_inverse=True)
    numbers = {(row, column): number for number, (row, column) in enumerate(squares.tolist())}
    links = [
        (number, numbers[row + down, column + along])
        for (row, column), number in numbers.items()
        for down, along in ((0, 1), (1, -1), (1, 0), (1, 1))
        if (row + down, column + along) in numbers
    ]
    cluster = connected_groups(len(squares), links)[square_of]
    on_model = [not spill.window(bucket).intersection(site.grid.window).is_empty for bucket in spill.counts]
    sizes = np.bincount(cluster, counts)
    kept = (np.bincount(cluster, on_model) > 0) | (sizes >= max(_LEAST_POINTS, _LEAST_SHARE * spill.total))
    return [bucket for bucket, own in zip(spill.counts, cluster, strict=True) if not kept[own]]
