"""The order of a step, for every back end."""

from collections.abc import Callable, Sequence

from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.listed import settle
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._rules import prior
from sparse_sgld._rules.budget import Budget, screen_count
from sparse_sgld._rules.draws import key_of_step

from . import learned_prior, totals
from .centers import Centers
from .groups import Member, options_of
from .monitor import Monitor
from .settings import Settings
from .store import Part, Store
from .unit_switches import UnitSwitches

Gradients = list[list[Tensor | None]]  # by part and row


class Chain:
    """The Markov chain behind a `SparseSGLD`. It knows parameters, but not their groups."""

    def __init__(self, settings: Settings, seed: int, seed_is_shared: bool) -> None:
        self.settings = settings
        self.seed = seed
        self.seed_is_shared = seed_is_shared  # whether distributed ranks are to agree on it
        self.steps = 0
        self.store = Store()
        self.centers = Centers()
        self.monitor = Monitor()
        self.switches: UnitSwitches | None = None  # of whole units, in place of screening
        self.total = self.dense = 0
        self.has_centers = False  # whether the run fine-tunes
        self._trimmed: object = None
        self._measured: object = None
        self._holding_out = False

    def measure(self) -> None:
        """Take note of the size of the model, on which the penalty and the budget depend."""
        counted = list(filter(self.is_counted, self.store.names))
        self.total = sum(parameter.numel() for parameter in counted)
        self.dense = sum(p.numel() for p in counted if not self.store.is_sparse(p))
        self.has_centers = bool(self.store.centered())

    def is_counted(self, parameter: Tensor) -> bool:
        """Say whether a parameter is part of the budget and of the density."""
        return self.settings.counts_frozen or parameter.requires_grad

    def active(self) -> int:
        """Return the number of active weights that count."""
        return sum(count for p, count in self.store.counts().items() if self.is_counted(p))

    @property
    def budget(self) -> Budget | None:
        """The budget of single weights."""
        return None if self.switches else self.settings.budget(self.total, self.dense)

    @property
    def key(self) -> tuple[int, int]:
        """The key of the coming step's random numbers."""
        return key_of_step(self.seed, self.steps)

    def density(self) -> float:
        if self.switches is not None:
            return self.switches.density()
        return self.active() / max(self.total, 1)

    def require_whole_step(self) -> None:
        if self._holding_out:
            raise RuntimeError(
                "the closure read or changed the sampler's state in the middle of a holdout "
                "step. Do that before or after step()."
            )

    def step(self, members: list[Member], second_pass: Callable[[], None] | None) -> bool:
        """Advance by one step, unless there is no gradient, and say whether it did.

        If a non-finite gradient or a closure raises, nothing has changed.
        """
        parts = self.store.pack()
        if parts is not self._measured:  # parameters have frozen or thawed
            self._measured = parts
            self.measure()
        screened = [self._screened(part, members) for part in parts]
        gradients = for_scores = self._gradients(parts, screened)
        moving = [[gradient is not None for gradient in some] for some in gradients]
        if not any(map(any, moving)):
            return False
        sparse_moving = sum(
            size
            for part, flags in zip(parts, moving, strict=True)
            for size, sparse, moves in zip(part.sizes, part.sparse, flags, strict=True)
            if sparse and moves
        )
        terms = self._budget_terms(sparse_moving)
        round = table.Round(table.MOVE, self.key, terms, totals.is_alone(parts))
        switches = self.switches if self.switches and not self.switches.are_scheduled else None
        observed = None if switches is None else switches.observe(self.settings, members)
        try:
            if second_pass is not None and sparse_moving:
                gradients = [[g if g is None else g.clone() for g in some] for some in gradients]
                holding_out = round._replace(mode=table.HOLD_OUT, budget=None)
                self._check(members, holding_out, screened, gradients, gradients)
                for_scores = self._hold_out(parts, screened, second_pass)
            self._check(members, round, screened, gradients, for_scores)
            self._move_and_switch(parts, round)
            if round.budget is not None and self._must_trim(moving):
                self._trim(parts, round._replace(mode=table.TRIM))
        finally:
            for part in parts:
                part.backend.release()
        self.steps += 1
        for part in parts:
            part.update_counts()
        if switches is not None:
            switches.step(observed, self.settings, members, self.store, round.key, self.steps)
        return True

    def learned_precisions(self, members: list[Member]) -> dict[Tensor, float]:
        """Return new draws of the slabs' precisions, if any are learned and a draw is due."""
        if self.steps % prior.DRAW_EVERY or not any(member.learns_slab for member in members):
            return {}
        return learned_prior.draw(self.store, self.seed, self.steps)

    def report(self, now: bool = False) -> None:
        """Warn of what went wrong in the last steps, or raise if one was skipped on a device.

        That waits for the device only if it is wanted `now`.
        """
        try:
            self.monitor.read(self.store, self.steps, now)
        except FloatingPointError:
            self._trimmed = None  # the skipped step may be the one that was to trim
            raise
        if not now:
            self.monitor.check_budget(self.store, self.budget, self.settings.counts_frozen)

    def patterns(
        self, members: list[Member], parameter: Tensor, is_faster: Callable[[int, int], bool]
    ) -> tuple[Tensor, Tensor] | None:
        """Return the weights whose gradient the coming step reads: the active and the screened.

        They are int32 positions. None says to compute densely: `is_faster` refuses their numbers,
        or the parameter holds other weights too, because a sample or checkpoint was loaded.
        """
        self.store.pack()
        part, row = self.store.places[parameter]
        count = self._screened(part, members)[row]
        if not (part.backend.on_host and is_faster(int(part.counts[0, row]), count)):
            return None
        return part.backend.patterns(row, self.key, count)

    def _screened(self, part: Part, members: list[Member]) -> list[int]:
        """Return each tensor's J: what its group asks for, or more if the budget falls fast."""
        least = budget.least_screen(self.steps + 1) if (budget := self.budget) else 0.0
        return [
            max(screen_count(members[number].screen, size), screen_count(least, size)) * sparse
            for number, size, sparse in zip(part.numbers, part.sizes, part.sparse, strict=True)
        ]

    def _gradients(self, parts: Sequence[Part], screened: list[list[int]]) -> Gradients:
        gradients = [part.local([parameter.grad for parameter in part.params]) for part in parts]
        for part, some, counts in zip(parts, gradients, screened, strict=True):
            for row, gradient in enumerate(some):
                if isinstance(gradient, PartialGradient):
                    gradient.require(part.backend.patterns(row, self.key, counts[row]))
        return gradients

    def _budget_terms(self, moving: int) -> tuple[int, int, int] | None:
        """Return the budget's terms for the `moving` sparse weights, less what frozen ones hold."""
        budget = self.budget
        if budget is None or not moving:
            return None
        counts = self.store.unpacked_counts().items() if self.settings.counts_frozen else ()
        frozen = sum(count for parameter, count in counts if self.store.is_sparse(parameter))
        allowed, final, share = budget.terms(self.steps + 1, moving)
        return allowed - frozen, final - frozen, share

    def _check(
        self,
        members: list[Member],
        round: table.Round,
        screened: list[list[int]],
        gradients: Gradients,
        for_scores: Gradients,
    ) -> None:
        """Hand the back ends a round, and have them check its gradients."""
        parts = self.store.parts
        for part, counts, first, second in zip(parts, screened, gradients, for_scores, strict=True):
            options = [
                options_of(members[number], sparse, self.settings, self.total, part.backend.dtype)
                for number, sparse in zip(part.numbers, part.sparse, strict=True)
            ]
            part.backend.load(part.local(part.params), options, first, second)
            part.backend.begin(round, counts)
            part.backend.check()
        totals.add_probes(parts)
        totals.add_up(parts, lambda backend: backend.counters[: table.NONFINITE + 1])
        self.monitor.refuse_nonfinite(self.store)

    def _move_and_switch(self, parts: Sequence[Part], round: table.Round) -> None:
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
                backend.count_ties()
            other_ties = totals.other_ties(parts)
        for backend, ties in zip(backends, other_ties, strict=True):
            backend.switch(ties)
        settle(backends)

    def _hold_out(
        self, parts: Sequence[Part], screened: list[list[int]], second_pass: Callable[[], None]
    ) -> Gradients:
        """Return the gradient after the move, with the screened weights at zero (Algorithm 3).

        The move is then undone, and the step makes it again: its draws are the same.
        """
        undo = [part.backend.snapshot() for part in parts]
        self._holding_out = True
        try:
            for part in parts:
                part.backend.score()
                part.backend.release()
            second_pass()
            return self._gradients(parts, screened)
        finally:
            self._holding_out = False
            for restore in undo:
                restore()

    def _must_trim(self, moving: list[list[bool]]) -> bool:
        """Say whether screening may have left the final budget unmet, without asking a device.

        Once the budget is met it stays met, until other tensors start or stop moving.
        """
        budget, parts = self.budget, self.store.parts
        assert budget is not None
        situation = budget, moving, [part.numbers for part in parts]
        if self.steps + 1 < budget.landing or situation == self._trimmed:
            return False
        self._trimmed = situation
        if all(part.backend.on_host and part.ranks is None for part in parts):
            return self.active() > budget.final  # asking is free here
        return True

    def _trim(self, parts: Sequence[Part], round: table.Round) -> None:
        """Drop the smallest weights, if too few active ones were screened to meet the budget."""
        for part in parts:
            sizes = [size * sparse for size, sparse in zip(part.sizes, part.sparse, strict=True)]
            part.backend.begin(round, sizes)
        self._move_and_switch(parts, round)
