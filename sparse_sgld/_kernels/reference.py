"""The passes in plain torch, for any device. They use no float64 unless the weights do.

They work on chunks of tiles, [tiles, tile], in which a tensor's settings are columns, [tiles, 1].
So memory is bounded, and the number of operators does not grow with the number of tensors.
"""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_sgld._rules import draws, langevin, screening
from sparse_sgld._rules.screening import NEVER

from . import table
from .entries import Entry
from .interface import Shard
from .table import BINS, BUDGETED, CUT, FAULTS, MODE, RESTING, UNSCREENED, WANTED
from .tiles import Tiled

CHUNK = 512  # tiles
WEIGHTS, GRADIENT, SCREEN_GRADIENT = range(3)


class Chunk(NamedTuple):
    tiles: slice
    owner: Tensor
    row: Any  # the table's columns by name, and `first`: the position at which each tile starts
    runs: list[tuple[int, slice, slice]]  # a row, a run of its positions, and their place here


class Choice(NamedTuple):
    """The screened or probed weights of each tile, [tiles, most]."""

    position: Tensor
    place: Tensor  # in the tile
    real: Tensor  # false for the rest of a tile's room

    def of(self, values: Tensor) -> Tensor:
        return values.gather(1, self.place)

    def spread(self, values: Tensor, like: Tensor) -> Tensor:
        """Return [tiles, tile] with `values` at the chosen places, and zeros elsewhere."""
        wider = values.new_zeros(len(like), like.shape[1] + 1)
        return wider.scatter_(1, self.place.where(self.real, like.shape[1]), values)[:, :-1]


