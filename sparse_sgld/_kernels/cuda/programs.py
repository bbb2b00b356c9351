"""The passes as Triton programs, one to a tile. `translate` compiles this file.

`words` is the table: the ledger, then the rows. `AT_X` is the place of the column x in a row.
"""

from typing import Any

import triton.language as tl

from sparse_sgld._kernels.table import (
    ALLOWED,
    BFLOAT16,
    BINS,
    BUDGETED,
    COLUMNS,
    CUT,
    FAULTS,
    FINAL,
    KEY,
    LEDGER,
    MODE,
    MOVE,
    NATIVE,
    PREVIEW,
    RESTING,
    SHARE,
    TRIM,
    TWEAK,
    UNSCREENED,
    WANTED,
)
from sparse_sgld._kernels.tiles import Tiled
from sparse_sgld._rules.draws import (
    COIN,
    NOISE,
    PROBE,
    SCREEN,
    SPIKE,
    bits,
    chosen,
    logistic,
    normal,
    shift_of,
    stream,
    stretch_of,
)
from sparse_sgld._rules.langevin import (
    next_age,
    next_moment,
    next_velocity,
    preconditioner,
    root_mean_square,
    with_prior,
)
from sparse_sgld._rules.screening import NEVER, is_kept, key_of, relevance, room, score

TILE = Tiled.tile
BATCH = 256  # chosen weights that a program handles at once
(
    AT_NUMBER, AT_OFFSET, AT_LENGTH, AT_SPARSE, AT_KIND, AT_FIRST_TILE, AT_MOVING,
    AT_SCREENED, AT_SCREENED_STRETCH, AT_PROBES, AT_PROBES_STRETCH, AT_FIRST_KEY, AT_KEYS_PER_TILE,
    AT_WEIGHTS, AT_GRADIENT, AT_SCREEN_GRADIENT,
    AT_MIDDLE, AT_INNER, AT_OUTER_STRIDE, AT_MIDDLE_STRIDE, AT_INNER_STRIDE,
    AT_LR, AT_MOMENTUM, AT_HEAT, AT_SHRINKAGE, AT_PRECONDITIONED, AT_RELEVANT, AT_SPIKE_DEVIATION,
    AT_CURVATURE, AT_NUM_DATA, AT_BOOST, AT_PRICE, AT_LIMIT, AT_PROBED_SUM, AT_PROBED,
) = range(COLUMNS)  # fmt: skip


def _tile(words: Any, owner: Any) -> Any:
    """Return this tile's row, its first position in the shard, and where the shard's state is."""
    row = words + LEDGER + tl.load(owner + tl.program_id(0)) * COLUMNS
    first_tile = tl.load(row + AT_FIRST_TILE)
    return row, (tl.program_id(0) - first_tile) * TILE, first_tile * TILE


def _real(at: Any) -> Any:
    return tl.load(at).to(tl.float64, bitcast=True).to(tl.float32)


def _stream(words: Any, row: Any, purpose: Any) -> Any:
    return stream(tl.load(words + KEY), tl.load(words + TWEAK), tl.load(row + AT_NUMBER), purpose)


