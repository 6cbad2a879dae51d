"""What an update took its survey to be, what hangs on that, and the option that overrules it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from demassim.assimilate.sensors import TRAITS
from demassim.report.update_records import UpdateReport

_LEAST_HEIGHT = 0.005  # m: less shows as zero


class Assumption(NamedTuple):
    """`basis` is `given` by an option, `declared` by the files, `inferred` from the data, or merely `assumed`."""

    topic: str
    basis: str
    taken: str
    effect: str
    flags: list[str]


def describe_assumptions(report: UpdateReport) -> list[dict[str, Any]]:
    """From the figures of an update's report."""
    topics = (_sensor, _level, _warps, _position, _units, _crs, _datum, _depths, _classes, _old_sigma)
    if report["inputs"]["model"]["is_blank"]:
        return [found._asdict() for topic in (_sensor, _depths, _classes) if (found := topic(report))]
    return [found._asdict() for topic in topics if (found := topic(report))]


def _sensor(report: UpdateReport) -> Assumption:
    sensors = dict.fromkeys(survey["sensor"] for survey in report["inputs"]["surveys"])
    return Assumption(
        "sensor",
        "inferred" if report["settings"]["sensor"] == "auto" else "given",
        f"The survey is {' and '.join(TRAITS[sensor].described for sensor in sensors)}.",
        "This decides which errors of its own are looked for.",
        ["--sensor"],
    )


def _level(report: UpdateReport) -> Assumption:
    drift, settings = report["drift"], report["settings"]
    if report["control"] and drift["applied"]:
        effect = "Any error in their heights is in the result."
        return Assumption("level", "given", "The control points set the level.", effect, ["--control"])
    if report["mending"]:
        effect = "Any error in it is now in the whole model."
        return Assumption("level", "given", "The survey's own level is right.", effect, ["--correct-model"])
    is_given = settings["trust"] != "auto" or settings["drift"] != "auto"
    basis = "given" if is_given else "assumed" if drift["in_doubt_m"] >= _LEAST_HEIGHT else "inferred"
    if drift["applied"] and drift["draped"]:
        effect = _moving(report, "At its own level", drift["mean_removed_m"])
        return Assumption("level", basis, "The old model's level is right.", effect, ["--trust survey", "--control"])
    effect, flags = "No unchanged ground checks it, so any error in it counts as change.", ["--control"]
    if drift["has_stable_ground"] and drift["offset_left_m"] is not None:
        effect = _moving(report, "At the old model's level", -drift["offset_left_m"])
        flags = ["--trust model", *flags]
    elif not is_given:
        basis = "assumed"
    flags = ["--drift auto"] if settings["drift"] == "off" else flags
    return Assumption("level", basis, "The survey's own level is right.", effect, flags)


def _moving(report: UpdateReport, case: str, rise: float) -> str:
    if abs(rise) < _LEAST_HEIGHT:
        return f"{case}, the survey would lie no higher or lower on average."
    effect = f"{case}, the survey would lie {abs(rise):.2f} m {'higher' if rise > 0 else 'lower'} on average"
    if not report["change"]:
        return f"{effect}."
    volume = float(f"{abs(rise) * report['change']['all']['area_m2']:.2g}")
    return f"{effect}: about {volume:,.0f} m³ over its area."


def _warps(report: UpdateReport) -> Assumption:
    drift = report["drift"]
    basis = "inferred" if drift["mode"] == "auto" else "given"
    if not drift["applied"]:
        effect = "Any drift, tilt or dome in the survey is in the result."
        if basis == "inferred" and not TRAITS[drift["sensor"]].is_flown:
            return Assumption("warps", "assumed", "Such a survey has none.", effect, ["--sensor"])
        return Assumption("warps", basis, "No height was taken off.", effect, ["--drift drape"])
    count, part = drift["strip_count"], "flight line" if drift["sensor"] == "lidar" else "file"
    taken = f"Up to {drift['max_removed_m']:.3f} m was taken off {count:,} {part}{'s' * (count != 1)}."
    effect = "If that is real, as subsidence would be, it is missing from the result."
    return Assumption("warps", basis, taken, effect, ["--drift off"])


def _position(report: UpdateReport) -> Assumption:
    if report["mending"]:
        taken, effect = "The survey lies where its coordinates say.", "Any shift of its own is now in the whole model."
        return Assumption("position", "given", taken, effect, ["--no-align"])
    found, basis = report["alignment"], "assumed"
    effect = "A shift would show as cut on one side of a hill, and fill on the other."
    east, north = found["shift_east_m"], found["shift_north_m"]
    if east is not None and north is not None:
        if abs(east) > 2 * (found["sigma_east_m"] or 0) or abs(north) > 2 * (found["sigma_north_m"] or 0):
            effect = (
                f"As delivered, it lies {abs(east):.2f} m {'west' if east < 0 else 'east'} "
                f"and {abs(north):.2f} m {'south' if north < 0 else 'north'} of the old model."
            )
        else:
            basis, effect = "inferred", "No shift from the old model stands out of the errors."
    if found["applied"]:
        basis = "given" if report["settings"]["align"] else "inferred"
        return Assumption("position", basis, "The survey was moved onto the old model.", effect, ["--no-align"])
    return Assumption("position", basis, "The survey lies where its coordinates say.", effect, ["--align"])


