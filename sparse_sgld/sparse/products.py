"""A linear layer's output and gradients, from the active and the screened weights alone."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.autograd.function import once_differentiable

from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._threads import run_jobs

from . import loops

BAND = 512  # inputs at most, which with their gradients then take half a megabyte of cache


def _array(tensor: Tensor) -> ndarray:
    return tensor.detach().contiguous().numpy(force=True)


class SparseProduct(torch.autograd.Function):
    """W·x + b for inputs in columns. Screened weights are zero, and enter W's gradient alone."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, patterns: tuple[Tensor, Tensor]
    ) -> Tensor:
        (outputs, inputs), threads = weight.shape, torch.get_num_threads()
        bias = x.new_zeros(outputs) if bias is None else bias.to(x.dtype).expand(outputs)
        if x.dim() != 2 or len(x) != inputs or x.dtype != weight.dtype:
            raise ValueError(f"the sparse kernels need {inputs} inputs of {weight.dtype}")
        band = -(-inputs // (threads * -(-inputs // (threads * BAND))))  # the same for each thread
        ctx.bands, ctx.patterns, ctx.shape = -(-inputs // band), patterns, weight.shape
        # For the active and the screened weights: where each row's bands start, and the columns.
        ctx.indices = [
            (np.empty((outputs, ctx.bands + 1), np.uint32), np.empty(len(positions), np.uint32))
            for positions in patterns
        ]
        pairs = zip(patterns, ctx.indices, strict=True)
        jobs = [(_array(positions), inputs, band, *own) for positions, own in pairs]
        if not all(run_jobs(lambda _, *job: loops.index(*job), jobs, threads)):
            raise ValueError("the sparse kernels need increasing positions within the weight")
        values, y = x.new_empty(len(patterns[0])), x.new_empty(outputs, x.shape[1])
        given = _array(x), _array(weight), _array(bias), *ctx.indices[0]
        results = values.numpy(), y.numpy()
        ranges = [(outputs * i // threads, outputs * (i + 1) // threads) for i in range(threads)]
        run_jobs(lambda _, *rows: loops.forward(*given, rows, *results), ranges, threads)
        ctx.save_for_backward(x, values)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, values = ctx.saved_tensors
        dy, wants_dx = dy.contiguous(), ctx.needs_input_grad[0]
        dx = x.new_zeros(x.shape if wants_dx else (0, 0))
        pieces = [x.new_empty(len(positions)) for positions in ctx.patterns]
        given = _array(x), _array(dy), _array(values)
        targets = (dx.numpy(), pieces[0].numpy()), (dx.numpy()[:0], pieces[1].numpy())

        def work(_: int, band: int) -> None:
            for indices, target in zip(ctx.indices, targets, strict=True):
                loops.backward(*given, *indices, band, *target)

        run_jobs(work, [(band,) for band in range(ctx.bands)], torch.get_num_threads())
        of_weight = PartialGradient(ctx.shape, list(ctx.patterns), pieces)
        of_bias = dy.sum(1) if ctx.needs_input_grad[2] else None
        return dx if wants_dx else None, of_weight, of_bias, None