def _in_memory(row: Any, place: Any) -> Any:
    inner, middle, at = tl.load(row + AT_INNER), tl.load(row + AT_MIDDLE), place
    if inner != 0:
        line = (place.to(tl.uint32) // inner.to(tl.uint32)).to(tl.int64)
        plane = (line.to(tl.uint32) // middle.to(tl.uint32)).to(tl.int64)
        at = (place - line * inner) * tl.load(row + AT_INNER_STRIDE)
        at += (line - plane * middle) * tl.load(row + AT_MIDDLE_STRIDE)
        at += plane * tl.load(row + AT_OUTER_STRIDE)
    return at


def _read(row: Any, column: Any, place: Any, mask: Any) -> Any:
    """Return the weights or a gradient at some places of the shard, in float32."""
    address, kind, at = tl.load(row + column), tl.load(row + AT_KIND), _in_memory(row, place)
    mask = mask & (address != 0)
    if kind == NATIVE:
        values = tl.load(address.to(tl.pointer_type(tl.float32)) + at, mask, 0.0)
    else:
        half = tl.load(address.to(tl.pointer_type(tl.int16)) + at, mask, 0)
        values = _widened(kind, half)
    return values


def _widened(kind: Any, half: Any) -> Any:
    brain = (half.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    return tl.where(kind == BFLOAT16, brain, half.to(tl.float16, bitcast=True).to(tl.float32))


def _write(row: Any, place: Any, values: Any, mask: Any) -> Any:
    """Set some weights, and return what their rounding lost."""
    address, kind, at = tl.load(row + AT_WEIGHTS), tl.load(row + AT_KIND), _in_memory(row, place)
    lost = tl.zeros_like(values)
    if kind == NATIVE:
        tl.store(address.to(tl.pointer_type(tl.float32)) + at, values, mask)
    else:
        word = values.to(tl.int32, bitcast=True)
        brain = ((word + 0x7FFF + ((word >> 16) & 1)) >> 16).to(tl.int16)
        half = tl.where(kind == BFLOAT16, brain, values.to(tl.float16).to(tl.int16, bitcast=True))
        tl.store(address.to(tl.pointer_type(tl.int16)) + at, half, mask)
        lost = values - _widened(kind, half)
    return lost


def _theta(row: Any, residuals: Any, place: Any, mask: Any) -> Any:
    lost = tl.load(residuals + place, mask & (tl.load(row + AT_KIND) != NATIVE), 0.0)
    return _read(row, AT_WEIGHTS, place, mask) + lost


def _choose(words: Any, row: Any, column: Any, purpose: Any, first: Any, k: Any) -> Any:
    """Return the places drawn from the tile's stretches `k`, and which of them lie in the tile."""
    count, length, offset = (
        tl.load(row + column),
        tl.load(row + column + 1),
        tl.load(row + AT_OFFSET),
    )
    key, tweak = _stream(words, row, purpose)
    shift = shift_of(length, key, tweak)
    stretch = stretch_of(offset + first, length, shift) + k
    place = chosen(stretch, count, length, shift, key, tweak) - offset
    end = tl.minimum(first + TILE, tl.load(row + AT_LENGTH))
    return place, (place >= first) & (place < end) & (stretch <= count)


def _draw(words: Any, row: Any, purpose: Any, place: Any) -> Any:
    key, tweak = _stream(words, row, purpose)
    return bits(place + tl.load(row + AT_OFFSET), key, tweak)


def _keys_of(words: Any, row: Any, keys: Any, first: Any) -> Any:
    """Return where a tile's keys are, and how many: none if the tensor rests or the step is off."""
    room_for = tl.load(row + AT_KEYS_PER_TILE)
    goes = (tl.load(row + AT_MOVING) != 0) & (tl.load(words + FAULTS) == 0)
    return keys + tl.load(row + AT_FIRST_KEY) + first // TILE * room_for, tl.where(
        goes, room_for, 0
    )


def survey(words: Any, owner: Any, faults: Any, ages: Any, moments: Any, residuals: Any) -> None:
    row, first, state = _tile(words, owner)
    place = first + tl.arange(0, TILE)
    inside, limit = place < tl.load(row + AT_LENGTH), _real(row + AT_LIMIT)
    differs = tl.load(row + AT_SCREEN_GRADIENT) != tl.load(row + AT_GRADIENT)
    fit = tl.abs(_read(row, AT_GRADIENT, place, inside)) <= limit
    fit &= tl.abs(_read(row, AT_SCREEN_GRADIENT, place, inside & differs)) <= limit
    if tl.min(fit.to(tl.int32), 0) == 0:
        tl.atomic_add(words + FAULTS, 1)
        tl.atomic_add(faults + tl.load(owner + tl.program_id(0)), 1)
    if (tl.load(row + AT_RELEVANT) != 0) & (tl.load(row + AT_MOVING) != 0):
        most = (tl.cast(TILE, tl.int64) << 30) // tl.load(row + AT_PROBES_STRETCH) + 2
        sums, done = (row + AT_PROBED_SUM).to(tl.pointer_type(tl.float64)), 0
        while done < most:
            at, valid = _choose(words, row, AT_PROBES, PROBE, first, done + tl.arange(0, BATCH))
            age = tl.load(ages + state + at, valid, 0).to(tl.int32)
            theta, gradient = (
                _theta(row, residuals + state, at, age != 0),
                _read(row, AT_GRADIENT, at, age != 0),
            )
            slope = with_prior(gradient, theta, _real(row + AT_SHRINKAGE))
            moment = next_moment(tl.load(moments + state + at, age != 0, 0.0), slope)
            rms = tl.where(age != 0, root_mean_square(moment, next_age(age)), 0.0)
            # In float64, so that the order in which programs arrive is lost in the rounding.
            tl.atomic_add(sums, tl.sum(rms, 0).to(tl.float64))
            tl.atomic_add(sums + 1, tl.sum((age != 0).to(tl.int32), 0).to(tl.float64))
            done += BATCH


def _move(
    words: Any,
    row: Any,
    place: Any,
    age: Any,
    ages: Any,
    velocities: Any,
    moments: Any,
    residuals: Any,
) -> None:
    active, commits = age != 0, tl.load(words + MODE) == MOVE
    momentum, preconditioned = _real(row + AT_MOMENTUM), tl.load(row + AT_PRECONDITIONED) != 0
    coasts, theta = tl.load(row + AT_MOMENTUM) != 0, _theta(row, residuals, place, active)
    slope = with_prior(_read(row, AT_GRADIENT, place, active), theta, _real(row + AT_SHRINKAGE))
    moment = next_moment(tl.load(moments + place, active & preconditioned, 0.0), slope)
    rms = root_mean_square(moment, next_age(age))
    velocity = next_velocity(
        tl.load(velocities + place, active & coasts, 0.0),
        slope,
        normal(_draw(words, row, NOISE, place)),
        tl.where(preconditioned, preconditioner(rms, momentum), 1.0),
        _real(row + AT_LR),
        momentum,
        _real(row + AT_HEAT),
    )
    inside = place < tl.load(row + AT_LENGTH)
    lost = _write(row, place, tl.where(active, theta + velocity, 0.0), inside)
    tl.store(residuals + place, lost, active & commits & (tl.load(row + AT_KIND) != NATIVE))
    tl.store(velocities + place, velocity, active & commits & coasts)
    tl.store(moments + place, moment, active & commits & preconditioned)
    tl.store(ages + place, next_age(age).to(tl.int16), active & commits & preconditioned)


def _key(words: Any, row: Any, place: Any, valid: Any, age: Any, theta: Any, moments: Any) -> Any:
    active = age != 0
    moment = tl.load(moments + place, active & (tl.load(row + AT_RELEVANT) != 0), 0.0)
    mean = _real(row + AT_PROBED_SUM) / tl.maximum(_real(row + AT_PROBED), 1.0)
    proposal = normal(_draw(words, row, SPIKE, place)) * _real(row + AT_SPIKE_DEVIATION)
    value = score(
        tl.where(active, theta, proposal),
        _read(row, AT_SCREEN_GRADIENT, place, valid),
        logistic(_draw(words, row, COIN, place)),
        relevance(root_mean_square(moment, age), mean, active),
        _real(row + AT_CURVATURE),
        _real(row + AT_NUM_DATA),
        _real(row + AT_BOOST),
    )
    return tl.where(valid, key_of(value - _real(row + AT_PRICE), active), NEVER)


def move_and_score(
    words: Any,
    owner: Any,
    keys: Any,
    histogram: Any,
    ages: Any,
    velocities: Any,
    moments: Any,
    residuals: Any,
) -> None:
    row, first, state = _tile(words, owner)
    place, mode = first + tl.arange(0, TILE), tl.load(words + MODE)
    moving, budgeted = tl.load(row + AT_MOVING) != 0, tl.load(words + BUDGETED) != 0
    age = tl.load(ages + state + place).to(tl.int32)
    unscreened = tl.sum((age != 0).to(tl.int32), 0)
    if moving & (tl.load(words + FAULTS) == 0) & (mode != TRIM):
        _move(
            words,
            row,
            place,
            age,
            ages + state,
            velocities + state,
            moments + state,
            residuals + state,
        )
    tl.debug_barrier()  # the screened weights are read back, from the cache, by other threads
    own_keys, count = _keys_of(words, row, keys, first)
    done = 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        at, valid = _choose(words, row, AT_SCREENED, SCREEN, first, k)
        if mode == PREVIEW:
            _ = _write(row, at, tl.zeros([BATCH], tl.float32), valid)  # a name, for Triton 3.2
        else:
            its_age = tl.load(ages + state + at, valid, 0).to(tl.int32)
            theta = _theta(row, residuals + state, at, its_age != 0)
            if mode == TRIM:
                key = tl.where(its_age != 0, key_of(tl.abs(theta), its_age != 0), NEVER)
            else:
                key = _key(words, row, at, valid, its_age, theta, moments + state)
            tl.store(own_keys + k, key, k < count)
            tl.atomic_add(
                histogram + (key >> 16) + BINS // 2, 1, budgeted & (key != NEVER), "relaxed"
            )
            unscreened -= tl.sum(key & 1, 0)
        done += BATCH
    if budgeted & (tl.load(row + AT_SPARSE) != 0):
        tl.atomic_add(words + tl.where(moving, UNSCREENED, RESTING), unscreened.to(tl.int64))


def narrow(words: Any, histogram: Any, second: tl.constexpr) -> None:
    """One program goes down the histogram, and passes every bin that lies wholly above the cut."""
    wanted = tl.load(words + WANTED)
    if not second:
        allowed, final, share = (
            tl.load(words + ALLOWED),
            tl.load(words + FINAL),
            tl.load(words + SHARE),
        )
        wanted = room(allowed, final, share, tl.load(words + RESTING)) - tl.load(words + UNSCREENED)
    seen, above, passed = wanted * 0, wanted * 0, wanted * 0
    for done in range(0, BINS, 2 * TILE):
        bins = BINS - 1 - done - tl.arange(0, 2 * TILE)
        counts = tl.load(histogram + bins)
        is_above = (seen + tl.cumsum(counts, 0) < wanted) & (bins > 0)
        seen += tl.sum(counts, 0)
        above += tl.sum(tl.where(is_above, counts, 0), 0)
        passed += tl.sum(is_above.to(tl.int64), 0)
        tl.store(histogram + bins, 0, counts != 0)
    cut = (BINS // 2 - 1 - passed) * BINS
    if second:
        cut = tl.load(words + CUT) + BINS - 1 - passed
    tl.debug_barrier()  # every thread has read what these replace
    tl.store(words + WANTED, wanted - above)
    tl.store(words + CUT, cut)


def count_at_cut(words: Any, owner: Any, keys: Any, counts: Any, ties: tl.constexpr) -> None:
    """Count each tile's `ties`, or the low halves of the keys with the cut's high half."""
    row, first, _ = _tile(words, owner)
    own_keys, count = _keys_of(words, row, keys, first)
    cut, done, equal = tl.load(words + CUT).to(tl.int32), 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        key = tl.load(own_keys + k, k < count, NEVER)
        if ties:
            equal += tl.sum((key == cut).to(tl.int32), 0)
        else:
            is_near = (key >> 16 == cut >> 16) & (key != NEVER)
            tl.atomic_add(counts + (key & (BINS - 1)), 1, is_near, "relaxed")
        done += BATCH
    if ties:
        tl.store(counts + tl.program_id(0), equal)


def switch(
    words: Any,
    owner: Any,
    keys: Any,
    own_ties: Any,
    ties: Any,
    held: Any,
    ages: Any,
    velocities: Any,
    moments: Any,
    residuals: Any,
    fields: Any,
) -> None:
    row, first, state = _tile(words, owner)
    own_keys, count = _keys_of(words, row, keys, first)
    cut, wanted = tl.load(words + CUT).to(tl.int32), tl.load(words + WANTED)
    before = tl.load(ties + tl.program_id(0)) - tl.load(own_ties + tl.program_id(0))
    done, gained = 0, 0
    while done < count:
        k = done + tl.arange(0, BATCH)
        key = tl.load(own_keys + k, k < count, NEVER)
        is_tie = (key == cut).to(tl.int32)
        change = is_kept(key, cut, before + tl.cumsum(is_tie, 0), wanted).to(tl.int32) - (key & 1)
        at, _ = _choose(words, row, AT_SCREENED, SCREEN, first, k)
        proposal = normal(_draw(words, row, SPIKE, at)) * _real(row + AT_SPIKE_DEVIATION)
        _write(row, at, tl.where(change > 0, proposal, 0.0), change != 0)
        tl.store(ages + state + at, (change > 0).to(tl.int16), change != 0)
        tl.store(velocities + state + at, 0.0, (change > 0) & ((fields & 1) != 0))
        tl.store(moments + state + at, 0.0, (change > 0) & ((fields & 2) != 0))
        tl.store(residuals + state + at, 0.0, (change > 0) & ((fields & 4) != 0))
        before += tl.sum(is_tie, 0)
        gained += tl.sum(change, 0)
        done += BATCH
    if gained != 0:
        tl.atomic_add(held + tl.load(owner + tl.program_id(0)), tl.cast(gained, tl.int64))
