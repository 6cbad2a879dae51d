"""`demassim compress --compare`: Kidner's table of predictors, for any model."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from rasterio.io import MemoryFile

from demassim.codec.comparison import Tally, tally
from demassim.codec.container import Layout, Part
from demassim.codec.predictors import PREDICTORS
from demassim.core.progress import Progress
from demassim.io.files.gdal import open_dataset, reading
from demassim.io.raster.rasters import all_voids
from demassim.io.raster.stored_raster import StoredRaster, tiff_profile
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.running import running

_WITHIN_STEPS = (0, 1, 2, 5)


@dataclass(frozen=True)
class PredictorRow:
    """Corrections are counted in the steps that the heights lie on. `within` gives shares, by a number of steps."""

    predictor: str
    entropy_bits: float
    bits_per_height: float
    corrections: int
    lowest: int
    highest: int
    within: dict[int, float]


@dataclass(frozen=True)
class PredictorTable:
    """What `compare_predictors` found.

    Attributes
    ----------
    heights : int
        How many heights were coded.
    predictors : tuple of PredictorRow
        A row for each predictor. It has the `predictor`, the `bits_per_height` that it needs, and figures on its
        corrections, which are the heights minus their predictions: their `entropy_bits`, how many distinct
        `corrections` there are, the `lowest` and `highest`, and the shares `within` 0, 1, 2 and 5. Corrections are
        counted in the steps that the heights lie on, such as centimetres.
    others : dict
        The bits for each height as GZIP and as GeoTIFF, by name.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> list(demassim.compare_predictors(scene.old).others)
    ['GZIP', 'GeoTIFF DEFLATE', 'GeoTIFF ZSTD']
    """

    heights: int
    predictors: tuple[PredictorRow, ...]
    others: dict[str, float]
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        """The lines of the table that the command prints, as a list."""
        heading = "".join(f"{f'±{steps}':>7}" for steps in _WITHIN_STEPS)
        lines = [f"{'Predictor':<16}{'Entropy':>8}{'Real bits':>11}{'Corrections':>13}{'Range':>22}{heading}"]
        for row in self.predictors:
            span, shares = f"{row.lowest} to {row.highest}", "".join(f"{s:>7.1%}" for s in row.within.values())
            lines.append(
                f"{row.predictor:<16}{row.entropy_bits:>8.3f}{row.bits_per_height:>11.3f}{row.corrections:>13,}"
                f"{span:>22}{shares}"
            )
        lines += [f"{name:<24}{bits:>11.3f}" for name, bits in self.others.items()]
        return [*lines, f"Bits are for each of {self.heights:,} heights; corrections are in steps of the data."]


@taking_data("dem")
def compare_predictors(dem: Input, *, workers: int | None = None, progress: Progress | None = None) -> PredictorTable:
    """Find how small a model's first band becomes with each predictor, and as GZIP and GeoTIFF. Nothing is written.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, or an xarray DataArray in memory.
    workers : int, optional
        How many cores to use. By default all of them.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    PredictorTable
        The bits that each way of compressing needs for a height.

    Raises
    ------
    InputError
        If the model cannot be read, or holds only voids.
    SettingsError
        If an option has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> table = demassim.compare_predictors(scene.old)
    >>> min(row.bits_per_height for row in table.predictors) < table.others["GZIP"]
    True
    """
    dem = as_file(dem)
    tallies: dict[str, Tally] = {}
    sizes: dict[str, int] = {}
    with StoredRaster(Path(dem)) as source, running(workers, None, progress) as run:
        layout, nodata = replace(source.layout, bands=1, has_mask=False), source.metadata.bands[0].nodata
        tiles = (source.read(Part(0, tile)) for tile in layout.tiles(layout.window))
        for own, others in run.map("compare", _measure, nodata, tiles, layout.part_count):
            tallies = {name: tallies[name] + each if tallies else each for name, each in own.items()}
            sizes = {name: sizes.get(name, 0) + size for name, size in others.items()}
    heights = int(tallies[PREDICTORS[0]].counts.sum())
    if heights == 0:
        raise all_voids(dem)
    rows = tuple(_row(name, each, heights) for name, each in tallies.items())
    bits = {name: 8 * size / heights for name, size in sizes.items()}
    return PredictorTable(heights, rows, bits, tuple(source.warnings))


def _row(name: str, found: Tally, heights: int) -> PredictorRow:
    within = {steps: found.share_within(steps) for steps in _WITHIN_STEPS}
    lowest, highest = found.corrections[[0, -1]].tolist()
    return PredictorRow(name, found.entropy(), 8 * found.size / heights, found.counts.size, lowest, highest, within)


def _measure(nodata: float | None, samples: NDArray[Any]) -> tuple[dict[str, Tally], dict[str, int]]:
    others = {"GZIP": len(zlib.compress(samples.tobytes()))}
    others |= {f"GeoTIFF {name}": _geotiff_bytes(samples, name) for name in ("DEFLATE", "ZSTD")}
    return {name: tally(samples, name, nodata) for name in PREDICTORS}, others


def _geotiff_bytes(samples: NDArray[Any], compression: str) -> int:
    """With the better of its predictor and none."""
    profile = tiff_profile(Layout(samples.shape[0], samples.shape[1], 1, samples.dtype), compression)
    sizes = []
    for predictor in (1, profile["predictor"]):
        with reading(), MemoryFile() as file:
            with open_dataset(file.name, "w", **profile | {"predictor": predictor}) as dataset:
                dataset.write(samples, 1)
            sizes.append(len(file))
    return min(sizes)
