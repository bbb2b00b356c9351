"""The pass that only reads: it looks for gradients that are not finite, and probes their size."""

from typing import Any

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import jitable
from sparse_sgld._rules import draws, langevin

from .arrays import TILE, Job, State, Values, find_slots, gather, is_plain, slots_of
from .sampling import Key, choose


@jitable
def check(
    job: Job, state: State, values: tuple[Values, ...], key: Key, tile: int
) -> tuple[bool, float, int]:
    """Say whether one of a tensor's tiles fails, and return what `_probe` finds there."""
    row, options, scratch = job.row[0], job.options[0], job.scratch[0]
    weights, gradient, screen_gradient = values
    limit = options.gradient_limit
    # A scan of everything is faster than gathering more than a sixteenth of it.
    scans = is_plain(row) and 16 * (len(state.age) + row.screened) > row.length
    scans = scans and not (gradient.partial or screen_gradient.partial)
    first, end = tile * TILE, min((tile + 1) * TILE, row.length)
    if scans:  # the second is in the cache if it is the same
        failed = _exceeds(gradient.floats[first:end], limit)
        failed |= _exceeds(screen_gradient.floats[first:end], limit)
    else:
        low, positions = slots_of(state, first, end, scratch)
        before, screened = choose(row, key, draws.SCREEN, first, end, scratch.chosen[:])
        gather(row, gradient, positions, low, scratch.gradient[:])
        gather(row, screen_gradient, screened, before, scratch.chosen_gradient[:])
        failed = _exceeds(scratch.gradient[: len(positions)], limit)
        failed |= _exceeds(scratch.chosen_gradient[: len(screened)], limit)
    total, count = 0.0, 0
    if options.uses_relevance:
        total, count = _probe(row, options, state, weights, gradient, key, first, end, scratch)
    return failed, total, count


@jitable
def _exceeds(values: ndarray, limit: float) -> bool:
    within = True
    for i in range(len(values)):
        within &= abs(values[i]) <= limit  # which is false for NaN
    return not within


@jitable
def _probe(
    row: Any, options: Any, state: State, weights: Values, gradient: Values, key: Key,
    first: int, end: int, scratch: Any,
) -> tuple[float, int]:  # fmt: skip
    """Return the sum of the rms gradients that the tile's active probes will have, and how many."""
    slots, count = scratch.chosen_slots, 0
    low, positions = slots_of(state, first, end if state.listed else first, scratch)
    takes_all = state.listed and row.probes_width == 1 << draws.FRACTION  # as in a small tensor
    probes = choose(
        row, key, draws.PROBE, first, first + 1 if takes_all else end, scratch.chosen[:]
    )[1]
    if takes_all:
        probes, count = scratch.chosen[:], len(positions)
        for k in range(count):
            probes[k], slots[k] = positions[k], low + k
    elif state.listed:
        find_slots(positions, probes, scratch)
        for k in range(len(probes)):
            is_active = slots[k] >= 0
            probes[count], slots[count] = probes[k], low + slots[k]
            count += is_active
    else:
        for k in range(len(probes)):
            probes[count] = slots[count] = probes[k]
            count += state.age[probes[k]] != 0
    theta, slopes, total = scratch.chosen_theta[:], scratch.chosen_gradient[:], 0.0
    gather(row, weights, probes[:count], 0, theta)
    if not gradient.partial:
        gather(row, gradient, probes[:count], 0, slopes)
    moments, ages = scratch.chosen_moment, scratch.words
    for k in range(count):  # a loop that only loads waits for many cache misses at once
        moments[k], ages[k] = state.moment[slots[k]], state.age[slots[k]]
        if gradient.partial:
            slopes[k] = gradient.floats[slots[k]]
        if len(state.residual):
            theta[k] += state.residual[slots[k]]
        if state.centered:
            theta[k] -= state.center[slots[k]]
    rms, shrinkage = scratch.chosen_rms, options.shrinkage
    rate, log_decay = options.moment_rate, options.log_moment_decay
    for k in range(count):
        slope = langevin.with_prior(slopes[k], theta[k], shrinkage)
        mass = langevin.moment_mass(langevin.next_age(np.int16(ages[k])), log_decay)
        rms[k] = langevin.root_mean_square(langevin.next_moment(moments[k], slope, rate), mass)
    for k in range(count):
        total += rms[k]
    return total, count
