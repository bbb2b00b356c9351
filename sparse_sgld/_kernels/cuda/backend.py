"""The CUDA back end: it launches `programs` over tiled state, and never reads from the device."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._kernels.interface import Shard
from sparse_sgld._kernels.tiles import Tiled

from .translate import compiled

FIELDS = ("velocity", "moment", "residual")
WARPS = 8


class Fused(Tiled):
    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self._words = self.owner.new_zeros(len(self.table.words))
        self.ledger = self._words[: table.LEDGER]
        self.probed = self._words[table.LEDGER :].view(torch.float64).view(len(shards), -1)[:, -2:]
        self._ties = torch.zeros_like(self.owner)
        self._keys = self.owner.new_zeros(1, dtype=torch.int32)
        self._absent = self.owner.new_zeros(1, dtype=self.dtype)  # stands in for a field, unread

    def _launch(self, name: str, *arguments: Any, programs: int | None = None) -> None:
        grid = len(self.owner) if programs is None else programs
        is_cuda = self.device.type == "cuda"  # Triton launches on the current device
        with torch.cuda.device(self.device) if is_cuda else contextlib.nullcontext():
            if grid:
                compiled()[name][(grid,)](self._words, *arguments, num_warps=WARPS)

    def _fields(self) -> list[Tensor]:
        return [self.fields.get(name, self._absent) for name in FIELDS]

    def send(self, keep_faults: bool = False) -> None:
        self.upload(self._words[keep_faults:], torch.from_numpy(self.table.words[keep_faults:]))
        if not self.table.keys <= len(self._keys) <= 1.5 * self.table.keys + 1:
            self._keys = self._keys.new_empty(0)  # not both at once
            self._keys = self._keys.new_empty(self.table.keys + 1)

    def survey(self) -> None:
        self._launch("survey", self.owner, self.record[1], self.age, *self._fields()[1:])

    def score(self) -> None:
        # These writes are hidden from autograd, which must know that the tensors changed.
        moving = [weights for weights, gradient, _ in self._tensors if gradient is not None]
        torch.autograd.graph.increment_version(moving)
        state = self.age, *self._fields()
        self._launch("move_and_score", self.owner, self._keys, self.histogram, *state)

    def narrow(self, second: bool) -> None:
        self._launch("narrow", self.histogram, second, programs=1)

    def count_low_halves(self) -> None:
        self._launch("count_at_cut", self.owner, self._keys, self.histogram, False)

    def count_ties(self) -> Tensor:
        self._launch("count_at_cut", self.owner, self._keys, self._ties, True)
        return self._ties

    def switch(self, ties: Tensor | None) -> None:
        held = sum(1 << bit for bit, name in enumerate(FIELDS) if name in self.fields)
        counts = self._ties, self._ties if ties is None else ties, self.record[0]
        self._launch("switch", self.owner, self._keys, *counts, self.age, *self._fields(), held)
