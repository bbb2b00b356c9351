"""The pass that only reads: it looks for unfit gradients, and probes their size."""

from typing import Any

from sparse_sgld._kernels.jit.library import REAL, as_real, ints, reals, shorts
from sparse_sgld._kernels.table import NATIVE
from sparse_sgld._rules.langevin import next_age, next_moment, root_mean_square, with_prior

from .tile import (
    CHOSEN,
    FELT,
    PROBED,
    PROBED_SUM,
    SLOPE,
    SLOT,
    SPARE,
    UNFIT,
    VALUE,
    choose,
    copy,
    fetch_gradient,
    open_tile,
    slot_of,
)


def _unfit(values: int, count: int, limit: float) -> int:
    fit, bound = True, as_real(limit)
    for i in range(count):
        fit &= abs(reals(values)[i]) <= bound
    return not fit


def survey(row: Any, state: Any, ledger: Any, first: int, end: int, work: int, note: Any) -> None:
    is_plain = row.kind == NATIVE and row.inner == 0 and state.partial == 0
    reads_most = state.listed == 0 or 16 * (state.slots + row.screened) > row.length
    if is_plain and reads_most and row.screen_gradient == row.gradient:
        note[UNFIT] += _unfit(row.gradient + REAL * first, end - first, row.limit)
    elif state.partial == 3:
        if first == 0:
            note[UNFIT] += _unfit(row.gradient, state.slots, row.limit)
            note[UNFIT] += _unfit(row.screen_gradient, state.known, row.limit)
    else:
        low, slots = open_tile(state, first, end, work)
        fetch_gradient(row, state, False, low, slots, work)
        note[UNFIT] += _unfit(work + REAL * SLOPE, slots, row.limit)
        if row.screened:
            before, count = choose(row, ledger, False, first, end, work)
            fetch_gradient(row, state, True, before, count, work)
            note[UNFIT] += _unfit(work + REAL * FELT, count, row.limit)
    if row.relevant:
        _probe(row, state, ledger, first, end, work, note)


def _probe(row: Any, state: Any, ledger: Any, first: int, end: int, work: int, note: Any) -> None:
    x, index, ages, active = reals(work), ints(work), shorts(state.age), 0
    low, slots = open_tile(state, first, end if state.listed else first, work)
    _, probes = choose(row, ledger, True, first, end, work)
    for k in range(probes):
        slot = slot_of(state, index[CHOSEN + k], first, slots, work)
        index[CHOSEN + active], index[SLOT + active] = index[CHOSEN + k], low + slot
        x[SPARE + active] = reals(state.moment)[low + slot] if slot >= 0 else 0.0
        active += slot >= 0 and ages[low + slot] != 0
    copy(row, row.weights, work + 4 * CHOSEN, active, work + REAL * VALUE, True)
    if not state.partial & 1:
        copy(row, row.gradient, work + 4 * CHOSEN, active, work + REAL * FELT, True)
    for k in range(active):
        slot = index[SLOT + k]
        theta = x[VALUE + k] + (reals(state.residual)[slot] if state.residual else 0.0)
        gradient = reals(row.gradient)[slot] if state.partial & 1 else x[FELT + k]
        moment = next_moment(x[SPARE + k], with_prior(gradient, theta, as_real(row.shrinkage)))
        note[PROBED_SUM] += root_mean_square(moment, next_age(ages[slot]))
    note[PROBED] += active
