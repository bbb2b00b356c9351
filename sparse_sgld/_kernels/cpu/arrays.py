"""The arrays that the loops work on, and copying between a tensor and a thread's scratch space.

A tensor's *slots* are the weights that have state. In a dense tensor those are all weights. A
*listed* tensor keeps state for its active weights only, with their positions in increasing order.
The loops take a tile of consecutive positions at a time, and first gather its values, so that the
arithmetic is the same vectorised code whatever the tensor's layout and format.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from sparse_sgld._kernels.table import BFLOAT16, NATIVE
from sparse_sgld._numba import jitable

from .primitives import from_bits

TILE = 2**14
FIELDS = ("velocity", "moment", "residual", "center")  # bit i of `held` stands for field i


class State(NamedTuple):
    """A value for each slot of a tensor. A field that the tensor does not need is empty."""

    listed: bool
    centered: bool  # and then always listed
    positions: ndarray  # uint32, if listed
    age: ndarray  # int16; 0 marks an inactive weight
    velocity: ndarray
    moment: ndarray
    residual: ndarray
    center: ndarray


@jitable
def block_size(slots: int, listed: bool, held: int, like: ndarray) -> int:
    """Return the bytes of a tensor's state, whose fields have the dtype of `like`."""
    fields = (held & 1) + (held >> 1 & 1) + (held >> 2 & 1) + (held >> 3)
    return slots * (fields * like.itemsize + 4 * listed + 2)


@jitable
def state_in(block: ndarray, slots: int, listed: bool, held: int, like: ndarray) -> State:
    """View a block of bytes as a state. The widest numbers come first, so all are aligned."""
    size = slots * like.itemsize
    velocity = size * (held & 1)  # where each field ends
    moment = velocity + size * (held >> 1 & 1)
    residual = moment + size * (held >> 2 & 1)
    center = residual + size * (held >> 3)
    positions = center + 4 * slots * listed
    return State(
        listed, held >> 3 != 0, block[center:positions].view(np.uint32),
        block[positions:].view(np.int16), block[:velocity].view(like.dtype),
        block[velocity:moment].view(like.dtype), block[moment:residual].view(like.dtype),
        block[residual:center].view(like.dtype),
    )  # fmt: skip


@intrinsic
def array_at(_: Any, address: Any, count: Any, dtype: Any) -> Any:
    """View memory that the caller keeps alive."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        size = args[1].type(dtype.dtype.bitwidth // 8)
        data = builder.inttoptr(args[0], array.data.type)
        layout = {"shape": [args[1]], "strides": [size], "itemsize": size}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return kind(types.int64, types.int64, dtype), generate


class Values(NamedTuple):
    """The memory of a tensor's weights or gradient, flat. At least one of the two is empty."""

    floats: ndarray
    halves: ndarray  # uint16: the bits of 16-bit values
    partial: bool  # it holds only the values that the loop reads, in order: see `PartialGradient`


class Job(NamedTuple):
    """What every pass is given. numba reads an array of one record faster than a bare record."""

    row: ndarray  # of the table
    options: ndarray
    scratch: ndarray


def new_scratch(threads: int, dtype: np.dtype) -> ndarray:
    """Return each thread's room for a tile, as a record. The odd size spreads it over the cache."""
    size = (TILE + 80,)
    of_slots = ("theta", "gradient", "rms", "velocity")
    of_chosen = ("chosen_theta", "chosen_gradient", "chosen_rms", "chosen_moment")
    fields = (
        [(name, dtype, size) for name in (*of_slots, *of_chosen)]
        + [(name, np.float32, size) for name in ("masses", "normals", "depths", "coins")]
        + [(name, np.uint32, size) for name in ("positions", "chosen", "words")]
        + [(name, np.int32, size) for name in ("slot_at", "chosen_slots")]
    )
    scratch = np.zeros(threads, np.dtype((np.record, fields)))
    scratch["slot_at"] = -1
    return scratch


