"""The codec and docs/dmz-format.md must agree, as judged by a decoder that shares no code with the codec."""

import hashlib

import numpy as np
import pytest

from demassim import compress_array
from tests.codec.reference_decoder import decode
from tests.codec.specimens import specimens
from tests.codec.test_version1 import FOLDER, SAMPLES

SPECIMENS = specimens(40, 50)


def assert_decodes(samples, **options):
    decoded = decode(compress_array(samples, **options))
    assert decoded.bands == [samples.astype(samples.dtype.newbyteorder("<")).tobytes()]


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.dmz")))
@pytest.mark.slow
def test_it_reads_the_files_of_version_1(name):
    decoded, expected = decode((FOLDER / f"{name}.dmz").read_bytes()), SAMPLES[name]
    assert (np.dtype(decoded.kind).name, list(decoded.shape)) == (expected["dtype"], expected["shape"][-2:])
    assert hashlib.sha256(b"".join(decoded.bands)).hexdigest() == expected["sha256"]
    if name == "georeferenced":
        assert decoded.metadata["transform"] == [2, 0, 500_000, 0, -2, 6_000_040]
        assert {cell % 530 for cell, byte in enumerate(decoded.mask) if byte == 0} == {515}


@pytest.mark.parametrize(
    ("name", "predictor"),
    [
        ("metres_int16", "jpeg1"),
        ("coast_uint8", "jpeg4"),
        ("cliff_int32", "jpeg7"),
        ("patched_float32", "lagrange3"),
        ("shore_float32", "lagrange12"),
        ("own_rounding_float32", "lagrange24"),
    ],
)
def test_it_reads_what_the_encoder_writes_now(name, predictor):
    assert_decodes(SPECIMENS[name], predictor=predictor)


def test_it_agrees_once_a_long_run_has_driven_the_chances_to_their_limit():
    samples = np.full((130, 100), 1.5, "f4")
    samples[-10:] = np.tile(SPECIMENS["centimetres_float32"][-10:], 2)
    assert_decodes(samples)
