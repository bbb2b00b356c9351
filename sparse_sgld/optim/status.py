"""All that the rest of the package may ask of a sampler. Its run and its chain stay in here."""

from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

from sparse_sgld._chain.centers import Changed, changed_in
from sparse_sgld._chain.changes import ChangeSwitcher
from sparse_sgld._chain.temperature import temperatures
from sparse_sgld._chain.units import UnitSwitcher
from sparse_sgld._plan.choosing import Workload
from sparse_sgld._plan.plan import Plan
from sparse_sgld._spec.groups import sampling_temperature
from sparse_sgld._spec.recipe import RECIPE

from .optimizer import SparseSGLD


def plan_of(sampler: SparseSGLD) -> Plan | None:
    """Return the plan of a sampler that has `total_steps`. Unlike `Status`, this costs nothing."""
    return sampler._run.cycles


class Allowance(NamedTuple):
    total: int
    costs: dict[Tensor, int]  # of a weight, in each screened tensor
    row_lengths: dict[Tensor, int]  # of the matrices that have anchors


class Status:
    """A look at a sampler as it is now. Take a new one after a step."""

    def __init__(self, sampler: SparseSGLD) -> None:
        run = self._run = sampler._followed()
        chain, self._store = run.chain, run.chain.store
        self.plan, self.lr_source, self.fall = run.cycles, run.plan.lr_source, run.fall
        self.likelihood, self.specs, self.seed = run.likelihood, dict(chain.specs), chain.seed
        self.num_data, self.density = chain.settings.num_data, chain.settings.density
        self.is_finetuning, self.falls = chain.is_finetuning, chain.switcher.falls
        self.is_sparse, self.is_centered = self._store.is_sparse, self._store.is_centered
        self.mask, self.raise_faults = self._store.mask, chain.report

    @property
    def workload(self) -> Workload:
        return self._run.workload

    def budget(self) -> Allowance | None:
        """Return what the screened weights may hold in the end, or None if units are switched."""
        if (budget := self._run.chain.switcher.screening_budget(self.fall)) is None:
            return None
        store = self._store
        costs = {p: store.cost(p) for p in self.specs if p.requires_grad and store.is_sparse(p)}
        return Allowance(budget.final - budget.dense, costs, store.row_lengths(budget))

    @property
    def has_warmed(self) -> bool:
        is_warm = sampling_temperature(self._run.groups[0]) == RECIPE.warmed_temperature
        return is_warm and self._run.errors is not None

    def changed(self, parameter: Tensor) -> Changed:
        return changed_in(self._store, parameter)

    def fingerprint(self, parameter: Tensor) -> int:
        """Return that of a centered tensor's pretrained values, or raise if they have changed."""
        switcher = self._run.chain.switcher
        assert isinstance(switcher, ChangeSwitcher)
        return switcher.centers.verified(self._store, parameter)

    def temperatures(self) -> tuple[float, float]:
        """Return the temperature that was asked for, and that which the velocities show."""
        return temperatures(self._store, *self._run.recent(), self.num_data)


class UnitControl:
    """The switches of a sampler's whole units, for a schedule that moves them itself.

    They stay in the sampler, and so in its checkpoints.
    """

    def __init__(self, sampler: SparseSGLD) -> None:
        self._switcher: UnitSwitcher | None = sampler._followed().chain.units
        self.structure = None if self._switcher is None else self._switcher.structure

    @property
    def on(self) -> ndarray:
        assert self._switcher is not None
        return self._switcher.on

    def set(self, on: ndarray) -> None:
        """Set the switches. From then on the sampler's own steps choose no units."""
        assert self._switcher is not None
        self._switcher.are_scheduled = True
        self._switcher.set(on)
