"""Holding a back end to the reference, on a small input that reaches each of its branches."""

import numpy as np
import torch
from torch import Tensor

from . import table
from .backend import Backend, Shard
from .listed import Listed, settle

_OPTIONS = table.Options(
    lr=0.01, momentum=0.9, noise_variance=1e-6, shrinkage=0.01, preconditioned=1, uses_relevance=1,
    spike_deviation=0.1, curvature=50, num_data=100, boost=1, penalty=0, gradient_limit=1e18,
    moment_rate=0.01, log_moment_decay=-0.01005, epsilon=1e-4, noise_limit=1e-5, lookahead=0.9,
    decay=0.01,
)  # fmt: skip


@torch.no_grad()
def compare(
    kind: type[Backend], reference: type[Backend], device: torch.device, dtype: torch.dtype
) -> None:
    """Raise an `AssertionError` unless `kind` on `device` does what the reference does."""
    ours = _outcome(kind, device, dtype, reference is Listed)
    theirs = _outcome(reference, torch.device("cpu"), dtype, reference is Listed)
    for name, expected in theirs.items():  # `torch.testing` would take a second to import
        found = ours.get(name, expected[:0]).cpu()
        if found.shape != expected.shape or not found.allclose(expected, 1e-3, 1e-5):
            raise AssertionError(f"it differs from the reference in {name}")


def _outcome(
    kind: type[Backend], device: torch.device, dtype: torch.dtype, centered: bool
) -> dict[str, Tensor]:
    generator = torch.Generator("cpu").manual_seed(0)

    def tensors(scale: float) -> list[Tensor]:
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
    centers: list[dict[str, Tensor]] = [{}] * len(weights)
    if centered:
        centers = [{"center": x.reshape(-1).to(dtype)} for x in tensors(0.3)]
    backend = kind(shards, [{"sparse": row < 3, **own} for row, own in enumerate(centers)])
    rounds = [(table.MOVE, 2, 1800), (table.TRIM, 1, 1500), (table.TRIM, 1, 1003)]
    for number, (mode, one_in, allowed) in enumerate(rounds):
        gradients = tensors(0.01)
        options = [_OPTIONS._replace(row_length=0 if centered else 301), *[_OPTIONS] * 3]
        backend.load(weights, np.array(options), gradients, gradients)
        round = table.Round(mode, (number, 2**32 - 1), (allowed, allowed, 0))
        backend.begin(round, [x.numel() // one_in * (x.dim() > 1) for x in weights])
        if mode != table.TRIM:
            backend.check()
        backend.score()
        backend.narrow(second=False)
        backend.count_low_halves()
        backend.narrow(second=True)
        backend.count_ties()
        backend.switch(None)
        settle([backend])
        backend.release()
    entries = [backend.entry(row) for row in range(len(weights))]
    # A 16-bit weight may round either way, but not its sum with the residual.
    for row, (tensor, entry) in enumerate(zip(weights, entries, strict=True)):
        entry["at center"] = tensor.reshape(-1) == centers[row].get("center", 0)
        theta = tensor.reshape(-1).to(dtype).index_select(0, backend.active(row))
        entry["theta"] = theta + entry.pop("residual", 0)
    named = {f"{name} {row}": x for row, entry in enumerate(entries) for name, x in entry.items()}
    return named | {"counts": backend.counts}
