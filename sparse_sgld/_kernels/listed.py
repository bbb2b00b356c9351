"""The passes for tensors that have a center, in plain torch, for any device.

Few of their weights are ever active, so state is kept for those alone: a *slot* for each, in order.
Work and memory then follow the active and the screened weights. The price is that their number
is read from the device once in a step, by `settle`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._positions import put, take
from sparse_sgld._rules import draws, langevin, screening

from . import table
from .backend import GRADIENT, SCREEN_GRADIENT, WEIGHTS, Backend, Shard
from .entries import Entry, active_positions, ages_of, entry_of
from .reference import count_keys, narrow
from .table import BINS, IDLE, NONFINITE, THRESHOLD, TIES_KEPT, UNSCREENED


class Places(NamedTuple):
    """Some weights, in order. The host knows how many each tensor has."""

    places: Tensor  # in the tensors laid end to end
    rows: Tensor
    positions: Tensor  # within a tensor
    counts: list[int]  # by row

    def spread(self, by_row: Tensor) -> Tensor:
        return by_row.index_select(0, self.rows)


def settle(backends: Sequence[Backend]) -> None:
    """Finish the switches of the back ends that are listed, with one wait for each device."""
    listed = [backend for backend in backends if isinstance(backend, Listed)]
    for device in dict.fromkeys(backend.device for backend in listed):
        some = [backend for backend in listed if backend.device == device]
        counts = torch.cat([backend.switched for backend in some], 1).cpu()
        for backend, own in zip(some, counts.split([len(x.lengths) for x in some], 1), strict=True):
            backend.finish(*own.tolist())


def _where(flags: Tensor, count: int) -> Tensor:
    """Return the places of the `count` flags that are set. `nonzero` would wait for the device."""
    return torch.searchsorted(flags.cumsum(0), torch.arange(1, count + 1, device=flags.device))


def _at(values: Tensor, slots: Tensor) -> Tensor:
    """Return the values of some slots. One past the last is 0."""
    return torch.cat([values, values.new_zeros(1)]).index_select(0, slots)


class Listed(Backend):
    tile = draws.MAX_TENSOR_SIZE

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self.counters = self.numbers.new_zeros(table.COUNTERS)
        self._starts = self.sent(np.cumsum([0, *self.lengths], dtype=np.int64))
        pairs = list(zip(self.lengths, entries, strict=True))
        actives = [active_positions(length, entry, self.device) for length, entry in pairs]
        places = [own + start for own, start in zip(actives, self._starts, strict=False)]
        self.slots = self._places(torch.cat(places), list(map(len, places)))
        self.fields = {"age": torch.cat([ages_of(*pair) for pair in pairs]).to(self.device)}
        for name in sorted(set().union(*self.held)):
            pieces = [
                entry[name].to(self.dtype) if name in entry else self._zeros(len(own))
                for entry, own in zip(entries, actives, strict=True)
            ]
            self.fields[name] = torch.cat([piece.to(self.device) for piece in pieces])

    def sent(self, values: np.ndarray) -> Tensor:
        """Only pinned memory, which torch keeps alive, is copied without a wait."""
        tensor = torch.from_numpy(values.copy())
        if self.device.type == "cuda":
            return tensor.pin_memory().to(self.device, non_blocking=True)
        return tensor.to(self.device)

    def _places(self, places: Tensor, counts: list[int]) -> Places:
        rows = torch.searchsorted(self._starts, places, right=True, out_int32=True) - 1
        return Places(places, rows, places - self._starts.index_select(0, rows), counts)

    def _zeros(self, count: int) -> Tensor:
        return self.probed.new_zeros(count)

    def layout(self, weights: Tensor) -> table.Layout | None:
        return table.ROW_MAJOR if weights.is_contiguous() else None

    def hold(self, row: int, fields: set[str]) -> None:
        self.held[row] |= fields
        for field in sorted(fields - self.fields.keys()):
            self.fields[field] = self._zeros(len(self.slots.places))

    def _of(self, values: Tensor, row: int) -> Tensor:
        first = sum(self.slots.counts[:row])
        return values[first : first + self.slots.counts[row]].clone()

    def active(self, row: int) -> Tensor:
        return self._of(self.slots.positions, row)

    def entry(self, row: int) -> Entry:
        fields = {name: self._of(self.fields[name], row) for name in sorted(self.held[row])}
        ages = self._of(self.fields["age"], row)
        return entry_of(self.lengths[row], self.active(row), ages, fields)

    def snapshot(self) -> Callable[[], None]:
        fields, slots = dict(self.fields), self.slots  # the passes replace these, and edit none
        own = list(zip(self.weights, slots.positions.split(slots.counts), strict=True))
        saved = [take(weights, positions) for weights, positions in own]

        def restore() -> None:
            self.fields = fields
            for (weights, positions), values in zip(own, saved, strict=True):
                put(weights, positions, values)

        return restore

    def read(self, which: int, some: Places) -> Tensor:
        """Return the weights or a gradient at some places. No gradient is one of zeros."""
        pieces = [
            self._zeros(len(own)) if x is None else x.view(-1).index_select(0, own)
            for x, own in zip(self.operands[which], some.positions.split(some.counts), strict=True)
        ]
        return torch.cat([piece.to(self.dtype) for piece in pieces])

    def write(self, some: Places, values: Tensor) -> None:
        """Set weights at some places, in the tensors that have a gradient."""
        pieces = some.positions.split(some.counts), values.split(some.counts)
        for weights, moves, own, new in zip(
            self.operands.weights, self.moving, *pieces, strict=True
        ):
            if moves:
                weights.view(-1)[own] = new.to(weights.dtype)

    def reset(self) -> None:
        first = int(self.round.mode == table.TRIM)  # which keeps NONFINITE
        self.counters[first:] = self.sent(np.array([0, 0, 0, screening.ZERO, 0], np.int64))[first:]
        self._columns: dict[str, Tensor] = {}
        parts = (table.COLUMNS, self.table.integers), (table.Options._fields, self.table.floats)
        for names, values in parts:
            self._columns |= zip(names, self.sent(values.T), strict=True)
        if self.round.mode != table.TRIM:
            self._screened, self._valid = self._choose("screened", draws.SCREEN)
        else:  # only active weights can be trimmed, so the others get no key
            self._screened, self._valid = self.slots, self._each(self.slots, "screened")[0] > 0

    def _each(self, some: Places, *names: str) -> list[Tensor]:
        """Return columns of the table or of the options, with a value for each of some weights."""
        return [some.spread(self._columns[name]) for name in names]

    def _among(self, some: Places, chosen: Tensor, counts: list[int]) -> Places:
        return self._places(some.places.index_select(0, _where(chosen, sum(counts))), counts)

    def _stream(self, purpose: int) -> tuple[Tensor, Tensor]:
        return draws.stream(*self.round.key, self._columns["number"], purpose)

    def _bits(self, some: Places, purpose: int) -> Tensor:
        counters = some.positions + some.spread(self._columns["offset"])
        return draws.bits(counters, *map(some.spread, self._stream(purpose)))

    def _choose(self, name: str, purpose: int) -> tuple[Places, Tensor]:
        """Return the "screened" weights, or the "probes", of the tensors that have a gradient.

        The strata at a tensor's ends may miss it, so which of them are valid comes too.
        """
        rows, columns, stream = self.table.rows, self._columns, self._stream(purpose)
        strata = (rows["length"] << draws.FRACTION) // rows[f"{name}_width"].clip(1) + 2
        strata *= (rows[name] > 0) * rows["moving"] * (rows["length"] > 0)
        row = torch.repeat_interleave(self.sent(strata), output_size=int(strata.sum()))
        width = columns[f"{name}_width"].clamp(min=1)
        shift = draws.shift_of(width, *stream)
        first = draws.stratum_of(columns["offset"], width, shift)
        first -= self.sent(strata.cumsum() - strata)
        stratum = torch.arange(len(row), device=self.device) + first[row]
        others = [x.index_select(0, row) for x in (columns[name], width, shift, *stream)]
        position = draws.chosen(stratum, *others) - columns["offset"][row]
        valid = (position >= 0) & (position < columns["length"][row]) & (stratum <= others[0])
        position = position.where(valid, 0)
        return Places(position + self._starts[row], row, position, strata.tolist()), valid

    def _find(self, some: Places, valid: Tensor) -> tuple[Tensor, Tensor]:
        """Return which of some weights are active, and their slots, which only those have."""
        slots = torch.searchsorted(self.slots.places, some.places)
        ended = torch.cat([self.slots.places, self._starts[-1:]])
        return valid & (ended.index_select(0, slots) == some.places), slots

    def _field(self, name: str) -> Tensor:
        return self.fields[name] if name in self.fields else self._zeros(len(self.slots.places))

    def _theta(self, weights: Tensor) -> Tensor:
        return weights + self._field("residual") - self.fields["center"]

    def _next_moments(self, theta: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        """Return the slots' slopes, and their moments, ages and rms gradients after the move."""
        names = "shrinkage", "moment_rate", "log_moment_decay"
        shrinkage, rate, log_decay = self._each(self.slots, *names)
        slope = langevin.with_prior(gradient, theta, shrinkage)
        moment = langevin.next_moment(self._field("moment"), slope, rate)
        age = langevin.next_age(self.fields["age"])
        rms = langevin.root_mean_square(moment, langevin.moment_mass(age, log_decay))
        return slope, moment, age, rms

    def _by_row(self, some: Places, values: Tensor) -> Tensor:
        return torch.zeros_like(self.numbers).scatter_add_(0, some.rows.long(), values.long())

    def check(self) -> None:
        gradient = self.read(GRADIENT, self.slots)
        self._screen_gradient = self.read(SCREEN_GRADIENT, self._screened).where(self._valid, 0)
        failed = sum(
            self._by_row(some, ~(values.abs() <= self._each(some, "gradient_limit")[0]))
            for some, values in ((self.slots, gradient), (self._screened, self._screen_gradient))
        )
        self.counts[1] += failed
        self.counters[NONFINITE] += torch.sum(torch.as_tensor(failed))
        theta = self._theta(weights := self.read(WEIGHTS, self.slots))
        self._prepared = weights, theta, *self._next_moments(theta, gradient)
        probes, valid = self._choose("probes", draws.PROBE)
        is_active, slots = self._find(probes, valid)
        rms = _at(self._prepared[-1], slots).where(is_active, 0)
        # Sums over a grid with a line for each tensor, since the order of a scattered sum varies.
        counts = np.array(probes.counts, np.int64)
        first, width = self.sent(counts.cumsum() - counts), int(counts.max())
        within = torch.arange(len(rms), device=self.device) - probes.spread(first)
        grid = self._zeros(len(counts) * width).scatter_(0, probes.rows * width + within, rms)
        sums = grid.view(len(counts), width).sum(1)
        probed = torch.stack([sums, self._by_row(probes, is_active).to(self.dtype)], 1)
        self.probed = probed.where(self._columns["uses_relevance"][:, None] != 0, 0)

    def _move(self) -> tuple[Tensor, Tensor]:
        """Update the slots of the tensors that have a gradient. Return θ and its rms gradient."""
        slots, (weights, theta, slope, moment, age, rms) = self.slots, self._prepared
        goes, lr, momentum, preconditioned, epsilon = self._each(
            slots, "moving", "lr", "momentum", "preconditioned", "epsilon"
        )
        goes, preconditioned = (goes != 0) & (self.counters[NONFINITE] == 0), preconditioned != 0
        h = langevin.preconditioner(rms, momentum, epsilon).where(preconditioned, 1)
        z = draws.normal(self._bits(slots, draws.NOISE))
        noise = langevin.noise(z, h, *self._each(slots, "noise_variance", "noise_limit"))
        old = self._field("velocity")
        velocity = langevin.next_velocity(old, slope, noise, h, lr, momentum)
        theta = langevin.next_weight(theta, old, velocity, *self._each(slots, "lookahead", "decay"))
        values = theta + self.fields["center"]
        self.write(slots, values.where(goes, weights))
        new = {"velocity": (velocity, goes & (momentum != 0))}
        new |= {"moment": (moment, goes & preconditioned), "age": (age, goes & preconditioned)}
        if "residual" in self.fields:
            new["residual"] = values - self.read(WEIGHTS, slots), goes
        self.fields = {
            name: new[name][0].where(new[name][1], field) if name in new else field
            for name, field in self.fields.items()
        }
        return theta, rms.where(preconditioned, 0)

    def _proposal(self, some: Places) -> Tensor:
        return draws.normal(self._bits(some, draws.SPIKE)) * self._each(some, "spike_deviation")[0]

    def score(self) -> None:
        screened, valid = self._screened, self._valid & (self.counters[NONFINITE] == 0)
        is_active, slots = self._find(screened, valid)
        if self.round.mode == table.TRIM:
            keys = screening.sort_key(self._theta(self.read(WEIGHTS, screened)).abs(), is_active)
        elif self.round.mode == table.HOLD_OUT:
            self._move()
            held_out = self._among(screened, is_active, self._by_row(screened, is_active).tolist())
            self.write(held_out, self.fields["center"][slots[is_active]])
            return
        else:
            theta, rms = (_at(values, slots) for values in self._move())
            theta = theta.where(is_active, self._proposal(screened))
            mean = screened.spread(self.probed[:, 0] / self.probed[:, 1].clamp(min=1))
            score = screening.score(
                theta,
                self._screen_gradient,
                draws.logistic(self._bits(screened, draws.COIN)),
                screening.relevance(rms, mean, is_active),
                *self._each(screened, "curvature", "num_data", "boost"),
            )
            keys = screening.sort_key(score - self._each(screened, "penalty")[0], is_active)
        self._keys, self._slots_of_screened = keys.where(valid, screening.NEVER), slots
        if self.round.budget is not None:
            held, moving = self.counts[0] * self._columns["sparse"], self._columns["moving"]
            self.counters[IDLE] += (held * (1 - moving)).sum()
            self.counters[UNSCREENED] += (held * moving).sum() - is_active.sum()
            count_keys(self.histogram, (self._keys >> 16) + BINS // 2, valid)

    def narrow(self, second: bool) -> None:
        narrow(self.counters, self.histogram, self.round.budget, second)

    def count_low_halves(self) -> None:
        is_near = self._keys >> 16 == self.counters[THRESHOLD] >> 16
        is_near &= self._keys != screening.NEVER
        count_keys(self.histogram, self._keys & (BINS - 1), is_near)

    def count_ties(self) -> None:
        self._ties = self._by_row(self._screened, self._are_tied())

    def _are_tied(self) -> Tensor:
        return (self._keys == self.counters[THRESHOLD]) & (self._keys != screening.NEVER)

    def ties(self) -> Tensor:
        return self._ties

    def switch(self, other_ties: Tensor | None) -> None:
        keys, threshold = self._keys, self.counters[THRESHOLD]
        rank: Any = self._are_tied().cumsum(0)
        rank += 0 if other_ties is None else self._screened.spread(other_ties)
        is_on = screening.is_kept(keys, threshold, rank, self.counters[TIES_KEPT])
        was_on = (keys & 1).bool()
        self._flips = is_on & ~was_on, was_on & ~is_on
        self.switched = torch.stack([self._by_row(self._screened, flags) for flags in self._flips])

    def finish(self, gained: list[int], lost: list[int]) -> None:
        """Carry out the switches, given how many weights each tensor gains and loses."""
        on = self._among(self._screened, self._flips[0], gained)
        leaving = self._slots_of_screened.index_select(0, _where(self._flips[1], sum(lost)))
        centers, before = self.read(WEIGHTS, on), self.slots
        off = self._places(before.places.index_select(0, leaving), lost)
        self.write(off, self.fields["center"].index_select(0, leaving))
        self.write(on, centers + self._proposal(on))
        stays = torch.ones_like(before.places).scatter_(0, leaving, 0)
        stays = _where(stays, len(stays) - len(leaving))
        places, order = torch.cat([before.places[stays], on.places]).sort()
        new = {"center": centers, "age": torch.ones_like(centers, dtype=torch.int16)}
        self.fields = {
            name: torch.cat([field[stays], new.get(name, torch.zeros_like(centers))])[order]
            for name, field in self.fields.items()
        }
        counts = np.array(before.counts, np.int64) + gained - lost
        self.slots, self.counts[0] = self._places(places, counts.tolist()), self.sent(counts)

    def release(self) -> None:
        super().release()
        for name in (
            *("_screened", "_valid", "_screen_gradient", "_prepared", "_keys"),
            *("_slots_of_screened", "_flips"),
        ):
            vars(self).pop(name, None)
