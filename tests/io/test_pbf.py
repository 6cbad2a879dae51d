import numpy as np
import osmium
import pytest

from demassim.io.osm.blocks import Block, tag_block
from demassim.io.osm.protobuf import encode_field, framed, read_frames
from tests.fuzzing import run_fuzzer
from tests.maps import Map, heights_in


@pytest.mark.slow
def test_fuzzed_blocks_are_patched_or_refused_within_bounds(tmp_path):
    assert min(run_fuzzer("tests.io.fuzz_pbf", 5000, tmp_path)) > 500


def test_a_block_with_two_groups_an_offset_and_a_coarser_unit_reads_as_osmium_reads_it(tmp_path):
    map_, path = Map(), tmp_path / "map.pbf"
    map_.way([(10, 20), (-30, 40), (50, -60)])
    header, nodes, _ = read_frames(map_.write(path))
    block = nodes.block()
    odd = block.data.tobytes() + encode_field(2, block.strings(2)[0]) + encode_field(17, 1000) + encode_field(19, 10**9)
    block = Block(type(block).of(odd))
    path.write_bytes(
        header.head + header.blob + framed(tag_block(block, np.array([9, 9, 9, -0.04, 1234.56, -10]), False).data)
    )
    places = [(node.lon, node.lat) for node in osmium.FileProcessor(str(path))]
    np.testing.assert_allclose(np.c_[block.nodes().longitudes, block.nodes().latitudes], places, atol=1e-9)
    assert heights_in(path) == {1: 0, 2: 1234.6, 3: -10}
