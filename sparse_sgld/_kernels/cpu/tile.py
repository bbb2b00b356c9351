"""A tile in raw memory, and a thread's work space. `jit` compiles this, and the passes on it.

A tensor's *slots* are the weights that have state: all of them, or if it is *listed* the active
ones, whose positions are then kept in increasing order. A tile's weights are copied to a thread's
`work` space, so that the arithmetic is the same vectorised loops whatever the layout.
"""

from typing import Any

import numpy as np

from sparse_sgld._kernels.jit.library import (
    REAL,
    bits_float,
    count_below,
    flags,
    float_half,
    half_float,
    ints,
    lowest_bit,
    memmove,
    padded,
    raised_flags,
    reals,
    shorts,
)
from sparse_sgld._kernels.table import BFLOAT16, KEY, NATIVE, TWEAK
from sparse_sgld._rules.draws import FRACTION, PROBE, SCREEN, chosen, shift_of, stream, stretch_of
from sparse_sgld._rules.primitives import float_bits, where, wide

TILE = 2**14
# What a thread notes of each tensor.
UNFIT, PROBED_SUM, PROBED, ACTIVE_SCREENED, BORN, DEAD, NOTES = range(7)

# Where each list starts in the work space, in elements. The gap keeps them in different cache sets.
_ROOM = TILE + 80
THETA, SLOPE, RMS, DRAW, VALUE, FELT, ITS_RMS, SPARE, SPARE_TOO = range(0, 9 * _ROOM, _ROOM)
PLACE, CHOSEN, SLOT_OF, MARKED, SLOT = range(18 * _ROOM, 23 * _ROOM, _ROOM)  # int32, past any reals
FLAGS, WORK_BYTES = 92 * _ROOM, 93 * _ROOM

# A row of `states`. `partial` has a bit for each gradient that holds only the slots', or only
# the `known` screened weights' values. From `positions` on are addresses, 0 for a field not held.
STATE = np.dtype(
    [
        (name, "i8")
        for name in (
            "listed",
            "partial",
            "known",
            "slots",
            "positions",
            "age",
            "velocity",
            "moment",
            "residual",
        )
    ],
    align=True,
)


def copy(row: Any, address: int, places: int, count: int, values: int, reads: bool) -> None:
    """Copy between `values` and the given places of a tensor."""
    place, value, memory = ints(places), reals(values), reals(address)
    if row.kind == NATIVE and row.inner == 0:
        if reads:
            for i in range(count):
                value[i] = memory[place[i]]
        else:
            for i in range(count):
                memory[place[i]] = value[i]
        return
    per_inner, per_middle = 1 / max(row.inner, 1), 1 / max(row.middle, 1)  # division is slow
    for i in range(count):
        at = place[i]
        if row.inner:
            line = int((at + 0.5) * per_inner)
            plane = int((line + 0.5) * per_middle)
            at = (at - line * row.inner) * row.inner_stride + plane * row.outer_stride
            at += (line - plane * row.middle) * row.middle_stride
        if (row.kind == NATIVE or REAL == 8) and reads:
            value[i] = memory[at]
        elif row.kind == NATIVE or REAL == 8:
            memory[at] = value[i]
        elif reads:
            half = shorts(address)[at]
            value[i] = bits_float(half << 16) if row.kind == BFLOAT16 else half_float(half)
        else:
            word = float_bits(value[i])
            nearest_even = wide((word + 0x7FFF + ((word >> 16) & 1)) >> 16)
            shorts(address)[at] = nearest_even if row.kind == BFLOAT16 else float_half(value[i])


def open_tile(state: Any, first: int, end: int, work: int) -> tuple[int, int]:
    """Put the positions of a tile's slots at PLACE; return the first slot and their number."""
    index = ints(work)
    if not state.listed:
        for i in range(end - first):
            index[PLACE + i] = first + i
        return first, end - first
    low = count_below(ints(state.positions), state.slots, first)
    count = count_below(ints(state.positions + 4 * low), min(state.slots - low, TILE), end)
    for i in range(count):
        index[PLACE + i] = position = ints(state.positions)[low + i]
        index[SLOT_OF + position - first] = i
    return low, count


def slot_of(state: Any, position: int, first: int, slots: int, work: int) -> int:
    """Return the slot that a position has in an open tile, or −1."""
    if not state.listed:
        return position - first
    slot = ints(work)[SLOT_OF + position - first]  # left by another tile, unless it leads back
    return where((slot < slots) & (ints(work)[PLACE + slot] == position), slot, -1)


def list_marked(count: int, work: int) -> int:
    """List at MARKED which of the first `count` FLAGS are set, and return how many are."""
    for k in range(64):
        flags(work)[FLAGS + count + k] = 0
    marked = 0
    for start in range(0, count, 64):
        word = raised_flags(work + FLAGS + start)
        while word:
            ints(work)[MARKED + marked] = start + lowest_bit(word)
            word &= word - 1
            marked += 1
    return marked


def choose(row: Any, ledger: Any, probes: bool, first: int, end: int, work: int) -> tuple[int, int]:
    """Put a tile's screened or probed positions at CHOSEN.

    Return how many of the tensor's come before them, and their number.
    """
    total = row.probes if probes else row.screened
    length = row.probes_stretch if probes else row.screened_stretch
    index, offset = ints(work), row.offset
    if length == 1 << FRACTION:
        for k in range(end - first):
            index[CHOSEN + k] = first + k
        return first, end - first
    key, tweak = stream(ledger[KEY], ledger[TWEAK], row.number, PROBE if probes else SCREEN)
    shift = shift_of(length, key, tweak)
    low, high = (
        stretch_of(offset + first, length, shift),
        stretch_of(offset + end - 1, length, shift),
    )
    low += chosen(low, total, length, shift, key, tweak) < offset + first
    high -= chosen(high, total, length, shift, key, tweak) >= offset + end
    count = max(min(high, total) - low + 1, 0)
    for k in padded(count):
        index[CHOSEN + k] = chosen(low + k, total, length, shift, key, tweak) - offset
    return low - (chosen(0, total, length, shift, key, tweak) < 0), count


def fetch_gradient(
    row: Any, state: Any, screened: bool, before: int, count: int, work: int
) -> None:
    """Put the slots' gradient at SLOPE, or the screened weights' at FELT."""
    address = row.screen_gradient if screened else row.gradient
    values, places = work + REAL * (FELT if screened else SLOPE), CHOSEN if screened else PLACE
    if address == 0:
        for i in range(count):
            reals(values)[i] = 0
    elif state.partial & (2 if screened else 1):  # which holds just these values
        memmove(values, address + REAL * before, REAL * count)
    else:
        copy(row, address, work + 4 * places, count, values, True)
