"""Which column plays which role: by the header, or as `--columns` says."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from demassim.core.errors import InputError
from demassim.io.tables.cells import SPACES, is_number, is_whole, seconds, spelled
from demassim.io.tables.headings import (
    DIFFERENTIAL,
    FIXED,
    FLOAT,
    SINGLE,
    code_column,
    read_heading,
    same_name,
    typical_sigma,
)
from demassim.io.tables.layout import Layout
from demassim.io.tables.text import shown

_ROLES = ("x", "y", "z", "lon", "lat", "depth", "sigma", "status", "time", "line", "class")
_UNUSED = ("_", "", "id", "code", "description")
_OPTIONAL = ("sigma", "status", "time", "line", "class")
_COUNTER_ROWS = 50
_DAY_OF_1970, _DAY_OF_2100 = 25_569, 73_051  # as spreadsheets count
_OF_RECEIVERS = re.compile("fix|sol|rtk|gnss|gps", re.IGNORECASE)
_USES = {
    "sigma": "was read as each point's vertical sigma",
    "status": f"was read as the GNSS solution. A point that states no sigma gets {FIXED:g} m if it is fixed, "
    f"{FLOAT:g} m if float, {DIFFERENTIAL:g} m if differential and {SINGLE:g} m if single",
}


@dataclass
class Columns:
    """Positions by role. Longitude, latitude and depth stand under x, y and z. Empty if nothing names them."""

    positions: dict[str, int] = field(default_factory=dict)
    geographic: bool = False
    depths: bool = False
    ellipsoidal: bool = False
    warnings: list[str] = field(default_factory=list)


def name_columns(
    path: Path,
    layout: Layout,
    wish: str | None,
    noise: str | None,
    in_degrees: bool,
    needed: str = "xyz",
    *,
    depths: bool = False,
) -> Columns:
    """`in_degrees` prefers longitude and latitude, where a table has eastings and northings too.

    `depths` says that the values are known to be positive down, and prefers a column that is headed so.
    """
    columns = Columns()
    by_position = wish is not None and "=" not in wish
    named = {} if wish is None else _by_position(path, layout, wish) if by_position else _by_name(path, layout, wish)
    if noise is not None:
        named["sigma"] = _find(path, layout, noise, "Give --noise a number, or a column")
    if layout.header and not by_position:
        if depths and named.keys().isdisjoint({"z", "depth"}):
            named |= _depth_column(path, layout, columns.warnings)
        named = _from_header(path, layout, named, in_degrees, needed, columns.warnings)
    elif wish is None:
        columns.positions = named
        return columns

    columns.geographic, columns.depths = "lon" in named, "depth" in named
    places = {"lon": "x", "lat": "y", "depth": "z"}
    columns.positions = {places.get(role, role): index for role, index in named.items()}
    columns.ellipsoidal = "z" in named and _role_of(layout, named["z"]) == "ellipsoidal"
    if missing := [role for role in needed if role not in columns.positions]:
        known = f"its header ({_listed(layout)})" if wish is None else f"--columns {wish}"
        raise InputError(
            f"{path}: {known} names no column for {' or '.join(missing)}. "
            "Name them like --columns x=Easting,y=Northing,z=Level or --columns id,y,x,z."
        )
    if len(set(columns.positions.values())) < len(named) or ("lon" in named) != ("lat" in named):
        raise InputError(f"{path}: the roles of its columns clash. Give --columns x and y, or lon and lat, once each.")
    if layout.header and by_position:
        _note_contradictions(layout, columns, needed)
    as_heights = "z" in needed and not (depths or columns.depths)
    if as_heights and _role_of(layout, columns.positions["z"]) == "depth":
        columns.warnings.append("its depths were taken as heights. If they grow downwards, name them depth, not z.")
    return columns


def find_codes(path: Path, layout: Layout, wish: str | None, positions: dict[str, int]) -> int | None:
    """The column of field codes. With no header to say, it is the one after the heights, as in a PNEZD file."""
    for place, item in enumerate((wish or "").split(",")):
        role, equals, name = (part.strip() for part in item.partition("="))
        if role.lower() in ("code", "description"):
            return _find(path, layout, name, "Give --columns a column") if equals else place
    found = code_column(layout.header) if layout.header else max(positions[role] for role in "xyz") + 1
    return None if found in positions.values() or (found or 0) >= max(len(row) for _, row in layout.sample) else found


def _depth_column(path: Path, layout: Layout, warnings: list[str]) -> dict[str, int]:
    roles = [_role_of(layout, index) for index in range(len(layout.header))]
    indices = _filled(layout, [index for index, role in enumerate(roles) if role == "depth"])
    names = [layout.header[index] for index in indices]
    if len(names) > 1:
        raise InputError(
            f"{path}: its columns {' and '.join(map(repr, names))} could each be depth. "
            f"Choose one, like --columns 'depth={names[0]}'."
        )
    if names and "z" in roles:
        warnings.append(
            f"its column {names[0]!r} was read as the depths, and {layout.header[roles.index('z')]!r} was not used."
        )
    return {"depth": indices[0]} if names else {}


def _role_of(layout: Layout, index: int) -> str | None:
    return read_heading(layout.header[index]).role if index < len(layout.header) else None


def _note_contradictions(layout: Layout, columns: Columns, roles: str) -> None:
    for role in roles:
        index = columns.positions[role]
        if _role_of(layout, index) in {"x", "y", "z"} - {role}:
            columns.warnings.append(f"its column {layout.header[index]!r} was read as {role}, as --columns says.")


def _by_position(path: Path, layout: Layout, wish: str) -> dict[str, int]:
    named: dict[str, int] = {}
    for index, word in enumerate(word.strip().lower() for word in wish.split(",")):
        if word not in _UNUSED:
            _assign(path, named, word, index)
    if max(named.values(), default=0) >= max(len(cells) for _, cells in layout.sample):
        raise InputError(f"{path}: it has {layout.width} columns, fewer than --columns {wish} names. Name fewer.")
    return named


def _by_name(path: Path, layout: Layout, wish: str) -> dict[str, int]:
    named: dict[str, int] = {}
    for item in wish.split(","):
        role, equals, name = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(f"--columns {wish}: it mixes two forms. Write either id,y,x,z or x=East,y=North,z=Level.")
        if role.lower() not in _UNUSED:
            _assign(path, named, role.lower(), _find(path, layout, name, "Give --columns a column"))
    return named


def _assign(path: Path, named: dict[str, int], role: str, index: int) -> None:
    if role not in _ROLES:
        raise InputError(f"{path}: {role!r} in --columns is not a role. Use {', '.join(_ROLES)}, id or _.")
    if named.setdefault(role, index) != index:
        raise InputError(f"{path}: --columns names {role} twice. Write _ for a column to pass over.")


def _find(path: Path, layout: Layout, name: str, fix: str) -> int:
    found = [i for i, heading in enumerate(layout.header) if heading == name]
    found = found or [i for i, heading in enumerate(layout.header) if same_name(heading, name)]
    if len(found) == 1:
        _check_alignment(path, layout)
        return found[0]
    if not layout.header:
        raise InputError(f"{path}: it has no header to find {name!r} in. Use positions, like --columns x,y,z,sigma.")
    amount = "several columns" if found else "no column"
    raise InputError(f"{path}: it has {amount} {name!r}. {fix} that its header has once ({_listed(layout)}).")


def _check_alignment(path: Path, layout: Layout) -> None:
    """Between spaces, a heading of two words would shift those after it."""
    if layout.separator == SPACES and max(len(cells) for _, cells in layout.sample) < len(layout.header):
        raise InputError(
            f"{path}: its header ({_listed(layout)}) has more words than its rows have values. "
            "Name the columns by position, like --columns id,x,y,z."
        )


def _from_header(
    path: Path, layout: Layout, named: dict[str, int], in_degrees: bool, needed: str, warnings: list[str]
) -> dict[str, int]:
    _check_alignment(path, layout)
    found: dict[str, list[int]] = {}
    for index in range(len(layout.header)):
        if (role := _role_of(layout, index)) and index not in named.values():
            found.setdefault(role, []).append(index)
    headed = {index: role for role, indices in found.items() for index in indices}
    found = {role: _filled(layout, indices) for role, indices in found.items()}
    empty = {role for role, indices in found.items() if not layout.column(indices[0])}
    filled = (found.keys() - empty) | named.keys()
    # Receivers write every column that they know, and fill those of the project's CRS.
    for roles, others in ((("x", "y"), {"lon", "lat"}), (("lon", "lat"), {"x", "y"}), (("z",), {"depth"})):
        if filled >= others:
            found = {role: indices for role, indices in found.items() if not (role in roles and role in empty)}
    if "z" in needed and "ellipsoidal" in filled and filled.isdisjoint({"z", "depth"}):
        name = layout.header[found["ellipsoidal"][0]]
        if filled >= {"x", "y"}:
            raise InputError(
                f"{path}: its only heights, {name!r}, are above the ellipsoid. Pass --columns 'z={name}' and, unless "
                "the model's are too, --geoid."
            )
        found["z"] = found["ellipsoidal"]
        warnings.append(f"its column {name!r} was read as z: heights above the ellipsoid, not above sea level.")
    kept = {index for indices in found.values() for index in indices}
    passed = [index for index, role in headed.items() if index not in kept and role in (*needed, "lon", "lat")]
    if passed:
        warnings.append(f"its empty columns were passed over: {', '.join(layout.header[index] for index in passed)}.")
    present = found.keys() | named.keys()
    angles = present >= {"lon", "lat"} and (in_degrees or not present >= {"x", "y"})
    angles = bool(named.keys() & {"lon", "lat"}) or (angles and not named.keys() & {"x", "y"})
    wanted = [*(("lon", "lat") if angles else ("x", "y")), *(() if "depth" in named else ("z",)), *_OPTIONAL]
    if "z" not in needed:
        wanted = wanted[:2]
    elif "depth" in found and present.isdisjoint({"z"}) and "depth" not in named:
        name = layout.header[found["depth"][0]]
        raise InputError(
            f"{path}: it has depths, whose sign is not known. "
            f"If they grow downwards, pass --depths or --columns 'depth={name}'; "
            f"if they are heights, --columns 'z={name}'; if they are negative below the water, that and --water-level."
        )
    named = dict(named)
    for role in (role for role in wanted if role in found and role not in named):
        found[role] = _likeliest(layout, role, found[role])
        if not found[role]:
            continue
        names = [layout.header[index] for index in found[role]]
        if len(names) > 1:
            raise InputError(
                f"{path}: its columns {' and '.join(map(repr, names))} could each be {role}. "
                f"Choose one, like --columns '{role}={names[0]}'."
            )
        if objection := _objection(layout, role, found[role][0]):
            warnings.append(f"its column {names[0]!r} was not used: {objection}.")
        else:
            named[role] = found[role][0]
            warnings += [f"its column {names[0]!r} {_USES[role]}."] if role in _USES else []
    return named


def _filled(layout: Layout, indices: list[int]) -> list[int]:
    """Those of the columns that hold values in the first rows, or all if none does."""
    return [index for index in indices if layout.column(index)] or indices


def _likeliest(layout: Layout, role: str, indices: list[int]) -> list[int]:
    """Receivers write several sigmas, and a column called Status may be about anything."""
    if role == "sigma":
        vertical = [index for index in indices if read_heading(layout.header[index]).is_vertical]
        return sorted(vertical, key=lambda index: not any(map(is_number, layout.column(index))))[:1] or indices
    if role == "status":
        telling = [index for index in indices if _holds_solutions(layout.column(index))]
        return (telling or [index for index in indices if _OF_RECEIVERS.search(layout.header[index])])[:1]
    return indices


def _holds_solutions(cells: list[str]) -> bool:
    return any(not math.isnan(typical_sigma(cell)) for cell in cells)


def _objection(layout: Layout, role: str, index: int) -> str | None:
    """Why an optional column is not what its heading suggests."""
    cells = layout.column(index)
    if role == "class":
        codes = [spelled(cell.replace(",", "."), ".") for cell in cells]
        if 2 * sum(code in range(256) for code in codes) <= len(cells):
            return "it holds no LAS class numbers, so all points count as ground"
    if role == "time" and cells and not layout.numeric[index] and 2 * sum(map(_is_time, cells)) <= len(cells):
        return f"{shown(cells[0])} is neither seconds nor an ISO 8601 time"
    if role == "time" and _are_spreadsheet_days(cells):
        return f"{shown(cells[0])} looks like a spreadsheet's count of days. Save the times like 2026-04-11 09:30:05"
    if role == "sigma" and cells and not any(map(is_number, cells)):
        return "it holds no numbers"
    if role == "status" and not _holds_solutions(cells):
        return "it holds no words such as FIX, FLOAT or SINGLE, and receivers differ in what their numbers mean"
    if role == "line" and len(set(cells)) == len(cells) > _COUNTER_ROWS and all(map(is_whole, cells)):
        return "it numbers the rows, not survey lines"
    return None


def _are_spreadsheet_days(cells: list[str]) -> bool:
    """Seconds of the day lie in the same range, but are not long fractions that come to whole 86,400ths."""
    days = [spelled(cell.replace(",", "."), ".") or 0.0 for cell in cells]
    on_the_second = all(
        _DAY_OF_1970 < day < _DAY_OF_2100 and abs(math.remainder(day * 86_400, 1)) < 0.01 for day in days
    )
    return on_the_second and any(round(day, 4) != day for day in days)


def _is_time(cell: str) -> bool:
    try:
        seconds(cell)
    except ValueError:
        return False
    return True


def _listed(layout: Layout) -> str:
    return ", ".join(heading[:30] for heading in layout.header[:12]) + (", ..." if layout.header[12:] else "")
