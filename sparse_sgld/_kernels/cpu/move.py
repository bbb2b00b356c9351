"""The pass that moves a tile's weights and scores the screened ones."""

from typing import Any

from sparse_sgld._kernels.jit.library import (
    REAL,
    as_real,
    interleaved,
    ints,
    memmove,
    padded,
    reals,
    shorts,
)
from sparse_sgld._kernels.table import BINS, BUDGETED, KEY, MODE, MOVE, NATIVE, PREVIEW, TRIM, TWEAK
from sparse_sgld._rules.draws import COIN, NOISE, SPIKE, bits, logistic, normal, stream
from sparse_sgld._rules.langevin import (
    next_age,
    next_moment,
    next_velocity,
    preconditioner,
    root_mean_square,
    with_prior,
)
from sparse_sgld._rules.primitives import low_word, where, wide
from sparse_sgld._rules.screening import NEVER, key_of, relevance, score

from .tile import (
    CHOSEN,
    DRAW,
    FELT,
    ITS_RMS,
    MARKED,
    PLACE,
    RMS,
    SLOPE,
    SPARE,
    SPARE_TOO,
    THETA,
    VALUE,
    choose,
    copy,
    fetch_gradient,
    open_tile,
    slot_of,
)


def _mark_inactive(age: int, slots: int, work: int) -> None:
    for i in range(slots):
        reals(work)[RMS + i] = where(shorts(age)[i] != 0, 0.0, -1.0)  # an rms below 0 is the mark


def _move(
    row: Any, state: Any, ledger: Any, low: int, slots: int, work: int, thetas: Any, gradients: Any
) -> None:
    """Move the slots' weights, and leave their rms at RMS."""
    x, index, commits = reals(work), ints(work), ledger[MODE] == MOVE
    lr, momentum, heat = as_real(row.lr), as_real(row.momentum), as_real(row.heat)
    shrinkage, offset = as_real(row.shrinkage), low_word(row.offset)
    preconditioned = row.preconditioned != 0
    age, moment = state.age + 2 * low, state.moment + REAL * low
    velocity = state.velocity + REAL * low
    if preconditioned:
        if not commits:
            memmove(work + REAL * SPARE, moment, REAL * slots)
            memmove(work + REAL * SPARE_TOO, age, 2 * slots)
            moment, age = work + REAL * SPARE, work + REAL * SPARE_TOO
        for i in interleaved(slots):
            slope = with_prior(gradients[i], thetas[i], shrinkage)
            reals(moment)[i] = new = next_moment(reals(moment)[i], slope)
            shorts(age)[i] = older = next_age(low_word(shorts(age)[i]))
            x[RMS + i] = where(older != 0, root_mean_square(new, older), -1.0)
    else:
        _mark_inactive(age, slots, work)
    key, tweak = stream(ledger[KEY], ledger[TWEAK], row.number, NOISE)
    for i in padded(slots if heat else 0):
        x[DRAW + i] = normal(bits(low_word(index[PLACE + i]) + offset, key, tweak))
    if not (commits and momentum):
        memmove(work + REAL * SPARE, velocity, REAL * slots if momentum else 0)
        velocity = work + REAL * SPARE
    for i in interleaved(slots):
        theta, active = thetas[i], x[RMS + i] >= 0.0
        h = where(preconditioned, preconditioner(max(x[RMS + i], 0.0), momentum), 1.0)
        slope = with_prior(gradients[i], theta, shrinkage)
        old, noise = where(momentum != 0, reals(velocity)[i], 0.0), x[DRAW + i]
        new = where(active, next_velocity(old, slope, noise, h, lr, momentum, heat), 0.0)
        reals(velocity)[i], thetas[i] = new, where(active, theta + new, 0.0)


def propose(row: Any, ledger: Any, count: int, work: int) -> None:
    """Put at DRAW the values at which the weights at CHOSEN would be switched on."""
    key, tweak = stream(ledger[KEY], ledger[TWEAK], row.number, SPIKE)
    deviation, offset = as_real(row.spike_deviation), low_word(row.offset)
    for k in padded(count):
        reals(work)[DRAW + k] = (
            normal(bits(low_word(ints(work)[CHOSEN + k]) + offset, key, tweak)) * deviation
        )


