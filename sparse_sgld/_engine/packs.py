"""The sampler's state for many tensors at once, in the two layouts that a step can work on.

A pack lays tensors with the same options, device and dtype end to end, so that a rule runs once
for all of them. Its *slots* are the positions that have Langevin state: the active weights in an
`IndexedPack`, every weight in a `MaskedPack`.

Outside a pack a parameter's state is an `Entry`, the form that checkpoints hold:

- `sparse`: whether the tensor is screened;
- `active`: increasing row-major positions of its active weights, absent when all are active;
- any of `FIELDS`, with one value for each active weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .draws import Strata
from .flags import Flags
from .selection import Selection

Entry = dict[str, Any]
Group = dict[str, Any]
Fields = dict[str, Tensor]

# `residual` is what a 16-bit parameter lost when its float32 value was rounded into it.
FIELDS = ("velocity", "moment", "moment_mass", "residual")

# Slots that the CPU works on at once. The intermediate results of many more would each need new
# pages from the system, and with many fewer the calls would cost more than the arithmetic.
BLOCK = 2**19


def active_count(parameter: Tensor, entry: Entry) -> int:
    return len(entry["active"]) if "active" in entry else parameter.numel()


def active_positions(parameter: Tensor, entry: Entry) -> Tensor:
    if "active" in entry:
        return entry["active"].to(parameter.device)
    return torch.arange(parameter.numel(), device=parameter.device)


def mask_of(parameter: Tensor, entry: Entry) -> Tensor:
    mask = parameter.new_full((parameter.numel(),), "active" not in entry, dtype=torch.bool)
    if "active" in entry:
        mask.index_fill_(0, active_positions(parameter, entry), True)
    return mask.view(parameter.shape)


@dataclass
class Screened:
    """The weights of a pack that one step screens."""

    positions: Tensor
    owner: Tensor  # the tensor of each
    was_active: Tensor
    slot: Tensor  # meaningful where `was_active`
    selection: Selection | None = None


class Pack(ABC):
    """What the two layouts share."""

    counts: Any  # active weights in each tensor: an array on the host, else a tensor

    def __init__(
        self, groups: list[Group], params: list[Tensor], entries: list[Entry], host: bool
    ) -> None:
        self.params, self.host = params, host
        self.groups = groups  # of each tensor; they differ in nothing that a rule reads
        self.group = groups[0]
        self.sparse: list[bool] = [entry["sparse"] for entry in entries]
        self.sizes = [parameter.numel() for parameter in params]
        self.offsets = np.cumsum([0, *self.sizes])
        self.device = params[0].device
        self.dtype = torch.promote_types(params[0].dtype, torch.float32)
        self.rounds = self.dtype != params[0].dtype
        self.strata: Strata | None = None
        self.strata_key: object = None
        self.checked_counts = [active_count(*pair) for pair in zip(params, entries, strict=True)]
        self.counts = self.per_tensor(self.checked_counts)
        self.fields: Fields = {}
        for name in FIELDS:
            if any(name in entry for entry in entries) and (self.rounds or name != "residual"):
                pieces = [
                    entry.get(name, torch.zeros(count)).to(self.device, self.dtype)
                    for entry, count in zip(entries, self.checked_counts, strict=True)
                ]
                self.fields[name] = torch.cat(pieces)

    def from_host(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device, non_blocking=True)

    def per_tensor(self, values: Sequence[int]) -> Any:
        """Return one number for each tensor, in the form that `counts` has."""
        return np.array(values) if self.host else self.from_host(np.array(values))

    def weights(self) -> Tensor:
        """Return θ at the slots, in full precision."""
        theta = self.read(self.params)
        return theta.add_(self.fields["residual"]) if "residual" in self.fields else theta

    def store(self, theta: Tensor) -> None:
        """Make `theta` the weights at the slots, with nothing lost to rounding."""
        self.write(theta)
        if self.rounds:
            self.fields["residual"] = theta - theta.to(self.params[0].dtype)

    def entries(self) -> list[Entry]:
        """Return the state, one entry for each parameter."""
        counts = self.counts.tolist()
        result: list[Entry] = [{"sparse": sparse} for sparse in self.sparse]
        for index, entry in enumerate(result):
            if counts[index] < self.sizes[index]:
                entry["active"] = self.active_in(index).clone()
        for name, values in self.fields.items():
            for entry, piece in zip(result, self.of_active(values).split(counts), strict=True):
                entry[name] = piece.clone()
        return result

    @abstractmethod
    def active_in(self, index: int) -> Tensor:
        """Return the positions of the active weights of one tensor."""

    @abstractmethod
    def of_active(self, values: Tensor) -> Tensor:
        """Narrow values at the slots to those of active weights."""

    @abstractmethod
    def active_slots(self, flags: Sequence[bool]) -> Tensor:
        """Mark the slots that are active and lie in a flagged tensor."""

    @abstractmethod
    def read(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Return a new vector of the values at the slots. A missing tensor reads as zeros."""

    @abstractmethod
    def write(self, theta: Tensor) -> None:
        """Put values at the slots into the parameters. Those at inactive slots become 0."""

    @abstractmethod
    def locate(self, positions: Tensor, owner: Tensor) -> Screened:
        """Look up the weights that are to be screened."""

    @abstractmethod
    def screened_gradient(self, screened: Screened, at_slots: Tensor | None) -> Tensor:
        """Return the gradient of screened weights; `at_slots` may spare reading it again."""

    @abstractmethod
    def switch(self, theta: Tensor, screened: Screened, keep: Tensor, values: Tensor) -> None:
        """Store `theta`, with the screened weights set to `values` where kept and off elsewhere."""

    @abstractmethod
    def drop(self, slots: Tensor) -> None:
        """Switch the marked slots off."""

    def gradients(self) -> list[Tensor | None]:
        return [parameter.grad for parameter in self.params]


