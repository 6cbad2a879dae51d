"""What is kept of a survey's files, to know them again and to tell where they lay.

A file is known by a few of its points, which stay the same when it is renamed, converted, shuffled, merged or clipped.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.io.point_files import Survey
from demassim.io.survey.dates import date_of
from demassim.points.store import Points, joined, members_of, read_bucket, unpack
from demassim.points.strata import Strata
from demassim.update.intake.surveys import Intake

_SAMPLED, _SAMPLED_PER_FILE = 100_000, 500
_WITNESSES, _WITNESSES_PER_FILE = 64, 8
_BEYOND_CHANCE = 5  # so many heights do not all agree by chance, even on the same pegs or cells
_SAME = 0.0015  # m: formats round to a millimetre
_BLOCKS = 64  # along a footprint's longer side, at most
_RIM_SHARE = 0.25  # of a file's points: fewer in the outermost blocks of a footprint may well lie just outside it


class Footprint(BaseModel, frozen=True):
    """Which blocks of a `box` (west, south, east, north) hold points. `blocks` is their mask, packed as text."""

    box: tuple[float, float, float, float]
    shape: tuple[int, int]
    blocks: str

    @classmethod
    def of(cls, x: FloatArray, y: FloatArray, least_side: float) -> Self:
        box = float(x.min()), float(y.min()), float(x.max()), float(y.max())
        width, height = box[2] - box[0], box[3] - box[1]
        side = max(width / _BLOCKS, height / _BLOCKS, least_side)
        shape = max(int(width / side), 1), max(int(height / side), 1)
        mask = np.histogram2d(x, y, shape)[0] > 0
        return cls(box=box, shape=shape, blocks=base64.b64encode(zlib.compress(np.packbits(mask).tobytes())).decode())

    def overlaps(self, x: FloatArray, y: FloatArray) -> bool:
        """Whether points lie on it, and not merely along its edge."""
        counts = np.histogram2d(x, y, self.shape, [self.box[::2], self.box[1::2]])[0]
        bits = np.frombuffer(zlib.decompress(base64.b64decode(self.blocks)), np.uint8)
        mask: BoolArray = np.unpackbits(bits, count=counts.size).reshape(self.shape) > 0
        inner = np.lib.stride_tricks.sliding_window_view(np.pad(mask, 1), (3, 3)).all(axis=(2, 3))
        return bool(counts[inner].any() or counts[mask].sum() > _RIM_SHARE * x.size or counts[mask].all())


class Trace(BaseModel, frozen=True):
    """A file that went into a model. `witnesses` are some of its `points`: x and y in the model's CRS, z in metres.

    `days` are the first and last of measuring, if they are known.
    """

    name: str
    days: tuple[date, date] | None
    points: int
    witnesses: list[tuple[float, float, float]]
    footprint: Footprint


class Recognition(NamedTuple):
    """The `traces` of a survey's files, and the earlier traces that they meet.

    `repeats` pairs a file's name with the same data, and `newer` a file's trace with later data of the same ground.
    """

    traces: list[Trace]
    repeats: list[tuple[str, Trace]]
    newer: list[tuple[Trace, Trace]]


def recognise(intake: Intake, strata: Strata, earlier: Sequence[Trace], day: date | None) -> Recognition:
    """`day` overrules the dates in the files."""
    site, (sample, counts) = intake.site, _sample(intake)
    unit = math.sqrt(abs(site.grid.transform.determinant)) / site.cell_size  # a metre, in the model's CRS
    found = Recognition([], [], [])
    for file, members in enumerate(members_of(sample.file, counts.size)):
        if members.size == 0:
            continue
        survey, stratum, own = intake.surveys[file], strata.of_file[file], sample.take(members)
        layout, (x, y) = strata.layouts[stratum], site.to_world(own.x, own.y)
        spacing = max(strata.spacing[stratum] * math.sqrt(counts[file] / own.size), layout.spacing if layout else 0)
        days = (day, day) if day else _days_of(survey)
        digits = 4 - round(math.log10(unit))
        witnesses = np.column_stack([x.round(digits), y.round(digits), own.z.round(4)])
        trace = Trace(
            name=survey.path.name,
            days=days,
            points=int(counts[file]),
            witnesses=witnesses[: max(_WITNESSES // counts.size, _WITNESSES_PER_FILE)].tolist(),
            footprint=Footprint.of(x.round(digits), y.round(digits), 2 * max(spacing, site.cell_size) * unit),
        )
        found.traces.append(trace)
        later = (each for each in earlier if days and each.days and days[1] < each.days[0])
        found.newer.extend((trace, each) for each in later if each.footprint.overlaps(x, y))
    found.repeats.extend(_repeats(intake, counts, earlier))
    return found


def _days_of(survey: Survey) -> tuple[date, date] | None:
    """The day on which a file was written says nothing of the ground."""
    dated = date_of(survey)
    return (dated.first, dated.last) if dated and dated.basis != "file_created" else None


def _sample(intake: Intake) -> tuple[Points, FloatArray]:
    """Some of the points, in random order; and how many each file has."""
    spill, files, random = intake.spill, len(intake.surveys), np.random.default_rng(0)
    wanted = max(_SAMPLED // files, _SAMPLED_PER_FILE)
    shares = np.array([min(wanted / max(min(survey.count, spill.total), 1), 1) for survey in intake.surveys])
    parts, counts = [], np.zeros(files)
    for bucket in spill.counts:
        for records in spill.pieces(bucket):
            own = np.bincount(records["file"], minlength=files)
            counts += own
            # A bucket's records lie file by file.
            chosen = [
                start + random.choice(count, math.ceil(count * share), replace=False)
                for start, count, share in zip(
                    (own.cumsum() - own)[own > 0], own[own > 0], shares[own > 0], strict=True
                )
            ]
            parts.append(unpack(records[np.concatenate(chosen)], spill, bucket, intake.site))
    sample = joined(parts)
    return sample.take(random.permutation(sample.size)), counts


def _repeats(intake: Intake, counts: FloatArray, earlier: Sequence[Trace]) -> list[tuple[str, Trace]]:
    """A few points in common, such as benchmarks or the overlap of two tiles, do not make a repeat."""
    if not earlier:
        return []
    x, y, z = np.concatenate([trace.witnesses for trace in earlier]).T
    gaps, files = _nearest_heights(intake, *intake.site.from_world(x, y), z)
    ends, repeats = np.cumsum([len(trace.witnesses) for trace in earlier])[:-1], []
    for trace, gap, file in zip(earlier, np.split(gaps, ends), np.split(files, ends), strict=True):
        met = np.isfinite(gap)
        agrees = met.sum() >= min(_BEYOND_CHANCE, met.size) and (gap[met] <= _SAME).all()
        if agrees and (met.mean() > 0.5 or met.mean() * trace.points > 0.5 * counts[np.unique(file[met])].sum()):
            repeats.append((intake.surveys[file[met][0]].path.name, trace))
    return repeats


def _nearest_heights(intake: Intake, x: FloatArray, y: FloatArray, z: FloatArray) -> tuple[FloatArray, IntArray]:
    """Of the survey's points at each position, how near to `z` one comes (infinite if there is none), and its file."""
    site, spill = intake.site, intake.spill
    near = _SAME + site.cell_size * 2**-15  # positions are stored in steps of a cell
    gaps, files = np.full(x.size, np.inf), np.zeros(x.size, int)
    for bucket in spill.counts:
        window = spill.window(bucket).grown(1)
        if (inside := np.flatnonzero(site.within(window, x, y))).size:
            points = read_bucket(spill, bucket, site)
            for witness in inside:
                there = np.flatnonzero(np.abs(points.x - x[witness]) <= near)
                there = there[np.abs(points.y[there] - y[witness]) <= near]
                if there.size and (own := np.abs(points.z[there] - z[witness])).min() < gaps[witness]:
                    gaps[witness], files[witness] = own.min(), points.file[there[own.argmin()]]
    return gaps, files
