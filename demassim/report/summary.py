"""Reports in a few plain sentences."""

from typing import Any


def summarise_update(report: dict[str, Any]) -> list[str]:
    sentences = [_points(report), _verdict(report["acceptance"]), _alignment(report["alignment"])]
    sentences += [_drift(report), _validation(report["cross_validation"])]
    if report["cells"] is not None:
        sentences += [_cells(report), _change(report["change"])]
    return [sentence for sentence in sentences if sentence]


def summarise_inspection(report: dict[str, Any]) -> list[str]:
    checks = [f"  {c['verdict']:<8}{c['name']:<16}{c['reason']}" for c in report["acceptance"]["checks"]]
    sentences = [_points(report), _validation(report["cross_validation"]), _verdict(report["acceptance"]), *checks]
    return [sentence for sentence in sentences if sentence]


def summarise_contents(contents: dict[str, Any]) -> list[str]:
    west, south, east, north = contents["bounds"]
    assumed = "" if contents["z_unit_declared"] else " (assumed)"
    rows = {
        "CRS": contents["crs"] or "none",
        "units": f"x and y: {contents['xy_unit']}; z: {contents['z_unit']}{assumed}",
        "x, y": f"{west:.10g} to {east:.10g}, {south:.10g} to {north:.10g}",
        "heights": "{:.2f} to {:.2f} m".format(*contents["height_range_m"]),
    }
    if contents["kind"] == "grid":
        title = "a grid of {columns:,} by {rows:,} cells, of which {voids:,} are voids".format(**contents)
        rows["cells"] = "{:.4g} by {:.4g} m".format(*contents["cell_m"])
    else:
        title = f"{contents['count']:,} points"
        rows["classes"] = "; ".join(f"{code}: {count:,}" for code, count in contents["classes"].items())
        rows["source ids"] = f"{len(contents['source_ids'])}"
        if contents["density_per_m2"]:
            rows["density"] = (
                f"{contents['density_per_m2']:.3g} {'ground ' * ('2' in contents['classes'])}points per m²"
            )
    if contents["covariance"]:
        rows["anomalies"] = "Hirvonen C0 {c0_m2:.3g} m², Ld {ld_m:.3g} m".format(**contents["covariance"])
    return [f"{contents['path']}: {title}", *(f"  {name:<12}{value}" for name, value in rows.items())]


def _drift(report: dict[str, Any]) -> str:
    drift, gridded = report["drift"], all(survey["kind"] == "grid" for survey in report["inputs"]["surveys"])
    if drift["applied"]:
        count = drift["strip_count"]
        lines = f"{count} {'grid' if gridded else 'flight line'}{'s' * (count != 1)}"
        done = f"Removed drift from {lines}" if drift["draped"] else f"Tied {lines} to each other, not to the model"
        return (
            f"{done}: {drift['mean_removed_m']:+.2f} m on average, {drift['max_removed_m']:.2f} m at most. "
            "If that height is real, --drift off keeps it."
        )
    why = "--drift is off" if drift["mode"] == "off" else drift["declined"] or "none stands out of the errors"
    offset = "" if drift["offset_m"] is None else f" The survey lies {drift['offset_m']:+.2f} m from the model."
    return f"Removed no height as drift: {why}.{offset}"


def _points(report: dict[str, Any]) -> str:
    points, inputs = report["points"], report["inputs"]
    sentence = (
        f"Used {points['used']:,} of {points['read']:,} points, {points['spacing_m']:.2f} m apart, "
        f"with a noise of {points['noise_m']:.3f} m."
    )
    units = sorted({(survey["xy_unit"], survey["z_unit"]) for survey in inputs["surveys"]} - {("metre", "metre")})
    if any(survey["datum_converted"] for survey in inputs["surveys"]):
        sentence += " Heights were converted to the model's vertical datum."
    return sentence + "".join(f" Survey units: x and y in {xy}, z in {z}." for xy, z in units)


def _validation(validation: dict[str, Any]) -> str:
    if not validation["points"]:
        return ""
    return (
        f"Cross-validation on {validation['points']:,} held-out points: RMSE {validation['rmse_m']:.3f} m, "
        f"against {validation['tin_rmse_m']:.3f} m for a TIN."
    )


def _cells(report: dict[str, Any]) -> str:
    cells = report["cells"]
    return (
        f"The survey covers {cells['surveyed']:,} of {cells['total']:,} cells. Their sigma is "
        f"{cells['rms_sigma_m']:.3f} m; the old model's was {cells['old_sigma_m']:.3f} m."
    )


def _change(change: dict[str, Any]) -> str:
    if not change["areas"]:
        return "No ground changed significantly."
    return (
        f"Ground changed on {change['area_m2']:,.0f} m²: "
        f"cut {change['cut_m3']:,.0f} ± {change['cut_sigma_m3']:,.0f} m³, "
        f"fill {change['fill_m3']:,.0f} ± {change['fill_sigma_m3']:,.0f} m³."
    )


def _alignment(alignment: dict[str, Any]) -> str:
    if not alignment["applied"]:
        return ""
    return (
        f"Removed a shift of {alignment['shift_east_m']:+.2f} ± {alignment['sigma_east_m']:.2f} m east and "
        f"{alignment['shift_north_m']:+.2f} ± {alignment['sigma_north_m']:.2f} m north."
    )


def _verdict(acceptance: dict[str, Any]) -> str:
    named = ", ".join(check["name"] for check in acceptance["checks"] if check["verdict"] == acceptance["verdict"])
    wording = {"pass": "passed", "warn": f"passed, with doubts about {named}", "fail": f"failed on {named}"}
    return f"Acceptance check: {wording[acceptance['verdict']]}."
