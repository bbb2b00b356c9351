"""Adding up what the kernels of several devices and ranks have counted. With one, it is free."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sparse_sgld._kernels.interface import Kernels
from sparse_sgld._shards import summed

from .store import Part


def _is_alone(parts: Sequence[Part]) -> bool:
    return len(parts) == 1 and parts[0].ranks is None


def _total(parts: Sequence[Part], tensors: Sequence[Tensor]) -> Tensor:
    """Sum over parts, and over the ranks of those that are sharded. A replica counts once."""
    sums = [summed(tensor, part.ranks) for part, tensor in zip(parts, tensors, strict=True)]
    return sum((tensor.to(sums[0].device) for tensor in sums[1:]), sums[0])


def add_up(parts: Sequence[Part], counts_of: Callable[[Kernels], Tensor]) -> None:
    """Replace each part's counts by the total."""
    if not _is_alone(parts):
        counts = [counts_of(part.kernels) for part in parts]
        total = _total(parts, counts)
        for tensor in counts:
            tensor.copy_(total)


def add_probes(parts: Sequence[Part]) -> None:
    for part in parts:
        if part.ranks is not None and part.kernels.table.rows["relevant"].any():
            part.kernels.probed.copy_(summed(part.kernels.probed, part.ranks))


def running_totals(parts: Sequence[Part], by_tile: Sequence[Tensor]) -> list[Tensor]:
    """Accumulate counts of tiles in the order of the whole model: by tensor, then by position."""
    if _is_alone(parts):
        return [by_tile[0].cumsum(0)]
    width = max(1 if part.ranks is None else part.ranks.size() for part in parts)
    cells = (max(max(part.numbers) for part in parts) + 1) * width  # one for each tensor and rank
    places, grids = [], []
    for part, counts in zip(parts, by_tile, strict=True):
        rank = 0 if part.ranks is None else part.ranks.rank()
        places.append(part.kernels.number_by_tile * width + rank)
        grids.append(counts.new_zeros(cells).scatter_add_(0, places[-1], counts))
    total = _total(parts, grids)
    results = []
    for counts, place, grid in zip(by_tile, places, grids, strict=True):
        of_others = torch.cumsum(total.to(grid.device) - grid, 0)
        results.append(counts.cumsum(0) + of_others.index_select(0, place))
    return results
