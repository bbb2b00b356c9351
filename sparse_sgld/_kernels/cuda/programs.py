"""The passes as Triton programs, most of them one to a tile. `translate` compiles this file."""

from typing import Any

import triton.language as tl

from sparse_sgld._kernels.table import (
    BINS,
    HOLD_OUT,
    IDLE,
    NATIVE,
    NONFINITE,
    THRESHOLD,
    TIES_KEPT,
    TRIM,
    UNSCREENED,
)
from sparse_sgld._rules.draws import COIN, FRACTION, NOISE, PROBE, SCREEN, SPIKE, logistic, normal
from sparse_sgld._rules.langevin import (
    moment_mass,
    next_age,
    next_moment,
    next_velocity,
    preconditioner,
    root_mean_square,
    with_prior,
)
from sparse_sgld._rules.screening import NEVER, is_kept, relevance, room, score, sort_key

from .layout import (
    ALLOWED,
    AT_BOOST,
    AT_CURVATURE,
    AT_FIRST_TILE,
    AT_FORMAT,
    AT_GRADIENT,
    AT_GRADIENT_LIMIT,
    AT_LENGTH,
    AT_LR,
    AT_MOMENTUM,
    AT_MOVING,
    AT_NOISE_VARIANCE,
    AT_NUM_DATA,
    AT_PENALTY,
    AT_PRECONDITIONED,
    AT_PROBES,
    AT_PROBES_WIDTH,
    AT_SCREEN_GRADIENT,
    AT_SCREENED,
    AT_SHRINKAGE,
    AT_SPARSE,
    AT_SPIKE_DEVIATION,
    AT_USES_RELEVANCE,
    BUDGETED,
    FINAL,
    HEADER,
    MODE,
    ROW_SIZE,
    SHARE,
)
from .tiles import (
    BATCH,
    TILE,
    VECTOR,
    can_use_vectors,
    choose,
    draw,
    is_set,
    keys_of,
    of_tile,
    read,
    theta_at,
    this_tile,
    write,
)


