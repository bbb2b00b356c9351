"""Training-time kernels: outputs and gradients of `nn.Linear` for active and screened weights."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._kernels.partial import PartialGradient, values_at
from sparse_sgld._shards import is_sharded, world_size

from .pattern import feeding_linear, is_faster_in_training

Patterns = tuple[Tensor, Tensor]  # the active and the screened positions
# Gives a weight's patterns, if computing on their numbers of weights is said to be faster.
Sampler = Callable[[Tensor, Callable[[int, int], bool]], Patterns | None]


class SparseKernels:
    """What `use_sparse_kernels` returns. `remove()` undoes it, as does leaving a `with` block."""

    def __init__(
        self, model: nn.Module, is_screened: Callable[[Any], bool], sampler: Sampler
    ) -> None:
        # A subclass with a forward of its own, or a computed weight, may do anything: leave it.
        self._layers = [
            layer
            for layer in model.modules()
            if isinstance(layer, nn.Linear)
            and type(layer).forward is nn.Linear.forward
            and isinstance(vars(layer).get("forward"), _Forward | _DenseForward | None)
            and is_screened(layer._parameters.get("weight"))
        ]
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
        feeding = feeding_linear(model)
        for layer in self._layers:
            layer.forward = _Forward(layer, sampler, layer in feeding)  # type: ignore[method-assign]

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


class _DenseForward(partial[Tensor]):
    """The `forward` of a copied layer."""


def forget_kernels(layer: nn.Module) -> None:
    """Give a copied layer its own `forward` back."""
    if isinstance(vars(layer).get("forward"), _DenseForward):
        del layer.forward


class _Forward:
    """Stands in for one layer's `forward`, and decides on each call whether to be sparse."""

    def __init__(self, layer: nn.Linear, sampler: Sampler, feeds_linear: bool) -> None:
        self._feeds_linear = feeds_linear
        self._layer, self._weight, self._sampler = layer, layer.weight, sampler

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model has no sampler, so it computes densely.
        return _DenseForward, (nn.Linear.forward, self._layer)

    def __call__(self, input: Tensor) -> Tensor:
        layer, weight = self._layer, self._weight
        patterns = None if torch.compiler.is_compiling() else self._patterns(input)
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            _convert_gradient(weight, patterns)
        if patterns is None:
            return nn.Linear.forward(layer, input)
        from .products import SparseProduct

        columns = input.reshape(-1, layer.in_features).t().contiguous()
        output = SparseProduct.apply(columns, weight, layer.bias, patterns).t()
        output = output if self._feeds_linear else output.contiguous()
        return output if input.dim() == 2 else output.view(*input.shape[:-1], layer.out_features)

    def _patterns(self, input: Tensor) -> Patterns | None:
        """Return the active and the screened weights of the coming step; None to stay dense."""
        weight = self._weight
        if (
            self._layer.weight is not weight  # swapped for a posterior sample
            or not (weight.is_cpu and weight.requires_grad and weight.is_contiguous())
            or weight.dtype not in (torch.float32, torch.float64)
            or (input.dtype, input.layout) != (weight.dtype, torch.strided)
            or input.shape[-1:] != weight.shape[1:]
            or not (input.numel() and weight.numel())
            or torch.is_autocast_enabled("cpu")
            or torch._C._are_functorch_transforms_active()
            or world_size() > 1
            or is_sharded(weight)
            or not input.is_cpu
        ):
            return None
        return self._sampler(weight, partial(is_faster_in_training, size=weight.numel()))


def _convert_gradient(weight: Tensor, patterns: Patterns | None) -> None:
    """Make a gradient left by `zero_grad(set_to_none=False)` fit the one that is about to come."""
    old = weight.grad
    if isinstance(old, PartialGradient):
        if not any(piece.any() for piece in old.pieces):
            weight.grad = None
    elif old is not None and patterns is not None:
        pieces = [values_at(old, index) for index in patterns]
        weight.grad = PartialGradient(old.shape, list(patterns), pieces)
