"""Finding x, y and z in a table without a header, by where its points would lie."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.tables.cells import Notation, is_whole, spelled
from demassim.io.tables.layout import Layout

Order = tuple[int, ...]
Distance = Callable[[FloatArray, FloatArray], float]
"""From x and y to the metres between the model and the nearest of the points."""

# The first rows of a large survey may all lie beside the model.
NEAR_METRES = 10_000.0


def find_order(path: Path, layout: Layout, notations: dict[int, Notation], distance: Distance) -> Order:
    """The positions of x, y and z."""
    starts = [i for i in range(layout.width - 2) if all(layout.numeric[i : i + 3])]
    if not starts:
        raise _unknown(path, "no three columns of numbers stand side by side")
    first = starts[0]
    whole = [all(map(is_whole, layout.column(index))) for index in range(first, first + 4)]
    if layout.separator == "," and first + 1 in starts and whole[1] and whole[3] and _has_no_marks(layout):
        raise _unknown(path, "its commas may be separators or decimal marks")
    may_be_id = first + 1 in starts and whole[0]
    orders: list[Order] = [(s + a, s + 1 - a, s + 2) for s in starts[: 1 + may_be_id] for a in (0, 1)]
    fitting = _on_the_model(orders, layout, notations, distance)
    if len(fitting) == 1:
        return fitting[0]

    ids = layout.column(first)
    has_id = first > 0 or (may_be_id and 2 * len(set(ids)) > len(ids))
    if not has_id and (not fitting or orders[0] in fitting):
        return orders[0]
    outcome = "several orders put it on the model" if fitting else "no model under its points tells their order"
    raise _unknown(path, f"its first column may be an id, and {outcome}")


def find_plan_order(path: Path, layout: Layout, notations: dict[int, Notation], distance: Distance) -> Order:
    """The positions of x and y, in a table that need have no z."""
    starts = [i for i in range(layout.width - 1) if all(layout.numeric[i : i + 2])]
    if not starts:
        raise _unknown(path, "no two columns of numbers stand side by side")
    may_be_id = starts[0] + 1 in starts and all(map(is_whole, layout.column(starts[0])))
    if may_be_id and layout.separator == "," and layout.width > 3 and _has_no_marks(layout):
        raise _unknown(path, "its commas may be separators or decimal marks")
    orders: list[Order] = [(s + a, s + 1 - a) for s in starts[: 1 + may_be_id] for a in (0, 1)]
    fitting = _on_the_model(orders, layout, notations, distance)
    if len(fitting) == 1:
        return fitting[0]
    if may_be_id and fitting:
        raise _unknown(path, "its first column may be an id, and several orders put it on the model")
    return orders[0]


def _on_the_model(
    orders: list[Order], layout: Layout, notations: dict[int, Notation], distance: Distance
) -> list[Order]:
    distances = [distance(*(sampled(layout, notations, index) for index in order[:2])) for order in orders]
    fitting = [order for order, metres in zip(orders, distances, strict=True) if metres == 0]
    return fitting or [order for order, metres in zip(orders, distances, strict=True) if metres < NEAR_METRES]


def sampled(layout: Layout, notations: dict[int, Notation], index: int) -> FloatArray:
    """A column of the sample, with NaN where it has no number."""
    decimal = notations[index].decimal
    return np.array(
        [spelled(cells[index], decimal) if index < len(cells) else None for _, cells in layout.sample], float
    )


def _has_no_marks(layout: Layout) -> bool:
    numbers = (cell for index, numeric in enumerate(layout.numeric) if numeric for cell in layout.column(index))
    return not any("." in cell or "," in cell for cell in numbers)


def _unknown(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: it has no header, and {cause}. "
        "Name the columns, like --columns id,x,y,z (easting first), id,y,x,z (northing first) or x,y,z."
    )
