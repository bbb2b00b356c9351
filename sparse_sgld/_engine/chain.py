"""A whole step, across all packs: Langevin, screening, and the budget that ties them together."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .budget import Budget
from .draws import DeviceDraws, Draws, HostDraws, Strata
from .monitor import CHECK_EVERY, Monitor
from .move import Move
from .packs import Group, Pack, Screened, active_count
from .screening import keep_best, screen_count
from .settings import Settings
from .store import Store, parameters_of


@dataclass
class Plan:
    """The draws of the coming step that are fixed before its gradient exists, pack by pack."""

    key: object
    draws: list[Draws]
    screened: list[Screened | None]


class Chain:
    """The Markov chain behind a `SparseSGLD`."""

    def __init__(self, settings: Settings, seed: int, seed_is_shared: bool) -> None:
        self.settings = settings
        self.seed = seed
        self.seed_is_shared = seed_is_shared  # whether distributed ranks are to agree on it
        self.steps = 0
        self.store = Store()
        self.monitor = Monitor()
        self.total = 0
        self.budget: Budget | None = None
        self._plan: Plan | None = None
        self._trimmed: object = None

    def measure(self, groups: list[Group]) -> None:
        """Take note of the size of the model, on which the threshold and the budget depend."""
        params = list(parameters_of(groups))
        self.total = sum(parameter.numel() for parameter in params)
        self.budget = None
        if self.settings.density is not None:
            dense = sum(p.numel() for p in params if not self.store.is_sparse(p))
            self.budget = Budget(
                self.settings.density, self.settings.density_steps, self.total, dense
            )

    def plan(self, groups: list[Group]) -> Plan:
        """Return the plan of the coming step. It is the same however often it is asked for."""
        if self.store.pack(groups):
            self._plan = self._trimmed = None
        key = (self.steps, self.seed, [group["screen"] for group in groups])
        if self._plan is None or self._plan.key != key:
            sources: dict[torch.device, Draws] = {}
            for pack in self.store.packs:
                if pack.device not in sources:
                    entropy = [self.seed, self.steps, len(sources)]
                    sources[pack.device] = (
                        HostDraws(entropy) if pack.host else DeviceDraws(entropy, pack.device)
                    )
            draws = [sources[pack.device] for pack in self.store.packs]
            screened = [self._screen(*pair) for pair in zip(self.store.packs, draws, strict=True)]
            self._plan = Plan(key, draws, screened)
        return self._plan

    def _screen(self, pack: Pack, draws: Draws) -> Screened | None:
        if not any(pack.sparse):
            return None
        screens = [group["screen"] for group in pack.groups]
        least = self.budget.least_screen(self.steps + 1) if self.budget else 0.0
        key = screens, list(map(type, screens)), least
        if pack.strata is None or pack.strata_key != key:
            counts = [
                max(screen_count(screen, size), screen_count(least, size)) if sparse else 0
                for screen, size, sparse in zip(screens, pack.sizes, pack.sparse, strict=True)
            ]
            pack.strata, pack.strata_key = Strata(pack.sizes, counts, pack.device), key
        return pack.locate(draws.positions(pack.strata), pack.strata.owner)

    def step(self, groups: list[Group], second_pass: Callable[[], None] | None) -> None:
        """Advance by one step. If this raises before the step is done, nothing has changed."""
        plan = self.plan(groups)
        self._plan = None  # its generators are about to be used up
        moves = [
            Move(pack, _with_gradient(pack, screened), draws, self.settings)
            for pack, screened, draws in zip(
                self.store.packs, plan.screened, plan.draws, strict=True
            )
            if any(parameter.grad is not None for parameter in pack.params)
        ]
        if not moves:
            return
        sound = self.monitor.inspect(groups, moves)
        if second_pass is not None and any(move.screened is not None for move in moves):
            sound = self._hold_out(groups, moves, second_pass, sound)
        decisions, enough = self._decide([move for move in moves if move.screened is not None])
        for move in moves:
            move.commit(decisions.get(move), sound)
        self.steps += 1
        if not enough:
            self._trim(list(decisions), sound)
        if sound is None or self.steps % CHECK_EVERY == 0:
            self.monitor.check(groups, self.store, self.budget, self.steps)

    def _hold_out(
        self,
        groups: list[Group],
        moves: list[Move],
        second_pass: Callable[[], None],
        sound: Tensor | None,
    ) -> Tensor | None:
        """Give each move its gradient with the screened weights at zero, as Algorithm 3 asks."""
        try:
            for move in moves:
                move.hold_out()
            second_pass()
            if moves[0].pack not in self.store.packs:
                raise RuntimeError(
                    "the closure read or changed the sampler's state in the middle of a holdout "
                    "step. Do that before or after step()."
                )
            for move in moves:
                move.read_holdout_gradient()
            again = self.monitor.inspect(groups, moves)
        except BaseException:
            for move in moves:
                move.undo_hold_out()
            raise
        return None if sound is None or again is None else sound & again

    def _decide(self, moves: list[Move]) -> tuple[dict[Move, Tensor], bool]:
        """Return which screened weights to keep, and whether that surely meets the budget."""
        if self.budget is None or not moves:
            return {move: move.scores() > move.threshold(self.total) for move in moves}, True
        count = self._spare(moves, self.steps + 1)
        for move in moves:
            assert move.screened is not None
            count = count + _total(move.screened.was_active, moves)
        enough = isinstance(count, int) and count >= 0
        return _best_of(moves, [move.scores() for move in moves], count), enough

    def _spare(self, moves: list[Move], step: int) -> int | Tensor:
        """Return how many more weights the budget of `step` lets the moving tensors have."""
        assert self.budget is not None
        loose = self.store.entries.items()
        everywhere: int | Tensor = sum(active_count(parameter, entry) for parameter, entry in loose)
        for pack in self.store.packs:
            everywhere = everywhere + _total(pack.counts, moves)
        if not loose and len(moves) == len(self.store.packs) and all(all(m.moving) for m in moves):
            return self.budget.at(step) - everywhere  # nothing rests
        moving: int | Tensor = 0
        size = 0
        for move in moves:
            flags = _screenable(move)
            size += sum(itertools.compress(move.pack.sizes, flags))
            moving = moving + _total(move.pack.counts * move.pack.per_tensor(flags), moves)
        return self.budget.room(step, everywhere - self.budget.dense - moving, size) - moving

    def _trim(self, moves: list[Move], sound: Tensor | None) -> None:
        """Drop the smallest weights if too few active ones were screened to meet the budget.

        A device cannot say cheaply whether that happened. There it is done once the budget has
        stopped falling, whenever other tensors start or stop moving, and with each check, in case
        the step that was to do it got skipped.
        """
        assert self.budget is not None
        if sound is not None:
            situation = self.steps // CHECK_EVERY, [(id(move.pack), move.moving) for move in moves]
            if self.steps < self.budget.steps or situation == self._trimmed:
                return
            self._trimmed = situation
        excess = -self._spare(moves, self.steps)
        if sound is not None:
            excess = excess * sound.to(moves[0].pack.device)
        elif excess <= 0:
            return
        smallness = [
            move.pack.weights()
            .abs()
            .neg()
            .where(move.pack.active_slots(_screenable(move)), -np.inf)
            for move in moves
        ]
        for move, slots in _best_of(moves, smallness, excess).items():
            move.pack.drop(slots)


def _screenable(move: Move) -> list[bool]:
    return [sparse and moving for sparse, moving in zip(move.pack.sparse, move.moving, strict=True)]


def _total(values: Tensor | np.ndarray, moves: list[Move]) -> int | Tensor:
    """Sum counts or flags: to an int if that is free, else on the device of the first move."""
    if isinstance(values, np.ndarray):
        return sum(values.tolist())
    if values.is_cpu and all(move.pack.host for move in moves):
        return int(np.count_nonzero(values.numpy()))
    return values.sum().to(moves[0].pack.device)


def _best_of(moves: list[Move], scores: list[Tensor], count: int | Tensor) -> dict[Move, Tensor]:
    """Mark the `count` best of all the moves' scores together."""
    if len(moves) == 1:
        return {moves[0]: keep_best(scores[0], count)}
    together = torch.cat([part.to(moves[0].pack.device) for part in scores])
    parts = keep_best(together, count).split([len(part) for part in scores])
    return {move: part.to(move.pack.device) for move, part in zip(moves, parts, strict=True)}


def _with_gradient(pack: Pack, screened: Screened | None) -> Screened | None:
    """Leave out the screened weights of tensors that got no gradient."""
    moving = [parameter.grad is not None for parameter in pack.params]
    if screened is None or all(moving):
        return screened
    assert pack.strata is not None
    chosen = pack.from_host(np.repeat(moving, pack.strata.counts).nonzero()[0])
    return pack.locate(screened.positions[chosen], screened.owner[chosen]) if len(chosen) else None