def _keys(row: Any, ledger: Any, count: int, work: int) -> None:
    """Put keys at MARKED for the weights at CHOSEN, given their VALUE, FELT and ITS_RMS."""
    x, index, offset, curvature = (
        reals(work),
        ints(work),
        low_word(row.offset),
        as_real(row.curvature),
    )
    num_data, boost, price = as_real(row.num_data), as_real(row.boost), as_real(row.price)
    mean = as_real(row.probed_sum / max(row.probed, 1))
    propose(row, ledger, count, work)
    key, tweak = stream(ledger[KEY], ledger[TWEAK], row.number, COIN)
    for k in padded(count):
        x[SPARE + k] = logistic(bits(low_word(index[CHOSEN + k]) + offset, key, tweak))
    for k in padded(count):
        coin, active = x[SPARE + k], x[ITS_RMS + k] >= 0.0
        theta, r = where(active, x[VALUE + k], x[DRAW + k]), relevance(x[ITS_RMS + k], mean, active)
        value = score(theta, x[FELT + k], coin, r, curvature, num_data, boost)
        index[MARKED + k] = key_of(value - price, active)


def _pick(state: Any, first: int, end: int, slots: int, count: int, work: int, theta: int) -> None:
    """Copy θ and RMS of the weights at CHOSEN to VALUE and ITS_RMS."""
    x, index = reals(work), ints(work)
    if count < end - first:
        for k in range(count):
            slot = slot_of(state, index[CHOSEN + k], first, slots, work)
            x[VALUE + k], x[ITS_RMS + k] = reals(theta)[max(slot, 0)], x[RMS + slot]
    elif state.listed:
        for k in range(count):
            x[ITS_RMS + k] = -1.0
        for i in range(slots):
            k = index[PLACE + i] - first
            x[VALUE + k], x[ITS_RMS + k] = reals(theta)[i], x[RMS + i]
    else:
        memmove(work + REAL * VALUE, theta, REAL * count)
        memmove(work + REAL * ITS_RMS, work + REAL * RMS, REAL * count)


def move_and_score(
    row: Any, state: Any, ledger: Any, first: int, end: int, work: int, keys: int, histogram: Any
) -> int:
    """Move and score one tile, and return how many active weights it screened."""
    x, index, is_plain = reals(work), ints(work), row.kind == NATIVE and row.inner == 0
    low, slots = open_tile(state, first, end, work)
    residual, places, mode = reals(state.residual + REAL * low), work + 4 * PLACE, ledger[MODE]
    in_place = is_plain and not state.listed
    theta = row.weights + REAL * first if in_place else work + REAL * THETA
    gradient = row.gradient + REAL * first if in_place else work + REAL * SLOPE
    if not in_place:
        copy(row, row.weights, places, slots, theta, True)
    for i in range(slots if state.residual else 0):
        x[THETA + i] += residual[i]
    before, count, screened = 0, 0, low_word(0)
    if row.screened:
        before, count = choose(row, ledger, False, first, end, work)
    if mode == TRIM:
        _mark_inactive(state.age + 2 * low, slots, work)
    else:
        if not in_place:
            fetch_gradient(row, state, False, low, slots, work)
        _move(row, state, ledger, low, slots, work, reals(theta), reals(gradient))
        for k in range(count if mode == PREVIEW else 0):
            slot = slot_of(state, index[CHOSEN + k], first, slots, work)
            reals(theta)[where(slot >= 0, slot, slots)] = 0
        if not in_place:
            copy(row, row.weights, places, slots, theta, False)
    if mode == PREVIEW:
        return 0
    x[RMS - 1] = -1.0  # for the slot −1
    _pick(state, first, end, slots, count, work, theta)
    if mode == TRIM:
        for k in range(count):
            index[MARKED + k] = where(x[ITS_RMS + k] >= 0.0, key_of(abs(x[VALUE + k]), True), NEVER)
    else:
        if state.residual:
            copy(row, row.weights, places, slots, work + REAL * SPARE, True)
            for i in range(slots):
                residual[i] = x[THETA + i] - x[SPARE + i]
        if count == end - first and is_plain and not state.partial and row.screen_gradient:
            memmove(work + REAL * FELT, row.screen_gradient + REAL * first, REAL * count)
        else:
            fetch_gradient(row, state, True, before, count, work)
        _keys(row, ledger, count, work)
    for k in range(count, row.keys_per_tile):
        ints(keys)[k] = NEVER
    for k in range(count):
        ints(keys)[k] = key = low_word(index[MARKED + k])
        screened += key & 1
    for k in range(count if ledger[BUDGETED] else 0):
        histogram[(index[MARKED + k] >> 16) + BINS // 2] += 1
    return wide(screened)
