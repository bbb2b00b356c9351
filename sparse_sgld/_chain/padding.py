"""Keeping an embedding's padding row at zero, which noise and screening would not."""

import contextlib
from collections.abc import Iterator

import torch

from sparse_sgld import _shards
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._spec.tensors import Specs


@contextlib.contextmanager
def kept_at_zero(specs: Specs) -> Iterator[None]:
    """Zero again, after the block, each padding row that is zero before it and has no gradient."""
    kept = []
    for parameter, spec in specs.items():
        if spec.padding is None or not parameter.requires_grad:
            continue
        own, gradient = _shards.local(parameter), _shards.local(parameter.grad)
        row = spec.padding - _shards.span_of(parameter).start // parameter.shape[1]
        if 0 <= row < len(own) and not isinstance(gradient, PartialGradient):
            # Through `data`, so that the CPU's next step need not search the matrix for changes.
            weights = own.data[row]
            is_used = weights.any()
            if gradient is not None:
                at = torch.full((1,), row, device=own.device)
                is_used |= gradient.index_select(0, at).to_dense().any()
            kept.append((weights, is_used))
    yield
    for weights, is_used in kept:
        weights.mul_(is_used)
