"""The CPU's back end: it holds the state in NumPy arrays, and shares the loops among threads."""

import operator
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.backend import Backend, Shard
from sparse_sgld._kernels.entries import Entry, ages_of, entry_of, spread_out
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._rules.screening import ZERO

from . import passes, sampling, switch
from .arrays import TILE, new_scratch
from .states import States, fields_of

# A tensor is listed below the first density, and no longer above the second. The chain is the same.
LIST_BELOW, SPREAD_ABOVE = 0.2, 0.3
WORK_PER_THREAD = 2**13  # slots and screened weights: waking a thread for fewer is a loss
FEW_KEYS = 2**14  # for which `switch.select` is faster than the histogram of halves
_NOTHING = 0, 0, False
_VERSION = operator.attrgetter("_version")


class Fused(Backend):
    tile = TILE
    package = "cpu"
    on_host = True

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        rows, dtype, tiles = self.table, self.table.floats.dtype, len(self.table.owner)
        self.counters = torch.from_numpy(np.zeros(table.COUNTERS, np.int64))
        self._active, self._states = self.counts.numpy()[0], States(len(shards), dtype)
        self._tensors = passes.Tensors(
            rows.rows, rows.options, self._states.places, rows.owner, np.zeros((tiles, 4)),
            self.counts.numpy(), self.probed.numpy(), self.counters.numpy(), np.zeros(0, np.int32),
            new_scratch(1, dtype), self.histogram.numpy()[None],
        )  # fmt: skip
        for row, entry in enumerate(entries):
            self._enter(row, entry)
        self._versions = np.full(len(shards), -1)  # at which the inactive weights were zero
        self._is_entered = False  # whether `places` has the extents of an ordinary step's tensors
        self._threads, self._has_few_keys = 1, False
        self._patterns: dict[object, tuple[Tensor, Tensor]] = {}  # of the coming step

    def _enter(self, row: int, entry: Entry) -> None:
        length = self.lengths[row]
        listed = "center" in entry or self._active[row] < LIST_BELOW * length

        def by_slot(values: Tensor) -> ndarray:
            return (values if listed else spread_out(values, length, entry)).numpy()

        fields = {
            name: by_slot(entry[name].to(self.dtype)) if name in entry else np.zeros(1)
            for name in self.held[row]
        }
        active = entry["active"].numpy() if "active" in entry else np.arange(length * listed)
        self._states.put(row, by_slot(ages_of(length, entry)), active if listed else None, **fields)

    def hold(self, row: int, fields: set[str]) -> None:
        old = self._states[row]
        every = fields_of(old, self.held[row]) | dict.fromkeys(fields, np.zeros(1))
        self._states.put(row, old.age, old.positions if old.listed else None, **every)
        self.held[row] |= fields

    def _is_listed(self, row: int) -> bool:
        return bool(self._states.places[row, passes.LISTED])

    def _positions(self, row: int) -> ndarray:
        state = self._states[row]
        return state.positions if state.listed else np.flatnonzero(state.age != 0)

    def active(self, row: int) -> Tensor:
        return torch.from_numpy(self._positions(row).astype(np.int64))

    def entry(self, row: int) -> Entry:
        state, active = self._states[row], self.active(row)
        slots = np.arange(len(active)) if state.listed else active.numpy()
        fields = {
            name: torch.from_numpy(getattr(state, name).take(slots))
            for name in ("age", *sorted(self.held[row]))
        }
        return entry_of(self.lengths[row], active, fields.pop("age"), fields)

    def snapshot(self) -> Callable[[], None]:
        put_back, saved = self._states.snapshot(), []
        for row, weights in enumerate(self.weights):
            is_listed = self._is_listed(row) and weights.is_contiguous()
            at = self.active(row) if is_listed and self._is_clean(row, weights) else None
            saved.append((weights, at, weights.clone() if at is None else weights.take(at)))

        def restore() -> None:
            put_back()
            for row, (weights, at, values) in enumerate(saved):
                was_clean = at is not None and weights._version == self._versions[row]
                weights.copy_(values) if at is None else weights.view(-1).index_copy_(0, at, values)
                self._versions[row] = weights._version if was_clean else -1

        return restore

    def patterns(self, row: int, key: tuple[int, int], count: int) -> tuple[Tensor, Tensor] | None:
        if "center" in self.held[row] or not self._is_clean(row, self.weights[row]):
            return None
        if (row, key, count) not in self._patterns:
            own = self.table.rows[row : row + 1].copy()
            own["screened"] = count
            own["screened_width"] = table.stratum_width(self.table.sizes[row], own["screened"])
            screened = np.empty(count + 2, np.uint32)
            screened = screened[: sampling.list_screened(own[0], key, screened)]
            both = (self._positions(row).astype(np.int32), screened.view(np.int32))
            self._patterns[row, key, count] = torch.from_numpy(both[0]), torch.from_numpy(both[1])
        return self._patterns[row, key, count]

    def _is_clean(self, row: int, weights: Tensor) -> bool:
        """Say whether a tensor's inactive weights are zero. Only a write by others costs a look.

        A centered tensor's are watched by `optim.centers`.
        """
        if weights._version != self._versions[row] and "center" not in self.held[row]:
            values = weights.detach()
            if values.count_nonzero() > values.take(self.active(row)).count_nonzero():
                return False
            self._versions[row] = weights._version
        return True

    def readable(self, row: int, gradient: Tensor | None, weights: Tensor) -> Tensor | None:
        is_partial = isinstance(gradient, PartialGradient) and self._is_listed(row)
        if is_partial and gradient is not None and gradient.dtype == weights.dtype == self.dtype:
            return gradient
        return super().readable(row, gradient, weights)

    def reset(self) -> None:
        places, rows = self._states.places, self.table.rows
        self._tensors.counters[:] = 0, 0, 0, ZERO, 0
        if self.is_as_before and self._is_entered and self.round.mode != table.TRIM:
            places[:, passes.TIES : passes.OPERANDS] = 0
            places[:, passes.OPERANDS :: 3] = self.addresses()
        else:
            self._enter_operands()
        work = int(rows["moving"] @ (places[:, passes.SLOTS] + rows["screened"]))
        self._threads = max(min(torch.get_num_threads(), work // WORK_PER_THREAD), 1)
        self._has_few_keys = self.round.is_alone and self.table.keys <= FEW_KEYS
        if len(self._tensors.scratch) < self._threads:
            histograms = np.zeros((self._threads, table.BINS), np.int64)
            scratch = new_scratch(self._threads, self.table.floats.dtype)
            self._tensors = self._tensors._replace(scratch=scratch, histograms=histograms)
            self.histogram = torch.from_numpy(histograms[0])
        if len(self._tensors.keys) != self.table.keys:
            for count in (0, self.table.keys):  # never both arrays at once
                self._tensors = self._tensors._replace(keys=np.empty(count, np.int32))

    def _enter_operands(self) -> None:
        places, screened = self._states.places, self.table.rows["screened"].tolist()
        slots, found = places[:, passes.SLOTS].tolist(), []
        for row, (weights, gradient, screen_gradient) in enumerate(
            zip(*self.operands, strict=True)
        ):
            first = second = _memory_of(gradient, 0, slots[row])
            if self.round.mode == table.TRIM:
                second = _NOTHING
            elif screen_gradient is not gradient or first[2]:
                second = _memory_of(screen_gradient, 1, screened[row])
            found.append([0, 0, *_memory_of(weights), *first, *second])
        places[:, passes.TIES :], self._is_entered = found, self.round.mode != table.TRIM

    def check(self) -> None:
        passes.check(len(self.table.owner), self._threads, self._tensors, self.round.key)
        passes.add_up_checks(self._tensors)

    def score(self) -> None:
        every, is_moving = self.operands.weights, self.table.rows["moving"] != 0
        are_written = is_moving & (self._versions != [*map(_VERSION, every)])
        for row in are_written.nonzero()[0].tolist():
            if self._is_listed(row) and not self._is_clean(row, every[row]):
                self._zero_inactive(row, every[row])
        tensors, (mode, key, budget, _) = self._tensors, self.round
        bins = table.BINS * (budget is not None and not self._has_few_keys)
        if bins:  # Ctrl-C may have left them full
            tensors.histograms.fill(0)
        self.note_writes()
        passes.score(len(tensors.owner), self._threads, tensors, key, mode, bins)
        np.copyto(self._versions, [*map(_VERSION, self.weights)], where=is_moving)
        if budget is not None:
            passes.count_held(tensors)
        if bins:
            self._join_histograms()

    def _zero_inactive(self, row: int, weights: Tensor) -> None:
        active = self.active(row)
        values = spread_out(weights.take(active), weights.numel(), {"active": active})
        weights.copy_(values.view(weights.shape))

    def _join_histograms(self) -> None:
        first, *others = self._tensors.histograms[: self._threads]
        for histogram in others:
            first += histogram
            histogram.fill(0)

    def narrow(self, second: bool) -> None:
        tensors, budget = self._tensors, self.round.budget
        if not self._has_few_keys:
            switch.narrow(tensors.counters, tensors.histograms[0], budget, second)
        elif second:
            switch.select(tensors.counters, tensors.keys, tensors.histograms[0], budget)

    def count_low_halves(self) -> None:
        if not self._has_few_keys:
            threads = self._threads if self.table.keys > 32 * WORK_PER_THREAD else 1
            passes.count_low_halves(threads, threads, self._tensors, threads)
            if threads > 1:
                self._join_histograms()

    def count_ties(self) -> None:
        if self._tensors.counters[table.TIES_KEPT] > 0:
            passes.count_ties(self._tensors)

    def ties(self) -> Tensor:
        return torch.from_numpy(self._states.places[:, passes.TIES].copy())

    def switch(self, other_ties: Tensor | None) -> None:
        self._patterns, states, rows = {}, self._states, len(self.lengths)
        if other_ties is not None:
            states.places[:, passes.OTHER_TIES] = other_ties.numpy()
        passes.find_changes(rows, self._threads, self._tensors, self.round.key)
        to_list, to_spread = [], []
        changed = states.places[:, passes.CHANGES].nonzero()[0]
        each = changed.tolist(), states.places[changed].tolist(), self._active[changed].tolist()
        for row, place, active in zip(*each, strict=True):
            total, length = active + place[passes.GAINED], self.lengths[row]
            if place[passes.LISTED]:
                states.prepare(row, total, place[passes.HELD])
                if total > SPREAD_ABOVE * length and "center" not in self.held[row]:
                    to_spread.append(row)
            elif total < LIST_BELOW * length:
                to_list.append(row)
        if len(changed):
            passes.apply_changes(rows, self._threads, self._tensors, self.round.key)
            states.free_old_blocks()
        for row in to_spread:
            self._enter(row, self.entry(row))
        if to_list:  # which holds a tensor's state twice, so the keys make room for it
            self._tensors = self._tensors._replace(keys=np.empty(0, np.int32))
        for row in to_list:
            states.make_listed(row, int(self._active[row]), self.held[row])


def _memory_of(tensor: Tensor | None, piece: int = 0, count: int = 0) -> tuple[int, int, bool]:
    """Return a tensor's address and its extent. Of a partial gradient, take a piece of `count`."""
    if tensor is None:
        return _NOTHING
    if type(tensor) is PartialGradient:
        own = tensor.pieces[piece] = tensor.pieces[piece].contiguous()
        if own.shape != (count,) or own.dtype != tensor.dtype:
            raise RuntimeError("a gradient from the sparse kernels does not fit this step")
        return own.data_ptr(), count, True
    if tensor.is_contiguous():
        return tensor.data_ptr(), tensor.numel(), False
    last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), last + 1, False


Centered = Fused  # which lists the active weights of a sparse tensor anyway
