"""The CUDA back ends. `Fused` launches `programs` over tiled state, and reads nothing back."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._kernels.backend import Backend, Shard
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._kernels.listed import Listed, Places
from sparse_sgld._kernels.table import COUNTERS, TRIM, Layout, layout_of
from sparse_sgld._kernels.tiles import Tiled

from .tiles import AT_WEIGHTS, HEADER, ROW_SIZE, TILE
from .translate import compiled

FIELDS = ("velocity", "moment", "residual")
# The hash overflows on purpose, which Triton's debug mode would take for a fault.
OPTIONS = {"num_warps": 8, "sanitize_overflow": False}


def launch(name: str, programs: int, integers: Tensor, *arguments: Any) -> None:
    # Triton launches on the current device.
    with torch.cuda.device(integers.device) if integers.is_cuda else contextlib.nullcontext():
        if programs:
            compiled()[name][(programs,)](integers, *arguments, **OPTIONS)


def _rows(backend: Backend) -> np.ndarray:
    """Return the table, with the addresses of each tensor's operands, flat."""
    return np.hstack([backend.table.integers, backend.addresses()]).ravel()


class Fused(Tiled):
    package = "cuda"

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self._integers = self.owner.new_zeros(HEADER + len(shards) * ROW_SIZE)
        self._floats = self.owner.new_zeros(self.table.floats.shape, dtype=self.dtype)
        self.counters = self._integers[:COUNTERS]
        self._sums = self._floats.new_zeros(len(self.owner) + 1, 2)  # of each tile's probes
        self._keys = self.owner.new_zeros(1, dtype=torch.int32)
        self._absent = self._floats.new_zeros(1)  # stands in for a field, unread

    def launch(self, name: str, programs: int, *arguments: Any) -> None:
        launch(name, programs, self._integers, *arguments)

    def _on_tiles(self, name: str, *arguments: Any) -> None:
        self.launch(name, len(self.owner), self._floats, self.owner, *arguments)

    def _state(self, fields: Sequence[str] = FIELDS) -> list[Tensor]:
        return [self.age, *(self.fields.get(name, self._absent) for name in fields)]

    def reset(self) -> None:
        mode, key, budget, _ = self.round
        round = np.array([mode, *key, budget is not None, *(budget or (0, 0, 0))], np.int64)
        self.upload_counters(self._integers, round, _rows(self))
        if mode != TRIM:
            self.upload(self._floats, self.table.floats)
        if not self.table.keys <= len(self._keys) <= 1.5 * self.table.keys + 1:
            self._keys = self._keys.new_empty(0)  # not both at once
            self._keys = self._keys.new_empty(self.table.keys + 1)

    def check(self) -> None:
        self._on_tiles("check", self.counts[1], self._sums, *self._state(FIELDS[1:]))
        self.launch("add_probes", len(self.lengths), self._sums, self.probed)

    def score(self) -> None:
        self.note_writes()
        if self.round.mode != TRIM:
            self._on_tiles("move", *self._state())
        results = self._keys, self.histogram
        self._on_tiles("score_screened", *results, self.probed, *self._state(FIELDS[1:]))
        if self.round.budget is not None:
            self.launch("count_active", 1, self.counts[0], len(self.lengths))

    def narrow(self, second: bool) -> None:
        self.launch("narrow", 1, self.histogram, second)

    def count_low_halves(self) -> None:
        self._on_tiles("count_at_threshold", self._keys, self.histogram, False)

    def count_ties(self) -> None:
        self._on_tiles("count_at_threshold", self._keys, self.ties_by_tile, True)

    def switch(self, other_ties: Tensor | None) -> None:
        held = sum(1 << bit for bit, name in enumerate(FIELDS) if name in self.fields)
        ties = self.ties_by_tile, self.ties_through(other_ties)
        self._on_tiles("switch", self._keys, *ties, self.counts[0], *self._state(), held)


class Centered(Listed):
    """It reads or writes all tensors in one launch, whatever their strides."""

    def layout(self, weights: Tensor) -> Layout | None:
        return layout_of(weights)

    def reset(self) -> None:
        self._integers = self.sent(np.concatenate([np.zeros(HEADER, np.int64), _rows(self)]))
        super().reset()

    def _exchange(self, some: Places, values: Tensor, which: int, writes: bool) -> None:
        counts = np.array(some.counts, np.int64)
        numbers = -(-counts // TILE) * (self.table.rows["moving"] if writes else 1)
        rows, ends = np.arange(len(counts), dtype=np.int64).repeat(numbers), counts.cumsum()
        within = np.arange(len(rows)) - (numbers.cumsum() - numbers)[rows]
        blocks = self.sent(np.stack([rows, (ends - counts)[rows] + TILE * within, ends[rows]], 1))
        arguments = blocks, some.positions, values, AT_WEIGHTS + which, writes
        launch("exchange", len(rows), self._integers, *arguments)

    def read(self, which: int, some: Places) -> Tensor:
        values = self.probed.new_empty(len(some.places))
        self._exchange(some, values, which, writes=False)
        return values

    def write(self, some: Places, values: Tensor) -> None:
        self.note_writes()
        self._exchange(some, values, 0, writes=True)
