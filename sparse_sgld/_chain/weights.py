"""Switching single weights. The step itself screens them, so this sets its start and its budget."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import Entry, mask_of
from sparse_sgld._plan.plan import Fall
from sparse_sgld._rules.budget import Budget
from sparse_sgld._rules.screening import is_anchor, room

from .switcher import Clock, Switcher


class WeightSwitcher(Switcher):
    def screening_budget(self, fall: Fall) -> Budget | None:
        return self._budget(fall, self.store.total, self.store.dense)

    def density(self) -> float:
        return self.store.active() / max(self.store.total, 1)

    def check(self, fall: Fall, is_first: bool) -> None:
        if (budget := self.screening_budget(fall)) is not None and budget.density < 1:
            frozen = self.store.frozen() if is_first else 0
            unit = "weights" if self.store.costs is None else "units of its operations"
            _check_budget(budget, frozen, bool(self.store.centered()), unit)

    @torch.no_grad()
    def start(self, new: Sequence[Tensor], clock: Clock, is_first: bool) -> None:
        store = self.store
        if is_first and self.settings.init == "nonzero":
            self.begin_fall()
        budget = self.screening_budget(clock.fall)
        if budget is not None and store.active() > budget.at(clock.steps):
            store.enter(self._cut(new, budget, clock.steps))
        for parameter in new:
            if "active" in (entry := store.entries[parameter]) and "center" not in entry:
                own = _shards.local(parameter)
                own.masked_fill_(~mask_of(own, entry), 0)

    def _cut(self, new: Sequence[Tensor], budget: Budget, steps: int) -> dict[Tensor, Entry]:
        """Return the entries that cut each new sparse tensor to its share of the budget."""
        store, counts, cut = self.store, self.store.counts(), {}
        moving = sum(
            store.cost(p) * p.numel() for p in counts if store.is_sparse(p) and p.requires_grad
        )
        left = int(
            room(*torch.tensor([*budget.terms(steps, moving), store.frozen()], device="cpu"))
        )
        thinned = (p for p in new if store.is_sparse(p) and not store.is_centered(p))
        cuttable = [p for p in thinned if p.requires_grad and p.numel()]
        # Each tensor gets one weight before the rest is shared, so that no small one starts empty.
        first, lengths = int(left >= len(cuttable)), store.row_lengths(budget)
        least = {p: len(p) if p in lengths else first for p in cuttable}
        left -= sum(store.cost(p) * count for p, count in least.items())
        for p in cuttable:
            share = least[p] + left * p.numel() // moving
            if share < counts[p]:
                sizes = _shards.whole(p.detach()).reshape(-1).abs()
                if p in lengths:
                    positions = torch.arange(len(sizes), device=sizes.device)
                    sizes[is_anchor(positions, positions.new_tensor(lengths[p]))] = math.inf
                active = _largest(sizes, max(share, 0))
                cut[p] = {"sparse": True, "active": _shards.own_positions(p, active)}
        return cut


def _check_budget(budget: Budget, frozen: int, has_centers: bool, unit: str) -> None:
    if budget.dense == budget.total:
        raise ValueError(
            f"density={budget.density} was given, but there is nothing to sparsify: by default "
            "only tensors of two or more dimensions are screened. Set sparse=True in a parameter "
            "group, or leave density unset."
        )
    fixed = budget.dense + frozen
    if fixed >= budget.final:
        kinds, remedy = "dense", "Set sparse=True for more parameter groups"
        if has_centers:
            kinds, remedy = "new and dense", "Give the large ones a group with sparse=True"
        elif frozen:
            kinds = "dense and frozen"
            remedy = (
                "Give the sampler total_steps, under which frozen weights count in no budget, or "
                "leave frozen parameters out until they thaw"
            )
        if (least := math.ceil(1000 * (fixed + 1) / budget.total) / 1000) < 0.95:
            remedy += f", or choose a density above {least}"
        raise ValueError(
            f"density={budget.density} allows {budget.final:,} {unit}, but the {kinds} tensors "
            f"alone hold {fixed:,}. {remedy}."
        )


def _largest(values: Tensor, count: int) -> Tensor:
    """Return the increasing positions of the largest values. Ties go by position on any device."""
    least = values.topk(max(count, 1), sorted=False).values.min()
    above, level = values > least, values == least
    kept = above | (level & (level.cumsum(0) <= count - above.sum()))
    return torch.searchsorted(kept.cumsum(0), torch.arange(1, count + 1, device=values.device))
