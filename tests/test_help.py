"""Every public name can be used from its help() alone."""

import ast
import dataclasses
import doctest
import inspect
import re
import typing

import pytest
from pydantic import BaseModel

import demassim

PUBLIC = {name: getattr(demassim, name) for name in demassim.__all__ if name != "__version__"}
CLASSES = {name: kind for name, kind in PUBLIC.items() if isinstance(kind, type)}
MEMBERS = {
    f"{name}.{member}": value
    for name, kind in CLASSES.items()
    for base in reversed(kind.__mro__)
    if base.__module__.startswith("demassim.") and base.__name__ != "UpdateOutputs"  # its methods serve the update
    for member, value in vars(base).items()
    if (inspect.isfunction(value) or isinstance(value, property)) and (member[0] != "_" or member == "__call__")
}
FUNCTIONS = {name: each for name, each in (PUBLIC | MEMBERS).items() if inspect.isfunction(each)}
SETTINGS = {name: kind for name, kind in CLASSES.items() if issubclass(kind, BaseModel)}
RECORDS = {name: kind for name, kind in CLASSES.items() if dataclasses.is_dataclass(kind)} | SETTINGS


def entries(thing, section):
    """The type and the description of each name in a section of a numpydoc docstring."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?:\n\n|\Z)", inspect.cleandoc(thing.__doc__), re.DOTALL | re.MULTILINE)
    return {
        name.lstrip("*"): (kind, " ".join(text.split()))
        for names, kind, text in re.findall(r"^(\S.*?)(?: : (.*))?((?:\n    .+)+)", found[1] if found else "", re.M)
        for name in names.split(", ")
    }


def parts_of(hint):
    return [hint, *(part for each in typing.get_args(hint) for part in parts_of(each))]


@pytest.mark.parametrize("name", [*FUNCTIONS, "Surface"])
def test_every_parameter_is_described_with_its_real_default(name):
    function = (PUBLIC | MEMBERS)[name]
    parameters = {key: each for key, each in inspect.signature(function).parameters.items() if key != "self"}
    described = entries(function, "Parameters")
    assert list(described) == list(parameters)
    for key, parameter in parameters.items():
        kind = described[key][0]
        if parameter.default is parameter.empty:
            assert not re.search("optional|default", kind), key
        elif parameter.default is None:
            assert kind.endswith(", optional"), key
        else:
            assert ast.literal_eval(kind.partition(", default ")[2]) == parameter.default, key


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name in PUBLIC])
def test_every_function_says_what_it_returns(name):
    assert entries(PUBLIC[name], "Returns")


def test_every_method_and_property_is_described():
    assert [name for name, member in MEMBERS.items() if not member.__doc__] == []


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_is_described(name):
    kind = RECORDS[name]
    fields = kind.model_fields if name in SETTINGS else [field.name for field in dataclasses.fields(kind)]
    assert list(entries(kind, "Attributes")) == [field for field in fields if not field.startswith("_")]


@pytest.mark.parametrize("name", SETTINGS)
def test_every_setting_gives_its_real_default_and_all_its_choices_and_keys(name):
    described = entries(SETTINGS[name], "Attributes")
    for key, field in SETTINGS[name].model_fields.items():
        text = " ".join(described[key])
        if isinstance(field.default, str | int | float):
            assert f"Default: {field.default!r}".replace("'", '"') in text, key
        elif not isinstance(field.default, BaseModel):
            assert "By default" in text, key
        for part in parts_of(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                assert [choice for choice in typing.get_args(part) if f'"{choice}"' not in text] == [], key
            # These refer to the field whose keys they share.
            elif (
                inspect.isclass(part)
                and issubclass(part, BaseModel)
                and key not in ("features", "control", "checkpoints")
            ):
                assert [each for each in part.model_fields if f"`{each}`" not in text] == [], key


@pytest.mark.usefixtures("in_an_empty_folder")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(PUBLIC[name].__doc__), {}, name, None, 0)
    assert len(example.examples) > 1
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
