"""Holding a back end to the reference, on a small input that reaches each of its branches."""

from typing import Any

import torch

from . import table
from .interface import Kernels, Shard
from .reference import Reference

_OPTIONS = table.Options(0.01, 0.9, 1e-6, 0.01, 1, 1, 0.1, 50, 100, 1, 0, 1e18)


def compare(kind: type[Kernels], device: torch.device, dtype: torch.dtype = torch.float32) -> None:
    """Raise an `AssertionError` unless `kind` on `device` does what the reference does."""
    with torch.no_grad():
        ours, theirs = (
            _outcome(kind, device, dtype),
            _outcome(Reference, torch.device("cpu"), dtype),
        )
    torch.testing.assert_close(ours, theirs, check_device=False, rtol=1e-3, atol=1e-5)


def _outcome(kind: type[Kernels], device: torch.device, dtype: torch.dtype) -> list[Any]:
    generator = torch.Generator("cpu").manual_seed(0)

    def tensors(scale: float) -> list[torch.Tensor]:
        shapes = (7, 301), (5, 3, 2, 3), (13, 9), (33,)
        x = [
            torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu") * scale
            for shape in shapes
        ]
        x = [x[0], x[1].contiguous(memory_format=torch.channels_last), x[2].t(), x[3]]
        narrow = [torch.bfloat16, torch.float16] if dtype == torch.float32 else [dtype] * 2
        return [
            tensor.to(own).to(device)
            for tensor, own in zip(x, [dtype, dtype, *narrow], strict=True)
        ]

    weights = tensors(0.3)
    shards = [Shard(tensor, number, tensor.numel(), 0) for number, tensor in enumerate(weights)]
    kernels = kind(shards, [{"sparse": tensor.dim() > 1} for tensor in weights])
    rounds = [(table.MOVE, 2, 1800), (table.MOVE, 3, 1850), (table.TRIM, 1, 1500)]
    for number, (mode, one_in, allowed) in enumerate(rounds):
        gradients = tensors(0.01)
        kernels.load(weights, [_OPTIONS] * len(weights), gradients, gradients)
        kernels.table.screen([x.numel() // one_in * (x.dim() > 1) for x in weights])
        kernels.table.begin(mode, (number, 2**32 - 1), (allowed, allowed, 0))
        kernels.send()
        kernels.survey()
        kernels.score()
        kernels.narrow(second=False)
        kernels.count_low_halves()
        kernels.narrow(second=True)
        kernels.switch(kernels.count_ties().cumsum(0))
        kernels.release()
    entries = [kernels.entry(row) for row in range(len(weights))]
    # A 16-bit weight may round either way, but not its sum with the residual.
    for row, (tensor, entry) in enumerate(zip(weights, entries, strict=True)):
        entry["zeros"] = tensor == 0
        theta = tensor.reshape(-1).to(dtype).index_select(0, kernels.active(row))
        entry["theta"] = theta + entry.pop("residual", 0)
    return [entries, kernels.record]
