"""The CPU's back end: it holds the state, and runs `loops` over it on torch's threads."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.entries import Entry, ages_of, entry_of, spread_out
from sparse_sgld._kernels.interface import Kernels, Shard
from sparse_sgld._kernels.jit import compiled
from sparse_sgld._kernels.partial import PartialGradient

from . import loops, tile
from .threads import share

# A tensor is listed below the first density, and no longer above the second. The chain is the same.
LIST_BELOW, SPREAD_ABOVE = 0.2, 0.3
WORK_PER_THREAD = 2**15  # slots and screened weights: waking a thread for fewer does not pay


class Fused(Kernels):
    tile = tile.TILE
    on_host = True

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self._real = np.dtype(np.float64 if self.dtype == torch.float64 else np.float32)
        self._loops = compiled(loops.run, self._real.itemsize)
        self.ledger = torch.from_numpy(self.table.ledger)
        self.probed = torch.from_numpy(self.table.reals[:, -2:])
        self._counts, self._faults = self.record.numpy()
        self._states = np.zeros(len(shards), tile.STATE)
        self._partial = self._states[["partial", "known"]]
        self._arrays: list[dict[str, np.ndarray]] = [{} for _ in shards]
        self._versions = [-1] * len(shards)  # at which a tensor's inactive weights were zero
        self._keys, self._by_tile = np.zeros(0, np.int32), np.zeros(len(self.owner), np.int64)
        self._spaces: list[tuple[np.ndarray, np.ndarray]] = []  # work space and histogram, by part
        self._notes = np.zeros((0, len(shards), tile.NOTES))
        self._arguments: list[tuple[int, ...]] = []
        self._patterns: dict[object, tuple[Tensor, Tensor]] = {}  # of the coming step
        self._interrupted = False  # a step that ends before `switch` leaves its histograms full
        for row, entry in enumerate(entries):
            self._enter(row, entry, self._counts[row] < LIST_BELOW * self.lengths[row])

    def _enter(self, row: int, entry: Entry, listed: bool) -> None:
        length, self._arrays[row] = self.lengths[row], {}
        values = {name: entry[name].to(self.dtype) for name in self.held[row] if name in entry}
        for name, tensor in {**values, "age": ages_of(length, entry)}.items():
            tensor = tensor if listed else spread_out(tensor, length, entry)
            self._keep(row, name, tensor.numpy().copy())
        if listed:
            positions = entry["active"].numpy() if "active" in entry else np.arange(length)
            self._keep(row, "positions", positions.astype(np.int32))
        self._states[row]["listed"], self._states[row]["slots"] = listed, self._counts[row]
        for name in self.held[row]:
            self.hold(row, name)

    def _keep(self, row: int, name: str, array: np.ndarray) -> None:
        self._arrays[row][name], self._states[row][name] = array, array.ctypes.data

    def hold(self, row: int, field: str) -> None:
        if field not in self._arrays[row]:
            self.held[row].add(field)
            self._keep(row, field, np.zeros(len(self._arrays[row]["age"]), self._real))

    def _positions(self, row: int) -> np.ndarray:
        if self._states[row]["listed"]:
            return self._arrays[row]["positions"][: self._counts[row]]
        return np.flatnonzero(self._arrays[row]["age"] != 0)

    def active(self, row: int) -> Tensor:
        return torch.from_numpy(self._positions(row).astype(np.int64))

    def entry(self, row: int) -> Entry:
        active = self.active(row)
        slots = np.arange(len(active)) if self._states[row]["listed"] else active.numpy()
        fields = {
            name: torch.from_numpy(self._arrays[row][name].take(slots))
            for name in ("age", *sorted(self.held[row]))
        }
        return entry_of(self.lengths[row], active, fields.pop("age"), fields)

    def _change_layouts(self) -> None:
        counts, lengths, listed = self._counts, self.table.rows["length"], self._states["listed"]
        for row in np.flatnonzero(listed * counts > SPREAD_ABOVE * lengths).tolist():
            self._enter(row, self.entry(row), listed=False)
        rows = np.flatnonzero((listed == 0) & (counts < LIST_BELOW * lengths))
        if len(rows):
            share(lambda part: self._list(rows[part]), len(rows))

    def _list(self, row: int) -> None:
        active = self._positions(row)
        arrays = {name: array.take(active) for name, array in self._arrays[row].items()}
        for name, array in {**arrays, "positions": active.astype(np.int32)}.items():
            self._keep(row, name, array)
        self._states[row]["listed"], self._states[row]["slots"] = True, len(active)

    def patterns(self, row: int, key: tuple[int, int]) -> tuple[Tensor, Tensor] | None:
        rows = self.table.rows[row : row + 1]
        if not self._is_clean(row, self.weights[row]):
            return None
        name = row, int(rows["screened"][0]), key
        if name not in self._patterns:
            self.table.ledger[[table.KEY, table.TWEAK]] = key
            screened = np.empty(name[1] + 4, np.int32)
            if not self._arguments:
                self._make_room(1)
            self._list_screened(rows, screened)
            both = self._positions(row).astype(np.int32), screened[: self._noted(tile.BORN)[0]]
            self._patterns[name] = torch.from_numpy(both[0]), torch.from_numpy(both[1])
        return self._patterns[name]

    def _list_screened(self, rows: np.ndarray, positions: np.ndarray) -> None:
        parts, ledger = len(self._arguments), self.table.ledger
        first = [array.ctypes.data for array in (rows, self._states, ledger, positions)]
        self._notes.fill(0)
        share(
            lambda part: self._loops(
                loops.PATTERN, part, parts, 1, *first, *self._arguments[part][5:]
            ),
            parts,
        )

    def _is_clean(self, row: int, weights: Tensor) -> bool:
        """Say whether a tensor's inactive weights are zero. Only a write by others costs a look."""
        if weights._version != self._versions[row]:
            values = weights.detach()
            if values.count_nonzero() > values.take(self.active(row)).count_nonzero():
                return False
            self._versions[row] = weights._version
        return True

    def readable(self, row: int, gradient: Tensor | None, weights: Tensor) -> Tensor | None:
        if isinstance(gradient, PartialGradient) and self._states[row]["listed"]:
            return gradient
        return super().readable(row, gradient, weights)

    def addresses(self, weights: Tensor, first: Tensor | None, second: Tensor | None) -> list[int]:
        first, second = (
            x.pieces[which] if isinstance(x, PartialGradient) else x
            for which, x in enumerate((first, second))
        )
        return super().addresses(weights, first, second)

    def saved_weights(self) -> Callable[[], None]:
        saved = []
        for row, weights in enumerate(self.weights):
            is_listed = self._states[row]["listed"] and weights.is_contiguous()
            at = self.active(row) if is_listed else None
            saved.append((weights, at, weights.clone() if at is None else weights.take(at)))

        def restore() -> None:
            for row, (weights, at, values) in enumerate(saved):
                was_clean = weights._version == self._versions[row]
                weights.copy_(values) if at is None else weights.view(-1).index_copy_(0, at, values)
                self._versions[row] = weights._version if was_clean else -1

        return restore

    def send(self, keep_faults: bool = False) -> None:
        for row, (_, first, second) in enumerate(self._tensors):
            known = second.pieces[1].numel() if isinstance(second, PartialGradient) else 0
            self._partial[row] = isinstance(first, PartialGradient) + 2 * bool(known), known
        needed = self.table.keys
        if not needed <= len(self._keys) <= 1.5 * needed:
            self._keys, self._arguments = self._keys[:0].copy(), []  # not both at once
            self._keys = np.empty(needed, np.int32)
        slots = np.where(self._states["listed"], self._counts, self.table.rows["length"]).sum()
        parts = max(min(torch.get_num_threads(), (slots + needed) // WORK_PER_THREAD), 1)
        if parts != len(self._arguments):
            self._make_room(parts)

    def _make_room(self, parts: int) -> None:
        while len(self._spaces) < parts:
            histogram = np.zeros(table.BINS, np.int64) if self._spaces else self.histogram.numpy()
            self._spaces.append((np.zeros(tile.WORK_BYTES, np.uint8), histogram))
        self._notes = np.zeros((parts, *self._notes.shape[1:]))
        shared = self.table.rows, self._states, self.table.ledger, self._keys, self._by_tile
        self._arguments = [
            (len(self._states), *(array.ctypes.data for array in (*shared, *space, notes)))
            for space, notes in zip(self._spaces, self._notes, strict=False)
        ]

    def _run(self, task: int) -> None:
        run, arguments = self._loops, self._arguments
        parts = 1 if task >= loops.NARROW else len(arguments)
        self._notes.fill(0)
        share(lambda part: run(task, part, parts, *arguments[part]), parts)

    def _noted(self, column: int) -> np.ndarray:
        return self._notes[:, :, column].sum(0).astype(np.int64)

    def _join_histograms(self) -> None:
        joined = self._spaces[0][1]
        for _, histogram in self._spaces[1 : len(self._arguments)]:
            joined += histogram
            histogram.fill(0)

    def survey(self) -> None:
        self._run(loops.SURVEY)
        unfit = self._noted(tile.UNFIT)
        self._faults += unfit
        self.table.ledger[table.FAULTS] = unfit.sum()
        self.table.reals[:, -2:] = self._notes[:, :, tile.PROBED_SUM : tile.PROBED + 1].sum(0)

    def score(self) -> None:
        rows, ledger = self.table.rows, self.table.ledger
        moving = [row for row, tensors in enumerate(self._tensors) if tensors[1] is not None]
        for row in moving:
            weights = self._tensors[row][0]
            if weights._version != self._versions[row] and self._states[row]["listed"]:
                self._clean(row, weights)
        for _, histogram in self._spaces if self._interrupted else ():
            histogram.fill(0)
        self._interrupted = ledger[table.MODE] != table.PREVIEW
        # These writes are hidden from autograd, which must know that the tensors changed.
        torch.autograd.graph.increment_version([self.weights[row] for row in moving])
        self._run(loops.SCORE)
        for row in moving:
            self._versions[row] = self.weights[row]._version
        if ledger[table.BUDGETED]:
            self._join_histograms()
            held = self._counts * rows["sparse"]
            ledger[table.RESTING] = held @ (1 - rows["moving"])
            ledger[table.UNSCREENED] = (
                held @ rows["moving"] - self._noted(tile.ACTIVE_SCREENED).sum()
            )

    def _clean(self, row: int, weights: Tensor) -> None:
        if not self._is_clean(row, weights):
            active = self.active(row)
            values = spread_out(weights.take(active), weights.numel(), {"active": active})
            weights.copy_(values.view(weights.shape))

    def narrow(self, second: bool) -> None:
        self._run(loops.NARROW_AGAIN if second else loops.NARROW)

    def count_low_halves(self) -> None:
        self._run(loops.LOW_HALVES)
        self._join_histograms()

    def count_ties(self) -> Tensor:
        self._by_tile.fill(0)
        if self.table.ledger[table.WANTED] > 0:
            self._run(loops.TIES)
        return torch.from_numpy(self._by_tile)

    def switch(self, ties: Tensor | None) -> None:
        self._interrupted, self._patterns = False, {}
        self._by_tile[:] = 0 if ties is None else ties.numpy() - self._by_tile
        try:
            self._run(loops.SWITCH)
        finally:  # even after Ctrl-C, the lists and the counts must agree with the weights
            born, dead = self._noted(tile.BORN), self._noted(tile.DEAD)
            self._counts += born - dead
            changed = np.flatnonzero((born + dead) * self._states["listed"]).tolist()
            for row in changed:
                self._resize(row)
            if len(changed):
                self._run(loops.RELIST)
        self._change_layouts()

    def _resize(self, row: int) -> None:
        """Let a list hold its old slots and its new ones, with a little room to spare."""
        used, room = self._states[row]["slots"], len(self._arrays[row]["age"])
        needed = max(used, self._counts[row])
        if not needed <= room <= 1.5 * needed + 64:
            for name, old in self._arrays[row].items():
                new = np.empty(needed + needed // 16 + 16, old.dtype)
                new[:used] = old[:used]
                self._keep(row, name, new)
