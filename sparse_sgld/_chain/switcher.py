"""What every way of switching weights does, and the part of a restart that they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._checks import check_number
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._plan.plan import Fall
from sparse_sgld._rules import draws
from sparse_sgld._rules.budget import Budget
from sparse_sgld._spec.groups import Member
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.settings import Settings
from sparse_sgld._spec.tensors import Kind, Specs, TensorSpec

from .store import Store

CHUNK = 2**20


class Clock(NamedTuple):
    """Where a chain stands."""

    steps: int  # that have been taken
    key: tuple[int, int]  # of the coming step's random numbers
    fall: Fall


class Switcher(ABC):
    """A way of choosing which weights are active. Under sharding, all ranks call each method."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings, self.store = settings, store
        self.fall_from = 1.0  # the density at which the budget's present fall began

    @property
    def falls(self) -> bool:
        return self.settings.density is not None and self.fall_from > self.settings.density

    def begin_fall(self) -> None:
        """Let the budget fall from the present density, so that the network does not fill up."""
        self.fall_from = self.density()

    def _budget(self, fall: Fall, total: int, dense: int = 0) -> Budget | None:
        if (density := self.settings.density) is None:
            return None
        first = fall.start + int(fall.delay * fall.length)
        return Budget(self.fall_from, density, first, fall.landing, total, dense)

    def screening_budget(self, fall: Fall) -> Budget | None:
        """Return the budget that the step's own screening of single weights has to meet."""
        return None

    @abstractmethod
    def check(self, fall: Fall, is_first: bool) -> None:
        """Refuse the store's tensors, if this way cannot bring them to the density."""

    @abstractmethod
    def start(self, new: Sequence[Tensor], clock: Clock, is_first: bool) -> None:
        """Bring the tensors that have just joined, or lost their state, within the budget."""

    def before(self, clock: Clock, members: list[Member]) -> None:  # noqa: B027
        """Look at the gradients of the coming step, before any weight moves."""

    def after(self, clock: Clock, members: list[Member]) -> None:  # noqa: B027
        """Finish a step that has been taken. The `clock` is that from before it."""

    @abstractmethod
    def density(self) -> float: ...

    @torch.no_grad()
    def restart(self, specs: Specs, clock: Clock, length: float) -> None:
        """Move the chain towards another mode, by forgetting much of the tensors in `specs`.

        `length` is that of the coming cycle, as a share of the longest.
        """
        entries = {
            p: self._forget(p, specs[p], clock.key, number, length)
            for number, p in enumerate(self.store.names)
            if p in specs and p.requires_grad and p.numel()
        }
        self._enter({p: entry for p, entry in entries.items() if entry is not None})
        self.begin_fall()

    def _enter(self, forgotten: dict[Tensor, Entry]) -> None:
        self.store.enter(forgotten)

    def _forget(
        self, parameter: Tensor, spec: TensorSpec, key: tuple[int, int], number: int, length: float
    ) -> Entry | None:
        """Disturb a tensor and return its new entry, in which it is dense again.

        One that came trained is left alone: it would lose what the run cannot teach it again.
        """
        if spec.trained:
            return None
        _disturb(parameter, spec, key, number)
        return {"sparse": self.store.is_sparse(parameter)}

    def state(self) -> dict[str, Any]:
        """Return plain values, which a checkpoint's header can hold."""
        return {"fall_from": self.fall_from}

    def load(self, state: dict[str, Any]) -> None:
        self.fall_from = check_number("fall_from", state["fall_from"], "[0, 1]")


def _disturb(parameter: Tensor, spec: TensorSpec, key: tuple[int, int], number: int) -> None:
    own, first = _shards.local(parameter), _shards.span_of(parameter).start
    share, size = RECIPE.kept_share, RECIPE.kept_size
    if not spec.is_matrix:
        own.mul_(size).add_((1 - size) * spec.mean)
        return
    if spec.kind is Kind.CONVOLUTION:
        share, size = 1, RECIPE.kept_size_of_kernels
    keeping, drawing = (draws.stream(*key, number, p) for p in (draws.KEEP, draws.REDRAW))
    flat = own.contiguous().view(-1)
    for start in range(0, len(flat), CHUNK):
        piece = flat[start : start + CHUNK]
        position = torch.arange(len(piece), device=own.device) + first + start
        stays = draws.uniform(draws.bits(position, *keeping)) < 2 * share - 1
        fresh = spec.std * draws.normal(draws.bits(position, *drawing))
        kept = size * (piece - spec.mean) * stays
        piece.copy_(spec.mean + kept + fresh)
    if not own.is_contiguous():
        own.copy_(flat.view(own.shape))
