"""Lets a function that takes files take data in memory too."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ParamSpec, TypeVar, cast

from demassim.core.errors import DemassimError, InputError, OutputError, SettingsError
from demassim.io.files.outputs import PathName
from demassim.io.in_memory import Data, Geometry, is_data, is_shapes, write_data, write_shapes
from demassim.workflows.address_arguments import taking_addresses

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Input = PathName | Data
Shapes = Input | Geometry | Sequence[Geometry] | Mapping[str, Any]

_MODELS = ("old", "dem", "dems", "against", "like")
# Whichever function has one of these, as a parameter or an option, takes it from memory too.
_SHAPES = ("zones", "stable", "unstable", "control", "boundary", "breaklines", "centreline", "water", "lines")
_SIGMAS = ("sigma", "sigmas", "base_sigma", "old_sigma", "noise")


def taking_data(*names: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """The parameters of these `names` reach the function as files, which last as long as the call."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)

        @wraps(function)
        def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            bound = signature.bind(*arguments, **options)
            held = [name for name in names if any(map(is_data, _each_of(bound.arguments.get(name))))]
            given = bound.arguments | bound.arguments.get("options", {})
            beside = [name for name in (*_SHAPES, *_SIGMAS) if _is_held(name, given.get(name))]
            if not held and not beside:
                return function(*arguments, **options)
            _check_output(function.__name__, held, bound.arguments.get("output"))
            with TemporaryDirectory(prefix="demassim-") as folder:
                try:
                    for name in held:
                        _write(bound, name, Path(folder))
                    for name in beside:
                        place = bound.arguments if name in bound.arguments else bound.arguments["options"]
                        place[name] = _as_files(name, place[name], Path(folder))
                    return _without(folder, function(*bound.args, **bound.kwargs))
                except DemassimError as error:
                    error.args = _without(folder, error.args)
                    raise

        return taking_addresses(call)

    return decorate


def as_file(argument: Shapes) -> PathName:
    """Tells a type checker what an argument is, inside a function that is `taking_data`."""
    return cast(PathName, argument)


def as_optional_file(argument: Shapes | None) -> PathName | None:
    return cast(PathName | None, argument)


def as_files(argument: Input | Iterable[Input]) -> PathName | Iterable[PathName]:
    return cast(PathName, argument)


def _each_of(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) and not is_data(value) else [value]


def _is_held(name: str, value: Any) -> bool:
    if name in _SHAPES:
        return is_shapes(value) or is_data(value)
    return any(hasattr(each, "dims") for each in _each_of(value))


def _as_files(name: str, value: Any, folder: Path) -> Any:
    """Of `sigmas`, some may be numbers or files already."""
    if name in _SIGMAS and isinstance(value, list | tuple):
        return [_as_files(f"{name} {k}", v, folder) if hasattr(v, "dims") else v for k, v in enumerate(value, 1)]
    stem = folder / f"{name} (in memory)"
    if hasattr(value, "data_vars"):
        # Its `height` would pass for a mask or a sigma.
        raise InputError(f"{stem}: it is a Dataset. Choose one of its variables.")
    return str(write_shapes(value, stem) if is_shapes(value) else write_data(value, stem)[0])


def _check_output(function: str, held: list[str], output: PathName | None) -> None:
    if held and held[0] in ("old", "dem") and function in ("update_model", "compress_model"):
        if output is None:
            raise SettingsError("a model in memory has no name to give the result. Pass `output`.")
        if Path(output).suffix.lower() == ".vrt":
            raise OutputError(f"{output}: a VRT must point to the old model's files. Write a .tif file.")


def _write(bound: inspect.BoundArguments, name: str, folder: Path) -> None:
    given, files = _each_of(bound.arguments[name]), []
    for number, each in enumerate(given, 1):
        label = f"{name} {number}" if len(given) > 1 else name
        file, crs = write_data(each, folder / f"{label} (in memory)") if is_data(each) else (each, None)
        files.append(file)
        if crs is not None and name in _MODELS:
            file.with_suffix(".prj").write_text(crs.to_wkt(), encoding="utf-8")
        elif crs is not None:
            _pass_on(bound, "base_crs" if name == "base" else "crs", crs.to_wkt(), len(given))
    bound.arguments[name] = files if len(files) > 1 else files[0]


def _pass_on(bound: inspect.BoundArguments, option: str, crs: str, count: int) -> None:
    if count > 1:
        raise SettingsError("a GeoDataFrame's CRS would hold for all the surveys. Give it an update of its own.")
    given = bound.arguments if option in bound.signature.parameters else bound.arguments.setdefault("options", {})
    given[option] = given.get(option) or crs


def _without(folder: str, value: Any) -> Any:
    """The files are gone once the call returns, so only their names are left in what it says."""
    if isinstance(value, str):
        return value.replace(folder + os.sep, "")
    if isinstance(value, dict):
        return {key: _without(folder, each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_without(folder, each) for each in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{each.name: _without(folder, getattr(value, each.name)) for each in fields(value)})
    return value
