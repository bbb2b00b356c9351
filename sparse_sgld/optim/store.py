"""Where the state of every parameter is held: by kernels while stepping, in entries otherwise."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from sparse_sgld import _kernels, _shards
from sparse_sgld._kernels.entries import Entry, active_count, mask_of, working_dtype
from sparse_sgld._kernels.interface import Shard

Group = dict[str, Any]


def parameters_of(groups: list[Group]) -> Iterator[Tensor]:
    for group in groups:
        yield from group["params"]


def name_of(groups: list[Group], parameter: Tensor) -> str:
    """Return the parameter's name if the optimizer was given one, else its place and shape."""
    for number, group in enumerate(groups):
        for index, candidate in enumerate(group["params"]):
            if candidate is parameter and "param_names" in group:
                return str(group["param_names"][index])
            if candidate is parameter:
                return f"parameter {index} of group {number}, shape {tuple(parameter.shape)}"
    raise ValueError("this tensor is not one of the sampler's parameters")


class Part:
    """The trainable parameters that share a device, a precision and a sharding, and so kernels."""

    def __init__(
        self, members: list[tuple[int, int, Tensor]], entries: list[Entry], counts: list[int]
    ) -> None:
        """`members` holds each parameter after its own number and that of its group."""
        self.numbers, self.groups, self.params = map(list, zip(*members, strict=True))
        self.sizes = [parameter.numel() for parameter in self.params]
        self.sparse: list[bool] = [entry["sparse"] for entry in entries]
        self.ranks = _shards.ranks_of(self.params[0])
        self.is_plain = not any(map(_shards.is_sharded, self.params))
        first = _shards.local(self.params[0])
        # A tensor that wraps others has no memory of its own for fused kernels to work on.
        wraps = any(hasattr(_shards.local(p), "__tensor_flatten__") for p in self.params)
        kind = _kernels.Reference if wraps else _kernels.choose(first.device, working_dtype(first))
        self.kernels = kind(
            [
                Shard(_shards.local(p), number, p.numel(), _shards.span_of(p).start)
                for number, p in zip(self.numbers, self.params, strict=True)
            ],
            entries,
        )
        self.screens: tuple[object, list[int]] = None, []  # what decided each tensor's J, and those
        self.take_stock()
        self.first_counts = counts

    def take_stock(self) -> None:
        """Bring `record` up to date over all ranks, so that one rank alone may read it later."""
        self.record = _shards.summed(self.kernels.record, self.ranks)

    def local(self, tensors: list[Any]) -> list[Any]:
        return tensors if self.is_plain else [_shards.local(tensor) for tensor in tensors]

    def entry(self, row: int) -> Entry:
        return {"sparse": self.sparse[row], **self.kernels.entry(row)}


class Store:
    """Holds trainable parameters in parts, and forms them anew when they move, freeze or thaw.

    The entry of a sharded parameter is that of this rank's part, with positions counted within it.
    """

    def __init__(self) -> None:
        self.entries: defaultdict[Tensor, Entry] = defaultdict(dict)
        self.parts: list[Part] = []
        self.places: dict[Tensor, tuple[Part, int]] = {}  # parameter → its part and its row there
        self._totals: dict[Tensor, int] = {}  # active weights on all ranks, of sharded entries
        self._sizes: dict[Tensor, int] = {}  # which kernels rely on, as they work on raw memory
        self._signature: list[Any] | None = None

    def unpack(self) -> defaultdict[Tensor, Entry]:
        """Return every parameter's entry, on the parameter's device, to be read or changed."""
        for part in self.parts:
            self.entries.update((p, part.entry(row)) for row, p in enumerate(part.params))
            if part.ranks is not None:
                self._totals.update(zip(part.params, part.record[0].tolist(), strict=True))
        self.parts, self.places, self._signature = [], {}, None
        for parameter, entry in self.entries.items():
            for name, value in entry.items():
                if isinstance(value, Tensor):
                    entry[name] = value.to(parameter.device)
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

    def pack(self, groups: list[Group]) -> list[Part]:
        """Return the parts, brought up to date with `groups`."""
        signature = [
            (
                index,
                id(parameter),
                parameter.requires_grad,
                parameter.device,
                parameter.dtype,
                parameter.shape,
            )
            for index, group in enumerate(groups)
            for parameter in group["params"]
        ]
        if signature != self._signature:
            self._refuse_resized(groups)
            self.unpack()
            families = defaultdict(list)
            for number, p in enumerate(parameters_of(groups)):
                if p.requires_grad and p.numel():
                    family = p.device, working_dtype(p), _shards.ranks_of(p)
                    families[family].append((number, signature[number][0], p))
            counts = self.unpacked_counts()
            self.parts = [
                Part(some, [self.entries[p] for *_, p in some], [counts[p] for *_, p in some])
                for some in families.values()
            ]
            self.places = {
                p: (part, row) for part in self.parts for row, p in enumerate(part.params)
            }
            for parameter in self.places:
                del self.entries[parameter]
            self._signature = signature
        return self.parts

    def _refuse_resized(self, groups: list[Group]) -> None:
        for parameter in parameters_of(groups):
            if parameter.numel() != self._sizes[parameter]:
                raise RuntimeError(
                    f"{name_of(groups, parameter)} had {self._sizes[parameter]:,} weights when it "
                    "joined the sampler. Resize the model first, and then build the sampler."
                )

    def entry(self, parameter: Tensor) -> Entry:
        """Return a parameter's entry, only to be read."""
        if parameter in self.places:
            part, row = self.places[parameter]
            return part.entry(row)
        if parameter not in self.entries:
            raise ValueError("this tensor is not one of the sampler's parameters")
        return dict(self.entries[parameter])

    def is_sparse(self, parameter: Tensor) -> bool:
        if parameter in self.places:
            part, row = self.places[parameter]
            return part.sparse[row]
        return bool(self.entries[parameter]["sparse"])

    def unpacked_counts(self) -> dict[Tensor, int]:
        """Return the number of active weights of every parameter that is in no part."""
        return {
            p: self._totals[p] if p in self._totals else active_count(p.numel(), entry)
            for p, entry in self.entries.items()
        }

    def counts(self) -> dict[Tensor, int]:
        """Return the number of active weights of every parameter."""
        counts = self.unpacked_counts()
        for part in self.parts:
            counts.update(zip(part.params, part.record[0].tolist(), strict=True))
        return counts

    def mask(self, parameter: Tensor) -> Tensor:
        if parameter in self.places:
            part, row = self.places[parameter]
            entry = {"active": part.kernels.active(row)}
        else:
            entry = self.entry(parameter)
        return _shards.like(parameter, mask_of(_shards.local(parameter), entry))
