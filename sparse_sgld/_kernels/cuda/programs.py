"""The passes as Triton programs, most of them one to a tile. `translate` compiles this file."""

from typing import Any

import triton.language as tl

from sparse_sgld._kernels import table
from sparse_sgld._rules import draws, langevin, screening

from . import tiles
from .tiles import BATCH, TILE, VECTOR, choose, draw, of_tile, read, write


def _rms(options: Any, moment: Any, age: Any) -> Any:
    mass = langevin.moment_mass(age, tl.load(options + tiles.AT_LOG_MOMENT_DECAY))
    return langevin.root_mean_square(moment, mass)


def check(
    integers: Any, floats: Any, owner: Any, failures: Any, sums: Any,
    ages: Any, moments: Any, residuals: Any,
) -> None:  # fmt: skip
    """Count a tile whose gradient is not finite, and write its probes' two `sums`."""
    row, options, first, length = tiles.this_tile(integers, floats, owner)
    limit, failed = tl.load(options + tiles.AT_GRADIENT_LIMIT), 0
    is_same = tl.load(row + tiles.AT_SCREEN_GRADIENT) == tl.load(row + tiles.AT_GRADIENT)
    if is_same & tiles.can_use_vectors(row, length):
        start = VECTOR * tl.arange(0, TILE // VECTOR)[:, None]
        place = start + tl.arange(0, VECTOR)[None, :]
        within = tl.abs(read(row, tiles.AT_GRADIENT, first, place, start < length, True)) <= limit
        failed = 1 - tl.min(within.to(tl.int32))
    else:
        for done in range(0, TILE, BATCH):
            some = done + tl.arange(0, BATCH)
            size = tl.abs(read(row, tiles.AT_GRADIENT, first, some, some < length, False))
            size += tl.abs(read(row, tiles.AT_SCREEN_GRADIENT, first, some, some < length, False))
            failed |= 1 - tl.min((size <= limit).to(tl.int32), 0)
    if failed != 0:
        tl.atomic_add(integers + table.NONFINITE, 1)
        tl.atomic_add(failures + tl.load(owner + tl.program_id(0)), 1)

    total, count, done, most = 0.0, 0.0, 0, 0
    if tiles.is_set(options, tiles.AT_USES_RELEVANCE) & (tl.load(row + tiles.AT_MOVING) != 0):
        span = length.to(tl.int64) << draws.FRACTION
        most = (span // tl.load(row + tiles.AT_PROBES_WIDTH) + 2).to(tl.int32)
    while done < most:
        k = done + tl.arange(0, BATCH)
        probe, valid = choose(integers, row, tiles.AT_PROBES, draws.PROBE, first, length, k)
        age = tl.load(of_tile(ages) + probe, valid, 0).to(tl.int32)
        theta = tiles.theta_at(row, residuals, first, probe, age != 0, False)
        gradient = read(row, tiles.AT_GRADIENT, first, probe, age != 0, False)
        slope = langevin.with_prior(gradient, theta, tl.load(options + tiles.AT_SHRINKAGE))
        moment = tl.load(of_tile(moments) + probe, age != 0, 0.0)
        moment = langevin.next_moment(moment, slope, tl.load(options + tiles.AT_MOMENT_RATE))
        rms = _rms(options, moment, langevin.next_age(age))
        total += tl.sum(tl.where(age != 0, rms, 0.0), 0)
        count += tl.sum((age != 0).to(tl.float32), 0)
        done += BATCH
    tl.store(sums + 2 * tl.program_id(0), total)
    tl.store(sums + 2 * tl.program_id(0) + 1, count)


def add_probes(integers: Any, sums: Any, probed: Any) -> None:
    """One program to a tensor adds up its tiles. Atomic sums would vary with their order."""
    row = integers + tiles.HEADER + tl.program_id(0) * tiles.ROW_SIZE
    count, done = (tl.load(row + tiles.AT_LENGTH) + TILE - 1) // TILE, 0
    own, totals = sums + 2 * tl.load(row + tiles.AT_FIRST_TILE), tl.zeros([2], tl.float32)
    while done < count:
        tile = done + tl.arange(0, BATCH)[:, None]
        totals += tl.sum(tl.load(own + 2 * tile + tl.arange(0, 2)[None, :], tile < count, 0.0), 0)
        done += BATCH
    tl.store(probed + 2 * tl.program_id(0) + tl.arange(0, 2), totals)


def _move(
    integers: Any, row: Any, options: Any, first: Any, place: Any, inside: Any,
    ages: Any, velocities: Any, moments: Any, residuals: Any, aligned: tl.constexpr,
) -> None:  # fmt: skip
    """Move the weights at `place`, [threads, weights of each]. A thread's are read as one."""
    age = tl.load(of_tile(ages) + place).to(tl.int32)
    used, older = tl.max(age, 1, keep_dims=True) != 0, langevin.next_age(age)
    momentum, lr = tl.load(options + tiles.AT_MOMENTUM), tl.load(options + tiles.AT_LR)
    has_moment = used & tiles.is_set(options, tiles.AT_PRECONDITIONED)
    has_velocity = used & tiles.is_set(options, tiles.AT_MOMENTUM)
    has_residual = used & (tl.load(row + tiles.AT_FORMAT) != table.NATIVE)
    theta = tiles.theta_at(row, residuals, first, place, used, aligned)
    gradient = read(row, tiles.AT_GRADIENT, first, place, used, aligned)
    slope = langevin.with_prior(gradient, theta, tl.load(options + tiles.AT_SHRINKAGE))
    moment = tl.load(of_tile(moments) + place, has_moment, 0.0)
    moment = langevin.next_moment(moment, slope, tl.load(options + tiles.AT_MOMENT_RATE))
    rms, epsilon = _rms(options, moment, older), tl.load(options + tiles.AT_EPSILON)
    h = tl.where(has_moment, langevin.preconditioner(rms, momentum, epsilon), 1.0)
    z = draws.normal(draw(integers, row, draws.NOISE, first, place))
    variance = tl.load(options + tiles.AT_NOISE_VARIANCE)
    noise = langevin.noise(z, h, variance, tl.load(options + tiles.AT_NOISE_LIMIT))
    old = tl.load(of_tile(velocities) + place, has_velocity, 0.0)
    velocity = langevin.next_velocity(old, slope, noise, h, lr, momentum)
    lookahead, decay = tl.load(options + tiles.AT_LOOKAHEAD), tl.load(options + tiles.AT_DECAY)
    moved = langevin.next_weight(theta, old, velocity, lookahead, decay)
    lost = write(row, first, place, tl.where(age != 0, moved, 0.0), inside, aligned)
    tl.store(of_tile(moments) + place, moment, has_moment)
    tl.store(of_tile(ages) + place, older.to(tl.int16), has_moment)
    tl.store(of_tile(velocities) + place, velocity, has_velocity)
    tl.store(of_tile(residuals) + place, lost, has_residual)


def move(
    integers: Any, floats: Any, owner: Any,
    ages: Any, velocities: Any, moments: Any, residuals: Any,
) -> None:  # fmt: skip
    """The main program. It goes through its tile in pieces, which keeps its registers few."""
    row, options, first, length = tiles.this_tile(integers, floats, owner)
    if (tl.load(row + tiles.AT_MOVING) != 0) & (tl.load(integers + table.NONFINITE) == 0):
        if tiles.can_use_vectors(row, length):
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
    spike = draws.normal(draw(integers, row, draws.SPIKE, first, place))
    return spike * tl.load(options + tiles.AT_SPIKE_DEVIATION)


def score_screened(
    integers: Any, floats: Any, owner: Any, keys: Any, histogram: Any, probed: Any,
    ages: Any, moments: Any, residuals: Any,
) -> None:  # fmt: skip
    """Give the screened weights their sort keys, or hold them out."""
    row, options, first, length = tiles.this_tile(integers, floats, owner)
    mode, budgeted = tl.load(integers + tiles.MODE), tl.load(integers + tiles.BUDGETED) != 0
    sums = probed + 2 * tl.load(owner + tl.program_id(0))
    mean_rms = tl.load(sums) / tl.maximum(tl.load(sums + 1), 1.0)
    own_keys, count = tiles.keys_of(integers, row, keys, first)
    done, active_screened = 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        place, valid = choose(integers, row, tiles.AT_SCREENED, draws.SCREEN, first, length, k)
        if mode == table.HOLD_OUT:  # the result gets a name, for Triton 3.2
            _ = write(row, first, place, tl.zeros([BATCH], tl.float32), valid, False)
        else:
            age = tl.load(of_tile(ages) + place, valid, 0).to(tl.int32)
            active, theta = age != 0, tiles.theta_at(row, residuals, first, place, age != 0, False)
            if mode == table.TRIM:
                key = tl.where(active, screening.sort_key(tl.abs(theta), active), screening.NEVER)
            else:
                is_relevant = active & tiles.is_set(options, tiles.AT_USES_RELEVANCE)
                moment = tl.load(of_tile(moments) + place, is_relevant, 0.0)
                value = screening.score(
                    tl.where(active, theta, _proposal(integers, row, options, first, place)),
                    read(row, tiles.AT_SCREEN_GRADIENT, first, place, valid, False),
                    draws.logistic(draw(integers, row, draws.COIN, first, place)),
                    screening.relevance(_rms(options, moment, age), mean_rms, active),
                    tl.load(options + tiles.AT_CURVATURE),
                    tl.load(options + tiles.AT_NUM_DATA),
                    tl.load(options + tiles.AT_BOOST),
                )
                value -= tl.load(options + tiles.AT_PENALTY)
                key = tl.where(valid, screening.sort_key(value, active), screening.NEVER)
            row_length = tl.load(options + tiles.AT_ROW_LENGTH)
            if row_length > 0:
                start = first + tl.load(row + tiles.AT_OFFSET)
                key = screening.anchored(key, start + place, row_length)
            tl.store(own_keys + k, key, k < count)
            counts = budgeted & (key != screening.NEVER)
            tl.atomic_add(histogram + (key >> 16) + table.BINS // 2, 1, counts, "relaxed")
            active_screened += tl.sum(key & 1, 0)
        done += BATCH
    if active_screened != 0:
        tl.atomic_add(integers + table.UNSCREENED, -tl.cast(active_screened, tl.int64))


def count_active(integers: Any, active: Any, tensors: Any) -> None:
    """One program adds the active weights of the sparse tensors to IDLE or to UNSCREENED."""
    done = 0
    while done < tensors:
        tensor = done + tl.arange(0, BATCH)
        rows, exists = integers + tiles.HEADER + tensor * tiles.ROW_SIZE, tensor < tensors
        held = tl.load(active + tensor, exists, 0) * tl.load(rows + tiles.AT_SPARSE, exists, 0)
        moving = tl.sum(held * tl.load(rows + tiles.AT_MOVING, exists, 0), 0)
        tl.atomic_add(integers + table.UNSCREENED, moving)
        tl.atomic_add(integers + table.IDLE, tl.sum(held, 0) - moving)
        done += BATCH


def narrow(integers: Any, histogram: Any, second: tl.constexpr) -> None:
    """One program goes down the histogram, past every bin that is kept whole."""
    wanted = tl.load(integers + table.TIES_KEPT)
    if not second:
        allowed, final = tl.load(integers + tiles.ALLOWED), tl.load(integers + tiles.FINAL)
        share, idle = tl.load(integers + tiles.SHARE), tl.load(integers + table.IDLE)
        wanted = screening.room(allowed, final, share, idle)
        wanted -= tl.load(integers + table.UNSCREENED)
    seen, above, passed = wanted * 0, wanted * 0, wanted * 0
    for done in range(0, table.BINS, 4 * BATCH):
        bins = table.BINS - 1 - done - tl.arange(0, 4 * BATCH)
        counts = tl.load(histogram + bins)
        is_above = (seen + tl.cumsum(counts, 0) < wanted) & (bins > 0)
        seen += tl.sum(counts, 0)
        above += tl.sum(tl.where(is_above, counts, 0), 0)
        passed += tl.sum(is_above.to(tl.int64), 0)
        tl.store(histogram + bins, 0, counts != 0)
    threshold = (table.BINS // 2 - 1 - passed) * table.BINS
    if second:
        threshold = tl.load(integers + table.THRESHOLD) + table.BINS - 1 - passed
    tl.debug_barrier()  # every thread has read what these replace
    tl.store(integers + table.TIES_KEPT, wanted - above)
    tl.store(integers + table.THRESHOLD, threshold)


def count_at_threshold(
    integers: Any, floats: Any, owner: Any, keys: Any, counts: Any, ties: tl.constexpr
) -> None:
    """Count each tile's `ties`, or the low halves of the keys with the threshold's high half."""
    row, _options, first, _length = tiles.this_tile(integers, floats, owner)
    own_keys, count = tiles.keys_of(integers, row, keys, first)
    threshold, done, equal = tl.load(integers + table.THRESHOLD).to(tl.int32), 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        key = tl.load(own_keys + k, k < count, screening.NEVER)
        if ties:
            equal += tl.sum((key == threshold).to(tl.int32), 0)
        else:
            is_near = (key >> 16 == threshold >> 16) & (key != screening.NEVER)
            tl.atomic_add(counts + (key & (table.BINS - 1)), 1, is_near, "relaxed")
        done += BATCH
    if ties:
        tl.store(counts + tl.program_id(0), equal)


def switch(
    integers: Any, floats: Any, owner: Any, keys: Any, own_ties: Any, ties: Any, active: Any,
    ages: Any, velocities: Any, moments: Any, residuals: Any, fields: Any,
) -> None:  # fmt: skip
    """`ties` are those up to each tile's end, and `fields` has a bit for each that exists."""
    row, options, first, length = tiles.this_tile(integers, floats, owner)
    own_keys, count = tiles.keys_of(integers, row, keys, first)
    threshold = tl.load(integers + table.THRESHOLD).to(tl.int32)
    ties_kept = tl.load(integers + table.TIES_KEPT)
    before = tl.load(ties + tl.program_id(0)) - tl.load(own_ties + tl.program_id(0))
    done, gained = 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        key = tl.load(own_keys + k, k < count, screening.NEVER)
        is_tie = (key == threshold).to(tl.int32)
        is_on = screening.is_kept(key, threshold, before + tl.cumsum(is_tie, 0), ties_kept)
        change = is_on.to(tl.int32) - (key & 1)
        place, _ = choose(integers, row, tiles.AT_SCREENED, draws.SCREEN, first, length, k)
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


def exchange(
    integers: Any, blocks: Any, positions: Any, values: Any, column: Any, writes: tl.constexpr
) -> None:
    """Read or write an operand at listed positions. A block is a row, and a range of the list."""
    block = blocks + 3 * tl.program_id(0)
    row = integers + tiles.HEADER + tl.load(block) * tiles.ROW_SIZE
    k = tl.load(block + 1) + tl.arange(0, TILE)
    inside = k < tl.load(block + 2)
    place = tl.load(positions + k, inside, 0)
    if writes:
        _ = write(row, 0, place, tl.load(values + k, inside, 0.0), inside, False)
    else:
        tl.store(values + k, read(row, column, 0, place, inside, False), inside)
