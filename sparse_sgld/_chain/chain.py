"""The order of a step, for every back end."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.backend import have_gradients
from sparse_sgld._kernels.listed import settle
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._plan.plan import Fall
from sparse_sgld._rules import prior
from sparse_sgld._rules.budget import Budget, screen_count
from sparse_sgld._rules.draws import key_of_step
from sparse_sgld._spec.groups import Member, Pace, options_of, paced
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.settings import Settings
from sparse_sgld._spec.tensors import Kind, Specs
from sparse_sgld.pruning import Units

from . import learned_prior, padding, totals
from .changes import ChangeSwitcher
from .faults import Monitor
from .store import Part, Store
from .switcher import Clock, Switcher
from .units import UnitSwitcher
from .weights import WeightSwitcher

_LEARNS, _GRADIENT = operator.attrgetter("learns_slab"), operator.attrgetter("grad")
Gradients = list[list[Tensor | None]]  # by part and row


class Step(NamedTuple):
    """All that the host decides about a step. The lists have an item for each part."""

    parts: list[Part]
    round: table.Round
    options: list[np.ndarray]  # as [tensors, fields]
    screened: list[np.ndarray]
    gradients: Gradients
    has_sparse: bool  # whether any tensor that moves is screened
    to_trim: tuple[Budget, object] | None  # a budget that may be left unmet, and under what


class Chain:
    """The Markov chain behind a `SparseSGLD`. It knows parameters, but not their groups."""

    def __init__(
        self, settings: Settings, seed: int, counts_frozen: bool, units: Units | None
    ) -> None:
        self.settings, self.seed, self.steps = settings, seed, 0
        self.store, self._monitor = Store(counts_frozen), Monitor()
        self.specs = {}
        self.switcher: Switcher = WeightSwitcher(settings, self.store)
        if units is not None:
            self.switcher = UnitSwitcher(settings, self.store, units)
        self._trimmed: object = None
        self._kept: dict[str, tuple[tuple[Any, ...], Any]] = {}
        self._holding_out = False

    @property
    def specs(self) -> Specs:
        """Those of the sampler's tensors, in the model's order."""
        return self._specs

    @specs.setter
    def specs(self, specs: Specs) -> None:
        self._specs = specs
        self.store.with_rows = [p for p, spec in specs.items() if spec.needs_rows and p.dim() > 1]
        self.embeddings = [p for p, spec in specs.items() if spec.kind is Kind.EMBEDDING]
        self.has_matrices_from_zero = any(spec.starts_at_zero for spec in specs.values())
        self._padded = {p: spec for p, spec in specs.items() if spec.padding is not None}

    @property
    def units(self) -> UnitSwitcher | None:
        return self.switcher if isinstance(self.switcher, UnitSwitcher) else None

    @property
    def is_finetuning(self) -> bool:
        return isinstance(self.switcher, ChangeSwitcher)

    def take(self, names: dict[Tensor, str]) -> None:
        """Hold just these parameters, each of which has its state. They decide the switcher."""
        self.store.unpack()
        self.store.names = names
        self.store.measure()
        if self.units is None and bool(self.store.centered()) != self.is_finetuning:
            kind = WeightSwitcher if self.is_finetuning else ChangeSwitcher
            before, self.switcher = self.switcher, kind(self.settings, self.store)
            self.switcher.fall_from = before.fall_from

    def clock(self, fall: Fall) -> Clock:
        return Clock(self.steps, key_of_step(self.seed, self.steps), fall)

    def require_whole_step(self) -> None:
        if self._holding_out:
            raise RuntimeError(
                "the closure read or changed the sampler's state in the middle of a holdout "
                "step. Do that before or after step()."
            )

    def step(
        self, fall: Fall, members: list[Member], pace: Pace, second_pass: Callable[[], None] | None
    ) -> bool:
        """Advance by one step, unless there is no gradient, and say whether it did.

        If a non-finite gradient or a closure raises, nothing has changed.
        """
        clock = self.clock(fall)
        self.switcher.before(clock, members)
        if (step := self.decide(clock, members, pace)) is None:
            return False
        self.apply(step, second_pass)
        self.steps += 1
        self.switcher.after(clock, members)
        torch.clear_autocast_cache()  # a loop inside an autocast block would keep the old weights
        return True

    def _remembered(self, name: str, key: tuple[Any, ...], compute: Callable[[], Any]) -> Any:
        """Compute anew only if the key has changed. Its first items are compared by identity."""
        before, value = self._kept.get(name, ((None, None, None), None))
        if before[0] is not key[0] or before[1] is not key[1] or before[2:] != key[2:]:
            self._kept[name] = key, (value := compute())
        return value

    def decide(self, clock: Clock, members: list[Member], pace: Pace) -> Step | None:
        """Work the step out on the host. Return None if no tensor has a gradient."""
        parts = self.store.pack()
        budget = self.switcher.screening_budget(clock.fall)
        screened = self._screened(parts, members, budget)
        gradients = _gradients(parts, screened, clock.key)
        moving = [have_gradients(some) for some in gradients]
        if not any(map(any, moving)):
            return None
        sparse_moving = sum(
            part.cost * sum(itertools.compress(part.sparse_sizes, flags))
            for part, flags in zip(parts, moving, strict=True)
        )
        terms = to_trim = None
        if budget is not None and sparse_moving:
            frozen = self.store.frozen()
            allowed, final, share = budget.terms(self.steps + 1, sparse_moving)
            terms = allowed - frozen, final - frozen, share
            # Once the budget is met it stays met, until other tensors start or stop moving.
            situation = budget, (moving, [part.numbers for part in parts])
            if self.steps + 1 >= budget.landing and situation != self._trimmed:
                to_trim = situation
        key = members, parts, budget and budget.final
        every = paced(
            self._remembered("options", key, lambda: self._options(members, budget)), pace
        )
        options = [every.take(part.backend.table.rows["number"], 1).T for part in parts]
        round = table.Round(table.MOVE, clock.key, terms, totals.is_alone(parts))
        return Step(parts, round, options, screened, gradients, sparse_moving > 0, to_trim)

    def _options(self, members: list[Member], budget: Budget | None) -> np.ndarray:
        store, options = self.store, np.zeros((len(table.Options._fields), len(members)))
        lengths = store.row_lengths(budget)
        for part in store.parts:
            # Under a budget in operations, a costly weight gives way sooner.
            claim = (store.total / store.weights / (part.cost or 1)) ** RECIPE.cost_power
            shared = self.settings, store.weights, part.backend.dtype
            for number, sparse, p in zip(part.numbers, part.sparse, part.params, strict=True):
                options[:, number] = options_of(
                    members[number], sparse, *shared, lengths.get(p, 0), claim
                )
        return options

    def apply(self, step: Step, second_pass: Callable[[], None] | None) -> None:
        """Do the step's work on the devices."""
        for_scores = step.gradients
        with padding.kept_at_zero(self._padded):
            try:
                if second_pass is not None and step.has_sparse:
                    copies = [[g if g is None else g.clone() for g in x] for x in step.gradients]
                    step = step._replace(gradients=copies)
                    for_scores = self._hold_out(step, second_pass)
                self._check(step, for_scores)
                _move_and_switch(step.parts, step.round)
                if step.to_trim is not None:
                    self._trimmed = step.to_trim
                    self._trim(step, step.to_trim[0])
            finally:
                for part in step.parts:
                    part.backend.release()
        for part in step.parts:
            part.update_counts()

    def restart(self, fall: Fall, resting: set[Tensor], length: float) -> None:
        """Forget much of each tensor that is not `resting`. See `Switcher.restart`."""
        self.require_whole_step()
        specs = {p: spec for p, spec in self.specs.items() if p not in resting}
        with padding.kept_at_zero(self._padded):
            self.switcher.restart(specs, self.clock(fall), length)
        torch.clear_autocast_cache()

    def learned_precisions(self, members: list[Member]) -> dict[Tensor, float]:
        """Return new draws of the slabs' precisions, if any are learned and a draw is due."""
        if self.steps % prior.DRAW_EVERY or not any(map(_LEARNS, members)):
            return {}
        return learned_prior.draw(self.store, self.seed, self.steps)

    def report(self, fall: Fall | None = None) -> None:
        """Warn of what went wrong in the last steps, or raise if one was skipped on a device.

        After a step, which gives its `fall`, this does not wait for the device. Otherwise it does.
        """
        try:
            self._monitor.read(self.store, self.steps, now=fall is None)
        except FloatingPointError:
            self._trimmed = None  # the skipped step may be the one that was to trim
            raise
        if fall is not None:
            self._monitor.check_budget(self.store, self.switcher.screening_budget(fall))

    def patterns(
        self,
        fall: Fall,
        members: list[Member],
        parameter: Tensor,
        is_faster: Callable[[int, int], bool],
    ) -> tuple[Tensor, Tensor] | None:
        """Return the weights whose gradient the coming step reads: the active and the screened.

        They are int32 positions. None says to compute densely: `is_faster` refuses their numbers,
        or the parameter holds other weights too, because a sample or checkpoint was loaded.
        """
        parts, (part, row) = self.store.pack(), self.store.places[parameter]
        screened = self._screened(parts, members, self.switcher.screening_budget(fall))
        count = int(screened[parts.index(part)][row])
        if not (part.backend.on_host and is_faster(int(part.counts[0, row]), count)):
            return None
        return part.backend.patterns(row, self.clock(fall).key, count)

    def _screened(
        self, parts: list[Part], members: list[Member], budget: Budget | None
    ) -> list[np.ndarray]:
        """Return each tensor's J: what its group asks for, or more if the budget falls fast."""

        def of_part(part: Part) -> np.ndarray:
            screens = (members[number].screen for number in part.numbers)
            asked = [*map(screen_count, screens, part.sizes)]
            return np.array([asked, part.sizes], np.int64) * part.sparse

        known = self._remembered("screened", (members, parts), lambda: [*map(of_part, parts)])
        if not (least := budget.least_screen(self.steps + 1) if budget else 0.0):
            return [asked for asked, _ in known]
        return [np.maximum(x, np.ceil(least * sizes).astype(np.int64)) for x, sizes in known]

    def _check(self, step: Step, for_scores: Gradients) -> None:
        """Hand the back ends a round, and have them check its gradients."""
        rows = step.parts, step.options, step.screened, step.gradients, for_scores
        for part, options, screened, first, second in zip(*rows, strict=True):
            part.backend.load(part.local(part.params), options, first, second)
            part.backend.begin(step.round, screened)
            part.backend.check()
        totals.add_probes(step.parts)
        totals.add_up(
            step.parts, lambda backend: backend.counters[: table.NONFINITE + 1], by_cost=False
        )
        self._monitor.refuse_nonfinite(self.store)

    def _hold_out(self, step: Step, second_pass: Callable[[], None]) -> Gradients:
        """Return the gradient after the move, with the screened weights at zero (Algorithm 3).

        The move is then undone, and the step makes it again: its draws are the same.
        """
        round = step.round._replace(mode=table.HOLD_OUT, budget=None)
        self._check(step._replace(round=round), step.gradients)
        undo = [part.backend.snapshot() for part in step.parts]
        self._holding_out = True
        try:
            for part in step.parts:
                part.backend.score()
                part.backend.release()
            second_pass()
            return _gradients(step.parts, step.screened, round.key)
        finally:
            self._holding_out = False
            for restore in undo:
                restore()

    def _trim(self, step: Step, budget: Budget) -> None:
        """Drop the smallest weights, if too few active ones were screened to meet the budget."""
        is_free_to_ask = all(part.backend.on_host and part.ranks is None for part in step.parts)
        if is_free_to_ask and self.store.active() <= budget.final:
            return
        round = step.round._replace(mode=table.TRIM)
        for part in step.parts:
            part.backend.begin(round, part.sparse_sizes)
        _move_and_switch(step.parts, round)


