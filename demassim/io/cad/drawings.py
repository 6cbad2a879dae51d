"""What a CAD file holds, whatever its format: faces, points and lines, in named layers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.reference.units import Unit
from demassim.io.tables.headings import matches

_MOST_LISTED = 20


@dataclass
class Layer:
    """A DXF layer, or a LandXML surface. Positions are east, north and up, with NaN for no height.

    `faces` holds arrays of (faces, 3 corners, 3). Each of `points` has a name and a code, and each of `lines` a name.
    """

    faces: list[FloatArray] = field(default_factory=list)
    points: list[tuple[Sequence[float], str, str]] = field(default_factory=list)
    lines: list[tuple[FloatArray, str]] = field(default_factory=list)
    has_breaklines: bool = False

    @property
    def outlines(self) -> list[tuple[FloatArray, str]]:
        return [(line, name) for line, name in self.lines if is_closed(line)]


@dataclass(frozen=True)
class Drawing:
    """`unit` is that of the heights, and of x and y too where there is no `crs`. A `noun` names one of the layers."""

    path: Path
    layers: dict[str, Layer]
    noun: str
    unit: Unit | None
    crs: CRS | None = None
    warnings: tuple[str, ...] = ()

    def choose(self, kinds: tuple[str, ...], wish: str | None, flag: str | None) -> dict[str, Layer]:
        """The layers that `wish` names, or else the only one, of the first of these `kinds` that there is.

        A kind is an attribute of `Layer`. `flag` is the option that gave the wish, where there is one.
        """
        held = [{name: layer for name, layer in self.layers.items() if getattr(layer, kind)} for kind in kinds]
        wanted = " or ".join(kinds).replace("outlines", "closed lines")
        if not any(held):
            raise InputError(f"{self.path}: it holds no {wanted}. Export them again, with any CAD objects exploded.")
        names = list(dict.fromkeys(name for layers in held for name in layers))
        if wish is None:
            layers = next(filter(None, held))
            if len(layers) == 1:
                return layers
            fix = f"Choose with {flag} NAME, or join some with NAME,NAME" if flag else "Export the right one alone"
            raise InputError(f"{self.path}: it holds several {self.noun}s ({listed(list(layers))}). {fix}.")
        chosen = [wish] if wish in names else []
        for pattern in [] if chosen else wish.split(","):
            found = [name for name in names if matches(name, pattern)]
            if not found:
                raise InputError(
                    f"{self.path}: it has no {self.noun} {pattern!r} with {wanted}. Give {flag} one of {listed(names)}."
                )
            chosen += found
        return next(filter(None, ({name: layers[name] for name in chosen if name in layers} for layers in held)))


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(map(repr, names[:_MOST_LISTED])) + f" and {more:,} more" * (more > 0)


def is_closed(line: FloatArray) -> bool:
    return len(line) > 3 and bool(np.abs(line[0, :2] - line[-1, :2]).max() < 1e-6)


def as_triangles(quads: FloatArray) -> FloatArray:
    """From faces of four corners, of which a triangle repeats its last. The diagonal lies inside the face."""
    u, v, w = (quads[:, 1:, :2] - quads[:, :1, :2]).transpose(1, 2, 0)
    bent = (u[0] * v[1] - u[1] * v[0]) * (v[0] * w[1] - v[1] * w[0]) < 0
    quads = np.where(bent[:, None, None], np.roll(quads, 1, axis=1), quads)
    return np.concatenate([quads[:, :3], quads[(quads[:, 2] != quads[:, 3]).any(axis=1)][:, [0, 2, 3]]])