@jitable
def count_below(ordered: ndarray, value: int) -> int:
    """Return how many of some increasing numbers are below `value`."""
    low, count = 0, len(ordered)
    while count:
        low += (ordered[low + count // 2] < value) * (count - count // 2)
        count //= 2
    return low


@jitable
def slots_of(state: State, first: int, end: int, scratch: Any) -> tuple[int, ndarray]:
    """Return the first slot of the tile from `first` to `end`, and the positions of its slots."""
    if state.listed:
        low = count_below(state.positions, first)
        return low, state.positions[low : low + count_below(state.positions[low : low + TILE], end)]
    positions = scratch.positions[: end - first]
    for i in range(len(positions)):
        positions[i] = first + i
    return first, positions


@jitable
def find_slots(positions: ndarray, chosen: ndarray, scratch: Any) -> None:
    """Fill `scratch.chosen_slots`: where each chosen position is among a tile's, or −1."""
    slot_at, slots = scratch.slot_at, scratch.chosen_slots
    for i in range(len(positions)):
        slot_at[positions[i] & (TILE - 1)] = i
    for k in range(len(chosen)):
        slots[k] = slot_at[chosen[k] & (TILE - 1)]
    for i in range(len(positions)):
        slot_at[positions[i] & (TILE - 1)] = -1


@jitable
def copy(source: ndarray, target: ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@jitable
def is_plain(row: Any) -> bool:
    """Say whether a tensor is row-major and has the state's dtype."""
    return row.format == NATIVE and row.inner == 0


@jitable
def gather(row: Any, values: Values, positions: ndarray, before: int, out: ndarray) -> None:
    """Read the values at `positions`. In a partial gradient, `before` others come first."""
    floats, halves = values.floats, values.halves
    if values.partial:
        copy(floats[before : before + len(positions)], out)
    elif len(floats) + len(halves) == 0:  # no gradient
        for i in range(len(positions)):
            out[i] = 0
    elif is_plain(row):
        for i in range(len(positions)):
            out[i] = floats[positions[i]]
    else:
        for i in range(len(positions)):
            at = _in_memory(row, positions[i])
            out[i] = floats[at] if row.format == NATIVE else widened(halves[at], row.format)


@jitable
def scatter(row: Any, values: Values, positions: ndarray, new: ndarray) -> None:
    floats, halves = values.floats, values.halves
    if is_plain(row):
        for i in range(len(positions)):
            floats[positions[i]] = new[i]
    else:
        for i in range(len(positions)):
            at = _in_memory(row, positions[i])
            if row.format == NATIVE:
                floats[at] = new[i]
            else:
                halves[at] = rounded(new[i], row.format)


@jitable
def _in_memory(row: Any, position: Any) -> Any:
    if row.inner == 0:
        return np.int64(position)
    line = np.int64((position + 0.5) * (1 / row.inner))  # integer division is slower
    plane = np.int64((line + 0.5) * (1 / row.middle))
    at = (position - line * row.inner) * row.inner_stride + plane * row.outer_stride
    return at + (line - plane * row.middle) * row.middle_stride


@jitable
def widened(bits: Any, format: int) -> Any:
    """Return the float32 for the bits of a bfloat16 or a float16, neither of which numba has."""
    if format == BFLOAT16:
        return from_bits(bits << 16)
    exponent, fraction = (bits >> 10) & 31, bits & 0x3FF
    if exponent == 0:
        size = np.float32(fraction * 2.0**-24)
    else:
        size = from_bits((255 if exponent == 31 else exponent + 112) << 23 | fraction << 13)
    return -size if bits & 0x8000 else size


@jitable
def rounded(value: Any, format: int) -> Any:
    """Return the bits of the nearest 16-bit number, with ties to even."""
    bits: Any = np.int64(np.float32(value).view(np.int32))
    if format == BFLOAT16:
        return ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16) & 0xFFFF
    sign, size = (bits >> 16) & 0x8000, bits & 0x7FFFFFFF
    if size < 0x38800000:  # subnormal
        return sign | np.int64(np.rint(abs(value) * 2.0**24))
    return sign | min((size - 0x38000000 + 0xFFF + ((size >> 13) & 1)) >> 13, 0x7C00)
