"""Random draws for a list of positions, and the choice of the screened ones.

The work is split into short loops on purpose: the processor overlaps the iterations of a short
loop, and stalls on the chain of dependent operations in a long one.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import compiled, jitable
from sparse_sgld._rules.draws import (
    COIN,
    FRACTION,
    SCREEN,
    bits,
    chosen,
    logistic,
    normal_depth,
    normal_quantile,
    shift_of,
    stratum_of,
    stream,
    uniform,
)

Key = tuple[int, int]


@jitable
def _draw_words(row: Any, key: Key, purpose: int, positions: ndarray, scratch: Any) -> None:
    own_key, tweak = stream(key[0], key[1], row.number, purpose)
    words, offset = scratch.words, row.offset
    for i in range(len(positions)):
        words[i] = bits(positions[i] + offset, own_key, tweak)


@jitable
def draw_normals(row: Any, key: Key, purpose: int, positions: ndarray, scratch: Any) -> None:
    """Fill `scratch.normals`."""
    _draw_words(row, key, purpose, positions, scratch)
    words, depths, normals = scratch.words, scratch.depths, scratch.normals
    for i in range(len(positions)):
        depths[i] = normal_depth(uniform(words[i]))
    for i in range(len(positions)):
        normals[i] = normal_quantile(uniform(words[i]), depths[i])


@jitable
def draw_coins(row: Any, key: Key, positions: ndarray, scratch: Any) -> None:
    """Fill `scratch.coins`."""
    _draw_words(row, key, COIN, positions, scratch)
    words, coins = scratch.words, scratch.coins
    for i in range(len(positions)):
        coins[i] = logistic(words[i])


@jitable
def choose(row: Any, key: Key, purpose: int, first: int, end: int, out: ndarray) -> Any:
    """Write the screened or the probed positions from `first` to `end` into `out`.

    Return how many of the tensor's come before them, and the part of `out` that holds them.
    """
    count = row.screened if purpose == SCREEN else row.probes
    width = row.screened_width if purpose == SCREEN else row.probes_width
    if width == 1 << FRACTION:  # all of them
        for k in range(end - first):
            out[k] = first + k
        return first, out[: end - first]
    own_key, tweak = stream(key[0], key[1], row.number, purpose)
    shift, offset = shift_of(width, own_key, tweak), row.offset
    low, high = stratum_of(offset + first, width, shift), stratum_of(offset + end - 1, width, shift)
    low += chosen(low, count, width, shift, own_key, tweak) < offset + first
    high -= chosen(high, count, width, shift, own_key, tweak) >= offset + end
    found = out[: max(min(high, count) - low + 1, 0) if count else 0]
    for k in range(len(found)):
        found[k] = chosen(low + k, count, width, shift, own_key, tweak) - offset
    return low - (chosen(np.int64(0), count, width, shift, own_key, tweak) < 0), found


@compiled
def list_screened(row: Any, key: Key, out: ndarray) -> int:
    """Write all of a tensor's screened positions, and return their number."""
    return len(choose(row, key, SCREEN, 0, row.length, out)[1])
