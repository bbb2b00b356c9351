"""The CPU's back end: it holds the state in NumPy arrays, and shares the loops among threads."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from sparse_sgld._kernels import table
from sparse_sgld._kernels.backend import Backend, Shard
from sparse_sgld._kernels.entries import Entry, ages_of, entry_of, spread_out
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._rules.screening import ZERO
from sparse_sgld._threads import run_jobs

from . import check, move, sampling, switch
from .arrays import TILE, Job, State, Values, new_scratch

# A tensor is listed below the first density, and no longer above the second. The chain is the same.
LIST_BELOW, SPREAD_ABOVE = 0.2, 0.3
WORK_PER_THREAD = 2**15  # slots and screened weights: waking a thread for fewer is a loss
JOBS_PER_THREAD = 4  # enough for the threads to finish together
FIELDS = ("velocity", "moment", "residual", "center")
_NO_POSITIONS, _NO_HALVES = np.zeros(0, np.uint32), np.zeros(0, np.uint16)


class Fused(Backend):
    tile = TILE
    package = "cpu"
    on_host = True

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self._counters = np.zeros(table.COUNTERS, np.int64)
        self.counters = torch.from_numpy(self._counters)
        self._active, self._failures = self.counts.numpy()
        self._probed, self._empty = self.probed.numpy(), np.zeros(0, self.table.floats.dtype)
        self._states = [self._state_from(row, entry) for row, entry in enumerate(entries)]
        self._versions = [-1] * len(shards)  # at which a tensor's inactive weights were zero
        self._keys = np.zeros(0, np.int32)
        self._ties = np.zeros(len(shards), np.int64)
        self._jobs: list[list[Job]] = []  # by thread and row
        self._histograms: list[ndarray] = []  # by thread
        self._values: dict[int, tuple[Values, ...]] = {}  # the operands of the moving tensors
        self._ranges: list[tuple[int, tuple[int, int]]] = []  # a row, and a range of its tiles
        self._threads = 1
        self._patterns: dict[object, tuple[Tensor, Tensor]] = {}  # of the coming step

    def _state_from(self, row: int, entry: Entry) -> State:
        length, centered = self.lengths[row], "center" in entry
        listed = centered or bool(self._active[row] < LIST_BELOW * length)

        def by_slot(values: Tensor) -> ndarray:
            return (values.clone() if listed else spread_out(values.clone(), length, entry)).numpy()

        age, fields = by_slot(ages_of(length, entry)), dict.fromkeys(FIELDS, self._empty)
        for name in self.held[row]:
            given = name in entry
            fields[name] = by_slot(entry[name].to(self.dtype)) if given else self._zeros(len(age))
        active = entry["active"].numpy() if "active" in entry else np.arange(length * listed)
        positions = active.astype(np.uint32) if listed else _NO_POSITIONS
        return State(listed, centered, positions, age, **fields)

    def _zeros(self, count: int) -> ndarray:
        return np.zeros(count, self._empty.dtype)

    def hold(self, row: int, field: str) -> None:
        if field not in self.held[row]:
            state: Any = self._states[row]
            self._states[row] = state._replace(**{field: self._zeros(len(state.age))})
            self.held[row].add(field)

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
        states = [State(*state[:2], *(x.copy() for x in state[2:])) for state in self._states]
        saved = []
        for row, weights in enumerate(self.weights):
            is_listed = states[row].listed and weights.is_contiguous()
            at = self.active(row) if is_listed and self._is_clean(row, weights) else None
            saved.append((weights, at, weights.clone() if at is None else weights.take(at)))

        def restore() -> None:
            self._states = states
            for row, (weights, at, values) in enumerate(saved):
                was_clean = at is not None and weights._version == self._versions[row]
                weights.copy_(values) if at is None else weights.view(-1).index_copy_(0, at, values)
                self._versions[row] = weights._version if was_clean else -1

        return restore

    def patterns(self, row: int, key: tuple[int, int], count: int) -> tuple[Tensor, Tensor] | None:
        if self._states[row].centered or not self._is_clean(row, self.weights[row]):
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
        if weights._version != self._versions[row] and not self._states[row].centered:
            values = weights.detach()
            if values.count_nonzero() > values.take(self.active(row)).count_nonzero():
                return False
            self._versions[row] = weights._version
        return True

    def readable(self, row: int, gradient: Tensor | None, weights: Tensor) -> Tensor | None:
        is_partial = isinstance(gradient, PartialGradient) and self._states[row].listed
        if is_partial and gradient is not None and gradient.dtype == weights.dtype == self.dtype:
            return gradient
        return super().readable(row, gradient, weights)

    def _values_of(self, tensor: Tensor | None, piece: int = 0, count: int = 0) -> Values:
        """View a tensor's memory. Of a partial gradient, take a piece that has `count` values."""
        if tensor is None:
            return Values(self._empty, _NO_HALVES, False)
        if isinstance(tensor, PartialGradient):
            if tensor.pieces[piece].shape != (count,):
                raise RuntimeError("a gradient from the sparse kernels does not fit this step")
            return Values(tensor.pieces[piece].contiguous().numpy(), _NO_HALVES, True)
        flat = tensor.detach()
        if not flat.is_contiguous():
            last = sum((n - 1) * step for n, step in zip(flat.shape, flat.stride(), strict=True))
            flat = flat.as_strided((last + 1,), (1,))
        if flat.dtype == self.dtype:
            return Values(flat.numpy().ravel(), _NO_HALVES, False)
        return Values(self._empty, flat.view(torch.uint16).numpy().ravel(), False)

    def reset(self) -> None:
        self._counters[:] = 0, 0, 0, ZERO, 0
        self._ties.fill(0)
        self._values, work = {}, {}
        screened, tiles = self.table.rows["screened"].tolist(), self.table.tiles.tolist()
        for row, (weights, gradient, screen_gradient) in enumerate(self.operands):
            if gradient is not None:
                slots = len(self._states[row].age)
                first = second = self._values_of(gradient, 0, slots)
                if self.round.mode == table.TRIM:
                    second = self._values_of(None)
                elif screen_gradient is not gradient or first.partial:
                    second = self._values_of(screen_gradient, 1, screened[row])
                self._values[row] = self._values_of(weights), first, second
                work[row] = slots + screened[row]
        total = sum(work.values())
        self._threads = max(min(torch.get_num_threads(), total // WORK_PER_THREAD), 1)
        most = total // (JOBS_PER_THREAD * self._threads) + 1 if self._threads > 1 else total + 1
        self._ranges = []
        for row in sorted(work, key=work.__getitem__, reverse=True):
            count = min(work[row] // most + 1, tiles[row])
            ends = [tiles[row] * i // max(count, 1) for i in range(count + 1)]
            self._ranges += [(row, pair) for pair in itertools.pairwise(ends)]
        while len(self._histograms) < self._threads:
            own = np.zeros(table.BINS, np.int64) if self._histograms else self.histogram.numpy()
            scratch = new_scratch(self._empty.dtype)
            rows = zip(self.table.rows[:, None], self.table.options[:, None], strict=True)
            self._jobs.append([Job(row, options, scratch) for row, options in rows])
            self._histograms.append(own)
        if not self.table.keys <= len(self._keys) <= 1.5 * self.table.keys:
            self._keys = np.zeros(0, np.int32)  # not both at once
            self._keys = np.empty(self.table.keys, np.int32)

    def release(self) -> None:
        super().release()
        self._values = {}

    def _arguments(self, thread: int, row: int) -> tuple[Any, ...]:
        return self._jobs[thread][row], self._states[row], self._values[row], self.round.key

    def check(self) -> None:
        findings = np.zeros((len(self.table.owner), 3))

        def work(thread: int, row: int, tiles: tuple[int, int]) -> None:
            check.check(*self._arguments(thread, row), tiles, findings)

        run_jobs(work, self._ranges, self._threads)
        failed, *probed = (np.bincount(self.table.owner, x, len(self.lengths)) for x in findings.T)
        self._failures += failed > 0
        self._counters[table.NONFINITE] = failed.any()
        self._probed.T[:] = probed

    def score(self) -> None:
        for row in self._values:
            if self._states[row].listed and not self._is_clean(row, self.operands[row].weights):
                self._zero_inactive(row, self.operands[row].weights)
        mode, is_budgeted = self.round.mode, self.round.budget is not None
        for histogram in self._histograms if is_budgeted else ():  # Ctrl-C may have left them full
            histogram.fill(0)
        means = self._probed[:, 0] / np.maximum(self._probed[:, 1], 1)

        def work(thread: int, row: int, tiles: tuple[int, int]) -> int:
            histogram = self._histograms[thread][: table.BINS * is_budgeted]
            rest = tiles, mode, means[row], self._keys, histogram
            return move.move_and_score(*self._arguments(thread, row), *rest)

        # These writes are hidden from autograd, which must know that the tensors changed.
        torch.autograd.graph.increment_version([self.weights[row] for row in self._values])
        active_screened = sum(run_jobs(work, self._ranges, self._threads))
        for row in self._values:
            self._versions[row] = self.weights[row]._version
        if is_budgeted:
            self._join_histograms()
            held, moving = self._active * self.table.rows["sparse"], self.table.rows["moving"]
            self._counters[table.IDLE] = held @ (1 - moving)
            self._counters[table.UNSCREENED] = held @ moving - active_screened

    def _zero_inactive(self, row: int, weights: Tensor) -> None:
        active = self.active(row)
        values = spread_out(weights.take(active), weights.numel(), {"active": active})
        weights.copy_(values.view(weights.shape))

    def _join_histograms(self) -> None:
        for histogram in self._histograms[1 : self._threads]:
            self._histograms[0] += histogram
            histogram.fill(0)

    def narrow(self, second: bool) -> None:
        assert self.round.budget is not None
        switch.narrow(self._counters, self._histograms[0], self.round.budget, second)

    def count_low_halves(self) -> None:
        keys, threshold = self._keys[: self.table.keys], self._counters[table.THRESHOLD]
        threads = self._threads if len(keys) > 8 * WORK_PER_THREAD else 1

        def work(thread: int, part: int) -> None:
            some = keys[len(keys) * part // threads : len(keys) * (part + 1) // threads]
            switch.count_low_halves(some, threshold, self._histograms[thread])

        run_jobs(work, [(part,) for part in range(threads)], threads)
        if threads > 1:
            self._join_histograms()

    def _keys_of(self, row: int) -> ndarray:
        own = self.table.rows[row]
        return self._keys[own["first_key"] :][: own["keys_per_tile"] * self.table.tiles[row]]

    def count_ties(self) -> None:
        threshold = self._counters[table.THRESHOLD]
        for row in self._values if self._counters[table.TIES_KEPT] > 0 else ():
            self._ties[row] = np.count_nonzero(self._keys_of(row) == threshold)

    def ties(self) -> Tensor:
        return torch.from_numpy(self._ties)

    def switch(self, other_ties: Tensor | None) -> None:
        self._patterns = {}
        ties_kept = self._counters[table.TIES_KEPT] - (self._ties.cumsum() - self._ties)
        ties_kept -= 0 if other_ties is None else other_ties.numpy()
        screened = self.table.rows["screened"].tolist()
        rows = sorted((row for row in self._values if screened[row]), key=screened.__getitem__)
        jobs = [(row, ties_kept[row]) for row in reversed(rows)]
        threads = self._threads if self.table.keys > WORK_PER_THREAD else 1
        run_jobs(self._switch_tensor, jobs, threads)

    def _switch_tensor(self, thread: int, row: int, ties_kept: int) -> None:
        own, key, keys = self._jobs[thread][row], self.round.key, self._keys_of(row)
        threshold = self._counters[table.THRESHOLD]
        count, gained = switch.find_changes(own, key, keys, threshold, ties_kept)
        if not count:
            return
        old = new = self._states[row]
        total = int(self._active[row]) + gained
        if old.listed:
            fields: Any = {name: np.empty(total, self._empty.dtype) for name in self.held[row]}
            new = old._replace(positions=np.empty(total, "u4"), age=np.empty(total, "i2"), **fields)
        weights, changes = self._values[row][0], keys[:count].view(np.uint32)
        arguments = own, old, new, weights, key, changes
        # Ctrl-C takes effect when the loop returns, so the new state has to be in place before it.
        self._states[row], self._active[row] = new, total
        switch.apply_changes(*arguments)
        if old.listed and not old.centered and total > SPREAD_ABOVE * self.lengths[row]:
            self._states[row] = self._state_from(row, self.entry(row))
        elif not old.listed and total < LIST_BELOW * self.lengths[row]:
            slots = self._positions(row)
            fields = {name: getattr(old, name).take(slots) for name in ("age", *self.held[row])}
            self._states[row] = old._replace(listed=True, positions=slots.astype("u4"), **fields)


Centered = Fused  # which lists the active weights of a sparse tensor anyway
