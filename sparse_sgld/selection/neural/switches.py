"""The moves of the inputs' switches: adding, dropping and swapping."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator
from torch import Tensor

from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.optim.status import UnitControl
from sparse_sgld.selection.grouping import CONSTANT, FORCED

from .candidates import rankings
from .changes import Change, FirstLayer

CANDIDATES = 16  # in a cycle, or as many as are active
FIRST_SIZE = 0.1  # the size of a candidate's first weights, on a standardised column
MOST_LOSS = 0.05  # the most nats a row that all of those may be expected to lose
CLOSE = 0.7  # the correlation from which two inputs are offered each other's place


class InputSwitches:
    """`switch_of` has each column's switch, and `units` its place among the sampler's units."""

    def __init__(
        self, first: FirstLayer, sampler: SparseSGLD, units: ndarray, switch_of: ndarray
    ) -> None:
        self.first, self.sampler, self.units, self.switch_of = first, sampler, units, switch_of
        self.count = int(switch_of.max()) + 1 if (switch_of >= 0).any() else 0
        self.deviation = first.x.std(0)
        widths = np.bincount(switch_of - CONSTANT)[switch_of - CONSTANT]
        self.is_single = (switch_of >= 0) & (widths == 1)
        self._close: dict[int, ndarray] = {}

    def take_over(self) -> None:
        """Keep the sampler's own steps from choosing units."""
        self.turn(np.zeros(0, int), True)

    def columns_on(self) -> ndarray:
        return UnitControl(self.sampler).on[self.units]

    def turn(self, columns: ndarray | Tensor, on: bool) -> None:
        flags = (control := UnitControl(self.sampler)).on.copy()
        flags[self.units[np.asarray(columns)]] = on
        control.set(flags)

    def _active(self) -> Tensor:
        return torch.from_numpy(np.flatnonzero(self.columns_on()))

    def _switches_on(self) -> ndarray:
        return np.unique(self.switch_of[self.columns_on() & (self.switch_of >= 0)])

    def add_candidates(self, rng: Generator) -> None:
        """Switch on the best of each ranking in turn, with small weights."""
        first, off = self.first, np.flatnonzero(~self.columns_on() & (self.switch_of >= 0))
        if not len(off):
            return
        noise = torch.from_numpy(rng.gumbel(size=(4, len(self.switch_of)))).to(first.x)
        at_output, at_layer = first.gradients(self._active())
        scores = rankings(first.x, at_output, at_layer, noise)
        order = off[np.argsort(-torch.stack(scores).cpu().numpy()[:, off]).T.ravel()]
        chosen = list(dict.fromkeys(self.switch_of[order]))
        chosen = chosen[: max(CANDIDATES, len(self._switches_on()))]
        added, weight = np.flatnonzero(np.isin(self.switch_of, chosen)), first.layer.weight
        self.turn(added, True)
        # Where the fit is close, weights of the usual size would undo it.
        loss = FIRST_SIZE**2 * len(added) * at_layer.square().sum().item() / len(at_layer) / 2
        size = FIRST_SIZE * (MOST_LOSS / max(loss, MOST_LOSS)) ** 0.5
        fresh = torch.from_numpy(rng.normal(0, size, (len(weight), len(added)))).to(weight)
        # Only down: the small column of a factor's rare level needs no larger weights.
        weight[:, added] = fresh / self.deviation[added].clamp(min=1)

    def drop(self, prior: float, share: float, rng: Generator) -> None:
        """Keep each switch with the odds exp(loss without it − `share`·penalty)."""
        if not len(switches := self._switches_on()):
            return
        penalties = share * (prior + self._occam(switches))
        limits = penalties + rng.logistic(size=len(switches))
        margins = self._removals(switches[:, None])[1] - limits
        kept = np.ones(len(switches), bool)
        # All were judged at once. But once one has gone, the next may be needed in its place.
        for i in rng.permutation(np.flatnonzero(margins < 0)):
            (change,), (cost,) = self._removals([switches[[i]]])
            if cost < limits[i]:
                self._make(change)
                kept[i] = False
        weakest_first = np.flatnonzero(kept)[margins[kept].argsort()]
        self._drop_together(switches[weakest_first], penalties[weakest_first])

    def _drop_together(self, switches: ndarray, penalties: ndarray) -> None:
        """If the first two or more are together not worth their penalties, drop half of them.

        A network that has memorised the rows misses each of its inputs badly, though all of
        them explain little. The other half may prove their worth once it has forgotten.
        """
        if len(switches) < 2:
            return
        changes, costs = self._removals(switches[: k + 1] for k in range(len(switches)))
        margins = (costs - penalties.cumsum())[1:]
        if margins.min() < 0:
            self._make(changes[margins.argmin() // 2])

    def _occam(self, switches: ndarray) -> ndarray:
        """Return what each switch's weights cost, by Laplace's method with all others held.

        A direction that the data pin λ times as tightly as the prior costs log(1 + λ)/2. Of that
        λ/(1 + λ)/2 is already counted, since a sample fits that much worse than the mode.
        """
        first, active = self.first, self._active()
        gradient = first.gradients(active)[1]
        information = torch.linalg.eigvalsh((gradient.T @ gradient).cpu().double()).clamp(min=0)
        variance = first.layer.weight[:, active].square().mean() * self.deviation[active].square()
        ratios = variance.cpu()[:, None] * information
        nats = (ratios.log1p() - ratios / (1 + ratios)).sum(1).numpy() / 2
        return np.bincount(self.switch_of[active.numpy()] - FORCED, nats)[switches - FORCED]

    def _removals(self, sets: Iterable[ndarray]) -> tuple[list[Change], ndarray]:
        first, active = self.first, self._active()
        inverse, owners = first.products(active).inverse(), self.switch_of[active.numpy()]
        changes = [
            first.change(active, inverse, torch.from_numpy(np.isin(owners, s))) for s in sets
        ]
        return changes, first.costs(active, changes).numpy()

    def swap(self, rng: Generator) -> None:
        """Offer each active column's weights to a close one, so that copies take turns."""
        for j in np.flatnonzero(self.columns_on() & self.is_single).tolist():
            close = self._close_to(j)
            if len(close) and not self.columns_on()[k := rng.choice(close)]:
                change = self.first.exchange(j, k)
                if self.first.costs(self._active(), [change]).item() < rng.logistic():
                    self.turn(change.remaining, True)
                    self._make(change)

    def _close_to(self, j: int) -> ndarray:
        if j not in self._close:
            x, deviation = self.first.x, self.deviation
            covariance = (x[:, j] - x[:, j].mean()) @ x / (len(x) - 1)
            is_close = (covariance.abs() > CLOSE * deviation * deviation[j]).cpu().numpy()
            self._close[j] = np.setdiff1d(np.flatnonzero(is_close & self.is_single), j)
        return self._close[j]

    def _make(self, change: Change) -> None:
        self.first.apply(change)
        self.turn(change.leaving, False)
