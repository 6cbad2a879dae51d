"""`demassim mesh`: a model as a TIN within a height tolerance, for CAD and machine control."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.choices import check_positive
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Window
from demassim.core.notices import Notice
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.io.cad.writing import MOST_IN_DXF, drawing_unit, write_dxf_faces, write_landxml
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.raster.rasters import Raster, all_voids, open_raster
from demassim.surface.meshing import mesh_tile
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, output_name
from demassim.workflows.results import Result
from demassim.workflows.running import running

_TILE_SIZE = 512
_MOST_FACES = 5_000_000
_MANY_FACES = 250_000
_ROUNDING = 1e-5  # m of the tolerance, kept for the file's last decimal

_Piece = tuple[IntArray, FloatArray, IntArray, int, int]
"""A tile's vertices as cell numbers, their heights, its faces, its cells with a height, and those in no face."""


@dataclass(frozen=True)
class MeshResult(Result):
    """What `mesh_model` wrote.

    Attributes
    ----------
    output : Path
        The LandXML or DXF file.
    points : int
        How many vertices the TIN has.
    faces : int
        How many triangles it has.
    cells : int
        How many of the model's cells it stands for.
    tolerance_m : float
        The most by which it misses the height at any of their centres, in metres.
    unit : str
        The unit of x, y and z in the file: "metre", "foot" or "US survey foot".
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.mesh_model(scene.old, "site.dxf", tolerance=0.5).cells
    60000
    """

    output: Path
    points: int
    faces: int
    cells: int
    tolerance_m: float
    unit: str
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [
            f"Wrote {self.output}: {self.faces:,} faces on {self.points:,} points, within {self.tolerance_m:g} m of "
            f"{self.cells:,} cells. Its unit is the {self.unit}."
        ]


@taking_data("dem")
def mesh_model(
    dem: Input,
    output: PathName,
    *,
    tolerance: float,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> MeshResult:
    """Write a model as a TIN of few triangles, which is within a height tolerance at every cell's centre.

    No face spans a void, or reaches beyond the outermost centres. Heights are written in the unit of x and y.

    Parameters
    ----------
    dem : path or data
        The elevation model, with x and y in metres or feet: a raster file, a folder of tiles, or an xarray DataArray.
    output : path
        The file to write: .xml for LandXML 1.2, or .dxf for 3D faces.
    tolerance : float
        How far the TIN may lie above or below the model, in metres.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace an output that exists already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    MeshResult
        The file, and the size of its TIN.

    Raises
    ------
    InputError
        If the model cannot be read, is in degrees, or has no three neighbouring heights.
    OutputError
        If the output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If the tolerance is not positive, or needs over 5,000,000 faces, or over 500,000 in a DXF file.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.mesh_model(scene.old, "site.xml", tolerance=0.25).unit
    'metre'
    """
    check_positive(tolerance=tolerance)
    target = output_name(output, ".xml", ".dxf")
    is_dxf = target.name.lower().endswith(".dxf")
    with open_raster(as_file(dem)) as model:
        model.grid.window.workable(model.path)
        unit = drawing_unit(model)
        check_outputs([target], model.files, overwrite)
        with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
            points, faces, cells = _mesh(run, model, tolerance, is_dxf)
            points[:, 2] /= unit.metres
            with run.stage("write"):
                if is_dxf:
                    write_dxf_faces(staged.path(target), points, faces, unit)
                else:
                    write_landxml(staged.path(target), target.stem, points, faces, unit, model.crs)
            if len(faces) > _MANY_FACES:
                model.warn(
                    f"within {tolerance:g} m, {len(points) / cells:.0%} of its cells are vertices, and the file has "
                    f"{staged.path(target).stat().st_size / 1e6:,.0f} MB. If that is too much for the machine or the "
                    "CAD program, widen the tolerance."
                )
    return MeshResult(target, len(points), len(faces), cells, float(tolerance), unit.name, tuple(model.warnings))


def _mesh(run: Run, model: Raster, tolerance: float, is_dxf: bool) -> tuple[FloatArray, IntArray, int]:
    """Rows of x, y and metres of height; anticlockwise faces; and the number of cells that they cover."""
    grid, most = model.grid, MOST_IN_DXF if is_dxf else _MOST_FACES
    squares = list(Window(0, 0, max(grid.height - 1, 1), max(grid.width - 1, 1)).tiles(_TILE_SIZE))
    pieces, count = [], 0
    for piece in run.map("mesh", _mesh_squares, (model, max(tolerance - _ROUNDING, tolerance / 2)), squares):
        pieces.append(piece)
        if (count := count + len(piece[2])) > most:
            raise SettingsError(
                Notice(
                    "too-many-faces",
                    "within {tolerance:g} m it needs over {most:,} faces, which is the limit for {kind}. "
                    "Widen {--tolerance}, or clip the model to the site{other}.",
                    model.path,
                    tolerance=tolerance,
                    most=most,
                    kind="DXF" if is_dxf else "LandXML",
                    other=f", or write a .xml file, which takes {_MOST_FACES:,}" * is_dxf,
                )
            )
    numbers, heights, faces, known, stray = zip(*pieces, strict=True)
    if not sum(known):
        raise all_voids(model.path)
    if not count:
        raise InputError(f"{model.path}: no three neighbouring cells have heights. Fill its voids, or use wider cells.")
    if sum(stray):
        model.warn(f"{sum(stray):,} cells stand alone or in single file among voids, and are in no face.")
    vertices, first = np.unique(np.concatenate(numbers), return_index=True)
    rows, columns = np.divmod(vertices, grid.width)
    points = np.column_stack([*grid.to_world(columns + 0.5, rows + 0.5), np.concatenate(heights)[first]])
    joined = np.concatenate(
        [np.searchsorted(vertices, own).astype(np.int32)[each] for own, each in zip(numbers, faces, strict=True)]
    )
    return points, joined if grid.transform.determinant > 0 else joined[:, ::-1], sum(known) - sum(stray)


def _mesh_squares(shared: tuple[Raster, float], squares: Window) -> _Piece:
    """A square lies between four centres, so tiles share their last row and column with the next."""
    model, tolerance = shared
    padded = model.read(Window(squares.row, squares.column, squares.height + 1, squares.width + 1).grown(1))
    mesh = mesh_tile(padded, tolerance)
    own = np.s_[
        : squares.height + (squares.end_row == model.grid.height - 1),
        : squares.width + (squares.end_column == model.grid.width - 1),
    ]
    known = int(np.isfinite(padded[1:-1, 1:-1][own]).sum())
    numbers = (mesh.rows + squares.row) * model.grid.width + mesh.columns + squares.column
    return numbers, mesh.heights, mesh.faces.astype(np.int32), known, known - int(mesh.covered[own].sum())
