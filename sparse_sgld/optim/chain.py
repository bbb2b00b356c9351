"""The order of a step, for every back end."""

from collections.abc import Callable, Sequence

from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._rules.budget import Budget

from . import learned_prior, plan, reductions
from .monitor import Monitor
from .settings import Settings
from .store import Group, Part, Store, parameters_of
from .unit_switches import Switches

Gradients = list[list[Tensor | None]]  # by part and row


class Chain:
    """The Markov chain behind a `SparseSGLD`."""

    def __init__(self, settings: Settings, seed: int, seed_is_shared: bool) -> None:
        self.settings = settings
        self.seed = seed
        self.seed_is_shared = seed_is_shared  # whether distributed ranks are to agree on it
        self.steps = 0
        self.store = Store()
        self.monitor = Monitor()
        self.switches: Switches | None = None  # of whole units, in place of screening
        self.total = self.dense = 0
        self._trimmed: object = None
        self._holding_out = False

    def measure(self, groups: list[Group]) -> None:
        """Take note of the size of the model, on which the price and the budget depend."""
        params = list(parameters_of(groups))
        self.total = sum(parameter.numel() for parameter in params)
        self.dense = sum(p.numel() for p in params if not self.store.is_sparse(p))

    @property
    def budget(self) -> Budget | None:
        """The budget of single weights."""
        s = self.settings
        if s.density is None or self.switches is not None:
            return None
        landing = s.fall_step + s.density_steps
        return Budget(s.fall_from, s.density, s.fall_step, landing, self.total, self.dense)

    def density(self) -> float:
        if self.switches is not None:
            return self.switches.density()
        return sum(self.store.counts().values()) / max(self.total, 1)

    def require_whole_step(self) -> None:
        if self._holding_out:
            raise RuntimeError(
                "the closure read or changed the sampler's state in the middle of a holdout "
                "step. Do that before or after step()."
            )

    def patterns(
        self, groups: list[Group], parameter: Tensor, pays: Callable[[int, int], bool] | None = None
    ) -> tuple[Tensor, Tensor] | None:
        """Return the weights whose gradient the coming step reads: the active and the screened.

        They are int32 positions. None says to compute densely: `pays` refuses their numbers, or
        the parameter holds other weights too, because a sample or checkpoint was loaded.
        """
        self.store.pack(groups)
        part, row = self.store.places[parameter]
        screens = self._screens(part, groups)
        if pays is not None and not pays(int(part.record[0, row]), screens[row]):
            return None
        part.kernels.table.screen(screens)
        return part.kernels.patterns(row, plan.key_of_step(self.seed, self.steps))

    def _screens(self, part: Part, groups: list[Group]) -> list[int]:
        budget = self.budget
        return plan.screens_in(part, groups, budget.least_screen(self.steps + 1) if budget else 0.0)

    def step(self, groups: list[Group], second_pass: Callable[[], None] | None) -> None:
        """Advance by one step. If an unfit gradient or a closure raises, nothing has changed."""
        parts = self.store.pack(groups)
        gradients = for_scores = self._gradients(groups, parts)
        moving = [[gradient is not None for gradient in some] for some in gradients]
        if not any(map(any, moving)):
            return
        size = sum(
            size
            for part, flags in zip(parts, moving, strict=True)
            for size, sparse, moves in zip(part.sizes, part.sparse, flags, strict=True)
            if sparse and moves
        )
        terms = self._terms(size)
        switches = None if self.switches is None or self.switches.units._held else self.switches
        note = None if switches is None else switches.note(self.settings, groups)
        try:
            if second_pass is not None and size:
                gradients = [[g if g is None else g.clone() for g in some] for some in gradients]
                for_scores = self._hold_out(groups, parts, gradients, second_pass)
            self._survey(groups, parts, table.MOVE, terms, gradients, for_scores)
            self._screen(parts, terms is not None)
            if terms is not None and self._must_trim(moving):
                self._trim(parts, terms)
        finally:
            for part in parts:
                part.kernels.release()
        self.steps += 1
        for part in parts:
            part.take_stock()
        learned_prior.draw(groups, self.store, self.seed, self.steps)
        for group in groups:  # the mean `lr` of the steps that the velocity remembers
            memory, recent = group["momentum"] ** 2, group.get("recent_lr", 0.0)
            group["recent_lr"] = memory * recent + (1 - memory) * float(group["lr"])
        try:
            self.monitor.check(groups, self.store, self.budget, self.steps)
        except FloatingPointError:
            self._trimmed = None  # the skipped step may be the one that was to trim
            raise
        if switches is not None:
            key = plan.key_of_step(self.seed, self.steps - 1)
            switches.step(note, self.settings, groups, self.store, key, self.steps)

    def _gradients(self, groups: list[Group], parts: Sequence[Part]) -> Gradients:
        gradients = [part.local([parameter.grad for parameter in part.params]) for part in parts]
        for part, some in zip(parts, gradients, strict=True):
            for parameter, gradient in zip(part.params, some, strict=True):
                if isinstance(gradient, PartialGradient):
                    gradient.require(self.patterns(groups, parameter))
        return gradients

    def _terms(self, moving: int) -> tuple[int, int, int] | None:
        """Return the budget's terms for the `moving` sparse weights, less what frozen ones hold."""
        budget = self.budget
        if budget is None or not moving:
            return None
        counts = self.store.unpacked_counts().items()
        frozen = sum(count for parameter, count in counts if self.store.is_sparse(parameter))
        allowed, final, share = budget.terms(self.steps + 1, moving)
        return allowed - frozen, final - frozen, share

    def _survey(
        self,
        groups: list[Group],
        parts: Sequence[Part],
        mode: int,
        terms: tuple[int, int, int] | None,
        gradients: Gradients,
        for_scores: Gradients,
    ) -> None:
        """Hand the kernels the step, and have them look at its gradients."""
        key = plan.key_of_step(self.seed, self.steps)
        for part, first, second in zip(parts, gradients, for_scores, strict=True):
            options = plan.options_in(part, groups, self.settings, self.total)
            part.kernels.load(part.local(part.params), options, first, second)
            part.kernels.table.screen(self._screens(part, groups))
            part.kernels.table.begin(mode, key, terms)
            part.kernels.send()
            part.kernels.survey()
        reductions.add_probes(parts)
        reductions.add_up(parts, lambda kernels: kernels.ledger[table.FAULTS : table.FAULTS + 1])
        self.monitor.refuse_unfit(groups, self.store)

    def _screen(self, parts: Sequence[Part], budgeted: bool) -> None:
        """Move and score, find the budget's cut among all keys without sorting them, and switch."""
        everywhere = [part.kernels for part in parts]
        for kernels in everywhere:
            kernels.score()
        ties: Sequence[Tensor | None] = [None] * len(parts)
        if budgeted:
            reductions.add_up(parts, lambda kernels: kernels.ledger[table.RESTING : table.CUT])
            reductions.add_up(parts, lambda kernels: kernels.histogram)
            for kernels in everywhere:
                kernels.narrow(second=False)
                kernels.count_low_halves()
            reductions.add_up(parts, lambda kernels: kernels.histogram)
            for kernels in everywhere:
                kernels.narrow(second=True)
            ties = reductions.running_totals(parts, [k.count_ties() for k in everywhere])
        for kernels, totals in zip(everywhere, ties, strict=True):
            kernels.switch(totals)

    def _hold_out(
        self,
        groups: list[Group],
        parts: Sequence[Part],
        gradients: Gradients,
        second_pass: Callable[[], None],
    ) -> Gradients:
        """Return the gradient after the move, with the screened weights at zero (Algorithm 3).

        The move is only previewed, and is made again afterwards: its draws are the same.
        """
        self._survey(groups, parts, table.PREVIEW, None, gradients, gradients)
        undo = [part.kernels.saved_weights() for part in parts]
        self._holding_out = True
        try:
            for part in parts:
                part.kernels.score()
                part.kernels.release()
            second_pass()
            return self._gradients(groups, parts)
        finally:
            self._holding_out = False
            for restore in undo:
                restore()

    def _must_trim(self, moving: list[list[bool]]) -> bool:
        """Say whether screening may have left the final budget unmet, without asking a device.

        Once the budget is met it stays met, until other tensors start or stop moving.
        """
        budget = self.budget
        assert budget is not None
        situation = budget, moving, [part.numbers for part in self.store.parts]
        if self.steps + 1 < budget.landing or situation == self._trimmed:
            return False
        self._trimmed = situation
        parts = self.store.parts
        if all(part.kernels.on_host and part.ranks is None for part in parts):
            return sum(self.store.counts().values()) > budget.final  # asking is free here
        return True

    def _trim(self, parts: Sequence[Part], terms: tuple[int, int, int]) -> None:
        """Drop the smallest weights, if too few active ones were screened to meet the budget."""
        for part in parts:
            sizes = [size * sparse for size, sparse in zip(part.sizes, part.sparse, strict=True)]
            part.kernels.table.screen(sizes)
            part.kernels.table.begin(table.TRIM, (0, 0), terms)
            part.kernels.send(keep_faults=True)
        self._screen(parts, budgeted=True)
