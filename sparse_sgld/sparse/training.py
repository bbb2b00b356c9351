"""Training-time kernels: outputs and gradients of linear layers for active and screened weights."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._kernels.partial import PartialGradient, values_at
from sparse_sgld._modules import StandIn
from sparse_sgld._shards import world_size

from . import layers
from .costs import Size

Patterns = tuple[Tensor, Tensor]  # the active and the screened positions
# Gives a weight's patterns, if computing on their numbers of weights is said to be faster.
Sampler = Callable[[Tensor, Callable[[int, int], bool]], Patterns | None]


def sampled_layers(model: nn.Module, is_screened: Callable[[Any], bool]) -> list[Any]:
    return [
        layer
        for layer in model.modules()
        if layers.is_linear(layer) and layers.is_free(layer)
        if is_screened(layer._parameters.get("weight"))
    ]


class SparseKernels:
    """What `use_sparse_kernels` returns. `remove()` undoes it, as does leaving a `with` block."""

    def __init__(
        self, model: nn.Module, is_screened: Callable[[Any], bool], sampler: Sampler
    ) -> None:
        self._layers = sampled_layers(model, is_screened)
        if not self._layers:
            raise ValueError(
                "the model has no plain nn.Linear layer whose weight this sampler screens"
            )
        if world_size() > 1 or not all(layer.weight.is_cpu for layer in self._layers):
            warnings.warn(
                "sparse kernels run on the CPU in a single process: on other devices and under "
                "DistributedDataParallel the layers stay dense",
                RuntimeWarning,
                stacklevel=3,
            )
        for layer in self._layers:
            layer.forward = _Forward(layer, sampler)

    def remove(self) -> None:
        """Give the layers their dense computation back."""
        for layer in self._layers:
            if isinstance(vars(layer).get("forward"), _Forward):
                del layer.forward
            if isinstance(layer.weight.grad, PartialGradient):
                layer.weight.grad = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _Forward(StandIn):
    """Decides on each call whether to be sparse."""

    def __init__(self, layer: Any, sampler: Sampler) -> None:
        super().__init__(layer)
        self._weight: Tensor = layer.weight
        self._sampler = sampler
        self._is_transposed = not isinstance(layer, nn.Linear)
        outputs, inputs = (
            reversed(layer.weight.shape) if self._is_transposed else layer.weight.shape
        )
        self._size = Size(outputs, inputs, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return StandIn, (self.layer,)  # a copy of the model has no sampler

    def __call__(self, input: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return type(self.layer).forward(self.layer, input)
        patterns = self._patterns(input)
        if torch.is_grad_enabled():
            _convert_gradient(self._weight, patterns)
        if patterns is None:
            return super().__call__(input)
        from .gradients import SparseProduct

        rows, bias = input.reshape(-1, self._size.inputs), self.layer.bias
        output = SparseProduct.apply(rows, self._weight, bias, patterns, self._is_transposed)
        return output if input.dim() == 2 else output.view(*input.shape[:-1], -1)

    def _patterns(self, x: Tensor) -> Patterns | None:
        """Return the active and the screened weights of the coming step; None to stay dense."""
        weight, size = self._weight, self._size
        rows, goes_back = x.numel() // max(size.inputs, 1), torch.is_grad_enabled()
        if (
            not size.is_faster_in_training(0, rows, goes_back)
            or self.layer.weight is not weight  # swapped for a posterior sample
            or not layers.suits(x, weight, self.layer.bias)
            or layers.is_recorded()
            or not (weight.requires_grad and weight.is_contiguous())
            or x.shape[-1:] != (size.inputs,)
            or not (x.numel() and weight.numel())
            or world_size() > 1
        ):
            return None

        def is_faster(active: int, screened: int) -> bool:
            return size._replace(nonzeros=active).is_faster_in_training(screened, rows, goes_back)

        return self._sampler(weight, is_faster) if layers.kernels() else None


def _convert_gradient(weight: Tensor, patterns: Patterns | None) -> None:
    """Make a gradient left by `zero_grad(set_to_none=False)` fit the one that is about to come."""
    old = weight.grad
    if isinstance(old, PartialGradient):
        if not any(piece.any() for piece in old.pieces):
            weight.grad = None
    elif old is not None and patterns is not None:
        pieces = [values_at(old, index) for index in patterns]
        weight.grad = PartialGradient(old.shape, list(patterns), pieces)
