"""A second .dmz decoder, written from docs/dmz-format.md alone, to show that the page is enough."""

import json
import struct
import zlib
from collections import defaultdict
from fractions import Fraction
from functools import cache
from itertools import accumulate
from math import isqrt
from types import SimpleNamespace

SIGNATURE = bytes.fromhex("89444D5A0D0A1A0A")
T, H = 2**24, 8_387_584
FLOAT_FIELDS = {"f4": (23, 127), "f8": (52, 1023)}  # bits of the mantissa, and bias of the exponent
NEIGHBOURS = [
    *[(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (-1, -2), (-1, 2), (-2, -1), (-2, 1), (-2, -2), (-2, 2)],
    *[(0, -3), (-3, 0), (-1, -3), (-1, 3), (-3, -1), (-3, 1), (-2, -3), (-2, 3), (-3, -2), (-3, 2), (0, -4), (-4, 0)],
]
VOID_NEIGHBOURS = [*NEIGHBOURS[:6], (-1, 2)]
ERROR_WEIGHTS = [16, 16, 8, 8, 4, 4, 3, 3, 3, 3, 2, 2, 2, 2] + [1] * 10


def decode(data):
    """The shape, sample type and metadata, and each band's and the mask's little-endian bytes, row by row."""
    require(data[:8] == SIGNATURE, "signature")
    version, kind, width, height, bands, masks, tile, length = struct.unpack_from("<H2sIIHHHI", data, 8)
    require(version == 1 and masks <= 1 and 1 <= tile <= 1024, "layout")
    kinds = [kind.decode()] * bands + ["u1"] * masks
    parts = [(r, c, n) for r in range(0, height, tile) for c in range(0, width, tile) for n in range(len(kinds))]
    index_start = 30 + length
    index_end = index_start + 12 * len(parts)
    require(struct.unpack_from("<I", data, index_end)[0] == zlib.crc32(data[:index_end]), "checksum of the header")
    layers, position = [bytearray(height * width * int(each[1])) for each in kinds], index_end + 4
    index = struct.iter_unpack("<III", data[index_start:index_end])
    for (top, left, layer), (part_length, part_sum, samples_sum) in zip(parts, index, strict=True):
        part, position = data[position : position + part_length], position + part_length
        require(zlib.crc32(part) == part_sum, "checksum of a part")
        rows, columns, size = min(tile, height - top), min(tile, width - left), int(kinds[layer][1])
        samples, line = decode_part(part, rows, columns, kinds[layer]), columns * size
        require(len(samples) == rows * line and zlib.crc32(samples) == samples_sum, "checksum of the samples")
        for row in range(rows):
            start = ((top + row) * width + left) * size
            layers[layer][start : start + line] = samples[row * line : (row + 1) * line]
    require(position == len(data), "length")
    metadata, mask = json.loads(zlib.decompress(data[30:index_start])), layers[-1] if masks else None
    return SimpleNamespace(shape=(height, width), kind=kinds[0], metadata=metadata, bands=layers[:bands], mask=mask)


def decode_part(part, rows, columns, kind):
    require(part[0] <= 2, "kind of part")
    if part[0] < 2:
        return part[1:] * (rows * columns if part[0] == 1 else 1)
    stream, size = iter(part[1:]), int(kind[1])
    header = read_header(stream)
    decoder, lattice = RangeDecoder(stream), Lattice(header, kind)
    cells = [(row, column) for row in range(rows) for column in range(columns)]
    samples = read_voids(decoder, cells, size) if header.has_voids else {}
    present = [cell for cell in cells if cell not in samples]
    indices = read_indices(decoder, header, present) if header.largest else dict.fromkeys(present, 0)
    corrections = [no_corrections, read_remainders, read_misses][header.corrections](decoder, lattice, indices)
    samples |= {cell: lattice.sample(lattice.ordinal(index) + corrections[cell]) for cell, index in indices.items()}
    return b"".join(samples[cell].to_bytes(size, "little") for cell in cells)


def require(condition, what):
    if not condition:
        raise ValueError(f"bad {what}")


def clamp(x, low, high):
    return min(max(x, low), high)


def around(values, cell, offsets):
    """None stands for a cell that is not among the values."""
    return [values.get((cell[0] + down, cell[1] + right)) for down, right in offsets]


def read_header(stream):
    def number(low, high):
        stored = shift = 0
        for byte in stream:
            stored, shift = stored | (byte & 127) << shift, shift + 7
            if byte < 128:
                break
        value = -(stored + 1) // 2 if stored % 2 else stored // 2
        require(low <= value <= high, "number in a header")
        return value

    def fixed_point():
        return (number(-(2**63), 2**63 - 1) << 32) + number(0, 2**32 - 1)

    def weights(length):
        constant, count, shift = number(-(2**48), 2**48), number(0, length - 1), number(0, 24)
        limit = 2**24 >> shift
        return [constant] + [number(-limit, limit) << shift for _ in range(count)] + [0] * (length - 1 - count)

    h = SimpleNamespace(has_voids=number(0, 1), corrections=number(0, 2), unused=number(0, 52))
    h.origin, h.step, h.exponent, h.largest = fixed_point(), fixed_point(), number(-2000, 2000), number(0, 2**30 - 1)
    if h.largest:
        h.first, h.typical, h.degrees, h.repeats = number(0, h.largest), number(0, 2**38), number(1, 32), number(0, 1)
        h.s = [number(0, 2**48)] + [number(0, 2**16) for _ in range(6)]
        h.w, h.v = weights(24), weights(6)
    return h


class RangeDecoder:
    def __init__(self, stream):
        self.stream, self.contexts = stream, defaultdict(lambda: (0, 0))
        self.code, self.range = int.from_bytes(bytes(next(stream, 0) for _ in range(7)), "big"), 2**56

    def narrow(self, start, width):
        self.code, self.range = self.code - start, width
        while self.range < 2**48:
            self.code, self.range = self.code * 256 + next(self.stream, 0), self.range * 256

    def bits(self, count):
        value = 0
        while count > 0:
            taken = min(count, 24)
            unit = self.range >> taken
            part = min(self.code // unit, 2**taken - 1)
            self.narrow(part * unit, unit)
            value, count = (value << taken) + part, count - taken
        return value

    def bit(self, context, expected=T // 2):
        bias, uses = self.contexts[context]
        chance = clamp(expected + bias, 64, T - 64)
        split = (self.range >> 24) * chance
        result = int(self.code < split)
        self.narrow(*((0, split) if result else (split, self.range - split)))
        bias += (result * T - chance) >> min((uses + 2).bit_length(), 9)
        self.contexts[context] = bias, uses + 1
        return result

    def magnitude(self, family):
        node = 1
        for _ in range(6):
            node = 2 * node + self.bit((family, node))
        return 2 ** (node - 64) + self.bits(node - 64)


def read_voids(decoder, cells, size):
    voids, previous = {}, 0
    for cell in cells:
        if decoder.bit(("void", *(each is not None for each in around(voids, cell, VOID_NEIGHBOURS)))):
            voids[cell] = previous = previous if decoder.bit("same") else decoder.bits(8 * size)
    return voids


def read_indices(decoder, header, present):
    indices, errors, index = {}, {}, header.first
    for cell in present:
        k, e = around(indices, cell, NEIGHBOURS), around(errors, cell, NEIGHBOURS)
        prediction = clamp(predict(header, k, index), 0, 256 * header.largest)
        bins = Bins(header.degrees, prediction, clamp(scale_of(header, k, e), 8, 2**38))
        index = read_repeat(decoder, bins, k) if header.repeats and None not in k[:6] else None
        index = read_binned(decoder, bins) if index is None else index
        require(0 <= index <= header.largest, "index")
        indices[cell], errors[cell] = index, abs(256 * index - prediction)
    return indices


def predict(header, k, latest):
    w, n, nw, _, ww, nn = k[:6]
    if None not in k[:6]:
        weights = header.v if None in k else header.w
        return 256 * w + weights[0] + (sum(weights[i] * (k[i] - w) for i in range(1, len(weights))) >> 8)
    if None not in (w, n):
        return 128 * (w + n) if nw is None else 256 * (w + n - nw)
    for near, far in ((w, ww), (n, nn)):
        if near is not None:
            return 256 * near + (0 if far is None else 192 * (near - far))
    return 256 * next((each for each in k if each is not None), latest)


def scale_of(header, k, e):
    if None not in k:
        w, n, nw, ne = k[:4]
        steepness = abs(w - nw) + abs(n - nw) + abs(n - ne)
        terms = [256, e[0], e[1], e[2] + e[3], sum(e[4:12]), sum(e[12:]), 16 * steepness]
        return sum(s * term for s, term in zip(header.s, terms, strict=True)) >> 10
    known = [(c, error) for c, error in zip(ERROR_WEIGHTS, e, strict=True) if error is not None]
    total = 4 * header.typical + sum(c * min(error, 16 * header.typical) for c, error in known)
    return (6 if None in k[:6] else 4) * total // (4 * (4 + sum(c for c, _ in known)))


@cache
def student_table(degrees):
    a, n = 4096 * degrees, degrees + 1
    density = [isqrt(a**n * 2**80 // (a + (2 * i + 1) ** 2) ** n) for i in range(1024)]
    whole = sum(density) + density[-1] * 1024 // degrees
    table = [mass * H // whole for mass in accumulate(density, initial=0)]
    return [*table, table[-1]]


class Bins:
    def __init__(self, degrees, prediction, scale):
        self.table, self.prediction, self.scale = student_table(degrees), prediction, scale
        self.z = max(scale.bit_length() - 12, 0)
        self.base = ((prediction + 128) >> 8) - (2**self.z >> 1)
        self.last = ((32 * scale) >> (8 + self.z)) + 2
        self.ruled_out = {}  # counts, by bin

    def below(self, x):
        i, fraction = divmod(min(abs(x) * 8192 // self.scale, 262144), 256)
        mass = self.table[i] + (((self.table[i + 1] - self.table[i]) * fraction) >> 8)
        return H + mass if x >= 0 else H - mass

    def start(self, j):
        if not -self.last < j <= self.last:
            return T if j > 0 else 0
        return self.below(256 * (self.base + (j << self.z)) - 128 - self.prediction) + j + self.last

    def counts(self, j):
        return self.start(j + 1) - self.start(j)

    def closed_start(self, j):
        return self.start(j) - sum(counts for other, counts in self.ruled_out.items() if other < j)

    def remaining(self):
        return T - sum(self.ruled_out.values())


def read_repeat(decoder, bins, k):
    w, n, nw, ne, ww, nn = k[:6]
    pattern = (w == nw, n == nw, n == ne, w == ww, n == nn, w == n)
    for attempt, candidate in enumerate(dict.fromkeys((n, w) if w == nw else (w, n))):
        j = clamp((candidate - bins.base) >> bins.z, -bins.last, bins.last)
        expected = (bins.counts(j) * T // bins.remaining()) >> bins.z if abs(j) < bins.last else 0
        grade = max(expected.bit_length() - 16, 0) if expected < T // 2 else min(31 - (T - expected).bit_length(), 15)
        if decoder.bit(("repeat", attempt, pattern, grade), expected):
            return candidate
        if bins.z == 0 and abs(j) < bins.last:
            bins.ruled_out[j] = bins.counts(j)
    return None


def read_binned(decoder, bins):
    unit = decoder.range // bins.remaining()
    count = min(decoder.code // unit, bins.remaining() - 1)
    # A ruled-out bin starts where the next one does, so the last bin to start by `count` is never one.
    j, high = -bins.last, bins.last
    while j < high:
        middle = (j + high + 1) // 2
        j, high = (middle, high) if bins.closed_start(middle) <= count else (j, middle - 1)
    decoder.narrow(unit * bins.closed_start(j), unit * bins.counts(j))
    if abs(j) == bins.last:
        j += (decoder.magnitude("escape") - 1) * (1 if j > 0 else -1)
    return bins.base + (j << bins.z) + decoder.bits(bins.z)


class Lattice:
    def __init__(self, header, kind):
        self.header, self.bits, self.float_fields = header, 8 * int(kind[1]), FLOAT_FIELDS.get(kind)
        require(header.unused <= (self.float_fields[0] if self.float_fields else 0), "number of unused bits")
        self.ordinal = cache(self._ordinal)

    def _ordinal(self, index):
        point = self.header.origin + index * self.header.step
        if not self.float_fields:
            return point >> 32
        if point == 0:
            return 0
        mantissa, bias = self.float_fields
        kept, power = mantissa - self.header.unused, max(point.bit_length() - 1 + self.header.exponent, 1 - bias)
        # The leading 1 of a normal number adds one to the exponent field.
        significand = round(abs(point) * Fraction(2) ** (self.header.exponent - power + kept))
        unsigned = ((power + bias - 1) << kept) + significand
        return unsigned if point > 0 else -unsigned - 1

    def gap(self, index):
        return ((self.ordinal(index + 1) - self.ordinal(index) - 1) % 2**64).bit_length()

    def sample(self, ordinal):
        ordinal %= 2**64
        if self.float_fields:
            negative = ordinal >> 63
            unsigned = 2**64 - 1 - ordinal if negative else ordinal
            ordinal = negative << (self.bits - 1) | unsigned << self.header.unused
        return ordinal % 2**self.bits


def twin_of(indices, cell):
    row, column = cell
    return next((each for each in ((row, column - 1), (row - 1, column)) if indices.get(each) == indices[cell]), None)


def no_corrections(_decoder, _lattice, indices):
    return dict.fromkeys(indices, 0)


def read_remainders(decoder, lattice, indices):
    corrections, repeated = {}, 0
    for cell, index in indices.items():
        gap, twin = lattice.gap(index), twin_of(indices, cell)
        if gap and twin and (repeated := decoder.bit(("twin", gap, repeated))):
            corrections[cell] = corrections[twin]
        else:
            corrections[cell] = decoder.bits(gap)
    return corrections


def read_misses(decoder, lattice, indices):
    corrections, missed, memory = {}, {}, {}
    for cell, index in indices.items():
        twin, (held, remembered) = twin_of(indices, cell), memory.get(index % 65536, (None, 0))
        source, expected = (2, corrections[twin]) if twin else (1, remembered) if held == index else (0, 0)
        if decoder.bit(("hit", source, *around(missed, cell, [(0, -1), (-1, 0), (-1, 1)]))):
            correction, keep = expected, source == 0
        else:
            missed[cell], gap = True, lattice.gap(index)
            if expected and decoder.bit("zero"):
                correction = 0
            else:
                correction = (-1 if decoder.bit("sign") else 1) * decoder.magnitude(("miss", gap))
            keep = correction.bit_length() <= max(gap - 4, 1)
        corrections[cell] = correction
        if keep:
            memory[index % 65536] = index, correction
    return corrections
