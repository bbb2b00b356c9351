"""Filling a budget of changes at once, when a cycle of fine-tuning begins.

Screening would fill it too, but almost at random: a spike's proposal is too small to feel the
gradient. Half of a language model's budget would then go to embeddings of tokens that never occur.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import FIELDS, Entry
from sparse_sgld._kernels.table import stratum_width
from sparse_sgld._positions import take
from sparse_sgld._rules import draws

from .store import Store

CHOICE = 6  # candidates that are screened for each weight that is switched on


def grow(store: Store, room: int, key: tuple[int, int]) -> None:
    """Switch on, at their centers, so many of the screened weights with the largest gradients.

    A tensor's share of the budget follows the root of its size, much as in LoRA, times the share of
    its weights that have a gradient at all.
    """
    growing = {
        p: number
        for number, p in enumerate(store.names)
        if store.is_centered(p) and store.is_sparse(p) and p.requires_grad and p.grad is not None
    }
    roots = sum(math.sqrt(parameter.numel()) for parameter in growing)
    if room <= 0 or not roots:
        return

    def candidates(parameter: Tensor) -> tuple[Tensor, Tensor]:
        count = math.ceil(CHOICE * room * math.sqrt(parameter.numel()) / roots)
        stream = draws.stream(*key, growing[parameter], draws.KEEP)
        return _candidates(store, parameter, stream, min(count, parameter.numel()))

    # They are drawn twice, so that only one tensor's are in memory at a time.
    counts = torch.tensor([len(candidates(parameter)[0]) for parameter in growing], device="cpu")
    ends = counts.cumsum(0) * min(room, int(counts.sum())) // max(int(counts.sum()), 1)
    grown = {}
    for parameter, count in zip(growing, ends.diff(prepend=ends.new_zeros(1)), strict=True):
        positions, sizes = candidates(parameter)
        if not sizes.isfinite().all():
            return  # the step will refuse this gradient
        chosen = positions[sizes.argsort(descending=True, stable=True)[: int(count)]]
        grown[parameter] = _with(parameter, store.entry(parameter), chosen)
    store.enter(grown)


def _candidates(store: Store, parameter: Tensor, stream: Any, count: int) -> tuple[Tensor, Tensor]:
    """Return screened weights that are inactive and have a gradient, and its size, on the CPU."""
    own, entry = _shards.local(parameter.grad).to_dense(), store.entry(parameter)
    count *= "active" in entry
    strata = torch.arange(count, device=own.device)
    width = int(stratum_width(np.array(parameter.numel()), np.array(count)))
    positions = draws.chosen(strata, count, width, 0, *stream)
    positions = _shards.own_positions(parameter, positions[positions < parameter.numel()])
    sizes = take(own, positions).abs().float()
    is_open = (sizes != 0) & ~torch.isin(positions, entry.get("active", strata).to(own.device))
    found = (positions[is_open] + _shards.span_of(parameter).start).cpu(), sizes[is_open].cpu()
    shards = _shards.gathered(found, _shards.ranks_of(parameter))
    return torch.cat([shard[0] for shard in shards]), torch.cat([shard[1] for shard in shards])


def _with(parameter: Tensor, entry: Entry, positions: Tensor) -> Entry:
    """Return an entry in which the weights at these positions of the whole tensor are active."""
    if "active" not in entry:
        return entry
    own = _shards.local(parameter)
    new = _shards.own_positions(parameter, positions).to(own.device)
    active, order = torch.cat([entry["active"].to(own.device), new]).sort()
    grown = {**entry, "active": active}
    for name in (name for name in FIELDS if name in entry):
        old = entry[name].to(own.device)
        values = take(own, new).to(old.dtype) if name == "center" else old.new_zeros(len(new))
        grown[name] = torch.cat([old, values])[order]
    return grown
