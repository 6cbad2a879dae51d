"""The four experiments of Knudsen (2011)."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio

import demassim
from demassim.core.robust import rms
from demassim.simulate.scene import simulate
from demassim.workflows.synth import load_scenario
from synth.table import row

CORRIDOR = load_scenario("corridor")
PAPER_WEIGHTS = {
    "no noise": (0, "0.30420 0.29346 0.49874"),
    "noise on A": ([0.1, 0, 0], "0.23022 0.30178 0.53773"),
    "noise on all": (0.1, "0.29204 0.29875 0.41855"),
}


def characterisation():
    print("1. Geostatistics (our terrain is simulated; the paper's is a real site)")
    scene = simulate(CORRIDOR)
    raw, anomalies = scene.truth - scene.truth.mean(), scene.truth - demassim.bcf(scene.truth)
    x, y = scene.grid.centres(scene.grid.window)
    for what, model, paper in (
        ("heights, along the grid", demassim.fit_hirvonen_to_grid(raw, 1.6), "85 m², 182 m"),
        ("anomalies (cmax 1 m), along the grid", demassim.fit_hirvonen_to_grid(anomalies, 1.6), "0.57 m², 44.8 m"),
        ("anomalies, random pairs", demassim.fit_hirvonen(x, y, anomalies, bin_width=1.6), "no figure"),
    ):
        row(f"C0, Ld of {what}", f"{model.variance:.2f} m², {model.half_length:.1f} m", paper)


def corridor(folder):
    files, scene = demassim.synth(CORRIDOR, folder), simulate(CORRIDOR)
    strip = np.zeros(scene.truth.shape, bool)
    strip[494:556, :625] = True

    def score(what, **options):
        result = demassim.update_model(files.old, files.lidar, folder / "out.tif", overwrite=True, **options)
        with rasterio.open(result.height) as height, rasterio.open(result.sigma) as sigma:
            error, sigmas = height.read(1) - scene.truth, sigma.read(1)
        row(f"RMSE, {what}", f"{rms(error[strip]):.3f} m, road {rms(error[strip & scene.changed]):.3f} m")
        return np.mean(np.abs(error[strip]) <= 1.96 * sigmas[strip])

    plain = {"policy": "replace", "seam": "step", "drift": "off"}
    three_corners = plain | {"method": "sk", "neighbours": 3, "covariance": (0.57, 44.8)}
    print("2. Updating the corridor")
    score("TIN", method="tin", **plain)
    score("simple kriging on 3 corners, noise ignored", noise=0, **three_corners)
    print("3. Handling noise")
    triangle = np.array([[0, 0], [4, 3], [4, 0]])
    for what, (noise, paper) in PAPER_WEIGHTS.items():
        weights = demassim.kriging_weights(triangle, triangle.mean(axis=0), demassim.Hirvonen(0.5, 5), noise)
        row(f"weights, {what}", " ".join(f"{weight:.5f}" for weight in weights), paper)
    score("simple kriging on 3 corners, with noise", noise=0.05**0.5, **three_corners)
    row("cells within 1.96 sigma", f"{score('default settings'):.1%}")


def draping(seeds=50):
    print(f"4. Draping, mean of {seeds} seeds, ends included")
    before, after = [], []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        old = random.normal(0, 0.5**0.5, 1001)
        new = random.normal(0, 0.05**0.5, 1001) + np.abs(random.normal(0, 0.01, 1001)).cumsum()
        before.append(rms(new))
        after.append(rms(new - demassim.estimate_drift(100.0 * np.arange(1001), 0, new - old)))
    row("RMS before", f"{np.mean(before):.2f} m", "4.45 m")
    row("RMS after", f"{np.mean(after):.3f} m", "0.24 m")


def main():
    characterisation()
    with tempfile.TemporaryDirectory() as scratch:
        corridor(Path(scratch))
    draping()