def _gradients(
    parts: Sequence[Part], screened: list[np.ndarray], key: tuple[int, int]
) -> Gradients:
    gradients = [part.local([*map(_GRADIENT, part.params)]) for part in parts]
    for part, some, counts in zip(parts, gradients, screened, strict=True):
        for row, gradient in enumerate(some) if PartialGradient in map(type, some) else ():
            if isinstance(gradient, PartialGradient):
                gradient.require(part.backend.patterns(row, key, int(counts[row])))
    return gradients


def _move_and_switch(parts: Sequence[Part], round: table.Round) -> None:
    """Move and score, find the budget's threshold without sorting, and switch."""
    backends = [part.backend for part in parts]
    for backend in backends:
        backend.score()
    other_ties: Sequence[Tensor | None] = [None] * len(parts)
    if round.budget is not None:
        totals.add_up(parts, lambda backend: backend.counters[table.IDLE : table.THRESHOLD])
        totals.add_up(parts, lambda backend: backend.histogram)
        for backend in backends:
            backend.narrow(second=False)
            backend.count_low_halves()
        totals.add_up(parts, lambda backend: backend.histogram)
        for backend in backends:
            backend.narrow(second=True)
            if any(part.cost != 1 for part in parts):  # ties differ in cost, so none is kept
                backend.counters[table.TIES_KEPT].zero_()
            backend.count_ties()
        other_ties = totals.other_ties(parts)
    for backend, ties in zip(backends, other_ties, strict=True):
        backend.switch(ties)
    settle(backends)