class Reference(Tiled):
    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        super().__init__(shards, entries)
        self.ledger = self.owner.new_zeros(table.LEDGER)
        self._wholes = self.owner.new_zeros(self.table.wholes.shape)
        self._reals = self.owner.new_zeros(self.table.reals.shape, dtype=self.dtype)
        self.probed = self._reals[:, -2:]
        self._keys: list[Tensor] = []  # of each chunk

    def layout(self, weights: Tensor) -> table.Layout | None:
        return table.ROW_MAJOR if weights.is_contiguous() else None

    def addresses(self, weights: Tensor, first: Tensor | None, second: Tensor | None) -> list[int]:
        return [0, 0, 0]

    def send(self, keep_faults: bool = False) -> None:
        self.upload(self.ledger[keep_faults:], torch.from_numpy(self.table.ledger[keep_faults:]))
        self.upload(self._wholes, torch.from_numpy(self.table.wholes).contiguous())
        self.upload(self._reals, torch.from_numpy(self.table.reals).contiguous().to(self.dtype))

    def _chunks(self) -> Iterator[Chunk]:
        starts = (self.table.rows["first_tile"] * self.tile).tolist()
        for first in range(0, len(self.owner), CHUNK):
            tiles = slice(first, min(first + CHUNK, len(self.owner)))
            owner, runs = self.owner[tiles], []
            for index in range(self.table.owner[first], self.table.owner[tiles.stop - 1] + 1):
                lead = first * self.tile - starts[index]
                run = slice(max(lead, 0), min(lead + CHUNK * self.tile, self.lengths[index]))
                runs.append((index, run, slice(run.start - lead, run.stop - lead)))
            columns = [
                column
                for part in (self._wholes, self._reals)
                for column in part.index_select(0, owner).split(1, 1)
            ]
            row = SimpleNamespace(**dict(zip(table.WHOLES + table.REALS, columns, strict=True)))
            number = torch.arange(tiles.start, tiles.stop, device=self.device)[:, None]
            row.first = row.offset + (number - row.first_tile) * self.tile
            yield Chunk(tiles, owner, row, runs)

    def _pieces(
        self, chunk: Chunk, which: int, values: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Pair the runs of the weights or of a gradient with their places in `values`."""
        theirs, ours = [], []
        for row, run, place in chunk.runs:
            if (tensor := self._tensors[row][which]) is not None:
                theirs.append(tensor.view(-1)[run])
                ours.append(values.view(-1)[place])
        return theirs, ours

    def _read(self, chunk: Chunk, which: int) -> Tensor:
        values = torch.zeros_like(self.age[chunk.tiles], dtype=self.dtype)
        theirs, ours = self._pieces(chunk, which, values)
        if ours:
            torch._foreach_copy_(ours, theirs)
        return values

    def _field(self, chunk: Chunk, name: str) -> Tensor:
        """Return a field in place, or zeros that lead nowhere if no tensor has it."""
        if name in self.fields:
            return self.fields[name][chunk.tiles]
        return torch.zeros_like(self.age[chunk.tiles], dtype=self.dtype)

    def _theta(self, chunk: Chunk) -> Tensor:
        return self._read(chunk, WEIGHTS) + self._field(chunk, "residual")

    def _write(self, chunk: Chunk, theta: Tensor, where: Tensor, exactly: bool = True) -> None:
        """Set some weights. `exactly` keeps what rounding to 16 bits loses."""
        merged = theta.where(where, self._read(chunk, WEIGHTS))
        torch._foreach_copy_(*self._pieces(chunk, WEIGHTS, merged))
        if exactly and "residual" in self.fields:
            _assign(self._field(chunk, "residual"), theta - self._read(chunk, WEIGHTS), where)

    def _stream(self, chunk: Chunk, purpose: int) -> tuple[Tensor, Tensor]:
        key, tweak = self.table.ledger[[table.KEY, table.TWEAK]].tolist()
        return draws.stream(key, tweak, chunk.row.number, purpose)

    def _choose(self, chunk: Chunk, name: str, purpose: int) -> Choice:
        row, stream = chunk.row, self._stream(chunk, purpose)
        count, length = getattr(row, name), getattr(row, f"{name}_stretch")
        here = self.table.rows[chunk.runs[0][0] : chunk.runs[-1][0] + 1]
        span = here["length"].clip(max=self.tile) << draws.FRACTION
        most = int((span // here[f"{name}_stretch"]).max()) + 2
        shift = draws.shift_of(length, *stream)
        stretch = draws.stretch_of(row.first, length, shift)
        stretch = stretch + torch.arange(most, device=self.device)
        position = draws.chosen(stretch, count, length, shift, *stream)
        end = torch.minimum(row.first + self.tile, row.offset + row.length)
        real = (position >= row.first) & (position < end) & (stretch <= count)
        real &= (count > 0) & (row.moving != 0)
        return Choice(position, (position - row.first).where(real, 0), real)

    def survey(self) -> None:
        for chunk in self._chunks():
            row, gradient = chunk.row, self._read(chunk, GRADIENT)
            fit = gradient.abs() <= row.limit
            if any(first is not second for _, first, second in self._tensors):
                fit &= self._read(chunk, SCREEN_GRADIENT).abs() <= row.limit
            faults = (~fit.all(1)).long()
            self.record[1].scatter_add_(0, chunk.owner, faults)
            self.ledger[FAULTS] += faults.sum()
            if self.table.rows["relevant"].any():
                probes = self._choose(chunk, "probes", draws.PROBE)
                age, theta = probes.of(self.age[chunk.tiles]), probes.of(self._theta(chunk))
                slope = langevin.with_prior(probes.of(gradient), theta, row.shrinkage)
                moment = langevin.next_moment(probes.of(self._field(chunk, "moment")), slope)
                rms = langevin.root_mean_square(moment, langevin.next_age(age))
                counts = probes.real & (age != 0) & (row.relevant != 0)
                sums = rms.where(counts, 0).sum(1), counts.sum(1).to(self.dtype)
                self.probed += torch.zeros_like(self.probed).index_add_(
                    0, chunk.owner, torch.stack(sums, 1)
                )

    def score(self) -> None:
        mode, self._keys = self.table.ledger[MODE], []
        for chunk in self._chunks():
            row, active = chunk.row, self.age[chunk.tiles] != 0
            goes = (row.moving != 0) & (self.ledger[FAULTS] == 0)
            screened = self._choose(chunk, "screened", draws.SCREEN)
            screened = screened._replace(real=screened.real & goes)
            was_active = screened.of(active) & screened.real
            if mode == table.TRIM:
                keys = screening.key_of(screened.of(self._theta(chunk)).abs(), was_active)
                keys = keys.where(was_active, NEVER)
            else:
                theta, rms = self._move(chunk, goes, commit=mode == table.MOVE)
                if mode == table.PREVIEW:
                    held_out = screened.spread(screened.real, theta)
                    self._write(chunk, theta.where(~held_out, 0), goes, exactly=False)
                    continue
                self._write(chunk, theta, goes)
                keys = self._score(chunk, screened, was_active, theta, rms)
            self._keys.append(keys)
            if self.table.ledger[BUDGETED]:
                held = active.sum(1, keepdim=True) * row.sparse
                self.ledger[RESTING] += (held * (1 - row.moving)).sum()
                self.ledger[UNSCREENED] += (held * row.moving).sum() - was_active.sum()
                self._count((keys >> 16) + BINS // 2, keys != NEVER)

    def _move(self, chunk: Chunk, goes: Tensor, commit: bool) -> tuple[Tensor, Tensor]:
        """Return the new weights and their rms gradients."""
        row, theta, ages = chunk.row, self._theta(chunk), self.age[chunk.tiles]
        moments, velocities = self._field(chunk, "moment"), self._field(chunk, "velocity")
        active, preconditioned = ages != 0, row.preconditioned != 0
        position = row.first + torch.arange(self.tile, device=self.device)
        noise = draws.normal(draws.bits(position, *self._stream(chunk, draws.NOISE)))
        slope = langevin.with_prior(self._read(chunk, GRADIENT), theta, row.shrinkage)
        moment, age = langevin.next_moment(moments, slope), langevin.next_age(ages)
        rms = langevin.root_mean_square(moment, age)
        h = langevin.preconditioner(rms, row.momentum).where(preconditioned, 1)
        velocity = langevin.next_velocity(
            velocities, slope, noise, h, row.lr, row.momentum, row.heat
        )
        if commit:
            _assign(velocities, velocity, goes & active & (row.momentum != 0))
            _assign(moments, moment, goes & active & preconditioned)
            _assign(ages, age, goes & preconditioned)
        return (theta + velocity).where(active, 0), rms

    def _proposal(self, chunk: Chunk, screened: Choice) -> Tensor:
        word = draws.bits(screened.position, *self._stream(chunk, draws.SPIKE))
        return draws.normal(word) * chunk.row.spike_deviation

    def _score(
        self, chunk: Chunk, screened: Choice, active: Tensor, theta: Tensor, rms: Tensor
    ) -> Tensor:
        row = chunk.row
        score = screening.score(
            screened.of(theta).where(active, self._proposal(chunk, screened)),
            screened.of(self._read(chunk, SCREEN_GRADIENT)),
            draws.logistic(draws.bits(screened.position, *self._stream(chunk, draws.COIN))),
            screening.relevance(screened.of(rms), row.probed_sum / row.probed.clamp(min=1), active),
            row.curvature,
            row.num_data,
            row.boost,
        )
        return screening.key_of(score - row.price, active).where(screened.real, NEVER)

    def _count(self, bins: Tensor, counts: Tensor) -> None:
        histogram = torch.zeros_like(self.histogram, dtype=torch.int32)
        self.histogram += histogram.scatter_add_(0, bins.long().view(-1), counts.int().view(-1))

    def narrow(self, second: bool) -> None:
        ledger, histogram = self.ledger, self.histogram
        wanted = ledger[WANTED]
        if not second:
            terms = ledger[table.ALLOWED], ledger[table.FINAL], ledger[table.SHARE]
            wanted = screening.room(*terms, ledger[RESTING]) - ledger[UNSCREENED]
        from_here_up = histogram.sum() - histogram.cumsum(0) + histogram
        half = ((from_here_up >= wanted).sum() - 1).clamp(min=0)
        above = histogram.where(torch.arange(BINS, device=self.device) > half, 0).sum()
        ledger[WANTED] = wanted - above
        ledger[CUT] = ledger[CUT] + half if second else (half - BINS // 2) * BINS
        histogram.zero_()

    def count_low_halves(self) -> None:
        for keys in self._keys:
            self._count(keys & (BINS - 1), (keys >> 16 == self.ledger[CUT] >> 16) & (keys != NEVER))

    def count_ties(self) -> Tensor:
        counts = [(keys == self.ledger[CUT]).sum(1) for keys in self._keys]
        return torch.cat([self.owner[:0], *counts])

    def switch(self, ties: Tensor | None) -> None:
        cut, wanted = self.ledger[CUT], self.ledger[WANTED]
        for chunk, keys in zip(self._chunks(), self._keys, strict=True):
            place = (keys == cut).cumsum(1)
            if ties is not None:
                place += ties[chunk.tiles, None] - place[:, -1:]
            change = screening.is_kept(keys, cut, place, wanted).int() - (keys & 1)
            self.record[0].scatter_add_(0, chunk.owner, change.sum(1))
            screened, ages = self._choose(chunk, "screened", draws.SCREEN), self.age[chunk.tiles]
            change = screened.spread(change, ages)
            born, changed = change > 0, change != 0
            theta = screened.spread(self._proposal(chunk, screened), ages)
            self._write(chunk, theta.where(born, 0), changed, exactly=False)
            _assign(ages, born.to(ages.dtype), changed)
            for name in self.fields:
                self._field(chunk, name).masked_fill_(changed, 0)
        self._keys = []


def _assign(field: Tensor, values: Tensor, where: Tensor) -> None:
    field.copy_(values.where(where, field))
