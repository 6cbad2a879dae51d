"""What draping did, in figures and in words."""

from typing import Any

import numpy as np

from demassim.core.robust import main_population, rms
from demassim.update.choices import DriftMode
from demassim.update.intake.samples import Sample
from demassim.update.register.curves import DriftCurves
from demassim.update.register.fitting import DriftFit

LARGE_REMOVAL = 0.5
DATUM_OFFSET = 2.0


def summarise_drift(fit: DriftFit, sample: Sample, mode: DriftMode) -> dict[str, Any]:
    """`offset_m` is survey minus model on stable ground before any correction."""
    removed, variance = fit.curves.at(sample.points) if fit.curves else (np.zeros(sample.old.size), np.zeros(1))
    stable = np.isfinite(sample.old) if fit.stable is None or not fit.stable.any() else fit.stable
    left = main_population((sample.differences - removed)[stable])[0] if stable.any() else None
    before, after = fit.mismatch or (None, None)
    return {
        "mode": mode,
        "applied": fit.curves is not None,
        "draped": fit.curves is not None and fit.declined is None,
        "declined": fit.declined,
        "mean_removed_m": float(removed.mean()),
        "rms_removed_m": rms(removed),
        "max_removed_m": float(np.abs(removed).max()),
        "sigma_m": float(np.sqrt(variance.mean())),
        "offset_m": None if left is None else left + float(removed[stable].mean()),
        "offset_left_m": left,
        "stable_share": fit.stable_share,
        "wavelength_m": fit.wavelength,
        "mismatch_before_m": before,
        "mismatch_after_m": after,
        "strip_count": 0 if fit.lengths is None else int(np.count_nonzero(fit.lengths)),
        "strips": [] if fit.curves is None or fit.lengths is None else _strips(fit.curves, fit.lengths.tolist()),
    }


def drift_warnings(drift: dict[str, Any], name: str) -> list[str]:
    warnings = []
    if drift["declined"] and drift["mode"] != "off":
        warnings.append(
            f"{name}: it was not draped onto the old model, because {drift['declined']}. "
            "Mark unchanged ground with --stable, or force draping with --drift drape."
        )
    if drift["max_removed_m"] > LARGE_REMOVAL:
        warnings.append(
            f"{name}: up to {drift['max_removed_m']:.2f} m of height was removed as drift. If that is real "
            "(subsidence, a biased model), --drift off keeps it."
        )
    if abs(offset := drift["offset_m"] or 0) > DATUM_OFFSET:
        warnings.append(datum_warning(name, offset))
    return warnings


def datum_warning(name: str, offset: float) -> str:
    return (
        f"{name}: it lies {abs(offset):.1f} m {'above' if offset > 0 else 'below'} the old model. Unless the ground "
        "has moved that much, their vertical datums differ (ellipsoid and geoid); see --geoid."
    )


def _strips(curves: DriftCurves, lengths: list[float]) -> list[dict[str, Any]]:
    strips = []
    for line, length in enumerate(lengths):
        knots = slice(curves.first[line], curves.first[line + 1])
        if length > 0:
            strips.append(
                {
                    "source_id": int(np.searchsorted(curves.lines.first, line, side="right") - 1),
                    "length_m": length,
                    "edge_tilt_m": abs(float(curves.tilt[line])),
                    "along_m": np.linspace(0, length, knots.stop - knots.start).round(1).tolist(),
                    "removed_m": curves.height[knots].round(4).tolist(),
                    "sigma_m": np.sqrt(curves.variance[knots]).round(4).tolist(),
                }
            )
    return strips
