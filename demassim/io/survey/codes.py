"""Field codes, by which a surveyor says what each point is: those that were left out, and those that look wrong."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.notices import Notice
from demassim.core.robust import MAD_TO_SIGMA
from demassim.io.cad.drawings import listed
from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster
from demassim.io.reference.frames import Frame
from demassim.io.tables.headings import matches

_MOST_POINTS = 100_000  # larger surveys are not coded point by point
_NEIGHBOURS, _ROUNDS = 12, 12
_LEAST_STEP, _SIGMAS = 0.3, 5.0  # m, and times the scatter of a point's neighbours
_MOST_NAMED = 8


def exclusion_remarks(surveys: Sequence[Survey], patterns: Sequence[str]) -> tuple[list[str], list[str]]:
    """Notes on the codes that were left out, and warnings of patterns that match none."""
    notes, seen = [], set[str]()
    for survey in surveys if patterns else ():
        counts = Counter(survey.codes() or ())
        seen |= counts.keys()
        if gone := [code for code in counts if survey.excludes(code)]:
            notes.append(f"{survey.path}: {sum(map(counts.__getitem__, gone)):,} points were left out: {listed(gone)}.")
    idle = [pattern for pattern in patterns if not any(matches(code, pattern) for code in seen)]
    if not idle or not surveys:
        return notes, []
    words = "no point has a code like {idle}, which {--exclude-codes} names. {fix}"
    fix = (
        f"The codes are {listed(sorted(seen))}. A * stands for any text."
        if seen
        else "No codes were found. Head their column Code, or give it the role code."
    )
    return notes, [Notice("unused-code", words, surveys[0].path, idle=listed(idle), fix=fix)]


def odd_code_warnings(survey: Survey, frame: Frame) -> list[str]:
    """Of the codes whose points mostly stand out of their neighbours, in height or in their change from a model."""
    if survey.count > _MOST_POINTS or (every := survey.codes()) is None:
        return []
    codes = np.array([code for code in every if not survey.excludes(code)], object)
    if len(set(codes)) < 2:
        return []
    x, y, z = np.hstack([[chunk.x, chunk.y, chunk.z] for chunk in survey.heights()])
    middle = frame.ground_matrix(frame.grid.width / 2, frame.grid.height / 2)
    places, steps = (middle @ np.array(frame.grid.to_cells(x, y))).T, np.zeros(z.size)
    for values in (z, z - frame.sample(x, y)) if isinstance(frame, Raster) else (z,):
        known = np.flatnonzero(np.isfinite(values + x + y))
        if known.size > _NEIGHBOURS:
            step, is_clear = _steps(places[known], values[known])
            steps[known[is_clear]] = step[is_clear]
    totals = Counter(codes)
    odd = [(code, n) for code, n in Counter(codes[steps != 0]).most_common() if code and 2 * n >= totals[code]]
    if not odd:
        return []
    each = [
        f"{code!r} ({n} of {totals[code]}, {np.median(steps[(codes == code) & (steps != 0)]):+.1f} m)"
        for code, n in odd[:_MOST_NAMED]
    ]
    words = "points with these codes stand out of the ground around them: {codes}. If they are not ground, leave them "
    named = ", ".join(each) + f" and {len(odd) - _MOST_NAMED} more codes" * (len(odd) > _MOST_NAMED)
    return [Notice("odd-codes", words + "out with {--exclude-codes}.", survey.path, codes=named)]


def _steps(places: FloatArray, values: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Each value less the plane through most of its neighbours. A point on a bank's edge lies in either side's."""
    near = KDTree(places).query(places, _NEIGHBOURS + 1)[1][:, 1:]
    terms, rises = np.dstack([np.ones(near.shape), places[near] - places[:, None]]), values[near] - values[:, None]
    weights = np.ones(near.shape)
    for _ in range(_ROUNDS):  # towards the least absolute misfits
        weighted = (terms * weights[..., None]).transpose(0, 2, 1)
        plane = np.linalg.solve(weighted @ terms + 1e-6 * np.eye(3), weighted @ rises[..., None])
        misfits = np.abs(rises - (terms @ plane)[..., 0])
        weights = 1 / np.maximum(misfits, 0.02)
    step = -plane[:, 0, 0]
    return step, np.abs(step) > np.maximum(_LEAST_STEP, _SIGMAS * MAD_TO_SIGMA * np.median(misfits, axis=1))
