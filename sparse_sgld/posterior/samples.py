"""One sample of a model, held sparse on the CPU."""

import math
import sys
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from sparse_sgld._positions import take

from .doubt.moments import Moments

Tensors = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]
OF_LIKELIHOOD = "likelihood:"  # before the names of its parameters
BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}  # by size


@dataclass(frozen=True, eq=False)
class Stored:
    """A tensor's active values, and their row-major positions unless all are active."""

    values: Tensor
    index: Tensor | None

    @staticmethod
    def of_nonzeros(tensor: Tensor) -> "Stored":
        values = tensor.detach().reshape(-1).cpu()
        index = values.nonzero().view(-1)
        return Stored(values[index], index.int() if len(index) < len(values) else None)

    @property
    def stored_bytes(self) -> int:
        """About what it takes in a file, where a position is about one byte."""
        return self.values.nbytes + (0 if self.index is None else len(self.index))

    def write(self, flat: Tensor, before: "Stored | None" = None) -> Tensor:
        """Fill a flat tensor. If it is known to hold `before`, that costs only O(active)."""
        values = self.values.to(flat.dtype).to(flat.device)  # MPS has failed at both at once
        if self.index is None:
            return flat.copy_(values)
        if before is None or before.index is None:
            flat.zero_()
        else:
            flat.scatter_(0, before.index.long().to(flat.device), 0)
        return flat.scatter_(0, self.index.long().to(flat.device), values)

    def equals(self, other: "Stored") -> bool:
        if self.index is None or other.index is None:
            same_places = self.index is other.index
        else:
            same_places = torch.equal(self.index, other.index)
        return same_places and torch.equal(self.values, other.values)


@dataclass(frozen=True, eq=False)
class Change(Stored):
    """How a tensor differs from its pretrained values, whose fingerprint is `base`.

    The `values` are the bits that differ: the exclusive or of the two numbers, in `dtype`. Unlike a
    difference, that leads exactly from the base to the sample and back.
    """

    base: int
    dtype: torch.dtype
    signs: int | None = None  # the fingerprint of the base's signs, which older files lack

    @classmethod
    def between(
        cls, centers: Tensor, values: Tensor, index: Tensor | None, base: int, signs: int | None
    ) -> Self:
        bits = BITS[values.element_size()]
        return cls(centers.view(bits) ^ values.view(bits), index, base, values.dtype, signs)

    def toggled(self, tensor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the positions, the tensor's values there, and those with the bits flipped."""
        index = torch.arange(len(self.values), device="cpu") if self.index is None else self.index
        positions = index.long().to(tensor.device)
        old = take(tensor.detach(), positions)
        bits = old.to(self.dtype).view(self.values.dtype) ^ self.values.to(tensor.device)
        return positions, old, bits.view(self.dtype).to(old.dtype)


@dataclass(frozen=True)
class Sample:
    """Every parameter and buffer. One that did not change is shared with the sample before."""

    tensors: dict[str, Stored]
    chain: int
    step: int
    temperatures: tuple[float, float] = math.nan, math.nan  # asked for and measured, if known
    # By the key of the model's output. The samples before this one in its chain share them, back
    # to the last that has its own.
    moments: dict[str, Moments] | None = None


def tensors_of(model: nn.Module, likelihood: nn.Module | None = None) -> dict[str, Tensor]:
    """Return the parameters, and the buffers that a `state_dict` would hold; tied ones once."""
    persistent = model.state_dict().keys()
    buffers = {name: buffer for name, buffer in model.named_buffers() if name in persistent}
    others = () if likelihood is None else likelihood.named_parameters()
    own = {**dict(model.named_parameters()), **buffers}
    return own | {OF_LIKELIHOOD + name: parameter for name, parameter in others}


def shapes_of(model: nn.Module, likelihood: nn.Module | None) -> Shapes:
    return {name: tuple(tensor.shape) for name, tensor in tensors_of(model, likelihood).items()}


def check_architecture(stored: Shapes, actual: Shapes) -> None:
    """Raise, naming the first difference, unless the samples fit the model."""
    for name in {**stored, **actual}:
        if stored.get(name) != actual.get(name):
            theirs, ours = (
                f"has shape {shapes[name]}" if name in shapes else "is missing"
                for shapes in (stored, actual)
            )
            raise ValueError(
                f"the samples are from another architecture: {name!r} {theirs} in them, and "
                f"{ours} in the model. Use the model that they were drawn for."
            )


def refuse_sharded(model: nn.Module) -> None:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp and any(isinstance(module, fsdp.FSDPModule) for module in model.modules()):
        raise ValueError(
            "samples cannot be put into a sharded model: save the posterior, and load it with an "
            "unsharded copy of the model"
        )
