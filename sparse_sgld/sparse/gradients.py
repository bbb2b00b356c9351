"""A linear layer's output and gradients, from the active and the screened weights alone."""

from typing import Any

import torch
from torch import Tensor

from sparse_sgld._kernels.partial import PartialGradient

from . import products
from .costs import Size


class SparseProduct(torch.autograd.Function):
    """W·x + b for [rows, inputs]. Screened weights are zero, and enter W's gradient alone."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        patterns: tuple[Tensor, Tensor],
        is_transposed: bool,
    ) -> Tensor:
        outputs, inputs = reversed(weight.shape) if is_transposed else weight.shape
        band = Size(outputs, inputs, len(patterns[0])).band
        ctx.indexed = [products.matrix_of(weight, own, band, is_transposed) for own in patterns]
        ctx.patterns, ctx.is_transposed = patterns, is_transposed
        ctx.save_for_backward(x, weight)
        return products.in_tiles(ctx.indexed[0][0], bias, x)[0]

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), (wants_dx, _, wants_bias) = ctx.saved_tensors, ctx.needs_input_grad[:3]
        of_bias = dy.sum(0) if wants_bias else None
        # Second derivatives and batched gradients need torch's own operators.
        if torch.is_grad_enabled() or not torch._C._has_storage(dy):
            if ctx.is_transposed:
                return dy @ weight.T, x.T @ dy, of_bias, None, None
            return dy @ weight, dy.T @ x, of_bias, None, None
        matrices, places = zip(*ctx.indexed, strict=True)
        dx, gradients = products.backward(matrices[0], matrices[1], x, dy, wants_dx)
        pieces = [torch.from_numpy(own.take(at)) for own, at in zip(gradients, places, strict=True)]
        return dx, PartialGradient(weight.shape, list(ctx.patterns), pieces), of_bias, None, None
