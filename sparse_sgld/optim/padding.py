"""Keeping an embedding's padding row at zero, which noise and screening would not."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.partial import PartialGradient

from .chain import Chain


def rows_in(params: list[Tensor], first: int) -> list[list[int]]:
    """Return each matrix whose zeros are one whole row: its number from `first`, and that row."""
    found = []
    for number, parameter in enumerate(params, first):
        is_matrix = parameter.dim() == 2 and min(parameter.shape) > 1
        if is_matrix and parameter.requires_grad and not parameter.is_meta:
            values = _shards.whole(parameter.detach())
            zeros, width = values.numel() - int(values.count_nonzero()), values.shape[1]
            if width <= zeros < 2 * width + values.numel() // 1000:
                rows = (values == 0).all(1).nonzero().view(-1).tolist()
                found += [[number, row] for row in rows if len(rows) == 1]
    return found


@contextlib.contextmanager
def kept_at_zero(chain: Chain) -> Iterator[None]:
    """Zero again, after the block, each padding row that is zero before it and has no gradient."""
    params, kept = list(chain.store.names) if chain.padding else [], []
    for number, row in chain.padding:
        if number >= len(params) or (parameter := params[number]).dim() != 2:
            continue  # the groups have been edited
        own, gradient = _shards.local(parameter), _shards.local(parameter.grad)
        row -= _shards.span_of(parameter).start // parameter.shape[1]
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