def check(
    integers: Any, floats: Any, owner: Any, failures: Any, sums: Any,
    ages: Any, moments: Any, residuals: Any,
) -> None:  # fmt: skip
    """Count a tile whose gradient is not finite, and write its probes' two `sums`."""
    row, options, first, length = this_tile(integers, floats, owner)
    limit, failed = tl.load(options + AT_GRADIENT_LIMIT), 0
    is_same = tl.load(row + AT_SCREEN_GRADIENT) == tl.load(row + AT_GRADIENT)
    if is_same & can_use_vectors(row, length):
        start = VECTOR * tl.arange(0, TILE // VECTOR)[:, None]
        place = start + tl.arange(0, VECTOR)[None, :]
        within = tl.abs(read(row, AT_GRADIENT, first, place, start < length, True)) <= limit
        failed = 1 - tl.min(within.to(tl.int32))
    else:
        for done in range(0, TILE, BATCH):
            some = done + tl.arange(0, BATCH)
            size = tl.abs(read(row, AT_GRADIENT, first, some, some < length, False))
            size += tl.abs(read(row, AT_SCREEN_GRADIENT, first, some, some < length, False))
            failed |= 1 - tl.min((size <= limit).to(tl.int32), 0)
    if failed != 0:
        tl.atomic_add(integers + NONFINITE, 1)
        tl.atomic_add(failures + tl.load(owner + tl.program_id(0)), 1)

    total, count, done, most = 0.0, 0.0, 0, 0
    if is_set(options, AT_USES_RELEVANCE) & (tl.load(row + AT_MOVING) != 0):
        span = length.to(tl.int64) << FRACTION
        most = (span // tl.load(row + AT_PROBES_WIDTH) + 2).to(tl.int32)
    while done < most:
        k = done + tl.arange(0, BATCH)
        probe, valid = choose(integers, row, AT_PROBES, PROBE, first, length, k)
        age = tl.load(of_tile(ages) + probe, valid, 0).to(tl.int32)
        theta = theta_at(row, residuals, first, probe, age != 0, False)
        gradient = read(row, AT_GRADIENT, first, probe, age != 0, False)
        slope = with_prior(gradient, theta, tl.load(options + AT_SHRINKAGE))
        moment = next_moment(tl.load(of_tile(moments) + probe, age != 0, 0.0), slope)
        rms = root_mean_square(moment, moment_mass(next_age(age)))
        total += tl.sum(tl.where(age != 0, rms, 0.0), 0)
        count += tl.sum((age != 0).to(tl.float32), 0)
        done += BATCH
    tl.store(sums + 2 * tl.program_id(0), total)
    tl.store(sums + 2 * tl.program_id(0) + 1, count)


def add_probes(integers: Any, sums: Any, probed: Any) -> None:
    """One program to a tensor adds up its tiles. Atomic sums would vary with their order."""
    row = integers + HEADER + tl.program_id(0) * ROW_SIZE
    tiles, done = (tl.load(row + AT_LENGTH) + TILE - 1) // TILE, 0
    own, totals = sums + 2 * tl.load(row + AT_FIRST_TILE), tl.zeros([2], tl.float32)
    while done < tiles:
        tile = done + tl.arange(0, BATCH)[:, None]
        totals += tl.sum(tl.load(own + 2 * tile + tl.arange(0, 2)[None, :], tile < tiles, 0.0), 0)
        done += BATCH
    tl.store(probed + 2 * tl.program_id(0) + tl.arange(0, 2), totals)


def _move(
    integers: Any, row: Any, options: Any, first: Any, place: Any, inside: Any,
    ages: Any, velocities: Any, moments: Any, residuals: Any, aligned: tl.constexpr,
) -> None:  # fmt: skip
    """Move the weights at `place`, [threads, weights of each]. A thread's are read as one."""
    age = tl.load(of_tile(ages) + place).to(tl.int32)
    used = tl.max(age, 1, keep_dims=True) != 0
    momentum = tl.load(options + AT_MOMENTUM)
    preconditioned = is_set(options, AT_PRECONDITIONED)
    theta = theta_at(row, residuals, first, place, used, aligned)
    gradient = read(row, AT_GRADIENT, first, place, used, aligned)
    slope = with_prior(gradient, theta, tl.load(options + AT_SHRINKAGE))
    moment = next_moment(tl.load(of_tile(moments) + place, used & preconditioned, 0.0), slope)
    tl.store(of_tile(moments) + place, moment, used & preconditioned)
    tl.store(of_tile(ages) + place, next_age(age).to(tl.int16), used & preconditioned)
    rms = root_mean_square(moment, moment_mass(next_age(age)))
    velocity = next_velocity(
        tl.load(of_tile(velocities) + place, used & is_set(options, AT_MOMENTUM), 0.0),
        slope,
        normal(draw(integers, row, NOISE, first, place)),
        tl.where(preconditioned, preconditioner(rms, momentum), 1.0),
        tl.load(options + AT_LR),
        momentum,
        tl.load(options + AT_NOISE_VARIANCE),
    )
    tl.store(of_tile(velocities) + place, velocity, used & is_set(options, AT_MOMENTUM))
    lost = write(row, first, place, tl.where(age != 0, theta + velocity, 0.0), inside, aligned)
    tl.store(of_tile(residuals) + place, lost, used & (tl.load(row + AT_FORMAT) != NATIVE))


def move(
    integers: Any, floats: Any, owner: Any,
    ages: Any, velocities: Any, moments: Any, residuals: Any,
) -> None:  # fmt: skip
    """The main program. It goes through its tile in pieces, which keeps its registers few."""
    row, options, first, length = this_tile(integers, floats, owner)
    if (tl.load(row + AT_MOVING) != 0) & (tl.load(integers + NONFINITE) == 0):
        if can_use_vectors(row, length):
            for done in range(0, TILE, VECTOR * BATCH):
                start = done + VECTOR * tl.arange(0, BATCH)[:, None]
                place = start + tl.arange(0, VECTOR)[None, :]
                _move(
                    integers, row, options, first, place, start < length,
                    ages, velocities, moments, residuals, True,
                )  # fmt: skip
        else:
            for done in range(0, TILE, BATCH):
                single = done + tl.arange(0, BATCH)[:, None]
                _move(
                    integers, row, options, first, single, single < length,
                    ages, velocities, moments, residuals, False,
                )  # fmt: skip


def _proposal(integers: Any, row: Any, options: Any, first: Any, place: Any) -> Any:
    spike = normal(draw(integers, row, SPIKE, first, place))
    return spike * tl.load(options + AT_SPIKE_DEVIATION)


def score_screened(
    integers: Any, floats: Any, owner: Any, keys: Any, histogram: Any, probed: Any,
    ages: Any, moments: Any, residuals: Any,
) -> None:  # fmt: skip
    """Give the screened weights their sort keys, or hold them out."""
    row, options, first, length = this_tile(integers, floats, owner)
    mode, budgeted = tl.load(integers + MODE), tl.load(integers + BUDGETED) != 0
    sums = probed + 2 * tl.load(owner + tl.program_id(0))
    own_keys, count = keys_of(integers, row, keys, first)
    done, active_screened = 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        place, valid = choose(integers, row, AT_SCREENED, SCREEN, first, length, k)
        if mode == HOLD_OUT:  # the result gets a name, for Triton 3.2
            _ = write(row, first, place, tl.zeros([BATCH], tl.float32), valid, False)
        else:
            age = tl.load(of_tile(ages) + place, valid, 0).to(tl.int32)
            active, theta = age != 0, theta_at(row, residuals, first, place, age != 0, False)
            if mode == TRIM:
                key = tl.where(active, sort_key(tl.abs(theta), active), NEVER)
            else:
                is_relevant = active & is_set(options, AT_USES_RELEVANCE)
                moment = tl.load(of_tile(moments) + place, is_relevant, 0.0)
                rms = root_mean_square(moment, moment_mass(age))
                value = score(
                    tl.where(active, theta, _proposal(integers, row, options, first, place)),
                    read(row, AT_SCREEN_GRADIENT, first, place, valid, False),
                    logistic(draw(integers, row, COIN, first, place)),
                    relevance(rms, tl.load(sums) / tl.maximum(tl.load(sums + 1), 1.0), active),
                    tl.load(options + AT_CURVATURE),
                    tl.load(options + AT_NUM_DATA),
                    tl.load(options + AT_BOOST),
                )
                value -= tl.load(options + AT_PENALTY)
                key = tl.where(valid, sort_key(value, active), NEVER)
            tl.store(own_keys + k, key, k < count)
            counts = budgeted & (key != NEVER)
            tl.atomic_add(histogram + (key >> 16) + BINS // 2, 1, counts, "relaxed")
            active_screened += tl.sum(key & 1, 0)
        done += BATCH
    if active_screened != 0:
        tl.atomic_add(integers + UNSCREENED, -tl.cast(active_screened, tl.int64))


def count_active(integers: Any, active: Any, tensors: Any) -> None:
    """One program adds the active weights of the sparse tensors to IDLE or to UNSCREENED."""
    done = 0
    while done < tensors:
        tensor = done + tl.arange(0, BATCH)
        rows, exists = integers + HEADER + tensor * ROW_SIZE, tensor < tensors
        held = tl.load(active + tensor, exists, 0) * tl.load(rows + AT_SPARSE, exists, 0)
        moving = tl.sum(held * tl.load(rows + AT_MOVING, exists, 0), 0)
        tl.atomic_add(integers + UNSCREENED, moving)
        tl.atomic_add(integers + IDLE, tl.sum(held, 0) - moving)
        done += BATCH


def narrow(integers: Any, histogram: Any, second: tl.constexpr) -> None:
    """One program goes down the histogram, past every bin that is kept whole."""
    wanted = tl.load(integers + TIES_KEPT)
    if not second:
        allowed, final = tl.load(integers + ALLOWED), tl.load(integers + FINAL)
        wanted = room(allowed, final, tl.load(integers + SHARE), tl.load(integers + IDLE))
        wanted -= tl.load(integers + UNSCREENED)
    seen, above, passed = wanted * 0, wanted * 0, wanted * 0
    for done in range(0, BINS, 4 * BATCH):
        bins = BINS - 1 - done - tl.arange(0, 4 * BATCH)
        counts = tl.load(histogram + bins)
        is_above = (seen + tl.cumsum(counts, 0) < wanted) & (bins > 0)
        seen += tl.sum(counts, 0)
        above += tl.sum(tl.where(is_above, counts, 0), 0)
        passed += tl.sum(is_above.to(tl.int64), 0)
        tl.store(histogram + bins, 0, counts != 0)
    threshold = (BINS // 2 - 1 - passed) * BINS
    if second:
        threshold = tl.load(integers + THRESHOLD) + BINS - 1 - passed
    tl.debug_barrier()  # every thread has read what these replace
    tl.store(integers + TIES_KEPT, wanted - above)
    tl.store(integers + THRESHOLD, threshold)


def count_at_threshold(
    integers: Any, floats: Any, owner: Any, keys: Any, counts: Any, ties: tl.constexpr
) -> None:
    """Count each tile's `ties`, or the low halves of the keys with the threshold's high half."""
    row, _options, first, _length = this_tile(integers, floats, owner)
    own_keys, count = keys_of(integers, row, keys, first)
    threshold, done, equal = tl.load(integers + THRESHOLD).to(tl.int32), 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        key = tl.load(own_keys + k, k < count, NEVER)
        if ties:
            equal += tl.sum((key == threshold).to(tl.int32), 0)
        else:
            is_near = (key >> 16 == threshold >> 16) & (key != NEVER)
            tl.atomic_add(counts + (key & (BINS - 1)), 1, is_near, "relaxed")
        done += BATCH
    if ties:
        tl.store(counts + tl.program_id(0), equal)


def switch(
    integers: Any, floats: Any, owner: Any, keys: Any, own_ties: Any, ties: Any, active: Any,
    ages: Any, velocities: Any, moments: Any, residuals: Any, fields: Any,
) -> None:  # fmt: skip
    """`ties` are those up to each tile's end, and `fields` has a bit for each that exists."""
    row, options, first, length = this_tile(integers, floats, owner)
    own_keys, count = keys_of(integers, row, keys, first)
    threshold, ties_kept = tl.load(integers + THRESHOLD).to(tl.int32), tl.load(integers + TIES_KEPT)
    before = tl.load(ties + tl.program_id(0)) - tl.load(own_ties + tl.program_id(0))
    done, gained = 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        key = tl.load(own_keys + k, k < count, NEVER)
        is_tie = (key == threshold).to(tl.int32)
        is_on = is_kept(key, threshold, before + tl.cumsum(is_tie, 0), ties_kept)
        change = is_on.to(tl.int32) - (key & 1)
        place, _ = choose(integers, row, AT_SCREENED, SCREEN, first, length, k)
        theta = tl.where(is_on, _proposal(integers, row, options, first, place), 0.0)
        write(row, first, place, theta, change != 0, False)
        tl.store(of_tile(ages) + place, is_on.to(tl.int16), change != 0)
        tl.store(of_tile(velocities) + place, 0.0, (change > 0) & ((fields & 1) != 0))
        tl.store(of_tile(moments) + place, 0.0, (change > 0) & ((fields & 2) != 0))
        tl.store(of_tile(residuals) + place, 0.0, (change > 0) & ((fields & 4) != 0))
        before += tl.sum(is_tie, 0)
        gained += tl.sum(change, 0)
        done += BATCH
    if gained != 0:
        tl.atomic_add(active + tl.load(owner + tl.program_id(0)), tl.cast(gained, tl.int64))
