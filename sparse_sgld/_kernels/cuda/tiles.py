"""What the programs share: finding a tile, reading and writing it, and choosing weights in it.

`integers` holds the counters, then the round, then a row for each tensor: its row of the table, and
the addresses of its `Operands`. One launch serves all tensors, which takes their addresses.
`floats` holds each tensor's `Options`. `AT_X` is the place of the column x in its row.

A *place* is a position within the tile, in 32 bits: 64-bit ones would double the registers.
"""

from typing import Any

import triton.language as tl

from sparse_sgld._kernels.table import BFLOAT16, COLUMNS, COUNTERS, NATIVE, NONFINITE, Options
from sparse_sgld._kernels.tiles import Tiled
from sparse_sgld._rules.draws import bits, chosen, shift_of, stratum_of, stream

TILE = Tiled.tile
BATCH = 256  # chosen weights that a program handles at once
VECTOR = 4  # consecutive weights that a thread reads with one instruction

MODE, KEY, TWEAK, BUDGETED, ALLOWED, FINAL, SHARE, HEADER = range(COUNTERS, COUNTERS + 8)
ADDRESSES = ("weights", "gradient", "screen_gradient")  # 0 stands for zeros
ROW_SIZE, OPTIONS_SIZE = len(COLUMNS) + len(ADDRESSES), len(Options._fields)

(
    AT_NUMBER, AT_OFFSET, AT_LENGTH, AT_SPARSE, AT_FORMAT, AT_FIRST_TILE, AT_MOVING,
    AT_SCREENED, AT_SCREENED_WIDTH, AT_PROBES, AT_PROBES_WIDTH, AT_FIRST_KEY, AT_KEYS_PER_TILE,
    AT_MIDDLE, AT_INNER, AT_OUTER_STRIDE, AT_MIDDLE_STRIDE, AT_INNER_STRIDE,
    AT_WEIGHTS, AT_GRADIENT, AT_SCREEN_GRADIENT,
) = range(ROW_SIZE)  # fmt: skip
(
    AT_LR, AT_MOMENTUM, AT_NOISE_VARIANCE, AT_SHRINKAGE, AT_PRECONDITIONED, AT_USES_RELEVANCE,
    AT_SPIKE_DEVIATION, AT_CURVATURE, AT_NUM_DATA, AT_BOOST, AT_PENALTY, AT_GRADIENT_LIMIT,
    AT_MOMENT_RATE, AT_LOG_MOMENT_DECAY, AT_EPSILON, AT_NOISE_LIMIT, AT_LOOKAHEAD, AT_DECAY,
    AT_ROW_LENGTH,
) = range(OPTIONS_SIZE)  # fmt: skip


def this_tile(integers: Any, floats: Any, owner: Any) -> Any:
    """Return the tile's row and options, its first position in the shard, and its length."""
    tensor = tl.load(owner + tl.program_id(0))
    row = integers + HEADER + tensor * ROW_SIZE
    first = (tl.program_id(0) - tl.load(row + AT_FIRST_TILE)) * TILE
    length = tl.minimum(tl.load(row + AT_LENGTH) - first, TILE).to(tl.int32)
    return row, floats + tensor * OPTIONS_SIZE, first, length


def of_tile(field: Any) -> Any:
    """Return this tile's part of a field of the state."""
    return field + tl.program_id(0).to(tl.int64) * TILE


def is_set(options: Any, column: Any) -> Any:
    """Compare bits: Triton's interpreter cannot broadcast the comparison of two floats."""
    return tl.load(options + column).to(tl.int32, bitcast=True) != 0


def can_use_vectors(row: Any, length: Any) -> Any:
    """Say whether the tile is row-major, aligned, and a whole number of vectors long."""
    addresses = tl.load(row + AT_WEIGHTS) | tl.load(row + AT_GRADIENT)
    return (tl.load(row + AT_INNER) == 0) & (addresses % 16 == 0) & (length % VECTOR == 0)


