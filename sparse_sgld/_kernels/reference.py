"""The passes in plain torch, for any device. They use no float64 unless the weights do.

They work on chunks of tiles, [tiles, tile], in which a tensor's settings are columns, [tiles, 1].
So memory is bounded, and the number of operators does not grow with the number of tensors.
Comparisons and `torch.where` cost ten times what arithmetic does on a CPU, so work on all weights
selects with masks of bits.
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_sgld._rules import draws, langevin, screening
from sparse_sgld._rules.screening import NEVER

from . import table
from .backend import GRADIENT, SCREEN_GRADIENT, WEIGHTS, Shard
from .entries import Entry
from .table import BINS, IDLE, NONFINITE, THRESHOLD, TIES_KEPT, UNSCREENED
from .tiles import Tiled

CHUNK = 256  # tiles


class Chunk(NamedTuple):
    tiles: slice
    rows: slice  # of the tensors that it touches
    runs: list[tuple[int, slice, slice]]  # a row, a run of its positions, and their place here
    # The columns of the table and of the options by name, and what `_cut_into_chunks` derives.
    each: Any


class Choice(NamedTuple):
    """The screened or probed weights of each tile, [tiles, most]."""

    place: Tensor  # in the tile
    valid: Tensor  # false for the rest of a tile's room

    def of(self, values: Tensor) -> Tensor:
        return values.gather(1, self.place)

    def put(self, field: Tensor, values: Any) -> Tensor:
        """Return a copy of `field` with `values` at the chosen places."""
        wider = torch.cat([field, field[:, :1]], 1)  # the others are written to its last column
        return wider.scatter_(1, self.place.where(self.valid, field.shape[1]), values)[:, :-1]


class Reference(Tiled):
    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self.counters = self.owner.new_zeros(table.COUNTERS)
        self._integers = self.owner.new_zeros(self.table.integers.shape)
        self._floats = self.owner.new_zeros(self.table.floats.shape, dtype=self.dtype)
        self._chunks: list[Chunk] = []
        self._scored: list[tuple[Tensor, ...]] = []  # by chunk: sort keys, places and proposals

    def layout(self, weights: Tensor) -> table.Layout | None:
        return table.ROW_MAJOR if weights.is_contiguous() else None

    def reset(self) -> None:
        self.upload_counters(self.counters)
        self.upload(self._integers, self.table.integers)
        self.upload(self._floats, self.table.floats)
        self._chunks = list(self._cut_into_chunks())

    def _cut_into_chunks(self) -> Iterator[Chunk]:
        starts, owners = (self.table.rows["first_tile"] * self.tile).tolist(), self.table.owner
        columns: dict[str, Tensor] = {}
        for names, part in ((table.COLUMNS, self._integers), (table.Options._fields, self._floats)):
            by_tile = part.t().index_select(1, self.owner)
            columns |= zip(names, by_tile.unsqueeze(2), strict=True)
        number = torch.arange(len(owners), device=self.device)[:, None]
        columns["first"] = columns["offset"] + (number - columns["first_tile"]) * self.tile
        size = (columns["offset"] + columns["length"] - columns["first"]).clamp(max=self.tile)
        purposes = torch.arange(0, draws.PROBE + 1, 2, device=self.device)
        streams = draws.stream(*self.round.key, columns["number"], purposes)
        columns["keys"], columns["tweaks"] = streams
        for name, purpose in (("screened", draws.SCREEN), ("probes", draws.PROBE)):
            width, stream = columns[f"{name}_width"], _stream(columns, purpose)
            columns[f"{name}_shift"] = shift = draws.shift_of(width, *stream)
            columns[f"{name}_stratum"] = draws.stratum_of(columns["first"], width, shift)
            columns[f"{name}_end"] = size * (columns[name] > 0) * columns["moving"]
        for first in range(0, len(owners), CHUNK):
            tiles, runs = slice(first, min(first + CHUNK, len(owners))), []
            rows = slice(int(owners[first]), int(owners[tiles.stop - 1]) + 1)
            for row in range(rows.start, rows.stop):
                lead = first * self.tile - starts[row]
                run = slice(max(lead, 0), min(lead + CHUNK * self.tile, self.lengths[row]))
                runs.append((row, run, slice(run.start - lead, run.stop - lead)))
            each = SimpleNamespace(**{name: column[tiles] for name, column in columns.items()})
            yield Chunk(tiles, rows, runs, each)

    def _has_second(self, rows: slice) -> bool:
        """Say whether the scores of some tensors use a gradient of their own."""
        return any(map(operator.is_not, *(tensors[rows] for tensors in self.operands[1:])))

    def _pieces(self, chunk: Chunk, which: int) -> dict[torch.dtype, list[tuple[Tensor, slice]]]:
        """Return the runs of the weights or of a gradient, each with its place in the chunk.

        They are by dtype, since `_foreach_copy_` between two is wrong on CUDA (pytorch#173383).
        """
        pieces = defaultdict(list)
        for row, run, place in chunk.runs:
            if (tensor := self.operands[which][row]) is not None:
                pieces[tensor.dtype].append((tensor.view(-1)[run], place))
        return pieces

    def _read(self, chunk: Chunk, which: int) -> Tensor:
        """Return a chunk's weights or gradient. It may be a view of them."""
        parts = []
        for dtype, pieces in self._pieces(chunk, which).items():
            if len(pieces[0][0]) == self.age[chunk.tiles].numel():  # one run fills the chunk
                return pieces[0][0].view(-1, self.tile).to(self.dtype)
            values = torch.zeros_like(self.age[chunk.tiles], dtype=dtype)
            places = [values.view(-1)[place] for _, place in pieces]
            torch._foreach_copy_(places, [run for run, _ in pieces])
            parts.append(values.to(self.dtype))
        return sum(parts[1:], parts[0]) if parts else self._field(chunk, "none")

    def _write(self, chunk: Chunk, theta: Tensor) -> None:
        for dtype, pieces in self._pieces(chunk, WEIGHTS).items():
            flat = theta.to(dtype).reshape(-1)
            torch._foreach_copy_([run for run, _ in pieces], [flat[place] for _, place in pieces])

    def _field(self, chunk: Chunk, name: str) -> Tensor:
        """Return a field in place, or zeros that lead nowhere if no tensor has it."""
        if name in self.fields:
            return self.fields[name][chunk.tiles]
        return torch.zeros_like(self.age[chunk.tiles], dtype=self.dtype)

    def _theta(self, chunk: Chunk, weights: Tensor) -> Tensor:
        return weights + self._field(chunk, "residual") if "residual" in self.fields else weights

    def _bits(self, chunk: Chunk, purpose: int, place: Tensor) -> Tensor:
        return draws.bits(chunk.each.first.int() + place.int(), *_stream(vars(chunk.each), purpose))

    def _choose(self, chunk: Chunk, name: str, purpose: int) -> Choice:
        columns, rows = vars(chunk.each), self.table.rows[chunk.rows]
        span = rows["length"].clip(max=self.tile) << draws.FRACTION
        most = int((span // rows[f"{name}_width"]).max()) + 2
        stratum = columns[f"{name}_stratum"] + torch.arange(most, device=self.device)
        cuts = columns[name], columns[f"{name}_width"], columns[f"{name}_shift"]
        place = draws.chosen(stratum, *cuts, *_stream(columns, purpose)) - columns["first"]
        valid = (place >= 0) & (place < columns[f"{name}_end"]) & (stratum <= columns[name])
        return Choice(place.clamp(0, self.tile - 1), valid)

    def check(self) -> None:
        failures, self.probed = [self.owner[:0]], torch.zeros_like(self.probed)
        has_second = self._has_second(slice(None))
        for chunk in self._chunks:
            gradient = self._read(chunk, GRADIENT)
            size = gradient.abs()
            if has_second:
                size += self._read(chunk, SCREEN_GRADIENT).abs()
            # A sum carries a NaN on every device, which a maximum does not.
            is_finite = (size.amax(1) <= chunk.each.gradient_limit[:, 0]) & (size.sum(1) >= 0)
            failures.append((~is_finite).long())
            if self.table.options["uses_relevance"][chunk.rows].any():
                self._probe(chunk, gradient)
        failed = self.by_tensor(torch.cat(failures))
        self.counts[1] += failed
        self.counters[NONFINITE] += failed.sum()

    def _probe(self, chunk: Chunk, gradient: Tensor) -> None:
        probes, each = self._choose(chunk, "probes", draws.PROBE), chunk.each
        age = probes.of(self.age[chunk.tiles])
        theta = probes.of(self._theta(chunk, self._read(chunk, WEIGHTS)))
        slope = langevin.with_prior(probes.of(gradient), theta, each.shrinkage)
        moment = probes.of(self._field(chunk, "moment"))
        mass = langevin.moment_mass(langevin.next_age(age), each.log_moment_decay)
        rms = langevin.root_mean_square(langevin.next_moment(moment, slope, each.moment_rate), mass)
        counts = probes.valid & (age != 0) & (each.uses_relevance != 0)
        sums = torch.stack([rms.where(counts, 0).sum(1), counts.sum(1).to(self.dtype)], 1)
        # Not `index_add_`: on CUDA the order of its sums varies, and the ranks would drift apart.
        rows = torch.arange(chunk.rows.start, chunk.rows.stop, device=self.device)
        owns = rows[:, None] == self.owner[chunk.tiles]
        self.probed[chunk.rows] += sums.where(owns[:, :, None], 0).sum(1)

    def score(self) -> None:
        mode, self._scored = self.round.mode, []
        for chunk in self._chunks:
            each, active = chunk.each, self.age[chunk.tiles].clamp(max=1)
            goes = (each.moving != 0) & (self.counters[NONFINITE] == 0)
            screened = self._choose(chunk, "screened", draws.SCREEN)
            valid, proposal = screened.valid & goes, self._proposal(chunk, screened.place)
            was_active = screened.of(active).bool() & valid
            if mode == table.TRIM:
                theta = screened.of(self._theta(chunk, self._read(chunk, WEIGHTS)))
                keys = screening.sort_key(theta.abs(), was_active).where(was_active, NEVER)
            else:
                gradient = self._read(chunk, GRADIENT)
                theta, rms = self._move(chunk, gradient, active, goes)
                if mode == table.HOLD_OUT:
                    self._write(chunk, Choice(screened.place, valid).put(theta, 0))
                    continue
                self._write(chunk, theta)
                if "residual" in self.fields:
                    self._field(chunk, "residual").copy_(theta - self._read(chunk, WEIGHTS))
                if self._has_second(chunk.rows):
                    gradient = self._read(chunk, SCREEN_GRADIENT)
                theta = screened.of(theta).where(was_active, proposal)
                others = screened.of(gradient), screened.of(rms)
                keys = self._keys(chunk, screened.place, was_active, theta, *others)
                keys = keys.where(valid, NEVER)
            if self.table.options["row_length"][chunk.rows].any():
                keys = screening.anchored(keys, each.first + screened.place, each.row_length)
            self._scored.append((keys, screened.place.short(), proposal))
            if self.round.budget is not None:
                held = active.sum(1, keepdim=True, dtype=torch.int16) * each.sparse
                self.counters[IDLE] += (held * (1 - each.moving)).sum()
                self.counters[UNSCREENED] += (held * each.moving).sum() - was_active.sum()
                counted = was_active if mode == table.TRIM else valid
                count_keys(self.histogram, (keys >> 16) + BINS // 2, counted)

    def _move(
        self, chunk: Chunk, gradient: Tensor, active: Tensor, goes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update the state in the tiles where the step `goes` on. Return θ and its rms gradient."""
        each, ages, options = chunk.each, self.age[chunk.tiles], self.table.options[chunk.rows]
        theta = self._theta(chunk, self._read(chunk, WEIGHTS))
        slope = langevin.with_prior(gradient, theta, each.shrinkage)
        rms, h, noise = theta.new_zeros(()).expand_as(theta), torch.ones_like(each.lr), each.lr * 0
        if options["preconditioned"].any():
            moments, updates = self._field(chunk, "moment"), goes & (each.preconditioned != 0)
            _assign(moments, langevin.next_moment(moments, slope, each.moment_rate), updates)
            _assign(ages, langevin.next_age(ages), updates)
            mass = langevin.moment_mass(ages, each.log_moment_decay)
            rms = langevin.root_mean_square(moments, mass)
            h = langevin.preconditioner(rms, each.momentum, each.epsilon)
            h = h if options["preconditioned"].all() else h.where(each.preconditioned != 0, 1)
        if options["noise_variance"].any():
            place = torch.arange(self.tile, device=self.device)
            z = draws.normal(self._bits(chunk, draws.NOISE, place))
            noise = langevin.noise(z, h, each.noise_variance, each.noise_limit)
        velocities = self._field(chunk, "velocity")
        velocity = langevin.next_velocity(velocities, slope, noise, h, each.lr, each.momentum)
        moved = langevin.next_weight(theta, velocities, velocity, each.lookahead, each.decay)
        _assign(velocities, velocity, goes & (each.momentum != 0))
        _zero_unless(moved, active)
        _assign(moved, theta, ~goes)
        return moved, rms

    def _proposal(self, chunk: Chunk, place: Tensor) -> Tensor:
        return draws.normal(self._bits(chunk, draws.SPIKE, place)) * chunk.each.spike_deviation

    def _keys(
        self, chunk: Chunk, place: Tensor, active: Tensor, theta: Tensor, slope: Tensor, rms: Tensor
    ) -> Tensor:
        each, probed = chunk.each, self.probed.index_select(0, self.owner[chunk.tiles])
        score = screening.score(
            theta,
            slope,
            draws.logistic(self._bits(chunk, draws.COIN, place)),
            screening.relevance(rms, probed[:, :1] / probed[:, 1:].clamp(min=1), active),
            each.curvature,
            each.num_data,
            each.boost,
        )
        return screening.sort_key(score - each.penalty, active)

    def narrow(self, second: bool) -> None:
        narrow(self.counters, self.histogram, self.round.budget, second)

    def count_low_halves(self) -> None:
        high = (self.counters[THRESHOLD] >> 16).int()
        for keys, *_ in self._scored:
            count_keys(self.histogram, keys & (BINS - 1), (keys >> 16 == high) & (keys != NEVER))

    def count_ties(self) -> None:
        counts = [(keys == self.counters[THRESHOLD].int()).sum(1) for keys, *_ in self._scored]
        self.ties_by_tile = torch.cat([self.owner[:0], *counts])

    def switch(self, other_ties: Tensor | None) -> None:
        threshold, gains = self.counters[THRESHOLD].int(), [self.owner[:0]]
        ties_before = self.ties_through(other_ties) - self.ties_by_tile
        ties_kept = (self.counters[TIES_KEPT] - ties_before).clamp(0, self.tile).int()
        for chunk, (keys, place, proposal) in zip(self._chunks, self._scored, strict=True):
            rank = (keys == threshold).cumsum(1, dtype=torch.int32)
            is_on = screening.is_kept(keys, threshold, rank, ties_kept[chunk.tiles, None])
            change = is_on.int() - (keys & 1)
            gains.append(change.sum(1))
            changed, ages = Choice(place.long(), change.bool()), self.age[chunk.tiles]
            theta = _zero_unless(proposal, is_on)
            self._write(chunk, changed.put(self._read(chunk, WEIGHTS), theta))
            marked = changed.put(ages, -is_on.short())  # −1 for the weights that are switched on
            for name in self.fields:
                _zero_unless(self._field(chunk, name), marked.clamp(0, 1))
            ages.copy_(marked.abs())
        self.counts[0] += self.by_tensor(torch.cat(gains))
        self._scored = []


def count_keys(histogram: Tensor, bins: Tensor, counts: Tensor) -> None:
    new = torch.zeros_like(histogram, dtype=torch.int32)
    histogram += new.scatter_add_(0, bins.long().view(-1), counts.int().view(-1))


def narrow(
    counters: Tensor, histogram: Tensor, budget: tuple[int, int, int] | None, second: bool
) -> None:
    wanted = counters[TIES_KEPT]
    if not second and budget is not None:
        wanted = screening.room(*budget, counters[IDLE]) - counters[UNSCREENED]
    from_here_up = histogram.sum() - histogram.cumsum(0) + histogram
    half = ((from_here_up >= wanted).sum() - 1).clamp(min=0)
    above = histogram.where(torch.arange(BINS, device=histogram.device) > half, 0).sum()
    counters[TIES_KEPT] = wanted - above
    counters[THRESHOLD] = counters[THRESHOLD] + half if second else (half - BINS // 2) * BINS
    histogram.zero_()


def _stream(columns: dict[str, Tensor], purpose: int) -> tuple[Tensor, Tensor]:
    return columns["keys"][:, purpose // 2, None], columns["tweaks"][:, purpose // 2, None]


def _bits_of(values: Tensor) -> Tensor:
    return values.view({2: torch.int16, 4: torch.int32, 8: torch.int64}[values.element_size()])


def _zero_unless(values: Tensor, flags: Tensor) -> Tensor:
    """Zero `values` in place, NaN included, where the flags are 0 and not 1."""
    _bits_of(values).bitwise_and_(flags.to(_bits_of(values).dtype, copy=True).neg_())
    return values


def _assign(target: Tensor, values: Tensor, flags: Tensor) -> None:
    """Copy `values` into `target` where the flags are 1."""
    _bits_of(target).bitwise_xor_(_zero_unless(_bits_of(target) ^ _bits_of(values), flags))
