"""The pass that moves a tensor's active weights, and scores the screened ones."""

from typing import Any

import numpy as np
from numpy import ndarray

from sparse_sgld._kernels.table import BINS, HOLD_OUT, TRIM
from sparse_sgld._numba import jitable
from sparse_sgld._rules import draws, langevin, screening

from . import arrays
from .arrays import TILE, Job, State, Values, find_slots, gather, is_plain, scatter, slots_of
from .sampling import Key, choose, draw_coins, draw_normals

INACTIVE = np.float32(-1)  # in place of an rms gradient
ZERO, ONE = np.float32(0), np.float32(1)


@jitable
def move_and_score(
    job: Job, state: State, values: tuple[Values, ...], key: Key, tile: int,
    mode: int, mean_rms: float, keys: ndarray, histogram: ndarray,
) -> int:  # fmt: skip
    """Work through one of a tensor's tiles. Return how many active weights were screened.

    `histogram` is empty if it is not needed.
    """
    row, options, scratch = job.row[0], job.options[0], job.scratch[0]
    weights, gradient, screen_gradient = values
    in_place, active_screened = is_plain(row) and not state.listed, 0
    first, end = tile * TILE, min((tile + 1) * TILE, row.length)
    low, positions = slots_of(state, first, end, scratch)
    before, screened = choose(row, key, draws.SCREEN, first, end, scratch.chosen[:])
    residual = state.residual[low : low + len(positions)]
    center = state.center[low : low + len(positions)]
    theta, slopes = weights.floats[first:end], gradient.floats[first:end]
    if not in_place:
        theta, slopes = scratch.theta[: len(positions)], scratch.gradient[: len(positions)]
        gather(row, weights, positions, low, theta)
        gather(row, gradient, positions, low, slopes)
        for i in range(len(residual)):
            theta[i] += residual[i]
        for i in range(len(center)):
            theta[i] -= center[i]

    _update_moments(options, state, low, theta, slopes, mode != TRIM, scratch)
    if mode != TRIM:
        drawn = positions if options.noise_variance else positions[:0]
        draw_normals(row, key, draws.NOISE, drawn, scratch)
        _move(options, state, low, theta, slopes, scratch)
        if not in_place:
            moved = slopes if state.centered else theta  # the slopes have been used
            for i in range(len(center)):
                moved[i] = theta[i] + center[i]
            scatter(row, weights, positions, moved)
            for i in range(len(residual)):
                bits = arrays.rounded(moved[i], row.format)
                residual[i] = moved[i] - arrays.widened(bits, row.format)
    if mode == HOLD_OUT:
        scratch.chosen_theta[: len(screened)].fill(0)
        if state.centered:
            _find_centers(row, weights, center, positions, screened, scratch)
        scatter(row, weights, screened, scratch.chosen_theta[:])
        return 0

    own_keys = keys[row.first_key + tile * row.keys_per_tile :][: row.keys_per_tile]
    _pick_screened(state, positions, screened, theta, scratch)
    if mode == TRIM:
        _score_by_magnitude(len(screened), scratch, own_keys)
    else:
        gather(row, screen_gradient, screened, before, scratch.chosen_gradient[:])
        _score(row, options, key, screened, mean_rms, scratch, own_keys)
    for k in range(len(screened) if options.row_length else 0):
        own_keys[k] = screening.anchored(own_keys[k], row.offset + screened[k], options.row_length)
    own_keys[len(screened) :].fill(screening.NEVER)
    for k in range(len(screened)):
        active_screened += own_keys[k] & 1
    for k in range(len(screened) if len(histogram) else 0):
        histogram[(own_keys[k] >> 16) + BINS // 2] += 1
    return active_screened


@jitable
def _find_centers(
    row: Any, weights: Values, center: ndarray, positions: ndarray, chosen: ndarray, scratch: Any
) -> None:
    """Fill `scratch.chosen_theta`. An inactive weight is its own center."""
    gather(row, weights, chosen, 0, scratch.chosen_theta[:])
    find_slots(positions, chosen, scratch)
    for k in range(len(chosen)):
        if scratch.chosen_slots[k] >= 0:
            scratch.chosen_theta[k] = center[scratch.chosen_slots[k]]


@jitable
def _update_moments(
    options: Any, state: State, low: int, theta: ndarray, slopes: ndarray, moves: bool, scratch: Any
) -> None:
    """Leave each slot's rms gradient in `scratch.rms`: 0 if there is none, or INACTIVE."""
    age, moment, rms = state.age[low:], state.moment[low:], scratch.rms
    if not (moves and options.preconditioned):
        for i in range(len(theta)):
            rms[i] = ZERO if age[i] else INACTIVE
        return
    shrinkage, rate, log_decay = options.shrinkage, options.moment_rate, options.log_moment_decay
    for i in range(len(theta)):
        slope = langevin.with_prior(slopes[i], theta[i], shrinkage)
        moment[i] = langevin.next_moment(moment[i], slope, rate)
        age[i] = langevin.next_age(age[i])
    masses = scratch.masses
    for i in range(len(theta)):
        masses[i] = langevin.moment_mass(age[i], log_decay)
    for i in range(len(theta)):
        value = langevin.root_mean_square(moment[i], masses[i])
        rms[i] = value if age[i] else INACTIVE


@jitable
def _move(
    options: Any, state: State, low: int, theta: ndarray, slopes: ndarray, scratch: Any
) -> None:
    lr, momentum, variance = options.lr, options.momentum, options.noise_variance
    shrinkage, preconditioned = options.shrinkage, options.preconditioned != 0
    epsilon, limit = options.epsilon, options.noise_limit
    lookahead, decay = options.lookahead, options.decay
    velocity, rms, normals = state.velocity[low:], scratch.rms, scratch.normals
    if not momentum:
        velocity = scratch.velocity[: len(theta)]
        velocity.fill(0)
    for i in range(len(theta)):
        h = langevin.preconditioner(abs(rms[i]), momentum, epsilon) if preconditioned else ONE
        slope = langevin.with_prior(slopes[i], theta[i], shrinkage)
        noise = langevin.noise(normals[i], h, variance, limit)
        new = langevin.next_velocity(velocity[i], slope, noise, h, lr, momentum)
        moved = langevin.next_weight(theta[i], velocity[i], new, lookahead, decay)
        is_active = rms[i] >= 0
        velocity[i] = new if is_active else ZERO
        theta[i] = moved if is_active else ZERO


@jitable
def _pick_screened(
    state: State, positions: ndarray, screened: ndarray, theta: ndarray, scratch: Any
) -> None:
    """Copy the value and the rms gradient of each screened weight from its slot."""
    rms, chosen_theta, chosen_rms = scratch.rms, scratch.chosen_theta, scratch.chosen_rms
    if not state.listed:
        for k in range(len(screened)):
            slot = screened[k] & (TILE - 1)
            chosen_theta[k], chosen_rms[k] = theta[slot], rms[slot]
        return
    find_slots(positions, screened, scratch)
    slots, gathered = scratch.chosen_slots, scratch.theta
    rms[TILE] = INACTIVE  # for those that have no slot; a branch on that would be mispredicted
    for k in range(len(screened)):
        slot = min(np.uint32(slots[k]), np.uint32(TILE))
        chosen_theta[k], chosen_rms[k] = gathered[slot], rms[slot]


@jitable
def _score(
    row: Any, options: Any, key: Key, screened: ndarray, mean: float, scratch: Any, keys: ndarray
) -> None:
    draw_normals(row, key, draws.SPIKE, screened, scratch)
    draw_coins(row, key, screened, scratch)
    spikes, coins = scratch.normals, scratch.coins
    values, slopes, rms = scratch.chosen_theta, scratch.chosen_gradient, scratch.chosen_rms
    curvature, num_data, boost = options.curvature, options.num_data, options.boost
    deviation, penalty = options.spike_deviation, options.penalty
    for k in range(len(screened)):
        is_active, value, proposal = rms[k] >= 0, values[k], spikes[k] * deviation
        theta, r = value if is_active else proposal, screening.relevance(rms[k], mean, is_active)
        total = screening.score(theta, slopes[k], coins[k], r, curvature, num_data, boost)
        keys[k] = screening.sort_key(total - penalty, is_active)


@jitable
def _score_by_magnitude(count: int, scratch: Any, keys: ndarray) -> None:
    for k in range(count):
        is_active = scratch.chosen_rms[k] >= 0
        key = screening.sort_key(abs(scratch.chosen_theta[k]), is_active)
        keys[k] = key if is_active else screening.NEVER
