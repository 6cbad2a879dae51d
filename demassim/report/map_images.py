"""Arrays as pictures: shaded relief, and maps in classes of colour."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.round_numbers import ladder, round_down
from demassim.report.map_frame import MapFrame

BLANK, OUTLINE, LEFT_OUT = "#c9ccd1", "#14181d", "#5a9a3c"
# Both ramps keep their order for colour-blind readers.
_DIVERGING = ("#8c1c13", "#cc4b37", "#ee9068", "#fad3bb", "#fcfcfa", "#cde2f0", "#84b8dc", "#3f83bf", "#17498a")
_SEQUENTIAL = ("#fdfbd4", "#e3f3b4", "#b5e1b1", "#7ccab8", "#47aec1", "#2f86b8", "#3059a4", "#2b2f7c")
_SUN = np.array([-0.5, 0.5, 0.5**0.5])  # east, north, up: from the north-west, 45° high
_LEGIBLE_SLOPE, _MOST_EXAGGERATION = 0.6, 10
_OUTLINED_SIDE, _OUTLINE_WIDTH = 900, 2
_LEAST_CHANGE, _LEAST_SIGMA = 0.02, 0.001


@dataclass(frozen=True)
class Classes:
    """One more colour than there are edges: the outer classes are open."""

    edges: Sequence[float]
    colours: Sequence[str]


def change_classes(change: FloatArray) -> Classes:
    """Classes that widen away from zero, so that decimetres show beside metres."""
    sizes = np.abs(change[np.isfinite(change)])
    top = max(float(np.percentile(sizes, 99.5)) if sizes.size else 0, 5 * _LEAST_CHANGE)
    edges = ladder(top / 100, top)[-(len(_DIVERGING) // 2) :]
    return Classes([-edge for edge in reversed(edges)] + edges, _DIVERGING)


def sigma_classes(sigma: FloatArray) -> Classes:
    known = sigma[np.isfinite(sigma)]
    low, high = np.maximum(np.percentile(known, [1, 99.5]) if known.size else [0, 0], _LEAST_SIGMA).tolist()
    for rungs in ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        edges = ladder(low, max(high, 2 * low), rungs)
        if len(edges) < len(_SEQUENTIAL):
            break
    edges = edges[: len(_SEQUENTIAL) - 1]
    picks = np.linspace(0, len(_SEQUENTIAL) - 1, len(edges) + 1).round().astype(int)
    return Classes(edges, [_SEQUENTIAL[pick] for pick in picks])


def relief_exaggeration(heights: FloatArray, frame: MapFrame) -> float:
    """The factor on heights that makes gentle ground legible."""
    slopes = np.hypot(*_slopes(heights, frame)).ravel()[::7]
    slopes = slopes[slopes > 0]
    steep = float(np.percentile(slopes, 90)) if slopes.size else _LEGIBLE_SLOPE
    return round_down(min(max(_LEGIBLE_SLOPE / steep, 1), _MOST_EXAGGERATION))


def hillshade(heights: FloatArray, frame: MapFrame, exaggeration: float) -> Image.Image:
    """Voids are white."""
    right, down = (np.nan_to_num(slope) * exaggeration for slope in _slopes(heights, frame))
    towards_sun = right * float(frame.right @ _SUN[:2]) + down * float(frame.down @ _SUN[:2])
    light = (float(_SUN[2]) - towards_sun) / np.sqrt(1 + right**2 + down**2)
    grey = np.where(np.isnan(frame.upright(heights)), 255, 25 + 220 * np.clip(light, 0, 1))
    return Image.fromarray(grey.astype(np.uint8))


def classed_map(
    values: FloatArray,
    frame: MapFrame,
    classes: Classes,
    areas: FloatArray | None = None,
    left_out: BoolArray | None = None,
) -> Image.Image:
    """NaN is `BLANK`. Patches where `areas` holds one value other than zero are outlined."""
    blank, outline = len(classes.colours), len(classes.colours) + 1
    values = frame.upright(values)
    # With so few edges, comparing with each is several times quicker than a search.
    index = (values >= np.reshape(classes.edges, (-1, 1, 1))).sum(axis=0, dtype=np.uint8)
    index[np.isnan(values)] = blank
    if left_out is not None:
        index[frame.upright(left_out) > 0] = outline + 1
    # Enlarged, cells stay crisp in a browser, and an outline is thinner than what it surrounds.
    zoom = max(round(_OUTLINED_SIDE / max(index.shape)), 1)
    index = index.repeat(zoom, 0).repeat(zoom, 1)
    if areas is not None and (patch := np.nan_to_num(frame.upright(areas)).astype(np.int8)).any():
        index[_beside_patches(patch.repeat(zoom, 0).repeat(zoom, 1))] = outline
    image = Image.fromarray(np.ascontiguousarray(index))
    image.putpalette(bytes.fromhex("".join(colour[1:] for colour in (*classes.colours, BLANK, OUTLINE, LEFT_OUT))))
    return image


def data_url(image: Image.Image) -> str:
    """PNG for classes of colour, which must stay exact; JPEG for shades."""
    encoded = io.BytesIO()
    kind = "png" if image.mode == "P" else "jpeg"
    image.save(encoded, kind, quality=88, compress_level=3)
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"


def _beside_patches(patch: IntArray) -> BoolArray:
    """Pixels near a patch that they are no part of. An outline drawn there leaves the smallest patch visible."""
    rows, columns = patch.shape
    padded, beside = np.pad(patch, _OUTLINE_WIDTH), np.zeros(patch.shape, bool)
    for row, column in np.ndindex(2 * _OUTLINE_WIDTH + 1, 2 * _OUTLINE_WIDTH + 1):
        if math.hypot(row - _OUTLINE_WIDTH, column - _OUTLINE_WIDTH) <= _OUTLINE_WIDTH:
            neighbour = padded[row : row + rows, column : column + columns]
            beside |= (neighbour != 0) & (neighbour != patch)
    return beside


def _slopes(heights: FloatArray, frame: MapFrame) -> tuple[FloatArray, FloatArray]:
    """Rise per metre towards the right and the bottom of the page."""
    padded = np.pad(frame.upright(heights), 1, "reflect", reflect_type="odd")
    right = (padded[1:-1, 2:] - padded[1:-1, :-2]) / (2 * frame.pixel[0])
    return right, (padded[2:, 1:-1] - padded[:-2, 1:-1]) / (2 * frame.pixel[1])
