"""The one function that is compiled: it takes a thread through its tiles, for any pass."""

from typing import Any

from sparse_sgld._kernels.jit.library import doubles, ints, longs, memmove, records
from sparse_sgld._kernels.table import CUT, ROW

from .move import move_and_score
from .survey import survey
from .switch import count_low_halves, count_ties, narrow, relist, switch
from .tile import ACTIVE_SCREENED, BORN, CHOSEN, DEAD, NOTES, STATE, TILE, choose

# The tasks.
SURVEY, SCORE, LOW_HALVES, TIES, SWITCH, RELIST, PATTERN, NARROW, NARROW_AGAIN = range(9)


def _on_tile(
    task: int,
    row: Any,
    state: Any,
    tile: int,
    ledger: Any,
    keys_at: int,
    by_tile: Any,
    work: int,
    histogram: Any,
    note: Any,
) -> None:
    first, end, number = tile * TILE, min((tile + 1) * TILE, row.length), row.first_tile + tile
    at, cut = keys_at + 4 * (row.first_key + tile * row.keys_per_tile), ledger[CUT]
    keys = ints(at)
    if task == SURVEY:
        survey(row, state, ledger, first, end, work, note)
    elif task == SCORE:
        note[ACTIVE_SCREENED] += move_and_score(row, state, ledger, first, end, work, at, histogram)
    elif task == LOW_HALVES:
        count_low_halves(keys, row.keys_per_tile, cut, work, histogram)
    elif task == TIES:
        by_tile[number] = count_ties(keys, row.keys_per_tile, cut)
    elif task == SWITCH:
        born, dead = switch(row, state, ledger, first, end, work, keys, by_tile[number])
        by_tile[number] = born
        note[BORN] += born
        note[DEAD] += dead
    else:  # PATTERN lists the screened positions in place of the keys
        before, count = choose(row, ledger, False, first, end, work)
        memmove(keys_at + 4 * before, work + 4 * CHOSEN, 4 * count)
        note[BORN] += count


def run(
    task: int,
    part: int,
    parts: int,
    tensors: int,
    rows: int,
    states: int,
    ledger_at: int,
    keys_at: int,
    by_tile_at: int,
    work: int,
    histogram_at: int,
    notes_at: int,
) -> None:
    """Do a task on every `parts`-th tile. `by_tile_at` has the ties, then the births."""
    ledger, histogram, by_tile = longs(ledger_at), longs(histogram_at), longs(by_tile_at)
    if task >= NARROW:
        narrow(ledger, histogram, task == NARROW_AGAIN)
        return
    for number in range(tensors):
        row, state = records(rows, ROW)[number], records(states, STATE)[number]
        note, tiles = doubles(notes_at + 8 * NOTES * number), (row.length + TILE - 1) // TILE
        if task == RELIST:
            if state.listed and row.moving and row.screened and number % parts == part:
                relist(row, state, keys_at, by_tile, work)
        elif task == PATTERN or (row.moving and (row.screened or task <= SCORE)):
            for tile in range((part + number) % parts, tiles, parts):
                _on_tile(task, row, state, tile, ledger, keys_at, by_tile, work, histogram, note)
