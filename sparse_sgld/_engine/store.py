"""Where the state of every parameter is held: in packs while stepping, in entries otherwise."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .packs import Entry, Group, IndexedPack, MaskedPack, Pack, active_count, active_positions

# Below this share of active weights, a list of them is faster on the CPU than a mask.
INDEXED_BELOW = 0.22


def on_host(device: torch.device) -> bool:
    """Say whether reading a value from `device` is free of waiting."""
    return device.type == "cpu"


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


class Store:
    """Holds trainable parameters in packs, and packs them anew when they move, freeze or thaw.

    A pack's layout follows from its state alone, so unpacking never changes the chain.
    """

    def __init__(self) -> None:
        self.entries: defaultdict[Tensor, Entry] = defaultdict(dict)
        self.packs: list[Pack] = []
        self.places: dict[Tensor, tuple[int, int]] = {}  # parameter → pack, place in the pack
        self._signature: list[Any] | None = None

    def unpack(self) -> defaultdict[Tensor, Entry]:
        """Return every parameter's entry, on the parameter's device."""
        for pack in self.packs:
            self.entries.update(zip(pack.params, pack.entries(), strict=True))
        self.packs, self.places, self._signature = [], {}, None
        for parameter, entry in self.entries.items():
            for name, value in entry.items():
                if isinstance(value, Tensor):
                    entry[name] = value.to(parameter.device)
        return self.entries

    def pack(self, groups: list[Group]) -> bool:
        """Bring the packs up to date with `groups`, and say whether any had to be rebuilt."""
        # Groups with equal options share a pack: a step's cost lies mostly in the number of packs.
        kinds: dict[tuple[Any, ...], int] = {}
        families: defaultdict[tuple[Any, ...], list[tuple[Group, Tensor]]] = defaultdict(list)
        signature = []
        for group in groups:
            kind = kinds.setdefault(_options(group), len(kinds))
            for parameter in group["params"]:
                if parameter.requires_grad and parameter.numel():
                    family = kind, parameter.device, parameter.dtype
                    families[family].append((group, parameter))
                    signature.append((id(group), id(parameter), family))
        if signature == self._signature:
            return self._change_layouts()
        self.unpack()
        for members in families.values():
            owners, params = map(list, zip(*members, strict=True))
            for index, parameter in enumerate(params):
                self.places[parameter] = len(self.packs), index
            self.packs.append(_build(owners, params, [self.entries.pop(p) for p in params]))
        self._signature = signature
        return True

    def _change_layouts(self) -> bool:
        changed = False
        for number, pack in enumerate(self.packs):
            if not pack.host:
                continue
            if _suits_index(pack.counts.tolist(), pack.sizes) != isinstance(pack, IndexedPack):
                self.packs[number] = _build(pack.groups, pack.params, pack.entries())
                changed = True
        return changed

    def is_sparse(self, parameter: Tensor) -> bool:
        if parameter in self.places:
            number, index = self.places[parameter]
            return self.packs[number].sparse[index]
        return bool(self.entries[parameter]["sparse"])

    def counts(self) -> dict[Tensor, int]:
        """Return the number of active weights of every parameter."""
        counts = {p: active_count(p, entry) for p, entry in self.entries.items()}
        for pack in self.packs:
            counts.update(zip(pack.params, pack.counts.tolist(), strict=True))
        return counts

    def positions(self, parameter: Tensor) -> Tensor:
        """Return the row-major positions of a parameter's active weights."""
        if parameter in self.places:
            number, index = self.places[parameter]
            return self.packs[number].active_in(index).to(parameter.device)
        if parameter not in self.entries:
            raise ValueError("this tensor is not one of the sampler's parameters")
        return active_positions(parameter, self.entries[parameter])


def _options(group: Group) -> tuple[Any, ...]:
    names = "momentum", "precondition", "temperature", "slab_precision", "spike_precision"
    return float(group["lr"]), *(group[name] for name in names)


def _suits_index(counts: list[int], sizes: list[int]) -> bool:
    return sum(counts) < INDEXED_BELOW * sum(sizes)


def _build(groups: list[Group], params: list[Tensor], entries: list[Entry]) -> Pack:
    host = on_host(params[0].device)
    counts = [active_count(*pair) for pair in zip(params, entries, strict=True)]
    if host and _suits_index(counts, [parameter.numel() for parameter in params]):
        return IndexedPack(groups, params, entries)
    return MaskedPack(groups, params, entries, host)