def _units(report: UpdateReport) -> Assumption:
    model, surveys, settings = report["inputs"]["model"], report["inputs"]["surveys"], report["settings"]
    own = _basis(settings["z_unit"], all(survey["z_unit_declared"] for survey in surveys))
    old = _basis(settings["old_z_unit"], model["z_unit_declared"])
    return Assumption(
        "height_unit",
        "assumed" if "assumed" in (own, old) else own,
        f"Survey: {_each(survey['z_unit'] for survey in surveys)} ({own}). Old model: {model['z_unit']} ({old}).",
        "Another unit would scale every height.",
        ["--z-unit", "--old-z-unit"],
    )


def _crs(report: UpdateReport) -> Assumption:
    surveys = report["inputs"]["surveys"]
    bare = sum(not survey["crs_declared"] for survey in surveys)
    taken = f"{_each(survey['crs'] or 'None is stated' for survey in surveys)}."
    if bare and report["inputs"]["model"]["crs"]:
        taken += f" The old model's was used for {bare:,} file{'s' * (bare != 1)} with none."
    basis = _basis(report["settings"]["crs"], not bare)
    return Assumption("crs", basis, taken, "Another would put the survey elsewhere.", ["--crs"])


def _datum(report: UpdateReport) -> Assumption:
    sources = report["provenance"]["sources"]
    unconverted = {source["vertical_datum"] for source in sources if not source["datum_converted"]}
    effect = "A difference of datum would pass for an error of level, or for change."
    if any(source["datum_converted"] for source in sources):
        basis = _basis(report["settings"]["geoid"], True)
        return Assumption("vertical_datum", basis, "Heights were converted to the old model's.", effect, ["--geoid"])
    if report["settings"]["water_level"] is not None and all(each["depths"] for each in report["inputs"]["surveys"]):
        return Assumption(
            "vertical_datum", "given", "The water level is on the old model's.", effect, ["--water-level"]
        )
    taken = "Survey and old model share one."
    if len(unconverted - {None}) > 1:
        taken = "The files name different ones, but no height was converted."
    basis = _basis(None, len(unconverted) == 1 and None not in unconverted)
    return Assumption("vertical_datum", basis, taken, effect, ["--geoid"])


def _depths(report: UpdateReport) -> Assumption | None:
    if not any(survey["depths"] for survey in report["inputs"]["surveys"]):
        return None
    level = report["settings"]["water_level"]
    taken = f"Depths are measured down from a height of {level or 0:g} m."
    effect = "Another water level would move the whole bed by the difference."
    return Assumption("depths", _basis(level, False), taken, effect, ["--water-level"])


def _classes(report: UpdateReport) -> Assumption | None:
    points, settings = report["points"], report["settings"]
    if all(survey["kind"] == "grid" for survey in report["inputs"]["surveys"]):
        return None
    effect = "Plants or buildings among them would count as fill."
    if points["classified_here"]:
        taken = "No point was classed as ground, so the ground was found here."
        return Assumption("classes", "inferred", taken, effect, ["--classes"])
    codes, left_out = points["classes"], points["dropped"].get("other_class", 0)
    taken = f"Class{'es' * (len(codes) != 1)} {', '.join(map(str, codes))} made the surface."
    if left_out:
        taken += f" {left_out:,} points of other classes were left out."
    elif all(survey["kind"] == "table" for survey in report["inputs"]["surveys"]) and len(codes) == 1:
        return Assumption("classes", "assumed", "Every point lies on the surface.", effect, ["--classes"])
    if settings["surface"] == "dsm":
        effect = "If the old model is bare ground, plants and buildings count as fill."
    return Assumption("classes", _basis(settings["classes"], True), taken, effect, ["--classes", "--surface"])


def _old_sigma(report: UpdateReport) -> Assumption | None:
    if not (cells := report["cells"]):
        return None
    basis, how = {
        "stated": ("given", "as stated"),
        "remembered": ("inferred", "from the sigma that was written with the model"),
        "measured": ("inferred", "measured on unchanged ground"),
        "guessed": ("assumed", "a guess, for want of unchanged ground"),
    }[cells["old_sigma_source"]]
    effect = "A larger one would give the survey more weight, and make less of the change significant."
    return Assumption("old_sigma", basis, f"{cells['old_sigma_m']:.3f} m, {how}.", effect, ["--old-sigma"])


def _basis(option: Any, declared: bool) -> str:
    return "given" if option is not None else "declared" if declared else "assumed"


def _each(names: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(names))
