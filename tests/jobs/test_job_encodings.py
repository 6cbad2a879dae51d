"""Job files as Notepad and PowerShell save them."""

import numpy as np
import pytest

import demassim
from tests.scenes import centres, hills, read, scatter, write_grid, write_points


@pytest.mark.parametrize(("name", "encoding"), [("højde", "cp1252"), ("Łódź", "utf-16")])
@pytest.mark.slow
def test_a_job_with_accented_paths_runs(tmp_path, name, encoding):
    truth, (x, y, noise) = hills(*centres(40, 50)), scatter(50, 40)
    write_grid(tmp_path / f"{name}.tif", truth + np.random.default_rng(1).normal(0, 0.2, truth.shape))
    write_points(tmp_path / f"{name}.laz", x, y, hills(x, y) + 0.02 * noise)
    text = f"model: {name}.tif\r\noutput: out/{name}.tif\r\nsurveys:\r\n- {{files: {name}.laz, date: 2026-04-11}}\r\n"
    (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
    demassim.run_job(tmp_path / "job.yaml")
    assert np.median(np.abs(read(tmp_path / "out" / f"{name}.tif") - truth)) < 0.03


def test_a_name_from_a_foreign_code_page_is_explained(tmp_path):
    text = "model: высоты.tif\noutput: out.tif\nsurveys: [{files: a.laz, date: 2026-04-11}]"
    write_grid(tmp_path / "высоты.tif", np.zeros((9, 9)))
    (tmp_path / "job.yaml").write_bytes(text.encode("cp1251"))
    with pytest.raises(demassim.InputError, match="save it as UTF-8"):
        demassim.run_job(tmp_path / "job.yaml")
