"""The passes of a step. One compiled call serves all tensors, which it finds by their addresses."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from sparse_sgld._kernels import table
from sparse_sgld._numba import compiled, jitable
from sparse_sgld._threads import in_parallel

from . import check as checking
from . import move, switch
from .arrays import Job, State, Values, array_at, block_size, state_in
from .sampling import Key

# The columns of `Tensors.places`. A tensor's state is one block of memory: see `state_in`.
BLOCK, SLOTS, LISTED, HELD = range(4)
NEW_BLOCK, CHANGES, GAINED, TIES, OTHER_TIES = range(4, 9)
OPERANDS = 9  # then, for each of the three: its address, its length, and whether it is partial
COLUMNS = OPERANDS + 9
# The columns of `Tensors.findings`.
FAILED, PROBED_SUM, PROBED, ACTIVE_SCREENED = range(4)


class Tensors(NamedTuple):
    """All that the passes read and write, but for the tensors' own memory."""

    rows: ndarray  # of the table
    options: ndarray
    places: ndarray  # for each tensor
    owner: ndarray  # of each tile
    findings: ndarray  # for each tile
    counts: ndarray
    probed: ndarray
    counters: ndarray
    keys: ndarray
    scratch: ndarray  # for each thread
    histograms: ndarray  # for each thread


@jitable
def _job(tensors: Tensors, row: int, thread: int) -> Job:
    rows, options = tensors.rows, tensors.options
    return Job(rows[row : row + 1], options[row : row + 1], tensors.scratch[thread : thread + 1])


@jitable
def _state(tensors: Tensors, row: int) -> State:
    place, like = tensors.places[row], tensors.probed[0]
    size = block_size(place[SLOTS], place[LISTED] != 0, place[HELD], like)
    memory = array_at(place[BLOCK], size, np.uint8)
    return state_in(memory, place[SLOTS], place[LISTED] != 0, place[HELD], like)


@jitable
def _operand(tensors: Tensors, row: int, which: int) -> Values:
    own, is_native = (
        tensors.places[row, OPERANDS + 3 * which :],
        tensors.rows[row].format == table.NATIVE,
    )
    floats = array_at(own[0], own[1] * is_native, tensors.probed.dtype)
    halves = array_at(own[0], own[1] * (not is_native), np.uint16)
    return Values(floats, halves, own[2] != 0)


@jitable
def _operands(tensors: Tensors, row: int) -> tuple[Values, Values, Values]:
    return _operand(tensors, row, 0), _operand(tensors, row, 1), _operand(tensors, row, 2)


@jitable
def _own_keys(tensors: Tensors, row: int) -> slice:
    is_last = row + 1 == len(tensors.rows)
    end = len(tensors.keys) if is_last else tensors.rows[row + 1].first_key
    return slice(tensors.rows[row].first_key, end)


@in_parallel
def check(thread: int, tile: int, given: tuple[Tensors, Key]) -> None:
    tensors, key = given
    row, found = tensors.owner[tile], tensors.findings[tile]
    found.fill(0)
    if tensors.rows[row].moving:
        job, state = _job(tensors, row, thread), _state(tensors, row)
        found[FAILED], found[PROBED_SUM], found[PROBED] = checking.check(
            job, state, _operands(tensors, row), key, tile - tensors.rows[row].first_tile
        )


@compiled
def add_up_checks(tensors: Tensors) -> None:
    """Add up the tiles' findings in their order, so that threads change no bit."""
    tile, findings = 0, tensors.findings
    for row in range(len(tensors.places)):
        failed, total, count = False, 0.0, 0.0
        while tile < len(findings) and tensors.owner[tile] == row:
            failed |= findings[tile, FAILED] != 0
            total, count = total + findings[tile, PROBED_SUM], count + findings[tile, PROBED]
            tile += 1
        tensors.counts[1, row] += failed
        tensors.counters[table.NONFINITE] |= failed
        tensors.probed[row, 0], tensors.probed[row, 1] = total, count


@in_parallel
def score(thread: int, tile: int, given: tuple[Tensors, Key, int, int]) -> None:
    """Count the keys' high halves in the first `bins` of the thread's histogram, if any."""
    tensors, key, mode, bins = given
    row, tensors.findings[tile, ACTIVE_SCREENED] = tensors.owner[tile], 0
    if tensors.rows[row].moving:
        job, state = _job(tensors, row, thread), _state(tensors, row)
        mean = tensors.probed[row, 0] / max(tensors.probed[row, 1], np.float32(1))
        tensors.findings[tile, ACTIVE_SCREENED] = move.move_and_score(
            job, state, _operands(tensors, row), key, tile - tensors.rows[row].first_tile,
            mode, mean, tensors.keys, tensors.histograms[thread, :bins],
        )  # fmt: skip


@compiled
def count_held(tensors: Tensors) -> None:
    for row in range(len(tensors.places)):
        own = tensors.rows[row]
        counter = table.UNSCREENED if own.moving else table.IDLE
        tensors.counters[counter] += tensors.counts[0, row] * own.sparse
    for tile in range(len(tensors.owner)):
        tensors.counters[table.UNSCREENED] -= np.int64(tensors.findings[tile, ACTIVE_SCREENED])


@in_parallel
def count_low_halves(thread: int, part: int, given: tuple[Tensors, int]) -> None:
    tensors, parts = given
    keys, threshold = tensors.keys, tensors.counters[table.THRESHOLD]
    some = keys[len(keys) * part // parts : len(keys) * (part + 1) // parts]
    switch.count_low_halves(some, threshold, tensors.histograms[thread])


@compiled
def count_ties(tensors: Tensors) -> None:
    for row in range(len(tensors.places)):
        keys, threshold, count = (
            tensors.keys[_own_keys(tensors, row)],
            tensors.counters[table.THRESHOLD],
            0,
        )
        for k in range(len(keys)):
            count += keys[k] == threshold
        tensors.places[row, TIES] = count


@in_parallel
def find_changes(thread: int, row: int, given: tuple[Tensors, Key]) -> None:
    tensors, key = given
    place, counters, keys = (
        tensors.places[row],
        tensors.counters,
        tensors.keys[_own_keys(tensors, row)],
    )
    ties_kept = counters[table.TIES_KEPT] - place[OTHER_TIES]
    for before in range(row if ties_kept > 0 else 0):
        ties_kept -= tensors.places[before, TIES]
    place[CHANGES] = place[GAINED] = 0
    if len(keys):
        place[CHANGES], place[GAINED] = switch.find_changes(
            _job(tensors, row, thread), key, keys, counters[table.THRESHOLD], ties_kept
        )


@in_parallel
def apply_changes(thread: int, row: int, given: tuple[Tensors, Key]) -> None:
    """A listed tensor's state moves to its NEW_BLOCK."""
    tensors, key = given
    place: Any = tensors.places[row]
    if place[CHANGES]:
        old = _state(tensors, row)
        tensors.counts[0, row] += place[GAINED]
        if old.listed:
            place[BLOCK], place[SLOTS] = place[NEW_BLOCK], tensors.counts[0, row]
        changes = tensors.keys[_own_keys(tensors, row)][: place[CHANGES]].view(np.uint32)
        job, new = _job(tensors, row, thread), _state(tensors, row)
        switch.apply_changes(job, old, new, _operand(tensors, row, 0), key, changes)
