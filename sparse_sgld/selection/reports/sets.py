"""Credible sets: a few correlated columns, of which at least one is very probably active."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .selection import Selection


class CredibleSet(NamedTuple):
    """The columns that stand for one signal, likeliest first."""

    columns: list[int]
    names: list[str]
    probability: float  # that at least one of them is active
    min_correlation: float  # in absolute value, between any two that have different switches


def credible_sets(
    selection: Selection, correlation: ndarray, names: list[str], level: float, least: float
) -> list[CredibleSet]:
    """`correlation` is between the switches in `selection.seen`, in absolute value."""
    on, sets = selection.draws[:, selection.seen].toarray().T, []
    probability = selection.by_chain.mean(0)
    for members in _disjoint_covers(np.ascontiguousarray(on), correlation >= least - 1e-9, level):
        columns = np.flatnonzero(np.isin(selection.switch_of, selection.seen[members]))
        columns = columns[np.argsort(-probability[columns], kind="stable")].tolist()
        held, purity = on[members].any(0).mean(), correlation[np.ix_(members, members)].min()
        sets.append(CredibleSet(columns, [names[j] for j in columns], float(held), float(purity)))
    return sets


def _disjoint_covers(on: ndarray, close: ndarray, level: float) -> Iterator[list[int]]:
    free, shares = np.ones(len(on), bool), on.mean(1)
    for seed in range(len(on)):
        allowed = free & close[seed]
        if free[seed] and shares[allowed].sum() >= level:
            members = _cover(on, close, seed, np.flatnonzero(allowed), level)
            free[members] = False
            yield from [members] if members else []


def _cover(on: ndarray, close: ndarray, seed: int, others: ndarray, level: float) -> list[int]:
    """Add to `seed` whichever switch is on in most of the draws that the set still misses."""
    members, covered = [seed], on[seed].copy()
    while covered.mean() < level:
        some = on[others]
        instead = np.count_nonzero(some & ~covered, axis=1) / (~covered).sum()
        beside = np.count_nonzero(some & covered, axis=1) / covered.sum()
        # A switch that is on just as often beside the set stands for another signal.
        gain = np.where(beside < instead / 2, instead, 0)
        if not gain.any():
            return []
        best = others[gain.argmax()]
        members.append(int(best))
        covered |= on[best]
        others = others[close[best, others] & (instead > 0)]
    for member in members[::-1]:
        rest = [other for other in members if other != member]
        if on[rest].any(0).mean() >= level:
            members = rest
    return members
