"""What a program can rely on, as a flat set of facts: names, arguments, flags and JSON keys.

`python -m tests.released.interface FILE` records a release. A recorded file is never made again.
"""

import contextlib
import dataclasses
import inspect
import json
import sys
import tempfile
import typing
from pathlib import Path

import typer
from pydantic import BaseModel
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from tests.agency import write_examples

JOB = "model: old.tif\noutput: results/now.tif\nsurveys:\n  - {files: spring.laz, date: 2026-04-20}\n"
COMMAND_LINES = [
    "synth demo -o scene",
    "update scene/old.tif scene/lidar.laz -o a.tif --align --anisotropy 30,2",
    "inspect lidar.laz",
    "inspect old.tif",
    "inspect scene/lidar.laz --against scene/old.tif",
    "batch job.yaml",
    "filter old.tif -o b.tif",
    "ground lidar.laz -o c.laz",
    "resample old.tif -o d.tif --res 2",
    "terrain old.tif -o e.tif --attribute slope",
    "sample old.tif checkpoints.csv -o f.csv",
    "profile old.tif lines.gpkg -o g.csv",
    "assess current.tif checkpoints.csv",
    "assess current.tif reference.tif",
    "drape roads.gpkg old.tif -o h.gpkg",
    "osm map.osm.pbf old.tif srtm -o i.osm.pbf",
    "compress old.tif -o j.dmz",
    "decompress j.dmz -o k.tif",
]
# Their keys are data, such as class numbers and file names.
_KEYED_BY_DATA = ("classes", "dropped", "timings", "hashes", "inputs_sha256")


def python_facts():
    for name in demassim.__all__:
        yield f"name {name}"
        thing = getattr(demassim, name)
        if isinstance(thing, type) and issubclass(thing, BaseModel):
            yield from _schema_facts(name, thing.model_json_schema())
        elif isinstance(thing, type):
            yield from _class_facts(name, thing)
        elif callable(thing):
            yield from _argument_facts(name, thing)
    yield from _schema_facts("job", demassim.job_schema())


def flag_facts():
    for name, command in typer.main.get_command(app).commands.items():
        hints = typing.get_type_hints(inspect.unwrap(command.callback))
        for place, parameter in enumerate(command.params):
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"flag {name} {flag if flag.startswith('-') else place}"
            for choice in _choices(hints[parameter.name]):
                yield f"choice {name} {parameter.opts[0]} {choice}"


def json_facts(folder):
    write_examples(folder)
    (folder / "job.yaml").write_text(JOB)
    with contextlib.chdir(folder):
        for line in COMMAND_LINES:
            result = CliRunner().invoke(app, [*line.split(), "--json"])
            assert result.exit_code == 0, (line, result.stderr)
            yield from _key_facts(f"json {line}: ", json.loads(result.stdout))


def _choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


def _class_facts(name, kind):
    yield from (f"base {name} {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, Exception))
    if dataclasses.is_dataclass(kind):
        yield from (f"attribute {name}.{field.name}" for field in dataclasses.fields(kind))
    for member, value in inspect.getmembers(kind):
        if inspect.isfunction(value) and (not member.startswith("_") or member in ("__init__", "__call__")):
            yield from _argument_facts(f"{name}.{member}", value)
        elif isinstance(value, property):
            yield f"attribute {name}.{member}"


def _argument_facts(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"argument {name} {parameter.name}"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"position {name} {parameter.name} {place}"
        if parameter.default is not parameter.empty:
            yield f"optional {name} {parameter.name}"
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"required {name} {parameter.name}"


def _schema_facts(name, schema):
    for title, record in {name: schema, **schema.get("$defs", {})}.items():
        for field, form in record.get("properties", {}).items():
            yield f"field {title}.{field}"
            for option in (form, *form.get("anyOf", ())):
                yield from (f"value {title}.{field} {value}" for value in option.get("enum", ()))


def _key_facts(prefix, value):
    if isinstance(value, list):
        for item in value:
            yield from _key_facts(prefix + "[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            if key not in _KEYED_BY_DATA:
                yield from _key_facts(f"{prefix}.{key}", item)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        facts = {*python_facts(), *flag_facts(), *json_facts(Path(scratch))}
    Path(sys.argv[1]).write_text("".join(f"{fact}\n" for fact in sorted(facts)))
