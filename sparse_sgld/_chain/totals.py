"""Adding up what the back ends of several devices and ranks have counted. With one, it is free."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sparse_sgld._kernels.backend import Backend
from sparse_sgld._shards import summed

from .store import Part


def is_alone(parts: Sequence[Part]) -> bool:
    return len(parts) == 1 and parts[0].ranks is None and parts[0].cost == 1


def _total(parts: Sequence[Part], tensors: Sequence[Tensor]) -> Tensor:
    """Sum over parts, and over the ranks of those that are sharded. A replica counts once."""
    sums = [summed(tensor, part.ranks) for part, tensor in zip(parts, tensors, strict=True)]
    return sum((tensor.to(sums[0].device) for tensor in sums[1:]), sums[0])


def add_up(
    parts: Sequence[Part], counts_of: Callable[[Backend], Tensor], by_cost: bool = True
) -> None:
    """Replace each part's counts of weights by the total of their costs."""
    if not is_alone(parts):
        counts = [counts_of(part.backend) for part in parts]
        for part, tensor in zip(parts, counts, strict=True):
            if by_cost and part.cost != 1:
                tensor.mul_(part.cost)
        total = _total(parts, counts)
        for tensor in counts:
            tensor.copy_(total)


def add_probes(parts: Sequence[Part]) -> None:
    for part in parts:
        if part.ranks is not None and part.backend.table.options["uses_relevance"].any():
            part.backend.probed.copy_(summed(part.backend.probed, part.ranks))


def other_ties(parts: Sequence[Part]) -> Sequence[Tensor | None]:
    """Return, for each part's tensors, how many ties of other parts and ranks come before it.

    The order is that of the whole model: by tensor, and then by position.
    """
    if is_alone(parts):
        return [None]
    width = max(1 if part.ranks is None else part.ranks.size() for part in parts)
    cells = (max(max(part.numbers) for part in parts) + 1) * width  # one for each tensor and rank
    places, grids = [], []
    for part in parts:
        ties, rank = part.backend.ties(), 0 if part.ranks is None else part.ranks.rank()
        places.append(part.backend.numbers * width + rank)
        grids.append(ties.new_zeros(cells).scatter_add_(0, places[-1], ties))
    total = _total(parts, grids)
    return [
        torch.cumsum(total.to(grid.device) - grid, 0).index_select(0, place)
        for place, grid in zip(places, grids, strict=True)
    ]
