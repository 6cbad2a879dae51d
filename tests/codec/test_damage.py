import io
import struct
import zlib

import pytest

from demassim import InputError, compress_array, decompress_array
from demassim.codec.container import CodedPart, Layout, encode_part, write_container
from tests.codec.specimens import specimens
from tests.fuzzing import run_fuzzer

SAMPLES = specimens()["odd_float32"][:24, :24]


def test_every_truncation_is_refused():
    data = compress_array(SAMPLES)
    for length in range(len(data)):
        with pytest.raises(InputError, match=r"cut short|not a \.dmz"):
            decompress_array(data[:length])
    with pytest.raises(InputError, match="damaged"):
        decompress_array(data + b"\0")


def test_a_flipped_bit_in_any_byte_is_refused():
    data = compress_array(SAMPLES)
    for place in range(len(data)):
        damaged = bytearray(data)
        damaged[place] ^= 1 << place % 8
        with pytest.raises(InputError):
            decompress_array(bytes(damaged))


def test_a_later_version_asks_for_an_upgrade():
    data = compress_array(SAMPLES)
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        decompress_array(data[:8] + b"\2\0" + data[10:])


def test_a_header_cannot_claim_more_tiles_than_the_file_has_room_for():
    data = compress_array(SAMPLES)
    with pytest.raises(InputError, match="claims more than it holds"):
        decompress_array(data[:12] + struct.pack("<II", 2**32 - 1, 2**32 - 1) + data[20:])


def packed(metadata, part):
    file = io.BytesIO()
    write_container(file, Layout(24, 24, 1, SAMPLES.dtype), metadata, [part])
    return file.getvalue()


def test_metadata_that_unpack_to_a_huge_size_are_refused():
    with pytest.raises(InputError, match="too long"):
        decompress_array(packed(b" " * 2**25, encode_part(SAMPLES, verify=False)))


def test_a_wrong_tile_with_a_right_checksum_of_its_bytes_gives_no_heights():
    other = encode_part(SAMPLES[::-1], verify=False)
    with pytest.raises(InputError, match="does not decode to what was stored"):
        decompress_array(packed(b"{}", CodedPart(other.data, zlib.crc32(SAMPLES.tobytes()))))


def test_the_check_notices_a_faulty_encoder(monkeypatch):
    monkeypatch.setattr("demassim.codec.container.encode_tile", lambda samples: b"\1\0\0\0\0")
    with pytest.raises(Exception, match="did not decode"):
        encode_part(SAMPLES, verify=True)


@pytest.mark.slow
def test_fuzzed_tiles_decode_or_are_refused_within_bounds(tmp_path):
    assert min(run_fuzzer("tests.codec.fuzz", 4000, tmp_path)) > 400
