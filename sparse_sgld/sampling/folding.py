"""The units of a layer's inputs or outputs, and folding them into its weights or out again."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

NEAR_UNIT = 5  # the factor by which data may differ from size 1, and be left as it is
Values = dict[Tensor, Tensor]  # of some tensors, on the CPU


@dataclass
class Inputs:
    """A pre-hook that standardises a layer's inputs."""

    layer: nn.Module
    pairs: list[tuple[Tensor, Tensor | None]]  # its weights that read them, and their biases
    center: Tensor
    scale: Tensor
    handle: RemovableHandle | None = None  # while it is a hook

    def __post_init__(self) -> None:
        like = self.pairs[0][0]
        shape, wide = (-1, *[1] * (like.dim() - 2)), torch.promote_types(like.dtype, torch.float32)
        self._own = [x.view(shape).to(wide).to(like.device) for x in (self.center, self.scale)]

    def __call__(self, _: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
        return ((args[0] - self._own[0]) / self._own[1]).to(args[0].dtype), *args[1:]

    def tensors(self) -> list[Tensor]:
        return [tensor for pair in self.pairs for tensor in pair if tensor is not None]

    def convert(self, values: Values, to_standard: bool) -> None:
        for weight, bias in self.pairs:
            center, scale = (
                x.view(-1, *[1] * (weight.dim() - 2)) for x in (self.center, self.scale)
            )
            raw = values[weight] if to_standard else values[weight] / scale
            values[weight] = raw * scale if to_standard else raw
            if bias is not None:
                values[bias] = values[bias] + (raw * center).flatten(1).sum(1) * (
                    2 * to_standard - 1
                )


@dataclass
class Outputs:
    """The units of a regression's targets. As a hook, it takes the head's outputs back to them."""

    head: nn.Linear
    noise: Tensor | None  # the logarithm of its standard deviation
    center: Tensor
    scale: Tensor
    handle: RemovableHandle | None = None  # while it is a hook

    def __post_init__(self) -> None:
        like = self.head.weight
        wide = torch.promote_types(like.dtype, torch.float32)
        self._own = [x.to(wide).to(like.device) for x in (self.center, self.scale)]

    def standardised(self, y: Tensor) -> Tensor:
        return ((y.reshape(-1, len(self.center)) - self._own[0]) / self._own[1]).view(y.shape)

    def __call__(self, _: nn.Module, args: Any, output: Tensor) -> Tensor:
        return (output * self._own[1] + self._own[0]).to(output.dtype)

    def tensors(self) -> list[Tensor]:
        return [x for x in (self.head.weight, self.head.bias, self.noise) if x is not None]

    def convert(self, values: Values, to_standard: bool) -> None:
        scale = 1 / self.scale if to_standard else self.scale
        values[self.head.weight] = values[self.head.weight] * scale[:, None]
        if (bias := self.head.bias) is not None:
            shift = -self.center * scale if to_standard else self.center
            values[bias] = values[bias] * scale + shift
        if self.noise is not None:
            values[self.noise] = (
                values[self.noise] + (scale if self.noise.dim() else scale[0]).log()
            )


def values_of(tensors: list[Tensor]) -> Values:
    return {tensor: tensor.detach().cpu().double().clone() for tensor in tensors}


@torch.no_grad()
def write(values: Values) -> None:
    for tensor, own in values.items():
        tensor.copy_(own.to(tensor.dtype))
    torch.clear_autocast_cache()


def to_standard_units(units: Inputs | Outputs) -> None:
    units.convert(values := values_of(units.tensors()), to_standard=True)
    write(values)
