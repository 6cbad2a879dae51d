"""Read a YAML file into a pydantic model, with errors that name the line and the fix."""

import codecs
import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from demassim.core.errors import InputError
from demassim.io.tables.text import encoding_of

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[str | int, ...]

MAX_VALUES = 100_000  # counted with aliases expanded
MAX_DEPTH = 32

# YAML 1.2's plain values. PyYAML follows 1.1, where `off` is false, 010 is eight and 1:30 is ninety.
# What stays text here still becomes a flag or a date where the model asks for one.
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_PLAIN_TAGS = {"str", "int", "float", "bool", "null", "timestamp", "merge", "value", "seq", "map"}
MAX_BYTES = 1 << 20
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_SEPARATOR = re.compile(r"^[-\s]+|:\xa0")


def read_yaml(path: str | Path, model: type[Model], warn: Callable[[str], None] = lambda _: None) -> Model:
    """The file's one document as a `model`. Anything wrong with it is an InputError.

    `warn` is told if its encoding was only assumed.
    """
    document = _Document(Path(path), _read_text(Path(path), warn))
    while True:
        try:
            return model.model_validate(document.content)
        except ValidationError as failure:
            # A mistyped key is also a missing one, and the unknown spelling is the better clue.
            errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
            if not document.keep_as_text(_wanting_text(errors, document)):
                raise _explain(errors[0], document, model) from None


