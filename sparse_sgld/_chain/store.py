"""Where each parameter's state is held: by a back end while stepping, in an entry otherwise."""

import operator
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from sparse_sgld import _kernels, _shards
from sparse_sgld._kernels.backend import Backend, Shard
from sparse_sgld._kernels.entries import Entry, active_count, is_sound, mask_of, working_dtype
from sparse_sgld._rules.budget import Budget

# In plain torch, centered tensors are taken in this many parts, which bounds a step's temporaries.
CENTERED_PARTS, LEAST_IN_PART = 8, 2**24
ANCHORS_SHARE = 0.9  # of a budget, at most
_SIGNATURE = operator.attrgetter("requires_grad", "device", "dtype", "shape")


def _kind_for(parameter: Tensor) -> type[Backend]:
    """A tensor that wraps others has no memory of its own for fused kernels to work on."""
    own = _shards.local(parameter)
    if hasattr(own, "__tensor_flatten__"):
        return _kernels.Reference
    return _kernels.choose(own.device, working_dtype(own))


class Part:
    """Trainable parameters that share a device, precision, sharding, cost and kind of center."""

    def __init__(
        self, numbered: dict[int, Tensor], entries: list[Entry], counts: list[int], cost: int
    ) -> None:
        self.cost = cost
        self.numbers, self.params = list(numbered), list(numbered.values())
        self.sizes = [parameter.numel() for parameter in self.params]
        self.sparse: list[bool] = [entry["sparse"] for entry in entries]
        self.sparse_sizes = [*map(operator.mul, self.sizes, self.sparse)]
        self.centered = "center" in entries[0]
        self.ranks = _shards.ranks_of(self.params[0])
        self.is_plain = not any(map(_shards.is_sharded, self.params))
        first, kinds = _shards.local(self.params[0]), set(map(_kind_for, self.params))
        kind = _kernels.Reference if _kernels.Reference in kinds else kinds.pop()
        if self.centered:
            kind = _kernels.for_centered(kind, first.device, working_dtype(first))
        shards = [
            Shard(_shards.local(p), number, p.numel(), _shards.span_of(p).start)
            for number, p in numbered.items()
        ]
        self.backend = kind(shards, entries)
        self.first_counts = counts
        self.update_counts()

    def update_counts(self) -> None:
        """Bring `counts` up to date over all ranks, so that one rank alone may read it later."""
        self.counts = _shards.summed(self.backend.counts, self.ranks)

    def local(self, tensors: list[Any]) -> list[Any]:
        return tensors if self.is_plain else [_shards.local(tensor) for tensor in tensors]

    def entry(self, row: int) -> Entry:
        return {"sparse": self.sparse[row], **self.backend.entry(row)}


