import datetime
from typing import Annotated, Literal

import pytest
from pydantic import BaseModel, ConfigDict, Field

from demassim.core.errors import InputError
from demassim.io.yaml_files import MAX_BYTES, read_yaml


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Cloud(Strict):
    kind: Literal["cloud"]
    noise: float
    date: datetime.date | None = None


class Raster(Strict):
    kind: Literal["raster"]
    band: int = 1


class Job(Strict):
    model: str = "old.tif"
    drift: Literal["auto", "off"] = "auto"
    compress: bool = False
    origin: tuple[float, float] = (0, 0)
    surveys: list[Annotated[Cloud | Raster, Field(discriminator="kind")]] = []


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "job.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_yaml(path, Job)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\t\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_make_no_difference(read, encoding, newline):
    text = f"model: højde.tif{newline}compress: true{newline}"
    assert read(text.encode(encoding)) == Job(model="højde.tif", compress=True)


def test_plain_values_mean_what_they_say(read):
    job = read("drift: off\ncompress: yes\norigin: [010, 1e-3]\nmodel: 1:30")
    assert job == Job(drift="off", compress=True, origin=(10, 0.001), model="1:30")


def test_no_break_spaces_separate_like_spaces_but_stay_in_names(read):
    job = read("model:\xa0a\xa0b.tif\nsurveys:\n-\xa0kind: raster\n\xa0\xa0band\xa0: 2")
    assert job == Job(model="a\xa0b.tif", surveys=[Raster(kind="raster", band=2)])


def test_anchors_share_settings(read):
    job = read("surveys:\n- &first {kind: cloud, noise: 1, date: 2026-04-11}\n- {<<: *first, noise: 2}")
    assert job.surveys[1] == Cloud(kind="cloud", noise=2, date=datetime.date(2026, 4, 11))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("drift: off\nmodle: a", "line 2: unknown key 'modle'. Did you mean 'model'?"),
        ("surveys:\n- kind: cloud\n  Nosie: 1", "line 3: unknown key 'Nosie'. Did you mean 'noise'?"),
        ("surveys:\n- kind: raster\n  noise: 1", "line 3: unknown key 'noise'. Choose from: kind, band."),
        ("surveys:\n- band: 1\n  kind: rastr", "line 3: unknown kind 'rastr'. Did you mean 'raster'?"),
        ("surveys:\n- band: 1\n  knid: raster", "line 3: unknown key 'knid'. Did you mean 'kind'?"),
        ("surveys:\n- kind: raster\n- kind: cloud", "line 3: surveys lacks the key 'noise'"),
        ("surveys:\n- kind: cloud\n  noise: 0,05", "line 3: surveys.noise is '0,05'"),
        ("\norigin: [1]", "line 2: origin has too few values"),
        ("origin: [1,5, 2]", "line 1: origin takes 2 values at most"),
        ("surveys: 3", "line 1: surveys should be a list"),
        ("model: a\ndrift: off\nmodel: b", "line 3: 'model' is also on line 1"),
        ("surveys:\n\t- kind: raster", "line 2: a tab"),
        ("origin: [1, 2\nmodel: a", "line 2: not valid YAML"),
        ("model: a\n---\nmodel: b", "line 3: a second document"),
        ("model: !!python/name:os.getcwd", "line 1: the tag"),
        ("origin: &loop [*loop]", "an alias holds itself"),
        ("```yaml\nmodel: a\n```", "line 1: a backtick"),
        ("just words", "line 1: the file should hold `key: value` settings"),
        ("# nothing\n", "the file is empty"),
        ("\nmodel: a".encode("utf-16")[:-1], "not text in a known encoding"),
        ("model: a\x01", "line 1: a control character"),
        pytest.param("[" * 2000, "nested over", id="deep"),
        pytest.param("#" * (MAX_BYTES + 1), "too large", id="large"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=r"job\.yaml") as failure:
        read(content)
    assert message in str(failure.value)


def test_aliases_cannot_multiply_without_limit(read):
    levels = [f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 10)}]" for n in range(1, 10)]
    with pytest.raises(InputError, match="aliases included"):
        read("\n".join(["k0: &k0 1", *levels]))


def test_a_missing_file_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_yaml(tmp_path / "absent.yaml", Job)


@pytest.mark.parametrize("name", ["højde €", "Höhe", "Gelände Süd", "relevé", "año", "é"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_ansi_text_is_read_with_a_warning(tmp_path, monkeypatch, name, encoding):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1252")
    (tmp_path / "job.yaml").write_bytes(f"model: {name}.tif\r\n".encode(encoding))
    warnings = []
    assert read_yaml(tmp_path / "job.yaml", Job, warnings.append).model == f"{name}.tif"
    assert len(warnings) == (encoding == "cp1252")


def test_a_mixture_of_encodings_is_refused(read):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read("model: højde.tif\n".encode("utf-8-sig") + "# målt\n".encode("cp1252"))
