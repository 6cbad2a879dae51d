"""Each feature's kind of way, from its fields."""

import numpy as np

from demassim.core.arrays import IntArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.vector.features import Features
from demassim.roads.kinds import UNKNOWN, kinds_named

_USUAL_FIELDS = ("highway", "railway")
_VALUES_NAMED = 5


def read_way_kinds(run: Run, features: Features, named: str | None) -> IntArray:
    """From the field that is `named`, or else from the first of the usual ones that knows the feature."""
    if named is not None:
        return _from_named_field(run, features, named)
    way_kinds = np.full(len(features.shapes), UNKNOWN)
    for name in _USUAL_FIELDS:
        if (field := field_called(features, name)) is not None:
            way_kinds = np.where(way_kinds == UNKNOWN, kinds_named(features.attributes[field].to_pylist()), way_kinds)
    return way_kinds


def _from_named_field(run: Run, features: Features, name: str) -> IntArray:
    if (field := field_called(features, name)) is None:
        fields = ", ".join(features.attributes.column_names)
        raise InputError(f"{features.path}: it has no field {name!r}. Give --kind one of {fields}.")
    values = features.attributes[field].to_pylist()
    way_kinds = kinds_named(values)
    advice = "Use OpenStreetMap's values, such as primary, rail, track, path or steps."
    if (way_kinds == UNKNOWN).all():
        raise InputError(f"{features.path}: its field {field!r} holds no known kind of way. {advice}")
    strange = [str(values[each]) for each in np.flatnonzero(way_kinds == UNKNOWN) if values[each] not in (None, "")]
    if strange:
        words = sorted(set(strange))
        named = ", ".join(map(repr, words[:_VALUES_NAMED])) + ", …" * (len(words) > _VALUES_NAMED)
        run.warnings.append(
            f"{features.path}: {len(strange):,} of its features are of no known kind ({named}), "
            f"and were taken for graded roads. {advice}"
        )
    return way_kinds


def field_called(features: Features, name: str) -> str | None:
    """The field of this name, or else one that differs only in case."""
    fields = features.attributes.column_names
    return name if name in fields else next((each for each in fields if each.lower() == name.strip().lower()), None)
