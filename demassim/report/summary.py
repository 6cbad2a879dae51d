"""Reports in a few plain sentences."""

from demassim.assimilate.alignment import AlignmentReport
from demassim.assimilate.mending import MendingReport
from demassim.assimilate.sensors import TRAITS
from demassim.report.update_records import (
    AllChange,
    CellsReport,
    ChangeReport,
    Findings,
    NotGround,
    UpdateReport,
    WaterReport,
)
from demassim.update.acceptance import Acceptance
from demassim.update.control import ControlReport
from demassim.update.water_levels import BodyReport

LEVEL_SOURCES = {
    "polygon": "its own height",
    "points": "its water points",
    "shore": "its shore",
    "model": "the old model",
    "none": "nothing",
}
_LISTED_LEVELS = 5
_NOTICEABLE = 0.02  # m between two levels


def summarise_update(report: UpdateReport) -> list[str]:
    if report["inputs"]["model"]["is_blank"]:
        return _summarise_first(report)
    sentences = [
        _points(report),
        _not_ground(report["not_ground"]),
        _verdict(report["acceptance"]),
        _alignment(report["alignment"]),
        _mending(report["mending"]),
    ]
    sentences += [
        _sensors(report, report["settings"]["sensor"] != "auto"),
        _drift(report),
        _control(report["control"]),
        _validation(report),
    ]
    cells, change, water = report["cells"], report["change"], report["water"]
    if cells and change and water:
        sentences += [_cells(cells, bool(report["tiles"])), _change(change), _all_change(change["all"])]
        sentences += [_water_surface(water), _water_levels(water["bodies"])]
    return [sentence for sentence in sentences if sentence]


def _summarise_first(report: UpdateReport) -> list[str]:
    sentences = [_points(report), _not_ground(report["not_ground"]), _verdict(report["acceptance"])]
    sentences += [_sensors(report, report["settings"]["sensor"] != "auto"), _drift(report) * report["drift"]["applied"]]
    sentences += [_control(report["control"]), _validation(report)]
    if (cells := report["cells"]) and (water := report["water"]):
        sentences += [
            f"The model has {cells['total']:,} cells of {report['inputs']['model']['cell_m']:.3g} m. "
            f"Their sigma (standard deviation) is {cells['rms_sigma_m']:.3f} m.",
            f"{water['filled_cells']:,} cells took the level of the survey's water." * bool(water["filled_cells"]),
            _water_levels(water["bodies"]),
        ]
    return [sentence for sentence in sentences if sentence]


def summarise_inspection(report: Findings) -> list[str]:
    checks = [f"  {c['verdict']:<8}{c['name']:<16}{c['reason']}" for c in report["acceptance"]["checks"]]
    sentences = [
        _points(report),
        _not_ground(report["not_ground"]),
        _sensors(report, False),
        _control(report["control"]),
        _validation(report),
        _verdict(report["acceptance"]),
        *checks,
    ]
    return [sentence for sentence in sentences if sentence]


def _sensors(report: Findings, given: bool) -> str:
    sensors = dict.fromkeys(survey["sensor"] for survey in report["inputs"]["surveys"])
    named = " and ".join(f"{TRAITS[sensor].described} ({sensor})" for sensor in sensors)
    return f"The survey is {named}." if given else f"Took the survey for {named}. If that is wrong, pass --sensor."