class IndexedPack(Pack):
    """A sorted list of the active weights. On the CPU: a step costs O(active + screened)."""

    def __init__(self, groups: list[Group], params: list[Tensor], entries: list[Entry]) -> None:
        super().__init__(groups, params, entries, host=True)
        pieces = [
            active_positions(parameter, entry).numpy() + offset
            for parameter, entry, offset in zip(params, entries, self.offsets, strict=False)
        ]
        self._select(np.concatenate(pieces))
        self._flags = Flags(self.offsets[-1])  # of the same weights, to look many up at once
        self._flags.flip(self.active.positions)
        self._versions = [-1] * len(params)

    def _select(self, positions: np.ndarray) -> None:
        self.active = Selection(positions, self.offsets)
        self.counts = self.active.counts

    def active_in(self, index: int) -> Tensor:
        return self.active.parts[index]

    def of_active(self, values: Tensor) -> Tensor:
        return values

    def active_slots(self, flags: Sequence[bool]) -> Tensor:
        return torch.from_numpy(np.repeat(flags, self.active.counts))

    def is_clean(self, index: int) -> bool:
        """Say whether a tensor's inactive weights are zero. Only a write by others costs a look."""
        parameter = self.params[index]
        if parameter._version != self._versions[index]:
            if parameter.count_nonzero() > parameter.take(self.active_in(index)).count_nonzero():
                return False
            self._versions[index] = parameter._version
        return True

    def read(self, tensors: Sequence[Tensor | None]) -> Tensor:
        return self.active.read(tensors, self.dtype)

    def write(self, theta: Tensor) -> None:
        for index, parameter in enumerate(self.params):
            if not self.is_clean(index):
                parameter.zero_()
        self.active.write(self.params, theta)
        self._versions = [parameter._version for parameter in self.params]

    def locate(self, positions: Tensor, owner: Tensor) -> Screened:
        wanted = positions.numpy()
        slot, was_active = np.zeros(len(wanted), np.int64), self._flags.at(wanted)
        hits = was_active.nonzero()[0]
        slot[hits] = self.active.positions.searchsorted(wanted[hits])
        return Screened(
            positions,
            owner,
            torch.from_numpy(was_active),
            torch.from_numpy(slot),
            Selection(wanted, self.offsets),
        )

    def screened_gradient(self, screened: Screened, at_slots: Tensor | None) -> Tensor:
        assert screened.selection is not None
        return screened.selection.read(self.gradients(), self.dtype)

    def switch(self, theta: Tensor, screened: Screened, keep: Tensor, values: Tensor) -> None:
        was_active = screened.was_active.numpy()
        changed = (keep.numpy() != was_active).nonzero()[0]
        dead, born = changed[was_active[changed]], changed[~was_active[changed]]
        if len(changed):
            theta = self._replace(
                theta,
                screened.slot.numpy()[dead],
                screened.positions.numpy()[born],
                values.numpy()[born],
            )
        self.store(theta)

    def drop(self, slots: Tensor) -> None:
        theta, dead = self.weights(), slots.numpy().nonzero()[0]
        self.store(self._replace(theta, dead, dead[:0], theta.numpy()[:0]))

    def _replace(
        self, theta: Tensor, dead: np.ndarray, born: np.ndarray, values: np.ndarray
    ) -> Tensor:
        """Take the slots `dead` out of the list and the positions `born` in; return the new θ."""
        positions = self.active.positions
        gone = positions[dead]
        clean = self._versions == [parameter._version for parameter in self.params]
        Selection(gone, self.offsets).write(self.params, theta.new_zeros(len(dead)))
        if clean:
            self._versions = [parameter._version for parameter in self.params]
        places = positions.searchsorted(born)
        places -= dead.searchsorted(places)

        def rearranged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.insert(np.delete(old, dead), places, new)

        fresh, flipped = np.zeros_like(values), np.concatenate([gone, born])
        fields = {
            name: torch.from_numpy(rearranged(field.numpy(), fresh))
            for name, field in self.fields.items()
        }
        # These three must agree, so they change together, after the slow work that Ctrl-C may hit.
        self._select(rearranged(positions, born))
        self._flags.flip(flipped)
        self.fields = fields
        return torch.from_numpy(rearranged(theta.numpy(), values))


