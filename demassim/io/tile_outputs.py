"""The folder of tiles that goes with a VRT, and when it may be replaced."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from demassim.core.errors import InputError, OutputError
from demassim.io.gdal import GDAL_ERRORS, open_dataset
from demassim.io.raster.overlay_vrt import read_overlay

_LEFT_BY_VIEWERS = (".aux.xml", ".ovr", ".prj", ".DS_Store", "Thumbs.db")


def tiles_folder(vrt: Path) -> Path:
    return vrt.with_name(f"{vrt.stem}_tiles")


def check_tiles_folder(vrt: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """The folder is replaced as a whole, so it must hold nothing but an earlier result."""
    folder = tiles_folder(vrt)
    if not os.path.lexists(folder):
        return
    if folder.is_symlink() or not folder.is_dir():
        raise OutputError(f"{folder}: the tiles would go here, but it is no plain folder. Choose another name with -o.")
    real = folder.resolve()
    for parent, file in {os.path.dirname(file): file for file in inputs}.items():  # noqa: PTH120 - there may be 50,000
        if Path(parent).resolve().is_relative_to(real) or file.resolve() == real:
            raise OutputError(
                f"{folder}: the tiles would go here, but it holds the input {file}, and inputs are never modified. "
                "Choose another output with -o."
            )
    if stranger := _first_stranger(vrt, folder):
        raise OutputError(
            f"{folder}: the tiles would replace it, but it holds {stranger.name}, which demassim did not write. "
            "Move that out, or choose another name with -o."
        )
    if not overwrite and any(folder.iterdir()):
        raise OutputError(f"{folder}: it exists already. Pass --overwrite, or choose another name with -o.")


def _first_stranger(vrt: Path, folder: Path) -> Path | None:
    listed = set()
    with suppress(InputError):
        overlay = read_overlay(vrt)
        listed = {folder / tile.name for tile in overlay.layers.changed} if overlay else set()
    files = (file for file in folder.rglob("*") if not file.is_dir() and not file.name.endswith(_LEFT_BY_VIEWERS))
    return next((file for file in files if file not in listed and not _is_ours(file)), None)


def _is_ours(file: Path) -> bool:
    with suppress(*GDAL_ERRORS), open_dataset(file, driver="GTiff") as dataset:
        return "DEMASSIM_VERSION" in dataset.tags()
    return False
