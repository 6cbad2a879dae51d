"""The names of the files that a command writes."""

import os
from collections.abc import Iterable
from pathlib import Path

from demassim.core.errors import OutputError
from demassim.core.notices import Notice
from demassim.io.files.outputs import PathName
from demassim.io.files.paths import fixed_folder, is_glob

__all__ = ["PathName", "as_list", "beside", "geotiff_name", "output_name", "stem_of"]


def output_name(output: PathName, *suffixes: str) -> Path:
    path, wanted = Path(output), " or ".join(suffixes)
    if path.is_dir():
        raise OutputError(
            Notice(
                "output-is-no-file", "it is a folder. Give the name of a {wanted} file with {-o}.", path, wanted=wanted
            )
        )
    if not path.name.lower().endswith(suffixes):
        raise OutputError(
            Notice(
                "output-format",
                "the result cannot be written in that format. Give {-o} a name that ends in {wanted}.",
                path,
                wanted=wanted,
            )
        )
    return path


def geotiff_name(output: PathName) -> Path:
    return output_name(output, ".tif", ".tiff")


def as_list(names: PathName | Iterable[PathName]) -> list[PathName]:
    return [names] if isinstance(names, str | os.PathLike) else list(names)


def beside(output: Path, ending: str) -> Path:
    return output.with_name(output.stem + ending)


def stem_of(file: PathName) -> str:
    """The name without its suffix, nor that of the archive around it. A glob has the name of its folder."""
    path = Path(file)
    path = Path(os.path.abspath(fixed_folder(path)[0] if is_glob(path) else path))  # noqa: PTH100 - links stay
    if is_glob(Path(file)) or (os.path.isdir(path) and path.suffix.lower() != ".zarr"):  # noqa: PTH112
        return path.name or "model"
    return Path(path.stem).stem if path.suffix.lower() in (".zip", ".gz") else path.stem