class Store:
    """Holds trainable parameters in parts, and forms them anew when they move, freeze or thaw.

    The entry of a sharded parameter is that of this rank's part, with positions counted within it.
    """

    def __init__(self, counts_frozen: bool) -> None:
        self.counts_frozen = counts_frozen  # whether frozen weights are part of the budget
        self.costs: dict[Tensor, int] | None = None  # of a weight, under a budget in operations
        self.weights = 0  # that count
        self.total = self.dense = 0  # their cost, and that of those which are never screened
        self.names: dict[Tensor, str] = {}  # of the sampler's parameters, in their order
        self.entries: defaultdict[Tensor, Entry] = defaultdict(dict)
        self.parts: list[Part] = []
        self.places: dict[Tensor, tuple[Part, int]] = {}  # parameter → its part and its row there
        self._totals: dict[Tensor, int] = {}  # active weights on all ranks, of sharded entries
        self._sizes: dict[Tensor, int] = {}  # when the state was entered
        self._signature: list[Any] | None = None
        self._centered: list[Tensor] | None = None  # kept for as long as the parts are
        self.with_rows: list[Tensor] = []  # the matrices of which no row should be emptied

    def measure(self) -> None:
        """Take note of the size of the model, on which the penalty and the budget depend."""
        counted = list(filter(self.is_counted, self.names))
        self.weights = sum(parameter.numel() for parameter in counted)
        self.total = sum(self.cost(p) * p.numel() for p in counted)
        self.dense = sum(self.cost(p) * p.numel() for p in counted if not self.is_sparse(p))

    def cost(self, parameter: Tensor) -> int:
        """Return what each of a tensor's active weights takes from the budget."""
        return 1 if self.costs is None else self.costs.get(parameter, 0)

    def row_lengths(self, budget: Budget | None) -> dict[Tensor, int]:
        """Return those of the matrices whose rows get anchors: as many as the budget can bear."""
        if budget is None or not self.with_rows:
            return {}
        room, lengths = ANCHORS_SHARE * (budget.final - budget.dense), {}
        for p in sorted(self.with_rows, key=len):
            needed = self.cost(p) * len(p)
            if p.requires_grad and self.is_sparse(p) and not self.is_centered(p) and needed <= room:
                room, lengths[p] = room - needed, p.numel() // len(p)
        return lengths

    def is_counted(self, parameter: Tensor) -> bool:
        """Say whether a parameter is part of the budget and of the density."""
        return self.counts_frozen or parameter.requires_grad

    def active(self) -> int:
        """Return the cost of the active weights that count."""
        return sum(self.cost(p) * count for p, count in self.counts().items() if self.is_counted(p))

    def frozen(self) -> int:
        """Return what frozen sparse tensors take from the budget."""
        counts = self.unpacked_counts().items() if self.counts_frozen else ()
        return sum(self.cost(p) * n for p, n in counts if self.is_sparse(p) and not p.requires_grad)

    def unpack(self) -> defaultdict[Tensor, Entry]:
        """Return every parameter's entry, on the parameter's device, to be read or changed."""
        for part in self.parts:
            self.entries.update((p, part.entry(row)) for row, p in enumerate(part.params))
            if part.ranks is not None:
                self._totals.update(zip(part.params, part.counts[0].tolist(), strict=True))
        self.parts, self.places, self._signature = [], {}, None
        for parameter in self.names:
            for name, value in self.entries.get(parameter, {}).items():
                if isinstance(value, Tensor):
                    self.entries[parameter][name] = value.to(parameter.device)
        return self.entries

    def enter(self, entries: dict[Tensor, Entry]) -> None:
        """Add or replace entries. If any is sharded, every rank must call this."""
        self.unpack().update(entries)
        for parameter, entry in entries.items():
            self._sizes[parameter] = parameter.numel()
            if (ranks := _shards.ranks_of(parameter)) is not None:
                own = _shards.local(parameter)
                count = own.new_full((), active_count(own.numel(), entry), dtype=torch.int64)
                self._totals[parameter] = int(_shards.summed(count, ranks))

    def has_state(self, parameter: Tensor) -> bool:
        return parameter in self.places or "sparse" in self.entries.get(parameter, ())

    def pack(self) -> list[Part]:
        """Return the parts, brought up to date with the parameters."""
        signature = [*map(_SIGNATURE, self.names)]
        if signature != self._signature:
            self.unpack()
            families: defaultdict[Any, dict[int, Tensor]] = defaultdict(dict)
            size = max(sum(p.numel() for p in self.names) // CENTERED_PARTS, LEAST_IN_PART)
            before = 0
            for number, p in enumerate(self.names):
                self._check(p)
                if p.requires_grad and p.numel():
                    place = None
                    if self.is_centered(p):
                        place = before // size if _kind_for(p) is _kernels.Reference else 0
                    kind = p.device, working_dtype(p), _shards.ranks_of(p), place
                    families[kind, self.cost(p)][number] = p
                    before += p.numel()
            counts = self.unpacked_counts()
            self.parts = [
                Part(
                    some,
                    [self.entries[p] for p in some.values()],
                    [counts[p] for p in some.values()],
                    cost,
                )
                for (_, cost), some in families.items()
            ]
            self.places = {
                p: (part, row) for part in self.parts for row, p in enumerate(part.params)
            }
            for parameter in self.places:
                del self.entries[parameter]
            self._signature, self._centered = signature, None
            self.measure()
        return self.parts

    def _check(self, parameter: Tensor) -> None:
        """The compiled loops trust sizes and positions, and a user may have changed either."""
        name, size = self.names[parameter], self._sizes.get(parameter, parameter.numel())
        if parameter.numel() != size:
            raise RuntimeError(
                f"{name} had {size:,} weights when it joined the sampler. Resize the model first, "
                "and then build the sampler."
            )
        if not is_sound(_shards.local(parameter).numel(), self.entries[parameter]):
            raise ValueError(
                f'the state of {name} does not fit it: "active" must hold increasing int64 '
                "positions, and every other tensor one value for each of those. To start its state "
                "anew, delete it from sampler.state."
            )

    def entry(self, parameter: Tensor) -> Entry:
        """Return a parameter's entry, only to be read."""
        if parameter in self.places:
            part, row = self.places[parameter]
            return part.entry(row)
        if parameter not in self.names:
            raise ValueError("this tensor is not one of the sampler's parameters")
        return dict(self.entries[parameter])

    def is_sparse(self, parameter: Tensor) -> bool:
        if parameter in self.places:
            part, row = self.places[parameter]
            return part.sparse[row]
        return parameter in self.names and self.entries[parameter]["sparse"]

    def is_centered(self, parameter: Tensor) -> bool:
        if parameter in self.places:
            return self.places[parameter][0].centered
        return "center" in self.entries.get(parameter, ())

    def centered(self) -> list[Tensor]:
        if self._centered is None or not self.parts:
            self._centered = list(filter(self.is_centered, self.names))
        return self._centered

    def unpacked_counts(self) -> dict[Tensor, int]:
        """Return the number of active weights of every parameter that is in no part."""
        return {
            p: self._totals[p] if p in self._totals else active_count(p.numel(), entry)
            for p, entry in self.entries.items()
            if p in self.names
        }

    def counts(self) -> dict[Tensor, int]:
        """Return the number of active weights of every parameter."""
        counts = self.unpacked_counts()
        for part in self.parts:
            counts.update(zip(part.params, part.counts[0].tolist(), strict=True))
        return counts

    def mask(self, parameter: Tensor) -> Tensor:
        if parameter in self.places:
            part, row = self.places[parameter]
            entry = {"active": part.backend.active(row)}
        else:
            entry = self.entry(parameter)
        return _shards.like(parameter, mask_of(_shards.local(parameter), entry))
