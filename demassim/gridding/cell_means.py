"""A grid that is coarser than the model may hold the means of its cells, which say nothing of the detail in them.

Where its values follow the model's own means, the model's clear detail is put back, or ditches would be filled.
"""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import nmad
from demassim.gridding.water import by_block
from demassim.points.site import SPLINE_REACH, Site
from demassim.points.store import Points
from demassim.surface.smoothing import smooth

_CLEAR_SIGMAS = 3.0  # fainter detail may be the model's noise


@dataclass(frozen=True)
class CellMeans:
    """Some `files` hold means over squares of `side` metres. Detail of over `clear` metres stands out of the model."""

    site: Site
    files: BoolArray
    side: float
    clear: float

    @classmethod
    def found_in(cls, site: Site, sample: Points, files: BoolArray, side: float) -> "CellMeans | None":
        """None if the files hold the heights at their cells' centres, as far as the model can tell."""
        sample = sample.take(files[sample.file])
        old, detail = _model_and_detail(site, sample, side)
        known = np.isfinite(detail)
        if not known.any():
            return None
        found = cls(site, files, side, _CLEAR_SIGMAS * nmad(detail[known]) + 1e-3)
        clear, differences = found._clear(detail[known]), (sample.z - old)[known]
        lacking = np.clip(np.median(differences) - differences, -2 * np.abs(clear), 2 * np.abs(clear))
        return found if lacking @ clear > clear @ clear / 2 else None

    def at_centres(self, points: Points) -> Points:
        own, z = self.files[points.file], points.z.copy()
        z[own] += self._clear(np.nan_to_num(_model_and_detail(self.site, points.take(own), self.side)[1]))
        return points._replace(z=z)

    def _clear(self, detail: FloatArray) -> FloatArray:
        return detail**5 / (detail**4 + self.clear**4)


def _model_and_detail(site: Site, points: Points, side: float) -> tuple[FloatArray, FloatArray]:
    """The model at the points, and its height there above its own mean."""
    reach, (old, means) = site.cells_in(side / 2), np.empty((2, points.size))
    taps = np.clip((side / site.cell_size + 1) / 2 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    for own, window, _ in by_block(site, points.x, points.y, reach + SPLINE_REACH):
        x, y = points.x[own], points.y[own]
        old[own], means[own] = site.heights_at(x, y), site.sample(smooth(site.heights(window), taps), window, x, y)
    return old, old - means
