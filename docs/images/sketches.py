"""Small maps and plots for the manual, drawn with Pillow."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from PIL import Image, ImageDraw, ImageFont

from demassim.core.arrays import FloatArray

RED, BLUE, GREY, INK = "#c2462e", "#2166ac", "#b0b0b0", "#202020"
WIDTH, MARGIN, LINE = 440, 12, 26
FONT = ImageFont.load_default(15)
_DIVERGING = np.array([(150, 30, 30), (235, 150, 115), (250, 250, 250), (125, 180, 215), (25, 80, 150)])
_RISING = np.array([(255, 252, 225), (250, 190, 90), (190, 70, 90), (60, 20, 90)])


def heights(path: str, band: int = 1) -> FloatArray:
    with rasterio.open(path) as raster:
        return np.asarray(raster.read(band, masked=True).astype(float).filled(np.nan))


def features(path: str) -> list[tuple[str, FloatArray]]:
    """The first field and the vertices of each feature."""
    _, _, shapes, fields = pyogrio.raw.read(path)
    vertices = [shapely.get_coordinates(shape, include_z=True) for shape in shapely.from_wkb(shapes)]
    return list(zip(map(str, fields[0]), vertices, strict=True))


class Map:
    """A shaded model under a title, perhaps coloured by `values` from `scale[0]` to `scale[1]` metres."""

    def __init__(
        self, title: str, model: str, values: FloatArray | None = None, scale: tuple[float, float] = (0, 1)
    ) -> None:
        with rasterio.open(model) as raster:
            self._bounds, cell = raster.bounds, raster.res[0]
        south, east = np.gradient(heights(model), cell)
        light = np.clip(0.8 + 0.6 * np.tanh(2 * (south + east)), 0.25, 1)[..., None]
        colours = 245 * light.repeat(3, 2) if values is None else _colours(values, scale) * (0.6 + 0.4 * light)
        self._zoom = WIDTH / (self._bounds.right - self._bounds.left)
        rows = round(WIDTH * light.shape[0] / light.shape[1])
        self.image = Image.new("RGB", (WIDTH, rows + 2 * LINE), "white")
        self.image.paste(
            Image.fromarray(np.nan_to_num(colours, nan=255).astype(np.uint8)).resize((WIDTH, rows)), (0, LINE)
        )
        self._draw = ImageDraw.Draw(self.image)
        self._draw.text((0, 2), title, INK, FONT)
        if values is not None:
            self.key(scale)

    def key(self, scale: tuple[float, float]) -> None:
        top, sign = self.image.height - LINE + 8, "+" * (scale[0] < 0)
        ramp = _colours(np.tile(np.linspace(*scale, 200), (12, 1)), scale)
        self.image.paste(Image.fromarray(ramp.astype(np.uint8)), (120, top))
        self._draw.text((114, top + 6), f"{scale[0]:g} m", INK, FONT, "rm")
        self._draw.text((326, top + 6), f"{scale[1]:{sign}g} m", INK, FONT, "lm")

    def outline(self, vertices: FloatArray, label: str = "", colour: str = INK) -> None:
        pixels = [self._pixel(x, y) for x, y in vertices[:, :2]]
        self._draw.line(pixels, colour, 2 if colour != INK else 1)
        across, down = np.transpose(pixels)
        self._draw.text(((across.min() + across.max()) / 2, down.min() + 3), label, INK, FONT, "ma")

    def dots(self, x: FloatArray, y: FloatArray) -> None:
        for place in zip(x, y, strict=True):
            self._draw.circle(self._pixel(*place), 1, INK)

    def discs(self, x: FloatArray, y: FloatArray, values: FloatArray, scale: tuple[float, float]) -> None:
        for east, north, colour in zip(x, y, _colours(values, scale).astype(int).tolist(), strict=True):
            self._draw.circle(self._pixel(east, north), 7, tuple(colour), INK)
        self.key(scale)

    def _pixel(self, x: float, y: float) -> tuple[float, float]:
        return (x - self._bounds.left) * self._zoom, LINE + (self._bounds.top - y) * self._zoom


def plot(title: str, curves: Mapping[str, tuple[FloatArray, FloatArray, str]], height: int) -> Image.Image:
    """Height against distance, in metres, for each named curve. It is drawn large and shrunk, to smooth its lines."""
    low, high = np.floor(min(z.min() for _, z, _ in curves.values())), max(z.max() for _, z, _ in curves.values())
    high, length = np.ceil(high), max(along.max() for along, _, _ in curves.values())
    left, width, depth = 52, WIDTH - 53, height - 3 * LINE + 6
    large = Image.new("RGB", (3 * width, 3 * depth), "#f7f7f7")
    for along, z, colour in curves.values():
        pixels = np.column_stack([along / length * large.width, (high - z) / (high - low) * large.height])
        ImageDraw.Draw(large).line(pixels.ravel().tolist(), colour, 10 if colour == GREY else 5, "curve")
    image = Image.new("RGB", (WIDTH, height), "white")
    image.paste(large.reduce(3), (left, LINE))
    draw = ImageDraw.Draw(image)
    draw.text((0, 2), title, INK, FONT)
    draw.text((left - 4, LINE), f"{high:g} m", INK, FONT, "ra")
    draw.text((left - 4, LINE + depth), f"{low:g} m", INK, FONT, "rd")
    draw.text((left, LINE + depth + 2), "0", INK, FONT)
    draw.text((WIDTH, LINE + depth + 2), f"{length:,.0f} m", INK, FONT, "ra")
    for name, (_, _, colour) in curves.items():
        draw.line([(left, height - 12), (left + 16, height - 12)], colour, 3)
        draw.text((left + 20, height - 12), name, INK, FONT, "lm")
        left += 34 + round(FONT.getlength(name))
    return image


def save(panels: Sequence[Image.Image], path: Path) -> None:
    size = len(panels) * (WIDTH + MARGIN) + MARGIN, max(panel.height for panel in panels) + MARGIN
    picture = Image.new("RGB", size, "white")
    for number, panel in enumerate(panels):
        picture.paste(panel, (MARGIN + number * (WIDTH + MARGIN), MARGIN // 2))
    picture.quantize(96, Image.Quantize.MAXCOVERAGE, kmeans=20).save(path, optimize=True)


def _colours(values: FloatArray, scale: tuple[float, float]) -> FloatArray:
    ramp = _DIVERGING if scale[0] < 0 else _RISING
    stops = np.linspace(*scale, len(ramp))
    return np.stack([np.interp(np.nan_to_num(values), stops, channel) for channel in ramp.T], axis=-1)