def _drift(report: UpdateReport) -> str:
    drift, settings = report["drift"], report["settings"]
    if drift["applied"] and drift["max_removed_m"] < _NOTICEABLE and not report["control"]:
        return f"The survey's heights needed little correction: {drift['max_removed_m']:.2f} m at most."
    if drift["applied"]:
        count, is_lidar = drift["strip_count"], drift["sensor"] == "lidar"
        parts = f"{count} {'flight line' if is_lidar else 'file'}{'s' * (count != 1)}"
        done = f"Removed {'drift' if is_lidar else 'a warp (offset, tilt or dome)'} from {parts}"
        if report["control"]:
            done = f"Fitted {parts} to the control points"
        elif not drift["draped"]:
            done = f"Tied {parts} to each other" + ", not to the model" * (not report["inputs"]["model"]["is_blank"])
        unasked = drift["draped"] and not report["control"] and drift["mode"] == settings["trust"] == "auto"
        return (
            f"{done}: {drift['mean_removed_m']:+z.2f} m on average, {drift['max_removed_m']:.2f} m at most."
            + " If that height is real, --drift off keeps it." * unasked
        )
    why = drift["declined"] or "it shows no clear offset, tilt or drift"
    if drift["mode"] == "off" or settings["trust"] == "survey":
        why = "--drift is off" if drift["mode"] == "off" else "its level is trusted"
    elif not TRAITS[drift["sensor"]].is_flown and not report["control"] and settings["trust"] == "auto":
        why = "such a survey does not drift or tilt"
    known = drift["offset_m"] is not None and drift["has_stable_ground"]
    offset = f" On unchanged ground it lies {drift['offset_m']:+z.2f} m from the model." if known else ""
    return f"Did not correct the survey's heights: {why}.{offset}"


def _control(control: ControlReport | None) -> str:
    if control is None:
        return ""
    return (
        f"At {control['used']} control point{'s' * (control['used'] != 1)} the survey's RMSE was "
        f"{control['rmse_before_m']:.3f} m, and is now {control['rmse_after_m']:.3f} m."
    )


def _points(report: Findings) -> str:
    points, inputs = report["points"], report["inputs"]
    lines = points.get("line_spacing_m")
    apart = f"on lines {float(f'{lines:.3g}'):,g} m apart" if lines else f"{points['spacing_m']:.2f} m apart"
    sentence = (
        f"Used {points['used']:,} of {points['read']:,} points, {apart}, with a noise of {points['noise_m']:.3f} m."
    )
    units = sorted({(survey["xy_unit"], survey["z_unit"]) for survey in inputs["surveys"]} - {("metre", "metre")})
    if any(survey["datum_converted"] for survey in inputs["surveys"]):
        sentence += " Heights were converted to the model's vertical datum."
    return sentence + "".join(f" Survey units: x and y in {xy}, z in {z}." for xy, z in units)


def _not_ground(found: NotGround) -> str:
    parts = [
        f"{each['area_m2']:,.0f} m² of {each['reason']} ({each['volume_m3']:+z,.0f} m³)" for each in found["left_out"]
    ]
    sentences = [f"Left out as not ground: {', '.join(parts)}. If that is ground, --keep-all keeps it."] * bool(parts)
    if found["in_doubt_m2"]:
        sentences.append(f"On {found['in_doubt_m2']:,.0f} m² it is in doubt what is ground, and sigma covers both.")
    return " ".join(sentences)


def _validation(report: Findings) -> str:
    validation, doubled = report["cross_validation"], report["cross_validation"].get("without_whole_lines_rmse_m")
    if not validation["points"]:
        return ""
    where = " in whole lines" if report["points"].get("line_spacing_m") else ""
    return (
        f"Cross-validation on {validation['points']:,} held-out points{where}: RMSE {validation['rmse_m']:.3f} m, "
        f"against {validation['tin_rmse_m']:.3f} m for plain triangles (a TIN)."
        + (f" Both are scaled to the real gaps; with lines left out, it was {doubled:.3f} m." if doubled else "")
    )


def _cells(cells: CellsReport, is_tiled: bool) -> str:
    where = " in the changed tiles" if is_tiled else ""
    covered = (
        f"The survey covers {cells['surveyed']:,} of {cells['total']:,} cells{where}. "
        f"Their sigma (standard deviation) is {cells['rms_sigma_m']:.3f} m"
    )
    if cells["old_sigma_source"] != "guessed":
        return f"{covered}; the old model's was {cells['old_sigma_m']:.3f} m."
    return (
        f"{covered}. No stable ground shows the old model's error, so its sigma of {cells['old_sigma_m']:.3f} m is "
        "a guess; pass --old-sigma if you know it."
    )


