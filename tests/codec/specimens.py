"""Grids that take every path through the codec, made from simulated terrain."""

import numpy as np

import demassim
from demassim.simulate.terrain import natural_ground
from demassim.workflows.synth import load_scenario


def terrain(rows=60, columns=70, seed=0):
    grid = {"rows": rows, "columns": columns, "cell": 2.0}
    scenario = demassim.Scenario.model_validate(load_scenario("corridor").model_dump() | {"grid": grid})
    return natural_ground(scenario, seed).heights.astype(np.float64)


def specimens(rows=60, columns=70):
    ground = terrain(rows, columns)
    ground -= np.median(ground)
    random, (row, column) = np.random.default_rng(1), np.indices(ground.shape)
    hole = (np.hypot(row - 30, column - 20) < 9) | (random.random(ground.shape) < 0.01)
    centimetres = np.round(ground + 300, 2)
    odd = (ground + 300).astype("f4")
    odd[5, :6] = np.nan, np.inf, -np.inf, -0.0, 1e-42, -9999
    odd.view("u4")[7, 3:5] = 0x7FC01234, 0xFF800001
    return {
        "metres_int16": np.where(hole, -32768, np.rint(ground * 5)).astype("i2"),
        "coast_uint8": np.rint(ground * 8).clip(0, 255).astype("u1"),
        "cliff_int32": (np.rint(ground) + 700 * (column + row / 3 > 40) * (row > 10) - 2 * row).astype("i4"),
        "metres_in_feet_uint16": np.rint(np.rint(ground * 10 + 500) / 0.3048).astype("u2"),
        "wide_int64": (ground * 2.0**40).astype("i8"),
        "top_uint64": (ground * 100 + 10_000).astype("u8") + np.uint64(2**64 - 2**20),
        "centimetres_float32": np.where(hole, np.nan, centimetres).astype("f4"),
        "centimetres_float64": np.round(ground, 2),
        "centimetres_widened": centimetres.astype("f4").astype("f8"),
        "own_rounding_float32": np.rint(ground * 100).astype("f4") * np.float32(0.01) + np.float32(271.3),
        "patched_float32": np.where(column > 45, ground + 300, centimetres).astype("f4"),
        "shore_float32": np.maximum(ground, -0.4321).astype("f4"),
        "full_float64": ground,
        "subnormal_float32": (ground * 1e-39).astype("f4"),
        "odd_float32": odd,
        "noise_uint16": random.integers(0, 2**16, (9, 11)).astype("u2"),
        "constant_int8": np.full((3, 4), -7, "i1"),
        "voids_only_float32": np.where(hole, np.nan, np.inf).astype("f4"),
    }
