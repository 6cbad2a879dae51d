"""Noticing that the shell has expanded a glob of tiles, so that all but the first arrive as surveys."""

import re
from pathlib import Path

from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.files.paths import glob_for
from demassim.io.raster.rasters import Raster
from demassim.io.raster.tile_folders import place_tiles
from demassim.io.raster.tile_headers import HeaderReader, TileFile
from demassim.io.raster.tiles import are_neighbours

# XYZ text has no header, and must be read to its end.
_TEXT_FILES_TRIED = 3


def check_not_tiles(model: Raster, surveys: list[Path], extends: bool, warnings: list[str]) -> None:
    """Refuse grids that go with the model by name or folder, and lie beside it on its grid.

    A model that `extends` takes in such grids rightly, so they then get a warning at most.
    """
    first = model.path
    alike = [path for path in surveys if path.suffix == first.suffix]
    if not alike or not first.is_file() or (extends and len(surveys) == 1):
        return
    by_name = [path for path in alike if re.sub(r"\d+", "0", path.name) == re.sub(r"\d+", "0", first.name)]
    by_folder = [path for path in alike if path.parent == first.parent]
    for group in sorted({tuple(by_name), tuple(by_folder or alike)}, key=len, reverse=True):
        if group and _lie_beside(first, list(group)):
            others = f" (as do {len(group) - 1:,} more)" if group[1:] else ""
            fix = f'If they are tiles, name their folder, or put the glob in quotes: "{glob_for([first, *group])}".'
            if not extends:
                raise InputError(
                    f"{group[0]}: it does not overlap {first}, but lies beside it on the same grid{others}, so several "
                    f"tiles were given where one model belongs. {fix} To add it as a survey, pass --extent union."
                )
            warnings.append(f"{group[0]}: it lies beside {first} on its grid{others}, and was taken as a survey. {fix}")
            return


def _lie_beside(first: Path, others: list[Path]) -> bool:
    if first.suffix.lower() in (".xyz", ".txt", ".csv"):
        others = others[:_TEXT_FILES_TRIED]
    reader, files = HeaderReader(heights=True), [str(path) for path in (first, *others)]
    try:
        places = place_tiles(files, [reader.read(TileFile(file, file, None)) for file in files])[1].tolist()
    except InputError:
        return False
    return all(are_neighbours(Window(*places[0]), Window(*place)) for place in places[1:])
