"""The passes over the sort keys: they find the budget's threshold, and switch weights."""

from typing import Any

import numpy as np
from numpy import ndarray

from sparse_sgld._kernels.table import BINS, IDLE, THRESHOLD, TIES_KEPT, UNSCREENED
from sparse_sgld._numba import compiled, jitable
from sparse_sgld._rules import draws, screening

from .arrays import TILE, Job, State, Values, copy, count_below, gather, scatter
from .sampling import Key, draw_normals, strata_of

SWITCH_ON = 2**31  # in a change, this bit is added to the position


@compiled
def narrow(
    counters: ndarray, histogram: ndarray, budget: tuple[int, int, int], second: bool
) -> None:
    """Go down the histogram, past every bin that is kept whole."""
    wanted, half = counters[TIES_KEPT], BINS - 1
    if not second:
        wanted = screening.room(*budget, counters[IDLE]) - counters[UNSCREENED]
    while half and histogram[half] < wanted:
        wanted -= histogram[half]
        half -= 1
    if second and half and histogram[half] == wanted:  # all ties are kept, so none need be counted
        wanted, half = 0, half - 1
    counters[THRESHOLD] = counters[THRESHOLD] + half if second else (half - BINS // 2) * BINS
    counters[TIES_KEPT] = wanted
    histogram[: 0 if second else BINS].fill(0)


@compiled
def select(
    counters: ndarray, keys: ndarray, histogram: ndarray, budget: tuple[int, int, int]
) -> None:
    """Find the same threshold a byte at a time. For few keys, that is faster than two halves."""
    wanted, found = screening.room(*budget, counters[IDLE]) - counters[UNSCREENED], 0
    for shift in range(24, -1, -8):
        histogram[:256].fill(0)
        for k in range(len(keys)):
            rank = (keys[k] - screening.NEVER) >> shift
            histogram[rank & 255] += (rank >> 8 == found) & (keys[k] != screening.NEVER)
        byte = 255
        while byte and histogram[byte] < wanted:
            wanted -= histogram[byte]
            byte -= 1
        if not shift and byte and histogram[byte] == wanted:
            wanted, byte = 0, byte - 1
        found = found << 8 | byte
    counters[THRESHOLD], counters[TIES_KEPT] = found + screening.NEVER, wanted


@jitable
def count_low_halves(keys: ndarray, threshold: int, histogram: ndarray) -> None:
    high = threshold >> 16
    for k in range(len(keys)):
        if keys[k] >> 16 == high and keys[k] != screening.NEVER:
            histogram[keys[k] & (BINS - 1)] += 1


@jitable
def find_changes(
    job: Job, key: Key, keys: ndarray, threshold: Any, ties_kept: int
) -> tuple[int, int]:
    """Overwrite the first of a tensor's keys with its changes, by increasing position.

    Return the number of changes, and how many active weights they add.
    """
    row, flags, places = job.row[0], job.scratch[0].chosen, job.scratch[0].words
    changes, count, gained, threshold = keys.view(np.uint32), 0, 0, np.int32(threshold)
    for first in range(0, row.length, TILE):
        own_keys, found = keys[first // TILE * row.keys_per_tile :][: row.keys_per_tile], 0
        last_tie = -1  # the place of the last one that this tile keeps
        while ties_kept > 0 and last_tie + 1 < len(own_keys):
            last_tie += 1
            ties_kept -= own_keys[last_tie] == threshold
        for k in range(len(own_keys)):
            flags[k] = screening.is_kept(own_keys[k], threshold, k, last_tie) != own_keys[k] & 1
        for k in range(len(own_keys)):
            places[np.uint32(found)] = k
            found += flags[k]
        if found:
            low, _, others = strata_of(row, key, draws.SCREEN, first, min(first + TILE, row.length))
            for i in range(found):
                switches_on = 1 - (own_keys[places[i]] & 1)
                position = draws.chosen(low + places[i], *others) - row.offset
                changes[count + i] = position + switches_on * SWITCH_ON
                gained += 2 * switches_on - 1
            count += found
    return count, gained


@jitable
def apply_changes(
    job: Job, old: State, new: State, weights: Values, key: Key, changes: ndarray
) -> None:
    """Write the changed weights, and their state. `new` is `old`, unless the tensor is listed."""
    row, options, scratch = job.row[0], job.options[0], job.scratch[0]
    if old.listed:
        _merge(old, new, changes)
    for first in range(0, len(changes), TILE):
        some = changes[first : first + TILE]
        positions, theta = scratch.chosen[: len(some)], scratch.chosen_theta[:]
        for i in range(len(some)):
            positions[i] = some[i] & (SWITCH_ON - 1)
        draw_normals(row, key, draws.SPIKE, positions, scratch)
        spikes = scratch.normals
        for i in range(len(some)):
            theta[i] = spikes[i] * options.spike_deviation if some[i] >= SWITCH_ON else 0
        if old.centered:
            gather(row, weights, positions, 0, scratch.chosen_gradient[:])
            _add_centers(old, new, some, scratch.chosen_gradient[:], theta)
        scatter(row, weights, positions, theta)
    for change in changes[:0] if old.listed else changes:
        if change >= SWITCH_ON:
            _start(new, change - SWITCH_ON)
        else:
            new.age[change] = 0


@jitable
def _add_centers(old: State, new: State, changes: ndarray, now: ndarray, theta: ndarray) -> None:
    """A weight that is switched on is centered on its value `now`. One switched off returns."""
    for i in range(len(changes)):
        if changes[i] >= SWITCH_ON:
            new.center[count_below(new.positions, changes[i] - SWITCH_ON)] = now[i]
            theta[i] += now[i]
        else:
            theta[i] = old.center[count_below(old.positions, changes[i])]


@jitable
def _start(state: State, slot: int) -> None:
    """A weight that is switched on has no velocity and no moment."""
    state.age[slot] = 1
    for field in (state.velocity, state.moment, state.residual):
        if len(field):
            field[slot] = 0


@jitable
def _merge(old: State, new: State, changes: ndarray) -> None:
    """Copy the runs of slots between the changes, and add or leave out a slot at each change."""
    source = target = 0
    for k in range(len(changes) + 1):
        position = changes[k] & (SWITCH_ON - 1) if k < len(changes) else SWITCH_ON
        end = source
        while end + 32 < len(old.positions) and old.positions[end + 32] < position:
            end += 32
        end += count_below(old.positions[end : end + 32], position)
        copy(old.positions[source:end], new.positions[target:])
        copy(old.age[source:end], new.age[target:])
        copy(old.velocity[source:end], new.velocity[target:])
        copy(old.moment[source:end], new.moment[target:])
        copy(old.residual[source:end], new.residual[target:])
        copy(old.center[source:end], new.center[target:])
        source, target = end, target + end - source
        if k < len(changes) and changes[k] >= SWITCH_ON:
            new.positions[target] = position
            _start(new, target)
            target += 1
        else:
            source += 1
