"""Training-time kernels: outputs and gradients of `nn.Linear` for active and screened weights."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from .._engine.chain import Chain
from .._engine.packs import Group, IndexedPack
from .._engine.ranks import world_size
from .._engine.selection import gather
from .._engine.store import parameters_of
from .gradient import PartialGradient
from .pattern import Pattern, feeding_linear, pays

Sampler = Callable[[], tuple[Chain, list[Group]]]


class SparseKernels:
    """What `use_sparse_kernels` returns. `remove()` undoes it, as does leaving a `with` block."""

    def __init__(self, model: nn.Module, sampler: Sampler) -> None:
        chain, groups = sampler()
        sampled = {p for p in parameters_of(groups) if chain.store.is_sparse(p)}
        # A subclass with a forward of its own, or a computed weight, may do anything: leave it.
        self._layers = [
            layer
            for layer in model.modules()
            if isinstance(layer, nn.Linear)
            and type(layer).forward is nn.Linear.forward
            and isinstance(vars(layer).get("forward"), _Forward | _DenseForward | None)
            and layer._parameters.get("weight") in sampled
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


class _Forward:
    """Stands in for one layer's `forward`, and decides on each call whether to be sparse."""

    def __init__(self, layer: nn.Linear, sampler: Sampler, feeds_linear: bool) -> None:
        self._feeds_linear = feeds_linear
        self._layer, self._weight, self._sampler = layer, layer.weight, sampler
        self._active: Pattern | None = None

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
        columns = input.reshape(-1, layer.in_features).t().contiguous()
        output = _SparseLinear.apply(columns, weight, layer.bias, *patterns).t()
        output = output if self._feeds_linear else output.contiguous()
        return output if input.dim() == 2 else output.view(*input.shape[:-1], layer.out_features)

    def _patterns(self, input: Tensor) -> tuple[Pattern, Pattern] | None:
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
        ):
            return None
        chain, groups = self._sampler()
        plan = chain.plan(groups)
        number, place = chain.store.places[weight]
        pack, screened = chain.store.packs[number], plan.screened[number]
        if not isinstance(pack, IndexedPack) or screened is None or screened.selection is None:
            return None
        active, chosen = pack.active.parts[place], screened.selection.parts[place]
        if not pays("training", len(active) + len(chosen) // 3, weight.numel()):
            return None
        if not pack.is_clean(place):  # another sample or checkpoint was loaded into the model
            return None
        shape = weight.shape[0], weight.shape[1]
        if self._active is None or not torch.equal(self._active.index, active):
            self._active = Pattern(active, shape)
        return self._active, Pattern(chosen, shape)


def _convert_gradient(weight: Tensor, patterns: tuple[Pattern, Pattern] | None) -> None:
    """Make a gradient left by `zero_grad(set_to_none=False)` fit the one that is about to come."""
    old = weight.grad
    if isinstance(old, PartialGradient):
        if not any(piece.any() for piece in old.pieces):
            weight.grad = None
    elif old is not None and patterns is not None:
        indices = [pattern.index for pattern in patterns]
        weight.grad = PartialGradient(old.shape, indices, [gather(old, i) for i in indices])


class _SparseLinear(torch.autograd.Function):
    """W·x + b for inputs in columns. Screened weights are zero, and enter W's gradient alone."""

    @staticmethod
    def forward(
        ctx: Any,
        columns: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        active: Pattern,
        screened: Pattern,
    ) -> Tensor:
        values = gather(weight, active.index)
        ctx.save_for_backward(columns, values)
        ctx.patterns = active, screened
        output = active.times(values, columns)
        return output if bias is None else output.add_(bias[:, None])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (columns, values), gradient = ctx.saved_tensors, gradient.contiguous()
        active, (wants_input, _, wants_bias, *_) = ctx.patterns[0], ctx.needs_input_grad
        pieces = [pattern.sample(gradient, columns) for pattern in ctx.patterns]
        return (
            active.transposed_times(values, gradient) if wants_input else None,
            PartialGradient(torch.Size(active.shape), [p.index for p in ctx.patterns], pieces),
            gradient.sum(1) if wants_bias else None,
            None,
            None,
        )
