"""Errors of the ground classifier on labelled clouds: python benchmarks/ground.py $DEMASSIM_DATA/isprs/*.laz"""

import argparse
from pathlib import Path

import numpy as np

from demassim.ground.classifier import find_ground
from demassim.io.point_files import GROUND_CLASS
from demassim.io.survey.surveys import open_survey
from demassim.workflows.ground import may_be_ground


def errors(path: Path) -> tuple[float, float, float]:
    """Percentages of the ground that was missed (type I), of the rest that was taken (type II), and of all points."""
    survey = open_survey(path, None)
    (cloud,) = survey.chunks(size=survey.count, select=may_be_ground)
    metres = survey.xy_unit.metres
    labelled = cloud.classification == GROUND_CLASS
    wrong = find_ground(cloud.x * metres, cloud.y * metres, cloud.z, cloud.last_return) != labelled
    return 100 * wrong[labelled].mean(), 100 * wrong[~labelled].mean(), 100 * wrong.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clouds", nargs="+", type=Path, help="projected clouds whose class 2 is the reference")
    rows = [(path.stem, errors(path)) for path in parser.parse_args().clouds]
    rows.append(("mean", tuple(np.mean([figures for _, figures in rows], axis=0))))
    print("| Sample | Type I % | Type II % | Total % |\n|---|---:|---:|---:|")
    for name, figures in rows:
        print(f"| {name} |", *(f"{figure:.2f} |" for figure in figures))


if __name__ == "__main__":
    main()
