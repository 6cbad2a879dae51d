"""One band of one tile, to bytes and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.codec.corrections import EXACT, code_corrections
from demassim.codec.errors import damaged
from demassim.codec.fitting import fit_plane
from demassim.codec.lattice import Lattice, ordinals_at
from demassim.codec.lattice_search import Placement, place
from demassim.codec.ordinals import bit_patterns, from_bit_patterns, from_ordinals, unused_bits
from demassim.codec.plane_coder import code_plane
from demassim.codec.predictors import BEST
from demassim.codec.range_coder import finish_encoding, start_decoding, start_encoding
from demassim.codec.template import VOID, Plane, empty_plane
from demassim.codec.tile_header import TileHeader, read_header, write_header
from demassim.codec.voids import code_voids, find_heights
from demassim.core.arrays import BoolArray

_RAW, _CONSTANT, _PREDICTED = b"\0", b"\1", b"\2"


def encode_tile(
    samples: NDArray[Any], predictor: str = BEST, nodata: float | None = None, known_step: float | None = None
) -> bytes:
    """The last three only steer the search for a short code. The result is at most a byte longer than the samples."""
    patterns = bit_patterns(samples)
    if (patterns == patterns[0, 0]).all():
        return _CONSTANT + stored_bytes(samples[:1, :1])
    coded = _encode_predicted(samples, predictor, nodata, known_step)
    return _PREDICTED + coded if coded and len(coded) < samples.nbytes else _RAW + stored_bytes(samples)


def decode_tile(data: bytes, shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    kind, body = data[:1], data[1:]
    if kind == _PREDICTED:
        return _decode_predicted(body, shape, dtype)
    stored_shape = shape if kind == _RAW else (1, 1)
    if kind not in (_RAW, _CONSTANT) or len(body) != stored_shape[0] * stored_shape[1] * dtype.itemsize:
        raise damaged("a tile is of no known kind and length")
    patterns = np.frombuffer(body, f"<u{dtype.itemsize}").reshape(stored_shape)
    return from_bit_patterns(np.broadcast_to(patterns, shape), dtype)


def stored_bytes(samples: NDArray[Any]) -> bytes:
    """Row by row, least significant byte first."""
    return samples.view(f"u{samples.itemsize}").astype(f"<u{samples.itemsize}", copy=False).tobytes()


def lay_out(
    samples: NDArray[Any], nodata: float | None, known_step: float | None = None
) -> tuple[BoolArray, int, Placement, Plane]:
    """Which cells are heights, their unused bits, their places on a lattice, and those as the plane to predict."""
    # Any bit pattern may come, and an overflow only spoils a candidate.
    with np.errstate(all="ignore"):
        valid, distinct = find_heights(samples, nodata)
        heights, plane = samples[valid], empty_plane(valid)
        if heights.size == 0:
            return valid, 0, Placement(Lattice(*[0] * 7), plane.values[:0], plane.values[:0], EXACT), plane
        unused = unused_bits(heights)
        placement = place(heights, distinct, unused, known_step)
    plane.values[plane.support != VOID] = placement.indices
    return valid, unused, placement, plane


def _encode_predicted(
    samples: NDArray[Any], predictor: str, nodata: float | None, known_step: float | None
) -> bytes | None:
    valid, unused, placement, plane = lay_out(samples, nodata, known_step)
    fit = fit_plane(plane, predictor) if placement.indices.any() else None
    header = TileHeader(not valid.all(), unused, placement.lattice, placement.kind, fit)
    coder = start_encoding(samples.nbytes)
    if header.has_voids:
        code_voids(coder, valid, bit_patterns(samples), 8 * samples.itemsize)
    corrections = np.zeros_like(plane.values)
    corrections[plane.support != VOID] = placement.corrections
    sound = fit is None or code_plane(coder, plane, fit.model, fit.degrees, fit.repeats)
    sound = sound and code_corrections(coder, placement.kind, placement.lattice, plane, corrections)
    coded = finish_encoding(coder)
    return write_header(header) + coded if sound and coded is not None else None


def _decode_predicted(data: bytes, shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    header, coded = read_header(data, dtype)
    coder, fit = start_decoding(coded), header.fit
    valid, patterns = np.ones(shape, np.bool_), np.zeros(shape, np.int64)
    if header.has_voids:
        valid = code_voids(coder, valid, patterns, 8 * dtype.itemsize)
    plane = empty_plane(valid)
    if fit is not None and not code_plane(coder, plane, fit.model, fit.degrees, fit.repeats):
        raise damaged("a tile's values lie beyond its range")
    corrections = np.zeros_like(plane.values)
    code_corrections(coder, header.corrections, header.lattice, plane, corrections)
    ordinals = (ordinals_at(header.lattice, plane.values) + corrections)[plane.support != VOID]
    samples = from_bit_patterns(patterns, dtype)
    samples[valid] = from_ordinals(ordinals, dtype, header.unused_bits)
    return samples