class MaskedPack(Pack):
    """A mask over every weight. Shapes never depend on data, and nothing is read by the host.

    This is the layout off the CPU, and on it while most weights are still active. The fields of
    inactive weights hold leftovers, which are cleared when a weight is switched on.
    """

    def __init__(
        self, groups: list[Group], params: list[Tensor], entries: list[Entry], host: bool
    ) -> None:
        super().__init__(groups, params, entries, host)
        masks = [mask_of(*pair).view(-1) for pair in zip(params, entries, strict=True)]
        self.mask = torch.cat(masks)
        for name, values in self.fields.items():
            zeros = torch.zeros_like(self.mask, dtype=self.dtype)
            self.fields[name] = zeros.masked_scatter_(self.mask, values)

    def active_in(self, index: int) -> Tensor:
        return self.mask[self.offsets[index] : self.offsets[index + 1]].nonzero().view(-1)

    def of_active(self, values: Tensor) -> Tensor:
        return values[self.mask]

    def active_slots(self, flags: Sequence[bool]) -> Tensor:
        pieces = zip(self.mask.split(self.sizes), flags, strict=True)
        return torch.cat([piece if flag else torch.zeros_like(piece) for piece, flag in pieces])

    def read(self, tensors: Sequence[Tensor | None]) -> Tensor:
        pieces = [
            parameter.new_zeros(size) if tensor is None else tensor.to_dense().reshape(-1)
            for tensor, parameter, size in zip(tensors, self.params, self.sizes, strict=True)
        ]
        return torch.cat(pieces).to(self.dtype)

    def write(self, theta: Tensor) -> None:
        if any(self.sparse):
            # Multiplying by bytes is several times faster on the CPU than `where` on bools.
            masks = self.mask.view(torch.uint8).split(BLOCK if self.host else len(theta))
            for piece, mask in zip(theta.split(len(masks[0])), masks, strict=True):
                piece.mul_(mask)
        pieces = zip(theta.split_with_sizes(self.sizes), self.params, strict=True)
        torch._foreach_copy_(self.params, [piece.view(like.shape) for piece, like in pieces])

    def locate(self, positions: Tensor, owner: Tensor) -> Screened:
        return Screened(positions, owner, self.mask.index_select(0, positions), positions)

    def screened_gradient(self, screened: Screened, at_slots: Tensor | None) -> Tensor:
        if at_slots is None:
            at_slots = self.read(self.gradients())
        return at_slots.index_select(0, screened.positions)

    def switch(self, theta: Tensor, screened: Screened, keep: Tensor, values: Tensor) -> None:
        positions, was_active, owner = screened.positions, screened.was_active, screened.owner
        if self.host:  # where a shape may depend on data, only the few that change are visited
            changed = torch.from_numpy((keep.numpy() != was_active.numpy()).nonzero()[0])
            positions, was_active, owner, keep, values = (
                part.index_select(0, changed)
                for part in (positions, was_active, owner, keep, values)
            )
        self.mask.index_copy_(0, positions, keep)
        counts = torch.as_tensor(self.counts)
        self._count(counts.index_add(0, owner, keep.long() - was_active.long()))
        for field in self.fields.values():
            field.index_copy_(0, positions, field.index_select(0, positions).where(was_active, 0))
        self.store(theta.index_copy_(0, positions, values))

    def drop(self, slots: Tensor) -> None:
        self.mask &= ~slots
        self._count(torch.stack([piece.sum() for piece in self.mask.split(self.sizes)]))
        self.store(self.weights())

    def _count(self, counts: Tensor) -> None:
        self.counts = counts.numpy() if self.host else counts
