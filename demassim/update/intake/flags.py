"""Which points count although they are flagged synthetic, and what to say of the flagged points that do not.

LAS has one flag for all that no laser measured: the points that fill a lidar's gaps, and a whole cloud from images.
"""

from collections import Counter
from collections.abc import Iterable

from demassim.io.clouds.classes import UNCLASSIFIED, WATER_SURFACES
from demassim.io.survey.surveys import Survey
from demassim.update.intake.streaming import Streamed

_TO_CLEAR = "clear the flag, as with las2las -set_{}_flag 0"


def synthetic_classes_to_use(
    files: list[Streamed], wanted: list[tuple[int, ...]], *, named: bool, classifies: bool
) -> tuple[int, ...]:
    """`named` says that the user chose the classes, and `classifies` that unclassified points may turn out ground.

    The files are judged together, since one tile of a lidar delivery may hold nothing but the fill of a lake.
    """
    plain = sum((file.classes for file in files), Counter[int]())
    synthetic = sum((file.synthetic for file in files), Counter[int]())
    usable = set(UNCLASSIFIED if classifies else ()).union(*wanted)
    on_land = sum(count for code, count in synthetic.items() if code in usable or code not in WATER_SURFACES)
    if usable.isdisjoint(plain) and on_land > plain.total():
        return tuple(sorted(synthetic))
    return tuple(sorted(usable.intersection(synthetic).difference(plain))) if named else ()


def why_only_flagged(survey: Survey, file: Streamed, wanted: tuple[int, ...]) -> tuple[str, str] | None:
    """The cause and the fix, if flags are what leaves a file without points of the `wanted` classes."""
    if codes := sorted(set(wanted).intersection(file.synthetic)):
        listed = ",".join(map(str, codes))
        cause = f"{survey.path}: its points of class {listed} are all flagged synthetic, as those that fill gaps are"
        return cause, f"To use them, give it an update of its own and pass --classes {listed}."
    if file.synthetic and not file.classes:
        cause = f"{survey.path}: it holds only points that are flagged synthetic, none of a class that is used"
        return cause, f"To use them, give it an update of its own. Its classes are {_listed(file.synthetic)}."
    if file.withheld and not (file.classes and set(wanted).isdisjoint(file.withheld)):
        which = f"its points of class {_listed(set(wanted) & set(file.withheld) or file.withheld)}"
        cause = f"{survey.path}: {which} are all flagged withheld, which marks them as deleted"
        return cause, f"If they are good, {_TO_CLEAR.format('withheld')}."
    return None


def flag_warnings(survey: Survey, file: Streamed, wanted: tuple[int, ...]) -> list[str]:
    """Of a file that was used, if flags took most of its `wanted` points."""
    kept = sum(file.classes[code] for code in wanted)
    return [
        f"{survey.path}: {count:,} of its points of the classes used are flagged {flag} and were left out, against "
        f"{kept:,} that were kept. If they are good, {_TO_CLEAR.format(flag)}."
        for flag, counts in (("synthetic", file.synthetic), ("withheld", file.withheld))
        if file.inside and (count := sum(counts[code] for code in wanted)) > kept
    ]


def _listed(codes: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(codes)))
