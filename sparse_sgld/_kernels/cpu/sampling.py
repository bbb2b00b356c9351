"""Random draws for a list of positions, and the choice of the screened ones.

The work is split into short loops on purpose: the processor overlaps the iterations of a short
loop, and stalls on the chain of dependent operations in a long one.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import compiled, jitable
from sparse_sgld._rules import draws

Key = tuple[int, int]


@jitable
def _draw_words(row: Any, key: Key, purpose: int, positions: ndarray, scratch: Any) -> None:
    own_key, tweak = draws.stream(key[0], key[1], row.number, purpose)
    words, offset = scratch.words, row.offset
    for i in range(len(positions)):
        words[i] = draws.bits(positions[i] + offset, own_key, tweak)


@jitable
def draw_normals(row: Any, key: Key, purpose: int, positions: ndarray, scratch: Any) -> None:
    """Fill `scratch.normals`."""
    _draw_words(row, key, purpose, positions, scratch)
    words, depths, normals = scratch.words, scratch.depths, scratch.normals
    for i in range(len(positions)):
        depths[i] = draws.normal_depth(draws.uniform(words[i]))
    for i in range(len(positions)):
        normals[i] = draws.normal_quantile(draws.uniform(words[i]), depths[i])


@jitable
def draw_coins(row: Any, key: Key, positions: ndarray, scratch: Any) -> None:
    """Fill `scratch.coins`."""
    _draw_words(row, key, draws.COIN, positions, scratch)
    words, coins = scratch.words, scratch.coins
    for i in range(len(positions)):
        coins[i] = draws.logistic(words[i])


@jitable
def strata_of(row: Any, key: Key, purpose: int, first: int, end: int) -> Any:
    """Return the strata whose screened or probed positions lie from `first` to `end`.

    They are given as the first, their number, and the other arguments of `chosen`.
    """
    count = row.screened if purpose == draws.SCREEN else row.probes
    width = row.screened_width if purpose == draws.SCREEN else row.probes_width
    own_key, tweak = draws.stream(key[0], key[1], row.number, purpose)
    shift, first, end = draws.shift_of(width, own_key, tweak), row.offset + first, row.offset + end
    others = count, width, shift, own_key, tweak
    low, high = draws.stratum_of(first, width, shift), draws.stratum_of(end - 1, width, shift)
    low += draws.chosen(low, *others) < first
    high -= draws.chosen(high, *others) >= end
    return low, max(min(high, count) - low + 1, 0) if count else 0, others


@jitable
def choose(row: Any, key: Key, purpose: int, first: int, end: int, out: ndarray) -> Any:
    """Write the screened or the probed positions from `first` to `end` into `out`.

    Return how many of the tensor's come before them, and the part of `out` that holds them.
    """
    (low, count, others), offset = strata_of(row, key, purpose, first, end), row.offset
    if count == end - first:
        for k in range(count):
            out[k] = first + k
    else:
        for k in range(count):
            out[k] = draws.chosen(low + k, *others) - offset
    return low - (draws.chosen(np.int64(0), *others) < 0), out[:count]


@compiled
def list_screened(row: Any, key: Key, out: ndarray) -> int:
    """Write all of a tensor's screened positions, and return their number."""
    return len(choose(row, key, draws.SCREEN, 0, row.length, out)[1])
