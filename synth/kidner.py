"""Kidner's ranking of interpolators on Franke's six functions."""

import numpy as np

from demassim import Surface
from synth.table import row

LINEAR = ("level", "plane-down", "plane-up", "double-linear", "bilinear")
HIGHER_ORDER = ("biquadratic8", "biquadratic9", "jancaitis", "cubic", "bicubic12", "bicubic16", "akima", "biquintic")
OTHERS = ("nearest", "idw", "spline", "bspline")


def _first(x, y):
    return (
        0.75 * np.exp(-((9 * x - 2) ** 2 + (9 * y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((9 * x + 1) ** 2) / 49 - (9 * y + 1) / 10)
        + 0.5 * np.exp(-((9 * x - 7) ** 2 + (9 * y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((9 * x - 4) ** 2) - (9 * y - 7) ** 2)
    )


def _squared_radius(x, y):
    return (x - 0.5) ** 2 + (y - 0.5) ** 2


FRANKE = {
    "F1": _first,
    "F2": lambda x, y: (np.tanh(9 * y - 9 * x) + 1) / 9,
    "F3": lambda x, y: (1.25 + np.cos(5.4 * y)) / (6 + 6 * (3 * x - 1) ** 2),
    "F4": lambda x, y: np.exp(-81 * _squared_radius(x, y) / 16) / 3,
    "F5": lambda x, y: np.exp(-81 * _squared_radius(x, y) / 4) / 3,
    "F6": lambda x, y: np.sqrt(64 - 81 * _squared_radius(x, y)) / 9 - 0.5,
}


def errors(function, intervals=32, margin=4):
    """Each method's error variance on the unit square. The grid reaches beyond it, so that no edge rule is ranked."""
    nodes, dense = np.arange(-margin, intervals + margin + 1) / intervals, np.linspace(0, 1, 201)
    heights, truth = function(*np.meshgrid(nodes, nodes)), function(*np.meshgrid(dense, dense))
    cells = dense * intervals + margin + 0.5
    methods = LINEAR + HIGHER_ORDER + OTHERS
    return {name: float(np.var(Surface(heights, name).on_lattice(cells, cells) - truth)) for name in methods}


def main():
    found = [errors(function) for function in FRANKE.values()]
    orders = [sorted(LINEAR + HIGHER_ORDER, key=each.get) for each in found]
    ranks = {name: [order.index(name) + 1 for order in orders] for name in LINEAR + HIGHER_ORDER}
    print("Ranks on F1 to F6, from 33 by 33 nodes, in the order of their sums")
    for name in sorted(ranks, key=lambda name: sum(ranks[name])):
        paper = "best" if name == "biquintic" else "behind all higher orders" if name in LINEAR else "no figure"
        row(name, " ".join(f"{rank:2}" for rank in ranks[name]), paper)
    for name in OTHERS:
        ratio = np.exp(np.mean([np.log(each[name] / each["biquintic"]) for each in found]) / 2)
        row(f"{name}: error over the biquintic's", f"{ratio:.3g}", "not in the paper")