def _pointers(
    row: Any, column: Any, first: Any, place: Any, kind: tl.constexpr, aligned: tl.constexpr
) -> Any:
    base, inner = tl.load(row + column).to(tl.pointer_type(kind)), tl.load(row + AT_INNER)
    if aligned:
        pointers = tl.multiple_of(base + first, 16) + place
    else:
        offset = first + place
        if inner != 0:
            middle = tl.load(row + AT_MIDDLE).to(tl.uint32)
            line = offset.to(tl.uint32) // inner.to(tl.uint32)
            plane = line // middle
            offset = (offset - line * inner) * tl.load(row + AT_INNER_STRIDE)
            offset += (line - plane * middle) * tl.load(row + AT_MIDDLE_STRIDE)
            offset += plane * tl.load(row + AT_OUTER_STRIDE)
        pointers = base + offset
    return pointers


def read(row: Any, column: Any, first: Any, place: Any, mask: Any, aligned: tl.constexpr) -> Any:
    """Return the weights or a gradient at some places, in float32."""
    mask, format = mask & (tl.load(row + column) != 0), tl.load(row + AT_FORMAT)
    if format == NATIVE:
        values = tl.load(_pointers(row, column, first, place, tl.float32, aligned), mask, 0.0)
    else:
        halves = tl.load(_pointers(row, column, first, place, tl.int16, aligned), mask, 0)
        values = _widened(format, halves)
    return values


def _widened(format: Any, halves: Any) -> Any:
    brain = (halves.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    return tl.where(format == BFLOAT16, brain, halves.to(tl.float16, bitcast=True).to(tl.float32))


def write(row: Any, first: Any, place: Any, values: Any, mask: Any, aligned: tl.constexpr) -> Any:
    """Set some weights, and return what their rounding lost."""
    format, lost = tl.load(row + AT_FORMAT), tl.zeros_like(values)
    if format == NATIVE:
        tl.store(_pointers(row, AT_WEIGHTS, first, place, tl.float32, aligned), values, mask)
    else:
        whole = values.to(tl.int32, bitcast=True)
        brain = ((whole + 0x7FFF + ((whole >> 16) & 1)) >> 16).to(tl.int16)
        half = values.to(tl.float16).to(tl.int16, bitcast=True)
        halves = tl.where(format == BFLOAT16, brain, half)
        tl.store(_pointers(row, AT_WEIGHTS, first, place, tl.int16, aligned), halves, mask)
        lost = values - _widened(format, halves)
    return lost


def theta_at(
    row: Any, residuals: Any, first: Any, place: Any, mask: Any, aligned: tl.constexpr
) -> Any:
    lost = tl.load(of_tile(residuals) + place, mask & (tl.load(row + AT_FORMAT) != NATIVE), 0.0)
    return read(row, AT_WEIGHTS, first, place, mask, aligned) + lost


def _stream(integers: Any, row: Any, purpose: Any) -> Any:
    key, tweak = tl.load(integers + KEY), tl.load(integers + TWEAK)
    return stream(key, tweak, tl.load(row + AT_NUMBER), purpose)


def draw(integers: Any, row: Any, purpose: Any, first: Any, place: Any) -> Any:
    key, tweak = _stream(integers, row, purpose)
    return bits((first + tl.load(row + AT_OFFSET)).to(tl.int32) + place, key, tweak)


def choose(
    integers: Any, row: Any, column: Any, purpose: Any, first: Any, length: Any, k: Any
) -> Any:
    """Return the places drawn from the tile's strata `k`, and which of them lie in the tile."""
    count, width = tl.load(row + column), tl.load(row + column + 1)
    start = first + tl.load(row + AT_OFFSET)
    key, tweak = _stream(integers, row, purpose)
    shift = shift_of(width, key, tweak)
    stratum = stratum_of(start, width, shift) + k
    place = chosen(stratum, count, width, shift, key, tweak) - start
    valid = (place >= 0) & (place < length) & (stratum <= count)
    return tl.where(valid, place, 0).to(tl.int32), valid


def keys_of(integers: Any, row: Any, keys: Any, first: Any) -> Any:
    """Return where a tile's sort keys are, and how many: none if the step is skipped."""
    size = tl.load(row + AT_KEYS_PER_TILE)
    count = tl.where(tl.load(integers + NONFINITE) == 0, size, 0).to(tl.int32)
    return keys + tl.load(row + AT_FIRST_KEY) + first // TILE * size, count
