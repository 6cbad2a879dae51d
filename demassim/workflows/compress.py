"""`demassim compress`: a raster as a .dmz file."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from demassim.codec.container import CodedPart, encode_part, write_container
from demassim.codec.predictors import BEST, PREDICTORS
from demassim.core.checks import check_choice, check_positive
from demassim.core.errors import InputError, OutputError
from demassim.core.progress import Progress
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.raster.dmz import DmzFile
from demassim.io.raster.metadata import RasterMetadata
from demassim.io.raster.rounding import round_samples
from demassim.io.raster.stored_raster import StoredRaster
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, output_name, stem_of
from demassim.workflows.results import Result
from demassim.workflows.running import running


@dataclass(frozen=True)
class CompressResult(Result):
    output: Path
    size_bytes: int
    input_bytes: int
    bits_per_cell: float
    lossless: bool
    verified: bool
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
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
    """Write every bit of `dem` to a .dmz file; or, with `precision`, its heights rounded to that many metres."""
    dem = as_file(dem)
    check_choice("predictor", predictor, PREDICTORS)
    check_positive(precision=precision)
    target = output_name(f"{stem_of(dem)}.dmz" if output is None else output, ".dmz")
    with StoredRaster(Path(dem)) as source:
        check_outputs([target], source.files, overwrite)
        layout, metadata = source.layout, source.metadata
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
    input_bytes = sum(file.stat().st_size for file in stored)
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
