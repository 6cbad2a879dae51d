"""`demassim compress`: a raster as a .dmz file."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from demassim.codec.container import CodedPart, encode_part, write_container
from demassim.codec.predictors import BEST, PREDICTORS
from demassim.core.choices import check_choice, check_positive
from demassim.core.errors import InputError, OutputError
from demassim.core.progress import Progress
from demassim.io.files.addresses import is_remote
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.files.remote import remote_at
from demassim.io.raster.dmz import DmzFile
from demassim.io.raster.metadata import RasterMetadata
from demassim.io.raster.stored_raster import StoredRaster
from demassim.io.raster.voids import round_samples
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, output_name, stem_of
from demassim.workflows.results import Result
from demassim.workflows.running import running


@dataclass(frozen=True)
class CompressResult(Result):
    """What `compress_model` wrote.

    Attributes
    ----------
    output : Path
        The .dmz file.
    size_bytes : int
        Its size.
    input_bytes : int
        The size of the files that it was made from.
    bits_per_cell : float
        Its size in bits, for each cell of each band.
    lossless : bool
        Whether every bit was kept, as it is without `precision`.
    verified : bool
        Whether it was decoded and checked.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> result = demassim.compress_model(scene.old, "rounded.dmz", precision=0.01)
    >>> result.lossless, result.size_bytes < result.input_bytes
    (False, True)
    """

    output: Path
    size_bytes: int
    input_bytes: int
    bits_per_cell: float
    lossless: bool
    verified: bool
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        check = "It was decoded and checked." if self.verified else "It was not checked."
        return [
            f"Wrote {self.output}: {self.size_bytes:,} bytes, {self.size_bytes / self.input_bytes:.0%} of the input, "
            f"{self.bits_per_cell:.2f} bits a cell. {check}"
        ]


@dataclass(frozen=True)
class _Plan:
    predictor: str
    verify: bool
    nodata: list[float | None]
    steps: list[float | None]


@taking_data("dem")
def compress_model(
    dem: Input,
    output: PathName | None = None,
    *,
    predictor: str = BEST,
    precision: float | None = None,
    verify: bool = True,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> CompressResult:
    """Compress a model to a .dmz file, without loss unless `precision` is given.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, or an xarray DataArray in memory.
    output : path, optional
        The .dmz file to write. By default it has the model's name, in the current folder. A model in memory needs it.
    predictor : str, default "lagrange24"
        How each cell is predicted from earlier ones: "jpeg1" to "jpeg7", "lagrange3", "lagrange12" or "lagrange24".
        `compare_predictors` shows what each would give.
    precision : float, optional
        Round the heights to this many metres first. The file is smaller, but the original cannot be restored from it.
        It applies to every band but alpha. Voids stay, and so does a height that would round to the nodata value.
        Integers are rounded as stored, to the most whole units that fit in the step. By default every bit is kept.
    verify : bool, default True
        Decode the result to check it.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    CompressResult
        The file and its size.

    Raises
    ------
    InputError
        If the model cannot be read.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.compress_model(scene.old).output.name
    'old.dmz'
    """
    dem = as_file(dem)
    check_choice("predictor", predictor, PREDICTORS)
    check_positive(precision=precision)
    target = output_name(f"{stem_of(dem)}.dmz" if output is None else output, ".dmz")
    with StoredRaster(Path(dem)) as source:
        check_outputs([target], source.files, overwrite)
        layout, metadata = source.layout, source.metadata
        layout.window.workable(dem)
        steps = _stored_steps(source, precision)
        if precision is not None:
            metadata = _marked_as_rounded(metadata, precision)
            source.warnings.append(
                f"{target}: this loses data. Heights were rounded to {precision:g} m, so each may have moved by "
                f"{precision / 2:g} m, and the original cannot be restored from this file."
            )
        plan = _Plan(predictor, verify, [*(band.nodata for band in metadata.bands), None], [*steps, None])
        with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
            tiles = ((part.layer, source.read(part)) for part in layout.parts(layout.window))
            with staged.path(target).open("wb") as file:
                coded = run.map("compress", _encode, plan, tiles, layout.part_count)
                write_container(file, layout, metadata.as_bytes(), coded)
            if verify:
                _check_written(staged.path(target), metadata)
    size, stored = target.stat().st_size, {file.resolve() for file in source.files if file.is_file()}
    bits = 8 * size / (layout.bands * layout.height * layout.width)
    input_bytes = remote_at(source.path).size if is_remote(dem) else sum(file.stat().st_size for file in stored)
    return CompressResult(target, size, input_bytes, bits, precision is None, verify, tuple(source.warnings))


def _stored_steps(source: StoredRaster, precision: float | None) -> list[float | None]:
    """`precision` in each band's stored numbers."""
    if precision is None:
        return [None] * source.layout.bands
    scales = [abs(band.scale) * source.z_unit().metres for band in source.metadata.bands]
    if not all(0 < scale < math.inf for scale in scales):
        raise InputError(f"{source.path}: its scale is not a usable number. Export it again.")
    alphas = [band.colour == "alpha" for band in source.metadata.bands]
    return [None if alpha else precision / scale for alpha, scale in zip(alphas, scales, strict=True)]


def _marked_as_rounded(metadata: RasterMetadata, precision: float) -> RasterMetadata:
    tags = metadata.tags.get("", {}) | {"DEMASSIM_ROUNDED_TO_M": f"{precision:g}"}
    return metadata.model_copy(update={"tags": metadata.tags | {"": tags}})


def _encode(plan: _Plan, tile: tuple[int, NDArray[Any]]) -> CodedPart:
    layer, samples = tile
    nodata, step = plan.nodata[layer], plan.steps[layer]
    if step is not None:
        samples = round_samples(samples, step, nodata)
    return encode_part(samples, verify=plan.verify, predictor=plan.predictor, nodata=nodata, known_step=step)


def _check_written(path: Path, metadata: RasterMetadata) -> None:
    """Each tile was decoded as it was made. This shows that those same bytes reached the file."""
    try:
        written = DmzFile(path)
        written.check_tiles()
        sound = written.metadata.as_bytes() == metadata.as_bytes()
    except InputError:
        sound = False
    if not sound:
        raise OutputError(f"{path}: what was read back differs from what was written. Check the disk.")
