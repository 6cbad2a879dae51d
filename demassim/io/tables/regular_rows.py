"""The fast way to read rows: a whole block through Arrow's parser, if nothing in it is out of the ordinary."""

import re

import numpy as np
import pyarrow
from pyarrow import csv

from demassim.io.tables.cells import COMMENT_MARKS, SPACES, seconds, split
from demassim.io.tables.headings import typical_sigma
from demassim.io.tables.schema import LineNumbers, Schema, Values
from demassim.io.tables.text import decoded

SUMMARY_ROW = re.compile(r'^[ \t"]*(?:total|sum|mean|average|min|max)"?:?(?:[,;|\t]| +[-\d])', re.I | re.M)

_MARKS = "|".join(map(re.escape, COMMENT_MARKS)).encode()
_COMMENT = re.compile(rb'\n(?:\xef\xbb\xbf)?[ \t"]*(?:' + _MARKS + rb")")
_TAIL_BYTES = 2048


def read_regular(data: bytes, schema: Schema, lines: LineNumbers) -> Values | None:
    """None if the block needs reading line by line, which alone decides what is an error."""
    if schema.separator == SPACES:
        data = _single_spaced(data)
    if any(mark[0].encode() in data for mark in COMMENT_MARKS) and _COMMENT.search(b"\n" + data):
        return None
    if data.count(b'"') % 2 or SUMMARY_ROW.search(decoded(data[-_TAIL_BYTES:])):
        return None
    try:
        table = _parse(data, schema)
        if table is None:
            return None
        values = {role: _column(table[str(index)], role, schema, lines) for role, index in schema.positions.items()}
    except ValueError:  # ArrowInvalid is one
        return None
    if not np.isfinite(values["x"] + values["y"]).all() or any(np.isinf(v).any() for v in values.values()):
        return None
    return values if "class" not in values or np.isin(values["class"], np.arange(256)).all() else None


def _parse(data: bytes, schema: Schema) -> pyarrow.Table | None:
    first = split(decoded(data[: data.find(b"\n")]), schema.separator)
    if len(first) < max(schema.least_cells, max(schema.positions.values()) + 1):
        return None
    types = {
        str(index): pyarrow.binary() if _is_text(role, schema) else pyarrow.float64()
        for role, index in schema.positions.items()
    }
    # Arrow then insists that the cells after trailing separators are empty.
    types |= {str(index): pyarrow.null() for index in range(schema.width, len(first))}
    table = csv.read_csv(
        pyarrow.BufferReader(data),
        csv.ReadOptions(column_names=[str(i) for i in range(len(first))], use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(delimiter=schema.separator, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[""],
            decimal_point=schema.notations[schema.positions["z"]].decimal,
        ),
    )
    # A stray quote joins lines, and would swallow their points.
    return table if table.num_rows == data.count(b"\n") else None


def _is_text(role: str, schema: Schema) -> bool:
    return role in ("line", "status") or (role == "time" and schema.time_is_text)


def _column(column: pyarrow.ChunkedArray, role: str, schema: Schema, lines: LineNumbers) -> np.ndarray:
    if not _is_text(role, schema):
        return column.to_numpy()
    coded = column.combine_chunks().dictionary_encode()
    convert = lines.number if role == "line" else typical_sigma if role == "status" else seconds
    distinct = np.array([convert(decoded(label).strip()) for label in coded.dictionary.to_pylist()], float)
    return distinct[coded.indices.to_numpy()]


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    if b"  " in data:
        characters = np.frombuffer(data, np.uint8)
        spaces = characters == ord(" ")
        data = characters[~(spaces & np.roll(spaces, 1))].tobytes()
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")