def _all_change(change: AllChange) -> str:
    delivered, levelled = change["net_as_delivered_m3"], change["net_at_model_level_m3"]
    both_ways = (
        f" An even layer and an offset look alike: the net is {delivered:+z,.0f} m³ as the survey was delivered, "
        f"and {levelled:+z,.0f} m³ at the old model's level."
    )
    return (
        f"Over all surveyed cells: cut {change['cut_m3']:,.0f} m³, fill {change['fill_m3']:,.0f} m³, "
        f"net {change['net_m3']:+z,.0f} ± {change['net_sigma_m3']:,.0f} m³."
        + both_ways
        * (abs(delivered - levelled) > _NOTICEABLE * change["area_m2"])
    )


def _change(change: ChangeReport) -> str:
    if not change["areas"]:
        return "No change stands out of the errors. Smaller change may still have happened."
    return (
        f"Ground changed significantly on {change['area_m2']:,.0f} m²: "
        f"cut {change['cut_m3']:,.0f} ± {change['cut_sigma_m3']:,.0f} m³, "
        f"fill {change['fill_m3']:,.0f} ± {change['fill_sigma_m3']:,.0f} m³."
    )


def _water_surface(water: WaterReport) -> str:
    if not water["kept_cells"] + (taken := water["filled_cells"] + water["stranded_cells"]):
        return ""
    took = f", and {taken:,} that were voids or stood above it took its level" if taken else ""
    return f"Under the survey's water, {water['kept_cells']:,} cells kept their old heights{took}."


def _water_levels(bodies: list[BodyReport]) -> str:
    levels = [
        f"{body['name']} at {body['level_m']:z.2f} m, from {LEVEL_SOURCES[body['source']]}"
        for body in bodies
        if body["level_m"] is not None
    ]
    more = f"; and {len(levels) - _LISTED_LEVELS:,} more in the report" if len(levels) > _LISTED_LEVELS else ""
    return f"Level water: {'; '.join(levels[:_LISTED_LEVELS])}{more}." if levels else ""


def _alignment(alignment: AlignmentReport) -> str:
    if not alignment["applied"]:
        return ""
    turned = f", a turn of {alignment['turn_deg']:+.3f}°" if alignment["turn_deg"] else ""
    turned += f", a scale of {alignment['scale']:.5f}" if alignment["scale"] not in (None, 1) else ""
    return (
        f"Removed a shift of {alignment['shift_east_m']:+.2f} ± {alignment['sigma_east_m']:.2f} m east and "
        f"{alignment['shift_north_m']:+.2f} ± {alignment['sigma_north_m']:.2f} m north{turned}."
    )


def _mending(found: MendingReport | None) -> str:
    if found is None:
        return ""
    shift = "No shift was removed."
    if found["shift_sigma_m"] is not None:
        shift = "It lay {shift_east_m:+.1f} m east and {shift_north_m:+.1f} m north (± {shift_sigma_m:.1f} m)."
    return (
        "Mended the whole model from {points:,} points, without {left_out:,} that stood out. " + shift + " Its heights "
        "were off by {offset_m:+.2f} ± {offset_sigma_m:.2f} m, by {per_km_of_height_m:+.1f} ± "
        "{per_km_of_height_sigma_m:.1f} m more for each km of height, by {per_slope_m:+.1f} ± {per_slope_sigma_m:.1f} "
        "m more for a slope of 100%, and by a broad error of {broad_sigma_m:.2f} m. At those points its RMSE went "
        "from {rmse_before_m:.2f} to {rmse_after_m:.2f} m. What follows is about the mended model."
    ).format(**found)


def _verdict(acceptance: Acceptance) -> str:
    named = ", ".join(check["name"] for check in acceptance["checks"] if check["verdict"] == acceptance["verdict"])
    wording = {"pass": "passed", "warn": f"passed, with doubts about {named}", "fail": f"failed on {named}"}
    checks = acceptance["checks"]
    skipped = sum(check["verdict"] == "skipped" for check in checks)
    unmade = f" {skipped} of its {len(checks)} checks could not be made." if skipped else ""
    return f"Acceptance check: {wording[acceptance['verdict']]}.{unmade}"
