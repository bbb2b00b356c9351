"""State for every weight, in tiles: the layout of the reference and of the CUDA kernels."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._rules.screening import ZERO

from .backend import Backend, Shard
from .entries import Entry, ages_of, entry_of, spread_out
from .table import COUNTERS, THRESHOLD, TRIM


class Tiled(Backend):
    """Each field is [tiles, tile]. That of an inactive weight is cleared when it is switched on."""

    tile = 2048

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self.owner = torch.from_numpy(self.table.owner).to(self.device)
        self.ties_by_tile = torch.zeros_like(self.owner)
        self.age = self.owner.new_zeros((len(self.owner), self.tile), dtype=torch.int16)
        self.fields: dict[str, Tensor] = {}
        for row, (entry, length) in enumerate(zip(entries, self.lengths, strict=True)):
            ages = ages_of(length, entry).to(self.device)
            self._of(self.age, row).copy_(spread_out(ages, length, entry))
            self.hold(row, set(self.held[row]))
            for name in self.held[row]:
                if name in entry:
                    values = entry[name].to(self.dtype).to(self.device)
                    self._of(self.fields[name], row).copy_(spread_out(values, length, entry))

    def _of(self, field: Tensor, row: int) -> Tensor:
        first = int(self.table.rows["first_tile"][row]) * self.tile
        return field.view(-1)[first : first + self.lengths[row]]

    def hold(self, row: int, fields: set[str]) -> None:
        self.held[row] |= fields
        for field in sorted(fields - self.fields.keys()):
            self.fields[field] = torch.zeros_like(self.age, dtype=self.dtype)

    def active(self, row: int) -> Tensor:
        return (self._of(self.age, row) != 0).nonzero().view(-1)

    def entry(self, row: int) -> Entry:
        active = self.active(row)
        fields = {
            name: self._of(self.fields[name], row).index_select(0, active)
            for name in sorted(self.held[row])
        }
        ages = self._of(self.age, row).index_select(0, active)
        return entry_of(self.lengths[row], active, ages, fields)

    def snapshot(self) -> Callable[[], None]:
        tensors = [*self.weights, self.age, *self.fields.values()]
        copies = [tensor.clone() for tensor in tensors]

        def restore() -> None:
            for tensor, copy in zip(tensors, copies, strict=True):
                tensor.copy_(copy)

        return restore

    def by_tensor(self, by_tile: Tensor) -> Tensor:
        """Add up integers, in a whole tensor: MPS is wrong on a view (pytorch#163327)."""
        return self.owner.new_zeros(len(self.lengths)).scatter_add_(0, self.owner, by_tile)

    def ties(self) -> Tensor:
        return self.by_tensor(self.ties_by_tile)

    def ties_through(self, other_ties: Tensor | None) -> Tensor:
        """Return the ties up to the end of each tile."""
        own = self.ties_by_tile.cumsum(0)
        return own if other_ties is None else own + other_ties.index_select(0, self.owner)

    def upload(self, target: Tensor, source: np.ndarray) -> None:
        """Copy from the host. Only pinned memory, which torch keeps alive, is copied unawaited."""
        if target.is_cuda:
            target.copy_(torch.from_numpy(source).pin_memory(), non_blocking=True)
        else:
            target.copy_(torch.from_numpy(source))

    def upload_counters(self, target: Tensor, *others: np.ndarray) -> None:
        """Reset the counters at the start of `target`, and fill the rest of it with `others`."""
        counters = np.zeros(COUNTERS, np.int64)
        counters[THRESHOLD], first = ZERO, int(self.round.mode == TRIM)  # which keeps NONFINITE
        self.upload(target[first:], np.concatenate([counters, *others], dtype=np.int64)[first:])
