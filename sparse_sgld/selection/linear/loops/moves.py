"""Moves between models. Each flips a few switches, with the coefficients integrated out."""

from typing import Any

from numpy import ndarray

from sparse_sgld._numba import jitable, jitable_with
from sparse_sgld.selection.linear.problem import MAX_MODEL_SIZE

from .columns import claim_row, inner_product
from .factor import extend, log_bayes_factor, move_to_end
from .logistic import confirm, first_stage
from .numerics import below, exp, log, uniform
from .state import FOCUS, TOO_LARGE, Data, Factor, Fits, Model, Switches, Work

LEAST_SIMILARITY = 0.01  # even uncorrelated columns are offered a swap this often
TRIPLES = 0.3  # of the moves among neighbours
# After each switch of the sweep, the chances of a further move.
FOCUSED_FLIP, FOCUSED_BLOCK, SWAP = 0.25, 0.1, 0.3


@jitable_with(forceinline=True)
def _leader(switches: Switches, switch: int) -> int:
    return switches.members[switches.table[switch].first]


@jitable_with(forceinline=True)
def _with_neighbours(switches: Switches, work: Work) -> int:
    """Add one or two close switches to the block's first: some columns help only together.

    Return the size of the block, which is 0 if there are none.
    """
    first = switches.table[work.block[0]].near_first
    near = switches.near[first : switches.table[work.block[0] + 1].near_first]
    if len(near) == 0:
        return 0
    second = below(work, below(work, len(near)) + 1)  # the closest most often
    work.block[1] = near[second]
    if len(near) == 1 or uniform(work) >= TRIPLES:
        return 2
    work.block[2] = near[(second + 1 + below(work, below(work, len(near) - 1) + 1)) % len(near)]
    return 3


@jitable_with(forceinline=True)
def _similarity(data: Data, switches: Switches, j: int, k: int) -> float:
    """Return the squared correlation of two columns that lead their switches, and a little more."""
    one, other = data.X.columns[j], data.X.columns[k]
    if one.switch < 0 or _leader(switches, one.switch) != j:
        return 0.0
    product = inner_product(data.X, data.gram, j, k)
    return LEAST_SIMILARITY + product * product / (one.square * other.square)


@jitable_with(forceinline=True)
def _swap(data: Data, switches: Switches, work: Work, model: Model, new: int) -> tuple[int, float]:
    """Offer an inactive switch the place of an active one, as often as the two are alike.

    Return the size of the block, and the logarithm of the Hastings ratio.
    """
    k, total, sums = _leader(switches, new), 0.0, work.spare
    if switches.place[model.number, k] >= 0:
        return 0, 0.0
    for a in range(model.length):
        total += _similarity(data, switches, model.columns[a], k)
        sums[a] = total
    drawn, place = uniform(work) * max(total, 1.0), 0
    if not drawn < total:
        return 0, 0.0
    while sums[place] <= drawn:
        place += 1
    j, total_back = model.columns[place], 0.0
    for a in range(model.length):
        total_back += _similarity(data, switches, k if a == place else model.columns[a], j)
    work.block[0], work.block[1] = data.X.columns[j].switch, new
    back = switches.table[work.block[0]].swap_chance / max(total_back, 1.0)
    return 2, log(back * max(total, 1.0) / switches.table[new].swap_chance)


@jitable_with(forceinline=True)
def _split_block(
    switches: Switches, lower: ndarray, factor: Factor, work: Work, model: Model, count: int
) -> tuple[int, int, int]:
    """List the columns that the block's switches drop and add, and move the first kind to the end.

    Return the number of each kind, and that of the switches which would then be on.
    """
    places, dropped, added, switches_on = switches.place[model.number], 0, 0, model.switches
    for b in range(count):
        switch = work.block[b]
        switches_on += -1 if places[_leader(switches, switch)] >= 0 else 1
        for member in range(switches.table[switch].first, switches.table[switch + 1].first):
            j = switches.members[member]
            if places[j] >= 0:
                move_to_end(lower, factor, model, places, j)
                work.leaving[dropped] = j
                dropped += 1
            else:
                work.entering[added] = j
                added += 1
    return dropped, added, switches_on


@jitable
def screen(
    data: Data, fits: Fits | None, switches: Switches, factor: Factor, work: Work, scan: Any,
    model: Model, power: float, tries_all: bool,
) -> None:  # fmt: skip
    """Make three Metropolis-Hastings moves at each switch of this iteration's part of the sweep.

    They flip it alone, flip it with its neighbours, and try one more move that is drawn at random.
    Unless it `tries_all`, most moves of a switch with many columns are left out.
    """
    table, places, total = switches.table, switches.place[model.number], len(switches.table) - 1
    for move in range(3 * scan.length):
        switch = scan.cursor + move // 3
        work.block[0], count, hastings = switch - total if switch >= total else switch, 1, 0.0
        drawn = uniform(work) if move % 3 == 2 else 1.0
        if drawn < FOCUSED_FLIP + FOCUSED_BLOCK:
            work.block[0] = scan.focus[below(work, FOCUS)]
        if move % 3 == 1 or FOCUSED_FLIP <= drawn < FOCUSED_FLIP + FOCUSED_BLOCK:
            count = _with_neighbours(switches, work)
        elif FOCUSED_FLIP <= drawn < FOCUSED_FLIP + FOCUSED_BLOCK + SWAP:
            new = scan.focus[below(work, FOCUS)] if uniform(work) < 0.5 else below(work, total)
            count, hastings = _swap(data, switches, work, model, new)
        elif move % 3 == 2 and drawn >= FOCUSED_FLIP:
            count = 0
        if count == 0 or work.fault:
            continue
        chance = 1.0
        for b in range(0 if tries_all else count):
            chance = min(chance, table[work.block[b]].try_chance)
        if chance < 1 and uniform(work) >= chance:
            continue

        dropped, added, switches_on = _split_block(switches, data.lower, factor, work, model, count)
        kept = model.length - dropped
        prior = table[switches_on].log_prior - table[model.switches].log_prior + hastings
        log_ratio = prior - log_bayes_factor(data.lower, factor, model, kept, model.length)
        extend(data, factor, model, kept, work.entering[:added])
        log_ratio += log_bayes_factor(data.lower, factor, model, kept, kept + added)
        ratio = exp(log_ratio)
        if count == 1 and power == 1:
            table[work.block[0]].chances += (1.0 if dropped else ratio) / (1 + ratio)
            table[work.block[0]].visits += 1

        if fits is not None:
            forward = first_stage(log_ratio)
            accepted = uniform(work) < exp(forward) and confirm(
                data, fits, factor, work, model, kept, added, prior, forward, power
            )
        else:
            accepted = uniform(work) < ratio
        if accepted:
            for a in range(dropped):
                places[work.leaving[a]] = -1
            for a in range(kept, kept + added):
                places[model.columns[a]] = a
                claim_row(data.gram, model.columns[a])
            model.length, model.switches = kept + added, switches_on
            work.fault = TOO_LARGE if model.length > MAX_MODEL_SIZE else 0
        elif added or fits is not None:
            extend(data, factor, model, kept, work.leaving[:dropped])
