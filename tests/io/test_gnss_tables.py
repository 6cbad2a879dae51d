import numpy as np
import pytest

from demassim.io.survey.surveys import open_survey


@pytest.fixture
def rover(tmp_path):
    def opened(headings, *cells, remark="", **options):
        rows = [f"P{n},{500_000 + n}.5,6000020.5,12.25,{cell}\n{remark}" for n, cell in enumerate(cells)]
        (tmp_path / "rover.csv").write_text(f"Name,Easting,Northing,Elevation,{headings}\n{''.join(rows)}")
        survey = open_survey(tmp_path / "rover.csv", None, crs="EPSG:25832", **options)
        (points,) = survey.chunks()
        return points.noise, " ".join(survey.warnings)

    return opened


@pytest.mark.parametrize(
    "heading",
    ["Elevation RMS", "VRMS", "sigma z", "V prec", "Vert. Prec. (m)", "vAcc", "sdu(m)", "StdDev Height", "σZ"],
)
def test_a_vertical_sigma_is_used_and_named(rover, heading):
    noise, warnings = rover(f"HRMS,Easting RMS,VDOP,SD,{heading}", "0.01,0.01,2.0,0.4,0.015", "0.7,0.7,2.0,0.4,1.1")
    assert noise == pytest.approx([0.015, 1.1])
    assert f"{heading!r} was read as each point's vertical sigma" in warnings


def test_horizontal_sigmas_residuals_and_other_statuses_are_passed_over(rover):
    assert rover("HRMS,H prec,Z error,Status", "0.01,0.01,-0.2,approved") == (None, "")


def test_a_named_column_wins(rover):
    noise, warnings = rover("VRMS,Spread", "0.01,0.25", noise="Spread")
    assert (noise.tolist(), warnings) == ([0.25], "")


@pytest.mark.parametrize("remark", ["", "# read line by line\n"])
def test_a_status_gives_a_typical_sigma_in_metres(rover, remark):
    words = {"FIX": 0.03, "RTK Fixed": 0.03, "rtk_float": 0.5, "DGPS fix": 1, "Autonomous": 3, "No fix": 3, "?": np.nan}
    noise, warnings = rover("Solution status", *words, remark=remark, z_unit="ft")
    assert noise == pytest.approx(list(words.values()), nan_ok=True)
    assert "'Solution status' was read as the GNSS solution" in warnings


def test_a_stated_sigma_beats_the_status(rover):
    noise, _ = rover("VRMS (mm),Status", "15,FIX", "1100,SINGLE", ",SINGLE", "0,FLOAT")
    assert noise == pytest.approx([0.015, 1.1, 3, 0.5])


def test_numbered_solutions_are_not_guessed_at(rover):
    noise, warnings = rover("Fix quality", "4", "5")
    assert noise is None
    assert "'Fix quality' was not used" in warnings
