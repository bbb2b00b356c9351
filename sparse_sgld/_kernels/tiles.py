"""State for every weight, in tiles: the layout of the reference and of the CUDA kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .entries import Entry, ages_of, entry_of, spread_out
from .interface import Kernels, Shard


class Tiled(Kernels):
    """Each field is [tiles, tile]. That of an inactive weight is cleared when it is switched on."""

    tile = 2048

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        shape = len(self.table.owner), self.tile
        self.age = torch.zeros(shape, dtype=torch.int16, device=self.device)
        self.fields: dict[str, Tensor] = {}
        for row, (entry, length) in enumerate(zip(entries, self.lengths, strict=True)):
            ages = ages_of(length, entry).to(self.device)
            self._of(self.age, row).copy_(spread_out(ages, length, entry))
            for name in self.held[row]:
                self.hold(row, name)
                if name in entry:
                    values = entry[name].to(self.dtype).to(self.device)
                    self._of(self.fields[name], row).copy_(spread_out(values, length, entry))

    def _of(self, field: Tensor, row: int) -> Tensor:
        first = int(self.table.rows["first_tile"][row]) * self.tile
        return field.view(-1)[first : first + self.lengths[row]]

    def hold(self, row: int, field: str) -> None:
        self.held[row].add(field)
        if field not in self.fields:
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

    def upload(self, target: Tensor, source: Tensor) -> None:
        """Copy from the host. Only pinned memory, which torch keeps alive, is copied unawaited."""
        if target.is_cuda:
            target.copy_(source.pin_memory(), non_blocking=True)
        else:
            target.copy_(source)
