"""A linear layer's output and gradients, from the active and the screened weights alone."""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from sparse_sgld._kernels.cpu.threads import share
from sparse_sgld._kernels.jit import compiled
from sparse_sgld._kernels.jit.library import VECTOR_BYTES
from sparse_sgld._kernels.partial import PartialGradient

from . import loops

BAND = 512  # inputs at most, which with their gradients then take half a megabyte of cache
_own = threading.local()


def _work_spaces(parts: int) -> list[int]:
    """Return the address of room for each thread. It is kept, since new pages are slow."""
    if len(getattr(_own, "spaces", ())) < parts:
        _own.spaces = torch.empty(parts, 2 * BAND * VECTOR_BYTES, dtype=torch.uint8, device="cpu")
        _own.addresses = [space.data_ptr() for space in _own.spaces]
    return _own.addresses


def _run(task: int, job: dict[str, int], size: int, **tensors: Tensor | None) -> None:
    job = job | {name: x.data_ptr() for name, x in tensors.items() if x is not None}
    record = np.array([job.get(name, 0) for name in loops.JOB.names or ()], np.int64)
    run, parts, address = compiled(loops.run, size), torch.get_num_threads(), record.ctypes.data
    spaces = _work_spaces(parts)
    share(lambda part: run(task, part, parts, address, spaces[part]), parts)


class SparseProduct(torch.autograd.Function):
    """W·x + b for inputs in columns. Screened weights are zero, and enter W's gradient alone."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, patterns: tuple[Tensor, Tensor]
    ) -> Tensor:
        (inputs, batch), outputs, threads = x.shape, len(weight), torch.get_num_threads()
        band = -(-inputs // (threads * -(-inputs // (threads * BAND))))  # the same for each thread
        bands = -(-inputs // band)
        job = {"outputs": outputs, "inputs": inputs, "batch": batch, "band": band, "bands": bands}
        starts = x.new_empty(2 * outputs * (bands + 1), dtype=torch.int32)
        for name, positions in zip(("active", "screened"), patterns, strict=True):
            job |= {name: positions.data_ptr(), f"{name}_count": len(positions)}
        values, y = x.new_empty(len(patterns[0])), x.new_empty(outputs, batch)
        bias = None if bias is None else bias.to(x.dtype).contiguous()
        shared = {"x": x, "values": values, "starts": starts}
        _run(loops.FORWARD, job, x.element_size(), y=y, weight=weight, bias=bias, **shared)
        ctx.save_for_backward(x, values, starts)
        ctx.job, ctx.patterns, ctx.shape = job, patterns, weight.shape
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, values, starts = (tensor.contiguous() for tensor in ctx.saved_tensors)
        dx = torch.empty_like(x) if ctx.needs_input_grad[0] else None
        sizes = [*map(len, ctx.patterns), len(dy)]
        gradients, shared = x.new_empty(sum(sizes)), {"x": x, "values": values, "starts": starts}
        dy = dy.contiguous()
        _run(loops.BACKWARD, ctx.job, x.element_size(), y=dy, dx=dx, gradients=gradients, **shared)
        *pieces, of_bias = gradients.split(sizes)
        of_weight = PartialGradient(ctx.shape, list(ctx.patterns), pieces)
        return dx, of_weight, of_bias.clone() if ctx.needs_input_grad[2] else None, None
