"""Outputs appear whole or not at all."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from demassim.core.errors import OutputError
from demassim.io.claims import claim, refuse_taken
from demassim.io.paths import file_identity
from demassim.io.publishing import publish
from demassim.io.sidecars import sidecars_of
from demassim.io.staging_folder import StagingFolder, try_writing_in
from demassim.io.write_failures import not_written

PathName = str | os.PathLike[str]


def check_outputs(outputs: Iterable[PathName], inputs: Iterable[PathName], overwrite: bool) -> None:
    """Refuse, before any work is done, outputs that must not or cannot be written."""
    targets, seen = list(map(Path, outputs)), set()
    # A model may have 50,000 files, and one that is not there yet can be none of them.
    there = any(map(os.path.lexists, targets))
    sources = {file_identity(Path(path)): path for path in inputs} if there else {}
    for output in targets:
        identity = file_identity(output)
        if identity in sources:
            raise OutputError(
                f"{output}: it is the input {sources[identity]}, and inputs are never modified. "
                "Choose another output with -o."
            )
        if identity in seen:
            raise OutputError(f"{output}: two outputs would have this name. Choose another with -o.")
        seen.add(identity)
        try:
            _check_place(output, overwrite)
        except OSError as error:
            raise OutputError(
                f"{output}: it cannot be written there ({error.strerror}). Choose another place with -o."
            ) from None


def _check_place(output: Path, overwrite: bool) -> None:
    if output.is_dir():
        raise OutputError(f"{output}: it is a folder. Give the name of a file with -o.")
    if output.exists() and not output.is_file():
        raise OutputError(f"{output}: it is not an ordinary file. Give the name of a file with -o.")
    if os.path.lexists(output) and not overwrite:
        raise OutputError(f"{output}: it exists already. Pass --overwrite, or choose another name with -o.")
    folder = next((parent for parent in output.absolute().parents if os.path.lexists(parent)), output.parent)
    if not folder.is_dir():
        raise OutputError(f"{output}: {folder} is not a folder. Choose another place with -o.")
    try_writing_in(folder)


class StagedOutputs:
    """Where to write each output until all of them are whole."""

    def __init__(self, folders: dict[Path, StagingFolder]) -> None:
        self._folders = folders
        self.scratch: Path = next(iter(folders.values())).scratch

    def path(self, target: PathName) -> Path:
        target = Path(target).absolute()
        return self._folders[target].new / target.name


@contextmanager
def staged_outputs(
    targets: Iterable[PathName], tiled: Mapping[Path, Path] | None = None, *, overwrite: bool = True
) -> Iterator[StagedOutputs]:
    """Stage `targets`. Those that were written take their places on a clean exit; otherwise none does.

    `tiled` gives, for each target that is a VRT, the folder beside it that holds its tiles. That is staged too.
    A target that another run is staging is refused, and without `overwrite` so is one that exists, now or at the end.
    """
    tiled = {vrt.absolute(): tiles.absolute() for vrt, tiles in (tiled or {}).items()}
    names = {Path(target).absolute(): Path(target) for target in (*targets, *tiled.values())}
    if not names:
        raise ValueError("there must be at least one output to stage")
    # Tiles and sidecars go with their file, whatever was there.
    dependent = {*tiled.values(), *(sidecar for target in names for sidecar in sidecars_of(target))}
    fresh = [] if overwrite else [target for target in names if target not in dependent]
    folders: dict[Path, StagingFolder] = {}
    try:
        with ExitStack() as cleanup:
            by_parent: dict[Path, StagingFolder] = {}
            for target in names:
                if target.parent not in by_parent:
                    _create_folder(target.parent, cleanup)
                    by_parent[target.parent] = StagingFolder(target.parent)
                    cleanup.callback(by_parent[target.parent].remove)
                folders[target] = by_parent[target.parent]
            claim(folders)
            refuse_taken(fresh)
            yield StagedOutputs(folders)
            publish({target: f for target, f in folders.items() if (f.new / target.name).exists()}, tiled, fresh)
    except OSError as error:
        concerned = Path(str(error.filename)).name
        name = next((name for name in names.values() if name.name == concerned), next(iter(names.values())))
        raise not_written(name, str(error.strerror or error), error.errno) from error
    except OutputError as error:
        # The user knows the outputs by their final names.
        message = str(error)
        for target, folder in folders.items():
            message = message.replace(str(folder.new / target.name), str(names[target]))
            if message.startswith(f"{target}: "):
                message = f"{names[target]}{message.removeprefix(str(target))}"
        error.args = (message,)
        raise


def write_if_changed(path: Path, text: str) -> None:
    data = text.encode(errors="replace")
    if not path.is_file() or path.read_bytes() != data:
        with staged_outputs([path]) as staged:
            staged.path(path).write_bytes(data)


def _create_folder(folder: Path, cleanup: ExitStack) -> None:
    for missing in [path for path in (*reversed(folder.parents), folder) if not path.exists()]:
        missing.mkdir(exist_ok=True)
        cleanup.callback(_remove_if_empty, missing)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