class _Document:
    """A file's content as plain values, and the line of each."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.lines: dict[Location, int] = {}
        self._value_count = 0
        self._numerals: dict[Location, str] = {}
        root = self._parse(text)
        if root is None:
            raise InputError(f"{path}: the file is empty. Write settings as `key: value` lines.")
        self.lines[()] = _line(root)
        self.content = self._convert(root, (), depth=0)

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def keep_as_text(self, locations: set[Location]) -> bool:
        """Put numbers back as they were written, since the folder 2026.10 is not 2026.1. Says if there were any."""
        numbers = [location for location in locations if location and location in self._numerals]
        for location in numbers:
            with suppress(LookupError, TypeError):  # an anchor's value that the mapping overrides
                reduce(getitem, location[:-1], self.content)[location[-1]] = self._numerals[location]
            del self._numerals[location]
        return bool(numbers)

    def _parse(self, text: str) -> yaml.Node | None:
        try:
            documents = list(yaml.compose_all(text, yaml.SafeLoader))
        except yaml.MarkedYAMLError as failure:
            raise self._syntax_error(failure) from None
        except yaml.reader.ReaderError as failure:
            line = text.count("\n", 0, failure.position) + 1
            raise self.error(line, "a control character, so this is not YAML text. Remove it.") from None
        except RecursionError:
            raise InputError(f"{self.path}: nested over {MAX_DEPTH} levels deep. Flatten it.") from None
        filled = [document for document in documents if document.value != ""]
        if len(filled) > 1:
            raise self.error(_line(filled[1]), "a second document. Remove the `---` before it.")
        return filled[0] if filled else None

    def _syntax_error(self, failure: yaml.MarkedYAMLError) -> InputError:
        line = failure.problem_mark.line + 1 if failure.problem_mark else 1
        if "'\\t'" in str(failure.problem):
            return self.error(line, "a tab, which YAML does not allow here. Use spaces.")
        if "'`'" in str(failure.problem):
            return self.error(line, "a backtick, as in a Markdown fence. Remove it.")
        if "alias" in f"{failure.context} {failure.problem}":
            return self.error(line, 'a * that names no anchor. Put a glob in quotes, as in "*.laz".')
        if "double-quoted" in str(failure.context) and "escape" in str(failure.problem):
            return self.error(line, "a backslash in double quotes. Write the path with / or in single quotes.")
        began = f" {failure.context} from line {failure.context_mark.line + 1}" if failure.context_mark else ""
        advice = "Check the indentation, brackets and quotes."
        return self.error(line, f"not valid YAML{began}: {failure.problem}.\n{advice}")

    def _convert(self, node: yaml.Node, location: Location, depth: int) -> Any:
        self._value_count += 1
        if self._value_count > MAX_VALUES:
            raise self.error(_line(node), f"over {MAX_VALUES:,} values, aliases included. Use fewer.")
        if depth > MAX_DEPTH:
            raise self.error(_line(node), f"nested over {MAX_DEPTH} levels deep, or an alias holds itself.")
        if node.tag.removeprefix("tag:yaml.org,2002:") not in _PLAIN_TAGS:
            raise self.error(_line(node), f"the tag {node.tag} is not allowed. Write a plain value.")
        self._numerals.pop(location, None)
        if isinstance(node, yaml.ScalarNode):
            value = _scalar(node)
            if type(value) in (int, float):
                self._numerals[location] = node.value.strip()
            return value
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, location, depth + 1)
        self.lines.update({(*location, index): _line(item) for index, item in enumerate(node.value)})
        return [self._convert(item, (*location, index), depth + 1) for index, item in enumerate(node.value)]

    def _mapping(self, node: yaml.MappingNode, location: Location, depth: int) -> dict[str, Any]:
        entries: dict[str, tuple[int, yaml.Node]] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(_line(key), "a key must be a plain name. Check the brackets.")
            name = key.value.strip()  # pasted text brings no-break spaces along
            if name in entries:
                raise self.error(_line(key), f"{name!r} is also on line {entries[name][0]}. Keep one.")
            entries[name] = _line(key), value
        content = self._inherited(entries.pop("<<")[1], location, depth) if "<<" in entries else {}
        for name, (line, value) in entries.items():
            self.lines[(*location, name)] = line
            content[name] = self._convert(value, (*location, name), depth)
        return content

    def _inherited(self, node: yaml.Node, location: Location, depth: int) -> dict[str, Any]:
        """The keys that `<<: *anchor` brings in; the first anchor of a list wins."""
        content: dict[str, Any] = {}
        for parent in reversed(node.value) if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(parent, yaml.MappingNode):
                raise self.error(_line(parent), "`<<` takes an alias of `key: value` settings.")
            content |= self._convert(parent, location, depth)
        return content


def _line(node: yaml.Node) -> int:
    return node.start_mark.line + 1


def _scalar(node: yaml.ScalarNode) -> str | float | None:
    if node.style is not None:
        return node.value
    text = node.value.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else text


def _wanting_text(errors: list[ErrorDetails], document: _Document) -> set[Location]:
    """The places whose only fault is that they hold no text."""
    places = [(_written_part(each["loc"], document), each["type"] in ("string_type", "path_type")) for each in errors]
    return {place for place, wants in places if wants} - {place for place, wants in places if not wants}


def _explain(error: ErrorDetails, document: _Document, model: type[BaseModel]) -> InputError:
    location = _written_part(error["loc"], document)
    value, context = error["input"], error.get("ctx", {})
    last = error["loc"][-1] if error["loc"] else ""
    subject = ".".join(part for part in location if isinstance(part, str)) or "the file"
    tag_key = str(context.get("discriminator", "")).strip("'")
    match error["type"]:
        case "extra_forbidden":
            message = f"unknown key {last!r}. {_right_key(model, error['loc'])}"
        case "missing" if isinstance(last, str):
            message = f"{subject} lacks the key {last!r}. Add it."
        case "missing":
            message = f"{subject} has too few values: {_shown(value)}."
        case "union_tag_invalid":
            location = (*location, tag_key)
            tags = re.findall(r"'([^']*)'", context["expected_tags"])
            message = f"unknown {tag_key} {context['tag']!r}. {_suggest(context['tag'], tags)}"
        case "union_tag_not_found":
            spellings = {key.lower(): key for key in value} if isinstance(value, dict) else {}
            if close := difflib.get_close_matches(tag_key, spellings, n=1):
                location = (*location, spellings[close[0]])
                message = f"unknown key {location[-1]!r}. Did you mean {tag_key!r}?"
            else:
                message = f"{subject} lacks the key {tag_key!r}. Add it."
        case "value_error":
            message = f"{subject}: {context['error']}."
        case "model_type" | "model_attributes_type" | "dict_type":
            message = f"{subject} should hold `key: value` settings, not {_shown(value)}."
        case "tuple_type" | "list_type":
            message = f"{subject} should be a list like [a, b], not {_shown(value)}."
        case "too_short" | "string_too_short" if not value:
            message = f"{subject} is empty. Give it a value."
        case "too_long":
            message = f"{subject} takes {context['max_length']} values at most, not {_shown(value)}."
        case _:
            message = f"{subject} is {_shown(value)}. {error['msg']}."
    return document.error(document.lines[_written_part(location, document)], message)


def _written_part(location: Location, document: _Document) -> Location:
    """The location without the parts that the file does not hold: union tags, and missing keys."""
    written: Location = ()
    for part in location:
        if (*written, part) in document.lines:
            written = (*written, part)
    return written


def _shown(value: object) -> str:
    text = "empty" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _suggest(word: str, choices: Iterable[str]) -> str:
    options = list(dict.fromkeys(choices))
    close = difflib.get_close_matches(word.lower(), options, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(options)}."


def _right_key(model: type[BaseModel], location: Location) -> str:
    *parent, word = location
    keys = _keys_at(model, tuple(parent))
    homes = [key for key in keys if word in _keys_at(model, (*parent, key))]
    if homes and not difflib.get_close_matches(str(word).lower(), keys, cutoff=0.8):
        return f"It belongs under {' or '.join(map(repr, homes))}."
    return _suggest(str(word), keys)


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    """The keys allowed at a location, whose parts are keys, list indices and the tags of unions."""
    models = [model]
    for part in location:
        if fields := [_fields(each)[part] for each in models if part in _fields(each)]:
            models = [inner for annotation in fields for inner in _models_in(annotation)]
        else:
            models = [each for each in models if _is_tagged(each, part)] or models
    return [str(key) for each in models for key in _fields(each)]


def _fields(model: type[BaseModel]) -> dict[str | int, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _is_tagged(model: type[BaseModel], tag: str | int) -> bool:
    return tag == model.__name__ or any(tag in get_args(annotation) for annotation in _fields(model).values())


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _read_text(path: Path, warn: Callable[[str], None]) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as failure:
        raise InputError(f"{path}: cannot be read ({failure.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, too large for settings. Give a YAML file.")
    encoding = encoding_of(raw)
    if encoding is None or (not encoding.startswith("utf") and raw.startswith(_BYTE_ORDER_MARKS)):
        raise InputError(f"{path}: not text in a known encoding, or cut short. Save it as UTF-8.")
    if not (encoding.startswith("utf") or raw.isascii()):
        warn(f"{path}: it is not UTF-8, so it was read as {encoding}. If that garbles its names, save it as UTF-8.")
    return _tidied(raw.decode(encoding))


def _tidied(text: str) -> str:
    return "\n".join(_tidy(line) for line in re.split(r"\r*\n|\r", text.lstrip("\ufeff")))


def _tidy(line: str) -> str:
    """Without what editors and web pages leave unseen: trailing tabs, and no-break spaces as separators."""
    return _SEPARATOR.sub(lambda match: match[0].replace("\xa0", " "), line.rstrip(" \t"))
