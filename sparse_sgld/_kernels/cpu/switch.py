"""The passes over the keys: they find the budget's cut, and switch weights on and off."""

from typing import Any

from sparse_sgld._kernels.jit.library import REAL, count_below, flags, ints, memmove, reals, shorts
from sparse_sgld._kernels.table import ALLOWED, BINS, CUT, FINAL, RESTING, SHARE, UNSCREENED, WANTED
from sparse_sgld._rules.primitives import low_word, where, wide
from sparse_sgld._rules.screening import is_kept, room

from .move import propose
from .tile import CHOSEN, DRAW, FLAGS, MARKED, TILE, choose, copy, list_marked, open_tile, slot_of


def narrow(ledger: Any, histogram: Any, second: bool) -> None:
    wanted, half = ledger[WANTED], BINS - 1
    if not second:
        wanted = room(ledger[ALLOWED], ledger[FINAL], ledger[SHARE], ledger[RESTING])
        wanted -= ledger[UNSCREENED]
    while half and histogram[half] < wanted:
        wanted -= histogram[half]
        half -= 1
    if second and half and histogram[half] == wanted:  # all ties are kept, so none need be counted
        wanted, half = 0, half - 1
    ledger[WANTED], ledger[CUT] = (
        wanted,
        ledger[CUT] + half if second else (half - BINS // 2) * BINS,
    )
    for i in range(BINS):
        histogram[i] = 0


def count_low_halves(keys: Any, count: int, cut: int, work: int, histogram: Any) -> None:
    for k in range(count):
        flags(work)[FLAGS + k] = low_word(keys[k] ^ cut) < BINS
    for i in range(list_marked(count, work)):
        histogram[keys[ints(work)[MARKED + i]] & (BINS - 1)] += 1


def count_ties(keys: Any, count: int, cut: int) -> int:
    ties = low_word(0)
    for k in range(count):
        ties += keys[k] == cut
    return wide(ties)


def switch(
    row: Any, state: Any, ledger: Any, first: int, end: int, work: int, keys: Any, ties: int
) -> tuple[int, int]:
    """Switch a tile's weights, and return the births and deaths. `ties` come before the tile.

    A listed tensor's dead stay in the list, at age 0, and the positions of its newborn take the
    place of the first keys. `relist` sees to both.
    """
    x, index, cut, count = reals(work), ints(work), ledger[CUT], row.keys_per_tile
    wanted, last, born = ledger[WANTED] - ties, -1, 0
    if wanted > 0 and count_ties(keys, count, cut) <= wanted:
        wanted, last = 0, count
    while wanted > 0:  # to the last tie that is kept
        last += 1
        wanted -= keys[last] == cut
    for k in range(count):
        flags(work)[FLAGS + k] = is_kept(keys[k], cut, k, last) != (keys[k] & 1)
    changes = list_marked(count, work)
    if changes == 0:
        return 0, 0
    low, slots = open_tile(state, first, end if state.listed else first, work)
    choose(row, ledger, False, first, end, work)
    for i in range(changes):
        index[CHOSEN + i] = index[CHOSEN + index[MARKED + i]]
    propose(row, ledger, changes, work)
    for i in range(changes):
        position, is_born = index[CHOSEN + i], (keys[index[MARKED + i]] & 1) == 0
        x[DRAW + i], keys[born] = where(is_born, x[DRAW + i], 0.0), position
        born += is_born
        slot = slot_of(state, position, first, slots, work)
        shorts(where(slot >= 0, state.age + 2 * (low + slot), work + FLAGS))[0] = 0
    for i in range(0 if state.listed else born):
        _begin(state, keys[i])
    copy(row, row.weights, work + 4 * CHOSEN, changes, work + REAL * DRAW, False)
    return born, changes - born


def _begin(state: Any, slot: int) -> None:
    shorts(state.age)[slot] = 1
    if state.velocity:
        reals(state.velocity)[slot] = 0
    if state.moment:
        reals(state.moment)[slot] = 0
    if state.residual:
        reals(state.residual)[slot] = 0


def _slide(state: Any, target: int, source: int, count: int) -> None:
    memmove(state.positions + 4 * target, state.positions + 4 * source, 4 * count)
    memmove(state.age + 2 * target, state.age + 2 * source, 2 * count)
    _slide_field(state.velocity, target, source, count)
    _slide_field(state.moment, target, source, count)
    _slide_field(state.residual, target, source, count)


def _slide_field(field: int, target: int, source: int, count: int) -> None:
    if field:
        memmove(field + REAL * target, field + REAL * source, REAL * count)


def relist(row: Any, state: Any, keys: int, births: Any, work: int) -> None:
    """Close the gaps that the dead left in a list, then merge the newborn in from its end."""
    kept = start = 0
    for first in range(0, state.slots, TILE):
        count, ages = min(TILE, state.slots - first), shorts(state.age + 2 * first)
        for i in range(count):
            flags(work)[FLAGS + i] = ages[i] == 0
        for i in range(list_marked(count, work)):
            slot = first + ints(work)[MARKED + i]
            _slide(state, kept, start, slot - start)
            kept, start = kept + slot - start, slot + 1
    _slide(state, kept, start, state.slots - start)
    kept += state.slots - start
    waiting, tiles = 0, (row.length + TILE - 1) // TILE
    for tile in range(tiles):
        waiting += births[row.first_tile + tile]
    state.slots = kept + waiting
    for tile in range(tiles - 1, -1, -1):
        for k in range(births[row.first_tile + tile] - 1, -1, -1):
            position, end = ints(keys)[row.first_key + tile * row.keys_per_tile + k], kept
            while kept > 32 and ints(state.positions)[kept - 32] > position:
                kept -= 32
            near = min(kept, 32)
            kept += count_below(ints(state.positions + 4 * (kept - near)), near, position) - near
            _slide(state, kept + waiting, kept, end - kept)
            waiting -= 1
            ints(state.positions)[kept + waiting] = position
            _begin(state, kept + waiting)
