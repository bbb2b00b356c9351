"""Switching a pretrained model's changes on and off, as fine-tuning does."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._checks import check_integer
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._positions import put
from sparse_sgld._rules import draws
from sparse_sgld._spec.groups import Member
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.settings import Settings
from sparse_sgld._spec.tensors import TensorSpec

from . import growth
from .centers import Centers, changed_in
from .store import Store
from .switcher import Clock
from .weights import WeightSwitcher


class ChangeSwitcher(WeightSwitcher):
    """Some tensors are centered on their first values. Any others are centered on zero."""

    def __init__(self, settings: Settings, store: Store) -> None:
        super().__init__(settings, store)
        self.centers = Centers()

    def start(self, new: Sequence[Tensor], clock: Clock, is_first: bool) -> None:
        if is_first:
            self.begin_fall()
        for parameter in new:
            self.centers.fingerprints.pop(parameter, None)
        super().start(new, clock, is_first)

    def before(self, clock: Clock, members: list[Member]) -> None:
        self.centers.before_step(self.store)
        is_due = clock.steps == (clock.fall.start + 1 if clock.fall.start else 0)
        if is_due and (budget := self.screening_budget(clock.fall)) is not None:
            growth.grow(self.store, budget.at(clock.steps + 1) - self.store.active(), clock.key)

    def after(self, clock: Clock, members: list[Member]) -> None:
        self.centers.after_write(self.store)

    def _enter(self, forgotten: dict[Tensor, Entry]) -> None:
        super()._enter(forgotten)
        self.centers.after_write(self.store)

    def _forget(
        self, parameter: Tensor, spec: TensorSpec, key: tuple[int, int], number: int, length: float
    ) -> Entry | None:
        """Switch off a random share of the changed weights. `growth` puts others in their place.

        As in dropout, the changes that stay grow, so that the tensor is on average what it was.
        A dense tensor, such as a new head, is left alone.
        """
        if not self.store.is_sparse(parameter):
            return None
        if not self.store.is_centered(parameter):
            return super()._forget(parameter, spec, key, number, length)
        share = RECIPE.returned * math.sqrt(length)  # a cycle too short to recover gives up less
        own, first = _shards.local(parameter), _shards.span_of(parameter).start
        positions, centers, values = changed_in(self.store, parameter)
        stream = draws.stream(*key, number, draws.REDRAW)
        stays = draws.uniform(draws.bits(positions, *stream)) > 2 * share - 1
        grown = centers + (values - centers) / (1 - share)
        put(own, positions - first, grown.where(stays, centers))
        entry = self.store.entry(parameter) | {"active": positions - first}
        return {name: x if name == "sparse" else x[stays] for name, x in entry.items()}

    def state(self) -> dict[str, Any]:
        found = [self.centers.fingerprints.get(parameter) for parameter in self.store.names]
        return super().state() | {"fingerprints": found}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for parameter, found in zip(self.store.names, state["fingerprints"], strict=False):
            if found is not None:
                self.centers.fingerprints[parameter] = check_integer("a fingerprint", found, 0)
