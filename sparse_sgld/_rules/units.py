"""Whole units: what a choice of them costs, and which are chosen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
Values = NDArray[np.float64]

MOST_FILLERS = 32


@dataclass(frozen=True)
class Costs:
    """A network's cost: `fixed`, plus each term's `rate` times the widths of its two axes."""

    fixed: float
    rate: Values
    first: Indices
    second: Indices
    base: Values  # each axis's width with every unit off
    axis: Indices  # with `unit`: one pair for each position that a unit owns
    unit: Indices

    def _widths(self, on: Flags) -> Values:
        return self.base + np.bincount(self.axis, on[self.unit], len(self.base))

    def total(self, on: Flags) -> int:
        widths = self._widths(on)
        return round(self.fixed + (self.rate * widths[self.first] * widths[self.second]).sum())

    def marginal(self, on: Flags) -> Values:
        """Return what each unit adds to the cost, beside the units that are on."""
        widths = self._widths(on)
        slope = np.bincount(self.first, self.rate * widths[self.second], len(widths))
        slope = slope + np.bincount(self.second, self.rate * widths[self.first], len(widths))
        return np.bincount(self.unit, slope[self.axis], len(on)).astype(float)


def score(square: Values, coin: Values, num_data: int, temperature: float) -> Values:
    """Return s = ½(θĜ)² + T·L, given the mean `square` of θ·gradient summed over a unit.

    This is a single weight's score without its linear term, which averages out, and without its
    magnitude, which means different things in different layers.
    """
    return 0.5 * num_data**2 * square + temperature * coin


def best_of_each(layers: Sequence[Indices], ranking: Values) -> Flags:
    """Return the units that stay whatever they cost, so that no layer loses its last."""
    on = np.zeros(len(ranking), bool)
    on[[units[ranking[units].argmax()] for units in layers]] = True
    return on


def within(allowed: int, ranking: Values, costs: Costs, layers: Sequence[Indices]) -> Flags:
    """Return the best units that together cost no more than `allowed`."""
    order, forced = np.argsort(-ranking, kind="stable"), best_of_each(layers, ranking)
    rank = np.argsort(order)
    low, high = 0, len(order)
    while low < high:
        middle = (low + high + 1) // 2
        fits = costs.total(forced | (rank < middle)) <= allowed
        low, high = (middle, high) if fits else (low, middle - 1)
    on = forced | (rank < low)
    # The first unit that does not fit may be a costly one, and leave room for several cheap ones.
    passed = on.copy()
    for _ in range(MOST_FILLERS):
        passed |= costs.marginal(on) > allowed - costs.total(on)
        if passed.all():
            break
        unit = order[rank[~passed].min()]
        on[unit] = passed[unit] = True
        on[unit] = costs.total(on) <= allowed
    return on
