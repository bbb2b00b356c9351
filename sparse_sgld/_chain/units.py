"""The switches of whole units, and the part of a step that is theirs.

Each step records θ·gradient at the weights that read each unit. Every few steps the host chooses
the units by those records, and the weights that read a unit become active or inactive together.
"""

import math
from collections.abc import Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._kernels.entries import FIELDS, Entry, spread_out
from sparse_sgld._plan.plan import Fall
from sparse_sgld._rules import draws
from sparse_sgld._rules import units as rules
from sparse_sgld._rules.units import Flags, Values
from sparse_sgld._spec.groups import Member
from sparse_sgld._spec.settings import Settings
from sparse_sgld.pruning.units import Reader, Units, structure_of

from .store import Store
from .switcher import Clock, Switcher

# Units go a few at a time, so that the scores of the rest can follow. But each change costs about
# as much as a step, and off the CPU a wait.
CHOICES_IN_A_FALL, LONGEST_WAIT = 40, 25
MEMORY = 0.7  # the share of a score that outlasts a choice


class Observation(NamedTuple):
    """At each position of the readers that had a gradient: θ·gradient, and |gradient|²/ρ₀."""

    readers: list[int]
    values: Tensor


class UnitSwitcher(Switcher):
    def __init__(self, settings: Settings, store: Store, units: Units) -> None:
        super().__init__(settings, store)
        self.units, self.structure = units, structure_of(units)
        self.are_scheduled = False  # by an `InputSchedule`, so that a step leaves them alone
        size = self.structure.size
        self.on = np.ones(size, bool)
        self.full = self.structure.costs.total(self.on)
        self._total, self._mass = np.zeros((2, size))  # of each unit's decayed mean square
        self._observations: list[Observation] = []
        self._observed: list[Observation] = []  # in the present step, which may yet fail

    def density(self) -> float:
        return self.structure.costs.total(self.on) / self.full

    def check(self, fall: Fall, is_first: bool) -> None:
        units, settings, held = self.structure, self.settings, self.store.names
        if self.store.centered():
            raise ValueError(
                'units are switched off by zeroing them, which prior_center="initial" never does: '
                "give one of the two"
            )
        if settings.screening != "current" or not settings.boost:
            raise ValueError("units have a score of their own: leave screening and boost unset")
        if any(map(self.store.is_sparse, held)):
            raise ValueError("with units, no single weight is screened: drop sparse=True")
        for reader in units.readers:
            if reader.weight not in held:
                raise ValueError(
                    f"the sampler does not hold the weight of {reader.name}, which reads units. "
                    "Build Units on the sampler's own model, and name in ignore= what is left out."
                )
        costliest = rules.best_of_each(units.layers, units.costs.marginal(self.on | True))
        least, budget = units.costs.total(costliest), self._budget(fall, self.full)
        if budget is not None and least > budget.final:
            raise ValueError(
                f"density={settings.density} cannot be met: with one unit in each layer, "
                f"{least / self.full:.2%} of the {units.cost} remain. Choose a larger density.\n"
                + units.obstacles()
            )

    def start(self, new: Sequence[Tensor], clock: Clock, is_first: bool) -> None:
        """Set the switches as `init` says. A budget that starts low cuts each layer alike."""
        if not is_first:
            return self.set(self.on, set(new))
        units, squares, settings = self.structure, self.structure.squares(), self.settings
        ranking = np.zeros(len(squares))
        for _, family in units.families.values():
            ranking[family] = (squares[family].argsort(kind="stable").argsort() + 1) / len(family)
        on = {"full": self.on, "nonzero": squares > 0, "empty": ~self.on}[settings.init]
        on = on | rules.best_of_each(units.layers, ranking)
        if settings.init == "nonzero":
            self.fall_from = units.costs.total(on) / self.full
        budget = self._budget(clock.fall, self.full)
        if budget is not None and units.costs.total(on) > budget.at(0):
            on &= rules.within(budget.at(0), ranking * on, units.costs, units.layers)
        self.set(on)

    def before(self, clock: Clock, members: list[Member]) -> None:
        if self.are_scheduled:
            return
        spikes, readers, values = self._spike_precisions(members), [], []
        for number, reader in enumerate(self.structure.readers):
            if (gradient := reader.weight.grad) is not None and reader.weight.requires_grad:
                gradient = gradient.to(torch.promote_types(gradient.dtype, torch.float32))
                slope = reader.summed(reader.weight * gradient)
                pull = reader.summed(gradient.square()) / spikes[reader.weight]
                readers.append(number)
                values.append(torch.stack([slope, pull]).float())
        joined = [x.to(values[0].device) for x in values]
        self._observed = [Observation(readers, torch.cat(joined, 1))] if values else []

    def after(self, clock: Clock, members: list[Member]) -> None:
        """Keep the step's observation, and choose the units if that is due."""
        if self.are_scheduled:
            return
        self._observations += self._observed
        steps, budget, wait = clock.steps + 1, self._budget(clock.fall, self.full), LONGEST_WAIT
        if budget is not None and steps <= budget.landing:
            wait = min(max(clock.fall.length // CHOICES_IN_A_FALL, 1), LONGEST_WAIT)
        is_due = (steps - (budget.landing if budget else 0)) % wait == 0
        is_late = (
            budget and steps > budget.landing and self.density() * self.full > budget.final + 0.5
        )
        if is_due or is_late:
            before = self.on
            self.set(self._chosen(members, clock))
            self._propose(self.on & ~before, members, clock.key)
            self._total, self._mass = MEMORY * self._total, MEMORY * self._mass

    def _read_observations(self) -> None:
        size, readers = len(self.on), self.structure.readers
        for observed in self._observations:
            values = observed.values.cpu().numpy().astype(float)
            if np.isfinite(values).all():  # off the CPU, such a step was skipped without a word
                owners = np.concatenate([readers[i].owners for i in observed.readers])
                slope, pull = (np.bincount(owners, row, size + 1)[:size] for row in values)
                # Under the spike's proposal, the mean of (θ·gradient)² is |gradient|²/ρ₀.
                self._total += np.where(self.on, slope**2, pull)
                self._mass += np.bincount(owners, None, size + 1)[:size] > 0
        self._observations = []

    def _chosen(self, members: list[Member], clock: Clock) -> Flags:
        self._read_observations()
        units, settings, budget = self.structure, self.settings, self._budget(clock.fall, self.full)
        stream = draws.stream(*clock.key, 0, draws.UNIT)
        coin = draws.logistic(draws.bits(torch.arange(len(self.on), device="cpu"), *stream)).numpy()
        # A unit that has had no gradient stays as it is, if the budget lets it.
        square: Values = np.where(self.on, np.inf, -np.inf)
        np.divide(self._total, self._mass, square, where=self._mass > 0)
        temperature = max(member.temperature for member in members)
        ranking = rules.score(square, coin, settings.num_data, temperature)
        ranking = ranking / units.costs.marginal(self.on)
        if budget is not None:
            return rules.within(budget.at(clock.steps + 1), ranking, units.costs, units.layers)
        # The prior penalises a unit as it would the weights with the same share of the cost.
        weights = sum(member.parameter.numel() for member in members)
        penalty = settings.u * math.log(weights) * weights / self.full
        return (ranking > penalty) | rules.best_of_each(units.layers, ranking)

    def _enter(self, forgotten: dict[Tensor, Entry]) -> None:
        """Switch on the units that only disturbed weights read. All of those are now active."""
        super()._enter(forgotten)
        self._read_observations()
        stays = np.zeros(len(self.on) + 1, bool)
        for reader in self.structure.readers:
            stays[reader.owners] |= reader.weight not in forgotten
        self._total, self._mass = self._total * stays[:-1], self._mass * stays[:-1]
        self.set(self.on | ~stays[:-1], set(forgotten))

    @torch.no_grad()
    def set(self, on: Flags, stale: Set[Tensor] = frozenset()) -> None:
        """Make the readers' entries follow `on`: of those that it changes, and of the `stale`."""
        changed, entries = np.append(on != self.on, False), {}
        for reader in self.structure.readers:
            if changed[reader.owners].any() or reader.weight in stale:
                mask = _mask(reader, np.append(on, True))
                entries[reader.weight] = _masked(self.store.entry(reader.weight), mask)
                reader.weight.masked_fill_(~mask, 0)
        if entries:
            self.store.enter(entries)
        # A unit's score went with its weights. One that comes back has the score of its proposal.
        self._total, self._mass = (np.where(self.on & ~on, 0, x) for x in (self._total, self._mass))
        self.on = on

    @torch.no_grad()
    def _propose(self, added: Flags, members: list[Member], key: tuple[int, int]) -> None:
        """Draw from the spike the weights that read the units that have come back."""
        spikes, added = self._spike_precisions(members), np.append(added, False)
        numbers = {member.parameter: number for number, member in enumerate(members)}
        for reader in self.structure.readers:
            if added[reader.owners].any():
                weight, mask = reader.weight, _mask(reader, added)
                stream = draws.stream(*key, numbers[weight], draws.SPIKE)
                fresh = draws.normal(draws.bits(mask.reshape(-1).nonzero().view(-1), *stream))
                weight[mask] = (fresh / math.sqrt(spikes[weight])).to(weight.dtype)

    def _spike_precisions(self, members: list[Member]) -> dict[Tensor, float]:
        return {each.parameter: each.spike_precision or self.settings.num_data for each in members}

    def state(self) -> dict[str, Any]:
        self._read_observations()
        lists = {"on": self.on, "total": self._total, "mass": self._mass}
        own = {"cost": self.full, **{name: values.tolist() for name, values in lists.items()}}
        return super().state() | {"units": own}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        state = state["units"]
        if state["cost"] != self.full or any(
            len(state[name]) != len(self.on) for name in ("on", "total", "mass")
        ):
            raise ValueError(
                f"the checkpoint has {len(state['on']):,} units that cost {state['cost']:,}, and "
                f"this sampler {len(self.on):,} that cost {self.full:,}. Build Units with the same "
                "arguments, and an example of the same shape."
            )
        self.on, self._observations = np.array(state["on"], bool), []
        self._total, self._mass = np.array(state["total"], float), np.array(state["mass"], float)


def _mask(reader: Reader, flags: Flags) -> Tensor:
    shape = [-1 if dim == reader.dim else 1 for dim in range(reader.weight.dim())]
    line = torch.from_numpy(flags[reader.owners]).to(reader.weight.device)
    return line.view(shape).expand(reader.weight.shape)


def _masked(entry: Entry, mask: Tensor) -> Entry:
    """Return the entry with these active weights. Those that are new to it start from rest."""
    active, size = mask.reshape(-1).nonzero().view(-1), mask.numel()
    new = {
        name: spread_out(entry[name].to(mask.device), size, entry).index_select(0, active)
        for name in FIELDS
        if name in entry
    }
    return {"sparse": False, **new, **({"active": active} if len(active) < size else {})}
